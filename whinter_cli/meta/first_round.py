"""What a first round can say, in which each cohort lists only its own best pairs."""

import logging
from itertools import product
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.testing.tails import deviates, z_of
from whinter_cli.genetics.codings import ADDITIVE, CODINGS, feature_ids, snps_of
from whinter_cli.io.results.columns import Columns
from whinter_cli.meta.consortium import Consortium, Figures, Judged
from whinter_cli.meta.gathering import Block
from whinter_cli.meta.pairs import Tiers
from whinter_cli.meta.tables import pair_columns
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

#: A pair this far above the threshold is one that pooled data would find nine times in ten.
WELL_POWERED = 1.28
#: A first round loses little if some cohort lists this share of such pairs.
MOSTLY_LISTED = 0.8
#: Cost limit: a second round tests all the pairs of as many loci as make it so many times longer.
LOCUS_ROWS = 5


class FirstRound:
    def __init__(self, consortium: Consortium, tiers: Tiers, judged: Judged):
        self._consortium = consortium
        self._tiers = tiers
        self._judged = judged
        self._needed = deviates(consortium.options.alpha / tiers.factors)
        #: Each cohort's weight in the pooled z.
        self._shares = np.sqrt(consortium.sizes / consortium.sizes.sum())
        could_pass = consortium.each_block(judged.gathered, self._could_pass)["could_pass"]
        order = np.argsort(-judged.figures["z_alone"], kind="stable")
        order = order[could_pass[order]]
        added = self._with_loci()
        self._keys = np.vstack([judged.gathered.keys[order], added])
        self._open = int(judged.figures["is_incomplete"][order].sum()) + len(added)

    def _cutoffs(self, top: int | None = None) -> Floats:
        """About the z below which each cohort lists no pair. A list of pairs has none."""
        cutoffs = []
        for cohort in self._consortium.cohorts:
            share = (top or cohort.options["top"]) / max(cohort.about["pairs_searched"], 1)
            cutoffs.append(0.0 if cohort.options["pairs"] else z_of(share))
        return np.array(cutoffs)

    def _could_pass(self, block: Block) -> Figures:
        """Even if each cohort that did not list the pair was only just short of doing so."""
        z = block["z"]
        is_listed = ~np.isnan(z)
        snps = self._judged.snps[block.terms]
        needed = self._needed[self._tiers.of(snps)]
        shares = self._shares * self._consortium.aligned.has[:, snps].all(axis=2).T
        # A cohort that screened for several patterns, or whose minor allele is another, can leave
        # out a stronger pair, so the bound is generous.
        unlisted = ~is_listed * shares * np.maximum(self._cutoffs() + 1, needed[:, None] / 2)
        most = np.abs(np.nansum(z * shares, axis=1)) + unlisted.sum(axis=1)
        return {"could_pass": most >= (needed - 1) * np.linalg.norm(shares, axis=1)}

    def _with_loci(self) -> Ints:
        """The pairs with a locus that no cohort has listed. They pass at a z which is far too low
        for that. Under --encoding any, only a pair of two loci is asked for in every pattern."""
        loci = self._tiers.loci
        keys = self._judged.gathered.keys
        if not (self._tiers.are_all_searched and len(loci) and self._cutoffs().any()):
            return keys[:0]
        encoding = self._consortium.cohorts[0].options["encoding"]
        codings = range(len(CODINGS)) if encoding == "any" else [CODINGS.index(encoding)]
        both = loci[np.column_stack(np.triu_indices(len(loci), 1))]
        added = [feature_ids(both, np.array(each)) for each in product(codings, codings)]
        has = self._consortium.aligned.has
        partners = np.flatnonzero(2 * has.sum(axis=0) > len(has))
        complete = LOCUS_ROWS * len(keys) // max(len(partners), 1)
        for rank, locus in enumerate(loci):
            # One pair is enough to tell the cohorts that it is a locus.
            others = partners[partners != locus][: None if rank < complete else 1]
            pairs = np.column_stack([np.full(len(others), locus), others])
            added.append(feature_ids(pairs, ADDITIVE if encoding == "any" else codings[0]))
        every = np.unique(np.sort(np.vstack(added), axis=1), axis=0)
        weights = [len(CODINGS) * len(self._consortium.aligned), 1]
        return every[~np.isin(every @ weights, keys @ weights)]

    def wanted(self) -> Columns:
        """With no verdict and no effect, so that --pairs takes every row as it is."""
        snps = snps_of(self._keys)
        ranks = np.zeros(len(self._consortium.aligned), np.int64)
        ranks[self._tiers.loci] = 1 + np.arange(len(self._tiers.loci))
        tests = np.ceil(self._tiers.factors).astype(np.int64)[self._tiers.of(snps)]
        asked = {"n_tests": tests, "locus1": ranks[snps[:, 0]], "locus2": ranks[snps[:, 1]]}
        return pair_columns(self._consortium.aligned, self._keys) | asked

    def advice(self, wanted: Path | str) -> list[str]:
        from scipy.special import ndtr

        def share_listed(top: int | None) -> float:
            cutoffs = self._cutoffs(top)
            expected = (self._needed[0] + WELL_POWERED) * self._shares
            return float(1 - np.prod(ndtr(cutoffs - expected) * (cutoffs > 0)))

        if (share := share_listed(None)) < MOSTLY_LISTED:
            tops = (10**power for power in range(2, 7))
            enough = next((top for top in tops if share_listed(top) >= MOSTLY_LISTED), 10**6)
            log.warning(
                "The cohorts' --top was too small: of the pairs that pooled data would find, only"
                f" about {share:.0%} are on any cohort's list. Search again with --top {enough}."
            )
        cohorts = self._consortium.cohorts
        if staged := [each.name for each in cohorts if each.about.get("lists_the_top") is False]:
            log.warning(
                f"{listed(staged)}: a staged screen keeps the significant pairs, but loses some of"
                " the weaker ones that a first round needs. Search again with --top, which keeps"
                " every row."
            )
        if not self._open:
            return []
        return [
            f"{counted(self._open, 'incomplete pair')} could still pass. Have each cohort run"
            f" whinter epistasis --pairs {wanted}, and then run whinter meta on those results."
        ]
