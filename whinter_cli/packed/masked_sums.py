"""Sums over the samples whose bits are set, of float64 or of int16 values."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import HAS_MASKS, WORD_BITS, padded, word_flags
from whinter_cli.packed.llvm import I64, Array, call_llvm, intrinsic, load_vector, pick_lanes
from whinter_cli.runtime.jit import helper, kernel

# Words of a row to read at once: enough to stream, while their samples' values stay in the cache.
STREAM_WORDS = 256
# Terms that share each load of the values: as many as there are registers for.
_SHORT_BATCH, _DOUBLE_BATCH = (8, 4) if HAS_MASKS else (4, 1)


@intrinsic("f8(Any, Any, Any)")
def masked_sum(builder: Any, first: Array, second: Array, values: Array) -> Any:
    """The sum of `values`, padded to whole words, over the samples set in both bit rows.

    `values` is float64, or comes from `to_shorts`. The result is a float64.
    """
    return _emit_sums(builder, [(first.data, second.data)], first.nitems, values.data)[0]


def sum_rows(bits: Words, rows: Ints, shares: Floats, vectors: Floats) -> Floats:
    """(vector, row): each padded vector's sum over a row's planes, weighted by their `shares`."""
    sums = np.zeros((len(vectors), len(rows)))
    _add_squares(bits, rows << 32 | rows, shares, vectors, sums)
    return sums


@kernel("void(u8[:,:,::1], i8[::1], f8[::1], f8[:,::1], f8[:,::1])")
def _add_squares(bits: Words, terms: Ints, shares: Floats, vectors: Floats, sums: Floats) -> None:
    for start in range(0, bits.shape[2], STREAM_WORDS):
        stop = min(start + STREAM_WORDS, bits.shape[2])
        for vector in range(len(vectors)):
            values = vectors[vector, start * WORD_BITS : stop * WORD_BITS]
            totals = sums[vector]
            for plane in range(len(shares)):
                add_plane_scores(bits, terms, plane, plane, start, values, shares[plane], totals)


@intrinsic("void(Any, Any, i8, i8, i8, Any, f8, Any)")
def add_plane_scores(
    builder: Any,
    bits: Array,
    terms: Array,
    a: Any,
    b: Any,
    start: Any,
    values: Array,
    scale: Any,
    scores: Array,
) -> None:
    """For each term `first << 32 | second`, add scale * values . (first's plane a * second's b).

    `values` is as for `masked_sum`, and holds the samples from word `start` on, as far as it goes.
    """
    batch = _SHORT_BATCH if values.bits == 16 else _DOUBLE_BATCH
    planes, width = (builder.extract_value(bits.shape, axis) for axis in (1, 2))
    words = builder.udiv(values.nitems, I64(WORD_BITS))
    last = builder.sub(terms.nitems, I64(1))

    def rows_of(place: Any) -> tuple[Any, ...]:
        place = builder.select(builder.icmp_signed("<", place, last), place, last)
        term = builder.load(builder.gep(terms.data, [place]))
        features = builder.lshr(term, I64(32)), builder.and_(term, I64(2**32 - 1))
        rows = map(builder.add, (builder.mul(feature, planes) for feature in features), (a, b))
        offsets = (builder.add(builder.mul(row, width), start) for row in rows)
        return tuple(builder.gep(bits.data, [offset]) for offset in offsets)

    with cgutils.for_range_slice(builder, I64(0), terms.nitems, I64(batch)) as (first, _):
        places = [builder.add(first, I64(at)) for at in range(batch)]
        totals = _emit_sums(builder, list(map(rows_of, places)), words, values.data)
        for place, total in zip(places, totals, strict=True):
            with builder.if_then(builder.icmp_signed("<=", place, last), likely=True):
                score = builder.gep(scores.data, [place])
                builder.store(builder.fadd(builder.load(score), builder.fmul(total, scale)), score)


def _emit_sums(builder: Any, pairs: list[tuple[Any, ...]], words: Any, values: Any) -> list[Any]:
    """The masked sum for each pair of addresses of bit rows."""
    is_short = values.type.pointee == ir.IntType(16)
    if HAS_MASKS:
        add_word, lanes = (_mask_shorts, 16) if is_short else (_mask_doubles, 32)
    else:
        add_word, lanes = (_add_shorts, 8) if is_short else (_add_doubles, 16)
    zeros = ir.Constant(ir.VectorType(ir.IntType(32) if is_short else ir.DoubleType(), lanes), None)
    totals = [cgutils.alloca_once_value(builder, zeros) for _ in pairs]
    results = []
    with cgutils.for_range(builder, words) as loop:
        start = builder.gep(values, [builder.mul(loop.index, I64(WORD_BITS))])
        for rows, total in zip(pairs, totals, strict=True):
            word = builder.and_(*(builder.load(builder.gep(row, [loop.index])) for row in rows))
            builder.store(add_word(builder, builder.load(total), word, start), total)
    for vector in map(builder.load, totals):
        if is_short:
            vector = builder.sitofp(vector, ir.VectorType(ir.DoubleType(), lanes))
        while vector.type.count > 1:
            half = vector.type.count // 2
            halves = (pick_lanes(builder, vector, range(at, at + half)) for at in (0, half))
            vector = builder.fadd(*halves)
        results.append(builder.extract_element(vector, I64(0)))
    return results


def _mask_doubles(builder: Any, total: Any, word: Any, start: Any) -> Any:
    for offset in (0, 32):
        flags = pick_lanes(builder, word_flags(builder, word), range(offset, offset + 32))
        more = builder.fadd(total, load_vector(builder, start, offset, total.type))
        total = builder.select(flags, more, total)
    return total


def _mask_shorts(builder: Any, total: Any, word: Any, start: Any) -> Any:
    lanes = ir.VectorType(ir.IntType(16), WORD_BITS)
    values = load_vector(builder, start, 0, lanes)
    zeros = ir.Constant(lanes, None)
    picked = builder.select(word_flags(builder, word), values, zeros)
    halves = (pick_lanes(builder, picked, range(offset, offset + 32)) for offset in (0, 32))
    subtotal = builder.add(*halves)
    ones = subtotal.type([1] * 32)
    add_pairs = "llvm.x86.avx512.pmaddw.d.512"
    return builder.add(total, call_llvm(builder, add_pairs, total.type, subtotal, ones))


def _add_doubles(builder: Any, total: Any, word: Any, start: Any) -> Any:
    # Looking up the mask of four bits is twice as fast on AVX2 as computing it.
    four = ir.VectorType(I64, 4)
    table = builder.module.globals.get("nibble_masks")
    if table is None:
        masks = [four([-(nibble >> bit & 1) for bit in range(4)]) for nibble in range(16)]
        table = cgutils.global_constant(builder, "nibble_masks", ir.ArrayType(four, 16)(masks))
        table.align = 32
    kind = ir.VectorType(ir.DoubleType(), 4)
    sums = [pick_lanes(builder, total, range(at, at + 4)) for at in range(0, 16, 4)]
    for place in range(16):
        nibble = builder.and_(builder.lshr(word, I64(4 * place)), I64(15))
        mask = builder.load(builder.gep(table, [I64(0), nibble]), align=32)
        picked = builder.and_(mask, load_vector(builder, start, 4 * place, four))
        sums[place % 4] = builder.fadd(sums[place % 4], builder.bitcast(picked, kind))
    halves = [pick_lanes(builder, sums[at], range(8), sums[at + 1]) for at in (0, 2)]
    return pick_lanes(builder, halves[0], range(16), halves[1])


def _add_shorts(builder: Any, total: Any, word: Any, start: Any) -> Any:
    # Four copies of the word give each lane one of its quarters, so `to_shorts` interleaves them.
    lanes = ir.VectorType(ir.IntType(16), 16)
    copies = pick_lanes(builder, builder.bitcast(word, ir.VectorType(I64, 1)), [0] * 4)
    spread = builder.bitcast(copies, lanes)
    zeros = ir.Constant(lanes, None)
    subtotal = zeros
    for offset in range(0, WORD_BITS, 16):
        lane_bits = ir.Constant(lanes, [1 << (offset + lane) // 4 for lane in range(16)])
        unset = builder.icmp_unsigned("==", builder.and_(spread, lane_bits), zeros)
        picked = builder.select(unset, zeros, load_vector(builder, start, offset, lanes))
        subtotal = builder.add(subtotal, picked)
    pairs = builder.bitcast(subtotal, total.type)
    half = ir.Constant(total.type, [16] * 8)
    low = builder.ashr(builder.shl(pairs, half), half)
    high = builder.ashr(pairs, half)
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


def short_limit(samples: int) -> int:
    """The largest int16 value at which neither a word's sum nor the int32 total overflows."""
    return min(2**15 // 4, 2**33 // (samples + WORD_BITS)) - 2


def to_shorts(levels: Floats) -> np.ndarray:
    """Whole numbers as int16, in the order that `masked_sum` reads each word's samples."""
    shorts = padded(levels).astype(np.int16)
    return shorts if HAS_MASKS else shorts.reshape(-1, 4, 16).swapaxes(1, 2).ravel()


@helper
def write_positive_shorts(values: Floats, scale: float, shorts: np.ndarray) -> None:
    """`to_shorts` of the positive part of values * scale, rounded up."""
    for word in range(len(values) // WORD_BITS):
        source = values[word * WORD_BITS :]
        target = shorts[word * WORD_BITS :]
        for place in range(WORD_BITS):
            sample = place if HAS_MASKS else 16 * (place & 3) + (place >> 2)
            target[place] = max(np.int32(np.ceil(source[sample] * scale)), np.int32(0))


@helper
def zeta_of_parts(feature: Words, parts: np.ndarray) -> float:
    """zeta(v, feature), from the positive and the negative part of v."""
    up = down = 0.0
    for plane in range(len(feature)):
        up += masked_sum(feature[plane], feature[plane], parts[0])
        down += masked_sum(feature[plane], feature[plane], parts[1])
    return max(up, down) / len(feature)
