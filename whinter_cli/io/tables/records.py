"""Splits a text or Parquet table into rows of text cells."""

import csv
import re
from collections.abc import Iterator
from io import BytesIO

from whinter_cli.io import text
from whinter_cli.io.text import Source

#: In order of trust: a tab or semicolon is seldom there by chance. " " is any run of blanks.
SEPARATORS = ("\t", ";", ",", "|", " ")
Record = tuple[int, list[str]]
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        words = _WORD.findall(line)
        return [bare.strip() or quoted.replace('""', '"').strip() for quoted, bare in words]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def has_marked_rows(cells: list[str], rows: int, width: int) -> bool:
    """Whether these are so many rows of `width` cells, with a cell of NUL between each two."""
    marks = cells[width :: width + 1]
    return len(cells) == (width + 1) * rows - 1 and marks.count("\0") == rows - 1


def text_records(
    source: Source, lines: list[str], separator: str, start: int = 0
) -> Iterator[Record]:
    """The rows from lines[start] on that are not blank, each with its line number."""
    opening = re.compile(rf'(?:^|{re.escape(separator)}) *"(?:[^"]|"")*$')
    closing = re.compile(rf'(?:[^"]|"")*" *(?:{re.escape(separator)}|$)')
    at = start
    while at < len(lines):
        line = lines[at]
        number = at + 1
        at += 1
        # A spreadsheet quotes a cell that holds line breaks.
        while separator != " " and line.count('"') % 2 and opening.search(line) and line[0] != "#":
            end = next((i for i in range(at, min(at + 50, len(lines))) if '"' in lines[i]), None)
            if end is None or not closing.match(lines[end]):
                problem = "a quoted cell is never closed. Add or remove the quote."
                raise source.error(problem, number)
            line = " ".join([line, *lines[at : end + 1]])
            at = end + 1
        if any(cells := split_line(line, separator)):
            yield number, cells


def is_parquet(source: Source) -> bool:
    return source.content.startswith(b"PAR1") and b"\0" in source.content


def parquet_records(source: Source) -> list[Record]:
    """The column names as row 1, then the rows."""
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(BytesIO(source.content))
        if file.metadata.num_rows * file.metadata.num_columns > text.MAX_TABLE_BYTES // 8:
            remedy = "Cut it down to the columns you need."
            raise source.error(f"this table has too many cells. {remedy}")
        table = file.read(use_threads=False)
        names = table.column_names
        columns = [column.to_pylist() for column in table.columns]
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError):
        problem = "the Parquet data is cut short or damaged. Copy or export it again."
        raise source.error(problem) from None
    kept = [at for at, name in enumerate(names) if not name.startswith("__index_level_")]
    rows = zip(*(columns[at] for at in kept), strict=True)
    header = [names[at] for at in kept]
    return list(enumerate([header, *(list(map(cell_text, row)) for row in rows)], 1))


def cell_text(value: object) -> str:
    if isinstance(value, bool | float) and float(value).is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value).strip()
