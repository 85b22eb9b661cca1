"""Arranges all terms in branches, so that each pair belongs to exactly one.

Row 0 is all ones and the distinct features follow, commonest first. Branch j holds the products
of row j with each earlier row, which makes (j, 0) its main effect. A pair thus belongs to its
rarer feature, whose bound is the tighter, and the branches that open most are the shortest.
Near copies stay together, behind the first of them, so that the scan can chain them.
A term is the integer `branch << 32 | partner`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed import scratch
from whinter_cli.packed.bits import WORD_BITS, count_bits, padded
from whinter_cli.packed.columns import TASK_WORDS, TermColumns, product_masks
from whinter_cli.packed.features import Features
from whinter_cli.packed.masked_sums import add_plane_scores, short_limit, to_shorts
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan.near_copies import family_heads, find_links
from whinter_cli.scan.rounding import COUNTED_SAMPLES

# Of theta, kept in the L2 cache while many terms are scored against it. Less would fit the L1
# cache, but leave too little of each row to stream from memory.
THETA_BYTES = 1 << 18
DENSE_COST = 0.15


def join_terms(branches: Ints, partners: Ints | int) -> Ints:
    return branches << 32 | partners


def split_terms(terms: Ints) -> tuple[Ints, Ints]:
    return terms >> 32, terms & 0xFFFFFFFF


def merge_terms(*groups: Ints) -> Ints:
    """The sorted union. Faster than numpy's, which hashes, on runs that are already sorted."""
    terms = np.sort(np.concatenate(groups), kind="stable")
    return terms[np.diff(terms, prepend=-1) != 0]


class Arrangement(NamedTuple):
    #: The features that vary, in order.
    order: Ints
    #: Of every feature, over all its planes.
    set_bits: Ints
    #: As a share of a scan's cost by the tables alone.
    scan_cost: float
    samples: int

    @classmethod
    def as_given(cls, features: Features) -> "Arrangement":
        blocks = spans(len(features), TASK_WORDS // features.bits[0].size)
        set_bits = np.concatenate([count_bits(features.bits[each]).sum(axis=1) for each in blocks])
        return cls(np.flatnonzero(set_bits), set_bits, 1.0, features.samples)

    @classmethod
    def for_pairs(cls, features: Features, workers: Workers, copies: int = 1) -> "Arrangement":
        """With at most so many `copies` of identical features."""
        given = cls.as_given(features)
        kept = given.order[_first_copies(features, copies)[given.order]]
        links, scan_cost = find_links(features.bits, kept, features.samples, workers)
        heads = kept[family_heads(links)]
        order = kept[np.lexsort((heads, -given.set_bits[heads]))]
        return given._replace(order=order, scan_cost=scan_cost)

    @property
    def is_dense(self) -> bool:
        """Whether near copies make a branch cheaper to scan than its pairs are to keep."""
        return self.scan_cost < DENSE_COST

    @property
    def is_counted(self) -> bool:
        """Whether there are samples enough for the scan that counts bits to be precise."""
        return self.samples >= COUNTED_SAMPLES and not self.is_dense


class Tree:
    def __init__(
        self, features: Features, workers: Workers, arrange: bool = True, pair_penalty: float = 1.0
    ):
        self.pair_penalty = pair_penalty
        self.samples = features.samples
        self.planes = features.planes
        self.workers = workers
        if arrange:  # Only a search over pairs gains from the order.
            # Two copies make a pair, which is new with two planes and may be the cheaper term.
            copies = 2 if self.planes == 2 or pair_penalty < 1 else 1
            arrangement = Arrangement.for_pairs(features, workers, copies)
        else:
            arrangement = Arrangement.as_given(features)
        kept = arrangement.order
        self.scan_cost = arrangement.scan_cost
        self.is_dense = arrangement.is_dense
        self.is_counted = arrangement.is_counted
        self.source = np.concatenate([[-1], kept])
        self.sums = np.concatenate([[self.samples], arrangement.set_bits[kept] / self.planes])
        self.bits = scratch.zeros_beside(
            features.bits, (len(self.source), *features.bits.shape[1:])
        )
        self.bits[0] = Features.ones(self.samples, self.planes)
        np.take(features.bits, kept, axis=0, out=self.bits[1:], mode="clip")
        self.task_size = max(TASK_WORDS // self.bits[0].size, 64)

    def __len__(self) -> int:
        return len(self.bits)

    def main_effects(self) -> Ints:
        return join_terms(np.arange(1, len(self)), 0)

    def pairs(self, terms: Ints) -> Ints:
        """Terms as rows of feature numbers (first, second), with -1 second for a main effect."""
        return self.source[np.column_stack(split_terms(terms))]

    def costs(self, terms: Ints) -> Floats:
        """Each term's penalty over a main effect's."""
        return np.where(split_terms(terms)[1] == 0, 1.0, self.pair_penalty)

    def columns(self, terms: Ints) -> TermColumns:
        branches, partners = split_terms(terms)
        masks = product_masks(self.bits[branches], self.bits[partners])
        return TermColumns(masks, self.samples, self.workers, self.costs(terms))

    def distinct_columns(self, terms: Ints, most: int) -> tuple[TermColumns, Ints]:
        """The first `most` terms that differ from those before them, in column or in cost."""
        room = min(most, len(terms))
        masks = np.empty((room, 2 * self.planes - 1, self.bits.shape[2]), np.uint64)
        kept = np.empty(room, np.int64)
        hashes = np.empty(room, np.uint64)
        count = _take_distinct(self.bits, terms, self.pair_penalty != 1, masks, hashes, kept)
        kept = kept[:count]
        return TermColumns(masks[:count], self.samples, self.workers, self.costs(kept)), kept

    def scores(self, terms: Ints, theta: Floats) -> Floats:
        return self._run(_score_exactly, terms, padded(theta))

    def sizes(self, terms: Ints, theta: Floats) -> tuple[Floats, float]:
        """Absolute scores from an int16 rounding of theta, and a bound on their error."""
        step = float(np.abs(theta).max()) / short_limit(self.samples) or 1.0
        levels = np.rint(theta / step)
        error = float(np.abs(theta - levels * step).sum()) + 1e-9 * step
        return np.abs(self._run(_score_roughly, terms, to_shorts(levels))) * step, error

    def _run(self, score: Callable[..., None], terms: Ints, values: np.ndarray) -> Floats:
        result = np.zeros(len(terms))
        size = self.task_size * 8 // values.itemsize
        self.workers.each(
            lambda part: score(self.bits, terms[part], values, result[part]), len(terms), size
        )
        return result


def _first_copies(features: Features, copies: int) -> np.ndarray:
    """Flag the first `copies` of each set of identical features."""
    rows = np.ascontiguousarray(features.bits).reshape(len(features), -1)
    order = np.argsort(rows.view(f"V{8 * rows.shape[1]}").ravel(), kind="stable")
    needed = np.ones(len(features), bool)
    for part in spans(len(order) - copies, TASK_WORDS // rows.shape[1]):
        later = order[copies:][part]
        needed[later] = (rows[later] != rows[order[part]]).any(axis=1)
    return needed


@kernel("i8(u8[:,:,::1], i8[::1], b1, u8[:,:,::1], u8[::1], i8[::1])")
def _take_distinct(
    bits: Words, terms: Ints, costs_differ: bool, masks: Words, hashes: Words, kept: Ints
) -> int:
    count = 0
    top = bits.shape[1] - 1
    for term in terms:
        if count == len(kept):
            break
        first = bits[term >> 32]
        second = bits[term & 0xFFFFFFFF]
        mask = masks[count]
        # The lowest bit tells main effects from pairs, so that equal hashes mean equal costs.
        total = np.uint64(costs_differ and term & 0xFFFFFFFF == 0)
        for word in range(mask.shape[1]):
            mask[0, word] = product = first[0, word] & second[0, word]
            total += (product ^ product >> np.uint64(31)) << np.uint64(1)
        for word in range(mask.shape[1] * top):
            mask[1, word] = first[0, word] & second[1, word] | first[1, word] & second[0, word]
            mask[2, word] = first[1, word] & second[1, word]
        for other in range(count):
            if hashes[other] == total and _are_equal(mask, masks[other]):
                break
        else:
            hashes[count] = total
            kept[count] = term
            count += 1
    return count


@helper
def _are_equal(first: Words, second: Words) -> bool:
    differing = np.uint64(0)
    for mask in range(len(first)):
        for word in range(first.shape[1]):
            differing |= first[mask, word] ^ second[mask, word]
    return differing == 0


def _score_terms(bits: Words, terms: Ints, theta: np.ndarray, scores: Floats) -> None:
    planes = bits.shape[1]
    words = THETA_BYTES // (WORD_BITS * theta.itemsize)
    for start in range(0, bits.shape[2], words):
        values = theta[start * WORD_BITS : min(start + words, bits.shape[2]) * WORD_BITS]
        for a in range(planes):
            for b in range(planes):
                add_plane_scores(bits, terms, a, b, start, values, 1 / planes**2, scores)


_score_exactly = kernel("void(u8[:,:,::1], i8[::1], f8[::1], f8[::1])", "exact")(_score_terms)
_score_roughly = kernel("void(u8[:,:,::1], i8[::1], i2[::1], f8[::1])", "rough")(_score_terms)
