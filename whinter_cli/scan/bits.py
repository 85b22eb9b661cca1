"""Sums over the samples whose bits are set, shared by the scan and the solver.

Features are stored as (feature, plane, word). A 0/1 feature has one plane. A feature in
{0, 1/2, 1} is the mean of two planes, the second a subset of the first.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from whinter_cli.arrays import Floats, Words
from whinter_cli.runtime.jit import helper

WORD_BITS = 64
_I64 = ir.IntType(64)


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), emit


@intrinsic
def masked_sum(_: Any, first: Any, second: Any, values: Any) -> Any:
    """The sum of `values`, padded to whole words, over the samples set in both bit rows.

    `values` is float64, or comes from `to_shorts`. The result is a float64.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, source = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args, args, strict=True)
        )
        add_word = _add_shorts if values.dtype == types.int16 else _add_doubles
        kind = ir.IntType(32) if values.dtype == types.int16 else ir.DoubleType()
        zeros = ir.Constant(ir.VectorType(kind, 8 if values.dtype == types.int16 else 16), None)
        total = cgutils.alloca_once(builder, zeros.type)
        builder.store(zeros, total)
        with cgutils.for_range(builder, a.nitems) as loop:
            word = builder.and_(*(builder.load(builder.gep(x.data, [loop.index])) for x in (a, b)))
            start = builder.gep(source.data, [builder.mul(loop.index, _I64(WORD_BITS))])
            builder.store(add_word(builder, builder.load(total), word, start), total)
        vector = builder.load(total)
        if values.dtype == types.int16:
            vector = builder.sitofp(vector, ir.VectorType(ir.DoubleType(), 8))
        while vector.type.count > 1:
            half = vector.type.count // 2
            vector = builder.fadd(
                *(_pick(builder, vector, range(at, at + half)) for at in (0, half))
            )
        return builder.extract_element(vector, _I64(0))

    return types.float64(first, second, values), emit


def _pick(builder: Any, vector: Any, lanes: Iterable[int], more: Any = None) -> Any:
    chosen = list(lanes)
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)
    return builder.shuffle_vector(vector, vector if more is None else more, order)


def _load(builder: Any, start: Any, offset: int, kind: Any) -> Any:
    address = builder.bitcast(builder.gep(start, [_I64(offset)]), kind.as_pointer())
    return builder.load(address, align=2)


def _add_doubles(builder: Any, total: Any, word: Any, start: Any) -> Any:
    # Looking up the mask of four bits is twice as fast on AVX2 as computing it.
    four = ir.VectorType(_I64, 4)
    table = builder.module.globals.get("nibble_masks")
    if table is None:
        masks = [four([-(nibble >> bit & 1) for bit in range(4)]) for nibble in range(16)]
        table = cgutils.global_constant(builder, "nibble_masks", ir.ArrayType(four, 16)(masks))
        table.align = 32
    kind = ir.VectorType(ir.DoubleType(), 4)
    sums = [_pick(builder, total, range(at, at + 4)) for at in range(0, 16, 4)]
    for place in range(16):
        nibble = builder.and_(builder.lshr(word, _I64(4 * place)), _I64(15))
        mask = builder.load(builder.gep(table, [_I64(0), nibble]), align=32)
        picked = builder.and_(mask, _load(builder, start, 4 * place, four))
        sums[place % 4] = builder.fadd(sums[place % 4], builder.bitcast(picked, kind))
    halves = [_pick(builder, sums[at], range(8), sums[at + 1]) for at in (0, 2)]
    return _pick(builder, halves[0], range(16), halves[1])


def _add_shorts(builder: Any, total: Any, word: Any, start: Any) -> Any:
    # Four copies of the word give each lane one of its quarters, so `to_shorts` interleaves them.
    lanes = ir.VectorType(ir.IntType(16), 16)
    copies = _pick(builder, builder.bitcast(word, ir.VectorType(_I64, 1)), [0] * 4)
    spread, zeros = builder.bitcast(copies, lanes), ir.Constant(lanes, None)
    subtotal = zeros
    for offset in range(0, WORD_BITS, 16):
        lane_bits = ir.Constant(lanes, [1 << (offset + lane) // 4 for lane in range(16)])
        unset = builder.icmp_unsigned("==", builder.and_(spread, lane_bits), zeros)
        picked = builder.select(unset, zeros, _load(builder, start, offset, lanes))
        subtotal = builder.add(subtotal, picked)
    pairs, half = builder.bitcast(subtotal, total.type), ir.Constant(total.type, [16] * 8)
    low, high = builder.ashr(builder.shl(pairs, half), half), builder.ashr(pairs, half)
    return builder.add(total, builder.add(low, high))


@helper
def pair_score(bits: Words, first: int, second: int, theta: np.ndarray) -> float:
    """theta . (x_first * x_second)."""
    planes = bits.shape[1]
    if planes == 1:
        return masked_sum(bits[first, 0], bits[second, 0], theta)
    total = 0.0
    for a in range(planes):
        for b in range(planes):
            total += masked_sum(bits[first, a], bits[second, b], theta)
    return total / 4


def padded(values: Floats) -> Floats:
    """`values` with zeros up to a whole number of words along its last axis."""
    count = values.shape[-1]
    result = np.zeros((*values.shape[:-1], count + -count % WORD_BITS))
    result[..., :count] = values
    return result


def short_limit(samples: int) -> int:
    """The largest int16 value at which neither a word's sum nor the int32 total overflows."""
    return min(2**15 // 4, 2**33 // (samples + WORD_BITS)) - 2


def to_shorts(levels: Floats) -> np.ndarray:
    """Whole numbers as int16, with the four quarters of each word's samples interleaved."""
    return padded(levels).astype(np.int16).reshape(-1, 4, 16).swapaxes(1, 2).ravel()


@helper
def write_positive_shorts(values: Floats, scale: float, shorts: np.ndarray) -> None:
    """`to_shorts` of the positive part of values * scale, rounded up."""
    for word in range(len(values) // WORD_BITS):
        source, target = values[word * WORD_BITS :], shorts[word * WORD_BITS :]
        for lane in range(16):
            for quarter in range(4):
                level = np.int32(np.ceil(source[16 * quarter + lane] * scale))
                target[4 * lane + quarter] = max(level, np.int32(0))


@helper
def zeta_of_parts(feature: Words, parts: np.ndarray) -> float:
    """zeta(v, feature), from the positive and the negative part of v."""
    up = down = 0.0
    for plane in range(len(feature)):
        up += masked_sum(feature[plane], feature[plane], parts[0])
        down += masked_sum(feature[plane], feature[plane], parts[1])
    return max(up, down) / len(feature)
