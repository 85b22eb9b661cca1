"""The table-lookup scan of a block of branches against all their partners.

Branch j holds the pairs (j, k) with k < j, so each pair is scored once. For each group of five
samples a table lists, for every branch of the block, the 32 subset sums of theta_i * x_ij. A
partner's score is then one table row a group, picked by its own bits.
"""

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints, Words
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.scan.bits import lowest_bit, pair_score, zeta_of_parts
from whinter_cli.scan.simd import (
    CHUNK_GROUPS,
    CHUNK_SAMPLES,
    GROUP_ROWS,
    GROUP_SAMPLES,
    accumulate,
    screen,
    spread_level,
    tabulate_group,
)

BIAS, LIMIT, TOP = range(3)


@kernel("void(u1[:,:,::1], u8[:,:,::1])")
def write_codes(packed: Bytes, codes: Words) -> None:
    """Recode (feature, plane, byte) as (chunk, plane, feature), one group of samples a byte."""
    chunk_bytes = CHUNK_SAMPLES // 8
    for start in range(0, packed.shape[0], 64):
        for chunk in range(codes.shape[0]):
            first = chunk * chunk_bytes
            for plane in range(packed.shape[1]):
                for feature in range(start, min(start + 64, packed.shape[0])):
                    run = 0
                    for byte in range(min(chunk_bytes, packed.shape[2] - first)):
                        run += packed[feature, plane, first + byte] * (1 << 8 * byte)
                    code = 0
                    for group in range(CHUNK_GROUPS):
                        row = (run >> (GROUP_SAMPLES * group)) & (GROUP_ROWS - 1)
                        code |= row << (8 * group + 3)
                    codes[chunk, plane, feature] = code


@helper
def _fill_samples(
    packed: Bytes, branches: Ints, levels: Ints, gathered: Bytes, samples: np.ndarray
) -> None:
    """samples[i, lane] = levels[i] * (planes of the lane's branch that are set at i)."""
    half = samples.shape[1] // 2
    for byte in range(min(packed.shape[2], samples.shape[0] // 8)):
        for plane in range(packed.shape[1]):
            for slot in range(len(branches)):
                lane = 2 * slot if slot < half else 2 * (slot - half) + 1
                gathered[plane, lane] = packed[branches[slot], plane, byte]
        for bit in range(8):
            spread_level(gathered, bit, levels[8 * byte + bit], samples, 8 * byte + bit)


@helper
def _add_strip(
    codes: Words,
    start: int,
    biases: Ints,
    samples: np.ndarray,
    table: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Sum the rounded scores of consecutive partners, one chunk of samples at a time."""
    for chunk in range(len(biases)):
        # The bias keeps a chunk's sum from going below zero.
        bias = biases[chunk]
        for lane in range(table.shape[1]):
            table[0, lane] = bias
        for group in range(CHUNK_GROUPS):
            tabulate_group(table, group, samples, chunk * CHUNK_SAMPLES + group * GROUP_SAMPLES)
        for plane in range(codes.shape[1]):
            strip = codes[chunk, plane, start:]
            for offset in range(len(totals)):
                accumulate(table, strip[offset], totals, offset)


@helper
def _keep_best(score: float, partner: int, scores: Floats, partners: Ints) -> float:
    """Put a pair among a branch's best, a min-heap, and return the score that this pushes out."""
    dropped = scores[0]
    if score <= dropped:
        return score
    place, child = 0, 1
    while child < len(scores):
        if child + 1 < len(scores) and scores[child + 1] < scores[child]:
            child += 1
        if scores[child] >= score:
            break
        scores[place], partners[place] = scores[child], partners[child]
        place, child = child, 2 * child + 1
    scores[place], partners[place] = score, partner
    return dropped


def _scan(
    bits: Words,
    packed: Bytes,
    codes: Words,
    theta: Floats,
    errors: Floats,
    levels: Ints,
    biases: Ints,
    unit: float,
    floor: float,
    branches: Ints,
    partners: Ints,
    scores: Floats,
    rest: Floats,
    slack: Floats,
    gathered: Bytes,
    samples: np.ndarray,
    table: np.ndarray,
    totals: np.ndarray,
    state: np.ndarray,
) -> None:
    """Find each branch's best `partners` above `floor`, and a bound `rest` on all its others.

    `branches` ascend. The arguments from `slack` on are scratch space.
    """
    lanes, never = state.shape[1], (1 << (8 * state.itemsize - 1)) - 1
    bias = 0
    for chunk in range(len(biases)):
        bias += bits.shape[1] * biases[chunk]
    # Blocks are cut from the end, so that the one part-filled block is the cheapest.
    for stop in range(len(branches), 0, -lanes):
        first = max(stop - lanes, 0)
        block = branches[first:stop]
        for lane in range(lanes):
            state[BIAS, lane], state[LIMIT, lane], state[TOP, lane] = bias, never, -1
        for lane in range(len(block)):
            # By Lemma 3.1, rounding moves no score of the branch further than this.
            slack[lane] = zeta_of_parts(bits[block[lane]], errors)
            state[LIMIT, lane] = min(max(np.floor((floor - slack[lane]) / unit), -1.0), never)
        _fill_samples(packed, block, levels, gathered, samples)
        partner = start = summed = 0
        for ending in range(len(block)):
            while partner < block[ending]:
                if partner == summed:
                    start, summed = partner, min(partner + len(totals), block[-1])
                    _add_strip(codes, start, biases, samples, table, totals[: summed - start])
                flags = screen(totals, partner - start, state)
                while flags:
                    lane = lowest_bit(flags)
                    flags &= flags - np.uint64(1)
                    at = first + lane
                    score = abs(pair_score(bits, branches[at], partner, theta))
                    if score > floor:
                        score = _keep_best(score, partner, scores[at], partners[at])
                    if score > rest[at]:
                        rest[at] = score
                        limit = np.floor((max(floor, score) - slack[lane]) / unit)
                        state[LIMIT, lane] = min(max(limit, -1.0), never)
                partner += 1
            # This branch has no more partners. Fold in the pairs that were never rechecked.
            if state[TOP, ending] >= 0:
                unchecked = state[TOP, ending] * unit + slack[ending]
                rest[first + ending] = max(rest[first + ending], unchecked)
            state[LIMIT, ending] = never


def _signature(lane: str, total: str) -> str:
    return (
        "void(u8[:,:,::1], u1[:,:,::1], u8[:,:,::1], f8[::1], f8[:,::1], i8[::1], i8[::1], f8, f8,"
        " i8[::1], i8[:,::1], f8[:,::1], f8[::1], f8[::1], u1[:,::1],"
        f" {lane}[:,::1], {lane}[:,::1], {total}[:,::1], {total}[:,::1])"
    )


scan_coarse = kernel(_signature("u1", "i2"), variant="coarse")(_scan)
scan_fine = kernel(_signature("u2", "i4"), variant="fine")(_scan)
