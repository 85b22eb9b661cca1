"""The one rule by which a dosage becomes a call, and how well a SNP was imputed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from whinter_cli.arrays import Bytes, Calls, Ints, Singles
from whinter_cli.runtime.jit import kernel

#: plink2 keeps a dosage in these units. Rounding to them first makes every format agree.
UNITS = 16384
#: A dosage farther than this from a whole number is uncertain: plink2 would not call it.
SURE = UNITS // 10
#: A heterozygote's reach. Ties go to the homozygote, so it does not matter which allele is counted.
MIDDLE = UNITS // 2 - 1


@dataclass(frozen=True)
class Quality:
    """For each variant, over all the samples of its file."""

    #: MaCH's R2: the dosages' variance over that of sure genotypes. NaN if all are whole numbers.
    r2: Singles
    #: The numbers of uncertain dosages, and of those that became missing calls.
    counts: np.ndarray

    @classmethod
    def of_hard_calls(cls, variants: int) -> "Quality":
        return cls(np.full(variants, np.nan, np.float32), np.zeros((variants, 2), np.int32))

    @classmethod
    def concatenate(cls, parts: list["Quality"]) -> "Quality":
        r2 = np.concatenate([part.r2 for part in parts])
        return cls(r2, np.concatenate([part.counts for part in parts]))

    def record(self, variants: Ints | int, found: "Quality") -> None:
        self.r2[variants] = found.r2.squeeze()
        self.counts[variants] = found.counts.squeeze()


def call_dosages(dosages: Singles, ploidy: Bytes, threshold: float) -> tuple[Calls, Quality]:
    """Both arrays are (variant, sample). A dosage, even a haploid's, runs from 0 to 2; it is NaN
    or negative where missing."""
    calls = np.empty(dosages.shape, np.int8)
    quality = Quality.of_hard_calls(len(dosages))
    # A haploid's nearest genotype can be more than a half away.
    farthest = UNITS if threshold >= 0.5 else int(threshold * UNITS)
    _call(dosages, ploidy, farthest, calls, quality.r2, quality.counts)
    return calls, quality


def expected_dosages(probabilities: np.ndarray, alleles: int, ploidy: Bytes) -> Singles:
    """Of the second allele, from 0 to 2, given each sample's probability of each genotype.

    Genotypes are in the order that VCF and BGEN share. Probabilities of all zeros mean no call.
    """
    pairs = [(low, high) for high in range(alleles) for low in range(high + 1)]
    copies = np.array([pair.count(1) for pair in pairs], np.float32)
    weights = np.where(np.isnan(probabilities), np.float32(0), probabilities)
    sums = np.where(ploidy == 1, 2 * weights[:, 1], weights @ copies[: weights.shape[1]])
    totals = weights @ np.ones(weights.shape[1], np.float32)
    return (sums / np.where(totals > 0, totals, np.nan)).astype(np.float32)


@kernel("void(f4[:,::1], u1[:,::1], i8, i1[:,::1], f4[::1], i4[:,::1])")
def _call(
    dosages: Singles, ploidy: Bytes, farthest: int, calls: Calls, r2: Singles, counts: np.ndarray
) -> None:
    # A haploid is heterozygous only where plink2 would call it so.
    haploid_middle = farthest if farthest < UNITS else SURE
    for variant in range(len(dosages)):
        given = haploids = total = squares = fractions = uncertain = lost = 0
        for sample in range(dosages.shape[1]):
            dosage = dosages[variant, sample]
            is_given = dosage > np.float32(-0.25)
            dosage = min(max(dosage, np.float32(0)), np.float32(2)) if is_given else np.float32(0)
            units: Any = np.int32(dosage * np.float32(UNITS) + np.float32(0.5))
            is_haploid = is_given & (ploidy[variant, sample] == 1)
            middle = haploid_middle if is_haploid else MIDDLE
            call = (units >= UNITS - middle) + (units > UNITS + middle)
            distance = abs(units - call * UNITS)
            calls[variant, sample] = call if is_given & (distance <= farthest) else -1
            given += is_given
            haploids += is_haploid
            total += units
            squares += units * units
            fractions += distance > 0
            uncertain += distance > SURE
            lost += distance > farthest
        counts[variant, 0] = uncertain
        counts[variant, 1] = lost
        if fractions:
            mean = total / given
            # A haploid's doubled count has twice a diploid's variance.
            sure = mean * (UNITS - mean / 2) * (1 + haploids / given)
            r2[variant] = max(squares / given - mean * mean, 0.0) / sure
