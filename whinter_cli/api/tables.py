"""Tables that Python holds, as the `Source` that their file would give."""

import contextlib
from io import BytesIO
from typing import Any

import numpy as np
import pyarrow
import pyarrow.parquet

from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Samples
from whinter_cli.io.tables.layout import FID_NAMES, IID_NAMES, ROW_TITLES
from whinter_cli.io.tables.records import cell_text
from whinter_cli.io.tables.roles import plain_name
from whinter_cli.io.text import Source

#: By option, what the columns of a list or an array are called.
TITLES = {"pheno": "trait", "covar": "covariate", "keep": "IID", "remove": "IID"}


def has_own_index(value: Any) -> bool:
    """Whether it is a pandas object whose index does more than count its rows."""
    return hasattr(value, "iloc") and list(value.index) != list(range(len(value)))


def id_columns(titles: list[Any]) -> list[Any]:
    """Any title of FIDs, and then that of the IIDs. Without IIDs, none."""
    plain = {plain_name(title): title for title in titles if isinstance(title, str)}
    fids = [plain[name] for name in FID_NAMES if name in plain]
    iids = [plain[name] for name in (*IID_NAMES, *sorted(ROW_TITLES)) if name in plain]
    return fids[:1] + iids[:1] if iids else []


def to_arrow(value: Any, option: str) -> pyarrow.Table:
    """Without any index."""
    title = TITLES.get(option, "snp")
    if hasattr(value, "iloc") and value.ndim == 2:
        columns = [(str(name), column) for name, column in value.items()]
    elif hasattr(value, "iloc"):
        columns = [(title if value.name is None or title == "IID" else str(value.name), value)]
    elif isinstance(value, dict):
        columns = [(str(name), column) for name, column in value.items()]
    elif hasattr(value, "schema"):
        return pyarrow.table(value)
    else:
        array = np.asarray(value, None if hasattr(value, "dtype") else object)
        if array.ndim not in (1, 2):
            raise InputError(f"{option} must be a path, a DataFrame, a Series or an array.")
        numbered = enumerate(array.T, 1) if array.ndim == 2 else [("", array)]
        columns = [(f"{title}{number}", column) for number, column in numbered]
    if len({len(column) for _, column in columns}) != 1:
        raise InputError(f"{option} must have one column at least, and all of one length.")
    return pyarrow.table([_array(column) for _, column in columns], [name for name, _ in columns])


def _array(column: Any) -> pyarrow.Array:
    with contextlib.suppress(pyarrow.ArrowException, OverflowError):
        return pyarrow.array(column, from_pandas=True)
    # Its cells are of several types, as those of a text file may be.
    return pyarrow.array(map(cell_text, column))


def with_index(table: pyarrow.Table, value: Any, titles: list[str]) -> pyarrow.Table:
    """With the last levels of its pandas index in front, under these titles."""
    for level, title in zip(range(value.index.nlevels)[::-1], titles[::-1], strict=False):
        table = table.add_column(0, title, _array(value.index.get_level_values(level)))
    return table


def with_sample_ids(value: Any, option: str, samples: Samples, by_index: bool) -> pyarrow.Table:
    """The IDs are the column or the index that names most of the samples. Rows that have no labels
    are in the samples' order. With `by_index`, even an index that counts them is a label."""
    table = to_arrow(value, option)
    is_pandas = hasattr(value, "iloc")
    if is_pandas and (titles := id_columns(list(value.index.names))):
        absent = [title for title in titles if title not in table.column_names]
        table = to_arrow(value.reset_index(absent), option) if absent else table
    titled = id_columns(table.column_names)
    known = set(samples.iid)
    # Counts and ages can pass for numbered samples, unless they name most of them.
    least = len(samples) / 2 if table.num_columns > 1 and samples.iid[0] != "0" else len(samples)
    hits: list[int] = []
    for field, column in zip(table.schema, table.columns, strict=True):
        is_text = field.name in titled[-1:] or "string" in str(field.type)
        count = len(known & set(map(cell_text, column.to_pylist())))
        hits.append(count if is_text or count > least else 0)
    if has_own_index(value) or (by_index and is_pandas):
        by_labels = len(known & set(map(cell_text, value.index.get_level_values(-1))))
        if not (any(hits) or titled) or (by_labels > max(hits) and "IID" not in titled):
            return with_index(table, value, ["FID", "IID"])
    if titled and plain_name(titled[-1]) in IID_NAMES:
        return table
    if titled or any(hits):
        best = int(np.argmax(hits)) if any(hits) else table.column_names.index(titled[-1])
        return table.remove_column(best).add_column(0, "IID", table[best])
    if len(table) != len(samples):
        raise InputError(
            f"{option} has {len(table):,} rows and no sample IDs, and there are {len(samples):,}"
            " samples. Give it a row for each in their order, or an index or a column IID."
        )
    return table.add_column(0, "IID", [samples.iid]).add_column(0, "FID", [samples.fid])


def as_parquet(table: pyarrow.Table, option: str) -> Source:
    pyarrow.parquet.write_table(table.replace_schema_metadata(), content := BytesIO())
    return Source(option, content.getvalue())


def as_text(table: pyarrow.Table, option: str) -> Source:
    """For the readers that take no Parquet."""
    rows = [table.column_names, *zip(*(each.to_pylist() for each in table.columns), strict=True)]
    return Source(option, "".join("\t".join(map(cell_text, row)) + "\n" for row in rows).encode())
