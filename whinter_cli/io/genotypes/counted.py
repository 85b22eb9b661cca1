"""What the genotype formats that are plain tables share.

A table is read twice. The first pass gathers its names and spellings, from which its reading is
settled. The second packs each block of calls into two bits each.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Calls, Ints
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.genotypes.source import SingleFile
from whinter_cli.io.genotypes.spellings import UnknownCallError
from whinter_cli.io.tables.grid import Block, Grid
from whinter_cli.io.text import Stream
from whinter_cli.io.workbook import split_sheet
from whinter_cli.packed.bits import WORD_BITS

#: Genotypes have few spellings, and even dosages to six places have no more than this.
MOST_SPELLINGS = 2_100_000


class CallArea(NamedTuple):
    """Where a table's calls are: below so many rows under its header, and in these columns."""

    grid: Grid
    skipped_rows: int
    columns: slice | Ints

    def blocks(self) -> Iterator[tuple[Block, Block]]:
        """Whole rows, and their calls."""
        left = self.skipped_rows
        for block in self.grid.blocks():
            rows = slice(left, None)
            left = max(left - len(block.lines), 0)
            if block.lines[rows]:
                yield block.part(rows, slice(None)), block.part(rows, self.columns)

    def survey(self, leading: Sequence[int]) -> "Survey":
        """With the cells of those columns, which describe the rows."""
        survey = Survey([], [[] for _ in leading], Counter())
        for rows, calls in self.blocks():
            survey.lines.extend(rows.lines)
            for at, cells in zip(leading, survey.leading, strict=True):
                cells += rows.column(at)
            survey.sizes.update(calls.tally())
            if len(survey.sizes) > MOST_SPELLINGS:
                problem = "has more different values than the limit for genotypes. Round them."
                raise self.grid.error(problem, rows.lines[-1])
        if not survey.sizes:
            raise self.grid.error("lists no calls. Check that it was written completely.")
        return survey

    @contextlib.contextmanager
    def blaming(self) -> Iterator[None]:
        """An unknown call gets its line and its column."""
        try:
            yield
        except UnknownCallError as error:
            cell = error.spelling
            holding = (calls for _, calls in self.blocks() if cell in calls.tally())
            line, column = next(holding).place_of(cell)
            title = np.array(self.grid.header, object)[self.columns][column]
            problem = f"'{cell[:30]}' {error.problem} It is in the column '{title[:60]}'."
            raise self.grid.error(problem, line) from None


class Survey(NamedTuple):
    lines: list[int]
    leading: list[list[str]]
    #: How many calls have each spelling.
    sizes: Counter[str]


class Packer:
    """Takes calls by rows of SNPs or of samples."""

    def __init__(self, snps: int, samples: int, ploidy: int = 2):
        self.genotypes = Genotypes(
            np.zeros((snps, 2, -(-samples // WORD_BITS)), np.uint64), samples
        )
        self.ploidy = ploidy
        #: For a polyploid: each SNP's copies, and its calls.
        self.totals = np.zeros((2, snps))

    def fill(
        self, area: CallArea, by_marker: bool, decode: Callable[[Block, slice], Calls]
    ) -> None:
        """`decode` takes a block of calls and its SNPs, and gives the copies in that shape."""
        done = 0
        for _, block in area.blocks():
            rows = slice(done, done := done + len(block.lines))
            snps = rows if by_marker else slice(None)
            calls = decode(block, snps)
            calls = self._as_diploid(calls if by_marker else calls.T, snps)
            if by_marker:
                self.genotypes.bits[rows] = Genotypes.from_calls(calls).bits
                continue
            # The block starts within a word, whose earlier samples keep their bits.
            first, within = divmod(rows.start, WORD_BITS)
            bits = Genotypes.from_calls(np.pad(calls, ((0, 0), (within, 0)))).bits
            self.genotypes.bits[:, :, first : first + bits.shape[2]] |= bits

    def _as_diploid(self, calls: Calls, snps: slice) -> Calls:
        if self.ploidy > 2:
            self.totals[:, snps] += calls.clip(min=0).sum(axis=1), np.sum(calls >= 0, axis=1)
            calls = np.where(calls <= 0, calls, 1 + (calls == self.ploidy))
        return np.ascontiguousarray(calls, np.int8)


class CountedTable(SingleFile):
    genotypes: Genotypes

    def __init__(self, given: str):
        super().__init__(given)
        self._streams: dict[str, Stream] = {}

    def open(self, path: str, held: Stream | None = None) -> Stream:
        """The first file is the format's own."""
        return self._streams.setdefault(path, held or Stream.of(path))

    def hold(self, packer: Packer) -> None:
        self.genotypes = packer.genotypes
        if packer.ploidy > 2:
            copies, called = packer.totals
            self.polyploid_frequency = copies / (packer.ploidy * np.maximum(called, 1))

    def files(self) -> list[str]:
        return [split_sheet(path)[0] for path in self._streams]

    def checksums(self) -> dict[str, str]:
        return {
            f"part{at}" if at else self.option: stream.checksum()
            for at, stream in enumerate(self._streams.values())
        }

    @cached_property
    def variants_checksum(self) -> str:
        return self.checksums()[self.option]

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        return self.genotypes[variants].of_samples(samples)
