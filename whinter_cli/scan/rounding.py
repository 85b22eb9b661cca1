"""Rounds a dual vector to integers so that no sum in the scan can overflow."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.scan.simd import CHUNK_SAMPLES, ROW_BYTES

COARSE, FINE = 8, 16
#: Samples that share a level when they are sorted.
RUN_SAMPLES = 32


@dataclass(frozen=True)
class RoundedDual:
    """`theta` is close to `levels * step`, with table entries of `lane_bits` bits."""

    theta: Floats
    levels: Ints
    step: float
    lane_bits: int

    @property
    def lanes(self) -> int:
        return ROW_BYTES * 8 // self.lane_bits

    @property
    def total_type(self) -> np.dtype:
        return np.dtype(f"i{self.lane_bits // 4}")

    @property
    def error(self) -> Floats:
        return self.theta - self.levels * self.step

    def snapped(self) -> "RoundedDual":
        """The nearby dual that the scan scores with no error, and so with few rechecks."""
        return RoundedDual(
            self.levels * np.float64(self.step), self.levels, self.step, self.lane_bits
        )


@dataclass(frozen=True)
class SortedDual:
    """`theta` is close to `step` times the level of each sample's run in `order`."""

    theta: Floats
    order: Ints
    run_levels: Ints
    step: float
    #: The fewest branches that repay reading all their partners.
    lanes = 16

    @classmethod
    def of(cls, theta: Floats) -> "SortedDual":
        step = float(np.abs(theta).max()) / (2**15 - 1) or 1.0
        levels = np.rint(theta / step).astype(np.int16)
        order = np.argsort(levels, kind="stable")
        middles = np.arange(0, len(theta), RUN_SAMPLES) + RUN_SAMPLES // 2
        return cls(theta, order, levels[order.take(middles, mode="clip")].astype(np.int64), step)

    @property
    def error(self) -> Floats:
        error = self.theta.copy()
        error[self.order] -= (self.run_levels * self.step).repeat(RUN_SAMPLES)[: len(error)]
        return error


def by_chunk(values: np.ndarray) -> np.ndarray:
    chunks = -(-len(values) // CHUNK_SAMPLES)
    result = np.zeros(chunks * CHUNK_SAMPLES, values.dtype)
    result[: len(values)] = values
    return result.reshape(chunks, CHUNK_SAMPLES)


def round_dual(theta: Floats, planes: int, lane_bits: int) -> RoundedDual:
    """The finest rounding at which a chunk's sum fits a lane, and the whole sum a total.

    The difference of two samples must also fit a lane with its sign, for the chains.
    """
    sizes = np.abs(by_chunk(theta))
    lane_room = (2**lane_bits - 1) // planes
    total_room = (2 ** (2 * lane_bits - 1) - 2) // planes**2
    shares = sizes.sum(axis=1).max() / lane_room, sizes.sum() / total_room
    step = max(*shares, sizes.max() / (lane_room // 4)) or 1.0
    while True:
        spans = np.rint(sizes / step).sum(axis=1)
        if spans.max() <= lane_room and spans.sum() <= total_room:
            return RoundedDual(theta, np.rint(theta / step).astype(np.int64), step, lane_bits)
        step *= 1.01
