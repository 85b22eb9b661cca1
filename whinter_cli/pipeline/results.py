"""Turns a finished path into the model's tables."""

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.genetics.codings import feature_ids, first_coding
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import describe_terms
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.packed.columns import Columns as TermColumns
from whinter_cli.pipeline.terms import term_columns, term_name
from whinter_cli.selection.job import Job, Outcome
from whinter_cli.selection.refit import refit
from whinter_cli.selection.trials import Trial
from whinter_cli.selection.tuning import choices
from whinter_cli.selection.validation import Validation
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.solver.aliases import MOST_ALIASES
from whinter_cli.solver.state import Step, weight_matrix
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design


def path_tables(
    steps: list[Step],
    snps: KeptSnps,
    selected: int | None = None,
    validation: Validation | None = None,
) -> dict[str, Columns]:
    numbers, sizes = np.arange(len(steps)), [len(step.weights) for step in steps]
    penalties = np.array([step.penalty for step in steps])
    path: Columns = {
        "step": numbers,
        "lambda": penalties,
        "n_terms": sizes,
        "intercept": [step.intercept for step in steps],
        "objective": [step.objective for step in steps],
        "duality_gap": [step.duality_gap for step in steps],
        "selected": [int(number == selected) for number in numbers],
    }
    if validation:
        path |= {
            "cv_loss": validation.loss,
            "cv_se": validation.error,
            "cv_score": validation.score,
        }
    coefficients: Columns = {
        "step": numbers.repeat(sizes),
        "lambda": penalties.repeat(sizes),
        "coefficient": np.concatenate([step.weights for step in steps]),
        **term_columns(np.concatenate([step.pairs for step in steps]), snps),
    }
    return {"path": path, "coefficients": coefficients}


def design_tables(steps: list[Step], study: Study, design: Design) -> dict[str, Columns]:
    covariates: Columns = {
        "step": np.arange(len(steps)).repeat(len(design.names)),
        "name": design.names * len(steps),
        "coefficient": np.concatenate([step.effects for step in steps]),
    }
    samples: Columns = {"FID": study.samples.fid, "IID": study.samples.iid, "y": study.y}
    return {
        "covariates": covariates,
        "samples": samples | dict(zip(design.names, design.matrix.T, strict=True)),
    }


def support_table(
    job: Job, outcome: Outcome, dataset: Dataset, encoding: str
) -> tuple[Ints, Columns]:
    """The selected terms, strongest first, and their table."""
    data, selected, snps = job.data, outcome.selected, dataset.snps
    terms, weights = weight_matrix(outcome.steps[: selected + 1])
    order = np.argsort(-np.abs(weights[-1]), kind="stable")[: np.count_nonzero(weights[-1])]
    pairs, adjusted = terms[order], job.whole.problem().null_theta
    columns = TermColumns.of_pairs(data.features, pairs, data.workers)
    return pairs, {
        "step": [selected] * len(order),
        "lambda": [outcome.steps[selected].penalty] * len(order),
        "coefficient": weights[-1, order],
        **term_columns(pairs, snps),
        "entry_step": (weights[:, order] != 0).argmax(axis=0),
        "carriers": columns.carriers(),
        "aliases": [_name_aliases(equal[1:], snps) for equal in job.aliases.of(pairs)],
        "refit": refit(columns, job.whole.problem(PathOptions(mixed=outcome.options.mixed)), data),
        **describe_terms(
            feature_ids(pairs, first_coding(encoding)),
            adjusted,
            snps,
            dataset.genotypes,
            data.workers,
        ),
    }


def _name_aliases(pairs: Ints, snps: KeptSnps) -> str | None:
    names = [term_name(pair, snps) for pair in pairs[:MOST_ALIASES].tolist()]
    return ";".join(names + (["..."] if len(pairs) > MOST_ALIASES else [])) or None


def tuning_table(trials: list[Trial], outcome: Outcome) -> Columns:
    rows = []
    for choice in choices(trials):
        options, curve = choice.trial.options, choice.curve
        won = (options, choice.relaxation, choice.blend) == (
            outcome.options,
            outcome.relaxation,
            outcome.blend,
        )
        step = outcome.selected if won else choice.step
        rows.append(
            {
                "pair_penalty": options.pair_penalty if options.max_order > 1 else np.inf,
                "mixed": int(bool(options.mixed)),
                "free_terms": int(options.free_terms),
                "relaxation": choice.relaxation,
                "blend": choice.blend,
                "step": step,
                "n_terms": len(outcome.steps[step].weights) if won else choice.trial.terms_at(step),
                "cv_loss": curve.loss[step],
                "cv_se": curve.error[step],
                "cv_score": curve.score[step],
                "selected": int(won),
            }
        )
    return {name: [row[name] for row in rows] for name in rows[0]}
