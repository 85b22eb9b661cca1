"""The lasso's scan for many samples, by counting bits.

Sorted by theta, neighbouring samples have all but the same value. A pair's score is then the sum,
over runs of 32 samples, of the run's value times the bits that the pair has set in it. One vector
of counts does 512 samples, against 160 for a lookup in a 16-bit table.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.runtime.jit import cpu_has, kernel
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.bits import pair_score, zeta_of_parts
from whinter_cli.scan.rounding import RUN_SAMPLES, SortedDual
from whinter_cli.scan.totals import keep_best

#: Features that are transposed together: a 64-byte vector of their bits.
STRIP, VECTOR_WORDS = 512, 8
#: Words of samples that are counted at once. A square of rows then stays in the L1 cache.
SLAB_WORDS = 256
#: Rows on each side of a square of pairs, whose sums all stay in registers.
SQUARE = 4 if cpu_has("avx512bw") else 2
BLOCK_ROWS, PARTNER_ROWS = 64, 512
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class SortedMatrix:
    """Rows are (feature, plane). They are also kept by sample, which makes reordering quick."""

    def __init__(self, bits: Words, workers: Workers):
        self._bits, self._workers = bits, workers
        rows, words = bits.reshape(-1, bits.shape[2]), bits.shape[2]
        strips, self._vectors = -(-len(rows) // STRIP), -(-words // VECTOR_WORDS)
        self._by_sample = _aligned((strips, 64 * VECTOR_WORDS * self._vectors, VECTOR_WORDS))
        workers.each(
            lambda own: _to_samples(rows[own], self._by_sample[own.start // STRIP]),
            len(rows),
            STRIP,
        )
        slabs = -(-words // SLAB_WORDS)
        slab_words = VECTOR_WORDS * -(-self._vectors // slabs)
        self._sorted = _aligned((slabs, STRIP * strips, slab_words))
        self._order = np.zeros(0, np.int64)
        self._strips_sorted = 0

    def has_order(self, dual: SortedDual) -> bool:
        return dual.order is self._order or np.array_equal(dual.order, self._order)

    def sort(self, dual: SortedDual, last_branch: int) -> None:
        """Put the features up to that branch in the dual's order."""
        if not self.has_order(dual):
            self._strips_sorted = 0
        self._order = dual.order
        needed = (self._bits.shape[1] * (last_branch + 1) - 1) // STRIP + 1
        order = np.require(dual.order, requirements=["W"])

        def sort_slab(task: tuple[int, int]) -> None:
            strip, slab = task
            samples = 64 * self._sorted.shape[2]
            own, target = order[slab * samples :][:samples], self._sorted[slab, strip * STRIP :]
            _to_features(
                self._by_sample[strip], own, _aligned((VECTOR_WORDS, 64, VECTOR_WORDS)), target
            )

        strips = range(self._strips_sorted, needed)
        list(
            self._workers.map(
                sort_slab, [(s, slab) for s in strips for slab in range(len(self._sorted))]
            )
        )
        self._strips_sorted = max(self._strips_sorted, needed)

    def scan(self, dual: SortedDual, *own: Any) -> None:
        slabs, _, words = self._sorted.shape
        levels = np.zeros((slabs, words * 64 // RUN_SAMPLES), np.int16)
        levels.ravel()[: len(dual.run_levels)] = dual.run_levels
        scratch = (
            np.empty(BLOCK_ROWS),
            np.zeros(BLOCK_ROWS, np.int64),
            np.empty((BLOCK_ROWS, PARTNER_ROWS)),
        )
        arguments: list[Any] = [self._bits, self._sorted, levels, *own, *scratch]
        _scan(*arguments)


def _aligned(shape: tuple[int, ...]) -> Words:
    memory = np.zeros(int(np.prod(shape)) + VECTOR_WORDS, np.uint64)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start - VECTOR_WORDS].reshape(shape)


@intrinsic
def _transpose(_: Any, square: Any) -> Any:
    """Transpose the 64 x 64 bits in each of the columns of (64, VECTOR_WORDS) words."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(_I64, VECTOR_WORDS)
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        start = builder.bitcast(data, kind.as_pointer())
        for reach in (32, 16, 8, 4, 2, 1):
            shift = kind([reach] * VECTOR_WORDS)
            mask = kind([sum(1 << bit for bit in range(64) if not bit & reach)] * VECTOR_WORDS)
            with cgutils.for_range(builder, _I64(32)) as loop:
                high = builder.shl(builder.and_(loop.index, _I64(-reach)), _I64(1))
                row = builder.or_(high, builder.and_(loop.index, _I64(reach - 1)))
                places = [builder.gep(start, [builder.add(row, _I64(by))]) for by in (0, reach)]
                upper, lower = (builder.load(place, align=8) for place in places)
                swapped = builder.and_(builder.xor(builder.lshr(upper, shift), lower), mask)
                builder.store(builder.xor(upper, builder.shl(swapped, shift)), places[0], align=8)
                builder.store(builder.xor(lower, swapped), places[1], align=8)

    return types.void(square), emit


@kernel("void(u8[:,::1], u8[:,::1])")
def _to_samples(rows: Words, by_sample: Words) -> None:
    for first in range(0, rows.shape[1], VECTOR_WORDS):
        stop = min(first + VECTOR_WORDS, rows.shape[1])
        for row in range(len(rows)):
            for word in range(first, stop):
                by_sample[64 * word + (row & 63), row >> 6] = rows[row, word]
        for word in range(first, stop):
            _transpose(by_sample[64 * word :])


@kernel("void(u8[:,::1], i8[::1], u8[:,:,::1], u8[:,::1])")
def _to_features(by_sample: Words, order: Ints, squares: Words, target: Words) -> None:
    for first in range(0, -(-len(order) // 64), VECTOR_WORDS):
        for place in range(64 * VECTOR_WORDS):
            is_sample = 64 * first + place < len(order)
            source = by_sample[order[64 * first + place] if is_sample else 0]
            for lane in range(VECTOR_WORDS):
                squares[place >> 6, place & 63, lane] = source[lane] if is_sample else np.uint64(0)
        for word in range(VECTOR_WORDS):
            _transpose(squares[word])
        for row in range(STRIP):
            for word in range(VECTOR_WORDS):
                target[row, first + word] = squares[word, row & 63, row >> 6]


@intrinsic
def _add_square(_: Any, slab: Any, levels: Any, rows: Any, partner: Any, sums: Any) -> Any:
    """For SQUARE `rows` and as many partners from `partner` on, add their weighted counts to the
    corner of `sums` at which its data starts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        words, weights, own, result = (
            context.make_array(signature.args[at])(context, builder, args[at])
            for at in (0, 1, 2, 4)
        )
        kind, width = ir.VectorType(_I32, 2 * VECTOR_WORDS), builder.extract_value(words.shape, 1)
        numbers = [builder.load(builder.gep(own.data, [_I64(at)])) for at in range(SQUARE)]
        numbers += [builder.add(args[3], _I64(at)) for at in range(SQUARE)]
        starts = [
            builder.bitcast(builder.gep(words.data, [builder.mul(n, width)]), kind.as_pointer())
            for n in numbers
        ]
        shorts = builder.bitcast(
            weights.data, ir.VectorType(ir.IntType(16), kind.count).as_pointer()
        )
        totals = [cgutils.alloca_once(builder, kind) for _ in range(SQUARE**2)]
        for total in totals:
            builder.store(ir.Constant(kind, None), total)
        name = f"v{kind.count}i32"
        count = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), f"llvm.ctpop.{name}"
        )
        with cgutils.for_range(builder, builder.udiv(width, _I64(VECTOR_WORDS))) as loop:
            weight = builder.sext(builder.load(builder.gep(shorts, [loop.index]), align=2), kind)
            bits = [builder.load(builder.gep(start, [loop.index]), align=64) for start in starts]
            for at, total in enumerate(totals):
                shared = builder.call(
                    count, [builder.and_(bits[at // SQUARE], bits[SQUARE + at % SQUARE])]
                )
                builder.store(builder.add(builder.load(total), builder.mul(shared, weight)), total)
        add_up = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_I32, [kind]), f"llvm.vector.reduce.add.{name}"
        )
        for at, total in enumerate(totals):
            place = builder.gep(result.data, [_I64(at // SQUARE * PARTNER_ROWS + at % SQUARE)])
            addend = builder.sitofp(builder.call(add_up, [builder.load(total)]), ir.DoubleType())
            builder.store(builder.fadd(builder.load(place), addend), place)

    return types.void(slab, levels, rows, types.int64, sums), emit


@kernel(
    "void(u8[:,:,::1], u8[:,:,::1], i2[:,::1], f8[::1], f8[:,::1], f8, f8, b1, i8[::1], i8[:,::1],"
    " f8[:,::1], f8[::1], f8[::1], i8[::1], f8[:,::1])"
)
def _scan(
    bits: Words,
    slabs: Words,
    levels: np.ndarray,
    theta: Floats,
    errors: Floats,
    unit: float,
    floor: float,
    recheck: bool,
    branches: Ints,
    partners: Ints,
    scores: Floats,
    rest: Floats,
    slack: Floats,
    rows: Ints,
    sums: Floats,
) -> None:
    """As the table scan, with which it shares its arguments from `theta` to `rest`."""
    planes = bits.shape[1]
    for first in range(0, len(branches), BLOCK_ROWS // planes):
        block = branches[first : first + BLOCK_ROWS // planes]
        for at in range(len(block)):
            slack[at] = zeta_of_parts(bits[block[at]], errors) if errors.size else 0.0
            for plane in range(planes):
                rows[planes * at + plane] = planes * block[at] + plane
        for start in range(0, planes * block[-1], PARTNER_ROWS):
            for row in range(BLOCK_ROWS):
                for column in range(PARTNER_ROWS):
                    sums[row, column] = 0.0
            for slab in range(len(slabs)):
                for column in range(0, min(PARTNER_ROWS, planes * block[-1] - start), SQUARE):
                    for row in range(0, planes * len(block), SQUARE):
                        last = min(row + SQUARE, planes * len(block)) - 1
                        if start + column < rows[last]:
                            _add_square(
                                slabs[slab],
                                levels[slab],
                                rows[row:],
                                start + column,
                                sums[row, column:],
                            )
            for own in range(len(block)):
                at = first + own
                for partner in range(
                    start // planes, min((start + PARTNER_ROWS) // planes, block[own])
                ):
                    total = 0.0
                    for row in range(planes * own, planes * (own + 1)):
                        for plane in range(planes):
                            total += sums[row, planes * partner - start + plane]
                    score = abs(total) * unit + slack[own]
                    if recheck and score > max(floor, rest[at]):
                        score = abs(pair_score(bits, block[own], partner, theta))
                    if score > floor:
                        score = keep_best(score, partner, scores[at], partners[at])
                    rest[at] = max(rest[at], score)
