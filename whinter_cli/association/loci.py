"""The loci: single SNPs that are significant genome-wide, each given the others.

A polygenic effect would absorb a locus, so their null model has none. Instead, the variance of a
SNP x's score is raised by what the kinship K of the other chromosomes adds to it:

    1 + h2 (x'K x / x'x - 1)

That is the variance of least squares under a mixed model that leaves out the SNP's chromosome
(Yang et al. 2014).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.multiple_testing import locus_threshold
from whinter_cli.association.panel import Panel
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.stepwise import Selection, key_of, stepwise
from whinter_cli.association.testing.cells import MISSING
from whinter_cli.association.testing.score import SEPARATED, Projection, projected_test
from whinter_cli.association.testing.tails import lod, z_of
from whinter_cli.association.testing.terms import GENOTYPE_VALUES, Key, first_snp, snp_term
from whinter_cli.genetics.codings import ADDITIVE, HETEROZYGOTE, codings_of, feature_ids, snps_of
from whinter_cli.lmm.costs import can_refit_each
from whinter_cli.lmm.design import orthonormal
from whinter_cli.lmm.families import Gaussian
from whinter_cli.lmm.null_model import NullModel


@dataclass(frozen=True)
class Loci:
    snps: Ints
    #: 0 for the allele count, and 1 for the heterozygotes.
    codings: Ints
    #: Rows of effect, se and normal deviate, each given the other loci.
    estimates: Floats
    threshold: float
    #: Rows of each SNP's score and information, for its allele count given only the covariates.
    first_scores: Floats
    #: Whether the search ended for lack of room, with significant SNPs left.
    is_cut_short: bool
    #: For each locus, the SNPs at the two ends of its support interval.
    intervals: Ints
    #: The heritability given only the covariates, if the tests of the loci needed it.
    h2: float | None


def room_for_given_loci(samples: int) -> int:
    """For the loci of a meta-analysis. A cohort cannot tell what a curve does to the pairs of one
    that it leaves out, so a tiny cohort takes more than it would search for."""
    return max(samples // constants.SAMPLES_PER_LOCUS, isqrt(samples))


def find_loci(relatedness: Relatedness, null: NullModel) -> Loci:
    """`null` is the model of the covariates. A locus joins it with both of its codings."""
    panel = relatedness.panel
    room = min(constants.MOST_LOCI, null.residual_df // constants.SAMPLES_PER_LOCUS)
    room += len(relatedness.conditioned)
    selection = Selection(
        null, lambda key: panel.genotype_columns(np.array([first_snp(key)])), room, refits=True
    )
    hypotheses = LocusHypotheses(relatedness, selection)
    for snp in relatedness.conditioned:
        hypotheses.take(selection.null, snp)
        selection.add((int(feature_ids(np.array(snp), ADDITIVE)), -1))
    selection.reset(selection)
    rows = stepwise(selection, hypotheses)
    features = rows["key"][:, 0]
    return Loci(
        snps_of(features),
        (codings_of(features) == HETEROZYGOTE).astype(np.int64),
        np.column_stack([rows["effect"], rows["se"], rows["z"]]),
        hypotheses.threshold,
        hypotheses.first_scores,
        hypotheses.most_held == room and hypotheses.has_more(selection),
        np.array([hypotheses.interval(row) for row in rows], np.int64).reshape(-1, 2),
        vars(hypotheses).get("_h2"),
    )


class LocusHypotheses:
    def __init__(self, relatedness: Relatedness, selection: Selection):
        null = selection.base
        self._selection = selection
        self._relatedness = relatedness
        self._panel = panel = relatedness.panel
        self._null = null
        self.threshold = relatedness.once("locus threshold", lambda: locus_threshold(panel))
        self._needed = z_of(self.threshold)
        self._ranking = _Ranking(panel, null)
        scores = self._ranking.scores(null)
        lengths = self._ranking.first_lengths
        self._z = np.abs(scores) / np.sqrt(lengths * null.noise_variance)
        self.first_scores = np.stack([scores, lengths])[:, : len(panel), 0]
        self._is_spent = np.zeros(self._z.shape, bool)
        self.most_held = 0

    def needed(self, key: Key, passing: int) -> float:
        return 0.0 if first_snp(key) in self._relatedness.conditioned else self._needed

    def take(self, null: NullModel, snp: int) -> None:
        """Note that a SNP joins this null model."""
        self._ranking.condition_on(null, snp)
        self._is_spent[snp] = True

    def has_more(self, selection: Selection) -> bool:
        return bool(self._ranking.z(selection.null)[~self._is_spent].max(initial=0) >= self._needed)

    def examine(self, selection: Selection) -> Iterator[np.void]:
        """The best SNP of each chromosome, and if none of them passes the next best."""
        panel = self._panel
        z = self._ranking.z(selection.null) if len(selection) else self._z
        at_first = len(selection)
        for _ in range(constants.MOST_FAILURES):
            z[self._is_spent] = 0
            for snp in _leaders(panel.chrom, z.max(axis=1), self._needed).tolist():
                column = int(z[snp].argmax())
                feature = feature_ids(np.array(snp), (ADDITIVE, HETEROZYGOTE)[column])
                before = selection.null
                self.most_held = max(self.most_held, len(selection) + 1)
                yield self.test(before, (int(feature), -1))
                if selection.null is not before:
                    self.take(before, snp)
                elif len(selection) == at_first:
                    together = np.flatnonzero(panel.chrom == panel.chrom[snp])
                    is_alike = panel.r2(together, snp) >= constants.NEAR_COPY_R2 / 2
                    self._is_spent[[snp, *together[is_alike]], column] = True
            if len(selection) > at_first:
                return

    def test(self, null: NullModel, key: Key) -> np.void:
        term = snp_term(self._panel, key[0])
        term = term._replace(main_effects=self._where_uncalled(first_snp(key), term.columns))
        projection = Projection.of(null, term)
        columns = len(null.family) - null.residual_df
        refit = can_refit_each(len(null.family), columns, columns // 2)
        row = projected_test(projection, term, refit)
        if not refit and not abs(row["effect"]) < SEPARATED / 2:
            row = projected_test(projection, term)
        inflation = self._inflation(projection.term.x[0] * null.scales, first_snp(key))
        row["key"] = key
        row["se"] *= np.sqrt(inflation)
        row["z"] /= np.sqrt(inflation)
        return row

    def interval(self, row: np.void) -> tuple[int, int]:
        """As in R/qtl: out to the first SNPs beyond those whose LOD is within LOD_DROP of its own.

        A neighbour's LOD is the locus's own, times the ratio of their squared scores given the
        other loci.
        """
        panel = self._panel
        snp = first_snp(key_of(row))
        if not panel.is_placed(np.array(snp)):
            return snp, snp
        near = np.r_[snp, panel.neighbours(snp, constants.INTERVAL_SNPS)]
        near = near[np.argsort(panel.pos[near], kind="stable")]
        squares = self._ranking.first_squares(self._selection.without(key_of(row)), near)
        lods = lod(row["z"] * np.sqrt(squares / (squares[near == snp] + 1e-300)))
        is_supported = lods >= lod(row["z"]) - constants.LOD_DROP
        is_supported &= panel.r2(near, snp) >= constants.TAGGING_R2
        inside = np.flatnonzero(is_supported | (near == snp))
        return int(near[max(inside[0] - 1, 0)]), int(near[min(inside[-1] + 1, len(near) - 1)])

    def _where_uncalled(self, snp: int, columns: Floats) -> Floats:
        """Rows that leave its test to the samples that are called at the loci in LD with it. In
        the others, it would stand in for what the filled calls miss of those loci."""
        panel = self._panel
        loci = snps_of(self._selection.ids[:, 0])
        loci = loci[(loci != snp) & (panel.r2(loci, snp) * panel.samples >= constants.SUPPORTED)]
        is_uncalled = (panel.genotypes_of(loci).calls() < 0).any(axis=0)
        if not is_uncalled.any():
            return columns[:0]
        rows = np.vstack([np.ones(panel.samples), columns, panel.genotype_columns(loci)])
        return is_uncalled * rows

    def _inflation(self, column: Floats, snp: int) -> float:
        excess = float(self._relatedness.excess_elsewhere(column[None], np.array([snp]))[0])
        if excess <= 0:
            return 1.0
        is_slight = self._relatedness.is_solved_iteratively and excess < constants.SLIGHT_EXCESS
        return 1 + excess * (1.0 if is_slight else self._h2)

    @cached_property
    def _h2(self) -> float:
        """On the scale of the trait's residual, whatever its family."""
        null = self._null
        assert self._relatedness.kinship is not None
        if not null.family.is_linear:
            null = NullModel.fit(Gaussian(null.theta), null.basis / null.scales)
        precision = constants.ROUGH_H2 if self._relatedness.is_solved_iteratively else 0.0
        return null.reml(self._relatedness.kinship, precision).h2 + precision


class _Ranking:
    """Every SNP's z under both codings, for equal variances and a normal tail. It only decides
    which SNPs are tested, and is never published."""

    def __init__(self, panel: Panel, null: NullModel):
        self._panel = panel
        self._every = np.arange(len(panel.chrom))
        sums = self._sums(self._every, np.vstack([null.scales**2, null.basis * null.scales]))
        count, heterozygote = sums[..., 0].T
        lengths = np.column_stack([2 * count - heterozygote, heterozygote])
        # These sums are in single precision.
        self._least = 1e-4 * lengths
        self._lengths = lengths - np.vecdot(sums[..., 1:], sums[..., 1:])
        self.first_lengths = np.where(self._lengths > self._least, self._lengths, np.inf)

    def condition_on(self, null: NullModel, snp: int) -> None:
        """A locus takes next to nothing from the SNPs of other chromosomes, which are spared."""
        panel = self._panel
        added = orthonormal(null.solve(panel.genotype_columns(np.array([snp]))).x)
        together = np.flatnonzero(panel.chrom == panel.chrom[snp])
        sums = self._sums(together, added * null.scales)
        self._lengths[together] -= np.vecdot(sums, sums)

    def z(self, null: NullModel) -> Floats:
        lengths = np.where(self._lengths > self._least, self._lengths, np.inf)
        return np.abs(self.scores(null)) / np.sqrt(lengths * null.noise_variance)

    def first_squares(self, null: NullModel, snps: Ints) -> Floats:
        """The better coding's squared score, over its length given the covariates alone."""
        scores = self._sums(snps, null.theta[None])[..., 0]
        return np.max(scores**2 / self.first_lengths[snps], axis=1)

    def scores(self, null: NullModel) -> Floats:
        return self._sums(self._every, null.theta[None])[..., 0]

    def _sums(self, snps: Ints, vectors: Floats) -> Floats:
        """(SNP, coding, vector)."""
        return GENOTYPE_VALUES @ filled_sums(self._panel, snps, vectors)


def filled_sums(panel: Panel, snps: Ints, rows: Floats) -> Floats:
    """(SNP, allele count, row), with missing calls filled in."""
    counts = panel.counts.of_snps(np.minimum(snps, len(panel) - 1))
    sums = counts.level_sums(rows.astype(np.float32), lambda block: panel.filled(snps[block]))
    return sums[:, :MISSING]


def _leaders(chrom: Ints, z: Floats, needed: float) -> Ints:
    """The best passing SNP of each chromosome, strongest first."""
    passing = np.flatnonzero(z >= needed)
    passing = passing[np.argsort(-z[passing].round(5), kind="stable")]
    return passing[np.sort(np.unique(chrom[passing], return_index=True)[1])]
