"""Packed bits for some of their samples."""

import numpy as np

from whinter_cli.arrays import Flags, Words
from whinter_cli.packed import scratch
from whinter_cli.packed.bits import WORD_BITS, extract_bits, pack_bits, popcount
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers


def of_samples(bits: Words, chosen: Flags, workers: Workers) -> Words:
    """(feature, plane, word) for the `chosen` samples alone."""
    result = scratch.zeros_beside(bits, (*bits.shape[:2], -(-int(chosen.sum()) // WORD_BITS)))
    mask = pack_bits(chosen)
    size = (1 << 20) // (bits.shape[1] * bits.shape[2])
    workers.each(lambda part: _compress(bits[part], mask, result[part]), len(bits), size)
    return result


@kernel("void(u8[:,:,::1], u8[::1], u8[:,:,::1])")
def _compress(bits: Words, mask: Words, result: Words) -> None:
    for feature in range(len(bits)):
        for plane in range(bits.shape[1]):
            source = bits[feature, plane]
            target = result[feature, plane]
            filled = 0
            for word in range(len(mask)):
                count = popcount(mask[word])
                shift = filled & (WORD_BITS - 1)
                if count:
                    picked = extract_bits(source[word], mask[word])
                    target[filled >> 6] |= picked << np.uint64(shift)
                    if shift + count > WORD_BITS:
                        target[(filled >> 6) + 1] = picked >> np.uint64(WORD_BITS - shift)
                    filled += count
