"""A whole fit: the path on all samples, then a fresh path for each fold."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.errors import InputError
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import Scanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.solver.aliases import Aliases
from whinter_cli.solver.features import Features
from whinter_cli.solver.path import PathSolver, new_state
from whinter_cli.solver.problem import Problem, SeparationError
from whinter_cli.solver.state import PathState, Step
from whinter_cli.solver.tree import Tree


@dataclass
class JobState:
    #: The path on all samples, once it has ended, and why it ended.
    steps: list[Step] = field(default_factory=list)
    ending: str = ""
    #: Each finished fold's linear predictor, as (step, held-out sample).
    predictors: list[Floats] = field(default_factory=list)
    running: PathState | None = None


def linear_predictor(step: Step, features: Features, covariates: Floats) -> Floats:
    return (
        step.intercept + covariates @ step.effects + step.weights @ features.term_values(step.pairs)
    )


class Job:
    """Building one checks the trait and every fold, so bad input fails before the long work."""

    def __init__(
        self,
        features: Features,
        y: Floats,
        covariates: Floats,
        family: str,
        folds: list[Flags],
        options: PathOptions,
        workers: Workers,
    ):
        self.features, self.y, self.covariates = features, y, covariates
        self.family, self.folds, self.options, self.workers = family, folds, options, workers
        self.problem = Problem(y, covariates, family)
        self.aliases = Aliases(features, options.max_order, workers)
        self.state = JobState()
        for number in range(len(folds)):
            self._fold_problem(number)

    def run(self, scanner: Scanner, watch: Callable[[], None] = lambda: None) -> JobState:
        """Go on from `self.state`, which is complete whenever `watch` is called."""
        state = self.state
        if not state.ending:
            path = self._run_path(self.features, self.problem, self.options, None, scanner, watch)
            state.steps, state.ending, state.running = self.finished_steps(), path.ending, None
            watch()
        while len(state.predictors) < len(self.folds):
            state.predictors.append(self._run_fold(len(state.predictors), scanner, watch))
            state.running = None
            watch()
        return state

    def finished_steps(self) -> list[Step]:
        """The steps of the path on all samples so far."""
        if self.state.ending or not self.state.running:
            return self.state.steps
        return [self.aliases.canonical(step) for step in self.state.running.steps]

    def _run_path(
        self,
        features: Features,
        problem: Problem,
        options: PathOptions,
        penalties: Floats | None,
        scanner: Scanner,
        watch: Callable[[], None],
    ) -> PathState:
        tree = Tree(features, self.workers, arrange=options.max_order > 1)
        self.state.running = self.state.running or new_state(tree, problem, options, penalties)
        return PathSolver(tree, problem, options, self.state.running, scanner, watch).run()

    def _run_fold(self, number: int, scanner: Scanner, watch: Callable[[], None]) -> Floats:
        held = self.folds[number]
        features = self.features.of_samples(~held, self.workers)
        penalties = np.array([step.penalty for step in self.state.steps]) * np.mean(~held)
        options = replace(self.options, max_terms=sys.maxsize)
        path = self._run_path(
            features, self._fold_problem(number), options, penalties, scanner, watch
        )
        # Aliases in the training samples can differ in the held-out ones.
        aliases = Aliases(features, options.max_order, self.workers)
        rows = [
            linear_predictor(aliases.canonical(step), self.features, self.covariates)[held]
            for step in path.steps
        ]
        # A saturated fold keeps its last model for the steps it did not reach.
        return np.array(rows + rows[-1:] * (len(penalties) - len(rows)))

    def _fold_problem(self, number: int) -> Problem:
        training = ~self.folds[number]
        where = f"in the training samples of fold {number + 1}"
        try:
            return Problem(self.y[training], self.covariates[training], self.family)
        except SeparationError as error:
            raise SeparationError(error.column, f" {where}") from None
        except InputError as error:
            raise InputError(f"{where}, {error} Or pass --cv 0, or other folds.") from None
