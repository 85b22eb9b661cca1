"""Who and what a genotype matrix is about."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts
from whinter_cli.genetics.chromosomes import chromosome_namer

log = logging.getLogger(__name__)

UNKNOWN_SEX = 0
MALE = 1
FEMALE = 2
_SEXES = {"1": MALE, "m": MALE, "male": MALE, "2": FEMALE, "f": FEMALE, "female": FEMALE}
#: How a gVCF's ALT spells any allele but those that it lists.
ANY_OTHER_ALLELE = ("<NON_REF>", "<*>")


def sex_codes(cells: Iterable[str]) -> Ints:
    codes = [_SEXES.get(cell.lower().removesuffix(".0"), UNKNOWN_SEX) for cell in cells]
    return np.array(codes, np.int64)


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
        return " ".join(dict.fromkeys([self.fid[sample], self.iid[sample]]))

    def has_families(self) -> bool:
        """With none, PLINK 2 writes 0 as the FID, and other programs repeat the IID."""
        return not (np.all(self.fid == "0") or np.array_equal(self.fid, self.iid))

    def places_of(self, others: "Samples") -> Ints:
        """Where each of `others` is among these samples, or -1."""
        if others is self:
            return np.arange(len(self))
        by_family = self.has_families() or others.has_families()
        ours, theirs = (each.ids() if by_family else each.iid for each in (self, others))
        places = {key: at for at, key in enumerate(ours)}
        return np.array([places.get(key, -1) for key in theirs], np.int64)


@dataclass(frozen=True)
class Roster:
    """A cohort's samples, with the phenotype cell and the line that each has in the .fam."""

    name: str
    samples: Samples
    traits: Texts
    lines: Ints
    #: None in a prepared dataset of version 1.
    sex: Ints | None = None
    #: A .psam's phenotypes by name. `traits` is the first of them.
    named_traits: dict[str, Texts] = field(default_factory=dict)
    #: In a cross, 1 for the reverse direction and 0 for the other, or NaN.
    direction: Floats | None = None

    def __getitem__(self, chosen: np.ndarray) -> "Roster":
        sex = None if self.sex is None else self.sex[chosen]
        named = {name: cells[chosen] for name, cells in self.named_traits.items()}
        samples = self.samples[chosen]
        direction = None if self.direction is None else self.direction[chosen]
        cells = self.traits[chosen], self.lines[chosen]
        return Roster(self.name, samples, *cells, sex, named, direction)

    def of_records(self, owners: Ints, samples: Samples) -> "Roster":
        """With a row for each of the `owners`. Those beyond the roster have no sex."""
        places = np.minimum(owners, len(self.samples))
        sex = None if self.sex is None else np.append(self.sex, UNKNOWN_SEX)[places]
        traits = np.append(self.traits, "")[places]
        return Roster(self.name, samples, traits, np.append(self.lines, 0)[places], sex)


@dataclass(frozen=True)
class Variants:
    """`allele` is the one that is counted."""

    chrom: Texts
    snp: Texts
    pos: Ints
    allele: Texts
    other: Texts
    #: How many the species has, if that was declared.
    autosomes: int | None = None
    #: Whether `pos` is made up from a genetic map.
    in_centimorgans: bool = False

    @classmethod
    def concatenate(cls, parts: list["Variants"]) -> "Variants":
        if len(parts) == 1:
            return parts[0]
        columns = map(np.concatenate, zip(*(part.columns() for part in parts), strict=True))
        autosomes = next((part.autosomes for part in parts if part.autosomes), None)
        return cls(*columns, autosomes, any(part.in_centimorgans for part in parts))  # type: ignore[arg-type,call-arg]

    def columns(self) -> tuple[np.ndarray, ...]:
        return self.chrom, self.snp, self.pos, self.allele, self.other

    def __len__(self) -> int:
        return len(self.snp)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Variants":
        columns = (column[chosen] for column in self.columns())
        return Variants(*columns, self.autosomes, self.in_centimorgans)  # type: ignore[arg-type,call-arg]

    def swapped(self, swap: Flags) -> "Variants":
        allele = np.where(swap, self.other, self.allele)
        other = np.where(swap, self.allele, self.other)
        return replace(self, allele=allele, other=other)

    def has_own_id(self) -> Flags:
        if len(set(self.snp)) == len(self):
            return self.snp != "."
        counts = Counter(self.snp)
        counts["."] = 2
        return np.fromiter((counts[name] == 1 for name in self.snp), bool, len(self))

    def chromosomes(self, join_par: bool = True) -> Texts:
        """Names that compare equal across files: chr1 is 1, and PLINK's 23 is X."""
        names, lengths = self._chromosome_runs(join_par)
        return names.repeat(lengths)

    def is_autosomal(self) -> Flags:
        names, lengths = self._chromosome_runs(True)
        return ((names != "X") & (names != "Y") & (names != "MT")).repeat(lengths)

    def _chromosome_runs(self, join_par: bool) -> tuple[Texts, Ints]:
        """The name and the length of each run of SNPs on one chromosome."""
        starts = np.flatnonzero(np.r_[True, self.chrom[1:] != self.chrom[:-1]][: len(self)])
        common_name = chromosome_namer(self.chrom[starts], self.autosomes, join_par)
        names = np.array(list(map(common_name, self.chrom[starts])), object)
        return names, np.diff(starts, append=len(self))


def positions_of_centimorgans(file: str, centimorgans: Floats) -> Ints:
    """0 stands for an unknown position, so the map starts at 1."""
    log.info("%s: the map is in centimorgans, and each counts as a million base pairs", file)
    start = min(np.nanmin(centimorgans), 0.0)
    return np.nan_to_num(np.rint(1e6 * (centimorgans - start)) + 1).astype(np.int64)
