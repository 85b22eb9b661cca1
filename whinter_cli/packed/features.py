"""A bit-packed feature matrix, with values in {0, 1} or {0, 1/2, 1}."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Words
from whinter_cli.packed import subset
from whinter_cli.packed.bits import pack_bits, unpack_bits
from whinter_cli.runtime.workers import Workers

BLOCK_CELLS = 1 << 22


@dataclass(frozen=True)
class Features:
    """`bits` is (feature, plane, word); a feature is the mean of its one or two planes."""

    bits: Words
    samples: int

    @classmethod
    def from_levels(cls, levels: np.ndarray, planes: int) -> "Features":
        """From (feature, sample) integers that count the planes set."""
        bits = np.stack([pack_bits(levels > plane) for plane in range(planes)], axis=1)
        return cls(bits, levels.shape[1])

    @staticmethod
    def ones(samples: int, planes: int) -> Words:
        """The bits of a feature that is 1 in every sample."""
        return np.tile(pack_bits(np.ones(samples, bool)), (planes, 1))

    def __len__(self) -> int:
        return len(self.bits)

    @property
    def planes(self) -> int:
        return self.bits.shape[1]

    def values(self, features: Ints) -> Floats:
        """(feature, sample) floats."""
        return self._levels(features) / self.planes

    def term_values(self, pairs: Ints) -> Floats:
        """(term, sample) floats, for rows (first, second) in which -1 marks a main effect."""
        first, second = (self._levels(side) for side in pairs.T)
        second[pairs[:, 1] < 0] = self.planes
        return first * second / self.planes**2

    def _levels(self, features: Ints) -> np.ndarray:
        return unpack_bits(self.bits[features], self.samples).sum(axis=1, dtype=np.uint8)

    def of_samples(self, chosen: Flags, workers: Workers) -> "Features":
        return Features(subset.of_samples(self.bits, chosen, workers), int(chosen.sum()))
