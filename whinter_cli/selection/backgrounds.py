"""What lies behind a lasso's terms: the random effect, and terms that need no penalty."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.codings import snps_of
from whinter_cli.genetics.encoding import places_of_terms
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.vouching import vouch
from whinter_cli.polygenic.inverse import Operator, inverse_of
from whinter_cli.polygenic.kernel import Kernel, likeliest_kernel
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.polygenic.reml import polygenic_share
from whinter_cli.solver.mixed_logistic import MixedLogistic
from whinter_cli.solver.problem import Problem, orthonormal_basis

# Iterative solves with the covariance must be well inside the tightest --tol.
TOLERANCE = 1e-13


class Backgrounds:
    """Nothing is built until it is needed. `chosen` samples are all of them if that is None."""

    def __init__(self, panel: Callable[[], Panel], ids: Ints):
        """`ids` are those of the lasso's features, and the panel has each SNP's first."""
        self._make_panel = panel
        self.owners = snps_of(ids)
        self.built_kinship: Kinship | None = None

    @cached_property
    def panel(self) -> Panel:
        return self._make_panel()

    def kinship(self, chosen: Flags | None = None) -> Kinship:
        whole = self.built_kinship = self.built_kinship or Kinship.of(self.panel.counts)
        return whole if chosen is None else whole.block(chosen, whole.counts.of_samples(chosen))


class TestedTerms:
    """The loci and pairs that the tests find in some samples, and the polygenic share given those.

    A large locus would otherwise inflate the share, and the polygenic effect would then smear
    what the lasso can place. Cases and controls count as numbers here.
    """

    def __init__(
        self, source: Backgrounds, chosen: Flags | None, y: Floats, covariates: Floats, mixed: bool
    ):
        self._owners = source.owners
        panel = source.panel if chosen is None else source.panel.of_samples(chosen)
        kinship = source.kinship(chosen) if mixed else None
        self._loci, self._pairs, self.share, is_exact = vouch(
            panel, y, "gaussian", covariates, kinship
        )
        if is_exact:
            # With no noise, they would leave the lasso nothing to fit.
            self._loci, self._pairs = self._loci[:0], self._pairs[:0]

    def terms(self, pairs_too: bool) -> Ints:
        """Rows of features (first, second), with -1 second for a main effect."""
        pairs = self._pairs if pairs_too else self._pairs[:0]
        singles = np.flatnonzero(np.isin(self._owners, np.union1d(self._loci, pairs)))
        # The pairs were tested as products of each SNP's first feature.
        products = places_of_terms(pairs, self._owners)
        return np.vstack([np.column_stack([singles, np.full(len(singles), -1)]), products])


class RandomEffect:
    """That of some samples, with a `share` of their trait's variance."""

    def __init__(self, source: Backgrounds, chosen: Flags | None, kernel: Kernel, share: float):
        self._source, self._chosen = source, chosen
        self.kernel, self.share = kernel, share

    @classmethod
    def estimate(
        cls,
        source: Backgrounds,
        chosen: Flags | None,
        y: Floats,
        fixed: Floats,
        with_kernel: bool,
        bandwidth: float | None = None,
    ) -> "RandomEffect":
        """By restricted likelihood, given the columns `fixed`."""
        given = source.kinship(chosen), y - y.mean(), orthonormal_basis(fixed)
        if with_kernel:
            return cls(source, chosen, *likeliest_kernel(*given, bandwidth))
        return cls(source, chosen, Kernel(), polygenic_share(*given))

    def problem(self, y: Floats, covariates: Floats, family: str) -> Problem:
        if not self.share:
            return Problem(y, covariates, family)
        if family == "binomial":
            return MixedLogistic(y, covariates, self._covariance(), self.share)
        return Problem(y, covariates, family, self._inverse, self.share)

    def _covariance(self) -> Kinship:
        return self.kernel.covariance(self._source.kinship(self._chosen))

    @cached_property
    def _inverse(self) -> Operator:
        covariance, ratio = self._covariance(), self.share / (1 - self.share)
        return inverse_of(covariance, ratio, np.ones(covariance.samples), TOLERANCE)
