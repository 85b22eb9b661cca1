"""What the lasso takes from the tests: the polygenic effect, and terms that need no penalty."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.codings import snps_of
from whinter_cli.genetics.encoding import places_of_terms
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

    def __init__(
        self, panel: Panel, owners: Ints, y: Floats, covariates: Floats, kinship: Kinship | None
    ):
        self._owners = owners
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
        """Rows of features (first, second), with -1 second for a main effect."""
        pairs = self._pairs if pairs_too else self._pairs[:0]
        singles = np.flatnonzero(np.isin(self._owners, np.union1d(self._loci, pairs)))
        # The pairs were tested as products of each SNP's first feature.
        products = places_of_terms(pairs, self._owners)
        return np.vstack([np.column_stack([singles, np.full(len(singles), -1)]), products])


class Backgrounds:
    """Nothing is built until it is needed."""

    def __init__(self, panel: Callable[[], Panel], ids: Ints):
        """`ids` are those of the lasso's features, and the panel has each SNP's first."""
        self._make_panel = panel
        self._owners = snps_of(ids)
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
        return SampleBackground(panel, self._owners, y, covariates, kinship)
