"""The interaction screen: each branch's pairs with the largest contrast.

The vector pass takes the products of the centred features, whose variances are known if the two
SNPs are independent. It flags generously, and a flagged pair gets the contrast of its own table.
Strongly correlated SNPs could slip through that, so near neighbours are also tried one by one.

For a search of every pattern, a SNP's two planes are scanned as rows of their own. The four
products then give a chi-square that no pattern's squared z exceeds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints, Singles, Words
from whinter_cli.packed.bits import lowest_bit, shared_count
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan import block_scores, contrast
from whinter_cli.scan.block_scores import KEPT, RING, Kept, Packing, Scratch, keep_best
from whinter_cli.scan.carrier_counts import BinnedDual, carrier_sums
from whinter_cli.scan.contrast import COUNT, SUM, Residual, may_reach
from whinter_cli.scan.rounding import COARSE, FINE, RoundedDual, round_dual
from whinter_cli.scan.table_vectors import LIMIT, flag_products, flag_tables
from whinter_cli.scan.tiles import ScanMatrix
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
#: What each pass over a tile takes: the SNPs' bits and sides, the floor, its finds, the residual.
Tile = tuple[Words, Bytes, float, Kept, contrast.Arguments]
_TILE = f"Tuple((u8[:,:,::1], u1[::1], f8, {KEPT}, {contrast.ARGUMENTS}))"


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
    #: The rounded residual's sum over each SNP's first plane, and then over all samples.
    rounded_sums: Floats
    sides: Bytes
    #: Each SNP's place in the file, and the SNP at each place.
    places: Ints
    in_file: Ints
    floor: float
    kept: int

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
    ) -> "Screen":
        samples = int(residual.margins[-1, 0, COUNT])
        theta = residual.values[0, :samples]
        planes = scanned_rows(bits, residual.codings).shape[1]
        dual = BinnedDual.of(theta) if is_counted else _rounded(theta, planes)
        levels = np.rint((theta - dual.error) / dual.step)[None] * planes**2
        margins = Residual.of(bits, levels, residual.codings, 0, workers).margins
        moments = _moments(margins, planes, residual.min_group)
        moments[..., 2:] *= np.sqrt(dual.step / planes**2 / np.sqrt(samples))
        in_file = np.argsort(file_order, kind="stable")
        rounded_sums = margins[:, 0, SUM] * dual.step / planes**2
        arguments = moments.astype(np.float32), rounded_sums, sides, np.argsort(in_file), in_file
        return cls(dual, residual, *arguments, floor, kept)

    @property
    def block_size(self) -> int:
        """The branches that are scanned together."""
        return self.dual.lanes // self.moments.shape[1]

    def prepare(self, matrix: ScanMatrix) -> bool:
        if isinstance(self.dual, RoundedDual):
            matrix.tables()
        return isinstance(self.dual, BinnedDual)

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
        tile = bits, sides, float(self.floor), kept, self.residual.arguments()
        if isinstance(self.dual, BinnedDual):
            self._count(matrix, self.dual, moments, tile)
        else:
            lanes = np.zeros((LIMIT + 1, self.dual.lanes), np.float32)
            block = np.zeros(self.dual.lanes, np.int64)
            matrix.sweep((screen_coarse, screen_fine), self.dual, moments, lanes, block, tile)
        _screen_neighbours(places, in_file, tile)
        rows, slots = np.nonzero(partners >= 0)
        pairs = np.column_stack([branches[rows], partners[rows, slots]])
        return Screened(pairs, sizes[rows, slots], float(rest.max(initial=0.0)))

    def _count(self, matrix: ScanMatrix, dual: BinnedDual, moments: Singles, tile: Tile) -> None:
        bits, _, _, (branches, *_), _ = tile
        rows_each = bits.shape[1]
        every = matrix.bits.reshape(-1, matrix.bits.shape[2])
        rounded_sums = np.array(self.rounded_sums)
        for block in spans(len(branches), STRIP // rows_each):
            rows = (rows_each * branches[block, None] + np.arange(rows_each)).ravel()
            for strip, sums in enumerate(carrier_sums(every, rows, dual, matrix.workers)):
                first = strip * STRIP // rows_each
                _screen_sums(
                    sums, dual.step, rounded_sums, first, block.start, block.stop, moments, tile
                )


def _rounded(theta: Floats, planes: int) -> RoundedDual:
    dual = round_dual(theta, planes, COARSE)
    if np.linalg.norm(dual.error) > COARSE_NOISE * np.linalg.norm(theta) / 2:
        return round_dual(theta, planes, FINE)
    return dual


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
    bits, sides, floor, (branches, partners, sizes, rest), residual = tile
    span = moments.shape[1]
    recent = scratch[-1]
    width = lanes.shape[1] // span
    flagging = FLAGGING[span - 1]
    for stop in range(len(branches), 0, -width):
        first = max(stop - width, 0)
        block = branches[first:stop]
        for lane in range(lanes.shape[1]):
            lanes[LIMIT, lane] = np.inf
        for lane in range(len(block)):
            lanes[LIMIT, lane] = (flagging * floor) ** 2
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
                        lanes[LIMIT, lane] = (flagging * max(floor, rest[at])) ** 2
                partner += 1
            lanes[LIMIT, ending] = np.inf


_SWEPT = f"f4[:,:,::1], f4[:,::1], i8[::1], {_TILE}"
screen_coarse = kernel(block_scores.signature("u1", "i2", _SWEPT), "coarse")(_screen)
screen_fine = kernel(block_scores.signature("u2", "i4", _SWEPT), "fine")(_screen)


@helper
def _centred(total: float, one: Singles, other: Singles) -> float:
    return total - np.float64(one[0]) * other[1] - np.float64(other[0]) * one[1]


@helper
def _flagging_square(sums: Ints, row: int, column: int, one: Singles, other: Singles) -> float:
    """From the rounded sums of two SNPs' rows, which start at this row and column."""
    if len(one) == 1:
        return (_centred(sums[row, column], one[0], other[0]) * one[0, 2] * other[0, 2]) ** 2
    square = 0.0
    first_left = _centred(sums[row, column], one[0], other[0])
    first_right = _centred(sums[row, column + 1], one[0], other[1])
    for at in range(2):
        left = one[at, 2] * _centred(sums[row + at, column], one[at], other[0])
        right = one[at, 2] * _centred(sums[row + at, column + 1], one[at], other[1])
        left -= one[at, 3] * first_left
        right -= one[at, 3] * first_right
        square += (other[0, 2] * left) ** 2 + (other[1, 2] * right - other[1, 3] * left) ** 2
    return square


@kernel(f"void(i8[:,::1], f8, f8[::1], i8, i8, i8, f4[:,:,::1], {_TILE})")
def _screen_sums(
    sums: Ints,
    step: float,
    rounded_sums: Floats,
    first_partner: int,
    start: int,
    stop: int,
    moments: Singles,
    tile: Tile,
) -> None:
    """Take in the counting scan's sums, of the branches from `start` with one strip of partners."""
    bits, sides, floor, (branches, partners, sizes, rest), residual = tile
    rows_each = bits.shape[1]
    span = moments.shape[1]
    for at in range(start, stop):
        branch = branches[at]
        row = rows_each * (at - start)
        for partner in range(first_partner, min(first_partner + STRIP // rows_each, branch)):
            column = rows_each * (partner - first_partner)
            if rows_each > span:
                sums[row, column] += sums[row, column + 1] + sums[row + 1, column]
                sums[row, column] += sums[row + 1, column + 1]
            least = max(floor, rest[at])
            square = _flagging_square(sums, row, column, moments[branch], moments[partner])
            if square < (FLAGGING[span - 1] * least) ** 2:
                continue
            if not is_searched(sides[branch], sides[partner]):
                continue
            both = step * sums[row, column]
            rounded = rounded_sums[-1], rounded_sums[branch], rounded_sums[partner], both
            if rows_each == 1 and not may_reach(bits, branch, partner, rounded, least, residual):
                continue
            size = contrast.contrast(bits, branch, partner, least, residual)
            if size:
                rest[at] = max(rest[at], keep_best(size, partner, sizes[at], partners[at]))


@kernel(f"void(i8[::1], i8[::1], {_TILE})")
def _screen_neighbours(places: Ints, in_file: Ints, tile: Tile) -> None:
    bits, sides, floor, (branches, partners, sizes, rest), residual = tile
    margins = residual[1]
    samples = margins[-1, 0, COUNT]
    for at in range(len(branches)):
        branch = branches[at]
        place = places[branch]
        carriers = margins[branch, 0, COUNT]
        for near in range(max(place - NEIGHBOURS, 0), min(place + NEIGHBOURS + 1, len(in_file))):
            partner = in_file[near]
            if partner >= branch or not is_searched(sides[branch], sides[partner]):
                continue
            other = margins[partner, 0, COUNT]
            excess = samples * shared_count(bits[branch, 0], bits[partner, 0]) - carriers * other
            least = NEIGHBOUR_R2 * carriers * (samples - carriers) * other * (samples - other)
            if excess**2 < least:
                continue
            size = contrast.contrast(bits, branch, partner, floor, residual)
            for slot in range(partners.shape[1] if size else 0):
                size *= partners[at, slot] != partner
            if size:
                rest[at] = max(rest[at], keep_best(size, partner, sizes[at], partners[at]))
