"""A model's covariates in another cohort."""

import logging

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import UNKNOWN_SEX, Roster, sex_codes
from whinter_cli.genetics.covariates import NAMED, OWN, OWN_DIRECTION, OWN_SEX, UNNAMED, Covariate
from whinter_cli.io.results.predictor import Predictor
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes, label_column, number_column
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.study.covariates import without_unknown_sex
from whinter_cli.study.sex import directions

log = logging.getLogger(__name__)

#: A covariate is far from training if its mean has moved by this many standard deviations, as
#: a change of coding from 1/2 to 0/1 does, or if its spread has changed by this factor.
FAR_MEAN = 1.7
FAR_SPREAD = 4.0
FEWEST_FOR_SPREAD = 20


def covariate_columns(
    model: Predictor, table: Table | None, roster: Roster, rows: Ints, codes: MissingCodes
) -> Floats:
    """(sample, column) for the samples `rows`. `table` is needed unless sex is all there is."""
    given = [each for each in model.covariates if each.origin not in OWN]
    if table and (absent := [each.name for each in given if not table.find(each.name)]):
        remedy = "Add them, or pass --score-only."
        raise table.source.error(f"lacks the model's covariates {listed(absent)}. {remedy}")
    origins = {each.origin for each in given}
    if table and (UNNAMED if table.layout.has_header else NAMED) in origins:
        log.warning(
            f"{table.source.name}: only one of this file and training's has a header, so a name"
            f" such as {given[0].name} may not mean the same column in both. Check the order of the"
            " columns."
        )
    parts = [np.zeros((len(rows), 0))]
    for each in model.covariates:
        if each.origin == OWN_SEX:
            parts.append(_sex(each, table, roster, rows, codes)[:, None])
        elif each.origin == OWN_DIRECTION:
            parts.append(_direction(each, roster, rows)[:, None])
        else:
            assert table is not None
            parts.append(each.encode(_values(each, table, rows, codes)))
    return np.hstack(parts)


def _values(covariate: Covariate, table: Table, rows: Ints, codes: MissingCodes) -> np.ndarray:
    name = table.require(covariate.name, "--covar")
    cells = table.columns([name])[0]
    # A model from before `origin` was stored took a sex of 0 at its word.
    cells = without_unknown_sex(table, name, cells) if covariate.origin else cells
    if covariate.levels is None:
        values = number_column(table, name, cells, codes)[rows]
        _warn_if_far(covariate, values[~np.isnan(values)], table.source.name)
        return values
    labels = label_column(table, name, cells, codes, covariate.levels)[rows]
    if unseen := sorted(set(labels) - {"", *covariate.levels}):
        raise InputError(
            f"{table.source.name}, line {table.line_numbers[cells.index(unseen[0])]}: level"
            f" '{unseen[0][:60]}' of '{name}' was not seen in training, which had"
            f" {listed(covariate.levels)}. Recode it, set it to NA, or pass --score-only."
        )
    return labels


def _warn_if_far(covariate: Covariate, values: Floats, file: str) -> None:
    if not covariate.moments or not len(values):
        return
    mean, spread = covariate.moments
    has_moved = abs(values.mean() - mean) > spread * (FAR_MEAN + 3 / np.sqrt(len(values)))
    has_spread = len(values) >= FEWEST_FOR_SPREAD and len(np.unique(values)) > 2
    ratio = values.std() / spread if has_spread else 1
    if has_moved or not 1 / (2 * FAR_SPREAD) < ratio < FAR_SPREAD:
        log.warning(
            f"{file}: covariate {covariate.name} is far from its range in training: its mean is"
            f" {values.mean():.4g} (SD {values.std():.3g}), and was {mean:.4g} (SD {spread:.3g})."
            " Check its units and coding."
        )


def _sex(
    covariate: Covariate, table: Table | None, roster: Roster, rows: Ints, codes: MissingCodes
) -> Floats:
    """From the cohort's own file, and where that lacks it from a column of --covar."""
    assert roster.sex is not None
    assert covariate.moments is not None
    sex = roster.sex[rows]
    if table and (name := table.find("sex")) and UNKNOWN_SEX in sex:
        labels = label_column(table, name, table.columns([name])[0], codes)[rows]
        if {"0", "1"} <= set(labels) and "2" not in set(labels):
            remedy = "Write 1 or M for male, and 2 or F for female."
            raise table.source.error(f"column '{name}' is coded 0 and 1. {remedy}")
        sex = np.where(sex == UNKNOWN_SEX, sex_codes(labels), sex)
    if unknown := int(np.sum(sex == UNKNOWN_SEX)):
        log.warning(
            f"{roster.name}: the sex is unknown for {counted(unknown, 'sample')}, whose prediction"
            " uses the training mean. Give it with the genotypes, or in a column called sex of"
            " --covar."
        )
    return np.where(sex == UNKNOWN_SEX, covariate.moments[0], sex)


def _direction(covariate: Covariate, roster: Roster, rows: Ints) -> Floats:
    assert covariate.moments is not None
    values = directions(roster, rows)[covariate.name]
    if unknown := int(np.isnan(values).sum()):
        log.warning(
            f"{roster.name}: the direction of the cross is unknown for"
            f" {counted(unknown, 'sample')}, whose prediction uses the training mean. Give it with"
            " the genotypes, as pgm."
        )
    return np.nan_to_num(values, nan=covariate.moments[0])
