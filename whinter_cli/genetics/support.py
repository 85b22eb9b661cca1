"""Figures that help to judge a term: its carriers, its SNPs' linkage, and the trait by group."""

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.genetics import ld
from whinter_cli.genetics.codings import snps_of
from whinter_cli.genetics.genotypes import Genotypes, KeptSnps
from whinter_cli.packed.bits import count_bits
from whinter_cli.packed.columns import TermColumns
from whinter_cli.packed.features import BLOCK_CELLS, Features
from whinter_cli.runtime.workers import Workers, spans

CLOSE_BASES = 1_000_000
FLAGGED_R2 = 0.2
FLAGS = {(True, False): "close", (False, True): "ld", (True, True): "close,ld"}
GROUPS = ("neither", "only1", "only2", "both")
#: The mean of fewer samples would say too much about one of them.
SMALLEST_SHOWN = 3


def _sums(masks: Words, values: Floats, workers: Workers) -> Floats:
    columns = TermColumns(masks.reshape(-1, 1, masks.shape[-1]), len(values), workers)
    return columns.dot(values[None]).reshape(masks.shape[:-1])


def describe_terms(
    ids: Ints, adjusted: Floats, snps: KeptSnps, genotypes: Genotypes, workers: Workers
) -> dict[str, list]:
    """For rows of two feature IDs: one list a column, with None where a figure does not apply."""
    pairs = snps_of(ids)
    everyone = Features.ones(genotypes.samples, 1)[0]
    sizes = np.zeros((len(pairs), 4), np.int64)
    sums = np.zeros((len(pairs), 4))
    is_pair = pairs[:, 1] >= 0
    for part in spans(len(pairs), 16 * BLOCK_CELLS // genotypes.samples):
        one, two = map(genotypes.carriers, ids[part].T)
        two[~is_pair[part]] = 0
        groups = np.stack([everyone & ~(one | two), one & ~two, two & ~one, one & two], axis=1)
        sizes[part] = count_bits(groups)
        sums[part] = _sums(groups, adjusted, workers)
    r2 = np.where(is_pair, ld.r2(genotypes, pairs[:, 0], pairs[:, 1], workers), np.nan).tolist()
    chrom = snps.variants[pairs.ravel()].chromosomes().reshape(-1, 2)
    pos = snps.variants.pos[pairs]
    placed = is_pair & (chrom[:, 0] == chrom[:, 1]) & (chrom[:, 0] != "0") & (pos.min(axis=1) > 0)
    distances = np.where(placed, np.ptp(pos, axis=1), np.array(None)).tolist()
    is_close = [distance is not None and distance < CLOSE_BASES for distance in distances]
    flags = [FLAGS.get((close, r >= FLAGGED_R2)) for close, r in zip(is_close, r2, strict=True)]
    table = {"distance": distances, "r2": r2, "flag": flags}
    means = sums / np.where(sizes, sizes, np.nan)
    table |= {f"mean_{group}": means[:, at].tolist() for at, group in enumerate(GROUPS)}
    for at, group in enumerate(GROUPS):
        table[f"n_{group}"] = np.where(is_pair | (at < 2), sizes[:, at], np.array(None)).tolist()
    return table


def group_means(
    first: np.ndarray, second: np.ndarray, adjusted: Floats
) -> list[tuple[int, int, int, float, float]]:
    """Rows of a group, an allele count, the samples with both, their mean and its standard
    error."""
    rows = []
    for a, b in np.ndindex(int(first.max()) + 1, 3):
        values = adjusted[(first == a) & (second == b)]
        if len(values) >= SMALLEST_SHOWN:
            error = values.std(ddof=1) / np.sqrt(len(values))
            rows.append((a, b, len(values), values.mean(), error))
        elif len(values):
            rows.append((a, b, len(values), np.nan, np.nan))
    return rows
