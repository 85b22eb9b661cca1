"""Paths on one set of samples, all of them or a fold's, and the models that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.packed.columns import Columns
from whinter_cli.packed.features import Features
from whinter_cli.polygenic.inverse import Operator
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import Origin, Scanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.solver.aliases import Aliases
from whinter_cli.solver.path import PathSolver, new_state
from whinter_cli.solver.problem import Problem, require_mixable
from whinter_cli.solver.state import PathState, Step, weight_matrix
from whinter_cli.solver.tree import Tree

PLAIN = PathOptions()


class Background(Protocol):
    """A polygenic effect as `Problem` takes it, and the terms that tests vouch for."""

    share: float
    inverse: Operator | None

    def free_terms(self, pairs_too: bool) -> Ints: ...


class Backgrounds(Protocol):
    def kinship(self) -> Kinship:
        """That of all samples."""

    def of(self, chosen: Flags | None, y: Floats, covariates: Floats, mixed: bool) -> Background:
        """From the chosen samples' trait alone."""


@dataclass(frozen=True)
class Data:
    """What all of a job's fits draw on."""

    features: Features
    y: Floats
    covariates: Floats
    family: str
    workers: Workers
    backgrounds: Backgrounds | None = None

    def kinship(self) -> Kinship:
        assert self.backgrounds is not None
        return self.backgrounds.kinship()


class SampleFit:
    """Sees no trait value of the samples `held` out. What it builds is kept until `release`."""

    def __init__(self, data: Data, held: Flags | None = None):
        self.data, self.held = data, held
        self._own: Flags | slice = slice(None) if held is None else ~held
        self._backgrounds: dict[bool, Background] = {}
        self._problems: dict[tuple[bool, int], Problem] = {}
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

    def problem(self, options: PathOptions = PLAIN) -> Problem:
        """Its covariates are the job's, and then the free terms."""
        key = bool(options.mixed), options.max_order * options.free_terms
        if key not in self._problems:
            data, effect = self.data, self._background(options) if options.mixed else None
            covariates = data.covariates[self._own]
            if len(terms := self.free_terms(options)):
                covariates = np.hstack([covariates, self.features.term_values(terms).T])
            inverse, share = (effect.inverse, effect.share) if effect else (None, 0.0)
            self._problems[key] = Problem(
                data.y[self._own], covariates, data.family, inverse, share
            )
        return self._problems[key]

    def free_terms(self, options: PathOptions) -> Ints:
        if not options.free_terms:
            return np.zeros((0, 2), np.int64)
        return self._background(options).free_terms(options.max_order > 1)

    def _background(self, options: PathOptions) -> Background:
        data, mixed = self.data, bool(options.mixed)
        if mixed not in self._backgrounds:
            assert data.backgrounds is not None
            require_mixable(data.family)
            chosen, own = None if self.held is None else ~self.held, self._own
            self._backgrounds[mixed] = data.backgrounds.of(
                chosen, data.y[own], data.covariates[own], mixed
            )
        return self._backgrounds[mixed]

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
        tree, problem = self._tree(options), self.problem(options)
        if options.max_order > 1:
            whole, kept = self.data.features, None if self.held is None else ~self.held
            scanner.load(
                tree.bits, tree.samples, Origin(whole.bits, whole.samples, tree.source, kept)
            )
        PathSolver(tree, problem, options, state, scanner, watch, refits).run(steps)

    def models(
        self, steps: list[Step], options: PathOptions, relaxation: float
    ) -> tuple[list[Step], Floats | None]:
        """Steps as whole models, and for a mixed model their dual points.

        `relaxation` moves the weights that share of the way to the unpenalised ones.
        """
        problem, thetas = self.problem(options), None
        if relaxation:
            steps = [replace(step, weights=step.relaxed(relaxation)) for step in steps]
        if relaxation or problem.share:
            free, thetas = problem.regress(problem.y - self._term_sums(steps, self.features))
            parts = zip(steps, map(problem.coefficients, free), strict=True)
            steps = [replace(step, intercept=own[0], effects=own[1]) for step, own in parts]
        terms, aliases = self.free_terms(options), self.aliases(options)
        steps = [aliases.canonical(step.with_last_effects_as(terms)) for step in steps]
        return steps, thetas if problem.share else None

    def predict(self, steps: list[Step], options: PathOptions, relaxation: float = 0.0) -> Floats:
        """The held-out samples' linear predictor, as (step, sample)."""
        assert self.held is not None
        (steps, thetas), polygenic = self.models(steps, options, relaxation), np.zeros(())
        if thetas is not None:
            polygenic = self.problem(options).share * self.data.kinship().between(self.held, thetas)
        intercepts = np.array([[step.intercept] for step in steps])
        covariates = np.array([step.effects for step in steps]) @ self.data.covariates[self.held].T
        return intercepts + covariates + self._term_sums(steps, self._held_features) + polygenic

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
            self._backgrounds.clear()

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
