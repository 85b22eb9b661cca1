"""The interaction screen: each branch's pairs with the largest contrast.

The vector pass takes the product of the centred features, whose variance is known if the two are
independent. It flags generously, and a flagged pair gets the contrast of its own table. Strongly
correlated features could slip through that, so near neighbours are also tried one by one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints, Singles, Words
from whinter_cli.packed.bits import lowest_bit, shared_count
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.block_scores import (
    RING,
    Layout,
    Scratch,
    keep_best,
    score_partner,
    signature,
    start_block,
)
from whinter_cli.scan.contrast import ARGUMENTS, COUNT, SUM, Residual, contrast
from whinter_cli.scan.rounding import COARSE, FINE, RoundedDual, round_dual
from whinter_cli.scan.table_vectors import flag_centred
from whinter_cli.scan.tiles import ScanMatrix

#: The share of the floor at which the vector pass flags. Squared, it is how far a pair's variance
#: can fall short of that of independent features before the pair could be lost.
FLAGGING = 0.6
#: Features this near in the file and this correlated do not rely on the vector pass.
NEIGHBOURS, NEIGHBOUR_R2 = 128, 0.25
#: The rounding noise, as a share of a z's standard error, up to which 8-bit tables are used.
COARSE_NOISE = 0.2
#: Bits of `sides`. A pair is searched if it has one feature from each side.
FIRST_SIDE, SECOND_SIDE, BOTH_SIDES = 1, 2, 3


class Screened(NamedTuple):
    #: Rows (branch, partner), and their contrasts.
    pairs: Ints
    sizes: Floats
    #: The largest contrast above the floor that there was no room for.
    crowded_out: float


@dataclass(frozen=True)
class Screen:
    """Asks for each branch's best `kept` pairs with a contrast above `floor`."""

    dual: RoundedDual
    residual: Residual
    #: (feature, 3): mean, rounded score and standard deviation.
    moments: Singles
    sides: Bytes
    #: Each feature's place in the file, and the feature at each place.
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
    ) -> "Screen":
        samples, planes = int(residual.margins[-1, 0, COUNT]), residual.margins.shape[1]
        theta = residual.values[0, :samples]
        dual = round_dual(theta, planes, COARSE)
        if np.linalg.norm(dual.error) > COARSE_NOISE * np.linalg.norm(theta) / 2:
            dual = round_dual(theta, planes, FINE)
        unit, shares = dual.step / planes**2, residual.margins[:-1, :, COUNT] / samples
        mean, square = shares.mean(axis=1), shares @ ([1.0] if planes == 1 else [0.25, 0.75])
        spread = np.sqrt(np.maximum(square - mean**2, 0) * np.sqrt(samples) / unit)
        rounded = Residual.of(bits, dual.levels * np.float64(planes**2), theta, 0, workers).margins
        # Each feature takes half of the term that centres the rounded residual itself.
        scores = rounded[:-1, :, SUM].mean(axis=1) - mean * rounded[-1, 0, SUM] / 2
        moments = np.column_stack([mean, scores, spread]).astype(np.float32)
        in_file = np.argsort(file_order, kind="stable")
        return cls(dual, residual, moments, sides, np.argsort(in_file), in_file, floor, kept)

    def prepare(self, matrix: ScanMatrix) -> object:
        return matrix.tables()

    def run(self, matrix: ScanMatrix, branches: Ints) -> Screened:
        branches = np.array(branches, np.int64)
        partners, rest = np.full((len(branches), self.kept), -1), np.zeros(len(branches))
        sizes = np.zeros(partners.shape)
        # Dask delivers arrays read-only, which numba takes for another type.
        arrays: list[Any] = [
            self.moments,
            self.sides,
            self.places,
            self.in_file,
            *self.residual[:2],
        ]
        moments, sides, places, in_file, values, margins = (
            np.require(array, requirements=["A", "C", "W"]) for array in arrays
        )
        contrasting = Residual(values, margins, self.residual.min_group).arguments()
        own = sides, self.floor, branches, partners, sizes, rest, *contrasting
        lanes = np.zeros((3, self.dual.lanes), np.float32)
        matrix.sweep((screen_coarse, screen_fine), self.dual, moments, lanes, *own)
        _screen_neighbours(matrix.bits, places, in_file, *own)
        rows, slots = np.nonzero(partners >= 0)
        pairs = np.column_stack([branches[rows], partners[rows, slots]])
        return Screened(pairs, sizes[rows, slots], float(rest.max(initial=0.0)))


@helper
def is_searched(one: int, other: int) -> bool:
    return (one & other >> 1 | other & one >> 1) & FIRST_SIDE != 0


def _screen(
    bits: Words,
    layout: Layout,
    scratch: Scratch,
    moments: Singles,
    lanes: Singles,
    sides: Bytes,
    floor: float,
    branches: Ints,
    partners: Ints,
    sizes: Floats,
    rest: Floats,
    values: Floats,
    margins: Floats,
    min_group: int,
    tables: Floats,
) -> None:
    width, recent = lanes.shape[1], scratch[-1]
    for stop in range(len(branches), 0, -width):
        first = max(stop - width, 0)
        block = branches[first:stop]
        for lane in range(width):
            lanes[2, lane] = np.inf
        for lane in range(len(block)):
            lanes[0, lane], lanes[1, lane] = moments[block[lane], 1], moments[block[lane], 0]
            lanes[2, lane] = FLAGGING * floor * moments[block[lane], 2]
        roots, bias = start_block(layout, scratch, block)
        partner = root = roots - roots
        for ending in range(len(block)):
            while partner < block[ending]:
                root = score_partner(layout, scratch, roots, bias, root, partner)
                flags = flag_centred(recent, partner & (RING - 1), lanes, moments[partner])
                while flags:
                    lane = lowest_bit(flags)
                    flags &= flags - np.uint64(1)
                    at, branch = first + lane, block[lane]
                    if not is_searched(sides[branch], sides[partner]):
                        continue
                    least = max(floor, rest[at])
                    size = contrast(
                        bits, branch, partner, least, values, margins, min_group, tables
                    )
                    if size:
                        rest[at] = max(rest[at], keep_best(size, partner, sizes[at], partners[at]))
                        lanes[2, lane] = FLAGGING * max(floor, rest[at]) * moments[branch, 2]
                partner += 1
            lanes[2, ending] = np.inf


_OWN = f"u1[::1], f8, i8[::1], i8[:,::1], f8[:,::1], f8[::1], {ARGUMENTS}"
screen_coarse = kernel(signature("u1", "i2", f"f4[:,::1], f4[:,::1], {_OWN}"), "coarse")(_screen)
screen_fine = kernel(signature("u2", "i4", f"f4[:,::1], f4[:,::1], {_OWN}"), "fine")(_screen)


@kernel(f"void(u8[:,:,::1], i8[::1], i8[::1], {_OWN})")
def _screen_neighbours(
    bits: Words,
    places: Ints,
    in_file: Ints,
    sides: Bytes,
    floor: float,
    branches: Ints,
    partners: Ints,
    sizes: Floats,
    rest: Floats,
    values: Floats,
    margins: Floats,
    min_group: int,
    tables: Floats,
) -> None:
    samples = margins[-1, 0, COUNT]
    for at in range(len(branches)):
        branch = branches[at]
        place, own = places[branch], margins[branch, 0, COUNT]
        for near in range(max(place - NEIGHBOURS, 0), min(place + NEIGHBOURS + 1, len(in_file))):
            partner = in_file[near]
            if partner >= branch or not is_searched(sides[branch], sides[partner]):
                continue
            other = margins[partner, 0, COUNT]
            excess = samples * shared_count(bits[branch, 0], bits[partner, 0]) - own * other
            if excess**2 < NEIGHBOUR_R2 * own * (samples - own) * other * (samples - other):
                continue
            size = contrast(bits, branch, partner, floor, values, margins, min_group, tables)
            for slot in range(partners.shape[1] if size else 0):
                size *= partners[at, slot] != partner
            if size:
                rest[at] = max(rest[at], keep_best(size, partner, sizes[at], partners[at]))
