"""Paths on one set of samples, all of them or a fold's, and the models that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association.pair.tested_terms import TestedTerms
from whinter_cli.lasso.aliases import Aliases
from whinter_cli.lasso.path import PathSolver, new_state
from whinter_cli.lasso.problem import Problem
from whinter_cli.lasso.state import PathState, Step, as_models
from whinter_cli.lasso.tree import Tree
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.kernel import Kernel
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.packed.features import Features
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import Origin, Scanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning.random_effects import Backgrounds, RandomEffect, estimate_variances

PLAIN = PathOptions()


@dataclass(frozen=True)
class Data:
    """What all of a job's fits draw on."""

    features: Features
    family: Family
    covariates: Floats
    workers: Workers
    backgrounds: Backgrounds | None = None
    #: How many of the covariates, from the first, are PCs that tuning may leave out.
    optional_pcs: int = 0

    def kinship(self) -> Kinship:
        assert self.backgrounds is not None
        return self.backgrounds.kinship()


def _effect_key(options: PathOptions) -> tuple[bool, ...]:
    return options.with_pcs, options.with_terms, options.kernel


class SampleFit:
    """Sees no trait value of the samples `held` out. What it builds is kept until `release`."""

    def __init__(self, data: Data, held: Flags | None = None):
        self.data = data
        self.held = held
        self._own: Flags | slice = slice(None) if held is None else ~held
        self._chosen = None if held is None else ~held
        self.family = data.family.of_samples(self._own)
        #: The covariates' columns that this fit goes without.
        self.left_out: list[int] = []
        self._tested: dict[tuple[bool, bool], TestedTerms] = {}
        self._effects: dict[tuple[bool, ...], RandomEffect] = {}
        self._problems: dict[tuple[int, ...], Problem] = {}
        self._trees: dict[tuple[int, float], Tree] = {}
        self._aliases: dict[tuple[int, float], Aliases] = {}

    @cached_property
    def features(self) -> Features:
        whole = self.data.features
        return whole if self.held is None else whole.of_samples(~self.held, self.data.workers)

    @cached_property
    def _held_features(self) -> Features:
        assert self.held is not None
        return self.data.features.of_samples(self.held, self.data.workers)

    def covariates(self, options: PathOptions) -> Floats:
        """The job's. A PC that is left out is all zeros, which gives it no coefficient."""
        covariates = self.data.covariates[self._own].copy()
        covariates[:, self.left_out] = 0
        if not options.with_pcs:
            covariates[:, : self.data.optional_pcs] = 0
        return covariates

    def problem(self, options: PathOptions = PLAIN) -> Problem:
        """Its covariates are the job's, and then the free terms."""
        key = bool(options.mixed), options.max_order * options.free_terms, *_effect_key(options)
        if key not in self._problems:
            terms = self.features.term_values(self.free_terms(options))
            self._problems[key] = self.problem_with(terms, options)
        return self._problems[key]

    def problem_with(self, terms: Floats, options: PathOptions) -> Problem:
        """With these rows of values unpenalised."""
        covariates = np.hstack([self.covariates(options), terms.T])
        build = self.effect(options).problem if options.mixed else Problem
        return build(self.family, covariates)

    def free_terms(self, options: PathOptions) -> Ints:
        if not options.free_terms:
            return np.zeros((0, 2), np.int64)
        assert self.data.backgrounds is not None
        return self.data.backgrounds.features_of(self._tested_terms(options), options.max_order > 1)

    def effect(self, options: PathOptions) -> RandomEffect:
        """A mixed model's. With terms, its variances are those that the tested terms leave."""
        key = _effect_key(options)
        if key not in self._effects:
            # Each holds a matrix over the samples, and tuning is done with one before the next.
            self._effects = {key: self._estimate_effect(options)}
            self._problems.clear()
        return self._effects[key]

    def _estimate_effect(self, options: PathOptions) -> RandomEffect:
        backgrounds = self.data.backgrounds
        assert backgrounds is not None
        fixed = self.covariates(options)
        bandwidth = None
        if options.with_terms:
            tested = self._tested_terms(options)
            if not options.kernel:
                return RandomEffect(backgrounds, self._chosen, Kernel(), tested.h2)
            # With one bandwidth, the models with and without terms can be averaged.
            bandwidth = self.effect(replace(options, with_terms=False)).kernel.bandwidth
            terms = backgrounds.features_of(tested, pairs_too=True)
            fixed = np.hstack([fixed, self.features.term_values(terms).T])
        kinship = backgrounds.kinship(self._chosen)
        kernel, h2 = estimate_variances(kinship, self.family, fixed, options.kernel, bandwidth)
        return RandomEffect(backgrounds, self._chosen, kernel, h2)

    def _tested_terms(self, options: PathOptions) -> TestedTerms:
        data = self.data
        key = (bool(options.mixed), options.with_pcs)
        if key not in self._tested:
            assert data.backgrounds is not None
            covariates = data.covariates[self._own, 0 if options.with_pcs else data.optional_pcs :]
            self._tested[key] = data.backgrounds.tested_terms(
                self._chosen, self.family, covariates, bool(options.mixed)
            )
        return self._tested[key]

    def aliases(self, options: PathOptions) -> Aliases:
        """Those in these samples, which can differ in the held-out ones."""
        order, cost = key = options.max_order, options.pair_penalty
        if key not in self._aliases:
            self._aliases[key] = Aliases(self.features, order, self.data.workers, cost)
        return self._aliases[key]

    def start(self, options: PathOptions, penalties: Floats | None = None) -> PathState:
        return new_state(self._tree(options), self.problem(options), options, penalties)

    def advance(
        self,
        state: PathState,
        options: PathOptions,
        scanner: Scanner,
        watch: Callable[[], None],
        steps: float = np.inf,
        refits: bool = False,
    ) -> None:
        tree = self._tree(options)
        problem = self.problem(options)
        if options.max_order > 1:
            whole = self.data.features
            origin = Origin(whole.bits, whole.samples, tree.source, self._chosen)
            scanner.load(tree.bits, tree.samples, origin)
        PathSolver(tree, problem, options, state, scanner, watch, refits).run(steps)

    def models(
        self, steps: list[Step], options: PathOptions, relaxation: float
    ) -> tuple[list[Step], Floats | None]:
        """Steps as whole models, and for a mixed model the rows that K turns into its effect.

        `relaxation` moves the weights that share of the way to the unpenalised ones.
        """
        problem = self.problem(options)
        thetas = None
        if relaxation:
            steps = [replace(step, weights=step.relaxed(relaxation)) for step in steps]
        if problem.h2 and not problem.is_quadratic:
            thetas = np.array([step.theta for step in steps])
        elif relaxation or problem.h2:
            rest = problem.y - as_models(steps).term_sums(self.features, self.data.workers)
            free, thetas = problem.regress(rest)
            parts = zip(steps, map(problem.coefficients, free), strict=True)
            steps = [replace(step, intercept=fit[0], effects=fit[1]) for step, fit in parts]
        terms = self.free_terms(options)
        aliases = self.aliases(options)
        steps = [aliases.canonical(step.with_last_effects_as(terms)) for step in steps]
        return steps, problem.variance * thetas if thetas is not None and problem.h2 else None

    def predict(self, steps: list[Step], options: PathOptions, relaxation: float = 0.0) -> Floats:
        """The held-out samples' linear predictor, as (step, sample)."""
        assert self.held is not None
        steps, duals = self.models(steps, options, relaxation)
        polygenic = np.zeros(())
        if duals is not None:
            polygenic = self.effect(options).kernel.between(self.data.kinship(), self.held, duals)
        covariates = self.data.covariates[self.held]
        models = as_models(steps)
        return models.predict(self._held_features, covariates, polygenic, self.data.workers).eta

    def drop_tree(self) -> None:
        self._trees.clear()
        for problem in self._problems.values():
            problem.memory = None

    def release(self, backgrounds_too: bool = True) -> None:
        """Backgrounds take by far the longest to build again."""
        self.drop_tree()
        self._aliases.clear()
        self._problems.clear()
        for name in ("features", "_held_features"):
            self.__dict__.pop(name, None)
        if backgrounds_too:
            self._tested.clear()
            self._effects.clear()

    def _tree(self, options: PathOptions) -> Tree:
        order, cost = key = options.max_order, options.pair_penalty
        if key not in self._trees:
            self.drop_tree()
            self._trees[key] = Tree(self.features, self.data.workers, order > 1, cost)
        return self._trees[key]
