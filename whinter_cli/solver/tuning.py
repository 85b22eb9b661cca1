"""Chooses the pair penalty, the mixed model and the relaxation, all on the same folds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from whinter_cli.settings.analysis import PathOptions
from whinter_cli.solver.trials import Trial
from whinter_cli.solver.validation import Validation

RELAXATIONS = [0.0, 0.5, 1.0]
#: The pair penalties tried first, and the one tried next if each of those is the better.
PAIR_PENALTIES = {1.0: 0.7, 1.5: 2.25}
#: A background is dropped if it loses by this many standard errors without pairs.
HOPELESS = 2.0


@dataclass(frozen=True)
class Freedom:
    """What the user left for validation to choose."""

    pair_penalty: bool = True
    max_terms: bool = True


class Choice(NamedTuple):
    """One of a trial's relaxations, at its best step."""

    trial: Trial
    place: int

    @property
    def relaxation(self) -> float:
        return self.trial.relaxations[self.place]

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
    """Run the trials worth running. Those without pairs are cheap, and pick the backgrounds."""
    gaussian = family == "gaussian"

    def trial(mixed: bool, pair_penalty: float) -> Trial:
        own = replace(options, mixed=mixed, pair_penalty=pair_penalty)
        return run(Trial(own, RELAXATIONS if gaussian else [0.0]))

    backgrounds = [False, True] if gaussian and options.mixed is None else [bool(options.mixed)]
    single = sorted((best_of([trial(mixed, inf)]) for mixed in backgrounds), key=lambda c: c.loss)
    if options.max_order == 1:
        return
    mixed, penalty = bool(single[0].trial.options.mixed), options.pair_penalty
    tried = [trial(mixed, each) for each in (PAIR_PENALTIES if freedom.pair_penalty else [penalty])]
    if not _is_clear(best_of(tried), single[0]):
        return
    if freedom.pair_penalty:
        tried.append(trial(mixed, PAIR_PENALTIES[best_of(tried).trial.options.pair_penalty]))
    if len(single) > 1 and not _is_clear(single[0], single[1], HOPELESS):
        trial(not mixed, best_of(tried).trial.options.pair_penalty)


def winner(trials: list[Trial]) -> tuple[Choice, bool]:
    """The best, unless a simpler kind is within a standard error. And if it may have terms."""
    best = best_of(trials)
    single = best_of([trial for trial in trials if trial.options.max_order == 1])
    best = best if _is_clear(best, single) else single
    gain, error = best.curve.gain(best.step, best.curve, 0)
    return best, gain > error


def _is_clear(choice: Choice, other: Choice, errors: float = 1.0) -> bool:
    gain, error = choice.gain_over(other)
    return gain > errors * error
