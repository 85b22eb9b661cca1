"""Turns a finished path into the model's tables."""

import numpy as np

from whinter_cli.analysis.tables.terms import coding_columns, term_columns, term_name
from whinter_cli.arrays import Ints
from whinter_cli.genetics.codings import CODINGS, codings_of, snps_of
from whinter_cli.genetics.encoding import ids_of_terms
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import describe_terms
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.lasso.aliases import MOST_ALIASES
from whinter_cli.lasso.state import Step, weight_matrix
from whinter_cli.packed.columns import TermColumns
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design
from whinter_cli.tuning.candidates import choices
from whinter_cli.tuning.job import Job
from whinter_cli.tuning.outcome import Outcome
from whinter_cli.tuning.refit import refit
from whinter_cli.tuning.trials import Trial
from whinter_cli.tuning.validation import Validation


def path_tables(
    steps: list[Step],
    snps: KeptSnps,
    ids: Ints,
    selected: int | None = None,
    validation: Validation | None = None,
) -> dict[str, Columns]:
    numbers = np.arange(len(steps))
    sizes = [len(step.weights) for step in steps]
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
        path |= {"cv_loss": validation.loss, "cv_se": validation.error}
        path["cv_score"] = validation.score
    terms = ids_of_terms(np.concatenate([step.pairs for step in steps]), ids)
    coefficients: Columns = {
        "step": numbers.repeat(sizes),
        "lambda": penalties.repeat(sizes),
        "coefficient": np.concatenate([step.weights for step in steps]),
        **term_columns(snps_of(terms), snps),
        **coding_columns(terms),
    }
    return {"path": path, "coefficients": coefficients}


def design_tables(steps: list[Step], study: Study, design: Design) -> dict[str, Columns]:
    covariates: Columns = {
        "step": np.arange(len(steps)).repeat(len(design.names)),
        "name": design.names * len(steps),
        "coefficient": np.concatenate([step.effects for step in steps]),
    }
    samples: Columns = {"FID": study.samples.fid, "IID": study.samples.iid, "y": study.y}
    samples |= dict(zip(design.names, design.matrix.T, strict=True))
    return {"covariates": covariates, "samples": samples}


def support_table(
    job: Job, outcome: Outcome, dataset: Dataset, ids: Ints, unit: float
) -> tuple[Ints, Columns]:
    """The selected terms as feature IDs, strongest first, and their table."""
    data = job.data
    selected = outcome.selected
    snps = dataset.snps
    terms, weights = weight_matrix(outcome.steps[: selected + 1])
    order = np.argsort(-np.abs(weights[-1]), kind="stable")[: np.count_nonzero(weights[-1])]
    pairs = terms[order]
    adjusted = unit * job.whole.problem().null_theta
    columns = TermColumns.of_pairs(data.features, pairs, data.workers)
    chosen = ids_of_terms(pairs, ids)
    aliases = [ids_of_terms(equal[1:], ids) for equal in job.aliases.of(pairs)]
    return chosen, {
        "step": [selected] * len(order),
        "lambda": [outcome.steps[selected].penalty] * len(order),
        "coefficient": weights[-1, order],
        **term_columns(snps_of(chosen), snps),
        **coding_columns(chosen),
        "entry_step": (weights[:, order] != 0).argmax(axis=0),
        "carriers": columns.carriers(),
        "aliases": [_name_aliases(equal, snps, len(ids) > len(snps)) for equal in aliases],
        "refit": weights[-1, order]
        if job.is_large
        else unit * refit(columns, job.whole, outcome.options),
        **describe_terms(chosen, adjusted, snps, dataset.genotypes, data.workers),
    }


def _name_aliases(terms: Ints, snps: KeptSnps, with_codings: bool) -> str | None:
    def name(feature: Ints) -> str:
        snp = term_name([int(snps_of(feature))], snps)
        return f"{snp}({CODINGS[codings_of(feature)]})" if with_codings else snp

    # A SNP's two features multiply to its recessive one, which is no news.
    news = [term for term in terms[:MOST_ALIASES] if snps_of(term[0]) != snps_of(term[1])]
    names = ["*".join(map(name, term[term >= 0])) for term in news]
    return ";".join(names + (["..."] if len(terms) > MOST_ALIASES else [])) or None


def tuning_table(trials: list[Trial], outcome: Outcome, unit: float) -> Columns:
    rows = []
    for choice in choices(trials):
        options = choice.options
        curve = choice.curve.in_own_unit(unit)
        is_alike = (choice.relaxation, choice.blend) == (outcome.relaxation, outcome.blend)
        won = is_alike and options == outcome.options
        step = choice.step
        if won and outcome.validation:
            step = outcome.selected
            curve = outcome.validation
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
                "kernel": int(options.kernel),
                "with_pcs": int(options.with_pcs),
                "with_terms": int(options.with_terms),
                "shrinkage": outcome.shrinkage if won else 0.0,
                "mixture": int(options.mixture),
            }
        )
    return {name: [row[name] for row in rows] for name in rows[0]}
