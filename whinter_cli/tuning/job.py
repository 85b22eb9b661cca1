"""A whole fit: the path on all samples, and the validation that chooses a model from it."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.lasso.aliases import Aliases
from whinter_cli.lasso.state import PathState, Step
from whinter_cli.scan.tiles import Scanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning import candidates
from whinter_cli.tuning.folds import Folds, Watch
from whinter_cli.tuning.large_cohort import LargeCohort, LargeState, folds_needed, suits
from whinter_cli.tuning.outcome import Outcome
from whinter_cli.tuning.sample_fit import Data, SampleFit
from whinter_cli.tuning.trials import Trial, without_limit
from whinter_cli.tuning.validation import Gain, Validation, summarise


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
    large: LargeState | None = None


class Job:
    """Building one checks the trait and every fold, so bad input fails before the long work."""

    def __init__(
        self,
        data: Data,
        options: PathOptions,
        folds: list[Flags] | None = None,
        freedom: candidates.Freedom | None = None,
    ):
        """With a `freedom`, the fit is tuned."""
        folds = folds or []
        self.data = data
        self.freedom = freedom
        self.state = JobState()
        if freedom:
            options = freedom.loosen(options)
        elif options.kernel:
            options = replace(options, mixed=True)
        self.options = options
        self.whole = SampleFit(data)
        self.whole.problem()
        self.is_large = bool(freedom and suits(len(data.family), options, freedom))
        self.folds = Folds(data, folds_needed(data.family, folds) if self.is_large else folds)

    @property
    def aliases(self) -> Aliases:
        return self.whole.aliases(self.options)

    def run(self, scanner: Scanner, watch: Watch = lambda: None, rule: str = "min") -> Outcome:
        """Go on from `self.state`, which is complete whenever `watch` is called."""
        if self.is_large:
            return self._tune_large(scanner, watch, rule)
        return (self._tune if self.freedom else self._validate)(scanner, watch, rule)

    def finished_steps(self) -> list[Step]:
        """The steps of the path on all samples so far."""
        if self.state.ending or not self.state.running:
            return self.state.steps
        return [self.aliases.canonical(step) for step in self.state.running.steps]

    def _validate(self, scanner: Scanner, watch: Watch, rule: str) -> Outcome:
        state = self.state
        self._run_path(scanner, watch)
        if not self.folds:
            return self._outcome(state.steps, self.options)
        self.whole.drop_tree()
        left = list(range(len(state.predictors), len(self.folds)))
        if state.running:
            state.predictors.append(self._run_fold(left.pop(0), scanner, watch))
        for rows in self.folds.map(self._run_fold, left, scanner, watch):
            state.predictors.append(rows)
            watch()
        curve = summarise(self.data.family, self.folds.held, state.predictors)
        outcome = self._outcome(state.steps, self.options).validated(curve, rule)
        run = partial(self._run_trial, scanner, watch)
        if self.options.max_order > 1:
            single = run(Trial(replace(self.options, max_order=1), [0.0])).curves[0]
            gain = curve.gain(outcome.selected, single, single.select(rule))
            outcome = replace(outcome, pair_gain=gain)
        if self.options.mixed:
            run(candidates.without_terms(self.options, mixed=True))
        return replace(outcome, gblup_gain=self._gain_over_gblup(curve, outcome.selected))

    def _tune(self, scanner: Scanner, watch: Watch, rule: str) -> Outcome:
        assert self.freedom is not None
        trials = self.state.trials
        run = partial(self._run_trial, scanner, watch)
        may_drop_pcs = self.data.optional_pcs > 0
        winner = candidates.tune(self.options, self.freedom, self.data.family, may_drop_pcs, run)
        choice, bare, shrinkage = winner
        self.options = choice.options
        for fit in self.folds.fits:
            fit.release()
        fallback = self._best_model(bare, scanner) if shrinkage else None
        self._run_path(scanner, watch, len(choice.curve.loss), bool(choice.relaxation))
        outcome = self._outcome(self.state.steps, self.options, choice.relaxation)
        if choice.blend:
            partner = self._best_model(candidates.partner_of(choice, trials), scanner)
            outcome = outcome.towards(partner, choice.blend)
        if fallback:
            outcome = outcome.towards(fallback, shrinkage)

        def as_written(chosen: candidates.Choice) -> Validation:
            return chosen.trial.curve_towards(bare.trial, shrinkage, chosen.place, self.folds)

        curve = as_written(choice).first(len(outcome.steps))
        outcome = outcome.validated(curve, rule)
        if np.any(outcome.steps[outcome.selected].pairs[:, 1] >= 0):
            # Shrunk alike, or the pairs would get the credit for that.
            single = as_written(candidates.best_of([t for t in trials if t.options.max_order == 1]))
            gain = curve.gain(outcome.selected, single, single.select("min"))
            outcome = replace(outcome, pair_gain=gain)
        gblup = self._gain_over_gblup(curve, outcome.selected)
        return replace(outcome, blend=choice.blend, shrinkage=shrinkage, gblup_gain=gblup)

    def _tune_large(self, scanner: Scanner, watch: Watch, rule: str) -> Outcome:
        state = self.state
        state.large = state.large or LargeState()
        cohort = LargeCohort(self.data, self.options, self.folds.held, state.large)
        outcome, state.trials = cohort.run(scanner, watch, rule)
        self.options = outcome.options
        state.ending = "validation"
        watch()
        return outcome

    def _gain_over_gblup(self, curve: Validation, step: int) -> Gain | None:
        trials = [trial for trial in self.state.trials if _is_gblup(trial.options)]
        return curve.gain(step, candidates.best_of(trials).curve, 0) if trials else None

    def _best_model(self, choice: candidates.Choice, scanner: Scanner) -> Outcome:
        """That of a choice without pairs, on all samples."""
        options = choice.options
        is_relaxed = bool(choice.relaxation)
        path = self.whole.start(options)
        self.whole.advance(path, options, scanner, lambda: None, choice.step + 1, is_relaxed)
        return self._outcome(path.steps[-1:], options, choice.relaxation)

    def _run_trial(self, scanner: Scanner, watch: Watch, wanted: Trial) -> Trial:
        trials = self.state.trials
        if not (known := [trial for trial in trials if trial.options == wanted.options]):
            trials.append(wanted)
        trial = known[0] if known else wanted
        trial.run(self.folds, scanner, watch)
        return trial

    def _run_path(
        self, scanner: Scanner, watch: Watch, steps: float = np.inf, refits: bool = False
    ) -> None:
        state = self.state
        if not state.ending:
            path = state.running = state.running or self.whole.start(self.options)
            self.whole.advance(path, self.options, scanner, watch, steps, refits)
            state.steps = self.finished_steps()
            state.running = None
            state.ending = path.ending or "validation"
            watch()

    def _run_fold(self, number: int, scanner: Scanner, watch: Watch | None) -> Floats:
        fit = self.folds.fits[number]
        options = without_limit(self.options)
        state = self.state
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

    def _outcome(self, steps: list[Step], options: PathOptions, relaxation: float = 0.0) -> Outcome:
        steps, duals = self.whole.models(steps, options, relaxation)
        outcome = Outcome(options, steps, len(steps) - 1, relaxation=relaxation)
        if duals is None:
            return outcome
        effect = self.whole.effect(options)
        polygenic, kernel = effect.kernel.split(self.data.kinship(), duals)
        outcome = replace(outcome, h2=effect.h2, kernel_share=effect.h2 * effect.kernel.weight)
        return replace(outcome, polygenic=polygenic, kernel=kernel)


def _is_gblup(options: PathOptions) -> bool:
    return bool(options.mixed) and not (options.with_terms or options.kernel)
