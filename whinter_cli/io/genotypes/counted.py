"""What the genotype formats that are plain tables share. They are read whole, at once."""

import sys
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import count

import numpy as np

from whinter_cli.arrays import Calls, Floats, Ints
from whinter_cli.genetics.cohort import Variants, positions_of_centimorgans
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.genotypes.plink_text import MAX_BYTES
from whinter_cli.io.genotypes.source import SingleFile
from whinter_cli.io.tables.layout import trimmed
from whinter_cli.io.tables.numbers import is_missing, to_number
from whinter_cli.io.tables.records import SEPARATORS, Record, split_line, text_records
from whinter_cli.io.text import Source, read_source
from whinter_cli.runtime.progress import counted


class CountedTable(SingleFile):
    _genotypes: Genotypes

    def __init__(self, given: str):
        super().__init__(given)
        self._files: list[str] = []
        self._checksums: dict[str, str] = {}

    def read(self, path: str, held: Source | None = None) -> Source:
        """The first file is the format's own."""
        source = held or read_source(path, MAX_BYTES)
        self._checksums[f"part{len(self._files)}" if self._files else self.option] = source.checksum
        self._files.append(path)
        return source

    def hold(self, counts: Calls, ploidy: int = 2) -> None:
        """(variant, sample) copies of the counted allele, negative where missing."""
        if ploidy > 2:
            called = np.maximum(np.sum(counts >= 0, axis=1), 1)
            self.polyploid_frequency = counts.clip(min=0).sum(axis=1) / (ploidy * called)
            counts = np.where(counts <= 0, counts, 1 + (counts == ploidy)).astype(np.int8)
        self._genotypes = Genotypes.from_calls(counts)

    def files(self) -> list[str]:
        return self._files

    def checksums(self) -> dict[str, str]:
        return self._checksums

    @cached_property
    def variants_checksum(self) -> str:
        return self._checksums[self.option]

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        return self._genotypes[variants].of_samples(samples)


class CodedCells:
    """A table's body with each cell as a number among its `spellings`, which are few."""

    def __init__(self, rows: Iterable[list[str]]):
        numbers: dict[str, int] = defaultdict(count().__next__)
        coded = [np.fromiter(map(numbers.__getitem__, row), np.int32) for row in rows]
        self.codes = np.array(coded)
        self.spellings = list(numbers)

    def first_row_with(self, spelling: str) -> int:
        return int((self.codes == self.spellings.index(spelling)).any(axis=1).argmax())


def table_rows(source: Source, separator: str | None = None, comment: str = "#") -> list[Record]:
    """The header and the rows below it, of which there is one at least."""
    lines = source.lines()
    for at, line in enumerate(lines):
        if line.strip() and not (comment and line.startswith(comment)):
            break
        lines[at] = ""
    head = [line for line in lines if line.strip()][:3]
    splitting = (mark for mark in SEPARATORS if head and len(split_line(head[-1], mark)) > 1)
    rows = list(text_records(source, lines, separator or next(splitting, " ")))
    if len(rows) < 2:
        raise source.error("has no rows under a header. Check that it was written completely.")
    return rows


def require_width(source: Source, rows: list[Record], width: int) -> None:
    """Empty cells beyond it are cut off."""
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise source.error(
                f"has {counted(len(trimmed(cells)), 'cell')}, but the table has {width} columns. If"
                " the file is cut short, copy it again. Write NA for a missing value.",
                line,
            )
        del cells[width:]


def read_places(source: Source, cells: list[str], lines: list[int]) -> Floats:
    """NaN for an unknown one."""
    places = np.full(len(cells), np.nan)
    for at, cell in enumerate(cells):
        if (number := to_number(cell)) is not None and abs(number) < 1e15:
            places[at] = number
        elif not is_missing(cell) and cell != "-":
            problem = f"the position '{cell[:40]}' is not a number. Correct it, or write NA."
            raise source.error(problem, lines[at])
    return places


def as_base_pairs(name: str, places: Floats, are_centimorgans: bool | None = None) -> Ints:
    """Left unsaid, places that are all under 1,000, or not all whole, are centimorgans."""
    known = places[~np.isnan(places)]
    if are_centimorgans is None:
        are_centimorgans = bool(known.any() and (known.max() < 1000 or np.any(known % 1)))
    if not are_centimorgans or not len(known):
        return np.nan_to_num(places).round().astype(np.int64)
    return positions_of_centimorgans(name, places)


def make_variants(
    chrom: Iterable[str], names: Iterable[str], pos: Ints, allele: str = "B", other: str = "A"
) -> Variants:
    chroms = np.array([sys.intern(name or "0") for name in chrom], object)
    snps = np.array([name or "." for name in names], object)
    alleles, others = (np.full(len(pos), letter, object) for letter in (allele, other))
    return Variants(chroms, snps, pos, alleles, others)
