"""Lines the cohorts' SNPs up with one list, a cohort at a time."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Ints, Texts
from whinter_cli.genetics.cohort import Variants
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.matching import is_palindromic, match_variants
from whinter_cli.genetics.snp_map import SnpMap, number_chromosomes
from whinter_cli.io.results.manifest import GXE
from whinter_cli.meta.cohorts import Cohort
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

FIELDS = ["chrom", "snp", "pos", "allele", "other_allele"]


@dataclass(frozen=True)
class Aligned:
    """Every cohort's SNPs. Each is named as in the first cohort that has it, and counted as in the
    first that has a row with it."""

    variants: Variants
    #: None unless some cohort had --genes.
    genes: Texts | None
    #: For each cohort, by a SNP's index there: its place here or -1. The last entry is -1.
    lookups: list[np.ndarray]
    #: (cohort, SNP): whether it has that SNP, and whether it counts the other allele.
    has: Flags
    is_swapped: Flags
    #: For each cohort, its SNPs that are on the other strand.
    flips: list[int]

    @classmethod
    def of(cls, cohorts: list[Cohort]) -> "Aligned":
        joint = _Joint()
        lookups, swaps, flips = zip(*map(joint.add, cohorts), strict=True)
        has = np.zeros((len(cohorts), len(joint.variants)), bool)
        is_swapped = has.copy()
        for at, lookup in enumerate(lookups):
            has[at, lookup[lookup >= 0]] = True
            is_swapped[at, swaps[at]] = True
        is_turned = np.zeros(len(joint.variants) + 1, bool)
        for at in range(len(cohorts))[::-1] if cohorts[0].result.kind != GXE else ():
            rows = cohorts[at].result.arrays("pairs", ["index1", "index2"])
            places = lookups[at][np.concatenate(list(rows.values()))]
            is_turned[places] = np.append(is_swapped[at], False)[places]
        is_swapped ^= has & is_turned[:-1]
        variants = joint.variants.swapped(is_turned[:-1])
        has_genes = any(cohort.options.get("genes") for cohort in cohorts)
        genes = joint.genes if has_genes else None
        return cls(variants, genes, list(lookups), has, is_swapped, list(flips))

    def __len__(self) -> int:
        return len(self.variants)

    def places(self, cohort: int, index: Ints) -> Ints:
        """Where some of a cohort's SNPs are in the list, or -1."""
        lookup = self.lookups[cohort]
        return lookup[np.minimum(index, len(lookup) - 1)].astype(np.int64)

    def columns(self, places: Ints, side: str = "") -> dict[str, np.ndarray]:
        chosen = self.variants[places]
        values = (chosen.snp, chosen.chrom, chosen.pos, chosen.allele, chosen.other)
        names = ("snp", "chrom", "pos", "allele", "other_allele")
        return {name + side: column for name, column in zip(names, values, strict=True)}

    def gene_column(self, places: Ints, side: str = "") -> dict[str, np.ndarray]:
        return {} if self.genes is None else {f"gene{side}": self.genes[places]}

    @cached_property
    def map(self) -> SnpMap:
        return SnpMap(number_chromosomes(self.variants.chromosomes()), self.variants.pos)

    def are_near(self, first: Ints, second: Ints, distance: float) -> Flags:
        return (first == second) | self.map.are_near(first, second, distance)

    def review_strands(self, cohort: int, name: str, used: Ints) -> None:
        """`used` are the SNPs of its rows."""
        if flips := self.flips[cohort]:
            log.warning("%s: %s on the other strand", name, counted(flips, "SNP"))
        doubted = self.variants[np.unique(used[self.is_swapped[cohort, used] | bool(flips)])]
        is_ambiguous = np.array(list(map(is_palindromic, doubted.allele, doubted.other)), bool)
        if is_ambiguous.any():
            check = f"check the strand of {listed(doubted.snp[is_ambiguous].tolist())}"
            log.warning("%s: A/T and C/G SNPs are never flipped, so %s", name, check)


class _Joint:
    def __init__(self) -> None:
        texts = np.zeros(0, object)
        self.variants = Variants(texts, texts, np.zeros(0, np.int64), texts, texts)
        self.genes = texts
        #: Most SNPs are described alike in all cohorts, and need no matching.
        self._described: dict[tuple, int] = {}

    def add(self, cohort: Cohort) -> tuple[np.ndarray, Ints, int]:
        """Its lookup, the places at which it counts the other allele, and its flipped SNPs."""
        name = "exposures" if cohort.result.kind == GXE else "single_snps"
        wanted = ["index", *FIELDS] + ["gene"] * bool(cohort.options.get("genes"))
        table = cohort.result.arrays(name, wanted)
        index, first = np.unique(table["index"], return_index=True)
        variants = Variants(*(table[field][first] for field in FIELDS))  # type: ignore[arg-type]
        has_own_id = variants.has_own_id()
        described = list(zip(*(column.tolist() for column in variants.columns()), strict=True))
        places = np.array([self._described.get(each, -1) for each in described], np.int64)
        is_swapped = np.zeros(len(index), bool)
        flips = 0
        if len(self.variants) and len(rest := np.flatnonzero(places < 0)):
            unknown = np.zeros(len(rest))
            snps = KeptSnps(index[rest], variants[rest], has_own_id[rest], unknown, unknown)
            matches = match_variants(snps, self.variants)
            places[rest] = matches.row
            is_swapped[rest] = matches.swapped
            flips = int(matches.flipped.sum())
        # Of two SNPs that match one, the second is a SNP of its own.
        is_new = places < 0
        is_new[np.setdiff1d(np.arange(len(index)), np.unique(places, return_index=True)[1])] = True
        places[is_new] = len(self.variants) + np.arange(is_new.sum())
        for at in np.flatnonzero(is_new & has_own_id).tolist():
            self._described.setdefault(described[at], int(places[at]))
        self.variants = Variants.concatenate([self.variants, variants[is_new]])
        self.genes = np.r_[self.genes, np.full(is_new.sum(), None)]
        if "gene" in table:
            is_named = (table["gene"][first] != "NA") & ~self.genes[places].astype(bool)
            self.genes[places[is_named]] = table["gene"][first][is_named]
        lookup = np.full(index.max(initial=0) + 2, -1, np.int32)
        lookup[index] = places
        return lookup, places[is_swapped & ~is_new], flips
