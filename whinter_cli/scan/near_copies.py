"""Finds the features that are cheaper to score from a near copy than from the tables."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import WORD_BITS, lowest_bit, popcount
from whinter_cli.packed.masked_sums import pair_score
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.block_scores import WINDOW
from whinter_cli.scan.table_vectors import GROUP_SAMPLES, SWAP_BATCH

# In table lookups: the cost of one differing sample, and of following at all.
SAMPLE_COST = 2.0
FOLLOWING_COST = 30
# With more samples than this, their rows leave the L2 cache and each costs several times more.
CACHED_SAMPLES = 16_000
UNCACHED_COST = 8.0
# Words compared before asking whether a candidate is already too far away.
_RUN = 16


class Chains(NamedTuple):
    #: How far back the feature that each follows is: 0 for a root, negative for a complement.
    links: np.ndarray
    #: Feature k differs from that one in swaps[starts[k] : starts[k + 1]].
    starts: Ints
    #: Rows of a sample gained and a sample lost. The number of samples stands for none.
    swaps: np.ndarray


def find_links(bits: Words, rows: Ints, samples: int, workers: Workers) -> tuple[np.ndarray, float]:
    """For each of `rows`, the link to the nearest of those just before it, if that is near.

    With them comes the cost of a scan, as a share of one by the tables alone.
    """
    cost = SAMPLE_COST if samples <= CACHED_SAMPLES else UNCACHED_COST
    lookups = bits.shape[1] * samples / GROUP_SAMPLES
    most = int((lookups - FOLLOWING_COST) / cost)
    links = np.zeros(len(rows), np.int8)
    distances = np.zeros(len(rows), np.int64)
    if most <= 0 or not len(rows):
        return links, 1.0
    workers.each(
        lambda part: _link(bits, rows, samples, most, part.start, part.stop, links, distances),
        len(rows),
        max((1 << 16) // bits[0].size, 64),
    )
    return links, float(FOLLOWING_COST + cost * distances.mean()) / lookups


def family_heads(links: np.ndarray) -> Ints:
    """The root from which each feature descends."""
    heads = np.arange(len(links)) - np.abs(links)
    while not np.array_equal(further := heads[heads], heads):
        heads = further
    return heads


def build_chains(bits: Words, samples: int, workers: Workers) -> Chains:
    links, _ = find_links(bits, np.arange(len(bits)), samples, workers)
    if np.bitwise_count(bits[0]).sum() < bits.shape[1] * samples:
        links[links < 0] = 0  # A complement is taken from row 0, which must be all ones.
    starts = np.zeros(len(bits) + 1, np.int64)
    _list_swaps(bits, links, starts, np.zeros((0, 2), np.uint32))
    swaps = np.full((starts[-1], 2), samples, np.uint32)
    _list_swaps(bits, links, starts, swaps)
    return Chains(links, starts, swaps)


@helper
def _distance(one: Words, other: Words, samples: int, most: int) -> int:
    """The bits in which two features differ, or -1 less those for `other`'s complement.

    The result is `most` if both are at least that.
    """
    top = len(one) - 1
    words = one.shape[1]
    same = crossed = mirrored = 0
    for start in range(0, words, _RUN):
        stop = min(start + _RUN, words)
        for plane in range(top + 1):
            mine = one[plane, start:stop]
            theirs = other[plane, start:stop]
            for word in range(len(mine)):
                same += popcount(mine[word] ^ theirs[word])
            if top:
                theirs = other[top - plane, start:stop]
                for word in range(len(mine)):
                    crossed += popcount(mine[word] ^ theirs[word])
        mirrored = (top + 1) * min(stop * WORD_BITS, samples) - (crossed if top else same)
        if min(same, mirrored) >= most:
            return most
    return same if same <= mirrored else -1 - mirrored


@kernel("void(u8[:,:,::1], i8[::1], i8, i8, i8, i8, i1[::1], i8[::1])")
def _link(
    bits: Words,
    rows: Ints,
    samples: int,
    most: int,
    start: int,
    stop: int,
    links: np.ndarray,
    distances: Ints,
) -> None:
    for at in range(start, stop):
        best = most
        for back in range(1, min(WINDOW, at) + 1):
            signed = _distance(bits[rows[at]], bits[rows[at - back]], samples, best)
            if 0 <= signed < best:
                best = signed
                links[at] = back
            elif 0 <= -1 - signed < best:
                best = -1 - signed
                links[at] = -back
        distances[at] = best


@kernel("void(u8[:,:,::1], i1[::1], i8[::1], u4[:,::1])")
def _list_swaps(bits: Words, links: np.ndarray, starts: Ints, swaps: np.ndarray) -> None:
    """Fill `starts`, and `swaps` too unless it is empty."""
    top = bits.shape[1] - 1
    for feature in range(len(bits)):
        link = links[feature]
        gained = lost = starts[feature]
        for plane in range(top + 1 if link else 0):
            parent = bits[feature - abs(link), plane if link > 0 else top - plane]
            for word in range(bits.shape[2]):
                values = bits[feature, plane, word]
                differing = values ^ parent[word] ^ (bits[0, 0, word] if link < 0 else np.uint64(0))
                if not len(swaps):
                    gained += popcount(differing & values)
                    lost += popcount(differing & ~values)
                    continue
                while differing:
                    bit = lowest_bit(differing)
                    differing &= differing - np.uint64(1)
                    is_gain = np.int64(values >> np.uint64(bit) & np.uint64(1))
                    swaps[gained if is_gain else lost, 1 - is_gain] = word * WORD_BITS + bit
                    gained = gained + is_gain
                    lost = lost + 1 - is_gain
        starts[feature + 1] = -(-max(gained, lost) // SWAP_BATCH) * SWAP_BATCH


@kernel("void(u8[:,:,::1], i8[::1], i8[::1], f8[::1], f8[::1])")
def bound_from_copies(
    bits: Words, branches: Ints, others: Ints, theta: Floats, result: Floats
) -> None:
    """Turn each bound in `result`, on the pairs of the other branch, into one on the branch's."""
    for at in range(len(branches)):
        up = down = 0.0
        for plane in range(bits.shape[1]):
            one = bits[branches[at], plane]
            other = bits[others[at], plane]
            for word in range(len(one)):
                differing = one[word] ^ other[word]
                while differing:
                    bit = lowest_bit(differing)
                    differing &= differing - np.uint64(1)
                    sign = 2.0 * (one[word] >> np.uint64(bit) & np.uint64(1)) - 1.0
                    change = sign * theta[word * WORD_BITS + bit]
                    up = up + max(change, 0.0)
                    down = down + max(-change, 0.0)
        result[at] += max(up, down) / bits.shape[1]
        for partner in range(others[at], branches[at]):
            result[at] = max(result[at], abs(pair_score(bits, branches[at], partner, theta)))
