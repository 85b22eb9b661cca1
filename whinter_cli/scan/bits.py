"""Sums over the samples whose bits are set, shared by the scan and the solver.

Features are stored as (feature, plane, word). A 0/1 feature has one plane. A feature in
{0, 1/2, 1} is the mean of two planes, the second a subset of the first.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.runtime.jit import cpu_has, helper

WORD_BITS, LINE_BYTES = 64, 64
_I64 = ir.IntType(64)
# With mask registers, a word's bits pick its samples' values directly.
_MASKS = cpu_has("avx512bw")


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
        is_short = values.dtype == types.int16
        kind = ir.IntType(32) if is_short else ir.DoubleType()
        if _MASKS:
            add_word, lanes = (_mask_shorts, 16) if is_short else (_mask_doubles, 32)
        else:
            add_word, lanes = (_add_shorts, 8) if is_short else (_add_doubles, 16)
        zeros = ir.Constant(ir.VectorType(kind, lanes), None)
        total = cgutils.alloca_once(builder, zeros.type)
        builder.store(zeros, total)
        with cgutils.for_range(builder, a.nitems) as loop:
            word = builder.and_(*(builder.load(builder.gep(x.data, [loop.index])) for x in (a, b)))
            start = builder.gep(source.data, [builder.mul(loop.index, _I64(WORD_BITS))])
            builder.store(add_word(builder, builder.load(total), word, start), total)
        vector = builder.load(total)
        if is_short:
            vector = builder.sitofp(vector, ir.VectorType(ir.DoubleType(), lanes))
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


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    """For an intrinsic: a vector of copies of one value."""
    zeros = ir.Constant(ir.VectorType(value.type, lanes), None)
    return _pick(builder, builder.insert_element(zeros, value, _I64(0)), [0] * lanes)


def _load(builder: Any, start: Any, offset: int, kind: Any) -> Any:
    address = builder.bitcast(builder.gep(start, [_I64(offset)]), kind.as_pointer())
    return builder.load(address, align=2)


def _word_flags(builder: Any, word: Any) -> Any:
    return builder.bitcast(word, ir.VectorType(ir.IntType(1), WORD_BITS))


def _mask_doubles(builder: Any, total: Any, word: Any, start: Any) -> Any:
    for offset in (0, 32):
        flags = _pick(builder, _word_flags(builder, word), range(offset, offset + 32))
        more = builder.fadd(total, _load(builder, start, offset, total.type))
        total = builder.select(flags, more, total)
    return total


def _mask_shorts(builder: Any, total: Any, word: Any, start: Any) -> Any:
    lanes = ir.VectorType(ir.IntType(16), WORD_BITS)
    values, zeros = _load(builder, start, 0, lanes), ir.Constant(lanes, None)
    picked = builder.select(_word_flags(builder, word), values, zeros)
    halves = (_pick(builder, picked, range(offset, offset + 32)) for offset in (0, 32))
    subtotal = builder.add(*halves)
    kind = ir.FunctionType(total.type, [subtotal.type] * 2)
    add_pairs = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.pmaddw.d.512")
    return builder.add(total, builder.call(add_pairs, [subtotal, subtotal.type([1] * 32)]))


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


@intrinsic
def spread_word(_: Any, some: Any, two: Any, values: Any, target: Any) -> Any:
    """target[i] = values[some_i + 2 two_i], for the 64 samples of a word."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, result = (
            context.make_array(signature.args[at])(context, builder, args[at]).data for at in (2, 3)
        )
        choices = [
            broadcast(builder, builder.load(builder.gep(source, [_I64(code)])), WORD_BITS)
            for code in range(4)
        ]
        low, high = (_word_flags(builder, word) for word in args[:2])
        halves = [builder.select(low, choices[at + 1], choices[at]) for at in (0, 2)]
        picked = builder.select(high, halves[1], halves[0])
        builder.store(picked, builder.bitcast(result, picked.type.as_pointer()), align=4)

    return types.void(types.uint64, types.uint64, values, target), emit


@intrinsic
def _extract_in_hardware(_: Any, word: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_I64, [_I64, _I64])
        pext = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.bmi.pext.64")
        return builder.call(pext, args)

    return types.uint64(types.uint64, types.uint64), emit


@helper
def _extract_bit_by_bit(word: np.uint64, mask: np.uint64) -> np.uint64:
    result = place = np.uint64(0)
    while mask:
        result |= (word >> np.uint64(lowest_bit(mask)) & np.uint64(1)) << place
        mask, place = mask & (mask - np.uint64(1)), place + np.uint64(1)
    return result


#: The bits of a word that a mask picks, moved down next to each other.
extract_bits = _extract_in_hardware if cpu_has("bmi2") else _extract_bit_by_bit


@intrinsic
def add_where(_: Any, word: Any, addend: Any, target: Any) -> Any:
    """Add to those of 64 float64 whose bit is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(ir.DoubleType(), WORD_BITS)
        start = context.make_array(signature.args[2])(context, builder, args[2]).data
        before = _load(builder, start, 0, kind)
        more = builder.fadd(before, broadcast(builder, args[1], WORD_BITS))
        after = builder.select(_word_flags(builder, args[0]), more, before)
        builder.store(after, builder.bitcast(start, kind.as_pointer()), align=8)

    return types.void(types.uint64, types.float64, target), emit


@helper
def shared_count(first: Words, second: Words) -> int:
    count = 0
    for word in range(len(first)):
        count += popcount(first[word] & second[word])
    return count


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


def pack_bits(flags: np.ndarray) -> Words:
    """Pack the last axis into whole 64-bit words."""
    count = flags.shape[-1]
    packed = np.zeros((*flags.shape[:-1], 8 * -(-count // 64)), np.uint8)
    packed[..., : -(-count // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view(np.uint64)


def unpack_bits(words: Words, count: int) -> np.ndarray:
    packed = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(packed, axis=-1, count=count, bitorder="little")


def padded(values: Floats) -> Floats:
    """`values` with zeros up to a whole number of words along its last axis."""
    count = values.shape[-1]
    if not count % WORD_BITS:
        return np.require(values, np.float64, ["C", "W"])
    result = np.zeros((*values.shape[:-1], count + -count % WORD_BITS))
    result[..., :count] = values
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line, as whole vectors are read from them."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def short_limit(samples: int) -> int:
    """The largest int16 value at which neither a word's sum nor the int32 total overflows."""
    return min(2**15 // 4, 2**33 // (samples + WORD_BITS)) - 2


def to_shorts(levels: Floats) -> np.ndarray:
    """Whole numbers as int16, in the order that `masked_sum` reads each word's samples."""
    shorts = padded(levels).astype(np.int16)
    return shorts if _MASKS else shorts.reshape(-1, 4, 16).swapaxes(1, 2).ravel()


@helper
def write_positive_shorts(values: Floats, scale: float, shorts: np.ndarray) -> None:
    """`to_shorts` of the positive part of values * scale, rounded up."""
    for word in range(len(values) // WORD_BITS):
        source, target = values[word * WORD_BITS :], shorts[word * WORD_BITS :]
        for place in range(WORD_BITS):
            sample = place if _MASKS else 16 * (place & 3) + (place >> 2)
            target[place] = max(np.int32(np.ceil(source[sample] * scale)), np.int32(0))


@helper
def zeta_of_parts(feature: Words, parts: np.ndarray) -> float:
    """zeta(v, feature), from the positive and the negative part of v."""
    up = down = 0.0
    for plane in range(len(feature)):
        up += masked_sum(feature[plane], feature[plane], parts[0])
        down += masked_sum(feature[plane], feature[plane], parts[1])
    return max(up, down) / len(feature)


def count_bits(words: Words) -> Ints:
    """The samples that are set, along the last axis."""
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int64)
