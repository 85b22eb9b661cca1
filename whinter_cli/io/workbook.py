"""A sheet of an Excel workbook as tab-separated text, row for row."""

import datetime
import logging
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from functools import lru_cache, partial

from whinter_cli.errors import InputError
from whinter_cli.runtime.progress import listed

log = logging.getLogger(__name__)

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
#: A sheet is held whole, up to its farthest cell.
MOST_CELLS = 20_000_000
_WITH_SHEET = re.compile(r"(?is)(.*\.xls[xm]?):(.+)")
_CELL = re.compile(rb"""<(?:\w+:)?c [^>]*?\br=["']([A-Z]{1,3})(\d{1,7})""")


def split_sheet(given: str) -> tuple[str, str | None]:
    found = None if os.path.exists(given) else _WITH_SHEET.fullmatch(given)
    return (found[1], found[2]) if found else (given, None)


def is_workbook(given: str) -> bool:
    """By its content, whatever it is called."""
    path = split_sheet(given)[0]
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        start = file.read(4)
    if start != b"PK\3\4":
        return start == OLD_EXCEL
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return bool(re.search(r"(?i)\.xls[xm]$", path))


def as_text(given: str, limit: int) -> bytes:
    """`limit` is for the bytes of its parts."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    path, wanted = split_sheet(given)
    try:
        _require_size(path, limit)
        with open(path, "rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        # Reading a sheet parses all of it, and only one is held at a time.
        read = lru_cache(1)(partial(book.get_sheet_by_name, load_merged_cells=True))
        shapes = {name: (read(name).height, read(name).width) for name in shown if wanted is None}
        # A sheet of notes is no rival to a table.
        tables = [name for name, (height, width) in shapes.items() if height > 3 and width > 1]
        filled = tables or [name for name, (height, _) in shapes.items() if height]
        name = _chosen(path, names, filled, wanted)
        sheet = read(name)
        rows = sheet.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError):
        remedy = "Save it again without a password, or as tab-separated text."
        raise InputError(f"{path}: this Excel workbook cannot be read. {remedy}") from None
    log.info("%s: reading the sheet '%s'", path, name)
    # A label that is merged over several rows, as a site's often is, holds for each of them.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    margin = min((_margin(row) for row in rows), default=0)
    return "".join("\t".join(map(_text, row[margin:])) + "\n" for row in rows).encode()


def _chosen(path: str, names: list[str], filled: list[str], wanted: str | None) -> str:
    if wanted is not None:
        filled = [name for name in names if name.casefold() == wanted.casefold()]
    if len(filled) == 1:
        return filled[0]
    if wanted is None and not filled:
        raise InputError(f"{path}: this Excel workbook is empty. Check that it was saved.")
    problem = "has several sheets" if wanted is None else f"has no sheet '{wanted[:60]}'"
    choices = filled or names
    raise InputError(f"{path}: {problem}. Name one of {listed(choices)}, as in {path}:{choices[0]}")


def _require_size(path: str, limit: int) -> None:
    if not zipfile.is_zipfile(path):
        return  # The old format holds at most 65,536 rows of 256 cells.
    with zipfile.ZipFile(path) as archive:
        is_small = sum(part.file_size for part in archive.infolist()) <= limit
        for name in (name for name in archive.namelist() if "worksheets/" in name and is_small):
            height = width = 0
            with archive.open(name) as part:
                rest = b""
                while is_small and (piece := part.read(1 << 22)):
                    cells = _CELL.findall(rest + piece)
                    rest = piece[-200:]
                    height = max([height, *{int(row) for _, row in cells}])
                    width = max([width, *map(_column_number, {column for column, _ in cells})])
                    is_small = height * width <= MOST_CELLS
    if not is_small:
        raise InputError(
            f"{path}: this Excel workbook is beyond the limit of {MOST_CELLS:,} cells in a sheet."
            " Save the table as tab-separated text."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**at for at, letter in enumerate(reversed(letters)))


def _margin(row: Sequence[object]) -> int:
    return next((at for at, cell in enumerate(row) if cell != ""), len(row))


def _text(cell: object) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    text = cell.isoformat() if isinstance(cell, datetime.date) else " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
