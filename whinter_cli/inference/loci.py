"""Single SNPs that are significant genome-wide, each chosen given those before it."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.inference.background import Background
from whinter_cli.inference.multiplicity import effective_count, z_of
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.statistic import estimate, reduce_terms
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.solver.columns import Columns

ALPHA = 0.05
MOST_LOCI, SAMPLES_PER_LOCUS = 100, 20
#: A candidate that fails takes those with this r2 along, and so many in a row end the search.
SAME_CANDIDATE, MOST_FAILURES = 0.5, 12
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

    def condition_on(self, columns: Floats) -> None:
        known = len(self._background.basis.columns)
        self._background = self._background.extended(self._background.solve(columns))
        self._remove(self._background.basis.columns[known:])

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

    def test(self, model: Background, snp: int, coding: int) -> tuple[Floats, Flags]:
        """The term's effect, se and p, and the SNPs that are much the same as it."""
        from scipy.special import ndtr

        term = model.solve(self.panel.genotype_columns(np.array([snp]))[:, coding : coding + 1])
        nothing = term.pick((slice(None), slice(0)))
        effect, se, p = estimate(model, term, nothing)[0]
        column = reduce_terms(model, term, nothing).term.columns[0] * model.scales
        column /= max(np.linalg.norm(column), 1e-300)
        overlaps = self.panel.counts.dot(column.astype(np.float32))[0].astype(np.float64) ** 2
        if (inflation := self._inflation(snp, overlaps)) > 1:
            se, p = se * np.sqrt(inflation), 2 * ndtr(-z_of(p) / np.sqrt(inflation))
        return np.array([effect, se, p]), overlaps >= SAME_CANDIDATE * overlaps[snp]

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
        (_, _, p), alike = selection.test(model, snp, coding)
        if p > threshold:
            blocked[alike, coding], failures = True, failures + 1
            continue
        chosen[snp], blocked[snp], failures = coding, True, 0
        ranking.condition_on(panel.genotype_columns(np.array([snp]))[0])
        z = ranking.z(model := selection.model(list(chosen)))
    is_cut_short = len(chosen) == room and z.max() >= z_of(threshold)
    estimates = _prune(selection, chosen, threshold)
    snps, codes = np.array(sorted(chosen.items()), np.int64).reshape(-1, 2).T
    rows = np.array([estimates[snp] for snp in snps]).reshape(-1, 3)
    return Loci(snps, codes, rows, threshold, marginal, is_cut_short)


def _prune(selection: _Selection, chosen: dict[int, int], threshold: float) -> dict[int, Floats]:
    """Drop the loci that later ones have made needless, and estimate each given the rest."""

    def given_others(snp: int) -> Floats:
        model = selection.model([other for other in chosen if other != snp])
        return selection.test(model, snp, chosen[snp])[0]

    while True:
        estimates = {snp: given_others(snp) for snp in chosen}
        weak = [snp for snp in chosen if estimates[snp][2] > threshold]
        if not weak:
            return estimates
        weakest, *others = sorted(weak, key=lambda snp: -estimates[snp][2])
        del chosen[weakest]
        for snp in others:
            if given_others(snp)[2] > threshold:
                del chosen[snp]
