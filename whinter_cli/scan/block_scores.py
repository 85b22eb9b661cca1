"""The rounded scores of a block of branches against one partner after another.

For each group of five samples a table lists, for every branch of the block, the 32 subset sums of
theta_i * x_ij. A root's score is then one table row a group, picked by its own bits. Any other
partner follows a near copy of itself, and corrects that one's score where the two differ.
"""

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints, Words
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.scan import table_vectors
from whinter_cli.scan.table_vectors import CHUNK_GROUPS, CHUNK_SAMPLES, GROUP_ROWS, GROUP_SAMPLES

#: A partner follows one of the WINDOW before it. Their scores are kept in a ring of slots.
WINDOW = 32
RING = 64
#: After the ring, a slot for partner 0, which complements are taken from, and one of zeros.
FIRST_SLOT = RING
ZERO_SLOT = RING + 1
SLOTS = RING + 2


#: The packed bytes, the roots' codes, the arrays of `Chains`, and the dual's levels and biases.
Packing = tuple[Bytes, Words, np.ndarray, Ints, np.ndarray, Ints, Ints]
#: A block's gathered bytes, its samples' rows, one chunk's tables, roots' totals, and the ring.
Scratch = tuple[Bytes, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
#: Ascending branches, and for each the partners kept, their scores, and the largest other score.
Kept = tuple[Ints, Ints, Floats, Floats]
KEPT = "Tuple((i8[::1], i8[:,::1], f8[:,::1], f8[::1]))"


def signature(lane: str, total: str, arguments: str) -> str:
    """A scan's arguments: a `Packing`, a `Scratch`, and its `own`."""
    layout = "u1[:,:,::1], u8[:,:,::1], i1[::1], i8[::1], u4[:,::1], i8[::1], i8[::1]"
    scratch = f"u1[:,::1], {lane}[:,::1], {lane}[:,::1], {total}[:,::1], {total}[:,::1]"
    return f"void(Tuple(({layout})), Tuple(({scratch})), {arguments})"


@kernel("void(u1[:,:,::1], i8[::1], u8[:,:,::1])")
def write_codes(packed: Bytes, roots: Ints, codes: Words) -> None:
    """Recode (feature, plane, byte) as (chunk, plane, root), one group of samples a byte."""
    chunk_bytes = CHUNK_SAMPLES // 8
    for start in range(0, len(roots), 64):
        for chunk in range(codes.shape[0]):
            first = chunk * chunk_bytes
            for plane in range(packed.shape[1]):
                for root in range(start, min(start + 64, len(roots))):
                    run = 0
                    for byte in range(min(chunk_bytes, packed.shape[2] - first)):
                        run += packed[roots[root], plane, first + byte] * (1 << 8 * byte)
                    code = 0
                    for group in range(CHUNK_GROUPS):
                        row = (run >> (GROUP_SAMPLES * group)) & (GROUP_ROWS - 1)
                        code |= row << (8 * group + 3)
                    codes[chunk, plane, root] = code


@helper
def fill_samples(
    packed: Bytes, branches: Ints, levels: Ints, gathered: Bytes, samples: np.ndarray
) -> None:
    """samples[i, lane] = levels[i] * (planes of the lane's branch that are set at i)."""
    half = samples.shape[1] // 2
    for byte in range(min(packed.shape[2], len(levels) // 8)):
        for plane in range(packed.shape[1]):
            for slot in range(len(branches)):
                lane = 2 * slot if slot < half else 2 * (slot - half) + 1
                gathered[plane, lane] = packed[branches[slot], plane, byte]
        for bit in range(8):
            sample = 8 * byte + bit
            table_vectors.spread_level(gathered, bit, levels[sample], samples, sample)


@helper
def add_strip(codes: Words, start: int, stop: int, biases: Ints, scratch: Scratch) -> None:
    """Sum the rounded scores of consecutive roots, one chunk of samples at a time."""
    _, samples, table, totals, _ = scratch
    totals = totals[: stop - start]
    for chunk in range(len(biases)):
        # The bias keeps a chunk's sum from going below zero.
        bias = biases[chunk]
        for lane in range(table.shape[1]):
            table[0, lane] = bias
        for group in range(CHUNK_GROUPS):
            first = chunk * CHUNK_SAMPLES + group * GROUP_SAMPLES
            table_vectors.tabulate_group(table, group, samples, first)
        for plane in range(codes.shape[1]):
            strip = codes[chunk, plane, start:]
            for offset in range(len(totals)):
                table_vectors.accumulate(table, strip[offset], totals, offset)


@helper
def keep_best(score: float, partner: int, scores: Floats, partners: Ints) -> float:
    """Put a pair among a branch's best, a min-heap, and return the score that this pushes out."""
    dropped = scores[0]
    if score <= dropped:
        return score
    place = 0
    child = 1
    while child < len(scores):
        if child + 1 < len(scores) and scores[child + 1] < scores[child]:
            child += 1
        if scores[child] >= score:
            break
        scores[place] = scores[child]
        partners[place] = partners[child]
        place = child
        child = 2 * child + 1
    scores[place] = score
    partners[place] = partner
    return dropped


@helper
def start_block(layout: Packing, scratch: Scratch, block: Ints) -> tuple[int, int]:
    """Load a block, whose last row is its highest. Returns its partners' roots, and their bias."""
    packed, _, links, _, _, levels, biases = layout
    fill_samples(packed, block, levels, scratch[0], scratch[1])
    roots = bias = 0
    for partner in range(block[-1]):
        roots += links[partner] == 0
    for chunk in range(len(biases)):
        bias += packed.shape[1] * biases[chunk]
    return roots, bias


@helper
def score_partner(
    layout: Packing, scratch: Scratch, roots: int, bias: int, root: int, partner: int
) -> int:
    """Put the next partner's scores in its slot of the ring. Returns the next root's number."""
    _, codes, links, starts, swaps, _, biases = layout
    _, samples, _, totals, recent = scratch
    # A link counts back to the partner that is followed, and is negative for its complement.
    link = links[partner]
    slot = partner & (RING - 1)
    if link:
        parent = (partner - abs(link)) & (RING - 1)
        if link < 0:
            table_vectors.subtract_slots(recent, FIRST_SLOT, parent, slot)
            parent = slot
        table_vectors.follow(recent, parent, slot, samples, swaps, starts, partner)
        return root
    place = root & (len(totals) - 1)
    if place == 0:
        add_strip(codes, root, roots, biases, scratch)
    table_vectors.settle(totals, place, bias, recent, slot)
    if partner == 0:
        table_vectors.subtract_slots(recent, 0, ZERO_SLOT, FIRST_SLOT)
    return root + 1
