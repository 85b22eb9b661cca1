"""Where SNPs lie, and which of them are near each other."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Flags, Ints, Texts


@dataclass(frozen=True)
class SnpMap:
    #: A number for each chromosome, negative if unknown. A position under 1 is unknown.
    chrom: Ints
    pos: Ints

    def is_placed(self, snps: Ints | slice = slice(None)) -> Flags:
        return (self.chrom[snps] >= 0) & (self.pos[snps] > 0)

    def are_near(self, first: Ints, second: Ints, distance: np.ndarray | float) -> Flags:
        are_placed = self.is_placed(first) & self.is_placed(second)
        together = are_placed & (self.chrom[first] == self.chrom[second])
        return together & (np.abs(self.pos[first] - self.pos[second]) < distance)

    def are_apart(self, pairs: Ints) -> Flags:
        """Whether the two SNPs are known to be on different chromosomes."""
        chrom = self.chrom[pairs]
        return (chrom[:, 0] != chrom[:, 1]) & (chrom.min(axis=1) >= 0)

    def may_be_near(self, pairs: Ints, distance: float) -> Flags:
        is_unknown = ~self.is_placed(pairs).all(axis=1) & ~self.are_apart(pairs) & (distance > 0)
        return self.are_near(pairs[:, 0], pairs[:, 1], distance) | is_unknown


def number_chromosomes(names: Texts) -> Ints:
    """In the order of their names, and -1 for PLINK's unknown chromosome."""
    ordered = sorted(set(names), key=lambda name: (not name.isdecimal(), len(name), name))
    numbers = {name: at for at, name in enumerate(ordered)} | {"0": -1, ".": -1}
    return np.fromiter(map(numbers.__getitem__, names), np.int64, len(names))
