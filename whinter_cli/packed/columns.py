"""Linear algebra on the columns of a few terms, kept as bit masks."""

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed import bits
from whinter_cli.packed.bits import WORD_BITS, padded, unpack_bits
from whinter_cli.packed.features import BLOCK_CELLS, Features
from whinter_cli.packed.masked_sums import sum_rows
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers, spans

# Words of packed samples in one task for a thread: a few milliseconds, to repay the hand-over.
TASK_WORDS = 1 << 18
# Words whose samples' floats fill half of the L1 cache.
BLOCK_WORDS = 32
# Terms in a task, to repay its reading of the vectors.
FEWEST_TERMS = 32
# A product of two-plane features is 0, 1/4, 1/2 or 1: the sum of three nested masks.
_SHARES = {1: np.array([1.0]), 3: np.array([0.25, 0.25, 0.5])}


def product_masks(first: Words, second: Words) -> Words:
    """(term, mask, word) for the products of two sets of features. Equal columns, equal masks."""
    if first.shape[1] == 1:
        return first & second
    half = first[:, 0] & second[:, 1] | first[:, 1] & second[:, 0]
    return np.stack([first[:, 0] & second[:, 0], half, first[:, 1] & second[:, 1]], axis=1)


class TermColumns:
    """Each column is divided by its cost, so that one penalty serves them all."""

    def __init__(self, masks: Words, samples: int, workers: Workers, costs: Floats | None = None):
        self.masks = masks
        self.samples = samples
        self._workers = workers
        self.costs = np.ones(len(masks)) if costs is None else costs
        self._shares = _SHARES[masks.shape[1]]

    @classmethod
    def of_pairs(cls, features: Features, pairs: Ints, workers: Workers) -> "TermColumns":
        """From rows of feature numbers (first, second), with -1 second for a main effect."""
        first, second = (features.bits[side] for side in pairs.T)
        second[pairs[:, 1] < 0] = Features.ones(features.samples, features.planes)
        return cls(product_masks(first, second), features.samples, workers)

    def __len__(self) -> int:
        return len(self.masks)

    def __getitem__(self, chosen: np.ndarray | slice) -> "TermColumns":
        return TermColumns(self.masks[chosen], self.samples, self._workers, self.costs[chosen])

    def carriers(self) -> Ints:
        return bits.count_bits(self.masks[:, 0])

    def norm_bounds(self) -> Floats:
        return np.sqrt(self.carriers()) / self.costs

    def values(self) -> Floats:
        """(term, sample)."""
        flags = unpack_bits(self.masks, self.samples)
        return np.einsum("m,tms->ts", self._shares, flags) / self.costs[:, None]

    def times(self, weights: Floats) -> Floats:
        """Z w."""
        words = self.masks.shape[2]
        scaled = weights / self.costs
        result = np.zeros(words * WORD_BITS)
        self._workers.each(
            lambda part: _combine(self.masks, self._shares, scaled, part.start, part.stop, result),
            words,
            max(TASK_WORDS // max(len(self), 1), BLOCK_WORDS),
        )
        return result[: self.samples]

    def dot(self, vectors: Floats) -> Floats:
        """Z' v for each row v of `vectors`, as (term, vector)."""
        rows = padded(vectors)
        result = np.empty((len(self), len(vectors)))

        def project(part: slice) -> None:
            sums = sum_rows(self.masks, np.arange(part.start, part.stop), self._shares, rows)
            result[part] = sums.T / self.costs[part, None]

        size = TASK_WORDS // (self.masks.shape[2] * max(len(vectors), 1))
        self._workers.each(project, len(self), max(size, FEWEST_TERMS))
        return result

    def cross(self, other: "TermColumns") -> Floats:
        """Z' times the other's Z."""
        result = np.zeros((len(self), len(other)))
        self._workers.each(
            lambda part: _count_shared(self.masks[part], other.masks, self._shares, result[part]),
            len(self),
            max(8 * TASK_WORDS // (self.masks.shape[2] * max(len(other), 1)), FEWEST_TERMS // 2),
        )
        return result / np.outer(self.costs, other.costs)

    def gram(self, weights: Floats) -> Floats:
        """Z' diag(weights) Z."""
        count = len(self)
        result = np.zeros((count, count))
        for words in spans(self.masks.shape[2], BLOCK_CELLS // (WORD_BITS * max(count, 1))):
            roots = np.sqrt(weights[words.start * WORD_BITS : words.stop * WORD_BITS])
            flags = unpack_bits(self.masks[:, :, words], len(roots))
            if len(self._shares) > 1:
                flags = flags.sum(axis=1, keepdims=True, dtype=np.uint8) + flags[:, 2:]
                roots = roots / 4
            scaled = flags[:, 0] * roots
            result += scaled @ scaled.T
        return result / np.outer(self.costs, self.costs)


@kernel("void(u8[:,:,::1], f8[::1], f8[::1], i8, i8, f8[::1])")
def _combine(
    masks: Words, shares: Floats, weights: Floats, first: int, stop: int, result: Floats
) -> None:
    for start in range(first, stop, BLOCK_WORDS):
        for term in range(len(masks)):
            for mask in range(len(shares) if weights[term] != 0.0 else 0):
                weight = weights[term] * shares[mask]
                row = masks[term, mask]
                for word in range(start, min(start + BLOCK_WORDS, stop)):
                    bits.add_where(row[word], weight, result[word * WORD_BITS :])


@kernel("void(u8[:,:,::1], u8[:,:,::1], f8[::1], f8[:,::1])")
def _count_shared(masks: Words, others: Words, shares: Floats, result: Floats) -> None:
    for start in range(0, masks.shape[2], 4 * BLOCK_WORDS):
        stop = start + 4 * BLOCK_WORDS
        for first in range(len(masks)):
            for second in range(len(others)):
                for a in range(len(shares)):
                    for b in range(len(shares)):
                        one = masks[first, a, start:stop]
                        count = bits.shared_count(one, others[second, b, start:stop])
                        result[first, second] += shares[a] * shares[b] * count
