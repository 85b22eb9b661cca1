"""Single SNPs that are significant genome-wide, each chosen given those before it."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.inference.background import Background, plain_basis
from whinter_cli.inference.groundwork import Groundwork
from whinter_cli.inference.locus_test import LocusTest
from whinter_cli.inference.panel import Panel, correlations
from whinter_cli.inference.tails import z_of
from whinter_cli.packed.columns import Columns
from whinter_cli.packed.features import Features

ALPHA = 0.05
MOST_LOCI, SAMPLES_PER_LOCUS = 100, 20
#: A candidate that fails takes those with this r2 along, and so many in a row end the search.
SAME_CANDIDATE, MOST_FAILURES = 0.5, 12
#: At this many times the z that it needs, a candidate is taken, and tested only at the end.
SURELY = 2.5
RELATED_R2 = 0.05
#: How many of the SNPs before it a SNP is compared with, to count the tests.
LOOKBACK = 12
#: From so many samples on, a round takes the best SNP of every chromosome.
MANY_SAMPLES = 10_000


@dataclass(frozen=True)
class Loci:
    snps: Ints
    #: 0 for the allele count, and 1 for the heterozygotes.
    codings: Ints
    #: Rows of effect, se and normal deviate, each given the other loci.
    estimates: Floats
    threshold: float
    #: Each SNP's additive z, given only the covariates.
    marginal: Floats
    #: Whether the search ended for lack of room, with significant SNPs left.
    is_cut_short: bool


class _Ranking:
    """Every SNP's z under both codings, from sums over its two planes."""

    def __init__(self, panel: Panel, background: Background):
        self._panel, self._background = panel, background
        some, two = self._plane_sums(background.scales**2, slice(None)).T
        self._lengths = np.column_stack([some + 3 * two, some - two])
        self._least = 1e-6 * self._lengths
        self._remove(background.basis, slice(None))

    def condition_on(self, snps: Ints) -> Background:
        """Several come from different chromosomes, and each takes only from the SNPs of its own."""
        panel, added = self._panel, self._background.solve(self._panel.genotype_columns(snps))
        for snp, rows in zip(snps, np.split(added.columns, len(snps)), strict=True):
            near = np.flatnonzero(panel.chrom == panel.chrom[snp]) if len(snps) > 1 else slice(None)
            self._remove(plain_basis(rows), near)
        self._background = self._background.extended(added)
        return self._background

    def z(self, model: Background) -> Floats:
        lengths = np.where(self._lengths > self._least, self._lengths, np.inf)
        return np.abs(self._sums(model.theta, slice(None))) / np.sqrt(lengths * model.variance)

    def _remove(self, basis: Floats, snps: Ints | slice) -> None:
        for row in basis:
            self._lengths[snps] -= self._sums(row * self._background.scales, snps) ** 2

    def _sums(self, vector: Floats, snps: Ints | slice) -> Floats:
        some, two = self._plane_sums(vector, snps).T
        return np.column_stack([some + two, some - two])

    def _plane_sums(self, vector: Floats, snps: Ints | slice) -> Floats:
        bits = self._panel.doses.bits[snps]
        planes = Columns(bits.reshape(-1, 1, bits.shape[2]), len(vector), self._panel.workers)
        return planes.dot(vector[None]).reshape(-1, 2)


def find_loci(groundwork: Groundwork, null: Background, covariates: Floats) -> Loci:
    """`null` is the model of the covariates. A locus joins it with both of its codings."""
    panel, test = groundwork.panel, LocusTest(groundwork, null, covariates.T)
    model, threshold = null, groundwork.once("locus threshold", lambda: _threshold(panel))
    ranking, needed = _Ranking(panel, model), z_of(threshold)
    z = ranking.z(model)
    marginal, blocked = z[:, 0].copy(), np.zeros(z.shape, bool)
    chosen: dict[int, int] = {}
    failures, room = 0, min(MOST_LOCI, model.freedom // SAMPLES_PER_LOCUS)
    while failures < MOST_FAILURES and len(chosen) < room and not model.is_exact:
        z[blocked] = 0
        snps = _leaders(panel, z.max(axis=1), needed)[: room - len(chosen)]
        if not len(snps):
            break
        codings, sizes = z[snps].argmax(axis=1), z[snps].max(axis=1)
        if (doubtful := sizes < SURELY * needed).any():
            sizes[doubtful] = test.beside(model, snps[doubtful], codings[doubtful])[:, 2]
        passes = sizes >= needed
        for snp, coding in zip(snps[~passes], codings[~passes], strict=True):
            blocked[panel.r2(np.arange(len(panel)), snp) >= SAME_CANDIDATE, coding] = True
        failures = 0 if passes.any() else failures + len(snps)
        if passes.any():
            chosen |= dict(zip(snps[passes].tolist(), codings[passes].tolist(), strict=True))
            blocked[snps[passes]] = True
            extended = ranking.condition_on(snps[passes])
            model = extended if null.odds is None else test.model(np.array([*chosen]), model.odds)
            z = ranking.z(model)
    is_cut_short = bool(len(chosen) == room and z.max() >= needed)
    snps, codings = np.array(sorted(chosen.items()), np.int64).reshape(-1, 2).T
    while True:
        estimates = test.among(model, snps, codings)
        if (kept := _are_needed(panel, snps, estimates, needed)).all():
            break
        snps, codings = snps[kept], codings[kept]
        model = test.model(snps)
    return Loci(snps, codings, estimates, threshold, marginal, is_cut_short)


def _threshold(panel: Panel) -> float:
    """Each SNP counts by its chance to pass while its likest earlier neighbour does not."""
    from scipy.special import erf

    # In inbred lines there is no heterozygote, and so no second test.
    level = ALPHA / (1 + bool((panel.doses.bits[:, 0] != panel.doses.bits[:, 1]).any()))
    features = Features(panel.planes(slice(None)), panel.doses.samples)
    snps, likest = np.arange(len(panel)), np.zeros(len(panel))
    for back in range(1, min(LOOKBACK + 1, len(snps))):
        r = correlations(features, snps[back:], snps[:-back], panel.workers)
        likest[back:] = np.maximum(likest[back:], np.abs(r))
    return level / erf(z_of(level / len(panel)) * np.sqrt(np.maximum(1 - likest, 0)) / 2).sum()


def _leaders(panel: Panel, z: Floats, needed: float) -> Ints:
    """The SNPs that a round tries, strongest first."""
    passing = np.flatnonzero(z >= needed)
    passing = passing[np.argsort(-z[passing], kind="stable")]
    firsts = np.sort(np.unique(panel.chrom[passing], return_index=True)[1])
    return passing[firsts if panel.doses.samples >= MANY_SAMPLES else firsts[:1]]


def _are_needed(panel: Panel, snps: Ints, estimates: Floats, needed: float) -> np.ndarray:
    """False for the loci that later ones have made needless."""
    weak = np.flatnonzero(estimates[:, 2] < needed)
    weak = weak[np.argsort(estimates[weak, 2], kind="stable")]
    # Two in LD can make each other look needless, so of those only the weaker goes.
    is_shielded = np.tril(panel.r2(snps[weak, None], snps[weak]) >= RELATED_R2, -1).any(axis=1)
    return ~np.isin(np.arange(len(snps)), weak[~is_shielded])
