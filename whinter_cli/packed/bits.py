"""Samples as bits, and the steps on them that the scan and the solver share.

Features are stored as (feature, plane, word). A 0/1 feature has one plane. A feature in
{0, 1/2, 1} is the mean of two planes, the second a subset of the first.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import DTypeLike

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.llvm import (
    I64,
    Array,
    broadcast,
    call_llvm,
    intrinsic,
    load_vector,
    pick_lanes,
)
from whinter_cli.runtime.jit import cpu_has, helper

WORD_BITS = 64
LINE_BYTES = 64
#: With mask registers, a word's bits pick its samples' values directly.
HAS_MASKS = cpu_has("avx512bw")


@intrinsic("i8(u8)")
def popcount(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


@intrinsic("i8(u8)")
def lowest_bit(builder: Any, word: Any) -> Any:
    return builder.cttz(word, ir.IntType(1)(1))


def word_flags(builder: Any, word: Any, lane_bits: int = WORD_BITS) -> Any:
    """For an intrinsic: a word's bits, to select among lanes of so many bits."""
    if HAS_MASKS:
        return builder.bitcast(word, ir.VectorType(ir.IntType(1), WORD_BITS))
    # A blend goes by each lane's sign, so its bit is shifted there.
    pieces = builder.bitcast(word, ir.VectorType(ir.IntType(lane_bits), WORD_BITS // lane_bits))
    copies = pick_lanes(builder, pieces, (bit // lane_bits for bit in range(WORD_BITS)))
    shifts = copies.type([lane_bits - 1 - bit % lane_bits for bit in range(WORD_BITS)])
    return builder.icmp_signed("<", builder.shl(copies, shifts), ir.Constant(copies.type, None))


@intrinsic("void(u8, u8, Any, Any)")
def spread_word(builder: Any, some: Any, two: Any, values: Array, target: Array) -> None:
    """target[i] = values[some_i + 2 two_i], for the 64 samples of a word."""
    entries = (builder.load(builder.gep(values.data, [I64(code)])) for code in range(4))
    choices = [broadcast(builder, entry, WORD_BITS) for entry in entries]
    low, high = (word_flags(builder, word, target.bits) for word in (some, two))
    halves = [builder.select(low, choices[at + 1], choices[at]) for at in (0, 2)]
    picked = builder.select(high, halves[1], halves[0])
    builder.store(picked, builder.bitcast(target.data, picked.type.as_pointer()), align=4)


@intrinsic("u8(u8, u8)")
def _extract_in_hardware(builder: Any, word: Any, mask: Any) -> Any:
    return call_llvm(builder, "llvm.x86.bmi.pext.64", I64, word, mask)


@helper
def _extract_bit_by_bit(word: np.uint64, mask: np.uint64) -> np.uint64:
    result = place = np.uint64(0)
    while mask:
        result |= (word >> np.uint64(lowest_bit(mask)) & np.uint64(1)) << place
        mask = mask & (mask - np.uint64(1))
        place = place + np.uint64(1)
    return result


#: The bits of a word that a mask picks, moved down next to each other.
extract_bits = _extract_in_hardware if cpu_has("bmi2") else _extract_bit_by_bit


@intrinsic("void(u8, f8, Any)")
def add_where(builder: Any, word: Any, addend: Any, target: Array) -> None:
    """Add to those of 64 float64 whose bit is set."""
    kind = ir.VectorType(ir.DoubleType(), WORD_BITS)
    before = load_vector(builder, target.data, 0, kind)
    more = builder.fadd(before, broadcast(builder, addend, WORD_BITS))
    after = builder.select(word_flags(builder, word), more, before)
    builder.store(after, builder.bitcast(target.data, kind.as_pointer()), align=8)


@intrinsic("void(Any, i8, Any, i8)")
def add_row(builder: Any, sums: Array, target: Any, values: Array, source: Any) -> None:
    """sums[target] += values[source], for rows of an even number of doubles. numba's own loop would
    take longer to start than to run."""
    width = builder.extract_value(sums.shape, 1)
    rows = builder.gep(sums.data, [builder.mul(target, width)])
    more = builder.gep(values.data, [builder.mul(source, width)])
    eights = builder.and_(width, I64(-8))
    for start, stop, lanes in ((I64(0), eights, 8), (eights, width, 2)):
        kind = ir.VectorType(ir.DoubleType(), lanes)
        with cgutils.for_range_slice(builder, start, stop, I64(lanes)) as (at, _):
            first, second = (builder.gep(each, [at]) for each in (rows, more))
            total = builder.fadd(*(load_vector(builder, each, 0, kind) for each in (first, second)))
            builder.store(total, builder.bitcast(first, kind.as_pointer()), align=8)


@helper
def shared_count(first: Words, second: Words) -> int:
    count = 0
    for word in range(len(first)):
        count += popcount(first[word] & second[word])
    return count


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


def count_bits(words: Words) -> Ints:
    """The samples that are set, along the last axis."""
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int64)
