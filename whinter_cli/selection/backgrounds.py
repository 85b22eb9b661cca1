"""What the lasso takes from the tests: the polygenic effect, and terms that need no penalty."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.vouching import vouch
from whinter_cli.polygenic.inverse import inverse_of
from whinter_cli.polygenic.kinship import Kinship

# Iterative solves with the covariance must be well inside the tightest --tol.
TOLERANCE = 1e-13


class SampleBackground:
    """That of some samples' quantitative trait.

    Its share is given their loci. A large locus would otherwise inflate it, and the polygenic
    effect would then smear what the lasso can place.
    """

    def __init__(self, panel: Panel, y: Floats, covariates: Floats, kinship: Kinship | None):
        self._loci, self._pairs, self.share, is_exact = vouch(
            panel, y, "gaussian", covariates, kinship
        )
        self.inverse = None
        if kinship and self.share:
            ratio = self.share / (1 - self.share)
            self.inverse = inverse_of(kinship, ratio, np.ones(len(y)), TOLERANCE)
        if is_exact:
            # With no noise, they would leave the lasso nothing to fit.
            self._loci, self._pairs = self._loci[:0], self._pairs[:0]

    def free_terms(self, pairs_too: bool) -> Ints:
        """Rows (first, second), with -1 second for a single SNP."""
        pairs = self._pairs if pairs_too else self._pairs[:0]
        snps = np.union1d(self._loci, pairs)
        return np.vstack([np.column_stack([snps, np.full(len(snps), -1)]), pairs])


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
            panel = panel.of_samples(chosen)
            kinship = kinship and kinship.block(chosen, panel.counts)
        return SampleBackground(panel, y, covariates, kinship)
