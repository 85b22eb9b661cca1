"""What lies behind a lasso's terms: the random effect, and terms that need no penalty."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association.pair.tested_terms import TestedTerms, find_tested_terms
from whinter_cli.association.panel import Panel
from whinter_cli.genetics.codings import snps_of
from whinter_cli.genetics.encoding import places_of_terms
from whinter_cli.lasso.mixed_logistic import MixedLogistic
from whinter_cli.lasso.problem import Problem
from whinter_cli.lmm.costs import SOLVES_OF_PATH
from whinter_cli.lmm.families import Family, Gaussian
from whinter_cli.lmm.kernel import Kernel, likeliest_kernel
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.lmm.solvers import Operator, inverse_of

# Iterative solves with the covariance must be well inside the tightest --tol.
TOLERANCE = 1e-13


def as_numbers(family: Family) -> Gaussian:
    """Variances are estimated with cases and controls as 1 and 0."""
    return Gaussian(family.y, family.weights)


class Backgrounds:
    """Nothing is built until it is needed. `chosen` samples are all of them if that is None."""

    def __init__(self, panel: Callable[[], Panel], ids: Ints, has_kernel: bool = False):
        """`ids` are those of the lasso's features, and the panel has each SNP's first. Its further
        SNPs are only for the random effect."""
        self._make_panel = panel
        self.owners = snps_of(ids)
        self._solves = None if has_kernel else SOLVES_OF_PATH
        self.built_kinship: Kinship | None = None

    @cached_property
    def panel(self) -> Panel:
        return self._make_panel()

    def kinship(self, chosen: Flags | None = None) -> Kinship:
        whole = self.built_kinship or Kinship.of(self.panel.counts, self._solves)
        self.built_kinship = whole
        return whole if chosen is None else whole.block(chosen, whole.counts.of_samples(chosen))

    def tested_terms(
        self, chosen: Flags | None, family: Family, covariates: Floats, mixed: bool
    ) -> TestedTerms:
        """With h2 given the loci. A large locus would otherwise inflate that, and the polygenic
        effect would then smear what the lasso can place."""
        panel = self.panel if chosen is None else self.panel.of_samples(chosen)
        kinship = self.kinship(chosen) if mixed else None
        return find_tested_terms(panel, as_numbers(family), covariates, kinship)

    def features_of(self, tested: TestedTerms, pairs_too: bool) -> Ints:
        """Rows of features (first, second), with -1 second for a main effect."""
        pairs = tested.pairs if pairs_too else tested.pairs[:0]
        pairs = pairs[np.isin(pairs, self.owners).all(axis=1)]
        singles = np.flatnonzero(np.isin(self.owners, np.union1d(tested.loci, pairs)))
        # The pairs were tested as products of each SNP's first feature.
        products = places_of_terms(pairs, self.owners)
        return np.vstack([np.column_stack([singles, np.full(len(singles), -1)]), products])


def estimate_variances(
    kinship: Kinship, family: Family, fixed: Floats, with_kernel: bool, bandwidth: float | None
) -> tuple[Kernel, float]:
    """A random effect's kernel and h2, by restricted likelihood, given the columns `fixed`."""
    null = NullModel.fit(as_numbers(family), fixed.T)
    if with_kernel:
        return likeliest_kernel(kinship, null, bandwidth)
    return Kernel(), null.reml(kinship).h2


class RandomEffect:
    """That of some samples, with the share `h2` of their trait's variance."""

    def __init__(self, source: Backgrounds, chosen: Flags | None, kernel: Kernel, h2: float):
        self._source = source
        self._chosen = chosen
        self.kernel = kernel
        self.h2 = h2
        self._inverse: Operator | None = None

    def problem(self, family: Family, covariates: Floats) -> Problem:
        if not self.h2:
            return Problem(family, covariates)
        if not family.is_linear:
            return MixedLogistic(family, covariates, self._covariance(), self.h2)
        self._inverse = self._inverse or self._invert(family)
        return Problem(family, covariates, self._inverse, self.h2)

    def _covariance(self) -> Kinship:
        return self.kernel.covariance(self._source.kinship(self._chosen))

    def _invert(self, family: Family) -> Operator:
        weights = family.curvature(family.y)
        scales = np.sqrt(weights)
        ratio = self.h2 / (1 - self.h2) / weights.mean()
        inverse = inverse_of(self._covariance(), ratio, scales, TOLERANCE)
        return lambda rows: scales * inverse(scales * rows)
