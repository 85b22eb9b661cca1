"""Says what validation chose, and what to make of it."""

import logging
import math

import numpy as np

from whinter_cli.io.results.columns import Columns
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning.job import Job
from whinter_cli.tuning.metrics import interval
from whinter_cli.tuning.outcome import Outcome
from whinter_cli.tuning.validation import Gain

log = logging.getLogger(__name__)

#: Standard errors by which the held-out losses must differ for pairs to have helped or hurt.
CLEAR = 2.0
RELIABILITY_REVEALS = (
    "With --reliability, the model can show whether a genome was among its training samples. It is"
    " as private as the cohort."
)


def model_name(options: PathOptions) -> str:
    has_pairs = options.max_order > 1
    if options.mixture:
        terms = "with any pairs that pass" if has_pairs else "without pairs"
        name = f"a mixture prior on all SNPs, {terms}"
    elif options.with_terms:
        terms = f"with a pair penalty of {options.pair_penalty:g}" if has_pairs else "without pairs"
        name = f"the {'mixed ' * bool(options.mixed)}lasso {terms}"
    else:
        name = "GBLUP" if options.mixed else "the covariates alone"
    traits = {
        "with a kernel": options.kernel,
        "no penalty on significant terms": options.free_terms,
        "no PCs": not options.with_pcs,
    }
    further = ", ".join(trait for trait, applies in traits.items() if applies)
    return f"{name} ({further})" if further else name


def describe_choice(job: Job, outcome: Outcome) -> list[str]:
    """Lines for the summary."""
    lines = []
    selected = outcome.selected
    curve = outcome.validation
    size = counted(len(outcome.steps[selected].weights), "term")
    if job.freedom:
        lines.append(f"Tuning chose: {model_name(outcome.options)}.")
    if outcome.relaxation:
        moved = "replaced by" if outcome.relaxation == 1 else "moved halfway to"
        lines.append(f"Its weights are {moved} those of a refit with no penalty.")
    if outcome.blend:
        lines.append("It is averaged, two to one, with the lasso without pairs.")
    if outcome.shrinkage:
        weight = f"a weight of {outcome.shrinkage:.2f} for GBLUP"
        lines.append(f"For steadiness it is averaged with GBLUP, at {weight}.")
    if outcome.is_mixed:
        lines += _describe_random_effect(outcome)
    if curve is None:
        last = f"Selected the last step, {selected}, with {size}; it is not validated (--cv 0)."
        return [*lines, last]
    score = f", {'r' if job.data.family.is_linear else 'AUC'} {curve.score[selected]:.3f}"
    score *= not math.isnan(curve.score[selected])  # A constant prediction has none.
    loss = curve.loss[selected]
    lines.append(f"Selected step {selected}, with {size}: held-out loss {loss:.5g}{score}.")
    if score and job.is_large:
        lines.append(_describe_interval(job, float(curve.score[selected])))
    if gain := outcome.pair_gain:
        verb = _verdict(gain, "helped", "hurt", "did not clearly help")
        lines.append(f"Pairs {verb} prediction: {_compared(gain, 'without them')}.")
    elif any(trial.options.max_order > 1 for trial in job.state.trials):
        lines.append("Pairs did not earn a place: the model has none.")
    if (gain := outcome.gblup_gain) and (outcome.options.with_terms or outcome.options.kernel):
        verb = _verdict(gain, "beats", "loses to", "is level with")
        lines.append(f"The model {verb} GBLUP on the same folds: {_compared(gain, 'with GBLUP')}.")
    elif gain:
        lines.append("The model is GBLUP: nothing clearly beat that on the same folds.")
    return lines


def _describe_interval(job: Job, score: float) -> str:
    family = job.data.family
    y = np.concatenate([family.y[fold] for fold in job.folds.held])
    low, high = interval(score, y, not family.is_linear)
    cases = "" if family.is_linear else f" with {counted(int(y.sum()), 'case')}"
    return (
        f"That {'r' if family.is_linear else 'AUC'} has a 95% interval from {low:.3f} to"
        f" {high:.3f}, in {len(y):,} held-out samples{cases}."
    )


def _describe_random_effect(outcome: Outcome) -> list[str]:
    share = outcome.h2
    by_kernel = outcome.kernel_share
    lines = [f"The predictor's polygenic share of the variance is {share:.3f}."]
    if outcome.kernel:
        lines.append(
            f"Variance shares: additive {share - by_kernel:.3f}, kernel {by_kernel:.3f}"
            f" (bandwidth {outcome.kernel.bandwidth:g}), noise {1 - share:.3f}."
        )
    elif outcome.options.kernel:
        lines.append("The kernel's share of the variance is 0, so the model has none.")
    return lines


def _verdict(gain: Gain, better: str, worse: str, unclear: str) -> str:
    if abs(gain.mean) <= CLEAR * gain.error:
        return unclear
    return better if gain.mean > 0 else worse


def _compared(gain: Gain, other: str) -> str:
    return (
        f"the held-out loss is {abs(gain.mean) / gain.other_loss:.1%}"
        f" {'lower' if gain.mean > 0 else 'higher'} than {other}"
        f" (standard error {gain.error / gain.other_loss:.1%})"
    )


def warnings_about(job: Job, outcome: Outcome, is_joint: bool) -> list[str]:
    steps = outcome.steps
    ending = job.state.ending
    curve = outcome.validation
    notes = []
    if ending == "saturated":
        notes.append(
            f"The path stopped early at step {len(steps) - 1}: the model is saturated, fitting"
            " cases and controls almost perfectly."
        )
    if curve and not len(steps[outcome.selected].weights) and not (job.is_large or is_joint):
        notes.append(
            "The empty model wins: no SNP or pair is shown to predict held-out samples better"
            f" than the covariates {'and the polygenic effect' if outcome.h2 else 'alone'}."
        )
    is_cut_short = ending in ("max_terms", "last_lambda")
    if curve and curve.select("min") == len(steps) - 1 and is_cut_short:
        remedy = "Raise --max-terms" if ending == "max_terms" else "Lower --lambda-min-ratio"
        remedy += ", or pass --tune" if not job.freedom else ""
        notes.append(f"The best step is the last one, so a larger model may do better. {remedy}.")
    if outcome.kernel:
        notes.append(
            "The kernel needs the training genotypes, so this model holds them. It is as private"
            " as the cohort."
        )
    for note in notes:
        log.warning("%s", note)
    return notes


def describe_correlations(table: Columns) -> list[str]:
    genetic = np.asarray(table["genetic"])
    if len(genetic) < 2:
        return [f"The traits' genetic correlation is {value:.2f}." for value in genetic]
    return [
        f"The traits' genetic correlations run from {genetic.min():.2f} to {genetic.max():.2f}."
    ]
