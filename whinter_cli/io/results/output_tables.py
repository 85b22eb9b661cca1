"""whinter's own tables, as TSV or Parquet."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np

from whinter_cli.errors import InputError
from whinter_cli.io.escaping import escape_cell, unsafe
from whinter_cli.io.files import whole_files
from whinter_cli.io.results.columns import Columns, type_of
from whinter_cli.runtime.workers import Workers, spans

# From this many rows, Arrow's quicker printing of floats repays its import.
LONG_TABLE = 20_000
_OTHER_FORMATS = {".csv", ".xls", ".xlsx", ".json", ".gz", ".bgz", ".bz2", ".xz", ".zst", ".zip"}
_PARSERS: dict[str, Callable[[str], Any]] = {
    "text": unquote,
    "whole": lambda cell: int(float(cell)),
    "number": float,
}
_ARROW_TYPES = {"text": "string", "whole": "int64", "number": "float64"}


def format_of(path: Path) -> str:
    return "parquet" if path.suffix.lower() in (".parquet", ".pq") else "tsv"


def write_table(
    handle: IO[bytes],
    columns: Columns,
    table_format: str = "tsv",
    table: str = "",
    workers: Workers | None = None,
) -> None:
    if table_format == "parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(as_arrow(columns, table), handle)
        return
    count = len(next(iter(columns.values())))
    escape = functools.lru_cache(1 << 12)(escape_cell)

    def cells(column: Sequence[Any] | np.ndarray, name: str = "") -> list[str]:
        values = plain_list(column)
        if name == "direction":  # Its signs are our own, and no user's text.
            return values
        if (
            isinstance(column, np.ndarray)
            and column.dtype.kind in "if"
            and (column == column).all()
        ):
            return list(map(repr, values))
        kinds = set(map(type, values))
        if kinds == {str} and not unsafe(values):
            return values
        if kinds == {type(None)}:
            return ["NA"] * len(values)
        # Only NaN differs from itself.
        return [
            escape(v) if type(v) is str else "NA" if v is None or v != v else repr(v)
            for v in values
        ]

    def lines(block: slice) -> bytes:
        parts = [column[block] for column in columns.values()]
        if count > LONG_TABLE:
            return _joined_by_arrow(dict(zip(columns, parts, strict=True)), cells)
        rows = zip(*map(cells, parts, columns), strict=True)
        return ("\n".join(map("\t".join, rows)) + "\n").encode()

    handle.write(("\t".join(cells(list(columns))) + "\n").encode())
    for text in (workers or Workers()).map(lines, spans(count, 1 << 13)):
        handle.write(text)


def _joined_by_arrow(columns: Columns, cells: Callable[[Any, str], list[str]]) -> bytes:
    """Lines of TSV. Like repr, Arrow gives the shortest text that reads back as each float.

    The arrays are made from buffers, since any other way imports pandas, which takes longer.
    """
    import pyarrow
    from pyarrow import compute

    def words(texts: list[str]) -> pyarrow.Array:
        """No cell holds a control character, so one can part them."""
        joined = pyarrow.py_buffer("\r".join(texts).encode())
        ends = pyarrow.py_buffer(np.array([0, len(joined)], np.int32))
        return compute.split_pattern(pyarrow.StringArray.from_buffers(1, ends, joined), "\r").values

    tab, newline, absent, nothing = words(["\t", "\n", "NA", ""])

    def texts(column: Any, name: str) -> pyarrow.Array:
        if not (isinstance(column, np.ndarray) and column.dtype.kind in "if"):
            return words(cells(column, name))
        is_present = np.packbits(column == column, bitorder="little")
        buffers = list(map(pyarrow.py_buffer, (is_present, np.ascontiguousarray(column))))
        kind = pyarrow.from_numpy_dtype(column.dtype)
        numbers = pyarrow.Array.from_buffers(kind, len(column), buffers)
        return compute.coalesce(numbers.cast(pyarrow.string()), absent)

    lines = compute.binary_join_element_wise(*map(texts, columns.values(), columns), tab)
    ended = compute.binary_join_element_wise(lines, newline, nothing)
    _, ends, text = ended.buffers()
    return text[: np.frombuffer(ends, np.int32)[len(ended)]].to_pybytes()


def check_table_name(path: Path) -> None:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{path}: its name promises {path.suffix}, but whinter writes TSV or Parquet. End it in"
            " .tsv or .parquet."
        )


def save_table(path: Path, columns: Columns, table: str = "") -> None:
    with whole_files(path) as (handle,):
        write_table(handle, columns, format_of(path), table)


def read_table(path: Path, verdicts: Sequence[str] = ()) -> dict[str, list[Any]]:
    """A table that `write_table` wrote, with None for a missing value.

    If `verdicts` are given, only the rows that have one of them are read.
    """
    if format_of(path) == "parquet":
        import pyarrow.parquet

        with open(path, "rb") as handle:
            table = pyarrow.parquet.ParquetFile(handle).read(use_threads=False)
        if verdicts:
            table = table.filter(np.isin(table["verdict"].to_pylist(), verdicts))
        return table.to_pydict()
    names, *rows = (line.split("\t") for line in path.read_text("utf-8").split("\n")[:-1])
    if verdicts:
        at = names.index("verdict")
        rows = [row for row in rows if row[at] in verdicts]
    columns = {}
    for at, name in enumerate(names):
        parse = _PARSERS[type_of(name, path.stem)]
        columns[unquote(name)] = [None if row[at] == "NA" else parse(row[at]) for row in rows]
    return columns


def read_arrow(path: Path, names: list[str] | None = None) -> Any:
    """The same as a pyarrow.Table, which is much quicker for some columns of a long one."""
    import pyarrow
    from pyarrow import csv, parquet

    with open(path, "rb") as handle:
        if format_of(path) == "parquet":
            return parquet.ParquetFile(handle).read(names, use_threads=False)
        if names is None:
            return as_arrow({**read_table(path)}, path.stem)
        kinds = {name: "string" if type_of(name) == "text" else "float64" for name in names}
        table = csv.read_csv(
            handle,
            csv.ReadOptions(use_threads=False),
            csv.ParseOptions(delimiter="\t", quote_char=False),
            csv.ConvertOptions(column_types=kinds, include_columns=names),
        )
    for at, name in enumerate(table.column_names):
        if type_of(name) == "text":
            coded = table[name].combine_chunks().dictionary_encode()
            words = pyarrow.array(map(unquote, coded.dictionary.to_pylist()), "string")
            table = table.set_column(at, name, words.take(coded.indices))
    return table


def as_array(column: Any, name: str) -> np.ndarray:
    """From Arrow's. A missing value is NaN, -1 or the text NA, by the column's type."""
    if type_of(name) == "text":
        coded = column.fill_null("NA").combine_chunks().dictionary_encode()
        return np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()]
    if type_of(name) == "whole":
        return column.fill_null(-1).to_numpy().astype(np.int64)
    return column.fill_null(np.nan).to_numpy()


def is_absent(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def plain_list(column: Sequence[Any] | np.ndarray) -> list[Any]:
    if isinstance(column, np.ndarray):
        return column.tolist()
    return [value.item() if isinstance(value, np.generic) else value for value in column]


def as_arrow(columns: Columns, table: str = "") -> Any:
    """Types follow the names, so that an empty or all-missing column has the usual one."""
    import pyarrow

    arrays = {}
    for name, column in columns.items():
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            arrays[name] = pyarrow.array(column, mask=np.isnan(column))
            continue
        values = [None if is_absent(value) else value for value in plain_list(column)]
        arrays[name] = pyarrow.array(values, _ARROW_TYPES[type_of(name, table)])
    return pyarrow.table(arrays)
