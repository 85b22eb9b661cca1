"""The one reader of phenotype, covariate and sample-list files."""

import logging
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Samples
from whinter_cli.io.escaping import escape_cell
from whinter_cli.io.tables.layout import Layout, named_layout, plain_name, trimmed, unnamed_layout
from whinter_cli.io.tables.records import (
    SEPARATORS,
    Record,
    is_parquet,
    parquet_records,
    split_line,
    text_records,
)
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

HEAD_ROWS = 200
_PEDIGREE = {"fid", "iid", "sid", "pat", "mat"}


class Table:
    """A table whose rows are joined to the samples of a .fam by ID."""

    def __init__(self, source: Source, samples: Samples, has_values: bool = True):
        self.source, self.samples = source, samples
        # Our own outputs escape some IDs, and must join back too.
        self._unescaped = {escape_cell(name): name for name in (*samples.fid, *samples.iid)}
        self._unescaped.update((name, name) for name in (*samples.fid, *samples.iid))
        self._ids = {*samples.iid, *map(escape_cell, samples.iid)}
        self._rows = parquet_records(source) if is_parquet(source) else None
        self._lines = source.lines() if self._rows is None else []
        self._separator, self.layout = self._find_layout(1 + has_values)
        self.comma_file = self._separator == ";" and bool(
            re.search(rb"\d\0*,\0*\d", source.content)
        )
        ids = self._read([self.layout.iid, self.layout.fid or 0])
        self.line_numbers = [line for line, _ in self._body()]
        self._sample_of_row = self._join(ids[0], None if self.layout.fid is None else ids[1])

    @property
    def value_names(self) -> list[str]:
        """The columns that are not IDs, parents or row names."""
        skipped = (self.layout.fid, self.layout.iid)
        names = [name for at, name in enumerate(self.layout.names) if at not in skipped]
        return [
            name
            for name in names
            if name and plain_name(name) not in _PEDIGREE and name not in ("Unnamed: 0", "...1")
        ]

    def find(self, name: str) -> str | None:
        """The column called `name`, in any letter case if that leaves no doubt."""
        if name in self.layout.names:
            return name
        alike = {other for other in self.layout.names if other.lower() == name.lower()}
        return alike.pop() if len(alike) == 1 else None

    def require(self, name: str, option: str) -> str:
        if found := self.find(name):
            return found
        raise self.source.error(
            f"has no column '{name}'. Give {option} one of: {listed(self.value_names, 20)}."
        )

    def columns(self, names: list[str]) -> list[list[str]]:
        """Every row's cell in each column, joined or not."""
        for name in names:
            if self.layout.names.count(name) > 1:
                raise self.source.error(
                    f"two columns are called '{name}'. Rename one.", self.layout.line
                )
        return self._read([self.layout.names.index(name) for name in names])

    def listed_samples(self) -> np.ndarray:
        return np.isin(np.arange(len(self.samples)), self._sample_of_row)

    def rows_of_samples(self, name: str, values: list[object]) -> Ints:
        """Each sample's row, or -1. Repeated rows must agree in `values`, the column `name`."""
        rows = np.full(len(self.samples), -1)
        for row, sample in enumerate(self._sample_of_row):
            if sample >= 0 and rows[sample] < 0:
                rows[sample] = row
            elif sample >= 0 and values[row] != values[rows[sample]]:
                raise self.source.error(
                    f"sample {self.samples.label(sample)} is also on line"
                    f" {self.line_numbers[rows[sample]]}, with another '{name}'."
                    " Keep one of the two.",
                    self.line_numbers[row],
                )
        return rows

    def _find_layout(self, least: int) -> tuple[str, Layout]:
        if self._rows is not None:
            heads = {"\t": self._rows[:HEAD_ROWS]}
        else:
            lines = list(
                islice(
                    ((at, line) for at, line in enumerate(self._lines, 1) if line.strip()),
                    HEAD_ROWS,
                )
            )
            heads = {
                s: [(at, cells) for at, line in lines if any(cells := split_line(line, s))]
                for s in SEPARATORS
            }
        found = []
        for rank, (separator, head) in enumerate(heads.items()):
            named = named_layout(head, self._ids, least)
            if layout := named or unnamed_layout(head, self._ids, least):
                body = [
                    cells for line, cells in head if line > layout.line and len(cells) > layout.iid
                ]
                matched = sum(cells[layout.iid] in self._ids for cells in body)
                # A header such as "FID IID<tab>y" must not pass for two columns.
                whole = not any(
                    {"fid", "iid"} & set(name.lower().lstrip("#").split())
                    for name in layout.names
                    if " " in name
                )
                merit = named is not None and whole, matched, len(layout.names) > 1, -rank
                found.append((merit, separator, layout))
        if not found:
            raise self.source.error(
                "holds no table of samples. It needs one row a sample, with its ID"
                + (" and at least one value." if least > 1 else ".")
            )
        _, separator, layout = max(found, key=lambda candidate: candidate[0])
        for line, cells in heads[separator]:
            is_row = len(cells) >= len(layout.names) > layout.iid and cells[layout.iid] in self._ids
            if line < layout.line and is_row and not cells[0].startswith("#"):
                raise self.source.error(
                    f"this row is above the header on line {layout.line}. Move the header up.", line
                )
        return separator, layout

    def _body(self) -> Iterator[Record]:
        layout, width = self.layout, len(self.layout.names)
        if self._rows is not None:
            records: Iterator[Record] = iter(self._rows[layout.line :])
        else:
            records = text_records(self.source, self._lines, self._separator, layout.line)
        for line, cells in records:
            if cells[0].startswith("#") and cells[0] not in self._unescaped:
                continue
            if layout.has_header and trimmed(cells) == layout.names:
                continue  # The header again, as in files joined with cat.
            if len(cells) < width or any(cells[width:]):
                raise self.source.error(
                    f"has {counted(max(len(trimmed(cells)), min(len(cells), width)), 'cell')}, but"
                    f" the table has {counted(width, 'column')}."
                    " Write NA for a missing value, quote a cell that holds the separator, and"
                    " start a note with #.",
                    line,
                )
            yield line, cells

    def _read(self, places: list[int]) -> list[list[str]]:
        rows = [[cells[at] for at in places] for _, cells in self._body()]
        if not rows:
            raise self.source.error("has a header but no rows. Check that the file is complete.")
        return [list(column) for column in zip(*rows, strict=True)]

    def _join(self, iids: list[str], fids: list[str] | None) -> list[int]:
        by_iid: dict[str, list[int]] = {}
        for sample, iid in enumerate(self.samples.iid):
            by_iid.setdefault(iid, []).append(sample)
        joined, other_family = [], 0
        for row, iid in enumerate(iids):
            found = namesakes = by_iid.get(self._unescaped.get(iid, iid), [])
            if fids is not None:
                found = [
                    s for s in namesakes if self.samples.fid[s] == self._unescaped.get(fids[row])
                ]
                other_family += bool(namesakes and not found)
            if len(found) > 1:
                families = listed([self.samples.fid[sample] for sample in found])
                raise self.source.error(
                    f"IID '{iid}' is in families {families} of the .fam. Add a FID column.",
                    self.line_numbers[row],
                )
            joined.append(found[0] if found else -1)
        matched = len(set(joined) - {-1})
        if not matched:
            raise self._no_overlap(
                iids[0] if fids is None else f"{fids[0]} {iids[0]}", other_family
            )
        log.info(
            "%s: %s matched; %s not in the .fam, %s not in the file",
            self.source.name,
            counted(matched, "sample"),
            counted(joined.count(-1), "row"),
            counted(len(self.samples) - matched, "sample"),
        )
        if other_family:
            log.warning(
                "%s: the IID but not the FID is in the .fam for %s, left out",
                self.source.name,
                counted(other_family, "row"),
            )
        self._warn_of_near_misses(
            [
                iid
                for iid, sample in zip(iids, joined, strict=True)
                if sample < 0 and iid not in by_iid
            ],
            set(joined),
        )
        return joined

    def _warn_of_near_misses(self, strangers: list[str], joined: set[int]) -> None:
        def loose(name: str) -> str:
            return name.lower().removesuffix(".0").lstrip("0")

        absent = {
            loose(iid): iid for sample, iid in enumerate(self.samples.iid) if sample not in joined
        }
        if near := [iid for iid in strangers if loose(iid) in absent]:
            log.warning(
                "%s: %s left out for differing from the .fam only in case or zeros, such as '%s'"
                " and '%s'. A spreadsheet may have changed them.",
                self.source.name,
                counted(len(near), "ID"),
                near[0],
                absent[loose(near[0])],
            )

    def _no_overlap(self, example: str, other_family: int) -> InputError:
        remedy = (
            "The IIDs match but the FIDs do not: correct the FID column, or remove it."
            if other_family
            else "Use the .fam's IDs, spelled the same, under the header FID IID or IID."
        )
        return self.source.error(
            f"no sample is also in the .fam. This file has '{example[:80]}', and the .fam has"
            f" '{self.samples.label(0)}'. {remedy}"
        )
