"""Cuts a scan into tiles, and scans one. Threads and Dask workers both run this code."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan import kernel
from whinter_cli.scan.bits import padded
from whinter_cli.scan.rounding import COARSE, RoundedDual, by_chunk
from whinter_cli.scan.simd import CHUNK_GROUPS, CHUNK_SAMPLES, GROUP_ROWS, ROW_BYTES

# Partners whose totals are in cache at once: 128 kB, for any L2.
STRIP = 1024
# In samples x pairs. A core does several 10^11 a second.
SMALLEST_TILE, LARGEST_TILE = 2e9, 2e11
TILES_PER_SCAN = 64
Found = TypeVar("Found", covariant=True)


class ScanMatrix:
    """Packed features, and the same bits cut into the kernel's groups."""

    def __init__(self, bits: Words, samples: int):
        self.bits, self.samples = bits, samples
        self.packed = bits.view(np.uint8)
        chunks = -(-samples // CHUNK_SAMPLES)
        self.codes = np.empty((chunks, bits.shape[1], len(bits)), np.uint64)
        kernel.write_codes(self.packed, self.codes)


@dataclass(frozen=True)
class Query:
    """Asks for each branch's best `kept` pairs whose absolute score is above `floor`."""

    dual: RoundedDual
    floor: float
    kept: int

    def run(self, matrix: ScanMatrix, branches: Ints) -> "Findings":
        return scan_tile(matrix, self, branches)


class Findings(NamedTuple):
    """The pairs kept, and for each branch of the tile a bound on all its other pairs."""

    branches: Ints
    partners: Ints
    rest: Floats


class Search(Protocol[Found]):
    """What to look for in each tile. It is sent to wherever the tile is scanned."""

    def run(self, matrix: ScanMatrix, branches: Ints) -> Found: ...


class Scanner(Protocol):
    def load(self, bits: Words, samples: int) -> None:
        """Set the features that later scans search."""

    def scan(self, query: Search[Found], tiles: Sequence[Ints]) -> Iterator[tuple[int, Found]]:
        """Each tile's number and findings, in any order."""


class ThreadScanner:
    def __init__(self, workers: Workers):
        self._workers = workers

    def load(self, bits: Words, samples: int) -> None:
        self.__dict__.pop("_matrix", None)  # Free the old codes before making the new.
        self._matrix = ScanMatrix(bits, samples)

    def scan(self, query: Search[Found], tiles: Sequence[Ints]) -> Iterator[tuple[int, Found]]:
        return enumerate(self._workers.map(lambda t: query.run(self._matrix, t), tiles))


def cut_tiles(branches: Ints, samples: int, lanes: int) -> list[Ints]:
    """Runs of whole blocks of ascending `branches` that cost about the same, the last first."""
    if not len(branches):
        return []
    starts = np.arange(len(branches) % -lanes, len(branches), lanes)
    work = np.cumsum(branches[starts + lanes - 1] * float(lanes * samples))
    size = np.clip(work[-1] / TILES_PER_SCAN, SMALLEST_TILE, LARGEST_TILE)
    cuts = starts[1:][np.diff((work[-1] - work) // size) != 0]
    return np.split(branches, cuts)[::-1]


def scan_tile(matrix: ScanMatrix, query: Query, branches: Ints) -> Findings:
    dual, planes = query.dual, matrix.bits.shape[1]
    scan, lane_type, total_type = (
        (kernel.scan_coarse, np.uint8, np.int16)
        if dual.lane_bits == COARSE
        else (kernel.scan_fine, np.uint16, np.int32)
    )
    levels = by_chunk(dual.levels)
    rounded = (
        padded(dual.theta),
        padded(np.maximum([dual.error, -dual.error], 0.0)),
        levels.ravel(),
        planes * np.maximum(-levels, 0).sum(axis=1),
        dual.step / planes**2,
    )
    scratch = (
        np.empty(dual.lanes),
        np.zeros((2, ROW_BYTES), np.uint8),
        _aligned_zeros(levels.size, dual.lanes, lane_type),
        _aligned_zeros(CHUNK_GROUPS * GROUP_ROWS, dual.lanes, lane_type),
        _aligned_zeros(STRIP, dual.lanes, total_type),
        _aligned_zeros(3, dual.lanes, total_type),
    )
    branches = np.array(branches, np.int64)
    partners = np.full((len(branches), query.kept), -1)
    rest = np.zeros(len(branches))
    found = partners, np.zeros(partners.shape), rest
    scan(
        matrix.bits, matrix.packed, matrix.codes, *rounded, query.floor, branches, *found, *scratch
    )
    rows, places = np.nonzero(partners >= 0)
    return Findings(branches[rows], partners[rows, places], rest)


def _aligned_zeros(rows: int, lanes: int, dtype: type[np.integer]) -> np.ndarray:
    size = rows * lanes * np.dtype(dtype).itemsize
    memory = np.zeros(size + ROW_BYTES, np.uint8)
    start = -memory.ctypes.data % ROW_BYTES
    return memory[start : start + size].view(dtype).reshape(rows, lanes)
