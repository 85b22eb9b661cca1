"""Validates one kind of model, following each fold's path for as long as that pays."""

import sys
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.lasso.path import FlatError
from whinter_cli.lasso.state import PathState, Step
from whinter_cli.scan.tiles import Scanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning.folds import Folds, Watch
from whinter_cli.tuning.validation import Validation, summarise

#: The paths stop once lambda has fallen to this share of its value at the best step.
PATIENCE = 0.74
FEWEST_STEPS = 3
#: Or once they have this many times as many terms, and so many more, since those steps are slow.
GROWTH = 1.2
SPARE_TERMS = 60
#: Unpenalised terms are overestimated and penalised ones underestimated, so a blend beats both.
BLEND = 1 / 3


@dataclass
class Trial:
    """Step t of a fold is at the same share of its own lambda_max as step t of any other."""

    options: PathOptions
    #: Shares of the way from the lasso's weights to the unpenalised ones.
    relaxations: list[float]
    #: Each fold's held-out predictor by another model, which this one is also tried blended with.
    partner: list[Floats] | None = None
    #: Each fold's path while it can go on, and its number of terms at each step.
    paths: list[PathState | None] = field(default_factory=list)
    sizes: list[list[int]] = field(default_factory=list)
    #: Each fold's linear predictor as (relaxation, step, held-out sample).
    predictors: list[Floats] = field(default_factory=list)
    #: The steps that the folds are being taken to.
    target: int = 0
    #: Once the trial has ended: a curve for each of `variants`, and the best's fold predictors.
    curves: list[Validation] = field(default_factory=list)
    best: list[Floats] = field(default_factory=list)

    @property
    def variants(self) -> list[tuple[float, float]]:
        """Each relaxation, with each share for the partner."""
        blends = (0.0, BLEND) if self.partner else (0.0,)
        return [(relaxation, blend) for blend in blends for relaxation in self.relaxations]

    def run(self, folds: Folds, scanner: Scanner, watch: Watch) -> None:
        if self.curves:
            return
        per_step = np.log(self.options.lambda_min_ratio) / self.options.n_lambda
        patience = max(int(np.ceil(np.log(PATIENCE) / per_step)), FEWEST_STEPS)
        if not self.target:
            self.paths = [None] * len(folds)
            self.sizes = [[] for _ in folds.fits]
            count = len(self.relaxations)
            self.predictors = [np.zeros((count, 0, fold.sum())) for fold in folds.held]
            self.target = patience + 1
        if self.options.mixed:
            folds.data.kinship()  # Built once, before the folds' threads ask for it.
        while True:
            behind = [n for n in range(len(folds)) if self._can_grow(n, self.target)]
            results = list(folds.map(partial(self._advance, folds), behind, scanner, watch))
            for number, (path, sizes, predictors) in zip(behind, results, strict=True):
                self.paths[number] = None if path.ending else path
                self.sizes[number] = sizes
                self.predictors[number] = predictors
            curves = self._summarise(folds)
            best = max(curve.select("min") for curve in curves)
            done = len(curves[0].loss)
            size = self.terms_at(done)
            wanted = best + patience + 1
            wanted = min(wanted, done + 1) if size > 2 * SPARE_TERMS else wanted
            is_overgrown = size > GROWTH * self.terms_at(best) + SPARE_TERMS
            if is_overgrown or not any(self._can_grow(n, wanted) for n in range(len(folds))):
                break
            self.target = wanted
            watch()
        place = int(np.argmin([curve.loss.min() for curve in curves]))
        self.best = [eta[curves[place].select("min")].copy() for eta in self._predict(place)]
        self.curves = curves
        self.paths = []
        watch()

    def curve_towards(self, other: "Trial", share: float, variant: int, folds: Folds) -> Validation:
        """A variant's, with every step moved that share of the way to the other's best model."""
        pairs = zip(self._predict(variant), other.best, strict=True)
        moved = [eta + share * (target - eta) for eta, target in pairs]
        return summarise(folds.data.family, folds.held, moved)

    def terms_at(self, step: int) -> int:
        """The mean over the folds."""
        return round(np.mean([sizes[min(step, len(sizes) - 1)] for sizes in self.sizes]))

    def _can_grow(self, number: int, steps: int) -> bool:
        done = len(self.sizes[number])
        return done < steps and (not done or self.paths[number] is not None)

    def _advance(
        self, folds: Folds, number: int, scanner: Scanner, watch: Watch | None
    ) -> tuple[PathState, list[int], Floats]:
        fit = folds.fits[number]
        options = self.options
        path = self.paths[number] = self.paths[number] or fit.start(options)
        watch = watch or folds.data.workers.yield_if_closing
        try:
            fit.advance(path, options, scanner, watch, self.target, any(self.relaxations))
        except FlatError:
            null = path.fit.solution
            free = fit.problem(options).coefficients(null.free)
            none = np.zeros(0)
            empty = Step(0.0, np.zeros((0, 2), np.int64), none, *free, 0.0, 0.0, 0, 0, none)
            path.steps = [replace(empty, theta=null.theta)]
            path.ending = "saturated"
        new = path.steps[len(self.sizes[number]) :]
        rows = np.array([fit.predict(new, options, share) for share in self.relaxations])
        sizes = [len(step.weights) + len(fit.free_terms(options)) for step in path.steps]
        return path, sizes, np.concatenate([self.predictors[number], rows], axis=1)

    def _predict(self, variant: int) -> list[Floats]:
        """Each fold's (step, held-out sample). One whose path has ended keeps its last model."""
        steps = np.arange(max(map(len, self.sizes)))
        at = variant % len(self.relaxations)
        whole = [rows[at, np.minimum(steps, rows.shape[1] - 1)] for rows in self.predictors]
        if not (self.partner and (blend := self.variants[variant][1])):
            return whole
        return [eta + blend * (other - eta) for eta, other in zip(whole, self.partner, strict=True)]

    def _summarise(self, folds: Folds) -> list[Validation]:
        by_variant = map(self._predict, range(len(self.variants)))
        return [summarise(folds.data.family, folds.held, etas) for etas in by_variant]


def without_limit(options: PathOptions) -> PathOptions:
    return replace(options, max_terms=sys.maxsize)
