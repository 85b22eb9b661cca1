"""Chooses the pair penalty, the mixed model and the relaxation, all on the same folds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from whinter_cli.selection.trials import Trial, without_limit
from whinter_cli.selection.validation import Validation
from whinter_cli.settings.analysis import PathOptions

RELAXATIONS = [0.0, 0.5, 1.0]
#: The pair penalty that is tried first, and those that follow it while they improve on it.
FIRST_PENALTY, LOWER_PENALTIES, HIGHER_PENALTIES = 1.5, (1.0, 0.7), (2.25,)
#: If single SNPs need more terms than this, pairs with every term penalised need hundreds more.
#: That is slow, and seldom as good as leaving the tested terms unpenalised.
LARGE_MODEL = 120
#: Standard errors by which a model must beat having no terms: a one-sided 5% for five folds.
BEYOND_CHANCE = 2.13
#: The path's steps, unless they are given. Validation gains nothing from finer ones.
STEPS = 50


@dataclass(frozen=True)
class Freedom:
    """What the user left for validation to choose."""

    pair_penalty: bool = True
    max_terms: bool = True
    n_lambda: bool = True

    def loosen(self, options: PathOptions) -> PathOptions:
        options = without_limit(options) if self.max_terms else options
        return replace(options, n_lambda=STEPS) if self.n_lambda else options


class Choice(NamedTuple):
    """One of a trial's variants, at its best step."""

    trial: Trial
    place: int

    @property
    def relaxation(self) -> float:
        return self.trial.variants[self.place][0]

    @property
    def blend(self) -> float:
        return self.trial.variants[self.place][1]

    @property
    def curve(self) -> Validation:
        return self.trial.curves[self.place]

    @property
    def step(self) -> int:
        return self.curve.select("min")

    @property
    def loss(self) -> float:
        return float(self.curve.loss[self.step])

    def gain_over(self, other: "Choice") -> tuple[float, float]:
        return self.curve.gain(self.step, other.curve, other.step)


def choices(trials: list[Trial]) -> list[Choice]:
    return [Choice(trial, place) for trial in trials for place in range(len(trial.curves))]


def best_of(trials: list[Trial]) -> Choice:
    return min(choices(trials), key=lambda choice: choice.loss)


def explore(
    options: PathOptions, freedom: Freedom, family: str, run: Callable[[Trial], Trial]
) -> None:
    """Run the trials worth running. Those without pairs are cheap, and pick the background."""
    gaussian = family == "gaussian"
    penalty = FIRST_PENALTY if freedom.pair_penalty else options.pair_penalty

    def trial(mixed: bool, pair_penalty: float, free_terms: bool = False) -> Choice:
        own = replace(options, mixed=mixed, pair_penalty=pair_penalty, free_terms=free_terms)
        partner = singles[-1].trial.best if free_terms else None
        return best_of([run(Trial(own, RELAXATIONS if gaussian else [0.0], partner))])

    backgrounds = [False, True] if gaussian and options.mixed is None else [bool(options.mixed)]
    singles: list[Choice] = [trial(mixed, inf) for mixed in backgrounds]
    # A limit on the terms that the user set could not hold the unpenalised ones.
    has_free_terms = gaussian and freedom.max_terms
    if has_free_terms:
        trial(backgrounds[-1], inf, free_terms=True)
    if options.max_order == 1:
        return
    if has_free_terms:
        trial(backgrounds[-1], penalty, free_terms=True)
        if singles[0].trial.terms_at(singles[0].trial.curves[0].select("min")) > LARGE_MODEL:
            return
    single = min(singles, key=lambda choice: choice.loss)
    mixed = bool(single.trial.options.mixed)
    first = best = trial(mixed, penalty)
    for penalties in (LOWER_PENALTIES, HIGHER_PENALTIES) if freedom.pair_penalty else ():
        for penalty in penalties if best is first and _sure_gain(best, single) > 0 else ():
            if (tried := trial(mixed, penalty)).loss >= best.loss:
                break
            best = tried


def partner_of(choice: Choice, trials: list[Trial]) -> Choice:
    """What it is blended with: the same background, with no pairs and every term penalised."""
    wanted = replace(choice.trial.options, max_order=1, free_terms=False)
    return best_of([trial for trial in trials if trial.options == wanted])


def winner(trials: list[Trial]) -> tuple[Choice, bool]:
    """The choice, and whether to go past its first step.

    The lowest of many noisy losses is often a lucky one. So each choice is measured against the
    steadiest, the lasso with no pairs, and gets its gain less one standard error.
    """
    lassos = [Choice(t, 0) for t in trials if t.options.max_order == 1 and not t.options.free_terms]
    best = max([lassos[-1], *choices(trials)], key=lambda choice: _sure_gain(choice, lassos[-1]))
    gain, error = best.curve.gain(best.step, lassos[0].curve, 0)
    return (best, True) if gain > BEYOND_CHANCE * error else (lassos[0], False)


def _sure_gain(choice: Choice, other: Choice) -> float:
    gain, error = choice.gain_over(other)
    return gain - error
