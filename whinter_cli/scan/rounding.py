"""Rounds a dual vector to integers so that no sum in the scan can overflow."""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.runtime.jit import kernel
from whinter_cli.scan.table_vectors import CHUNK_SAMPLES, ROW_BYTES

COARSE = 8
FINE = 16
#: From so many samples on, a scan counts bits among the samples that share a level.
COUNTED_SAMPLES = 6000
#: Sorted samples share a level in runs, and are gathered in chunks of runs.
RUN_SAMPLES = 32
CHUNK_RUNS = 64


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
        return replace(self, theta=self.levels * np.float64(self.step))


@dataclass(frozen=True)
class SortedDual:
    """`theta` is close to `step` times the level of each sample's run in `order`."""

    theta: Floats
    #: (chunk, sample). The number of samples stands for none, after the last.
    order: np.ndarray
    #: (chunk, run).
    levels: np.ndarray
    step: float
    #: Branches enough to repay sorting all their partners.
    lanes = 512

    @classmethod
    def of(cls, theta: Floats) -> "SortedDual":
        step = float(np.abs(theta).max()) / (2**15 - 1) or 1.0
        chunks = -(-len(theta) // (CHUNK_RUNS * RUN_SAMPLES))
        order = np.full((chunks, CHUNK_RUNS * RUN_SAMPLES), len(theta), np.uint32)
        levels = np.zeros((chunks, CHUNK_RUNS), np.int16)
        places = np.zeros(2**16, np.uint32)
        _sort(np.require(theta, requirements=["W"]), step, places, order.ravel(), levels.ravel())
        return cls(theta, order, levels, step)

    @property
    def error(self) -> Floats:
        rounded = np.empty(len(self.theta) + 1)
        rounded[self.order.reshape(-1, RUN_SAMPLES)] = self.levels.reshape(-1, 1) * self.step
        return self.theta - rounded[:-1]


@kernel("void(f8[::1], f8, u4[::1], u4[::1], i2[::1])")
def _sort(
    theta: Floats, step: float, places: np.ndarray, order: np.ndarray, levels: np.ndarray
) -> None:
    """A counting sort, several times faster than numpy's. A run's level is its middle sample's."""
    for value in theta:
        places[np.int64(np.rint(value / step)) + 2**15] += 1
    total = 0
    for at in range(len(places)):
        places[at], total = total, total + places[at]
    for sample in range(len(theta)):
        level = np.int64(np.rint(theta[sample] / step)) + 2**15
        order[places[level]] = sample
        places[level] += 1
    for first in range(0, len(theta), RUN_SAMPLES):
        middle = order[min(first + RUN_SAMPLES // 2, len(theta) - 1)]
        levels[first // RUN_SAMPLES] = np.rint(theta[middle] / step)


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
