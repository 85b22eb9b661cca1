"""Multiplies a few vectors by genotypes, exactly, once the vectors are rounded to a few bytes.

A processor multiplies four times as many bytes as floats at once, and the sums are whole numbers,
so their order cannot matter. Each vector is therefore written in digits to the base 256, and each
digit is multiplied by itself (Ozaki et al. 2012). Missing calls count 0 there. They are few, and
are added up one by one.
"""

from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.genetics import byte_vectors
from whinter_cli.genetics.byte_vectors import (
    DECODED_WORDS,
    LANE_BYTES,
    LANES,
    PANEL_SHAPE,
    PANEL_WORDS,
    PATCH_ROWS,
    REGISTER_BYTES,
    REGISTERS,
    STEPS,
    decode_four_snps,
    decode_snp,
)
from whinter_cli.packed.bits import WORD_BITS, add_row, aligned_zeros, lowest_bit, spread_word
from whinter_cli.runtime.jit import helper, kernel

#: What a product takes from a SNP: its allele count, or 1 for a heterozygote.
COUNT = -1
HETEROZYGOTE = 0
#: Of the digits, to stay in the L2 cache while a task's SNPs go over them.
SLAB_BYTES = 1 << 18
_CHUNK = REGISTERS * REGISTER_BYTES
#: A panel, and the flags of its words that have a missing call, as bytes and as words. Asking of
#: each word in turn would cost a mispredicted branch for every such call.
Scratch = tuple[np.ndarray, np.ndarray, Words]
_FACTORS = "u8[:,:,::1], i8[::1], i8, i1[:,::1], f8[:,::1], Tuple((u1[:,:,::1], u1[::1], u8[::1]))"


class Rounded(NamedTuple):
    #: (vector and digit, entry), with the lowest digit first. Both axes are padded with zeros.
    digits: np.ndarray
    #: What each of those rows counts, and where each vector's start and end.
    units: Floats
    edges: Ints
    #: (entry, vector): the values that the digits stand for, in an even number of columns.
    values: Floats

    @classmethod
    def of(cls, vectors: np.ndarray, digits: int | Ints, are_samples: bool) -> "Rounded":
        """Samples go in the order in which `decode_snp` has them."""
        vectors = np.require(vectors, None, ["C", "W"])
        count, length = vectors.shape
        digits = np.broadcast_to(digits, count)
        edges = np.append(0, np.cumsum(digits))
        largest = np.maximum(vectors.max(axis=1), -vectors.min(axis=1)).astype(float).clip(1e-280)
        # A power of 2 keeps whole numbers whole. One digit has no bit to spare for that.
        tops = np.where(digits > 1, 2.0 ** np.frexp(largest / 127)[1], largest / 127)
        units = tops.repeat(digits) * 256.0 ** (np.arange(edges[-1]) + 1 - edges[1:].repeat(digits))
        shape = len(units) + -len(units) % PATCH_ROWS, length + -length % _CHUNK
        values = np.zeros((length, count + count % 2))
        result = cls(aligned_zeros(shape, np.int8), units, edges, values)
        scratch = np.zeros((2, _CHUNK), np.int64)
        _ROUND[vectors.dtype](vectors, are_samples, scratch, *result)
        return result

    @property
    def vectors(self) -> int:
        return len(self.edges) - 1

    def joined(self, sums: np.ndarray) -> Floats:
        """(vector, column) from a row for each digit."""
        result = np.zeros((self.vectors, sums.shape[1]))
        _join(sums.astype(np.int64, copy=False), self.units, self.edges, result)
        return result


@kernel("void(i8[:,::1], f8[::1], i8[::1], f8[:,::1])")
def _join(sums: Ints, units: Floats, edges: Ints, result: Floats) -> None:
    for vector in range(len(result)):
        target = result[vector]
        for row in range(edges[vector], edges[vector + 1]):
            source = sums[row]
            unit = units[row]
            for column in range(len(source)):
                target[column] += unit * source[column]


def _round(
    vectors: np.ndarray,
    are_samples: bool,
    scratch: Ints,
    digits: np.ndarray,
    units: Floats,
    edges: Ints,
    values: Floats,
) -> None:
    in_order = scratch[0]
    whole = scratch[int(are_samples)]
    for start in range(0, vectors.shape[1], _CHUNK):
        target = values[start:]
        for vector in range(len(vectors)):
            part = vectors[vector, start : start + _CHUNK]
            unit = units[edges[vector]]
            inverse = 1 / unit
            in_order[len(part) :] = 0
            for at in range(len(part)):
                in_order[at] = np.rint(part[at] * inverse)
            for at in range(len(part)):
                target[at, vector] = in_order[at] * unit
            for at in range(REGISTER_BYTES * are_samples):
                for bit in range(REGISTERS):
                    whole[bit * REGISTER_BYTES + at] = in_order[at * REGISTERS + bit]
            for row in range(edges[vector], edges[vector + 1]):
                written = digits[row, start:]
                for at in range(_CHUNK):
                    written[at] = whole[at]
                    whole[at] = (whole[at] + 128) >> 8


def dot(bits: Words, rows: Ints, kind: int, vectors: Rounded) -> tuple[Floats, Floats]:
    """Twice (vector, row): the products, and the sums over the missing calls."""
    whole = np.resize(rows, len(rows) + -len(rows) % REGISTERS)
    sums = np.zeros((len(vectors.digits), len(whole)), np.int64)
    missing = np.zeros((len(whole), vectors.values.shape[1]))
    _dot(bits, whole, kind, vectors.digits, vectors.values, _scratch(), sums, missing)
    return vectors.joined(sums)[:, : len(rows)], missing[: len(rows), : vectors.vectors].T


def combine(bits: Words, rows: Ints, words: slice, weights: Rounded, fills: Floats) -> Floats:
    """(vector, sample) for the allele counts, in the samples of some words. A missing call adds its
    SNP's row of `fills`, which is as wide as the weights' values."""
    whole = np.resize(rows, len(rows) + -len(rows) % LANE_BYTES)
    samples = (words.stop - words.start) * WORD_BITS
    width = samples + -samples % (REGISTERS * LANES)
    sums = aligned_zeros((len(weights.digits), width), np.int32)
    missing = np.zeros((width, fills.shape[1]))
    _combine(bits, whole, words.start, weights.digits, fills, _scratch(), sums, missing)
    by_bit = weights.joined(sums).reshape(weights.vectors, -1, REGISTERS, LANES)
    result = by_bit.swapaxes(2, 3).reshape(-1, width) + missing.T[: weights.vectors]
    return result[:, :samples]


def _scratch() -> Scratch:
    flags = np.zeros(STEPS, np.uint8)
    return aligned_zeros(PANEL_SHAPE, np.uint8), flags, flags.view(np.uint64)


@helper
def _add_missing(
    planes: Words, word: int, start: int, snp: int, values: Floats, sums: Floats, by_snp: bool
) -> None:
    """For each missing call in a word, whose samples are numbered from `start`: add the sample's
    row of `values` to the SNP's row of `sums`, or without `by_snp` the other way round."""
    missing = planes[1, word] & ~planes[0, word]
    while missing:
        sample = start + lowest_bit(missing)
        missing &= missing - np.uint64(1)
        add_row(sums, snp if by_snp else sample, values, sample if by_snp else snp)


@kernel(f"void({_FACTORS}, i8[:,::1], f8[:,::1])")
def _dot(
    bits: Words,
    rows: Ints,
    kind: int,
    digits: np.ndarray,
    values: Floats,
    scratch: Scratch,
    sums: Ints,
    missing: Floats,
) -> None:
    panel, flags, by_chunk = scratch
    words = bits.shape[2]
    slab_words = PANEL_WORDS * max(SLAB_BYTES // (len(digits) * PANEL_WORDS * WORD_BITS), 1)
    for slab in range(0, words, slab_words):
        for snp in range(0, len(rows), REGISTERS):
            for start in range(slab, min(slab + slab_words, words), PANEL_WORDS):
                steps = 0
                for word in range(start, min(start + PANEL_WORDS, words), DECODED_WORDS):
                    for at in range(REGISTERS):
                        row = rows[snp + at]
                        flags[steps + at] = decode_snp(bits, row, word, kind, panel, steps, at)
                    steps += REGISTERS
                first = start * WORD_BITS
                for row in range(0, len(digits), PATCH_ROWS):
                    byte_vectors.add_dots(panel, steps, digits[row:], first, sums[row:], snp)
                for chunk in range(steps // REGISTERS):
                    waiting = by_chunk[chunk]
                    while waiting:
                        bit = lowest_bit(waiting)
                        waiting &= waiting - np.uint64(1)
                        at = snp + (bit >> 3)
                        word = start + chunk * DECODED_WORDS + (bit & 7)
                        first = word * WORD_BITS
                        _add_missing(bits[rows[at]], word, first, at, values, missing, True)


@kernel(f"void({_FACTORS}, i4[:,::1], f8[:,::1])")
def _combine(
    bits: Words,
    rows: Ints,
    first_word: int,
    digits: np.ndarray,
    fills: Floats,
    scratch: Scratch,
    sums: np.ndarray,
    missing: Floats,
) -> None:
    panel, flags, by_eight = scratch
    for snp in range(0, len(rows), LANE_BYTES * STEPS):
        steps = min((len(rows) - snp) // LANE_BYTES, STEPS)
        flags[:] = 0
        for start in range(0, sums.shape[1], REGISTERS * LANES):
            word = first_word + start // WORD_BITS
            for step in range(steps):
                four = rows[snp + LANE_BYTES * step :]
                flags[step] = decode_four_snps(bits, four, word, panel, step)
            for row in range(0, len(digits), PATCH_ROWS):
                byte_vectors.add_multiples(panel, steps, digits[row:], snp, sums[row:], start)
            for eight in range(len(by_eight)):
                waiting = by_eight[eight]
                while waiting:
                    bit = lowest_bit(waiting)
                    waiting &= waiting - np.uint64(1)
                    within, later = divmod(bit & 7, DECODED_WORDS // LANE_BYTES)
                    at = snp + LANE_BYTES * (8 * eight + (bit >> 3)) + within
                    first = start + later * WORD_BITS
                    if at < len(fills):
                        _add_missing(bits[rows[at]], word + later, first, at, fills, missing, False)


def _decode(bits: Words, rows: Ints, values: np.ndarray, start: int, result: np.ndarray) -> None:
    """`values` has each row's, by the two bits of a genotype."""
    for at in range(len(rows)):
        some = bits[rows[at], 0, start:]
        two = bits[rows[at], 1, start:]
        for word in range(result.shape[1] // WORD_BITS):
            spread_word(some[word], two[word], values[at], result[at, word * WORD_BITS :])


def _by_precision(function: Any, arguments: str) -> dict[np.dtype, Any]:
    """A kernel for singles and one for doubles."""
    typed = {real: f"void({arguments})".replace("REAL", real) for real in ("f4", "f8")}
    return {np.dtype(real): kernel(typed[real], real)(function) for real in typed}


_ROUND = _by_precision(_round, "REAL[:,::1], b1, i8[:,::1], i1[:,::1], f8[::1], i8[::1], f8[:,::1]")
DECODE = _by_precision(_decode, "u8[:,:,::1], i8[::1], REAL[:,::1], i8, REAL[:,::1]")
