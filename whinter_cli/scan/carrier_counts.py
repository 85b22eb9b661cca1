"""The screen's scan for many samples, which counts bits among each row's carriers alone.

The screen needs far less precision than the lasso does, so whole bins of samples share a level. A
pair's score is the sum, over the bins, of the level times the samples that have both bits. For one
row and a vector of partners, those counts come from adding up the partners' bits at the row's
carriers in carry-save adders (Muła, Kurz and Lemire 2018). A common row takes its non-carriers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed import bits
from whinter_cli.packed.bits import HAS_MASKS, WORD_BITS, aligned_zeros
from whinter_cli.packed.llvm import I32, I64, Array, broadcast, intrinsic
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan.transposed import LANES, STRIP, by_sample, transposed_bits

#: In standard deviations of theta: a bin's width, which moves a z by about 0.04, and a level's.
BIN_WIDTH = 0.14
LEVEL_STEP = 1 / 64
#: A bin has fewer samples than these bits can count, and so fits the cache.
COUNT_BITS = 11
LONGEST_BIN = 2**COUNT_BITS - 1
#: Carriers are added so many at a time.
BATCH_BITS = 4
BATCH = 2**BATCH_BITS
#: The 32-bit lanes of a vector register, and how many of those hold a sample's bits of a strip.
VECTOR_LANES = LANES if HAS_MASKS else LANES // 2
VECTORS = LANES // VECTOR_LANES
_SHORT_BITS = 16
_I16 = ir.IntType(_SHORT_BITS)


@dataclass(frozen=True)
class BinnedDual:
    """`theta` is close to `step` times the level of each sample's bin."""

    theta: Floats
    #: The samples in order of theta, and where each bin starts among them.
    order: Ints
    edges: Ints
    levels: Ints
    step: float
    lanes = STRIP

    @classmethod
    def of(cls, theta: Floats) -> "BinnedDual":
        spread = float(np.sqrt(np.mean(theta**2))) or 1.0
        order = np.argsort(theta, kind="stable")
        classes = np.floor(theta[order] / (BIN_WIDTH * spread))
        _, starts, sizes = np.unique(classes, return_index=True, return_counts=True)
        runs = zip(starts, sizes, -(-sizes // LONGEST_BIN), strict=True)
        cuts = [start + np.arange(parts) * size // parts for start, size, parts in runs]
        edges = np.concatenate([*cuts, [len(theta)]])
        means = np.add.reduceat(theta[order], edges[:-1]) / np.diff(edges)
        step = LEVEL_STEP * spread
        return cls(theta, order, edges, np.rint(means / step).astype(np.int64), step)

    @property
    def error(self) -> Floats:
        return self.theta - self.by_sample(self.levels) * self.step

    def by_sample(self, values: Ints) -> Ints:
        """Each sample's entry among the bins' `values`."""
        result = np.empty(len(self.theta), np.int64)
        result[self.order] = values.repeat(np.diff(self.edges))
        return result


def carrier_sums(
    every: Words, chosen: Ints, dual: BinnedDual, workers: Workers, strips: np.ndarray | None = None
) -> Iterator[Ints]:
    """For each strip of the rows before the last `chosen` one: the rounded scores as (chosen row,
    row of the strip). Without all `strips`, each is transposed afresh, which spares a copy."""
    rows = every[chosen]
    everyone = bits.pack_bits(np.ones(len(dual.theta), bool))
    is_common = 2 * bits.count_bits(rows) > len(dual.theta)
    # The last row has every sample, and gives the totals that a common row's sums are taken from.
    rarer = np.vstack([rows, everyone])
    rarer[:-1][is_common] ^= everyone
    starts, places = _carriers_by_bin(rarer, dual, workers)
    # Dask delivers arrays read-only, which numba takes for another type.
    order, edges, levels = map(np.array, (dual.order, dual.edges, dual.levels))

    def count(partners: slice) -> Ints:
        if strips is None:
            strip = by_sample(every, np.arange(partners.start, partners.stop), workers)[0]
        else:
            strip = strips[partners.start // STRIP]
        sums = aligned_zeros((len(rarer), STRIP), np.int32)
        gathered = aligned_zeros((VECTORS, LONGEST_BIN + 1, VECTOR_LANES), np.uint32)
        _count_bins(strip, (order, edges, levels), starts, places, is_common, gathered, sums)
        return sums[:-1]

    return workers.map(count, spans(int(chosen[-1]), STRIP))


def _carriers_by_bin(rows: Words, dual: BinnedDual, workers: Workers) -> tuple[Ints, np.ndarray]:
    """The carriers' offsets among their bins' gathered bits, and where those of each (bin, row)
    start. A list is filled up to whole batches with the offset of a sample that has no bit set."""
    bins = dual.by_sample(np.arange(len(dual.levels)))
    offsets = VECTOR_LANES * (np.argsort(dual.order) - dual.edges[bins])
    ends = np.zeros((len(rows), len(dual.levels)), np.int64)

    def visit(places: np.ndarray) -> None:
        workers.each(
            lambda part: _list_carriers(rows[part], bins, offsets, ends[part], places),
            len(rows),
            WORD_BITS,
        )

    visit(np.zeros(0, np.uint16))
    starts = np.r_[0, np.cumsum(ends.T + -ends.T % BATCH)]
    ends[:] = starts[:-1].reshape(-1, len(rows)).T
    places = np.full(starts[-1], VECTOR_LANES * LONGEST_BIN, np.uint16)
    visit(places)
    return starts, places


@kernel("void(u8[:,::1], i8[::1], i8[::1], i8[:,::1], u2[::1])")
def _list_carriers(rows: Words, bins: Ints, offsets: Ints, ends: Ints, places: np.ndarray) -> None:
    """With no room in `places`, this only counts them."""
    for row in range(len(rows)):
        row_ends = ends[row]
        for word in range(rows.shape[1]):
            left = rows[row, word]
            while left:
                sample = np.uint64(WORD_BITS * word + bits.lowest_bit(left))
                left &= left - np.uint64(1)
                number = np.uint64(bins[sample])
                if len(places):
                    places[np.uint64(row_ends[number])] = offsets[sample]
                row_ends[number] += 1


@kernel("void(u4[:,::1], UniTuple(i8[::1], 3), i8[::1], u2[::1], b1[::1], u4[:,:,::1], i4[:,::1])")
def _count_bins(
    strip: np.ndarray,
    bins: tuple[Ints, Ints, Ints],
    starts: Ints,
    places: np.ndarray,
    is_common: np.ndarray,
    gathered: np.ndarray,
    sums: np.ndarray,
) -> None:
    order, edges, levels = bins
    rows = len(sums)
    for number in range(len(levels)):
        members = order[edges[number] : edges[number + 1]]
        for at in range(len(members)):
            source = strip[members[at]]
            for vector in range(VECTORS):
                for lane in range(VECTOR_LANES):
                    gathered[vector, at, lane] = source[vector * VECTOR_LANES + lane]
        for vector in range(VECTORS):
            for row in range(rows):
                listed = places[starts[number * rows + row] : starts[number * rows + row + 1]]
                if len(listed):
                    target = sums[row, vector * VECTOR_LANES :]
                    _add_counts(gathered[vector], listed, levels[number], target)
    for row in range(rows - 1):
        for partner in range(STRIP * is_common[row]):
            sums[row, partner] = sums[rows - 1, partner] - sums[row, partner]


@intrinsic("void(Any, Any, i8, Any)")
def _add_counts(builder: Any, gathered: Array, listed: Array, level: Any, sums: Array) -> None:
    """Add `level` times each bit's count among the listed vectors to `sums`. A strip holds
    partner LANES * b + l as bit b of lane l, and the counting takes each lane as two shorts."""
    kind = ir.VectorType(_I16, 2 * VECTOR_LANES)
    zeros = ir.Constant(kind, None)
    digits = [cgutils.alloca_once_value(builder, zeros) for _ in range(COUNT_BITS)]

    def carry_from(first: Any, power: int) -> Any:
        """Add 2^power of the listed vectors to the digits below that, and give their carry."""
        if not power:
            offset = builder.zext(builder.load(builder.gep(listed.data, [first])), I64)
            address = builder.bitcast(builder.gep(gathered.data, [offset]), kind.as_pointer())
            return builder.load(address, align=4 * VECTOR_LANES)
        one = carry_from(first, power - 1)
        other = carry_from(builder.add(first, I64(2 ** (power - 1))), power - 1)
        digit = builder.load(digits[power - 1])
        either = builder.xor(one, other)
        builder.store(builder.xor(either, digit), digits[power - 1])
        return builder.or_(builder.and_(one, other), builder.and_(either, digit))

    with cgutils.for_range_slice(builder, I64(0), listed.nitems, I64(BATCH)) as (first, _):
        carry = carry_from(first, BATCH_BITS)
        for place in digits[BATCH_BITS:]:
            digit = builder.load(place)
            builder.store(builder.xor(digit, carry), place)
            carry = builder.and_(digit, carry)

    planes = [*map(builder.load, digits), *[zeros] * (_SHORT_BITS - COUNT_BITS)]
    wide = ir.VectorType(I32, VECTOR_LANES)
    factor = broadcast(builder, builder.trunc(level, I32), VECTOR_LANES)
    for bit, counts in enumerate(transposed_bits(builder, planes)):
        both = builder.bitcast(counts, wide)
        lower = builder.and_(both, wide([2**_SHORT_BITS - 1] * VECTOR_LANES))
        upper = builder.lshr(both, wide([_SHORT_BITS] * VECTOR_LANES))
        for place, half in ((bit, lower), (bit + _SHORT_BITS, upper)):
            start = builder.gep(sums.data, [I64(LANES * place)])
            address = builder.bitcast(start, wide.as_pointer())
            more = builder.mul(half, factor)
            builder.store(builder.add(builder.load(address, align=4), more), address, align=4)
