"""Missing calls are filled in, so whatever they depend on can pass for a genetic signal."""

import logging
from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.cohort import Samples, Variants
from whinter_cli.genetics.genotypes import Genotypes, block_size
from whinter_cli.packed.columns import TermColumns
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.runtime.workers import Workers, spans

log = logging.getLogger(__name__)

#: PLINK's default for --mind, and the fewest missing calls that are worth a warning.
MANY_MISSING = 0.1
FEWEST_MISSING = 10
#: --mind is advised only if it would drop less than this share of the samples.
MOST_DROPPED = 0.5
#: The chance that calls missing at random get a warning.
FALSE_ALARMS = 1e-4

Read = Callable[[Ints], Genotypes]


def expected_in_everyone(variants: Variants, rows: Ints) -> Ints:
    """Those of `rows` that are not on Y, which females lack; or all, if that leaves none."""
    kept = rows[variants.chromosomes()[rows] != "Y"]
    return kept if len(kept) else rows


def _missing(genotypes: Genotypes, workers: Workers) -> TermColumns:
    return TermColumns(genotypes.missing()[:, None], genotypes.samples, workers)


def missing_rates(read: Read, snps: Ints, samples: int, workers: Workers) -> Floats:
    def count(block: slice) -> Floats:
        missing = _missing(read(snps[block]), workers)
        return missing.times(np.sign(missing.carriers(), dtype=np.float64))

    blocks = spans(len(snps), 4 * block_size(samples))
    return sum(workers.map(count, blocks), np.zeros(samples)) / max(len(snps), 1)


def warn_of_sparse_samples(name: str, samples: Samples, sparse: Flags, consequence: str) -> None:
    if not sparse.any():
        return
    remedy = f"To leave out such samples, pass --mind {MANY_MISSING:g}"
    if sparse.mean() >= MOST_DROPPED:
        remedy = "They are too many to leave out: impute the calls, or use only well-typed SNPs"
    names = [samples.label(at) for at in np.flatnonzero(sparse).tolist()]
    affected = counted(len(names), "sample")
    message = "%s: many calls are missing in %s, %s: %s. %s."
    log.warning(message, name, affected, consequence, listed(names), remedy)


def is_sparse(rates: Floats, snps: int) -> Flags:
    return (rates > MANY_MISSING) & (rates * snps >= min(FEWEST_MISSING, snps))


def _ranks(values: Floats) -> Floats:
    """Centred, and bounded so that no outlier can raise an alarm."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values) - 0.5)[places]


def _is_beyond_chance(sums: Floats, variances: Floats, largest: float, tests: int) -> Flags:
    """By Bernstein's inequality, which holds however few the missing calls or the cases are."""
    return sums**2 > 2 * (variances + largest * np.abs(sums) / 3) * np.log(2 * tests / FALSE_ALARMS)


def follows_trait(rates: Floats, residual: Floats) -> bool:
    """Whether samples' missing rates go with their trait."""
    x = _ranks(rates)
    y = _ranks(residual)
    largest = np.abs(x).max() * np.abs(y).max()
    return bool(_is_beyond_chance(x @ y, (x @ x) * (y @ y) / len(y), largest, 1))


def snps_following_trait(
    genotypes: Genotypes, snps: Ints, residual: Floats, workers: Workers
) -> Ints:
    trait = residual.clip(*np.quantile(residual, [0.005, 0.995]))
    trait -= trait.mean()

    def test(block: slice) -> Flags:
        missing = _missing(genotypes[snps[block]], workers)
        counts = missing.carriers()
        sums = missing.dot(trait[None])[:, 0]
        variances = counts * (1 - counts / len(trait)) * trait.var()
        return _is_beyond_chance(sums, variances, np.abs(trait).max(), len(snps))

    blocks = spans(len(snps), 4 * block_size(genotypes.samples))
    return snps[np.concatenate(list(workers.map(test, blocks)))]


def review_calls(
    name: str,
    samples: Samples,
    genotypes: Genotypes,
    variants: Variants,
    residual: Floats | None,
    workers: Workers,
) -> None:
    """`residual` is the trait less the user's covariates, if there is a trait."""
    snps = expected_in_everyone(variants, np.arange(len(variants)))
    rates = missing_rates(genotypes.__getitem__, snps, len(samples), workers)
    warn_of_sparse_samples(name, samples, is_sparse(rates, len(snps)), "and are filled in")
    if residual is None or not rates.any():
        return
    suspects = snps_following_trait(genotypes, snps, residual, workers)
    if len(suspects) or follows_trait(rates, residual):
        where = f"at {counted(len(suspects), 'SNP')} ({listed(variants.snp[suspects].tolist(), 3)})"
        log.warning(
            "%s: missing calls are associated with the trait %s, as when cases and controls were"
            " typed apart. Filled in, they can predict it. Drop such SNPs with --geno 0.02 or"
            " --exclude, or give the batch as a covariate.",
            name,
            where if len(suspects) else "over all SNPs",
        )
