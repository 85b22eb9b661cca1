"""Reads a table that may be large a block of rows at a time, with each cell as a number among the
block's spellings."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.errors import InputError
from whinter_cli.io.tables.layout import trimmed
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.io.tables.records import SEPARATORS, Record, split_line
from whinter_cli.io.text import Stream
from whinter_cli.runtime.progress import counted
from whinter_cli.runtime.resources import memory_limit

log = logging.getLogger(__name__)

#: The separator and the header are found among so many lines, or so many characters.
HEAD_LINES = 50
HEAD_CHARACTERS = 1 << 22
BLOCK_CHARACTERS = 1 << 21
#: What is held for a row's or a column's name and place, and the share of the memory that it may
#: all take.
NAME_BYTES = 400
HELD_SHARE = 0.5
#: Twice a spreadsheet's rows, which may all be exported.
MOST_EMPTY_LINES = 1 << 21
_TOO_LARGE = (
    "is beyond the limit of what fits in this job's memory. Ask for more, or convert it to PLINK's"
    " format."
)


@dataclass(frozen=True)
class Block:
    lines: list[int]
    #: (row, column) places among the `spellings`.
    codes: np.ndarray
    spellings: list[str]

    def column(self, at: int) -> list[str]:
        return [self.spellings[code] for code in self.codes[:, at].tolist()]

    def rows(self) -> list[Record]:
        cells = np.array(self.spellings, object)[self.codes].tolist()
        return list(zip(self.lines, cells, strict=True))

    def part(self, rows: slice, columns: slice | Ints) -> "Block":
        return Block(self.lines[rows], self.codes[rows, columns], self.spellings)

    def tally(self) -> Counter[str]:
        sizes = np.bincount(self.codes.ravel(), minlength=len(self.spellings))
        tally: Counter[str] = Counter()
        for code in np.flatnonzero(sizes).tolist():
            tally[self.spellings[code]] += int(sizes[code])
        return tally

    def place_of(self, spelling: str) -> tuple[int, int]:
        """The line and the column at which it first comes."""
        is_it = np.array([each == spelling for each in self.spellings])[self.codes]
        row, column = np.unravel_index(is_it.argmax(), is_it.shape)
        return self.lines[row], int(column)


class Grid:
    """Titles and comments above the header are passed over. The header has a cell for each column,
    even where R has left out that of its row names."""

    def __init__(self, stream: Stream, separator: str | None = None, comment: str = "#"):
        self.stream = stream
        self.name = stream.name
        self._comment = comment
        self._unread: Iterator[tuple[int, str]] | None = self._numbered()
        self._head: list[tuple[int, str]] = []
        size = 0
        for number, line in self._unread:
            if self._head or not (comment and line.startswith(comment)):
                self._head.append((number, line))
                size += len(line)
            if len(self._head) >= HEAD_LINES or (size > HEAD_CHARACTERS and len(self._head) > 4):
                break
        self._separator = separator or self._find_separator()
        for at, line in self._head[-1:]:
            self._room(line.count(self._separator), at)
        split = ((at, split_line(line, self._separator)) for at, line in self._head)
        rows = [(at, cells) for at, cells in split if any(cells)]
        start, self.header = _find_header(rows)
        #: The first rows under the header, as they are.
        self.first_rows = rows[start + 1 :]
        if not self.first_rows:
            raise self.error("has no rows under a header. Check that it was written completely.")
        self.line, self._given_header = rows[start]
        if start:
            log.info("%s: the header is on line %d, under a title", self.name, self.line)

    def error(self, problem: str, line: int | None = None) -> InputError:
        return self.stream.error(problem, line)

    def rows(self) -> list[Record]:
        """All that are under the header, for a table that is not wide."""
        return [row for block in self.blocks() for row in block.rows()]

    def blocks(self) -> Iterator[Block]:
        """Of the rows under the header."""
        lines = chain(self._head, self._unread) if self._unread else self._numbered()
        self._unread = None
        width = len(self.header)
        room = self._room(width, self.line)
        batch: list[tuple[int, str]] = []
        size = 0
        for number, line in lines:
            room -= NAME_BYTES + width / 4
            if room < 0:
                raise self.error(_TOO_LARGE, number)
            if number > self.line:
                batch.append((number, line))
                size += len(line) + 20
            if size > BLOCK_CHARACTERS:
                yield self._block(batch)
                batch = []
                size = 0
        if batch:
            yield self._block(batch)

    def _numbered(self) -> Iterator[tuple[int, str]]:
        empty = 0
        for number, line in enumerate(chain.from_iterable(self.stream.blocks()), 1):
            if line and not line.isspace():
                yield number, line
            elif (empty := empty + 1) > MOST_EMPTY_LINES:
                raise self.error("has more empty lines than the limit. Remove them.", number)

    def _room(self, columns: int, line: int) -> float:
        """The bytes that are left for the rows of a table that is so wide."""
        if (room := HELD_SHARE * memory_limit()[0] - NAME_BYTES * columns) < 0:
            raise self.error(_TOO_LARGE, line)
        return room

    def _find_separator(self) -> str:
        """The most trusted one that gives the last lines of the head three cells, or else two."""
        last = [line for _, line in self._head[-5:]]
        widths = {
            mark: np.median([len(split_line(line[:100_000], mark)) for line in last] or [0])
            for mark in SEPARATORS
        }
        fitting = (mark for least in (3, 2) for mark in SEPARATORS if widths[mark] >= least)
        return next(fitting, " ")

    def _block(self, batch: list[tuple[int, str]]) -> Block:
        import pyarrow

        width = len(self.header)
        mark = self._separator
        if block := self._regular_block(batch):
            return block
        rows = [row for at, line in batch if (row := self._row(at, split_line(line, mark)))]
        cells = pyarrow.array([cell for _, cells in rows for cell in cells], pyarrow.large_string())
        return _coded([at for at, _ in rows], cells, width)

    def _regular_block(self, batch: list[tuple[int, str]]) -> Block | None:
        """The quick way, for rows that need no care."""
        import pyarrow.compute

        mark = self._separator
        width = len(self.header)
        texts = [line.strip() if mark == " " else line for _, line in batch]
        starts = (mark, "#", self._comment or "#", self._given_header[0] + mark)
        if any('"' in line or line.startswith(starts) for line in texts):
            return None
        lines = pyarrow.array(texts, pyarrow.large_string())
        if mark == " ":
            cells = pyarrow.compute.ascii_split_whitespace(lines)
        else:
            cells = pyarrow.compute.split_pattern(lines, mark)
        if set(cells.value_lengths().to_pylist()) != {width}:
            return None
        return _coded([at for at, _ in batch], cells.flatten(), width)

    def _row(self, line: int, cells: list[str]) -> Record | None:
        """None for an empty row, a note, or the header again."""
        width = len(self.header)
        filled = trimmed(cells)
        is_note = bool(filled) and cells[0].startswith("#") and len(filled) < width
        if not filled or is_note or filled == trimmed(self._given_header):
            return None
        if len(cells) < width or len(filled) > width:
            raise self.error(
                f"has {counted(len(filled), 'cell')}, but the table has {width} columns. If the"
                " file is cut short, copy it again. Write NA for a missing value.",
                line,
            )
        return line, cells[:width]


def _coded(lines: list[int], cells: Any, width: int) -> Block:
    encoded = cells.dictionary_encode()
    codes = np.frombuffer(encoded.indices.buffers()[1] or b"", np.int32, len(lines) * width)
    spellings = [spelling.strip() for spelling in encoded.dictionary.to_pylist()]
    return Block(lines, codes.reshape(len(lines), width), spellings)


def _find_header(rows: list[Record]) -> tuple[int, list[str]]:
    """Its place among the first rows, and its cells."""
    if len(rows) < 2:
        return 0, []
    sizes = Counter(len(cells) for _, cells in rows[1:] if not cells[0].startswith("#"))
    width = max(sizes, key=lambda size: (sizes[size], size), default=0)
    filled = max(len(trimmed(cells)) for _, cells in rows[1:] if len(cells) == width or not sizes)
    for at, (_, cells) in enumerate(rows[:-1]):
        names = trimmed(cells)
        has_values = any(to_number(cell) is not None for cell in rows[at + 1][1][1:])
        if len(names) == filled - 1 and len(cells) < width and (has_values or filled > 4):
            return at, ["", *names]
        if len(names) >= filled or (len(names) > 2 and 2 * len(names) > filled):
            return at, names
    return 0, trimmed(rows[0][1])
