"""Decides which of some pairs interact, reporting each signal once."""

from dataclasses import dataclass, fields

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints, Texts, Words
from whinter_cli.errors import InputError
from whinter_cli.inference.background import TOLERANCE, Background, Solved
from whinter_cli.inference.loci import find_loci
from whinter_cli.inference.multiplicity import Correction, z_of
from whinter_cli.inference.panel import LINKED_R2, Panel
from whinter_cli.inference.tester import Tester
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.scan.contrast import Residual
from whinter_cli.settings.analysis import SIGNIFICANT, EvidenceOptions

#: A pair gets the exact test if its contrast is within this of the z that it must reach.
MARGIN = 1.0
FIRST_BATCH = 32
#: Residual degrees of freedom that the background must leave.
LEAST_FREEDOM = 10


@dataclass(frozen=True, eq=False)
class Verdicts:
    """One row a pair."""

    pairs: Ints
    effect: Floats
    se: Floats
    p: Floats
    p_adjusted: Floats
    tier: Ints
    verdict: Texts
    #: The pair or the locus that it tags, with -1 for no SNP.
    lead: Ints

    def __getitem__(self, chosen: np.ndarray) -> "Verdicts":
        return Verdicts(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def is_significant(self) -> np.ndarray:
        return np.isin(self.verdict, SIGNIFICANT)

    def best(self, most: int) -> "Verdicts":
        """Every significant pair and then the best others, up to `most`, in order."""
        strength = np.nan_to_num(np.abs(self.effect / self.se))
        order = np.lexsort((-strength, self.p, self.p_adjusted))
        significant = self.is_significant[order]
        return self[order[significant | (np.cumsum(~significant) <= most - significant.sum())]]


def require_samples(samples: int, columns: int, min_group: int) -> None:
    if samples < 4 * min_group:
        raise InputError(
            f"no pair can be tested: four carrier groups of {min_group} (--min-group) need"
            f" {4 * min_group} samples, and there are {samples}. Use more samples."
        )
    if samples - columns - 6 < LEAST_FREEDOM:
        raise InputError(
            f"no pair can be tested: {samples} samples are too few for {columns} covariate columns"
            " and PCs. Lower --pcs, or use fewer covariates."
        )


class Judge:
    """The background, and the pairs that have passed so far, which join it."""

    def __init__(
        self,
        panel: Panel,
        y: Floats,
        family: str,
        covariates: Floats,
        options: EvidenceOptions,
        kinship: Kinship | None,
        searched: Bytes | int,
        tolerance: float = TOLERANCE,
    ):
        """`searched` is each SNP's sides in a search, or the length of a fixed list of pairs."""
        self.panel, self.options = panel, options
        self.loci = find_loci(panel, y, family, covariates.T, kinship)
        own = panel.genotype_columns(self.loci.snps).reshape(-1, len(y))
        self.base = self.model = Background.fit(
            y, family, np.vstack([covariates.T, own]), kinship, tolerance
        )
        is_slow = kinship is not None and kinship.matrix is None
        self._tester = Tester(panel, self.base, covariates, is_slow, options.min_group)
        if isinstance(searched, int):
            self.correction = Correction.for_list(searched)
        else:
            self.correction = Correction.for_search(panel, searched, self.loci.snps, options.alpha)
        #: By tier, the p and the z that a pair must reach.
        self.thresholds = options.alpha / self.correction.factors
        self.needed = np.array([z_of(p) for p in self.thresholds])
        given = options.linked_kb
        self.linkage_distance = panel.linkage_distance() if given is None else 1000 * given
        self._columns: dict[tuple[int, int], Solved] = {}
        self.report(np.zeros((0, 2), np.int64))

    def report(self, pairs: Ints) -> None:
        """Make these the reported pairs."""
        self.reported, self.model = pairs, self._given(pairs)

    def residual(self, bits: Words) -> Residual:
        """What the screen sees of the model, for the features `bits`."""
        model = self.model
        theta = model.theta / np.sqrt(max(model.variance, 1e-300) * self._tester.least_gain)
        variances = theta**2 if model.odds is None else model.scales**2
        relative = variances / max(variances.mean(), 1e-300)
        return Residual.of(bits, theta, relative, self.options.min_group, self.panel.workers)

    def contrasts(self, pairs: Ints) -> Floats:
        if not len(pairs):
            return np.zeros(0)
        snps, places = np.unique(pairs, return_inverse=True)
        bits = self.panel.features.bits[snps]
        return self.residual(bits).contrasts(bits, places.reshape(-1, 2), self.panel.workers)

    def tiers(self, pairs: Ints) -> Ints:
        return np.isin(pairs, self.loci.snps).sum(axis=1)

    def discover(self, candidates: Ints, screened: bool = True) -> bool:
        """Report the best of them that passes, again and again. True if there was any."""
        before = len(self.reported)
        while self.model.freedom > LEAST_FREEDOM + 5:
            pairs = candidates[self._lead_pairs(candidates) < 0]
            sizes = self.contrasts(pairs)
            order = np.argsort(-sizes, kind="stable")
            if screened:
                order = order[
                    (sizes >= np.maximum(self.needed[self.tiers(pairs)] - MARGIN, 1e-9))[order]
                ]
            if (best := self._best_passing(pairs[order])) is None:
                break
            self.report(np.vstack([self.reported, best]))
        return len(self.reported) > before

    def judge(self, pairs: Ints) -> Verdicts:
        """The evidence for `pairs`, which hold the reported ones and may add to them."""
        testable = self.panel.smallest_groups(pairs) >= self.options.min_group
        estimates, wanted = np.full((len(pairs), 3), np.nan), self.thresholds[self.tiers(pairs)]
        tried = np.zeros(len(pairs), bool)
        while True:
            confirmed = self._confirm()
            estimates[testable] = self._test(self.model, pairs[testable])
            # One that the contrast underrated, or that a dropped pair had hidden.
            late = (estimates[:, 2] <= wanted) & (self._lead_pairs(pairs) < 0) & ~tried
            tried |= late
            if not self.discover(pairs[late], screened=False):
                break
        rows = {pair: at for at, pair in enumerate(map(tuple, pairs.tolist()))}
        own = np.array([rows[pair] for pair in map(tuple, self.reported.tolist())], np.int64)
        estimates[own] = confirmed
        verdict, lead = self._explain(pairs)
        verdict[~testable], lead[~testable], lead[own] = "untestable", -1, -1
        linked = self.panel.is_linked(self.reported, self.linkage_distance)
        verdict[own] = np.where(linked, "linked", "interaction")
        tiers = self.tiers(pairs)
        adjusted = np.minimum(estimates[:, 2] * self.correction.factors[tiers], 1.0)
        effect, se, p = estimates.T
        return Verdicts(pairs, effect, se, p, adjusted, tiers, verdict, lead)

    def _given(self, pairs: Ints) -> Background:
        for pair in pairs:
            if (key := (int(pair[0]), int(pair[1]))) not in self._columns:
                columns = Solved.join(list(self._tester.columns(self.base, pair[None])), axis=1)
                self._columns[key] = columns.pick(0)
        parts = [self._columns[first, second] for first, second in pairs.tolist()]
        return self.base.extended(Solved.join(parts)) if parts else self.base

    def _test(self, model: Background, pairs: Ints) -> Floats:
        wanted = self.thresholds[self.tiers(pairs)]
        result = self._tester.test(model, pairs, wanted, quick=False)
        for row in np.flatnonzero(result[:, 2] <= wanted):
            result[row, 2] = max(result[row, 2], self._tester.p_given_rivals(model, pairs[row]))
        return result

    def _best_passing(self, pairs: Ints) -> Ints | None:
        """The lowest p in the first batch that has a pair that passes."""
        start, size = 0, FIRST_BATCH
        while len(batch := pairs[start : start + size]):
            wanted = self.thresholds[self.tiers(batch)]
            p = self._tester.test(self.model, batch, wanted, quick=True)[:, 2]
            passing = np.flatnonzero(p <= wanted)
            for row in passing[np.lexsort((-wanted[passing], p[passing]))]:
                if self._tester.p_given_rivals(self.model, batch[row]) <= wanted[row]:
                    return batch[row]
            start, size = start + size, min(2 * size, 1024)
        return None

    def _confirm(self) -> Floats:
        """Test each reported pair given all the others, and drop the worst until all pass."""
        while True:
            pairs, estimates = self.reported, np.zeros((len(self.reported), 3))
            for at in range(len(pairs)):
                others = self._given(np.delete(pairs, at, axis=0))
                estimates[at] = self._test(others, pairs[at : at + 1])[0]
            excess = estimates[:, 2] / self.thresholds[self.tiers(pairs)]
            if excess.max(initial=0.0) <= 1:
                return estimates
            self.report(np.delete(pairs, excess.argmax(), axis=0))

    def _lead_pairs(self, pairs: Ints) -> Ints:
        """The reported pair whose two SNPs each pair's own two tag, or -1."""
        if not len(self.reported) or not len(pairs):
            return np.full(len(pairs), -1)
        snps, places = np.unique(pairs, return_inverse=True)
        first, second = self.panel.r2(snps[:, None, None], self.reported)[places.reshape(-1, 2).T]
        likeness = np.minimum(first, second[:, :, ::-1]).max(axis=2)
        return np.where(likeness.max(axis=1) >= LINKED_R2, likeness.argmax(axis=1), -1)

    def _explain(self, pairs: Ints) -> tuple[Texts, Ints]:
        verdict, lead = np.full(len(pairs), "none", object), np.full((len(pairs), 2), -1)
        if len(self.loci.snps):
            r2 = self.panel.r2(pairs[:, :, None], self.loci.snps).max(axis=1)
            tags = r2.max(axis=1) >= LINKED_R2
            verdict[tags], lead[tags, 0] = "single_snp", self.loci.snps[r2.argmax(axis=1)[tags]]
        leads = self._lead_pairs(pairs)
        verdict[leads >= 0], lead[leads >= 0] = "proxy", self.reported[leads[leads >= 0]]
        return verdict, lead
