"""The scan for many samples, by counting bits.

Sorted by theta, neighbouring samples have all but the same value. A pair's score is then the sum,
over runs of 32 samples, of the run's value times the bits that the pair has set in it. One vector
of counts does 512 samples, against 160 for a lookup in a 16-bit table. Partners are sorted a chunk
at a time, into the cache, so no sorted copy of the matrix is kept.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import islice

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import aligned_zeros
from whinter_cli.packed.masked_sums import pair_score, sum_rows
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan.block_scores import KEPT, Kept, keep_best
from whinter_cli.scan.rounding import SortedDual
from whinter_cli.scan.table_scan import SCORING, Scoring
from whinter_cli.scan.transposed import CHUNK_SHAPE, GROUP, STRIP, by_sample, gather_chunk
from whinter_cli.scan.weighted_counts import PATCH_PARTNERS, PATCH_ROWS, add_patch

TASK_CHUNKS = 64


class CountedMatrix:
    """Rows are (feature, plane). One scan spreads over all of the workers."""

    def __init__(self, bits: Words, workers: Workers):
        self._bits = bits
        self._workers = workers
        self._rows = bits.reshape(-1, bits.shape[2])
        self.strips = by_sample(self._rows, np.arange(len(self._rows)), workers)

    def scan(self, dual: SortedDual, query: Scoring, kept: Kept) -> None:
        """As the table scan, with which it shares its arguments from `query` on."""
        planes = self._bits.shape[1]
        branches, partners, scores, rest = kept
        _, _, errors, *_ = query
        slacks = self._slacks(branches, errors)
        for block in spans(len(branches), STRIP // planes):
            rows = (planes * branches[block, None] + np.arange(planes)).ravel()
            of_block = branches[block], partners[block], scores[block], rest[block]
            for strip, sums in enumerate(self.sums(dual, rows)):
                _keep(sums, strip * STRIP // planes, slacks[block], query, of_block)

    def _slacks(self, branches: Ints, errors: Floats) -> Floats:
        """By Lemma 3.1, rounding moves no score of a branch further than this."""
        slacks = np.zeros(len(branches))
        planes = self._bits.shape[1]

        def bound(part: slice) -> None:
            sums = sum_rows(self._bits, branches[part], np.ones(planes), errors)
            slacks[part] = sums.max(axis=0) / planes

        self._workers.each(bound, len(branches) if errors.size else 0, GROUP)
        return slacks

    def sums(self, dual: SortedDual, rows: Ints) -> Iterator[Ints]:
        """For each strip of partners, the rounded scores as (row, partner's row)."""
        # Dask delivers arrays read-only, which numba takes for another type.
        order, levels = (np.require(each, requirements=["W"]) for each in (dual.order, dual.levels))
        parts = spans(len(order), TASK_CHUNKS)
        (strip,) = by_sample(self._rows, rows, self._workers)
        chunks = aligned_zeros((len(order), *CHUNK_SHAPE), np.uint32)
        self._workers.each(
            lambda part: _gather(strip, order[part], chunks[part]), len(chunks), TASK_CHUNKS
        )

        def count(task: tuple[int, slice]) -> Ints:
            number, part = task
            sums = np.zeros((len(rows) + -len(rows) % PATCH_ROWS, STRIP), np.int64)
            chunk = aligned_zeros(CHUNK_SHAPE, np.uint32)
            reach = rows - number * STRIP
            others = self.strips[number]
            _count(others, order[part], levels[part], chunks[part], reach, chunk, sums)
            return sums

        strips = range(-(-int(rows[-1]) // STRIP))
        counts = self._workers.map(count, [(number, part) for number in strips for part in parts])
        for _ in strips:
            yield reduce(np.ndarray.__iadd__, islice(counts, len(parts)))


@kernel("void(u4[:,::1], u4[:,::1], u4[:,:,:,::1])")
def _gather(strip: np.ndarray, order: np.ndarray, chunks: np.ndarray) -> None:
    for at in range(len(order)):
        gather_chunk(strip, order[at], chunks[at])


@kernel("void(u4[:,::1], u4[:,::1], i2[:,::1], u4[:,:,:,::1], i8[::1], u4[:,:,::1], i8[:,::1])")
def _count(
    strip: np.ndarray,
    order: np.ndarray,
    levels: np.ndarray,
    branch_sums: np.ndarray,
    reach: Ints,
    chunk: np.ndarray,
    sums: Ints,
) -> None:
    """A row needs only as many of the strip's rows as its `reach`, which ascends."""
    for at in range(len(order)):
        gather_chunk(strip, order[at], chunk)
        for partner in range(0, min(STRIP, reach[-1]), PATCH_PARTNERS):
            partners = chunk[partner // GROUP, 0, partner % GROUP :]
            for row in range(0, len(reach), PATCH_ROWS):
                if partner < reach[min(row + PATCH_ROWS, len(reach)) - 1]:
                    rows = branch_sums[at, row // GROUP, 0, row % GROUP :]
                    add_patch(rows, partners, levels[at], sums[row, partner:])


@helper
def _join_planes(sums: Ints) -> None:
    """Add up the four sums of each pair of two-plane features, in its place in the first row."""
    for partner in range(STRIP // 2):
        first = 2 * partner
        second = 2 * partner + 1
        sums[0, partner] = sums[0, first] + sums[0, second] + sums[1, first] + sums[1, second]


@kernel(f"void(i8[:,::1], i8, f8[::1], {SCORING}, {KEPT})")
def _keep(sums: Ints, first: int, slacks: Floats, query: Scoring, kept: Kept) -> None:
    """Take in the sums with the partners from `first` on."""
    bits, theta, _, unit, floor, recheck = query
    branches, partners, scores, rest = kept
    planes = bits.shape[1]
    for at in range(len(branches)):
        if planes == 2:
            _join_planes(sums[2 * at :])
        branch_scores = sums[planes * at, : max(branches[at] - first, 0)][: STRIP // planes]
        top = 0
        for place in range(len(branch_scores)):
            top = max(top, abs(branch_scores[place]))
        if len(branch_scores) and top * unit + slacks[at] <= max(floor, rest[at]):
            rest[at] = max(rest[at], top * unit + slacks[at])
            continue
        for place in range(len(branch_scores)):
            score = abs(branch_scores[place]) * unit + slacks[at]
            if recheck and score > max(floor, rest[at]):
                score = abs(pair_score(bits, branches[at], first + place, theta))
            if score > floor:
                score = keep_best(score, first + place, scores[at], partners[at])
            rest[at] = max(rest[at], score)
