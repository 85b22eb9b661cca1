"""The lasso's scan for many samples, by counting bits.

Sorted by theta, neighbouring samples have all but the same value. A pair's score is then the sum,
over runs of 32 samples, of the run's value times the bits that the pair has set in it. One vector
of counts does 512 samples, against 160 for a lookup in a 16-bit table. Partners are sorted a chunk
at a time, into the cache, so no sorted copy of the matrix is kept.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.runtime.jit import cpu_has, helper, kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan.bits import WORD_BITS, aligned_zeros, broadcast
from whinter_cli.scan.masked import add_plane_scores, pair_score
from whinter_cli.scan.rounding import CHUNK_RUNS, SortedDual
from whinter_cli.scan.totals import keep_best
from whinter_cli.scan.transposed import CHUNK_SHAPE, GROUP, STRIP, by_sample, gather_chunk

#: A patch of pairs, whose sums all stay in registers.
PATCH_ROWS, PATCH_PARTNERS = 4, 64 if cpu_has("avx512bw") else 16
TASK_CHUNKS = 64
# Words of a row to read at once: enough to stream, while their samples' errors stay in the cache.
ERROR_WORDS = 256
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class CountedMatrix:
    """Rows are (feature, plane). One scan spreads over all of the workers."""

    def __init__(self, bits: Words, workers: Workers):
        self._bits, self._workers = bits, workers
        self._rows = bits.reshape(-1, bits.shape[2])
        self._strips = by_sample(self._rows, np.arange(len(self._rows)), workers)

    def scan(
        self,
        dual: SortedDual,
        theta: Floats,
        errors: Floats,
        unit: float,
        floor: float,
        recheck: bool,
        branches: Ints,
        *results: np.ndarray,
    ) -> None:
        """As the table scan, with which it shares its arguments from `theta` on."""
        planes, slacks = self._bits.shape[1], self._slacks(branches, errors)
        for block in spans(len(branches), STRIP // planes):
            rows = (planes * branches[block, None] + np.arange(planes)).ravel()
            own = theta, slacks[block], unit, floor, recheck, branches[block]
            for strip, sums in enumerate(self._sums(dual, rows)):
                first = strip * STRIP // planes
                _keep(self._bits, sums, first, *own, *(each[block] for each in results))

    def _slacks(self, branches: Ints, errors: Floats) -> Floats:
        """By Lemma 3.1, rounding moves no score of a branch further than this."""
        slacks = np.zeros(len(branches))

        def bound(part: slice) -> None:
            sums = np.zeros((2, part.stop - part.start))
            _sum_errors(self._bits, branches[part] << 32 | branches[part], errors, sums)
            slacks[part] = sums.max(axis=0) / self._bits.shape[1]

        self._workers.each(bound, len(branches) if errors.size else 0, GROUP)
        return slacks

    def _sums(self, dual: SortedDual, rows: Ints) -> Iterator[Ints]:
        """For each strip of partners, the rounded scores as (row, partner's row)."""
        # Dask delivers arrays read-only, which numba takes for another type.
        order, levels = (np.require(each, requirements=["W"]) for each in (dual.order, dual.levels))
        parts, (strip,) = spans(len(order), TASK_CHUNKS), by_sample(self._rows, rows, self._workers)
        own = aligned_zeros((len(order), *CHUNK_SHAPE), np.uint32)
        self._workers.each(
            lambda part: _gather(strip, order[part], own[part]), len(own), TASK_CHUNKS
        )

        def count(task: tuple[int, slice]) -> Ints:
            number, part = task
            sums = np.zeros((len(rows) + -len(rows) % PATCH_ROWS, STRIP), np.int64)
            chunk, reach = aligned_zeros(CHUNK_SHAPE, np.uint32), rows - number * STRIP
            _count(self._strips[number], order[part], levels[part], own[part], reach, chunk, sums)
            return sums

        strips = range(-(-int(rows[-1]) // STRIP))
        counts = self._workers.map(count, [(number, part) for number in strips for part in parts])
        for _ in strips:
            yield reduce(np.ndarray.__iadd__, islice(counts, len(parts)))


@intrinsic
def _add_patch(_: Any, rows: Any, partners: Any, levels: Any, sums: Any) -> Any:
    """Add a chunk's weighted counts for the patch at which each array's data starts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        own, others, weights, result = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, args, strict=True)
        )
        kind, wide = (ir.VectorType(lane, PATCH_PARTNERS) for lane in (_I32, _I64))
        totals = [cgutils.alloca_once(builder, kind) for _ in range(PATCH_ROWS)]
        for total in totals:
            builder.store(ir.Constant(kind, None), total)
        count = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), f"llvm.ctpop.v{kind.count}i32"
        )
        with cgutils.for_range(builder, _I64(CHUNK_RUNS)) as loop:
            run = builder.mul(loop.index, _I64(GROUP))
            level = builder.sext(builder.load(builder.gep(weights, [loop.index])), _I32)
            weight = broadcast(builder, level, kind.count)
            address = builder.bitcast(builder.gep(others, [run]), kind.as_pointer())
            bits = builder.load(address, align=64)
            for row, total in enumerate(totals):
                word = builder.load(builder.gep(own, [builder.add(run, _I64(row))]))
                shared = builder.and_(bits, broadcast(builder, word, kind.count))
                more = builder.mul(builder.call(count, [shared]), weight)
                builder.store(builder.add(builder.load(total), more), total)
        for row, total in enumerate(totals):
            place = builder.bitcast(builder.gep(result, [_I64(row * STRIP)]), wide.as_pointer())
            more = builder.sext(builder.load(total), wide)
            builder.store(builder.add(builder.load(place, align=8), more), place, align=8)

    return types.void(rows, partners, levels, sums), emit


@kernel("void(u4[:,::1], u4[:,::1], u4[:,:,:,::1])")
def _gather(strip: np.ndarray, order: np.ndarray, chunks: np.ndarray) -> None:
    for at in range(len(order)):
        gather_chunk(strip, order[at], chunks[at])


@kernel("void(u4[:,::1], u4[:,::1], i2[:,::1], u4[:,:,:,::1], i8[::1], u4[:,:,::1], i8[:,::1])")
def _count(
    strip: np.ndarray,
    order: np.ndarray,
    levels: np.ndarray,
    own: np.ndarray,
    reach: Ints,
    chunk: np.ndarray,
    sums: Ints,
) -> None:
    """A row needs only as many of the strip's rows as its `reach`, which ascends."""
    for at in range(len(order)):
        gather_chunk(strip, order[at], chunk)
        for partner in range(0, min(STRIP, reach[-1]), PATCH_PARTNERS):
            partners = chunk[partner // GROUP, 0, partner % GROUP :]
            for row in range(0, len(reach), PATCH_ROWS):
                if partner < reach[min(row + PATCH_ROWS, len(reach)) - 1]:
                    rows = own[at, row // GROUP, 0, row % GROUP :]
                    _add_patch(rows, partners, levels[at], sums[row, partner:])


@kernel("void(u8[:,:,::1], i8[::1], f8[:,::1], f8[:,::1])")
def _sum_errors(bits: Words, squares: Ints, errors: Floats, sums: Floats) -> None:
    """`squares` names each branch as its product with itself."""
    for start in range(0, bits.shape[2], ERROR_WORDS):
        for sign in range(2):
            values = errors[sign, start * WORD_BITS : (start + ERROR_WORDS) * WORD_BITS]
            for plane in range(bits.shape[1]):
                add_plane_scores(bits, squares, plane, plane, start, values, 1.0, sums[sign])


@helper
def _join_planes(sums: Ints) -> None:
    """Add up the four sums of each pair of two-plane features, in its place in the first row."""
    for partner in range(STRIP // 2):
        first, second = 2 * partner, 2 * partner + 1
        sums[0, partner] = sums[0, first] + sums[0, second] + sums[1, first] + sums[1, second]


@kernel(
    "void(u8[:,:,::1], i8[:,::1], i8, f8[::1], f8[::1], f8, f8, b1, i8[::1], i8[:,::1],"
    " f8[:,::1], f8[::1])"
)
def _keep(
    bits: Words,
    sums: Ints,
    first: int,
    theta: Floats,
    slacks: Floats,
    unit: float,
    floor: float,
    recheck: bool,
    branches: Ints,
    partners: Ints,
    scores: Floats,
    rest: Floats,
) -> None:
    """Take in the sums with the partners from `first` on."""
    planes = bits.shape[1]
    for at in range(len(branches)):
        if planes == 2:
            _join_planes(sums[2 * at :])
        own, top = sums[planes * at, : max(branches[at] - first, 0)][: STRIP // planes], 0
        for place in range(len(own)):
            top = max(top, abs(own[place]))
        if len(own) and top * unit + slacks[at] <= max(floor, rest[at]):
            rest[at] = max(rest[at], top * unit + slacks[at])
            continue
        for place in range(len(own)):
            score = abs(own[place]) * unit + slacks[at]
            if recheck and score > max(floor, rest[at]):
                score = abs(pair_score(bits, branches[at], first + place, theta))
            if score > floor:
                score = keep_best(score, first + place, scores[at], partners[at])
            rest[at] = max(rest[at], score)
