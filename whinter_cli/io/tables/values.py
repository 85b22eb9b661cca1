"""A table's columns as one number or label for each sample of the .fam."""

import logging

import numpy as np

from whinter_cli.arrays import Floats, Texts
from whinter_cli.errors import InputError
from whinter_cli.io.tables.numbers import Blame, is_missing, parse_numbers, to_number
from whinter_cli.io.tables.table import Table
from whinter_cli.runtime.progress import counted

log = logging.getLogger(__name__)

COMMON_CODES = (-9, -99, -999, -9999, 999, 9999)


def cell_blamer(file: str, name: str, cells: list[str], lines: list[int]) -> Blame:
    return lambda row, problem: InputError(
        f"{file}, line {lines[row]}: '{cells[row][:60]}' in column '{name}' {problem}"
    )


def read_numbers(
    cells: list[str],
    missing_code: str,
    comma_file: bool,
    blame: Blame,
    label: str,
    remedy: str = "",
) -> Floats:
    code = to_number(missing_code)
    if code is None:
        cells = ["" if cell == missing_code else cell for cell in cells]
    values = parse_numbers(cells, comma_file, blame, remedy)
    coded = values == code
    values[coded] = np.nan
    if code is not None and coded.any() and np.any(values < code) and np.any(values > code):
        log.warning(
            "%s: %s is read as missing (%s), but other values lie on both sides of it."
            " If it is a real value, pass --missing-code NA.",
            label,
            missing_code,
            counted(int(coded.sum()), "cell"),
        )
    _warn_of_other_codes(values, label)
    if missing := int(np.isnan(values).sum()):
        log.info(
            "%s: %s missing, %d of them as %s",
            label,
            counted(missing, "value"),
            coded.sum(),
            missing_code,
        )
    return values


def _warn_of_other_codes(values: Floats, label: str) -> None:
    """A usual code for missing is suspect when it lies far outside the other values."""
    suspect = np.isin(values, COMMON_CODES)
    others = values[~suspect & ~np.isnan(values)]
    for code in np.unique(values[suspect]) if len(others) else []:
        if max(others.min() - code, code - others.max()) > np.ptp(others):
            log.warning(
                "%s: %d is read as a number (%s), but lies far from the other values. If it means"
                " missing, write NA or name it with --missing-code.",
                label,
                code,
                counted(int(np.sum(values == code)), "cell"),
            )


def number_column(
    table: Table, name: str, cells: list[str], missing_code: str, remedy: str = ""
) -> Floats:
    """NaN for a sample with no row or a missing value."""
    blame = cell_blamer(table.source.name, name, cells, table.line_numbers)
    values = read_numbers(
        cells,
        missing_code,
        table.comma_file,
        blame,
        f"{table.source.name}, column '{name}'",
        remedy,
    )
    rows = table.rows_of_samples(name, np.where(np.isnan(values), np.inf, values).tolist())
    return np.append(values, np.nan)[rows]


def label_column(table: Table, name: str, cells: list[str], missing_code: str) -> Texts:
    """An empty label for a sample with no row or a missing value."""
    labels = ["" if is_missing(cell) or cell == missing_code else cell for cell in cells]
    if missing := labels.count(""):
        log.info("%s, column '%s': %s missing", table.source.name, name, counted(missing, "value"))
    return np.array([*labels, ""], object)[table.rows_of_samples(name, list(labels))]
