"""The types and the order of the output columns, as columns.toml declares them."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

#: Columns by name. None or NaN is a missing value.
Columns = dict[str, Sequence[Any] | np.ndarray]

_DECLARED = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
#: Each column's type, which is text, whole or number, and its meaning.
COLUMNS: dict[str, list[str]] = _DECLARED["columns"]
_TYPES = {name: entry[0] for name, entry in (COLUMNS | _DECLARED["bench"]).items()}
TABLES: dict[str, list[str]] = {name: text.split() for name, text in _DECLARED["tables"].items()}


def type_of(column: str, table: str = "") -> str:
    """A column that is not declared, such as a covariate among the samples, is a number."""
    if table == "samples" and column not in TABLES[table]:
        return "number"
    names = (f"{column} of {table}", column, column.rstrip("12"))
    return next((_TYPES[name] for name in names if name in _TYPES), "number")


def in_order(columns: Columns, table: str, command: str) -> Columns:
    """As declared. Among the samples, the covariates follow in their own order."""
    order = TABLES.get(f"{table} of {command}") or TABLES[table]
    names = list(columns) if table == "samples" else sorted(columns, key=order.index)
    return {name: columns[name] for name in names}
