"""A table's columns as one number or label for each sample of the .fam."""

import logging
from collections.abc import Container

import numpy as np

from whinter_cli.arrays import Floats, Texts
from whinter_cli.errors import InputError
from whinter_cli.io.tables.numbers import PLINK_MISSING, Blame, is_missing, parse_numbers, to_number
from whinter_cli.io.tables.table import Table
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.checks import split_commas

log = logging.getLogger(__name__)

COMMON_CODES = (-9, -99, -999, -9999, 999, 9999)


class MissingCodes:
    """The codes of --missing-code, and which of them some cell has had."""

    def __init__(self, given: str):
        self.codes = split_commas([given])
        self._seen = set[str]()
        self.numbers = {code: n for code in self.codes if (n := to_number(code)) is not None}

    def blank(self, cells: list[str]) -> list[str]:
        """The cells, with those that spell a code emptied. -9.0 spells -9."""
        by_number: dict[float | None, str] = {n: code for code, n in self.numbers.items()}
        codes = {c: c if c in self.codes else by_number.get(to_number(c)) for c in set(cells)}
        coded = {cell: code for cell, code in codes.items() if code}
        self._seen.update(coded.values())
        return ["" if cell in coded else cell for cell in cells]

    def blank_words(self, cells: list[str]) -> list[str]:
        words = set(self.codes) - self.numbers.keys()
        self._seen.update(words.intersection(cells))
        return ["" if cell in words else cell for cell in cells] if words - {"NA"} else cells

    def note(self, code: str) -> None:
        self._seen.add(code)

    def warn_of_unused(self) -> None:
        # -9 is the default, and NA stands for no code at all.
        if unused := [
            c for c in self.codes if c not in {*self._seen, "-9", "-"} and not is_missing(c)
        ]:
            log.warning(
                f"--missing-code {listed(unused)} matches no cell of the trait or the covariates."
                " Check its spelling."
            )


def cell_blamer(file: str, name: str, cells: list[str], lines: list[int]) -> Blame:
    return lambda row, problem: InputError(
        f"{file}, line {lines[row]}: '{cells[row][:60]}' in column '{name}' {problem}"
    )


def read_numbers(
    cells: list[str],
    missing_code: MissingCodes,
    comma_file: bool,
    blame: Blame,
    label: str,
    remedy: str = "",
) -> Floats:
    values = parse_numbers(missing_code.blank_words(cells), comma_file, blame, remedy)
    coded = {code: values == number for code, number in missing_code.numbers.items()}
    for is_coded in coded.values():
        values[is_coded] = np.nan
    counts = {code: int(is_coded.sum()) for code, is_coded in coded.items() if is_coded.any()}
    for code, count in counts.items():
        missing_code.note(code)
        number = missing_code.numbers[code]
        if np.any(values < number) and np.any(values > number):
            log.warning(
                f"{label}: {code} is read as missing ({counted(count, 'cell')}), but other values"
                " lie on both sides of it. If it is a real value, pass --missing-code NA."
            )
    _warn_of_other_codes(values, label)
    if missing := int(np.isnan(values).sum()):
        as_codes = "".join(f", {count} of them as {code}" for code, count in counts.items())
        log.info("%s: %s missing%s", label, counted(missing, "value"), as_codes)
    return values


def _warn_of_other_codes(values: Floats, label: str) -> None:
    """A usual code for missing is suspect when it lies far outside the other values."""
    suspect = np.isin(values, COMMON_CODES)
    others = values[~suspect & ~np.isnan(values)]
    for code in np.unique(values[suspect]) if len(others) else []:
        if max(others.min() - code, code - others.max()) > np.ptp(others):
            cells = counted(int(np.sum(values == code)), "cell")
            log.warning(
                f"{label}: {int(code)} is read as a number ({cells}), but lies far from the other"
                " values. If it means missing, write NA or name it with --missing-code."
            )


def number_column(
    table: Table, name: str, cells: list[str], missing_code: MissingCodes, remedy: str = ""
) -> Floats:
    """NaN for a sample with no row or a missing value."""
    blame = cell_blamer(table.source.name, name, cells, table.line_numbers)
    label = f"{table.source.name}, column '{name}'"
    values = read_numbers(cells, missing_code, table.comma_file, blame, label, remedy)
    rows = table.rows_of_samples(name, np.where(np.isnan(values), np.inf, values).tolist())
    return np.append(values, np.nan)[rows]


def label_column(
    table: Table,
    name: str,
    cells: list[str],
    missing_code: MissingCodes,
    levels: Container[str] = (),
) -> Texts:
    """An empty label for a sample with no row or a missing value. `levels` never are missing."""
    blanked = missing_code.blank(cells)
    labels = ["" if is_missing(cell) and cell not in levels else cell for cell in blanked]
    where = f"{table.source.name}, column '{name}'"
    is_from_plink = table.layout.names[0].startswith("#")
    if PLINK_MISSING in cells and PLINK_MISSING not in levels and not is_from_plink:
        remedy = "If it is a level, write none."
        log.warning("%s: NONE is read as missing, as plink2 means it. %s", where, remedy)
    if missing := labels.count(""):
        log.info("%s: %s missing", where, counted(missing, "value"))
    return np.array([*labels, ""], object)[table.rows_of_samples(name, list(labels))]
