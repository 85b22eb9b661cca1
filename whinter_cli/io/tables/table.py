"""The one reader of phenotype, covariate and sample-list files."""

import logging
import re
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.genetics.cohort import Samples
from whinter_cli.io.tables import readings, records, roles
from whinter_cli.io.tables.joining import Joiner
from whinter_cli.io.tables.layout import find_layout, trimmed
from whinter_cli.io.tables.numbers import is_missing, looks_numeric
from whinter_cli.io.tables.pasted_names import leading_words, unpasted
from whinter_cli.io.tables.records import SEPARATORS, Record, split_line
from whinter_cli.io.tables.tassel import without_tassel_marks
from whinter_cli.io.text import IdColumns, Source, Sources
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

HEAD_ROWS = 200
# Where the first rows name no sample, so many columns are searched to their ends.
MOST_WEIGHED = 100
# A larger table is split a row at a time, so that only the wanted columns are in memory.
REGULAR_BYTES = 1 << 26
_ROW_NUMBERS = ("Unnamed: 0", "...1")
_DECIMAL_COMMA = re.compile(rb"\d\0*,\0*\d")


class Table:
    """A table whose rows are joined to the samples of a .fam by ID."""

    def __init__(
        self,
        source: Source,
        samples: Samples,
        has_values: bool = True,
        may_be_unrelated: bool = False,
        id_columns: IdColumns = IdColumns(),  # noqa: B008
    ):
        self.source = source
        self.samples = samples
        self._may_be_unrelated = may_be_unrelated
        self._rows = records.parquet_records(source) if records.is_parquet(source) else None
        self._lines = without_tassel_marks(source, source.lines()) if self._rows is None else []
        rows = (cells for _, cells in self._rows) if self._rows else map(leading_words, self._lines)
        own = unpasted(samples, rows)
        joiner = Joiner(source, own, may_be_unrelated)
        self._names = joiner.names
        self._ids = joiner.ids
        self._separator, self.layout = find_layout(source, self._heads(), self._ids, 1 + has_values)
        self.comma_file = self._separator == ";" and bool(_DECIMAL_COMMA.search(source.content))
        self._regular = regular = self._regular_cells()
        self._kept: np.ndarray | None = None
        self.line_numbers = list(regular[0]) if regular else [line for line, _ in self._body()]
        self._has_moved_ids = False
        if self.layout.has_header:
            self._weigh_id_columns(id_columns, own)
        iids, leading = self._read([self.layout.iid, self.layout.fid or 0])
        fids = None if self.layout.fid is None else leading
        title = self.layout.names[self.layout.iid]
        self._ids_of_rows = (fids or iids, iids)
        self._sample_of_row = joiner.join(iids, fids, title, self.line_numbers)
        #: The columns of a .fam's father, mother and sex, if this is laid out as one.
        self.pedigree = self._find_pedigree() if has_values else []

    def _weigh_id_columns(self, given: IdColumns, samples: Samples) -> None:
        """The header has placed the IDs by its titles and its first rows. All rows now have a say,
        unless a title is PLINK's own."""
        layout = self.layout
        names = layout.names
        named = [self.find(name) for name in given.named]
        if named and all(named):
            *family, iid = (names.index(name or "") for name in named)
            self.layout = replace(layout, fid=family[0] if family else None, iid=iid)
            self._has_moved_ids = True
            return
        if roles.plain_name(names[layout.iid]) in ("iid", "id2") or layout.types:
            return
        taken = {self.find(name) for name in given.ruled_out}
        head = [cells for _, cells in islice(self._body(), HEAD_ROWS)]
        free = [at for at, name in enumerate(names) if name not in taken and names.count(name) == 1]
        hits = [at for at in free if at == layout.iid or any(row[at] in self._ids for row in head)]
        if len(names) == 2 and any(row[layout.iid] in self._ids for row in head):
            hits = [layout.iid]  # The other one is needed for the values.
        elif not any(row[at] in self._ids for at in hits for row in head):
            hits = free[:MOST_WEIGHED]
        columns = dict(zip((names[at] for at in hits), self._read(hits), strict=True))
        title = readings.id_column(self.source.name, columns, self._ids)
        iid = layout.iid if title is None else names.index(title)
        fid = layout.fid if iid == layout.iid else iid - 1 if iid else None
        # The column before the IDs holds families only if its title or its values say so.
        if fid is not None and title is not None and not roles.is_family(names[fid]):
            fids, iids = self._read([fid, iid])
            known = set(samples.ids())
            pairs = [pair for pair in zip(fids, iids, strict=True) if pair[1] in self._ids]
            agreeing = sum(pair[0] in ("0", pair[1]) or pair in known for pair in pairs)
            are_families = 2 * agreeing > len(pairs)
            fid = fid if fid in free and names[fid] and are_families else None
        self._has_moved_ids = iid != layout.iid or fid != layout.fid
        self.layout = replace(layout, fid=fid, iid=iid)

    @property
    def ids(self) -> Iterator[tuple[str, str]]:
        """Each row's FID and IID. A table with no FIDs repeats the IID."""
        return zip(*self._ids_of_rows, strict=True)

    @property
    def value_names(self) -> list[str]:
        """The columns that are not IDs, parents or row names."""
        layout = self.layout
        skipped = ("", *_ROW_NUMBERS, *self.pedigree[:2])
        # In a field book, the columns before the lines' describe the plots.
        start = layout.iid * self._has_moved_ids
        ordered = sorted(enumerate(layout.names), key=lambda column: column[0] < start)
        return [
            name
            for at, name in ordered
            if at not in (layout.fid, layout.iid)
            and name not in skipped
            and not (roles.is_pedigree(name) and not self._is_measurement(name))
            and self.oxford_type(name) != "0"
        ]

    def oxford_type(self, name: str) -> str:
        return self.layout.types[self.layout.names.index(name)] if self.layout.types else ""

    def is_sex(self, name: str) -> bool:
        return roles.is_sex(name) or name in self.pedigree[2:]

    def is_parent(self, name: str) -> bool:
        """Whether it certainly is, and does not only look so."""
        is_in_fam = name in self.pedigree[:2] and roles.is_named_like_fam(self.source.name)
        return (roles.is_parent(name) and not self._is_measurement(name)) or is_in_fam

    def _is_measurement(self, name: str) -> bool:
        """Whether a column that is named like a parent, as MAT for maturity is, holds none."""
        names = self.layout.names
        if not roles.is_parent(name) or names.count(name) > 1:
            return False
        given = {cell for cell in self.columns([name])[0] if not is_missing(cell)} - {"0", "-9"}
        if not given or not all(map(looks_numeric, given)) or given <= self._ids:
            return False
        is_surely_parent = sum(map(roles.is_parent, names)) > 1 or len(name) > 3
        return not (is_surely_parent and all(cell.isdecimal() for cell in given))

    def means_the_same(self, other: "Table") -> bool:
        """Whether a column name in both is one column. Made-up names mean nothing elsewhere."""
        named = self.layout.has_header and other.layout.has_header
        return named or self.source.content == other.source.content

    def _find_pedigree(self) -> list[str]:
        layout = self.layout
        names = layout.names[layout.iid + 1 : layout.iid + 4]
        if len(names) < 3 or len(set(layout.names)) < len(layout.names) or layout.types:
            return []
        names_both_parents = all(map(roles.is_parent, names[:2]))
        if layout.has_header and (names_both_parents or not roles.is_sex(names[2])):
            return []
        if not layout.has_header and roles.is_named_like_fam(self.source.name):
            return names
        fathers, mothers, sexes = self.columns(names)
        if not roles.looks_like_pedigree(fathers, mothers, sexes, self._ids):
            return []
        if {*fathers, *mothers} != {"0"}:
            log.warning(
                f"{self.source.name}: '{names[0]}' and '{names[1]}' look like a pedigree's parents,"
                " so they are neither traits nor covariates. If they are not, name them with"
                " --pheno-name or --covar-name."
            )
        return names

    def find(self, name: str) -> str | None:
        """The column called `name`, in any letter case if that leaves no doubt."""
        if name in self.layout.names:
            return name
        alike = {other for other in self.layout.names if other.lower() == name.lower()}
        return alike.pop() if len(alike) == 1 else None

    def require(self, name: str, option: str) -> str:
        if found := self.find(name):
            return found
        choices = listed(self.value_names, 20)
        raise self.source.error(f"has no column '{name}'. Give {option} one of: {choices}.")

    def columns(self, names: list[str]) -> list[list[str]]:
        """Every row's cell in each column, joined or not."""
        for name in names:
            if self.layout.names.count(name) > 1:
                problem = f"two columns are called '{name}'. Rename one."
                raise self.source.error(problem, self.layout.line)
        return self._read([self.layout.names.index(name) for name in names])

    def with_cells_kept(self) -> "Table":
        """Saves splitting every row anew for each column that is asked for."""
        if not self._regular and self.line_numbers:
            width = len(self.layout.names)
            kept = np.empty((len(self.line_numbers), width), np.dtypes.StringDType())
            for row, (_, cells) in enumerate(self._body()):
                kept[row] = cells[:width]
            self._kept = kept
        return self

    def by_record(self) -> tuple["Table", Ints]:
        """The table with each row as a sample of its own, and whose each of those is. IDs that
        have no genotypes are numbered on from the samples."""
        table = copy(self)
        table.samples = Samples(*(np.array(each, object) for each in self._ids_of_rows))
        table._sample_of_row = np.arange(len(self._sample_of_row))
        names = table.samples.fid + "\t" + table.samples.iid
        strangers = len(self.samples) + np.unique(names, return_inverse=True)[1]
        return table, np.where(self._sample_of_row >= 0, self._sample_of_row, strangers)

    def lines_of_samples(self) -> Ints:
        rows = self.rows_of_samples("", [0] * len(self.line_numbers))
        return np.append(self.line_numbers, 0)[rows]

    def listed_samples(self) -> np.ndarray:
        return np.isin(np.arange(len(self.samples)), self._sample_of_row)

    def rows_of_samples(self, name: str, values: list[object]) -> Ints:
        """Each sample's row, or -1. Repeated rows must agree in `values`, the column `name`."""
        rows = np.full(len(self.samples), -1)
        joined = np.flatnonzero(self._sample_of_row >= 0)
        if np.bincount(self._sample_of_row[joined]).max(initial=0) <= 1:
            rows[self._sample_of_row[joined]] = joined
            return rows
        for row, sample in enumerate(self._sample_of_row.tolist()):
            if sample >= 0 and rows[sample] < 0:
                rows[sample] = row
            elif sample >= 0 and values[row] != values[rows[sample]]:
                raise self.source.error(
                    f"sample {self.samples.label(sample)} is also on line"
                    f" {self.line_numbers[rows[sample]]}, with another '{name}'."
                    " Give each sample one row. For repeated records, such as plots or visits, name"
                    " the columns of --pheno that tell them apart with --records.",
                    self.line_numbers[row],
                )
        return rows

    def _heads(self) -> dict[str, list[Record]]:
        """The first rows, as each separator splits them."""
        if self._rows is not None:
            return {"\t": self._rows[:HEAD_ROWS]}
        filled = ((at, line) for at, line in enumerate(self._lines, 1) if line.strip())
        lines = list(islice(filled, HEAD_ROWS))
        return {
            s: [(at, cells) for at, line in lines if any(cells := split_line(line, s))]
            for s in SEPARATORS
        }

    def _regular_cells(self) -> tuple[range, list[str]] | None:
        """The line numbers and all cells in a row, for a body with nothing that needs care."""
        first = max(self.layout.line, self.layout.second_line)
        width = len(self.layout.names)
        lines = self._lines[first:]
        separator = self._separator
        lines = lines[:-1] if lines[-1:] == [""] else lines
        text = f"{separator}\0{separator}".join(lines)
        if not text.isascii() or len(text) > REGULAR_BYTES or re.search(r'["#]', text):
            return None
        if separator != " " and re.search(r"[^\S\t]" if separator == "\t" else r"\s", text):
            return None
        cells = text.split(None if separator == " " else separator)
        if not records.has_marked_rows(cells, len(lines), width):
            return None
        ids = cells[self.layout.iid :: width + 1]
        if "" in ids or (self.layout.has_header and self.layout.names[self.layout.iid] in ids):
            return None
        return range(first + 1, first + 1 + len(lines)), cells

    def _body(self) -> Iterator[Record]:
        layout = self.layout
        width = len(self.layout.names)
        if self._rows is not None:
            rows: Iterator[Record] = iter(self._rows[layout.line :])
        else:
            rows = records.text_records(self.source, self._lines, self._separator, layout.line)
        for line, cells in rows:
            is_note = cells[0].startswith("#") and cells[0] not in self._names
            if is_note or line == layout.second_line:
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
        if self._regular:
            return [self._regular[1][at :: len(self.layout.names) + 1] for at in places]
        if self._kept is not None:
            return [self._kept[:, at].tolist() for at in places]
        rows = [[cells[at] for at in places] for _, cells in self._body()]
        if not rows and not self._may_be_unrelated:
            raise self.source.error("has a header but no rows. Check that the file is complete.")
        return [list(column) for column in zip(*rows, strict=True)] or [[] for _ in places]


def open_table(sources: Sources, path: str, samples: Samples) -> Table:
    read = partial(Table, sources[path], samples, id_columns=sources.id_columns)
    if sources.tables is None:
        return read()
    return sources.tables.once(path, lambda: read().with_cells_kept())
