"""Linear algebra on the columns of a few terms, kept as bit masks."""

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import spans
from whinter_cli.scan.bits import WORD_BITS, masked_sum, padded, popcount
from whinter_cli.solver.features import BLOCK_CELLS, unpack_bits
from whinter_cli.solver.tree import Tree, split_terms

# A product of two-plane features is 0, 1/4, 1/2 or 1: the sum of three nested masks.
_SHARES = {1: np.array([1.0]), 3: np.array([0.25, 0.25, 0.5])}


def product_masks(first: Words, second: Words) -> Words:
    """(term, mask, word) for the products of two sets of features. Equal columns, equal masks."""
    if first.shape[1] == 1:
        return first & second
    half = first[:, 0] & second[:, 1] | first[:, 1] & second[:, 0]
    return np.stack([first[:, 0] & second[:, 0], half, first[:, 1] & second[:, 1]], axis=1)


class Columns:
    def __init__(self, masks: Words, samples: int):
        self.masks, self.samples = masks, samples
        self._shares = _SHARES[masks.shape[1]]

    @classmethod
    def of_terms(cls, tree: Tree, terms: Ints) -> "Columns":
        branches, partners = split_terms(terms)
        return cls(product_masks(tree.bits[branches], tree.bits[partners]), tree.samples)

    def __getitem__(self, chosen: np.ndarray) -> "Columns":
        return Columns(self.masks[chosen], self.samples)

    def norm_bounds(self) -> Floats:
        return np.sqrt(np.bitwise_count(self.masks[:, 0]).sum(axis=1))

    def times(self, weights: Floats) -> Floats:
        """Z w."""
        result = np.zeros(self.masks.shape[2] * WORD_BITS)
        _combine(self.masks, self._shares, weights, result)
        return result[: self.samples]

    def dot(self, vectors: Floats) -> Floats:
        """Z' v for each row v of `vectors`, as (term, vector)."""
        result = np.zeros((len(self.masks), len(vectors)))
        _project(self.masks, self._shares, padded(vectors), result)
        return result

    def gram(self, weights: Floats | None) -> Floats:
        """Z' diag(weights) Z, where None stands for all ones."""
        count = len(self.masks)
        result = np.zeros((count, count))
        if weights is None:
            _count_shared(self.masks, self._shares, result)
            return result
        for words in spans(self.masks.shape[2], BLOCK_CELLS // (WORD_BITS * max(count, 1))):
            roots = np.sqrt(weights[words.start * WORD_BITS : words.stop * WORD_BITS])
            flags = unpack_bits(self.masks[:, :, words], len(roots))
            if len(self._shares) > 1:
                flags, roots = (
                    flags.sum(axis=1, keepdims=True, dtype=np.uint8) + flags[:, 2:],
                    roots / 4,
                )
            scaled = flags[:, 0] * roots
            result += scaled @ scaled.T
        return result


@kernel("void(u8[:,:,::1], f8[::1], f8[::1], f8[::1])")
def _combine(masks: Words, shares: Floats, weights: Floats, result: Floats) -> None:
    for term in range(len(masks)):
        if weights[term] != 0.0:
            for mask in range(len(shares)):
                weight = weights[term] * shares[mask]
                for word in range(masks.shape[2]):
                    flags = masks[term, mask, word]
                    part = result[word * WORD_BITS :]
                    for bit in range(WORD_BITS):
                        part[bit] += weight if flags & (np.uint64(1) << np.uint64(bit)) else 0.0


@kernel("void(u8[:,:,::1], f8[::1], f8[:,::1], f8[:,::1])")
def _project(masks: Words, shares: Floats, vectors: Floats, result: Floats) -> None:
    for vector in range(len(vectors)):
        for term in range(len(masks)):
            for mask in range(len(shares)):
                row = masks[term, mask]
                result[term, vector] += shares[mask] * masked_sum(row, row, vectors[vector])


@kernel("void(u8[:,:,::1], f8[::1], f8[:,::1])")
def _count_shared(masks: Words, shares: Floats, result: Floats) -> None:
    for first in range(len(masks)):
        for second in range(first + 1):
            total = 0.0
            for a in range(len(shares)):
                for b in range(len(shares)):
                    count = 0
                    for word in range(masks.shape[2]):
                        count += popcount(masks[first, a, word] & masks[second, b, word])
                    total += shares[a] * shares[b] * count
            result[first, second] = result[second, first] = total
