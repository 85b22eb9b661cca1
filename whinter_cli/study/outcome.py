"""Reads the trait, with all that shares its rows: covariates, weights, records and events."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Roster
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes
from whinter_cli.lmm.cox import FollowUp
from whinter_cli.settings.checks import split_commas
from whinter_cli.settings.data import SampleOptions
from whinter_cli.study import traits
from whinter_cli.study.covariates import named_columns, read_covariates, split_names
from whinter_cli.study.follow_up import read_follow_up, review_measurement
from whinter_cli.study.records.reading import (
    Records,
    by_sample,
    read_labels,
    read_records,
    read_weights,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReadTrait:
    """Every array is for all of the roster's samples."""

    trait: str
    label: str
    #: As the file has them, and as the family wants them.
    values: Floats
    y: Floats
    family: str
    covariates: dict[str, np.ndarray]
    weights: Floats | None = None
    records: Records | None = None
    follow_up: FollowUp | None = None


def read_outcome(
    roster: Roster,
    pheno: Table | None,
    covar: Table | None,
    options: SampleOptions,
    codes: MissingCodes,
    within: tuple[str, str] | None = None,
) -> ReadTrait:
    others = [name for name in ("records", "weights", "family") if getattr(options, name)]
    is_timed = options.event or options.censored
    if is_timed and others:
        raise InputError(
            f"--{'event' if options.event else 'censored'} gives the family cox, which cannot take"
            f" --{others[0]}. Leave one out."
        )
    if not is_timed and (options.entry or options.strata):
        raise InputError(
            f"--{'entry' if options.entry else 'strata'} is for a time to an event. Name the column"
            " of its status with --event or --censored."
        )
    if not (options.records and pheno):
        return _by_row(roster, pheno, covar, options, codes)
    table, owners = pheno.by_record()
    is_same = covar is not None and covar.source.content == pheno.source.content
    by_record = roster.of_records(owners, table.samples)
    rows = _by_row(by_record, table, table if is_same else covar, options, codes)
    weights = np.ones(len(owners)) if rows.weights is None else rows.weights
    names = named_columns(table, options.records, "--records")
    shared = {name: each for name, each in rows.covariates.items() if is_same and name not in names}
    labels = read_labels(table, names, codes)
    if within:
        column, label = within
        y = np.where(labels[column] == label, rows.y, np.nan)
        rows = replace(rows, y=y, trait=label, label=f"{rows.label} where {column} is '{label}'")
    given = len(roster.samples), rows.y, weights, (labels, shared)
    records, is_used = read_records(table, owners, *given)
    covariates = {
        name: by_sample(column[is_used], records.owners, len(roster.samples)) if is_same else column
        for name, column in rows.covariates.items()
        if name not in records.columns
    }
    y = by_sample(records.y, records.owners, len(roster.samples))
    return replace(rows, values=y, y=y, covariates=covariates, weights=None, records=records)


def reserved_columns(table: Table | None, options: SampleOptions) -> list[str]:
    """Those that other options name, and so are neither a trait nor a covariate by default."""
    lists = [*(options.records or []), *(options.strata or [])]
    named = [options.split_col, options.cv_group, options.weights]
    named += [options.event, options.censored, options.entry]
    return [
        *filter(None, named),
        *(split_names(lists, table.find) if table else split_commas(lists)),
    ]


def _by_row(
    roster: Roster,
    pheno: Table | None,
    covar: Table | None,
    options: SampleOptions,
    codes: MissingCodes,
) -> ReadTrait:
    follow_up = weights = None
    if pheno is None:
        values, trait, label = traits.own_trait(roster, options.pheno_name, codes)
    else:
        trait = _trait_name(roster, pheno, covar, options)
        label = f"{pheno.source.name}, column '{trait}'"
        if options.event or options.censored:
            y, follow_up = read_follow_up(pheno, trait, options, codes)
            values = follow_up.times
            family = "cox"
        else:
            values = traits.table_trait(pheno, trait, codes)
    if follow_up is None:
        y, family = traits.code_trait(values, traits.family_of(trait, options.family), label)
    if pheno and family == "gaussian" and not (options.records or options.family):
        others = [name for name in pheno.value_names if not pheno.is_sex(name)]
        review_measurement(pheno, trait, others)
    if family != "gaussian" and (options.records or options.weights):
        raise InputError(
            f"{label}: the family {family} cannot take"
            f" --{'records' if options.records else 'weights'}."
            " To analyse the share of cases, pass --family gaussian."
        )
    if options.weights and pheno:
        weights = read_weights(pheno, options.weights, codes)
    covariates = {}
    if covar:
        shared = pheno is not None and covar.means_the_same(pheno)
        # These come from --pheno if it has them.
        reserved = reserved_columns(pheno, options)
        taken = [name for name in reserved if shared or not (pheno and pheno.find(name))]
        in_psam = not pheno and trait in roster.named_traits and covar.layout.has_header
        trait_column = trait if shared or in_psam else None
        covariates = read_covariates(covar, options, codes, trait_column, taken)
        is_other_file = pheno is not None and covar.source.content != pheno.source.content
        if shared and is_other_file and (twin := covar.find(trait)) and not options.covar_name:
            _warn_if_unlike(covar, twin, values, codes)
    return ReadTrait(trait, label, values, y, family, covariates, weights, follow_up=follow_up)


def _trait_name(roster: Roster, pheno: Table, covar: Table | None, options: SampleOptions) -> str:
    if options.pheno_name:
        return pheno.require(options.pheno_name, "--pheno-name")
    same_file = covar is not None and covar.source.content == pheno.source.content
    covariates = split_commas(options.covar_name) if same_file else []
    return traits.first_trait(pheno, [*reserved_columns(pheno, options), *covariates], roster)


def _warn_if_unlike(covar: Table, name: str, values: Floats, codes: MissingCodes) -> None:
    """A column with the trait's name is no covariate, which is a loss if it is something else."""
    cells = np.array([*codes.blank(covar.columns([name])[0]), ""], object)
    theirs = np.array(list(map(to_number, cells)), float)[
        covar.rows_of_samples(name, [*cells[:-1]])
    ]
    is_known = np.isfinite(theirs) & np.isfinite(values)
    if is_known.any() and np.ptp((theirs - values)[is_known]) > 1e-3 * np.ptp(values[is_known]):
        log.warning(
            f"{covar.source.name}: '{name}' has the trait's name, so it is no covariate, but its"
            " values are not the trait's. To adjust for it, rename it."
        )
