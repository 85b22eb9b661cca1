"""Reads a column of text as numbers, refusing whatever is not plainly one."""

import re
from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Floats

MISSING_WORDS = frozenset({"", ".", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null"})
#: plink2's missing category. In lower case it is a level like any other.
PLINK_MISSING = "NONE"
LARGEST = 1e100
SMALLEST = 1e-100
_NUMBER = re.compile(r"[+\-\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][+\-\u2212]?\d+)?", re.ASCII)
_INFINITY = re.compile(r"[+\-\u2212]?(inf|infinity|\u221e)", re.IGNORECASE)
_DECORATED = re.compile(r"[-+(<>$€£~' ]*\d[\d.,' \xa0\u202f]*[%)$€£ -]*")
_THOUSANDS = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
MILLIONS = re.compile(r"\d{1,3}([,.'\s])\d{3}(\1\d{3})+")

#: Makes the error for a cell, from its place in the column and what is wrong with it.
Blame = Callable[[int, str], Exception]


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS or cell == PLINK_MISSING


def looks_numeric(cell: str) -> bool:
    """Whether a cell was meant as a number, even one that `parse_numbers` refuses."""
    return any(pattern.fullmatch(cell) for pattern in (_NUMBER, _INFINITY, _DECORATED))


def to_number(cell: str) -> float | None:
    return float(cell.replace(",", ".").replace("\u2212", "-")) if _NUMBER.fullmatch(cell) else None


def without_thousands_marks(cell: str) -> str:
    return re.sub(r"(?<=\d)[,.'\s](?=\d{3}\b)", "", cell)


def base_pairs(cell: str) -> int | None:
    """A whole position, however R or a spreadsheet has written it."""
    number = to_number(cell if cell.isdecimal() else without_thousands_marks(cell))
    return int(number) if number is not None and 0 <= number < 1e15 and not number % 1 else None


def _plain_numbers(cells: list[str]) -> Floats | None:
    """The quick way, for a column of NA and ordinary numbers alone."""
    if re.search(r"[^0-9.eE+-]", "".join(filter("NA".__ne__, cells))):
        return None
    try:
        values = np.array([np.nan if cell == "NA" else float(cell) for cell in cells])
    except ValueError:
        return None
    return values if SMALLEST <= np.nanmax(np.abs(values), initial=0.0) <= LARGEST else None


def parse_numbers(cells: list[str], comma_file: bool, blame: Blame, remedy: str = "") -> Floats:
    """NaN for a missing cell. `comma_file` says that the file is known to use decimal commas."""
    if not comma_file and (plain := _plain_numbers(cells)) is not None:
        return plain
    values = np.full(len(cells), np.nan)
    marked: dict[str, list[int]] = {".": [], ",": []}
    for at, cell in enumerate(cells):
        if is_missing(cell):
            continue
        value = to_number(cell)
        if value is None or abs(value) > LARGEST:
            what = "not a number" if value is None and not _INFINITY.fullmatch(cell) else "infinite"
            raise blame(at, f"is {what}. Correct it, or write NA if it is missing{remedy}.")
        values[at] = value
        for mark, places in marked.items():
            if mark in cell:
                places.append(at)
    if all(marked.values()):
        rarer = min(marked.values(), key=len)
        problem = "mixes decimal points and commas. Use one, and no thousands separators."
        raise blame(rarer[0], problem)
    doubtful = marked["." if comma_file else ","]
    if doubtful and all(_THOUSANDS.fullmatch(cells[at]) for at in doubtful):
        advice = "Write it with a decimal point alone, in a tab-separated file."
        raise blame(doubtful[0], f"may hold a thousands separator. {advice}")
    sizes = np.abs(values)
    if 0 < np.nanmax(sizes, initial=0.0) < SMALLEST:
        raise blame(int(np.nanargmax(sizes)), "is too small to square. Rescale the column.")
    return values
