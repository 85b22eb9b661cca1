"""What the lasso takes from the tests: the polygenic effect, and terms that need no penalty."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.inference.evidence import MARGIN, Evidence
from whinter_cli.inference.panel import Panel
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import EvidenceOptions

#: For prediction, one false pair is a small price for the true ones that come with it.
LENIENT = EvidenceOptions(alpha=0.99, linked_kb=0.0)
# Iterative solves with the covariance must be well inside the tightest --tol.
TOLERANCE = 1e-13


class SampleBackground:
    """That of some samples' quantitative trait.

    Its share is given their loci. A large locus would otherwise inflate it, and the polygenic
    effect would then smear what the lasso can place.
    """

    def __init__(self, panel: Panel, y: Floats, covariates: Floats, kinship: Kinship | None):
        sides = np.full(len(panel), BOTH_SIDES, np.uint8)
        evidence = Evidence(panel, y, "gaussian", covariates, LENIENT, kinship, sides, TOLERANCE)
        self.share, self.inverse = evidence.base.share, evidence.base.inverse
        self._loci, self._pairs = evidence.loci.snps, _pairs_with_loci(evidence)
        if evidence.model.is_exact:
            # With no noise, they would leave the lasso nothing to fit.
            self._loci, self._pairs = self._loci[:0], self._pairs[:0]

    def free_terms(self, pairs_too: bool) -> Ints:
        """Rows (first, second), with -1 second for a single SNP."""
        pairs = self._pairs if pairs_too else self._pairs[:0]
        snps = np.union1d(self._loci, pairs)
        return np.vstack([np.column_stack([snps, np.full(len(snps), -1)]), pairs])


def _pairs_with_loci(evidence: Evidence) -> Ints:
    """Those that pass. The lasso is left to find the others."""
    bits, workers = evidence.panel.features.bits, evidence.panel.workers
    residual, found = evidence.residual(bits), [np.zeros((0, 2), np.int64)]
    for locus in evidence.loci.snps:
        pairs = np.column_stack([np.full(len(bits), locus), np.arange(len(bits))])
        # Twice the margin, as the residual moves with each pair that passes.
        least = evidence.needed[evidence.tiers(pairs)] - 2 * MARGIN
        found.append(pairs[residual.contrasts(bits, pairs, workers) > np.maximum(least, 0)])
    evidence.discover(np.unique(np.sort(np.vstack(found), axis=1), axis=0))
    return evidence.reported


class Backgrounds:
    """Nothing is built until it is needed."""

    def __init__(self, panel: Callable[[], Panel]):
        self._make_panel = panel
        self.built_kinship: Kinship | None = None

    @cached_property
    def panel(self) -> Panel:
        return self._make_panel()

    def kinship(self) -> Kinship:
        self.built_kinship = self.built_kinship or Kinship.of(self.panel.counts)
        return self.built_kinship

    def of(
        self, chosen: Flags | None, y: Floats, covariates: Floats, mixed: bool
    ) -> SampleBackground:
        panel, kinship = self.panel, self.kinship() if mixed else None
        if chosen is not None:
            features, doses = (
                own.of_samples(chosen, panel.workers) for own in (panel.features, panel.doses)
            )
            panel = replace(
                panel, features=features, doses=doses, counts=panel.counts.of_samples(chosen)
            )
            kinship = kinship and kinship.block(chosen, panel.counts)
        return SampleBackground(panel, y, covariates, kinship)
