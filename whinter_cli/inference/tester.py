"""Tests pairs of SNPs against a background, in batches."""

from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.inference.background import Background, Solved
from whinter_cli.inference.multiplicity import z_of
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.statistic import estimate, reduce_terms
from whinter_cli.runtime.workers import spans

#: A pair that passes must also pass given this many SNPs on each side of both of its own.
NEIGHBOURS = 5
#: And given both features' products with so many of the PCs and covariates, if samples allow.
MODIFIERS, SAMPLES_PER_MODIFIER = 20, 20
#: Where solving with V is slow, it is done only for pairs whose approximate z is this close.
NEARLY = 0.5
#: Random pairs, which show how much of a pair's information the background leaves.
PROBES = 16
# Pairs x samples in a batch, whose five columns a pair then stay in the L3 cache.
BATCH_CELLS = 1 << 16
# A solve reads all of a large matrix, which more pairs should share.
SOLVING_BATCHES = 3


class Tester:
    def __init__(
        self,
        panel: Panel,
        background: Background,
        covariates: Floats,
        is_slow: bool,
        min_group: int,
    ):
        self.panel, self._is_slow = panel, is_slow and bool(background.share)
        modifiers = covariates[:, : min(MODIFIERS, len(covariates) // SAMPLES_PER_MODIFIER)]
        self._modifiers = (modifiers - modifiers.mean(axis=0)).T
        self._batch_cells = BATCH_CELLS * (SOLVING_BATCHES if background.share else 1)
        drawn = np.random.default_rng(0).integers(len(panel), size=(50 * PROBES, 2))
        probes = drawn[panel.smallest_groups(drawn) >= min_group][:PROBES]
        samples = len(background.y)
        plain = Background.fit(np.zeros(samples), "gaussian", np.zeros((0, samples)))
        adjusted, unadjusted = (self._information(each, probes) for each in (background, plain))
        usable = (adjusted > 0) & (unadjusted > 0)
        #: The least share of the information in its own table that a pair has kept.
        self.least_gain = float(np.mean(background.scales**2))
        self._gain = 1.0
        if usable.any():
            self.least_gain = float(np.min(adjusted[usable] / unadjusted[usable]))
        if usable.any() and self._is_slow:
            unmixed = self._information(background.approximated(1.0), probes)
            self._gain = float(np.mean(adjusted[usable] / unmixed[usable]))

    def columns(self, background: Background, pairs: Ints) -> tuple[Solved, Solved]:
        """Each pair's product, and the genotypes of its two SNPs."""
        snps, places = np.unique(pairs, return_inverse=True)
        own = self.panel.genotype_columns(snps).reshape(2 * len(snps), -1)
        solved = background.solve(np.vstack([own, self.panel.features.term_values(pairs)]))
        rows = (2 * places.reshape(-1, 2, 1) + [0, 1]).reshape(-1, 4)
        return solved.pick((slice(len(own), None), None)), solved.pick(rows)

    def test(self, background: Background, pairs: Ints, wanted: Floats, quick: bool) -> Floats:
        """Rows of effect, se and p. `wanted` is the p at which each pair passes.

        If `quick`, the rows of pairs that are far from passing may be approximate.
        """
        cheap = background.approximated(self._gain) if self._is_slow else background
        result = self._estimate(cheap, pairs, wanted if quick else None)
        if self._is_slow:
            near = np.array(
                [z_of(p) >= z_of(w) - NEARLY for p, w in zip(result[:, 2], wanted, strict=True)],
                bool,
            )
            result[near] = self._estimate(background, pairs[near], None, whole=True)
        return result

    def p_given_rivals(self, background: Background, pair: Ints) -> float:
        """A pair can pick up what one SNP leaves of a locus. And where a SNP's effect differs
        between populations, any SNP that tags those seems to change it."""
        if self._is_slow:
            background = background.approximated(self._gain)
        snps = np.concatenate([pair, *(self.panel.neighbours(snp, NEIGHBOURS) for snp in pair)])
        modified = self.panel.features.values(pair)[:, None] * self._modifiers
        rivals = self.panel.genotype_columns(np.unique(snps)), modified
        own = np.vstack([each.reshape(-1, len(background.y)) for each in rivals])[None]
        product = self.panel.features.term_values(pair[None])[:, None]
        return float(estimate(background, background.solve(product), background.solve(own))[0, 2])

    def _estimate(
        self, background: Background, pairs: Ints, wanted: Floats | None, whole: bool = False
    ) -> Floats:
        def of(part: slice) -> Floats:
            own = None if wanted is None else wanted[part]
            return estimate(background, *self.columns(background, pairs[part]), own)

        return self._batched(of, len(pairs), whole).reshape(-1, 3)

    def _information(self, background: Background, pairs: Ints) -> Floats:
        def of(part: slice) -> Floats:
            return reduce_terms(background, *self.columns(background, pairs[part])).information

        return self._batched(of, len(pairs), self._is_slow)

    def _batched(self, function: Callable[[slice], Floats], count: int, whole: bool) -> Floats:
        """If `whole`, the threads serve the solves, which gain from more columns at once."""
        size = max(self._batch_cells // self.panel.features.samples, 4 if whole else 1)
        results = (map if whole else self.panel.workers.map)(function, spans(count, size))
        return np.concatenate([np.zeros(0), *(result.ravel() for result in results)])
