"""Cuts a scan into tiles, and scans one. Threads and Dask workers both run this code."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Words
from whinter_cli.packed.bits import aligned_zeros, pack_bits, padded
from whinter_cli.packed.scratch import zeros_beside
from whinter_cli.packed.subset import of_samples
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.block_scores import SLOTS, write_codes
from whinter_cli.scan.counting_scan import CountedMatrix
from whinter_cli.scan.near_copies import Chains, bound_from_copies, build_chains
from whinter_cli.scan.rounding import COARSE, RoundedDual, SortedDual, by_chunk
from whinter_cli.scan.table_scan import scan_coarse, scan_fine
from whinter_cli.scan.table_vectors import CHUNK_GROUPS, CHUNK_SAMPLES, GROUP_ROWS, ROW_BYTES

# Roots whose totals are in cache at once: 128 kB, for any L2. A power of two.
STRIP = 1024
# In samples x pairs. A core does several 10^11 a second.
SMALLEST_TILE = 2e9
LARGEST_TILE = 2e11
TILES_PER_SCAN = 64
# With fewer, tiles that can spread over the threads do better one after another.
TILES_PER_THREAD = 4
Kernels = tuple[Callable[..., None], Callable[..., None]]
Found = TypeVar("Found", covariant=True)


class ScanMatrix:
    """Packed features, and the layouts of them that scans have needed so far."""

    def __init__(self, bits: Words, samples: int, workers: Workers | None = None):
        self.bits = bits
        self.samples = samples
        self.workers = workers or Workers()
        self._tables: tuple[Words, Chains] | None = None
        self._counted: CountedMatrix | None = None
        self._part: tuple[Flags, ScanMatrix] | None = None
        self._lock = threading.Lock()

    def of_samples(self, chosen: Flags) -> "ScanMatrix":
        """The last one that was asked for is kept."""
        with self._lock:
            if self._part is None or not np.array_equal(self._part[0], chosen):
                self._part = None
                bits = of_samples(self.bits, chosen, self.workers)
                self._part = chosen, ScanMatrix(bits, int(chosen.sum()), self.workers)
            return self._part[1]

    def tables(self) -> tuple[Words, Chains]:
        """Chains of near copies, and their roots cut into the tables' groups."""
        with self._lock:
            if self._tables is None:
                chains = build_chains(self.bits, self.samples, self.workers)
                roots = np.flatnonzero(chains.links == 0)
                chunks = -(-self.samples // CHUNK_SAMPLES)
                codes = zeros_beside(self.bits, (chunks, self.bits.shape[1], len(roots)))
                write_codes(self.bits.view(np.uint8), roots, codes)
                self._tables = codes, chains
            return self._tables

    def counted(self) -> CountedMatrix:
        with self._lock:
            self._counted = self._counted or CountedMatrix(self.bits, self.workers)
            return self._counted

    def sweep(self, variants: Kernels, dual: RoundedDual, *arguments: object) -> None:
        """Run the coarse or the fine variant of a scan, with its `own` arguments."""
        levels = by_chunk(dual.levels)
        lane = np.dtype(f"u{dual.lane_bits // 8}")
        codes, chains = self.tables()
        biases = self.bits.shape[1] * np.maximum(-levels, 0).sum(axis=1)
        layout = self.bits.view(np.uint8), codes, *chains, levels.ravel(), biases
        scratch = (
            np.zeros((2, ROW_BYTES), np.uint8),
            # The row after the last sample's stays zero, for a chain's swaps with no sample.
            aligned_zeros((levels.size + 1, dual.lanes), lane),
            aligned_zeros((CHUNK_GROUPS * GROUP_ROWS, dual.lanes), lane),
            aligned_zeros((STRIP, dual.lanes), dual.total_type),
            aligned_zeros((SLOTS, dual.lanes), dual.total_type),
        )
        variants[dual.lane_bits != COARSE](layout, scratch, *arguments)


@dataclass(frozen=True)
class Query:
    """Asks for each branch's best `kept` pairs whose absolute score is above `floor`."""

    dual: RoundedDual | SortedDual
    floor: float
    kept: int
    #: Whether those near the floor or above it are scored again without rounding.
    recheck: bool = True
    #: Above 1, one branch in so many is scanned first, and may bound the near copies beside it.
    stride: int = 1

    def prepare(self, matrix: ScanMatrix) -> bool:
        if isinstance(self.dual, SortedDual):
            matrix.counted()
        else:
            matrix.tables()
        return isinstance(self.dual, SortedDual)

    @cached_property
    def padded_dual(self) -> tuple[Floats, Floats]:
        """theta, and both signs' parts of its rounding error, which are empty if there is none."""
        error = padded(self.dual.error)
        parts = np.empty((2, len(error) if error.any() else 0))
        if parts.size:
            np.subtract(np.maximum(error, 0.0, out=parts[0]), error, out=parts[1])
        return padded(self.dual.theta), parts

    def run(self, matrix: ScanMatrix, branches: Ints) -> "Violators":
        return scan_tile(matrix, self, branches)


class Violators(NamedTuple):
    """The pairs kept, and for each branch of the tile a bound on all its other pairs."""

    branches: Ints
    partners: Ints
    rest: Floats
    #: How many pairs were scored.
    scored: int


@dataclass(frozen=True)
class Origin:
    """How some features derive from others, which a remote worker may hold already."""

    bits: Words
    samples: int
    #: The rows taken. Row 0 is all ones instead.
    rows: Ints
    chosen: Flags | None

    def derive(self) -> ScanMatrix:
        bits = self.bits[self.rows]
        samples = self.samples
        bits[0] = pack_bits(np.ones(samples, bool))
        if self.chosen is not None:
            bits = of_samples(bits, self.chosen, Workers())
            samples = int(self.chosen.sum())
        return ScanMatrix(bits, samples)


class Search(Protocol[Found]):
    """What to look for in each tile. It is sent to wherever the tile is scanned."""

    def prepare(self, matrix: ScanMatrix) -> bool:
        """Build, on all threads, the layout that the first tile would otherwise build on one.
        True if a single tile can spread over the threads."""

    def run(self, matrix: ScanMatrix, branches: Ints) -> Found: ...


class Scanner(Protocol):
    def load(self, bits: Words, samples: int, origin: Origin | None = None) -> None:
        """Set the features that later scans search."""

    def scan(self, query: Search[Found], tiles: Sequence[Ints]) -> Iterator[tuple[int, Found]]:
        """Each tile's number and findings, in any order."""


class ThreadScanner:
    def __init__(self, workers: Workers):
        self._workers = workers
        self._matrix: ScanMatrix | None = None

    def load(self, bits: Words, samples: int, origin: Origin | None = None) -> None:
        self._features = (bits, samples)
        self._matrix = None

    def scan(self, query: Search[Found], tiles: Sequence[Ints]) -> Iterator[tuple[int, Found]]:
        matrix = self._matrix = self._matrix or ScanMatrix(*self._features, self._workers)
        spreads = query.prepare(matrix)
        in_turn = spreads and len(tiles) < TILES_PER_THREAD * self._workers.threads
        run = map if in_turn else self._workers.map
        return enumerate(run(lambda tile: query.run(matrix, tile), tiles))


def cut_tiles(branches: Ints, samples: float, lanes: int) -> list[Ints]:
    """Runs of whole blocks of ascending `branches` that cost about the same, the last first."""
    if not len(branches):
        return []
    starts = np.arange(len(branches) % -lanes, len(branches), lanes)
    work = np.cumsum(branches[starts + lanes - 1] * float(lanes * samples))
    size = np.clip(work[-1] / TILES_PER_SCAN, SMALLEST_TILE, LARGEST_TILE)
    cuts = starts[1:][np.diff((work[-1] - work) // size) != 0]
    return np.split(branches, cuts)[::-1]


def scan_tile(matrix: ScanMatrix, query: Query, branches: Ints) -> Violators:
    branches = np.array(branches, np.int64)
    partners = np.full((len(branches), query.kept), -1)
    rest = np.zeros(len(branches))
    leaders = _leaders(branches, query.stride)
    scanned = leaders == np.arange(len(branches))
    tops = np.zeros(len(branches))
    partners[scanned], rest[scanned], tops[scanned] = _scan(matrix, query, branches[scanned])
    if not scanned.all():
        bounds = tops[leaders]
        bound_from_copies(matrix.bits, branches, branches[leaders], query.padded_dual[0], bounds)
        rest = np.where(scanned, rest, bounds)
        needed = ~scanned & (bounds > query.floor)
        partners[needed], rest[needed], _ = _scan(matrix, query, branches[needed])
        scanned |= needed
    rows, places = np.nonzero(partners >= 0)
    return Violators(branches[rows], partners[rows, places], rest, int(branches[scanned].sum()))


def _leaders(branches: Ints, stride: int) -> Ints:
    """For each branch, the place of the nearest among every `stride`-th from the last."""
    places = np.arange(len(branches))
    later = places + (len(branches) - 1 - places) % stride
    earlier = later - stride
    # A later branch has all the partners of an earlier one. The other way round, few may be left.
    is_near = (earlier >= 0) & (2 * (branches - branches[earlier.clip(0)]) < stride)
    return np.where(is_near, earlier, later)


def _scan(matrix: ScanMatrix, query: Query, branches: Ints) -> tuple[Ints, Floats, Floats]:
    """Each branch's kept partners, a bound on its other pairs, and a bound on all."""
    dual = query.dual
    theta, errors = query.padded_dual
    partners = np.full((len(branches), query.kept), -1)
    rest = np.zeros(len(branches))
    scores = np.zeros(partners.shape)
    unit = dual.step / matrix.bits.shape[1] ** 2
    recheck = query.recheck and errors.size > 0
    scoring = matrix.bits, theta, errors, unit, float(query.floor), recheck
    kept = branches, partners, scores, rest
    if isinstance(dual, SortedDual):
        matrix.counted().scan(dual, scoring, kept)
    else:
        scratch = np.empty(dual.lanes), aligned_zeros((2, dual.lanes), dual.total_type)
        matrix.sweep((scan_coarse, scan_fine), dual, scoring, kept, *scratch)
    return partners, rest, np.maximum(rest, scores.max(axis=1))
