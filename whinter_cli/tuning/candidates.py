"""Chooses the background, the pair penalty and the relaxation, all on the same folds."""

from collections.abc import Callable, Container
from dataclasses import dataclass, fields, replace
from math import inf, log
from typing import NamedTuple

from whinter_cli.lmm.families import Family
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning.trials import Trial, without_limit
from whinter_cli.tuning.validation import Gain, Validation

RELAXATIONS = [0.0, 0.5, 1.0]
#: The pair penalty that is tried first, and those that follow it while they improve on it.
FIRST_PENALTY = 1.5
LOWER_PENALTIES = (1.0, 0.7)
HIGHER_PENALTIES = (2.25,)
#: If single SNPs need more terms than this, pairs with every term penalised need hundreds more.
#: That is slow, and seldom as good as leaving the tested terms unpenalised.
LARGE_MODEL = 120
#: A model with terms must make the held-out samples this much likelier than the covariates do.
#: That is so high because it is the best of hundreds, and the folds share their samples.
BEYOND_CHANCE = 1000
#: The path's steps, unless they are given. Validation gains nothing from finer ones.
STEPS = 50

RunTrial = Callable[[Trial], Trial]


@dataclass(frozen=True)
class Freedom:
    """What the user left for validation to choose."""

    pair_penalty: bool = True
    max_terms: bool = True
    n_lambda: bool = True

    @classmethod
    def of(cls, given: Container[str]) -> "Freedom":
        return cls(*(option.name not in given for option in fields(cls)))

    def loosen(self, options: PathOptions) -> PathOptions:
        options = without_limit(options) if self.max_terms else options
        return replace(options, n_lambda=STEPS) if self.n_lambda else options


class Choice(NamedTuple):
    """One of a trial's variants, at its best step."""

    trial: Trial
    place: int

    @property
    def options(self) -> PathOptions:
        return self.trial.options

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

    def gain_over(self, other: "Choice") -> Gain:
        return self.curve.gain(self.step, other.curve, other.step)


class Winner(NamedTuple):
    """A choice, moved a share of the way to the best model with no terms."""

    choice: Choice
    fallback: Choice
    shrinkage: float = 0.0


def choices(trials: list[Trial]) -> list[Choice]:
    return [Choice(trial, place) for trial in trials for place in range(len(trial.curves))]


def best_of(trials: list[Trial]) -> Choice:
    return min(choices(trials), key=lambda choice: choice.loss)


def without_terms(options: PathOptions, mixed: bool, kernel: bool = False) -> Trial:
    """The covariates alone, GBLUP, or GBLUP with a kernel."""
    bare = replace(options, max_order=1, free_terms=False, with_terms=False)
    return Trial(replace(bare, mixed=mixed, kernel=kernel), [0.0])


def tune(
    options: PathOptions, freedom: Freedom, family: Family, may_drop_pcs: bool, run: RunTrial
) -> Winner:
    """Run the trials worth running, and return the winner.

    The lowest of many noisy losses is often a lucky one. So each model with terms is measured
    against the steadiest, the lasso with no pairs, and gets its gain less one standard error.
    The best must then beat having no terms, and counts for more the more clearly it does.
    """
    fallback = _background(options, may_drop_pcs, run)
    chosen = fallback.options
    options = replace(options, with_pcs=chosen.with_pcs, kernel=chosen.kernel)
    bare = best_of([run(without_terms(options, mixed=False))])
    steadiest, trials = _explore(options, freedom, family, run)
    best = max([steadiest, *choices(trials)], key=lambda choice: choice.gain_over(steadiest).sure)
    is_chance = _evidence(best, bare, family) <= log(BEYOND_CHANCE)
    if is_chance or not best.trial.terms_at(best.step) or best.gain_over(fallback).sure <= 0:
        return Winner(fallback, fallback)
    if not fallback.options.mixed:
        return Winner(best, fallback)
    # Two models that are about as good err in different samples, so their average beats both.
    doubt = log(BEYOND_CHANCE)
    return Winner(best, fallback, doubt / (doubt + _evidence(best, fallback, family)))


def _evidence(choice: Choice, other: Choice, family: Family) -> float:
    """The log of how much likelier it makes the held-out samples."""
    samples = float(choice.curve.sizes.sum())
    if not family.is_linear:
        return samples * (other.loss - choice.loss)
    return samples * log(other.loss / choice.loss) / 2 if choice.loss else inf


def _background(options: PathOptions, may_drop_pcs: bool, run: RunTrial) -> Choice:
    """The best model with no terms. Its PCs and its kernel then serve every other.

    The likelihood already shrinks a random effect, which covers what the PCs do. So the PCs must
    show that they help, and a kernel that was asked for stays unless it shows that it hurts.
    """
    mixed = options.mixed is not False
    best = best_of([run(without_terms(options, mixed))])
    if may_drop_pcs:
        other = best_of([run(without_terms(replace(options, with_pcs=False), mixed))])
        best = best if best.gain_over(other).sure > 0 else other
    if options.kernel:
        other = best_of([run(without_terms(best.options, mixed, kernel=True))])
        best = best if best.gain_over(other).sure > 0 else other
    return best


def _explore(
    options: PathOptions, freedom: Freedom, family: Family, run: RunTrial
) -> tuple[Choice, list[Trial]]:
    """The plain lasso without pairs, and all trials. The cheap ones, without pairs, go first."""
    gaussian = family.is_linear
    trials = []
    penalty = FIRST_PENALTY if freedom.pair_penalty else options.pair_penalty

    def trial(mixed: bool, pair_penalty: float, free_terms: bool = False) -> Choice:
        candidate = replace(options, mixed=mixed, kernel=options.kernel and mixed)
        candidate = replace(candidate, pair_penalty=pair_penalty, free_terms=free_terms)
        partner = singles[-1].trial.best if free_terms else None
        trials.append(run(Trial(candidate, RELAXATIONS if gaussian else [0.0], partner)))
        return best_of(trials[-1:])

    backgrounds = [False, True] if options.mixed is None else [options.mixed]
    singles: list[Choice] = [trial(mixed, inf) for mixed in backgrounds]
    steadiest = Choice(singles[-1].trial, 0)
    # A limit on the terms that the user set could not hold the unpenalised ones.
    has_free_terms = gaussian and freedom.max_terms
    if has_free_terms:
        trial(backgrounds[-1], inf, free_terms=True)
    if options.max_order == 1:
        return steadiest, trials
    if has_free_terms:
        trial(backgrounds[-1], penalty, free_terms=True)
        if singles[0].trial.terms_at(singles[0].trial.curves[0].select("min")) > LARGE_MODEL:
            return steadiest, trials
    single = min(singles, key=lambda choice: choice.loss)
    mixed = bool(single.options.mixed)
    first = best = trial(mixed, penalty)
    for penalties in (LOWER_PENALTIES, HIGHER_PENALTIES) if freedom.pair_penalty else ():
        for penalty in penalties if best is first and best.gain_over(single).sure > 0 else ():
            if (tried := trial(mixed, penalty)).loss >= best.loss:
                break
            best = tried
    return steadiest, trials


def partner_of(choice: Choice, trials: list[Trial]) -> Choice:
    """What it is blended with: the same background, with no pairs and every term penalised."""
    wanted = replace(choice.options, max_order=1, free_terms=False)
    return best_of([trial for trial in trials if trial.options == wanted])
