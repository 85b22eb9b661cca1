"""Tables that Python holds, as the `Source` that their file would give."""

import contextlib
import logging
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

log = logging.getLogger(__name__)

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


def joined_columns(value: Any, option: str) -> Any:
    """A dict of Series is a DataFrame, in which they are joined by their labels."""
    if not (isinstance(value, dict) and any(map(has_own_index, value.values()))):
        return value
    import pandas

    try:
        return pandas.DataFrame(value)
    except ValueError as error:
        raise InputError(f"{option} has columns that cannot be joined: {error}.") from None


def in_order_of(X: Any, values: Any, name: str) -> Any:
    """The `values` in the order of X's rows, if both have labels."""
    if not hasattr(values, "iloc"):
        return values
    if (ids := _sample_ids(X)) is not None and has_own_index(values):
        named = values.set_axis(list(map(cell_text, values.index.get_level_values(-1))))
        is_row_numbers = values.index.dtype.kind in "iu" and values.index.name is None
        is_complete = named.index.is_unique and set(ids) <= set(named.index)
        if is_complete and not (hasattr(X, "iloc") and X.index.equals(values.index)):
            return named.loc[ids]
        if not (is_row_numbers or hasattr(X, "iloc")):
            raise InputError(f"{name} lacks some of X's sample IDs. Give it a row for each.")
    if not hasattr(X, "iloc") or X.index.equals(values.index):
        return values
    if values.index.is_unique and X.index.isin(values.index).all():
        return values.loc[X.index]
    if has_own_index(values) and (has_own_index(X) or ids is not None):
        raise InputError(f"{name} lacks some labels of X's rows. Give both the same index.")
    return values


def _sample_ids(X: Any) -> list[str] | None:
    """Those of a DataArray, or of a table's column."""
    if "iid" in getattr(X, "coords", ()):
        return list(map(cell_text, X["iid"].values.tolist()))
    titles = id_columns(list(getattr(X, "column_names", getattr(X, "columns", ()))))
    return list(map(cell_text, np.asarray(X[titles[-1]]).tolist())) if titles else None


def to_arrow(value: Any, option: str) -> pyarrow.Table:
    """Without any index."""
    title = TITLES.get(option, "snp")
    if hasattr(value, "iloc") and value.ndim == 2:
        # Columns that pandas has only numbered must not pass for those of another table.
        are_numbered = option in TITLES and list(value.columns) == list(range(value.shape[1]))
        titles = [f"{title}{name + 1}" if are_numbered else str(name) for name in value.columns]
        columns = [(name, value.iloc[:, at]) for at, name in enumerate(titles)]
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
    arrays = [_array(column) for _, column in columns]
    if option not in ("pheno", "covar") and [array.type for array in arrays] == ["bool"]:
        raise InputError(f"{option} lists IDs, and cannot be a mask. Pass ids[mask].")
    return pyarrow.table(arrays, [name for name, _ in columns])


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
    are in the samples' order. With `by_index`, the genotypes are indexed by numbers."""
    is_pandas = hasattr(value, "iloc")
    if is_pandas and value.index.nlevels > 1 and all(value.index.names):
        value = value.reset_index([name for name in value.index.names if name not in value])
        value = value.reset_index(drop=True)
    elif is_pandas and (titles := id_columns(list(value.index.names))):
        absent = [title for title in titles if title not in getattr(value, "columns", ())]
        value = value.reset_index(absent) if absent else value
    table = to_arrow(value, option)
    titled = id_columns(table.column_names)
    known = set(samples.iid)
    # Counts and ages can pass for numbered samples, unless they name most of them.
    least = len(samples) / 2 if table.num_columns > 1 and samples.iid[0] != "0" else len(samples)
    hits: list[int] = []
    for field, column in zip(table.schema, table.columns, strict=True):
        is_text = field.name in titled[-1:] or "string" in str(field.type)
        count = len(known & set(map(cell_text, column.to_pylist())))
        hits.append(count if is_text or count > least else 0)
    if is_pandas and _has_ids_in_index(value, option, known, by_index, max(hits), titled):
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


def _has_ids_in_index(
    value: Any, option: str, known: set[str], by_index: bool, in_column: int, titled: list[str]
) -> bool:
    """`in_column` of the samples `known` are named by its best column. An index of numbers with no
    name may be no more than what pandas has left of the rows' numbers."""
    labels = set(map(cell_text, value.index.get_level_values(-1)))
    may_count_rows = value.index.dtype.kind in "iu" and value.index.name is None
    if "IID" in titled or (in_column and may_count_rows):
        return False
    if not has_own_index(value):
        return by_index and known <= labels
    if may_count_rows and not by_index and labels & known:
        remedy = "Name it IID if they are, or else pass a column of IDs."
        if "0" in labels - known:
            raise InputError(f"{option} has an index of numbers that may not be IDs. {remedy}")
        if labels != known:
            log.warning(f"The numbers in the index of {option} are taken for sample IDs. {remedy}")
    return not (in_column or titled) or len(labels & known) > in_column


def as_parquet(table: pyarrow.Table, option: str) -> Source:
    pyarrow.parquet.write_table(table.replace_schema_metadata(), content := BytesIO())
    return Source(option, content.getvalue())


def as_text(table: pyarrow.Table, option: str) -> Source:
    """For the readers that take no Parquet."""
    rows = [table.column_names, *zip(*(each.to_pylist() for each in table.columns), strict=True)]
    return Source(option, "".join("\t".join(map(cell_text, row)) + "\n" for row in rows).encode())
