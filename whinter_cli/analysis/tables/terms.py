"""Names SNPs and terms, as columns and in words."""

from collections import defaultdict

import numpy as np

from whinter_cli.arrays import Ints, Texts
from whinter_cli.genetics.codings import CODINGS, codings_of
from whinter_cli.genetics.cohort import Variants
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.tables.genes import Genes


def snp_columns(places: Ints, snps: KeptSnps, side: str = "") -> Columns:
    """A place of -1 gives missing values."""
    chosen = snps[places]
    fields = {"index": chosen.index}
    fields |= {name: getattr(chosen.variants, name) for name in ("snp", "chrom", "pos", "allele")}
    return {name + side: _unless_absent(places, values) for name, values in fields.items()}


def term_columns(pairs: Ints, snps: KeptSnps) -> Columns:
    return snp_columns(pairs[:, 0], snps, "1") | snp_columns(pairs[:, 1], snps, "2")


def coding_columns(ids: Ints) -> Columns:
    """The pattern of each row of two feature IDs."""
    codings = _unless_absent(ids, np.array(CODINGS)[codings_of(ids)])
    return {"coding1": codings[:, 0], "coding2": codings[:, 1]}


def other_alleles(pairs: Ints, snps: KeptSnps) -> Columns:
    """With these, the pairs can be matched in another cohort."""
    alleles = _unless_absent(pairs, snps.variants.other[pairs])
    return {"other_allele1": alleles[:, 0], "other_allele2": alleles[:, 1]}


def _unless_absent(places: Ints, values: np.ndarray) -> np.ndarray:
    return np.where(places >= 0, values.astype(object), np.array(None))


def term_name(term: list[int], snps: KeptSnps) -> str:
    def name(snp: int) -> str:
        plain = snps.variants.snp[snp]
        site = f"{snps.variants.chrom[snp]}:{snps.variants.pos[snp]}"
        return plain if snps.has_own_id[snp] else f"{plain}@{site}"

    return "*".join(name(snp) for snp in term if snp >= 0)


def rival_names(rivals: Ints, snps: KeptSnps, modifiers: list[str]) -> Texts:
    """For rows of a SNP and the place of the modifier that multiplies it, with -1 for none."""
    names = np.full(len(rivals), None)
    for at in np.flatnonzero(rivals[:, 0] >= 0):
        snp, column = rivals[at].tolist()
        names[at] = term_name([snp], snps) + (f"*{modifiers[column]}" if column >= 0 else "")
    return names


def genome_extents(variants: Variants) -> list[dict[str, object]]:
    """Each chromosome's first and last position, for drawing a map."""
    starts = np.flatnonzero(np.append(True, variants.chrom[1:] != variants.chrom[:-1]))
    positions = variants.pos.clip(min=0)
    ends: dict[str, list[int]] = defaultdict(list)
    lows = np.minimum.reduceat(positions, starts).tolist()
    highs = np.maximum.reduceat(positions, starts).tolist()
    for chrom, low, high in zip(variants.chrom[starts], lows, highs, strict=True):
        ends[chrom] += [low, high]
    return [{"chrom": name, "first": min(ends[name]), "last": max(ends[name])} for name in ends]


def with_genes(table: Columns, genes: Genes) -> Columns:
    """For each of its SNPs, the gene that holds it or else the nearest."""
    sides = [side for side in ("", "1", "2") if {f"chrom{side}", f"pos{side}"} <= table.keys()]
    return table | {
        f"gene{side}": genes.nearest(table[f"chrom{side}"], table[f"pos{side}"]) for side in sides
    }
