"""The lasso's scan: each branch's strongest pairs, and a bound on all its others.

Branch j holds the pairs (j, k) with k < j, so each pair is scored once.
"""

import numpy as np

from whinter_cli.arrays import Floats, Words
from whinter_cli.packed.bits import lowest_bit
from whinter_cli.packed.masked_sums import pair_score, zeta_of_parts
from whinter_cli.runtime.jit import kernel
from whinter_cli.scan import block_scores
from whinter_cli.scan.block_scores import KEPT, RING, Kept, Packing, Scratch, keep_best
from whinter_cli.scan.table_vectors import flag_scores

LIMIT, TOP = range(2)
#: The bits, theta, its rounding errors, a rounded score's unit, the floor, and whether to recheck.
Scoring = tuple[Words, Floats, Floats, float, float, bool]
SCORING = "Tuple((u8[:,:,::1], f8[::1], f8[:,::1], f8, f8, b1))"


def _scan(
    layout: Packing, scratch: Scratch, query: Scoring, kept: Kept, slack: Floats, state: np.ndarray
) -> None:
    """Find each branch's best `partners` above `floor`, and a bound `rest` on all its others.

    `branches` ascend. Without `recheck`, pairs are ranked by their rounded scores, and the bound
    is looser by the rounding's slack. The arguments from `slack` on are scratch space.
    """
    bits, theta, errors, unit, floor, recheck = query
    branches, partners, scores, rest = kept
    lanes = state.shape[1]
    never = (1 << (8 * state.itemsize - 1)) - 1
    recent = scratch[-1]
    # Blocks are cut from the end, so that the one part-filled block is the cheapest.
    for stop in range(len(branches), 0, -lanes):
        first = max(stop - lanes, 0)
        block = branches[first:stop]
        for lane in range(lanes):
            state[LIMIT, lane] = never
            state[TOP, lane] = -1
        for lane in range(len(block)):
            # By Lemma 3.1, rounding moves no score of the branch further than this.
            slack[lane] = zeta_of_parts(bits[block[lane]], errors) if errors.size else 0.0
            state[LIMIT, lane] = min(max(np.floor((floor - slack[lane]) / unit), -1.0), never)
        roots, bias = block_scores.start_block(layout, scratch, block)
        partner = root = roots - roots
        for ending in range(len(block)):
            while partner < block[ending]:
                root = block_scores.score_partner(layout, scratch, roots, bias, root, partner)
                flags = flag_scores(recent, partner & (RING - 1), state)
                while flags:
                    lane = lowest_bit(flags)
                    flags &= flags - np.uint64(1)
                    at = first + lane
                    if recheck:
                        score = abs(pair_score(bits, branches[at], partner, theta))
                    else:
                        score = abs(recent[partner & (RING - 1), lane]) * unit + slack[lane]
                    if score > floor:
                        score = keep_best(score, partner, scores[at], partners[at])
                    if score > rest[at]:
                        rest[at] = score
                        limit = np.floor((max(floor, score) - slack[lane]) / unit)
                        state[LIMIT, lane] = min(max(limit, -1.0), never)
                partner += 1
            # This branch has no more partners. Fold in the pairs that were never flagged.
            if state[TOP, ending] >= 0:
                unchecked = state[TOP, ending] * unit + slack[ending]
                rest[first + ending] = max(rest[first + ending], unchecked)
            state[LIMIT, ending] = never


def _signature(lane: str, total: str) -> str:
    return block_scores.signature(lane, total, f"{SCORING}, {KEPT}, f8[::1], {total}[:,::1]")


scan_coarse = kernel(_signature("u1", "i2"), variant="coarse")(_scan)
scan_fine = kernel(_signature("u2", "i4"), variant="fine")(_scan)
