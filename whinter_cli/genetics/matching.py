"""Finds a model's SNPs in another cohort, and which allele is which."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import starmap

import numpy as np

from whinter_cli.arrays import Calls, Flags, Ints, Texts
from whinter_cli.genetics.chromosomes import chromosome_namer
from whinter_cli.genetics.cohort import ANY_OTHER_ALLELE, Variants
from whinter_cli.genetics.genotypes import KeptSnps

_COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}
_UNSEEN = ("0", ".", *ANY_OTHER_ALLELE)
#: Why a SNP did not match, where there is more to say than that it is absent or has other alleles.
MULTIALLELIC = "multiallelic: bcftools norm -m- splits it"
IN_GVCF = "not in this gVCF: genotype it at these sites"
OTHER_BUILD = "absent: another genome build? Lift it over"
#: Fewer SNPs than this can all be absent by chance.
_FEWEST_FOR_BUILD = 2
#: Between two builds, fewer than this share of the sites coincide.
_COINCIDING = 0.02
_Site = tuple[str, int]


@dataclass(frozen=True)
class Matches:
    """For each model SNP: its row in the new .bim or -1, and how it matched or why it did not."""

    row: Ints
    how: Texts
    #: The new .bim lists the model's minor allele second.
    swapped: Flags
    flipped: Flags

    @classmethod
    def by_row(cls, snps: KeptSnps, cohort: Variants) -> "Matches":
        """For the very .bim that the model was fitted on, where even duplicates are certain."""
        swapped = cohort.allele[snps.index] != snps.variants.allele
        how = np.full(len(snps), "same .bim", object)
        return cls(snps.index, how, swapped, np.zeros(len(snps), bool))

    @property
    def found(self) -> Flags:
        return self.row >= 0

    def orient(self, snps: Ints, calls: Calls) -> Calls:
        """Turn counts of the new .bim's first allele into counts of the model's minor allele."""
        return np.where(self.swapped[snps, None] & (calls >= 0), 2 - calls, calls)


def is_palindromic(allele: str, other: str) -> bool:
    """A/T and C/G read the same on both strands, so their alleles cannot show a flip."""
    return _COMPLEMENT.get(allele.upper()) == other.upper()


def naming_doubts(wanted: Variants, matches: Matches) -> Texts:
    """For each SNP, why its alleles' names may not mean in this cohort what they did, or None."""
    # With 3 or 4 among them too, the numbers stand for bases.
    by_rank = {"3", "4"}.isdisjoint({*wanted.allele, *wanted.other})

    def doubt(allele: str, other: str, how: str) -> str | None:
        if by_rank and {allele, other} == {"1", "2"}:
            return (
                "alleles named 1 and 2, which mean minor and major in one cohort only; check them,"
                " or restore the bases with plink2 --update-alleles"
            )
        if how == "position" and len(allele) != len(other):
            return (
                "indel matched by position under another ID, where an insertion and a deletion look"
                " alike; check that it is the same variant"
            )
        return None

    doubts = np.array(list(map(doubt, wanted.allele, wanted.other, matches.how)), object)
    doubts[~matches.found] = None
    return doubts


@cache
def _orientation(minor: str, major: str, first: str, second: str) -> tuple[int, bool, bool] | None:
    """(alleles unseen, flipped, swapped), in which order the surest match sorts first."""
    minor, major, first, second = map(str.upper, (minor, major, first, second))
    strands = [(minor, major)]
    if minor in _COMPLEMENT and major in _COMPLEMENT and not is_palindromic(minor, major):
        strands.append((_COMPLEMENT[minor], _COMPLEMENT[major]))
    # PLINK writes 0 for an allele that no sample has.
    for wild in ((), _UNSEEN):
        for flipped, pair in enumerate(strands):
            for swapped, (a, b) in enumerate((pair, pair[::-1])):
                if first in (a, *wild) and second in (b, *wild):
                    return (first != a) + (second != b), bool(flipped), bool(swapped)
    return None


def match_variants(snps: KeptSnps, cohort: Variants) -> Matches:
    """By ID and alleles, then by chromosome, position and alleles.

    A multiallelic variant stands for its REF and its first ALT, which is what its file counts.
    """
    model = snps.variants
    present = {*cohort.chrom, *model.chrom}
    chroms = list(map(chromosome_namer(present, cohort.autosomes or model.autosomes), cohort.chrom))
    common_name = chromosome_namer(present, model.autosomes or cohort.autosomes)
    sites = list(zip(chroms, cohort.pos.tolist(), strict=True))
    own_sites = list(zip(map(common_name, model.chrom), model.pos.tolist(), strict=True))
    firsts = cohort.allele.tolist()
    seconds = cohort.other.tolist()
    names = cohort.snp.tolist()
    by_id = _rows_by(names, set(model.snp) - {"."})
    # Made only if some SNP's ID does not find it.
    by_site = cache(lambda: _rows_by(sites, {s for s in own_sites if s[0] != "0" and s[1] > 0}))

    @cache  # A list of pairs names most SNPs many times.
    def match(name: str, site: _Site, own_id: bool, minor: str, major: str) -> tuple:
        why = "absent"
        # An ID that training used twice names nothing without its position.
        rows = [
            row
            for row in by_id.get(name, ())
            if sites[row] == site or (own_id and _same_chromosome(chroms[row], site[0]))
        ]
        for how in ("ID", "position"):
            if how == "position":
                rows = by_site().get(site, [])
            fits = []
            for row in rows:
                if fit := _orientation(minor, major, firsts[row].partition(",")[0], seconds[row]):
                    rank = sites[row] != site, *fit[:2], names[row] != name, "," in firsts[row]
                    fits.append((rank, fit[2], row))
            fits.sort()
            if len(fits) > 1 and fits[0][0] == fits[1][0]:
                return -1, "several candidates", False, False
            if fits:
                (_, unseen, flipped, *_), swapped, row = fits[0]
                return row, f"{how}, monomorphic" if unseen else how, swapped, flipped
            if rows:
                why = MULTIALLELIC if any("," in firsts[row] for row in rows) else "other alleles"
        return -1, why, False, False

    wanted = zip(
        model.snp, own_sites, snps.has_own_id.tolist(), model.allele, model.other, strict=True
    )
    results = list(starmap(match, wanted))
    kinds = enumerate((np.int64, object, bool, bool))
    matches = Matches(*(np.array([result[at] for result in results], kind) for at, kind in kinds))
    if (absent := matches.how == "absent").any():
        matches.how[absent] = _why_absent(own_sites, sites, firsts)
    return matches


def _why_absent(wanted: list[_Site], sites: list[_Site], alts: list[str]) -> str:
    if not set(ANY_OTHER_ALLELE).isdisjoint(alts):
        return IN_GVCF
    chromosomes = {chrom for chrom, _ in sites}
    expected = {site for site in wanted if site[0] in chromosomes and site[1] > 0}
    shared = len(expected.intersection(sites))
    comparable = min(len(expected), len(sites))
    is_shifted = comparable >= _FEWEST_FOR_BUILD and shared < _COINCIDING * comparable
    return OTHER_BUILD if is_shifted else "absent"


def _same_chromosome(one: str, other: str) -> bool:
    return one == other or "0" in (one, other)


def _rows_by(keys: list, wanted: set) -> dict[object, list[int]]:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        if key in wanted:
            rows[key].append(row)
    return rows
