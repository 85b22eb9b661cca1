"""Says what validation chose, and what to make of it."""

import logging

from whinter_cli.runtime.progress import counted
from whinter_cli.selection.job import Job, Outcome
from whinter_cli.settings.analysis import PathOptions

log = logging.getLogger(__name__)

#: Standard errors by which the held-out losses must differ for pairs to have helped or hurt.
CLEAR = 2.0


def model_name(options: PathOptions) -> str:
    pairs = f"pair penalty {options.pair_penalty:g}" if options.max_order > 1 else "no pairs"
    traits = {pairs: True, "mixed": options.mixed, "tested terms unpenalised": options.free_terms}
    return ", ".join(name for name, applies in traits.items() if applies)


def describe_choice(job: Job, outcome: Outcome) -> list[str]:
    """Lines for the summary."""
    lines, selected, curve = [], outcome.selected, outcome.validation
    size = counted(len(outcome.steps[selected].weights), "term")
    if job.freedom:
        relaxed = f", relaxed by {outcome.relaxation:g}" if outcome.relaxation else ""
        blended = ", blended with the lasso without pairs" if outcome.blend else ""
        lines.append(f"Tuning chose: {model_name(outcome.options)}{relaxed}{blended}.")
    if outcome.options.mixed:
        lines.append(f"The model's polygenic share of the variance is {outcome.share:.3f}.")
    if curve is None:
        return [
            *lines,
            f"Selected the last step, {selected}, with {size}; it is not validated (--cv 0).",
        ]
    score = f"{'AUC' if job.data.family == 'binomial' else 'r'} {curve.score[selected]:.3f}"
    lines.append(
        f"Selected step {selected}, with {size}: held-out loss {curve.loss[selected]:.5g}, {score}."
    )
    if outcome.pair_gain:
        gain, error, without = outcome.pair_gain
        verb = (
            "helped"
            if gain > CLEAR * error
            else "hurt"
            if gain < -CLEAR * error
            else "did not clearly help"
        )
        lines.append(
            f"Pairs {verb} prediction: the held-out loss is {abs(gain) / without:.1%}"
            f" {'lower' if gain > 0 else 'higher'} than without them"
            f" (standard error {error / without:.1%})."
        )
    return lines


def warnings_about(job: Job, outcome: Outcome) -> list[str]:
    steps, ending, curve, notes = outcome.steps, job.state.ending, outcome.validation, []
    if ending == "saturated":
        notes.append(
            f"The path stopped early at step {len(steps) - 1}: the model is saturated, fitting"
            " cases and controls almost perfectly."
        )
    if curve and not len(steps[outcome.selected].weights):
        notes.append(
            "The empty model wins: no SNP or pair is shown to predict held-out samples better"
            f" than the covariates {'and the polygenic effect' if outcome.share else 'alone'}."
        )
    if curve and curve.select("min") == len(steps) - 1 and ending != "saturated":
        remedy = "Raise --max-terms" if ending == "max_terms" else "Lower --lambda-min-ratio"
        remedy += ", or pass --tune" if not job.freedom else ""
        notes.append(f"The best step is the last one, so a larger model may do better. {remedy}.")
    for note in notes:
        log.warning("%s", note)
    return notes
