"""Reads the trait, and tells a quantitative one from cases and controls."""

import logging

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Roster
from whinter_cli.io.tables.layout import plain_name
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import cell_blamer, number_column, read_numbers
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

#: What a .fam's father, mother and sex are called when it is read as a table.
FAM_PEDIGREE = ("V1", "V2", "V3")


def first_trait(table: Table, taken: list[str | None]) -> str:
    """The first column of values that serves no other purpose."""
    reserved = {table.find(name) for name in taken if name}
    names = [name for name in table.value_names if name not in reserved]
    names.sort(key=lambda name: plain_name(name) == "sex")  # As in a .psam.
    if not table.layout.has_header and table.source.name.endswith((".fam", ".fam.gz")):
        names = [name for name in names if name not in FAM_PEDIGREE]
    if not names:
        raise table.source.error(
            "has no column left for the trait. Add one, or name it with --pheno-name."
        )
    if len(names) > 1:
        log.info(
            "%s: using the first trait, '%s'; --pheno-name picks among %s",
            table.source.name,
            names[0],
            listed(names),
        )
    return names[0]


def table_trait(table: Table, name: str, missing_code: str) -> Floats:
    remedy = " (code cases and controls as 1 and 0; --pheno-name picks another column)"
    return number_column(table, name, table.columns([name])[0], missing_code, remedy)


def fam_trait(roster: Roster, missing_code: str) -> Floats:
    cells = roster.traits.tolist()
    blame = cell_blamer(roster.name, "phenotype", cells, roster.lines.tolist())
    return read_numbers(cells, missing_code, False, blame, f"{roster.name}, column 6")


def code_trait(values: Floats, family: str | None, label: str) -> tuple[Floats, str]:
    """The trait as the loss wants it, and its family. Cases become 1 and controls 0."""
    seen = set(np.unique(values[~np.isnan(values)]).tolist())
    binary = seen <= {0.0, 1.0, 2.0}
    if family == "binomial" and not binary:
        other = min(seen - {0.0, 1.0, 2.0})
        raise InputError(
            f"{label}: has the value {other:g}, but a binomial trait is coded 0/1, or 1/2 with 0"
            " missing. Recode it, or fit with --family gaussian."
        )
    if family == "gaussian" or not binary or not seen:
        return values, "gaussian"
    if 2.0 not in seen:
        return values, "binomial"
    if zeros := int(np.sum(values == 0)):
        log.warning(
            "%s: read as PLINK's 1 = control, 2 = case, so 0 is missing (%s). If it is a count,"
            " pass --family gaussian.",
            label,
            counted(zeros, "sample"),
        )
    return np.where(values == 0, np.nan, values - 1), "binomial"


def check_trait(y: Floats, family: str, label: str) -> None:
    if family == "binomial":
        classes = f"{counted(int(y.sum()), 'case')} and {counted(int(len(y) - y.sum()), 'control')}"
        if np.ptp(y) == 0:
            raise InputError(
                f"{label}: is constant, with a single class: {classes}. Check its coding (0/1, or"
                " 1/2 with 0 missing) and the sample filters."
            )
        log.info("Trait: %s; family binomial, %s", label, classes)
    elif np.ptp(y) == 0:
        raise InputError(
            f"{label}: is constant, {y[0]:g} in every sample. Choose another trait with"
            " --pheno-name."
        )
    else:
        log.info("Trait: %s; family gaussian, mean %.6g, SD %.4g", label, y.mean(), y.std())
