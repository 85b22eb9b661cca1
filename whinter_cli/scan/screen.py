"""The interaction screen: each branch's pairs with the largest contrast.

The vector pass takes the products of the centred features, whose variances are known if the two
SNPs are independent. It flags generously, and a flagged pair gets the contrast of its own table.
Strongly correlated SNPs could slip through that, so near neighbours are also tried one by one.

For a search of every pattern, a SNP's two planes are scanned as rows of their own. The four
products then give a chi-square that no pattern's squared z exceeds.

In a staged screen, the vector pass is a first look at only some of the samples.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Bytes, Flags, Floats, Ints, Singles, Words
from whinter_cli.packed.bits import lowest_bit, popcount, shared_count
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan import block_scores, contrast
from whinter_cli.scan.block_scores import KEPT, RING, Kept, Packing, Scratch, keep_best
from whinter_cli.scan.carrier_counts import BinnedDual, carrier_sums
from whinter_cli.scan.contrast import COUNT, SUM, Residual
from whinter_cli.scan.rounding import COARSE, FINE, RoundedDual, round_dual
from whinter_cli.scan.table_vectors import (
    LEAN,
    LIMIT,
    MEAN,
    SCALE,
    SCORE,
    flag_products,
    flag_tables,
)
from whinter_cli.scan.tiles import ScanMatrix, cut_tiles
from whinter_cli.scan.transposed import STRIP

#: For one row a SNP and for two, the share of the floor at which the vector pass flags. It sets
#: how far a pair's variance can fall short of that of independent SNPs before it could be lost.
FLAGGING = 0.6, 0.85
#: SNPs this near in the file and this correlated do not rely on the vector pass.
NEIGHBOURS = 128
NEIGHBOUR_R2 = 0.25
#: The rounding noise, as a share of a z's standard error, up to which 8-bit tables are used.
COARSE_NOISE = 0.2
#: Bits of `sides`. A pair is searched if it has one SNP from each side.
FIRST_SIDE = 1
SECOND_SIDE = 2
BOTH_SIDES = 3
#: What each pass over a tile takes: the SNPs' bits and sides, the floor, the cut at which the
#: vector pass flags and its share of any higher floor, the tile's finds, and the residual.
Tile = tuple[Words, Bytes, tuple[float, float, float], Kept, contrast.Arguments]
_TILE = f"Tuple((u8[:,:,::1], u1[::1], UniTuple(f8, 3), {KEPT}, {contrast.ARGUMENTS}))"


@dataclass(frozen=True)
class Look:
    """A first look, which flags nearly every pair whose contrast is `protected` or more."""

    #: What stands in for the residual. It is 0 for the samples that are not `chosen`.
    weights: Floats
    chosen: Flags
    cut: float
    protected: float


class Screened(NamedTuple):
    #: Rows (branch, partner), and their contrasts.
    pairs: Ints
    sizes: Floats
    #: The largest contrast above the floor that there was no room for.
    crowded_out: float


def scanned_rows(bits: Words, codings: Floats) -> Words:
    """What the scanner must hold, for SNPs that are to be screened under these codings."""
    return bits.reshape(-1, 1, bits.shape[2]) if len(codings) > 1 else bits


@dataclass(frozen=True)
class Screen:
    """Asks for each branch's best `kept` pairs with a contrast above `floor`."""

    dual: RoundedDual | BinnedDual
    residual: Residual
    #: (SNP, row, 4): the mean, the rounded score, and the multiples of the row and of the SNP's
    #: first row whose difference is standardised and independent of that first row.
    moments: Singles
    sides: Bytes
    #: Each SNP's place in the file, and the SNP at each place.
    places: Ints
    in_file: Ints
    floor: float
    kept: int
    look: Look | None

    @classmethod
    def of(
        cls,
        bits: Words,
        residual: Residual,
        sides: Bytes,
        file_order: Ints,
        floor: float,
        kept: int,
        workers: Workers,
        is_counted: bool = False,
        look: Look | None = None,
    ) -> "Screen":
        theta = look.weights if look else residual.theta
        chosen = look.chosen if look else np.ones(len(theta), bool)
        planes = scanned_rows(bits, residual.codings).shape[1]
        dual = as_dual(theta[chosen], planes, is_counted)
        levels = np.zeros((1, len(theta)))
        levels[0, chosen] = np.rint((dual.theta - dual.error) / dual.step) * planes**2
        margins = Residual.of(bits, levels, residual.codings, 0, workers).margins
        moments = _moments(margins, planes, residual.min_group)
        moments[..., 2:] *= np.sqrt(dual.step / planes**2 / np.sqrt(len(theta)))
        in_file = np.argsort(file_order, kind="stable")
        arguments = moments.astype(np.float32), sides, np.argsort(in_file), in_file
        residual = residual.for_screening(bits, floor, look.protected if look else floor, workers)
        return cls(dual, residual, *arguments, floor, kept, look)

    @property
    def block_size(self) -> int:
        """The branches that are scanned together."""
        return self.dual.lanes // self.moments.shape[1]

    def tiles(self, branches: Ints) -> list[Ints]:
        work = len(self.dual.theta) * self.moments.shape[1] ** 2
        return cut_tiles(branches, work, self.block_size)

    def prepare(self, matrix: ScanMatrix) -> bool:
        scanned = self._scanned(matrix)
        if isinstance(self.dual, RoundedDual):
            scanned.tables()
        elif self.look:
            scanned.counted()
        return isinstance(self.dual, BinnedDual)

    def _scanned(self, matrix: ScanMatrix) -> ScanMatrix:
        return matrix.of_samples(self.look.chosen) if self.look else matrix

    def run(self, matrix: ScanMatrix, branches: Ints) -> Screened:
        branches = np.array(branches, np.int64)
        partners = np.full((len(branches), self.kept), -1)
        rest = np.zeros(len(branches))
        sizes = np.zeros(partners.shape)
        # Dask delivers arrays read-only, which numba takes for another type.
        arrays: list[Any] = [self.moments, self.sides, self.places, self.in_file]
        moments, sides, places, in_file = (
            np.require(array, None, ["A", "C", "W"]) for array in arrays
        )
        bits = matrix.bits.reshape(len(sides), -1, matrix.bits.shape[2])
        kept = branches, partners, sizes, rest
        look = self.look
        flagging = look.cut / look.protected if look else FLAGGING[moments.shape[1] - 1]
        limits = float(self.floor), float(look.cut if look else flagging * self.floor), flagging
        tile = bits, sides, limits, kept, self.residual.arguments()
        matrix = self._scanned(matrix)
        if isinstance(self.dual, BinnedDual):
            self._count(matrix, self.dual, moments, tile)
        else:
            lanes = np.zeros((LIMIT + 1, self.dual.lanes), np.float32)
            block = np.zeros(self.dual.lanes, np.int64)
            matrix.sweep((screen_coarse, screen_fine), self.dual, moments, lanes, block, tile)
        seen = matrix.bits.reshape(*bits.shape[:2], -1)
        _screen_neighbours(seen, matrix.samples, places, in_file, tile)
        rows, slots = np.nonzero(partners >= 0)
        pairs = np.column_stack([branches[rows], partners[rows, slots]])
        return Screened(pairs, sizes[rows, slots], float(rest.max(initial=0.0)))

    def _count(self, matrix: ScanMatrix, dual: BinnedDual, moments: Singles, tile: Tile) -> None:
        bits, _, _, (branches, *_), _ = tile
        rows_each = bits.shape[1]
        every = matrix.bits.reshape(-1, matrix.bits.shape[2])
        strips = matrix.counted().strips if self.look else None
        for block in spans(len(branches), STRIP // rows_each):
            rows = (rows_each * branches[block, None] + np.arange(rows_each)).ravel()
            for strip, sums in enumerate(carrier_sums(every, rows, dual, matrix.workers, strips)):
                first = strip * STRIP // rows_each
                if rows_each > moments.shape[1]:
                    sums = sums[::2] + sums[1::2]
                    sums = sums[:, ::2] + sums[:, 1::2]
                partners = np.ascontiguousarray(
                    moments[first:][: STRIP // rows_each].transpose(1, 2, 0)
                )
                squares = np.empty(STRIP, np.float32)
                _screen_sums(sums, first, partners, block.start, moments, squares, tile)


def as_dual(theta: Floats, planes: int, is_counted: bool) -> RoundedDual | BinnedDual:
    """What the vector pass takes for `theta`, if its rows have so many `planes`."""
    if is_counted:
        return BinnedDual.of(theta)
    dual = round_dual(theta, planes, COARSE)
    if np.linalg.norm(dual.error) > COARSE_NOISE * np.linalg.norm(theta) / 2:
        return round_dual(theta, planes, FINE)
    return dual


def standard_rows(bits: Words, residual: Residual) -> Floats:
    """(SNP, row, planes set): the values whose products the vector pass takes. Its chi-square is
    the sum of those products' squared scores."""
    planes = scanned_rows(bits, residual.codings).shape[1]
    mean, _, scale, lean = _moments(residual.margins, planes, residual.min_group).T[..., None]
    is_set = np.arange(3) > np.arange(bits.shape[1])[:, None]
    centred = is_set.reshape(-1, planes, 1, 3).mean(axis=1) - mean
    return (scale * centred - lean * centred[0]).swapaxes(0, 1) / len(residual.theta) ** 0.25


def _moments(margins: Floats, planes: int, min_group: int) -> Floats:
    """From the margins of the rounded residual, for rows of so many `planes`."""
    samples = margins[-1, 0, COUNT]
    total = margins[-1, 0, SUM]
    by_row = margins[:-1].reshape(len(margins) - 1, -1, planes, 3)
    shares = by_row[..., COUNT] / samples
    mean = shares.mean(axis=2)
    variance = shares @ ([1.0] if planes == 1 else [0.25, 0.75]) - mean**2
    # Each row takes half of the term that centres the rounded residual itself.
    scores = by_row[..., SUM].mean(axis=2) - mean * total / 2
    slope = np.zeros(mean.shape)
    if mean.shape[1] == 2:
        some, two = mean.T
        slope[:, 1] = two / np.maximum(some, 1e-12)
        # With few homozygotes or few heterozygotes, the first row says all that can be tested.
        has_both = samples * np.minimum(two, some - two) >= min_group
        variance[:, 1] = np.where(has_both, two * (1 - slope[:, 1]), 0)
    scale = 1 / np.sqrt(np.where(variance > 1e-12, variance, np.inf))
    return np.stack([mean, scores, scale, slope * scale], axis=2)


@helper
def is_searched(one: int, other: int) -> bool:
    return (one & other >> 1 | other & one >> 1) & FIRST_SIDE != 0


def _screen(
    layout: Packing, scratch: Scratch, moments: Singles, lanes: Singles, rows: Ints, tile: Tile
) -> None:
    bits, sides, (floor, cut, flagging), (branches, partners, sizes, rest), residual = tile
    span = moments.shape[1]
    recent = scratch[-1]
    width = lanes.shape[1] // span
    for stop in range(len(branches), 0, -width):
        first = max(stop - width, 0)
        block = branches[first:stop]
        for lane in range(lanes.shape[1]):
            lanes[LIMIT, lane] = np.inf
        for lane in range(len(block)):
            lanes[LIMIT, lane] = cut**2
            for row in range(span):
                rows[row * width + lane] = span * block[lane] + row
                for moment in range(LIMIT):
                    lanes[moment, row * width + lane] = moments[block[lane], row, moment]
        loaded = rows[: (span - 1) * width + len(block)]
        roots, bias = block_scores.start_block(layout, scratch, loaded)
        partner = root = roots - roots
        for ending in range(len(block)):
            while partner < block[ending]:
                for row in range(span * partner, span * partner + span):
                    root = block_scores.score_partner(layout, scratch, roots, bias, root, row)
                slot = span * partner & (RING - 1)
                if span == 1:
                    flags = flag_products(recent, slot, lanes, moments[partner])
                else:
                    flags = flag_tables(recent, slot, lanes, moments[partner])
                while flags:
                    lane = lowest_bit(flags)
                    flags &= flags - np.uint64(1)
                    at = first + lane
                    branch = block[lane]
                    if not is_searched(sides[branch], sides[partner]):
                        continue
                    size = contrast.contrast(bits, branch, partner, max(floor, rest[at]), residual)
                    if size:
                        rest[at] = max(rest[at], keep_best(size, partner, sizes[at], partners[at]))
                        lanes[LIMIT, lane] = max(cut, flagging * rest[at]) ** 2
                partner += 1
            lanes[LIMIT, ending] = np.inf


_SWEPT = f"f4[:,:,::1], f4[:,::1], i8[::1], {_TILE}"
screen_coarse = kernel(block_scores.signature("u1", "i2", _SWEPT), "coarse")(_screen)
screen_fine = kernel(block_scores.signature("u2", "i4", _SWEPT), "fine")(_screen)


@helper
def _centred(total: int, one: Singles, other: Singles, at: int) -> np.float32:
    return np.float32(total) - one[MEAN] * other[SCORE, at] - one[SCORE] * other[MEAN, at]


@helper
def _write_squares(sums: np.ndarray, one: Singles, others: Singles, squares: Singles) -> None:
    """The chi-squares of a branch with a strip of partners, from the rounded sums of their rows.
    The partners' moments are (row, moment, partner)."""
    first = others[0]
    second = others[-1]
    for at in range(others.shape[2] * (len(one) == 1)):
        squares[at] = (
            _centred(sums[0, at], one[0], first, at) * first[SCALE, at] * one[0, SCALE]
        ) ** 2
    for at in range(others.shape[2] * (len(one) == 2)):
        first_left = _centred(sums[0, 2 * at], one[0], first, at)
        first_right = _centred(sums[0, 2 * at + 1], one[0], second, at)
        square = np.float32(0)
        for row in range(2):
            left = one[row, SCALE] * _centred(sums[row, 2 * at], one[row], first, at)
            right = one[row, SCALE] * _centred(sums[row, 2 * at + 1], one[row], second, at)
            left -= one[row, LEAN] * first_left
            right -= one[row, LEAN] * first_right
            right = second[SCALE, at] * right - second[LEAN, at] * left
            square += (first[SCALE, at] * left) ** 2 + right**2
        squares[at] = square


@kernel(f"void(i4[:,::1], i8, f4[:,:,::1], i8, f4[:,:,::1], f4[::1], {_TILE})")
def _screen_sums(
    sums: np.ndarray,
    first_partner: int,
    others: Singles,
    start: int,
    moments: Singles,
    squares: Singles,
    tile: Tile,
) -> None:
    """Take in the counting scan's sums, of the branches from `start` with one strip of partners."""
    bits, sides, (floor, cut, flagging), (branches, partners, sizes, rest), residual = tile
    span = moments.shape[1]
    for at in range(start, start + len(sums) // span):
        branch = branches[at]
        _write_squares(sums[span * (at - start) :], moments[branch], others, squares)
        limit = np.float32(max(cut, flagging * rest[at]) ** 2)
        for place in range(min(others.shape[2], branch - first_partner)):
            partner = first_partner + place
            if squares[place] < limit or not is_searched(sides[branch], sides[partner]):
                continue
            size = contrast.contrast(bits, branch, partner, max(floor, rest[at]), residual)
            if size:
                rest[at] = max(rest[at], keep_best(size, partner, sizes[at], partners[at]))


@kernel(f"void(u8[:,:,::1], i8, i8[::1], i8[::1], {_TILE})")
def _screen_neighbours(seen: Words, samples: int, places: Ints, in_file: Ints, tile: Tile) -> None:
    """LD is judged among the samples that the vector pass has `seen`."""
    bits, sides, (floor, _, _), (branches, partners, sizes, rest), residual = tile
    for at in range(len(branches)):
        branch = branches[at]
        place = places[branch]
        carriers = float(shared_count(seen[branch, 0], seen[branch, 0]))
        for near in range(max(place - NEIGHBOURS, 0), min(place + NEIGHBOURS + 1, len(in_file))):
            partner = in_file[near]
            if partner >= branch or not is_searched(sides[branch], sides[partner]):
                continue
            other = both = 0
            for word in range(seen.shape[2]):
                other += popcount(seen[partner, 0, word])
                both += popcount(seen[partner, 0, word] & seen[branch, 0, word])
            excess = samples * both - carriers * other
            least = NEIGHBOUR_R2 * carriers * (samples - carriers) * other * (samples - other)
            if excess**2 < least:
                continue
            size = contrast.contrast(bits, branch, partner, floor, residual)
            for slot in range(partners.shape[1] if size else 0):
                size *= partners[at, slot] != partner
            if size:
                rest[at] = max(rest[at], keep_best(size, partner, sizes[at], partners[at]))
