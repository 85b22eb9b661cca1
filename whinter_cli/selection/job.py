"""A whole fit: the path on all samples, and the validation that chooses a model from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.polygenic.kernel import Kernel, KernelPart
from whinter_cli.scan.tiles import Scanner
from whinter_cli.selection import tuning
from whinter_cli.selection.folds import Folds, Watch
from whinter_cli.selection.sample_fit import Data, SampleFit
from whinter_cli.selection.trials import Trial, without_limit
from whinter_cli.selection.validation import Gain, Validation, summarise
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
    steps: list[Step]
    validation: Validation | None
    selected: int
    #: The random effect's share of the variance, and how that is split.
    share: float = 0.0
    kernel: Kernel = field(default_factory=Kernel)
    #: Its (step, SNP) weights on standardised counts, and the part that needs the training samples.
    polygenic: Floats | None = None
    kernel_part: KernelPart | None = None
    relaxation: float = 0.0
    blend: float = 0.0
    #: The selected model's gain over the best without pairs, and over GBLUP, where those were run.
    pair_gain: Gain | None = None
    gblup_gain: Gain | None = None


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
        if freedom:
            options = freedom.loosen(options)
        elif options.kernel:
            options = replace(options, mixed=True)
        self.options = options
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
            return self._outcome(None, len(state.steps) - 1)
        self.whole.drop_tree()
        left = list(range(len(state.predictors), len(self.folds)))
        if state.running:
            state.predictors.append(self._run_fold(left.pop(0), scanner, watch))
        for rows in self.folds.map(self._run_fold, left, scanner, watch):
            state.predictors.append(rows)
            watch()
        curve = summarise(data.y, data.family, self.folds.held, state.predictors)
        outcome, run = self._outcome(curve, curve.select(rule)), self._runner(scanner, watch)
        if self.options.max_order > 1:
            single = run(Trial(replace(self.options, max_order=1), [0.0])).curves[0]
            gain = curve.gain(outcome.selected, single, single.select(rule))
            outcome = replace(outcome, pair_gain=gain)
        if self.options.mixed:
            run(tuning.without_terms(self.options, mixed=True))
        return replace(outcome, gblup_gain=self._gain(outcome, _is_gblup))

    def _tune(self, scanner: Scanner, watch: Watch, rule: str) -> Outcome:
        assert self.freedom is not None
        data, run = self.data, self._runner(scanner, watch)
        choice = tuning.tune(self.options, self.freedom, data.family, data.optional_pcs > 0, run)
        self.options = choice.options
        for fit in self.folds.fits:
            fit.release()
        self._run_path(scanner, watch, len(choice.curve.loss), bool(choice.relaxation))
        curve = choice.curve.first(len(self.state.steps))
        models = self.whole.models(self.state.steps, self.options, choice.relaxation)
        if choice.blend:
            partner = tuning.partner_of(choice, self.state.trials)
            models = self._blended(*models, partner, choice.blend, scanner)
        outcome = self._outcome(curve, curve.select(rule), models)
        if np.any(outcome.steps[outcome.selected].pairs[:, 1] >= 0):
            gain = self._gain(outcome, lambda options: options.max_order == 1)
            outcome = replace(outcome, pair_gain=gain)
        gain = self._gain(outcome, _is_gblup)
        return replace(outcome, relaxation=choice.relaxation, blend=choice.blend, gblup_gain=gain)

    def _gain(self, outcome: Outcome, is_rival: Callable[[PathOptions], bool]) -> Gain | None:
        """That of the selected model over the best of some trials."""
        rivals = [trial for trial in self.state.trials if is_rival(trial.options)]
        if not rivals or outcome.validation is None:
            return None
        best = tuning.best_of(rivals)
        return outcome.validation.gain(outcome.selected, best.curve, best.step)

    def _blended(
        self,
        steps: list[Step],
        duals: Floats | None,
        partner: tuning.Choice,
        share: float,
        scanner: Scanner,
    ) -> tuple[list[Step], Floats | None]:
        options = partner.options
        path = self.whole.start(options)
        self.whole.advance(path, options, scanner, lambda: None, partner.step + 1, True)
        (other,), dual = self.whole.models(path.steps[-1:], options, partner.relaxation)
        steps = [step.blended(other, share) for step in steps]
        return steps, None if duals is None or dual is None else duals + share * (dual - duals)

    def _runner(self, scanner: Scanner, watch: Watch) -> tuning.Run:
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
        models: tuple[list[Step], Floats | None] | None = None,
    ) -> Outcome:
        steps, duals = models or self.whole.models(self.state.steps, self.options, 0.0)
        if duals is None:
            return Outcome(self.options, steps, curve, selected)
        effect = self.whole.effect(self.options)
        parts = effect.kernel.split(self.data.kinship(), duals)
        return Outcome(self.options, steps, curve, selected, effect.share, effect.kernel, *parts)


def _is_gblup(options: PathOptions) -> bool:
    return bool(options.mixed) and not (options.with_terms or options.kernel)
