"""Compares a model's predictions with a trait that the new cohort has."""

import logging

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Roster
from whinter_cli.genetics.covariates import UNNAMED
from whinter_cli.io.results.predictor import Predictor
from whinter_cli.io.results.result import Result
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes
from whinter_cli.lmm.families import FAMILIES
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.data import PredictOptions, SampleOptions
from whinter_cli.study import traits
from whinter_cli.study.outcome import read_outcome
from whinter_cli.study.records.environments import adjusted_for_environments
from whinter_cli.tuning import metrics

log = logging.getLogger(__name__)


def observed_trait(
    folder: Result,
    model: Predictor,
    table: Table,
    options: PredictOptions,
    roster: Roster,
    codes: MissingCodes,
) -> Floats:
    """For each sample of the roster. Records are adjusted as a fit would adjust them."""
    if not options.records:
        return _by_row(table, model, options.pheno_name, roster, codes)
    if model.family != "gaussian":
        raise InputError(f"{folder.name}: predicts cases and controls. Leave out --records.")
    stored = folder.manifest["options"]
    split = stored.get("joint_by")
    within = (table.require(split, "--records"), model.trait) if split else None
    name = options.pheno_name or table.find(stored["pheno_name"] or model.trait)
    columns = list(dict.fromkeys([*options.records, *(within or ())[:1]]))
    given = SampleOptions(options.pheno, name, "gaussian", records=columns)
    outcome = read_outcome(roster, table, None, given, codes, within)
    assert outcome.records is not None
    rows = np.unique(outcome.records.owners)
    records = adjusted_for_environments(outcome.records.of_samples(rows), {}, outcome.label)
    log.info("Accuracy is measured against each sample's adjusted mean of %s", outcome.label)
    y = np.full(len(roster.samples), np.nan)
    y[rows] = records.means(records.adjusted)
    return y


def _by_row(
    table: Table, model: Predictor, name: str | None, roster: Roster, missing_code: MissingCodes
) -> Floats:
    if name:
        name = table.require(name, "--pheno-name")
    elif table.layout.has_header and not model.unnamed_trait:
        name = table.find(model.trait)
    elif model.trait != "V1" and table.find(model.trait) and not table.layout.has_header:
        name = model.trait
        log.warning(
            f"{table.source.name}: has no header, so its {name} need not be training's. Name the"
            " trait with --pheno-name."
        )
    taken: list[str | None] = [
        each.name for each in model.covariates if table.layout.has_header and each.origin != UNNAMED
    ]
    name = name or traits.first_trait(table, taken, roster)
    label = f"{table.source.name}, column '{name}'"
    log.info("Accuracy is measured against %s", label)
    return traits.code_trait(traits.table_trait(table, name, missing_code), model.family, label)[0]


def log_accuracy(step: int, model: Predictor, y: Floats, values: Floats, score_only: bool) -> None:
    known = ~np.isnan(y) & ~np.isnan(values)
    y = y[known]
    values = values[known]
    if model.family == "gaussian":
        ranking = f"Pearson r {metrics.pearson(y, values):.4f}"
        fit = f"R^2 {metrics.r_squared(y, values):.4f}"
    else:
        loss = FAMILIES[model.family](y).losses(values).sum() / (len(y) or np.nan)
        ranking = f"AUC {metrics.auc(y, values):.4f}"
        fit = f"log loss {loss:.4f}"
    # A score has no intercept, so only its ranking can be judged.
    measured = f"{ranking} of the score" if score_only else f"{ranking}, {fit}"
    size = counted(int(np.count_nonzero(model.weights[step])), "term")
    samples = counted(len(y), "sample")
    log.info("Step %d (%s): %s, in %s", step, size, measured.replace("nan", "NA"), samples)
