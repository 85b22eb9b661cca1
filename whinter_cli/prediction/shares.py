"""How much of a model's prediction each of its parts carries, among the training samples."""

import numpy as np

from whinter_cli.io.results.predictor import Predictor
from whinter_cli.io.results.result import Result
from whinter_cli.lasso.state import as_models
from whinter_cli.tuning.job import Job
from whinter_cli.tuning.outcome import Outcome

PCS = "the PCs"
COVARIATES = "the covariates"
KERNEL = "the kernel"


def prediction_shares(job: Job, outcome: Outcome, pcs: int) -> dict[str, float]:
    """For each part, the share of the selected step's variance that the rest cannot predict."""
    data = job.data
    step = outcome.steps[outcome.selected]
    parts = {
        PCS: data.covariates[:, :pcs] @ step.effects[:pcs],
        COVARIATES: data.covariates[:, pcs:] @ step.effects[pcs:],
    }
    whole = sum(parts.values()) + as_models([step]).term_sums(data.features, data.workers)[0]
    if data.backgrounds and outcome.polygenic is not None:
        counts = data.backgrounds.panel.counts
        whole += counts.combine(outcome.polygenic[outcome.selected][None])[0]
        if outcome.kernel:
            parts[KERNEL] = outcome.kernel.scores(counts, np.array([outcome.selected]))[0]
            whole += parts[KERNEL]
    return {name: _lost(whole, whole - part) for name, part in parts.items()}


def _lost(whole: np.ndarray, rest: np.ndarray) -> float:
    if rest.std() <= 1e-9 * whole.std() or not whole.std():
        return float(whole.std() > 0)
    return max(1 - float(np.corrcoef(whole, rest)[0, 1]) ** 2, 0.0)


def parts_left_out(folder: Result, model: Predictor, with_kernel: bool) -> dict[str, float | None]:
    """Those that the model has, with their shares. Models before version 4 record none."""
    has = {PCS: len(model.axes), COVARIATES: model.covariates, KERNEL: with_kernel and model.kernel}
    shares = folder.manifest.get("prediction_shares", {})
    return {name: shares.get(name) for name, present in has.items() if present}


def in_words(name: str, share: float | None) -> str:
    if share is None:
        return f"{name}, with a share of the prediction that this older model does not record"
    return f"{name}, with {share:.0%} of the prediction's variance in training"
