"""Single SNPs that are significant genome-wide, each chosen given those before it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.inference.background import Background
from whinter_cli.inference.multiplicity import effective_count, z_of
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.statistic import estimate, reduce_terms
from whinter_cli.packed.columns import Columns
from whinter_cli.polygenic.kinship import Kinship

ALPHA = 0.05
MOST_LOCI, SAMPLES_PER_LOCUS = 100, 20
#: A candidate that fails takes those with this r2 along, and so many in a row end the search.
SAME_CANDIDATE, MOST_FAILURES = 0.5, 12
#: At this many times the z that it needs, a candidate is taken, and tested only at the end.
SURELY = 2.5
RELATED_R2 = 0.05
CODINGS = ("additive", "heterozygote")


@dataclass(frozen=True)
class Loci:
    snps: Ints
    #: Places in CODINGS.
    codings: Ints
    #: Rows of effect, se and p, each given the other loci.
    estimates: Floats
    threshold: float
    #: Each SNP's additive z, given only the covariates.
    marginal: Floats
    #: Whether the search ended for lack of room, with significant SNPs left.
    is_cut_short: bool


class _Ranking:
    """Every SNP's z under both codings, from sums over its two planes."""

    def __init__(self, panel: Panel, background: Background):
        bits = panel.doses.bits
        self._planes = Columns(bits.reshape(-1, 1, bits.shape[2]), len(background.y), panel.workers)
        self._background = background
        some, two = self._planes.dot(background.scales[None] ** 2).reshape(-1, 2).T
        self._lengths = np.column_stack([some + 3 * two, some - two])
        self._least = 1e-6 * self._lengths
        self._remove(background.basis.columns)

    def condition_on(self, columns: Floats) -> Background:
        known = len(self._background.basis.columns)
        self._background = self._background.extended(self._background.solve(columns))
        self._remove(self._background.basis.columns[known:])
        return self._background

    def z(self, model: Background) -> Floats:
        lengths = np.where(self._lengths > self._least, self._lengths, np.inf)
        return np.abs(self._sums(model.theta)) / np.sqrt(lengths * max(model.variance, 1e-300))

    def _remove(self, basis: Floats) -> None:
        for row in basis:
            self._lengths -= self._sums(row * self._background.scales) ** 2

    def _sums(self, vector: Floats) -> Floats:
        some, two = self._planes.dot(vector[None]).reshape(-1, 2).T
        return np.column_stack([some + two, some - two])


class _Selection:
    def __init__(
        self, panel: Panel, y: Floats, family: str, covariates: Floats, kinship: Kinship | None
    ):
        self.panel, self.y, self.family, self.covariates = panel, y, family, covariates
        self._kinship, self._share = kinship, -1.0

    def model(self, snps: list[int]) -> Background:
        own = self.panel.genotype_columns(np.array(snps, np.int64)).reshape(-1, len(self.y))
        return Background.fit(self.y, self.family, np.vstack([self.covariates, own]))

    def models_without_each(self, snps: Ints) -> Iterable[Background]:
        if self.family != "gaussian":  # Its weights and odds change with each locus.
            return (self.model(np.delete(snps, at).tolist()) for at in range(len(snps)))
        whole = self.model(snps.tolist())
        columns = self.panel.genotype_columns(snps).reshape(-1, len(self.y))
        covariates = self.covariates - self.covariates.mean(axis=1, keepdims=True)
        places = np.vstack([columns, covariates, np.ones(len(self.y))]) @ whole.basis.columns.T
        lengths = np.linalg.norm(places, axis=1)
        # A column's dual direction is what it alone adds to all the others.
        directions = places / np.where(lengths, lengths, 1)[:, None]
        duals = np.asarray(np.linalg.pinv(directions, 1e-7).T, np.float64)
        duals[lengths == 0] = 0
        return (whole.without(duals[2 * at : 2 * at + 2]) for at in range(len(snps)))

    def test(
        self, models: Iterable[Background], terms: list[tuple[int, int]]
    ) -> tuple[Floats, Flags]:
        """Effect, se and p of each (SNP, coding), and the SNPs that are much like the last."""
        from scipy.special import ndtr

        result, columns = np.zeros((len(terms), 3)), np.zeros((len(terms), len(self.y)), np.float32)
        for at, (model, (snp, coding)) in enumerate(zip(models, terms, strict=True)):
            term = model.solve(self.panel.genotype_columns(np.array([snp]))[:, coding : coding + 1])
            nothing = term.pick((slice(None), slice(0)))
            result[at] = estimate(model, term, nothing)[0]
            column = reduce_terms(model, term, nothing).term.columns[0, 0] * model.scales
            columns[at] = column / (np.linalg.norm(column) or 1.0)
        for row, (snp, _), sums in zip(result, terms, self.panel.counts.dot(columns), strict=True):
            overlaps = sums.astype(np.float64) ** 2
            if (inflation := self._inflation(snp, overlaps)) > 1:
                row[1:] = row[1] * np.sqrt(inflation), 2 * ndtr(-z_of(row[2]) / np.sqrt(inflation))
        return result, overlaps >= SAME_CANDIDATE * overlaps[snp]

    def _inflation(self, snp: int, overlaps: Floats) -> float:
        """How much the polygenes of the other chromosomes raise the variance of a SNP's score."""
        chrom = self.panel.chrom
        elsewhere = (chrom != chrom[snp]) & (chrom >= 0) & (chrom[snp] >= 0)
        if self._kinship is None or not elsewhere.any():
            return 1.0
        if self._share < 0:
            self._share = Background.share_of(self.y, self.covariates, self._kinship)
        excess = self._kinship.scale * overlaps[elsewhere].sum() - elsewhere.mean()
        return 1 + self._share * excess


def find_loci(
    panel: Panel, y: Floats, family: str, covariates: Floats, kinship: Kinship | None
) -> Loci:
    """`covariates` are rows. A locus enters the background with both of its codings."""
    selection = _Selection(panel, y, family, covariates, kinship)
    model = selection.model([])
    ranking = _Ranking(panel, model)
    # In inbred lines there is no heterozygote, and so no second test.
    codings = 1 + bool((panel.doses.bits[:, 0] != panel.doses.bits[:, 1]).any())
    tests = effective_count(panel, np.arange(len(panel)), z_of(ALPHA / codings / len(panel)))
    threshold = ALPHA / codings / tests
    z = ranking.z(model)
    marginal, blocked = z[:, 0].copy(), np.zeros(z.shape, bool)
    chosen: dict[int, int] = {}
    failures, room = 0, min(MOST_LOCI, model.freedom // SAMPLES_PER_LOCUS)
    while failures < MOST_FAILURES and len(chosen) < room:
        z[blocked] = 0
        snp, coding = divmod(int(z.argmax()), 2)
        if z[snp, coding] < z_of(threshold):
            break
        if z[snp, coding] < SURELY * z_of(threshold):
            estimates, alike = selection.test([model], [(snp, coding)])
            if estimates[0, 2] > threshold:
                blocked[alike, coding], failures = True, failures + 1
                continue
        chosen[snp], blocked[snp], failures = coding, True, 0
        model = ranking.condition_on(panel.genotype_columns(np.array([snp]))[0])
        if family != "gaussian":
            model = selection.model(list(chosen))
        z = ranking.z(model)
    is_cut_short = len(chosen) == room and z.max() >= z_of(threshold)
    chosen, estimates = _prune(selection, dict(sorted(chosen.items())), threshold)
    snps, codes = np.array([*chosen.items()], np.int64).reshape(-1, 2).T
    return Loci(snps, codes, estimates, threshold, marginal, is_cut_short)


def _prune(
    selection: _Selection, chosen: dict[int, int], threshold: float
) -> tuple[dict[int, int], Floats]:
    """Drop the loci that later ones have made needless, and estimate each given the rest."""
    while chosen:
        snps = np.array(list(chosen))
        estimates = selection.test(selection.models_without_each(snps), list(chosen.items()))[0]
        weak = np.flatnonzero(estimates[:, 2] > threshold)
        if not len(weak):
            return chosen, estimates
        # Two in LD can make each other look needless, so of those only the weaker goes.
        weak = snps[weak[np.argsort(-estimates[weak, 2], kind="stable")]]
        is_shielded = np.tril(selection.panel.r2(weak[:, None], weak) >= RELATED_R2, -1).any(axis=1)
        chosen = {snp: coding for snp, coding in chosen.items() if snp not in weak[~is_shielded]}
    return chosen, np.zeros((0, 3))
