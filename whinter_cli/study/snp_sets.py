"""The SNPs of --set and --set2, which are named by ID, by gene or by range."""

import logging
import re

import numpy as np

from whinter_cli.arrays import Bytes, Flags
from whinter_cli.errors import InputError
from whinter_cli.genetics.chromosomes import chromosome_namer
from whinter_cli.genetics.cohort import Variants
from whinter_cli.io.tables.genes import Genes, Range
from whinter_cli.io.tables.variant_list import listed_variants, named_variants
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.scan.screen import FIRST_SIDE, SECOND_SIDE
from whinter_cli.settings.checks import split_commas
from whinter_cli.study.inputs import Inputs

log = logging.getLogger(__name__)

_RANGE = re.compile(r"(\S+):(\d[\d,]{0,18})-(\d[\d,]{0,18})")


def sites_of(variants: Variants) -> list[tuple]:
    """An ID alone need not name one SNP."""
    return list(zip(variants.snp, variants.chrom, variants.pos.tolist(), strict=True))


def _ranges(word: str, genes: Genes | None) -> list[Range]:
    if found := _RANGE.fullmatch(word):
        return [Range(found[1], *(int(end.replace(",", "")) for end in found.groups()[1:]))]
    return genes.ranges.get(word, []) if genes else []


def set_source(option: str, given: str, inputs: Inputs, genes: Genes | None) -> Source:
    """A file, or in its place the names themselves, with commas."""
    if given in inputs.sources:
        return inputs.sources[given]
    ids = set(inputs.snp_ids())
    words = [given] if given in ids or _RANGE.fullmatch(given) else split_commas([given])
    unknown = [word for word in words if word not in ids and not _ranges(word, genes)]
    # A prepared dataset no longer knows the SNPs that its filters removed.
    if unknown == words or (unknown and inputs.cohort):
        kinds = "file, " * (len(words) < 2) + ("SNP, gene or range" if genes else "SNP or range")
        raise InputError(
            f"{option} names {listed(unknown)}, which is no {kinds}."
            " Check the spelling. A range is written as 6:1000-2000, and a gene needs --genes."
        )
    return Source(option, "\n".join(words).encode())


def read_set(source: Source, variants: Variants, genes: Genes | None) -> set[tuple]:
    """As `sites_of` gives them."""
    if not any(line.strip()[:1] not in (b"", b"#") for line in source.content.splitlines()):
        raise source.error(
            "is empty, so there is no pair to search. List SNP IDs, one on each line."
        )
    ids = set(variants.snp)
    lines = [] if source.content.startswith(b"PAR1") else list(map(str.strip, source.lines()))
    named = {line: found for line in lines if line not in ids and (found := _ranges(line, genes))}
    chosen = np.zeros(len(variants), bool)
    chromosomes = variants.chromosomes()
    name_of = chromosome_namer(variants.chrom, variants.autosomes)
    for word, ranges in named.items():
        is_inside = np.zeros(len(variants), bool)
        for chrom, start, end in ranges:
            is_between = (variants.pos >= start) & (variants.pos <= end)
            is_inside |= (chromosomes == name_of(chrom)) & is_between
        say = log.info if is_inside.any() else log.warning
        say("%s holds %s", word, counted(int(is_inside.sum()), "SNP"))
        chosen |= is_inside
    if named:
        rest = "\n".join(line for line in lines if line not in named)
        source = Source(source.name, rest.encode())
    if source.content.strip():
        chosen |= listed_variants(source, variants.snp, may_be_unrelated=bool(named))
        if unknown := sorted(named_variants(source, variants.snp) - ids):
            log.warning(
                f"{source.name}: names {listed(unknown)}, which is no gene, and no SNP that was"
                " read. Check the spelling and the filters."
            )
    if not chosen.any():
        raise source.error(
            "its genes and ranges hold no SNP. Check the genome build and the chromosomes' names."
        )
    return set(sites_of(variants[chosen]))


def sides_of(kept: Variants, sets: dict[str, set[tuple]], lists: dict[str, Source]) -> Bytes:
    """The sides of a pair that each kept SNP may take."""
    sites = sites_of(kept)

    def members(name: str) -> Flags:
        if name not in sets:
            return np.ones(len(kept), bool)
        is_member = np.fromiter((each in sets[name] for each in sites), bool, len(kept))
        if not is_member.any():
            raise lists[name].error(
                "none of its SNPs passes the filters. Loosen them, or list others."
            )
        if lost := len(sets[name] - set(sites)):
            log.warning("%s: the filters removed %s", lists[name].name, counted(lost, "listed SNP"))
        return is_member

    return (FIRST_SIDE * members("set") + SECOND_SIDE * members("set2")).astype(np.uint8)
