"""Multiplies a few vectors by genotypes, which are decoded a panel at a time into the L1 cache.

BLAS would want the panels in memory, and then spend longer on packing them than on so thin a
product. Sums are single or double within a panel, and double beyond.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import WORD_BITS, spread_word
from whinter_cli.packed.llvm import I64, Array, broadcast, intrinsic, pick_lanes
from whinter_cli.runtime.jit import cpu_has, kernel
from whinter_cli.runtime.workers import spans

#: A patch of sums stays in PATCH_VECTORS x PATCH_REGISTERS registers of REGISTER_BYTES.
PATCH_VECTORS = 5
PATCH_REGISTERS, REGISTER_BYTES = (4, 64) if cpu_has("avx512f") else (2, 32)
PANEL_BYTES = 1 << 14
# Words of samples for which the vectors stay in the L2 cache.
SLAB_WORDS = 64
#: The genotypes' bits, the rows to take, and each one's values by the two bits of a genotype.
Coded = tuple[Words, Ints, np.ndarray]


class _Matrix:
    """An intrinsic's argument that starts at a corner of a matrix."""

    def __init__(self, builder: Any, array: Array):
        self.builder = builder
        self.data = array.data
        self.item = array.data.type.pointee
        self.lanes = 8 * REGISTER_BYTES // array.bits
        self.vector = ir.VectorType(self.item, self.lanes)
        self.width = builder.extract_value(array.shape, 1)

    def at(self, row: Any, column: Any, lanes: int = 0) -> Any:
        """The address of an entry, or of so many `lanes` of them."""
        row, column = (I64(place) if isinstance(place, int) else place for place in (row, column))
        builder = self.builder
        address = builder.gep(self.data, [builder.add(builder.mul(row, self.width), column)])
        kind = ir.VectorType(self.item, lanes) if lanes else self.item
        return builder.bitcast(address, kind.as_pointer())

    def register(self, row: Any, column: Any) -> Any:
        return self.builder.load(self.at(row, column, self.lanes), align=4)


def _sum_products(builder: Any, count: Any, kind: Any, factors: Any) -> list[list[Any]]:
    """A patch of sums, as [vector][register], of the two lists that `factors` gives each turn."""
    zeros = ir.Constant(kind, None)
    sums = [
        [cgutils.alloca_once_value(builder, zeros) for _ in range(PATCH_REGISTERS)]
        for _ in range(PATCH_VECTORS)
    ]
    with cgutils.for_range(builder, count) as loop:
        vectors, registers = factors(loop.index)
        for vector, totals in zip(vectors, sums, strict=True):
            for register, total in zip(registers, totals, strict=True):
                product = builder.fmul(vector, register, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    return [[builder.load(total) for total in totals] for totals in sums]


def _add_to(builder: Any, address: Any, more: Any) -> None:
    kind = address.type.pointee
    more = more if more.type == kind else builder.fpext(more, kind)
    builder.store(builder.fadd(builder.load(address, align=8), more), address, align=8)


@intrinsic("void(Any, Any, i8, i8, Any, i8)")
def _add_dots(
    builder: Any, panel: Array, vectors: Array, start: Any, count: Any, sums: Array, snp: Any
) -> None:
    """sums[v, snp + r] += panel[r, :count] . vectors[v, start : start + count]."""
    values, others, result = (_Matrix(builder, array) for array in (panel, vectors, sums))

    def factors(turn: Any) -> tuple[list[Any], list[Any]]:
        at = builder.mul(turn, I64(values.lanes))
        pieces = [others.register(row, builder.add(start, at)) for row in range(PATCH_VECTORS)]
        return pieces, [values.register(row, at) for row in range(PATCH_REGISTERS)]

    turns = builder.udiv(count, I64(values.lanes))
    for vector, totals in enumerate(_sum_products(builder, turns, values.vector, factors)):
        # Neighbouring lanes are added until one is left for each of the panel's rows.
        while len(totals) > 1 or totals[0].type.count > PATCH_REGISTERS:
            totals = [_add_neighbours(builder, *totals[pair]) for pair in spans(len(totals), 2)]
        _add_to(builder, result.at(vector, snp, PATCH_REGISTERS), totals[0])


def _add_neighbours(builder: Any, *vectors: Any) -> Any:
    """The sums of each two neighbouring lanes, of one vector or of two in a row."""
    count = len(vectors) * vectors[0].type.count
    even, odd = (pick_lanes(builder, vectors[0], range(at, count, 2), vectors[-1]) for at in (0, 1))
    return builder.fadd(even, odd)


@intrinsic("void(Any, Any, i8, i8, Any, i8)")
def _add_multiples(
    builder: Any, panel: Array, weights: Array, snp: Any, count: Any, sums: Array, start: Any
) -> None:
    """sums[v, start : start + 64] += weights[v, snp : snp + count] @ panel[:count]."""
    values, scales, result = (_Matrix(builder, array) for array in (panel, weights, sums))
    width = PATCH_REGISTERS * values.lanes
    with cgutils.for_range(builder, I64(WORD_BITS // width)) as patch:
        first = builder.mul(patch.index, I64(width))
        columns = [builder.add(first, I64(at)) for at in range(0, width, values.lanes)]

        def factors(turn: Any) -> tuple[list[Any], list[Any]]:
            places = (scales.at(row, builder.add(snp, turn)) for row in range(PATCH_VECTORS))
            copies = [broadcast(builder, builder.load(place), values.lanes) for place in places]
            return copies, [values.register(turn, column) for column in columns]

        for vector, totals in enumerate(_sum_products(builder, count, values.vector, factors)):
            for column, total in zip(columns, totals, strict=True):
                address = result.at(vector, builder.add(start, column), values.lanes)
                _add_to(builder, address, total)


def _dot(coded: Coded, vectors: np.ndarray, panel: np.ndarray, sums: Floats) -> None:
    """Add (vector, row) to `sums`. It, `rows` and `vectors` are padded to whole patches."""
    bits, rows, values = coded
    words = panel.shape[1] // WORD_BITS
    for slab in range(0, bits.shape[2], SLAB_WORDS):
        for snp in range(0, len(rows), PATCH_REGISTERS):
            for start in range(slab, min(slab + SLAB_WORDS, bits.shape[2]), words):
                count = min(words, bits.shape[2] - start)
                for at in range(PATCH_REGISTERS):
                    planes = bits[rows[snp + at]]
                    some = planes[0, start:]
                    two = planes[1, start:]
                    codes = values[snp + at]
                    for word in range(count):
                        spread_word(some[word], two[word], codes, panel[at, word * WORD_BITS :])
                for vector in range(0, len(vectors), PATCH_VECTORS):
                    first = start * WORD_BITS
                    size = count * WORD_BITS
                    _add_dots(panel, vectors[vector:], first, size, sums[vector:], snp)


def _combine(
    coded: Coded, weights: np.ndarray, start: int, panel: np.ndarray, sums: Floats
) -> None:
    """Add (vector, sample) to `sums`, for the samples from word `start` on."""
    bits, rows, values = coded
    for snp in range(0, len(rows), len(panel)):
        count = min(len(panel), len(rows) - snp)
        for word in range(sums.shape[1] // WORD_BITS):
            for at in range(count):
                row = rows[snp + at]
                place = start + word
                spread_word(bits[row, 0, place], bits[row, 1, place], values[snp + at], panel[at])
            for vector in range(0, len(weights), PATCH_VECTORS):
                _add_multiples(panel, weights[vector:], snp, count, sums[vector:], word * WORD_BITS)


def _decode(coded: Coded, start: int, result: np.ndarray) -> None:
    bits, rows, values = coded
    for at in range(len(rows)):
        some = bits[rows[at], 0, start:]
        two = bits[rows[at], 1, start:]
        for word in range(result.shape[1] // WORD_BITS):
            spread_word(some[word], two[word], values[at], result[at, word * WORD_BITS :])


def _by_precision(function: Any, arguments: str) -> dict[np.dtype, Any]:
    """A kernel for singles and one for doubles. All take a `Coded` first."""
    signature = f"void(Tuple((u8[:,:,::1], i8[::1], REAL[:,::1])), {arguments})"
    typed = {real: signature.replace("REAL", real) for real in ("f4", "f8")}
    return {np.dtype(real): kernel(typed[real], real)(function) for real in typed}


DOT = _by_precision(_dot, "REAL[:,::1], REAL[:,::1], f8[:,::1]")
COMBINE = _by_precision(_combine, "REAL[:,::1], i8, REAL[:,::1], f8[:,::1]")
DECODE = _by_precision(_decode, "i8, REAL[:,::1]")
