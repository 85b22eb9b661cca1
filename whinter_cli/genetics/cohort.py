"""Who and what a genotype matrix is about."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from whinter_cli.arrays import Flags, Ints, Texts

_NUMBERED = {"23": "X", "24": "Y", "25": "X", "26": "MT"}
_ALIASES = {"XY": "X", "PAR1": "X", "PAR2": "X", "M": "MT"}


@dataclass(frozen=True)
class Samples:
    fid: Texts
    iid: Texts

    def __len__(self) -> int:
        return len(self.iid)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Samples":
        return Samples(self.fid[chosen], self.iid[chosen])

    def ids(self) -> list[tuple[str, str]]:
        return list(zip(self.fid, self.iid, strict=True))

    def label(self, sample: int) -> str:
        return f"{self.fid[sample]} {self.iid[sample]}"

    def places_of(self, others: "Samples") -> Ints:
        """Where each of `others` is among these samples, or -1."""
        places = {key: at for at, key in enumerate(self.ids())}
        return np.array([places.get(key, -1) for key in others.ids()], np.int64)


@dataclass(frozen=True)
class Roster:
    """A cohort's samples, with the phenotype cell and the line that each has in the .fam."""

    name: str
    samples: Samples
    traits: Texts
    lines: Ints

    def __getitem__(self, chosen: np.ndarray) -> "Roster":
        return Roster(self.name, self.samples[chosen], self.traits[chosen], self.lines[chosen])


@dataclass(frozen=True)
class Variants:
    """`allele` is the one that is counted."""

    chrom: Texts
    snp: Texts
    pos: Ints
    allele: Texts
    other: Texts

    @classmethod
    def concatenate(cls, parts: list["Variants"]) -> "Variants":
        if len(parts) == 1:
            return parts[0]
        return cls(
            *(
                np.concatenate([getattr(part, field.name) for part in parts])
                for field in fields(cls)
            )
        )

    def __len__(self) -> int:
        return len(self.snp)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Variants":
        return Variants(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def swapped(self, swap: Flags) -> "Variants":
        allele = np.where(swap, self.other, self.allele)
        other = np.where(swap, self.allele, self.other)
        return Variants(self.chrom, self.snp, self.pos, allele, other)

    def has_own_id(self) -> Flags:
        if len(set(self.snp)) == len(self):
            return self.snp != "."
        counts = Counter(self.snp)
        counts["."] = 2
        return np.fromiter((counts[name] == 1 for name in self.snp), bool, len(self))

    def chromosomes(self) -> Texts:
        """Names that compare equal across files: chr1 is 1, and PLINK's 23 is X."""
        return np.array(list(map(chromosome_namer(self.chrom), self.chrom)), object)

    def is_autosomal(self) -> Flags:
        names = self.chromosomes()
        return (names != "X") & (names != "Y") & (names != "MT")


def chromosome_namer(present: Texts) -> Callable[[str], str]:
    def bare(name: str) -> str:
        name = name.upper().removeprefix("CHR")
        return str(int(name)) if name.isdecimal() and len(name) < 9 else _ALIASES.get(name, name)

    # In a species with more than 26 chromosomes, 23 to 26 are autosomes.
    human = not any(
        bare(name).isdecimal() and bare(name).zfill(9) > "26".zfill(9) for name in set(present)
    )
    return cache(lambda name: _NUMBERED.get(bare(name), bare(name)) if human else bare(name))
