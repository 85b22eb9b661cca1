"""Paths on one set of samples, all of them or a fold's, and the models that they give."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import Origin, Scanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.solver.aliases import Aliases
from whinter_cli.solver.columns import Columns
from whinter_cli.solver.features import Features
from whinter_cli.solver.path import PathSolver, new_state
from whinter_cli.solver.problem import Problem
from whinter_cli.solver.state import PathState, Step, weight_matrix
from whinter_cli.solver.tree import Tree


class Data:
    """What all of a job's fits draw on. `kinship` is called only if a fit is mixed."""

    def __init__(
        self,
        features: Features,
        y: Floats,
        covariates: Floats,
        family: str,
        workers: Workers,
        kinship: Callable[[], Kinship] | None = None,
    ):
        self.features, self.y, self.covariates = features, y, covariates
        self.family, self.workers, self._kinship = family, workers, kinship
        self.built_kinship: Kinship | None = None

    def kinship(self) -> Kinship:
        assert self._kinship is not None
        self.built_kinship = self.built_kinship or self._kinship()
        return self.built_kinship


class SampleFit:
    """Sees no trait value of the samples `held` out. What it builds is kept until `release`."""

    def __init__(self, data: Data, held: Flags | None = None):
        self.data, self.held = data, held
        self._own: Flags | slice = slice(None) if held is None else ~held
        self._problems: dict[bool, Problem] = {}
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

    def problem(self, mixed: bool | None) -> Problem:
        data, mixed = self.data, bool(mixed)
        if mixed not in self._problems:
            kinship = data.kinship() if mixed else None
            if kinship and self.held is not None:
                kinship = kinship.of_samples(~self.held)
            own = data.y[self._own], data.covariates[self._own]
            self._problems[mixed] = Problem(*own, data.family, kinship)
        return self._problems[mixed]

    def aliases(self, options: PathOptions) -> Aliases:
        """Those in these samples, which can differ in the held-out ones."""
        order, cost = key = options.max_order, options.pair_penalty
        if key not in self._aliases:
            self._aliases[key] = Aliases(self.features, order, self.data.workers, cost)
        return self._aliases[key]

    def start(self, options: PathOptions, penalties: Floats | None = None) -> PathState:
        return new_state(self._tree(options), self.problem(options.mixed), options, penalties)

    def advance(
        self,
        state: PathState,
        options: PathOptions,
        scanner: Scanner,
        watch: Callable[[], None],
        steps: float = np.inf,
        refits: bool = False,
    ) -> None:
        tree, problem = self._tree(options), self.problem(options.mixed)
        if options.max_order > 1:
            whole, kept = self.data.features, None if self.held is None else ~self.held
            scanner.load(
                tree.bits, tree.samples, Origin(whole.bits, whole.samples, tree.source, kept)
            )
        PathSolver(tree, problem, options, state, scanner, watch, refits).run(steps)

    def relax(
        self, steps: list[Step], mixed: bool | None, relaxation: float
    ) -> tuple[list[Step], Floats]:
        """Gaussian steps moved by a share of the way to no penalty, and their dual points."""
        if relaxation:
            steps = [replace(step, weights=step.relaxed(relaxation)) for step in steps]
        problem = self.problem(mixed)
        free, thetas = problem.regress(problem.y - self._term_sums(steps, self.features))
        parts = map(problem.coefficients, free)
        return [
            replace(step, intercept=intercept, effects=effects)
            for step, (intercept, effects) in zip(steps, parts, strict=True)
        ], thetas

    def predict(self, steps: list[Step], options: PathOptions, relaxation: float = 0.0) -> Floats:
        """The held-out samples' linear predictor, as (step, sample)."""
        assert self.held is not None
        steps = [self.aliases(options).canonical(step) for step in steps]
        share, polygenic = self.problem(options.mixed).share, np.zeros(())
        if share or relaxation:
            steps, thetas = self.relax(steps, options.mixed, relaxation)
        if share:
            polygenic = share * self.data.kinship().between(self.held, thetas)
        intercepts = np.array([[step.intercept] for step in steps])
        covariates = np.array([step.effects for step in steps]) @ self.data.covariates[self.held].T
        return intercepts + covariates + self._term_sums(steps, self._held_features) + polygenic

    def drop_tree(self) -> None:
        self._trees.clear()
        for problem in self._problems.values():
            problem.memory = None

    def release(self, problems_too: bool = True) -> None:
        self.drop_tree()
        self._aliases.clear()
        for name in ("features", "_held_features"):
            self.__dict__.pop(name, None)
        # One that has a covariance took long to build.
        self._problems = {m: p for m, p in self._problems.items() if m and not problems_too}

    def _tree(self, options: PathOptions) -> Tree:
        order, cost = key = options.max_order, options.pair_penalty
        if key not in self._trees:
            self.drop_tree()
            self._trees[key] = Tree(self.features, self.data.workers, order > 1, cost)
        return self._trees[key]

    def _term_sums(self, steps: list[Step], features: Features) -> Floats:
        pairs, weights = weight_matrix(steps)
        columns = Columns.of_pairs(features, pairs, self.data.workers)
        return np.array([columns.times(own) for own in weights])
