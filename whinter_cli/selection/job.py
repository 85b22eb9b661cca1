"""A whole fit: the path on all samples, and the validation that chooses a model from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.scan.tiles import Scanner
from whinter_cli.selection import tuning
from whinter_cli.selection.folds import Folds, Watch
from whinter_cli.selection.sample_fit import Data, SampleFit
from whinter_cli.selection.trials import Trial, without_limit
from whinter_cli.selection.validation import Validation, summarise
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.solver.aliases import Aliases
from whinter_cli.solver.state import PathState, Step


@dataclass
class JobState:
    #: The path on all samples, once it has ended, and why it ended.
    steps: list[Step] = field(default_factory=list)
    ending: str = ""
    #: Each finished fold's linear predictor, as (step, held-out sample).
    predictors: list[Floats] = field(default_factory=list)
    running: PathState | None = None
    #: The candidates of a tuned fit, or the model without pairs of any other.
    trials: list[Trial] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    options: PathOptions
    relaxation: float
    blend: float
    steps: list[Step]
    validation: Validation | None
    selected: int
    #: The polygenic share of the variance, and (step, SNP) weights on standardised counts.
    share: float
    polygenic: Floats | None
    #: The held-out loss that pairs save, its standard error, and the loss without them.
    pair_gain: tuple[float, float, float] | None


class Job:
    """Building one checks the trait and every fold, so bad input fails before the long work."""

    def __init__(
        self,
        data: Data,
        options: PathOptions,
        folds: list[Flags] | None = None,
        freedom: tuning.Freedom | None = None,
    ):
        """With a `freedom`, the fit is tuned."""
        self.data, self.freedom, self.state = data, freedom, JobState()
        self.options = self._given = freedom.loosen(options) if freedom else options
        self.whole = SampleFit(data)
        self.whole.problem()
        self.folds = Folds(data, folds or [])

    @property
    def aliases(self) -> Aliases:
        return self.whole.aliases(self.options)

    def run(self, scanner: Scanner, watch: Watch = lambda: None, rule: str = "min") -> Outcome:
        """Go on from `self.state`, which is complete whenever `watch` is called."""
        return (self._tune if self.freedom else self._validate)(scanner, watch, rule)

    def finished_steps(self) -> list[Step]:
        """The steps of the path on all samples so far."""
        if self.state.ending or not self.state.running:
            return self.state.steps
        return [self.aliases.canonical(step) for step in self.state.running.steps]

    def _validate(self, scanner: Scanner, watch: Watch, rule: str) -> Outcome:
        state, data = self.state, self.data
        self._run_path(scanner, watch)
        if not self.folds:
            return self._outcome(None, len(state.steps) - 1, None)
        self.whole.drop_tree()
        left = list(range(len(state.predictors), len(self.folds)))
        if state.running:
            state.predictors.append(self._run_fold(left.pop(0), scanner, watch))
        for rows in self.folds.map(self._run_fold, left, scanner, watch):
            state.predictors.append(rows)
            watch()
        curve = summarise(data.y, data.family, self.folds.held, state.predictors)
        selected, gain = curve.select(rule), None
        if self.options.max_order > 1:
            trial = self._runner(scanner, watch)(Trial(replace(self.options, max_order=1), [0.0]))
            single = tuning.best_of([trial])
            step = single.curve.select(rule)
            gain = *curve.gain(selected, single.curve, step), float(single.curve.loss[step])
        return self._outcome(curve, selected, gain)

    def _tune(self, scanner: Scanner, watch: Watch, rule: str) -> Outcome:
        assert self.freedom is not None
        trials = self.state.trials
        tuning.explore(self._given, self.freedom, self.data.family, self._runner(scanner, watch))
        choice, has_terms = tuning.winner(trials)
        self.options, gain = choice.trial.options, None
        for fit in self.folds.fits:
            fit.release()
        self._run_path(scanner, watch, len(choice.curve.loss), bool(choice.relaxation))
        curve = choice.curve.first(len(self.state.steps))
        if paired := [trial for trial in trials if trial.options.max_order > 1]:
            single = tuning.best_of([trial for trial in trials if trial.options.max_order == 1])
            gain = *tuning.best_of(paired).gain_over(single), single.loss
        models = self.whole.models(self.state.steps, self.options, choice.relaxation)
        if choice.blend:
            models = self._blended(
                *models, tuning.partner_of(choice, trials), choice.blend, scanner
            )
        outcome = self._outcome(curve, curve.select(rule) * has_terms, gain, models)
        return replace(outcome, relaxation=choice.relaxation, blend=choice.blend)

    def _blended(
        self,
        steps: list[Step],
        thetas: Floats | None,
        partner: tuning.Choice,
        share: float,
        scanner: Scanner,
    ) -> tuple[list[Step], Floats | None]:
        options = partner.trial.options
        path = self.whole.start(options)
        self.whole.advance(path, options, scanner, lambda: None, partner.step + 1, True)
        (other,), theta = self.whole.models(path.steps[-1:], options, partner.relaxation)
        steps = [step.blended(other, share) for step in steps]
        return steps, None if thetas is None or theta is None else thetas + share * (theta - thetas)

    def _runner(self, scanner: Scanner, watch: Watch) -> Callable[[Trial], Trial]:
        def run(wanted: Trial) -> Trial:
            trials = self.state.trials
            if not (known := [trial for trial in trials if trial.options == wanted.options]):
                trials.append(wanted)
            trial = known[0] if known else wanted
            trial.run(self.folds, scanner, watch)
            return trial

        return run

    def _run_path(
        self, scanner: Scanner, watch: Watch, steps: float = np.inf, refits: bool = False
    ) -> None:
        state = self.state
        if not state.ending:
            path = state.running = state.running or self.whole.start(self.options)
            self.whole.advance(path, self.options, scanner, watch, steps, refits)
            state.steps, state.running = self.finished_steps(), None
            state.ending = path.ending or "validation"
            watch()

    def _run_fold(self, number: int, scanner: Scanner, watch: Watch | None) -> Floats:
        fit, options, state = self.folds.fits[number], without_limit(self.options), self.state
        share = np.mean(~self.folds.held[number])
        penalties = np.array([step.penalty for step in state.steps]) * share
        if watch:
            path = state.running = state.running or fit.start(options, penalties)
        else:
            path = fit.start(options, penalties)
        fit.advance(path, options, scanner, watch or self.data.workers.yield_if_closing)
        state.running = None
        rows = fit.predict(path.steps, options)
        # A saturated fold keeps its last model for the steps it did not reach.
        return rows[np.minimum(np.arange(len(penalties)), len(rows) - 1)]

    def _outcome(
        self,
        curve: Validation | None,
        selected: int,
        gain: tuple[float, float, float] | None,
        models: tuple[list[Step], Floats | None] | None = None,
    ) -> Outcome:
        steps, thetas = models or self.whole.models(self.state.steps, self.options, 0.0)
        share = self.whole.problem(self.options).share
        polygenic = None if thetas is None else self.data.kinship().snp_weights(share * thetas)
        return Outcome(self.options, 0.0, 0.0, steps, curve, selected, share, polygenic, gain)
