"""Opens the cohorts' results, and lines their SNPs up with one list."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association.panel import number_chromosomes
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Variants
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.matching import is_palindromic, match_variants
from whinter_cli.io.results.manifest import GXE, SEARCH
from whinter_cli.io.results.result import Result, ResultFolder
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

SNP_COLUMNS = ["index", "chrom", "snp", "pos", "allele", "other_allele"]


def open_results(given: list[Path | Result]) -> list[Result]:
    if len(given) < 2:
        raise InputError("meta combines two results or more. Give the result of each cohort.")
    return [each if isinstance(each, Result) else _open(each) for each in given]


def _open(path: Path) -> Result:
    return ResultFolder(path, GXE if (path / GXE.manifest_name).exists() else SEARCH)


def family_used(about: dict[str, Any]) -> str:
    """An earlier release recorded binomial even where it tested the share of cases. Only its
    summary shows that, by speaking of variance."""
    is_linear = any(line.startswith("Of the trait's variance") for line in about["summary"])
    return "gaussian" if is_linear else about["family"]


def require_comparable(folders: list[Result]) -> None:
    first = folders[0]
    for at, folder in enumerate(folders):
        about = folder.manifest
        if folder.kind not in (SEARCH, GXE):
            raise InputError(f"{folder.name}: is no result of epistasis or gxe for one trait.")
        if folder.kind != first.kind:
            raise InputError(
                f"{folder.name}: is a result of {folder.kind.command}, and {first.name} of"
                f" {first.kind.command}. Give the results of one command."
            )
        if "cohort" not in about:
            raise InputError(
                f"{folder.name}: was written by whinter {about['whinter_version']}, which does not"
                " list the SNPs that a cohort has. Run it again with this version."
            )
        if (family := family_used(about)) != family_used(first.manifest):
            raise InputError(
                f"{folder.name}: was tested with the family {family}, and {first.name} with"
                f" {family_used(first.manifest)}. Their effects are on different scales, so use one"
                " --family in every cohort. If loci decide who is a case in any, that is gaussian."
            )
        if about["options"]["rank_normal"] != first.manifest["options"]["rank_normal"]:
            raise InputError(
                f"{folder.name}: differs from {first.name} in --rank-normal. Use it in all cohorts"
                f" or in none."
            )
        for earlier in folders[:at]:
            if earlier.manifest["cohort"] == about["cohort"]:
                raise InputError(
                    f"{folder.name}: is the same cohort as {earlier.name}, which would count it"
                    " twice. Give each cohort once."
                )
    if len(traits := list(dict.fromkeys(folder.manifest["trait"] for folder in folders))) > 1:
        log.warning(
            f"The cohorts' traits have different names: {listed(traits)}. Check that they are one"
            " trait, in one unit."
        )


def kept_snps(table: dict[str, Any]) -> KeptSnps:
    """The distinct SNPs of a table, in the order of their index."""
    index, first = np.unique(table["index"], return_index=True)
    variants = Variants(*(table[name][first] for name in SNP_COLUMNS[1:]))  # type: ignore[arg-type]
    return _listed(index, variants)


def _listed(index: Ints, variants: Variants) -> KeptSnps:
    unknown = np.zeros(len(index))
    return KeptSnps(index, variants, variants.has_own_id(), unknown, unknown)


@dataclass(frozen=True)
class Aligned:
    """One list of SNPs, each named and counted as in the first cohort that needs it."""

    snps: KeptSnps
    #: (cohort, SNP): its index in that cohort or -1, and whether the other allele is counted there.
    index: Ints
    is_swapped: Flags

    @classmethod
    def of(cls, folders: list[Result], kept: list[KeptSnps], needed: list[Ints]) -> "Aligned":
        """`needed` has the indices of the SNPs in each cohort's rows."""
        joint = kept[0].variants[np.isin(kept[0].index, needed[0])]
        for theirs, wanted in zip(kept[1:], needed[1:], strict=True):
            is_new = np.isin(theirs.index, wanted)
            rows = match_variants(_listed(np.arange(len(joint)), joint), theirs.variants).row
            is_new[rows[rows >= 0]] = False
            joint = Variants.concatenate([joint, theirs.variants[is_new]])
        snps = _listed(np.arange(len(joint)), joint)
        is_ambiguous = np.array(list(map(is_palindromic, joint.allele, joint.other)), bool)
        index = []
        is_swapped = []
        for folder, theirs in zip(folders, kept, strict=True):
            matches = match_variants(snps, theirs.variants)
            index.append(np.where(matches.found, theirs.index[matches.row], -1))
            is_swapped.append(matches.swapped)
            if flips := int(matches.flipped.sum()):
                log.warning("%s: %s on the other strand", folder.name, counted(flips, "SNP"))
            is_doubtful = is_ambiguous & matches.found & (matches.swapped | bool(flips))
            if is_doubtful.any():
                check = f"check the strand of {listed(joint.snp[is_doubtful].tolist())}"
                log.warning("%s: A/T and C/G SNPs are never flipped, so %s", folder.name, check)
        aligned = cls(snps, np.array(index), np.array(is_swapped))
        for folder, theirs in zip(folders, aligned.index >= 0, strict=True):
            if len(joint) and not np.any(theirs & (np.sum(aligned.index >= 0, axis=0) > 1)):
                raise InputError(
                    f"{folder.name}: shares no SNP with another cohort. Check the IDs and the"
                    f" genome build."
                )
        return aligned

    def places(self, cohort: int, index: Ints) -> Ints:
        """Where some of a cohort's SNPs are in the list, or -1."""
        indices = self.index[cohort]
        lookup = np.full(max(indices.max(initial=0), index.max(initial=0)) + 2, -1)
        lookup[indices[::-1]] = np.arange(len(indices))[::-1]
        lookup[-1] = -1
        return lookup[index]

    def columns(self, places: Ints, side: str = "") -> dict[str, np.ndarray]:
        chosen = self.snps.variants[places]
        values = (chosen.snp, chosen.chrom, chosen.pos, chosen.allele, chosen.other)
        names = ("snp", "chrom", "pos", "allele", "other_allele")
        return {name + side: column for name, column in zip(names, values, strict=True)}

    def are_near(self, first: Ints, second: Ints, distance: float) -> Flags:
        variants = self.snps.variants
        is_placed = (variants.pos[first] > 0) & (variants.pos[second] > 0)
        is_close = np.abs(variants.pos[first] - variants.pos[second]) < distance
        is_together = self.chromosomes[first] == self.chromosomes[second]
        return (first == second) | (is_placed & is_close & is_together)

    @cached_property
    def chromosomes(self) -> Ints:
        return number_chromosomes(self.snps.variants.chromosomes())


def deviates_of(neglog10_p: Floats) -> Floats:
    from scipy.special import ndtri_exp

    return np.abs(ndtri_exp(-neglog10_p * np.log(10) - np.log(2)))
