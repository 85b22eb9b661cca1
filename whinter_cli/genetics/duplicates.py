"""Finds the samples that are one genome: replicated lines, clones and identical twins."""

import numpy as np

from whinter_cli.arrays import Ints, Words
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.packed.bits import WORD_BITS, count_bits, pack_bits, popcount, unpack_bits
from whinter_cli.packed.subset import of_samples
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers, spans

#: Samples are compared at so many SNPs, spread over the genome.
COMPARED_SNPS = 1024
#: Copies differ at under this share of the calls at which two samples typically do.
ERRORS = 0.1
#: Fewer shared calls than this, or than a tenth of the SNPs, could all agree by chance.
FEWEST_SHARED = 30
#: Up to so many samples all pairs are compared. Beyond, the neighbours in some sorted orders are.
ALL_PAIRS = 3000
ORDERS = 32
SORTED_SNPS = 32
NEIGHBOURS = 3
#: The SNPs must tell individuals apart, as those of one region cannot: two samples usually differ
#: by this many times the median deviation from that.
DISTINCT = 5.0
#: Matches count only if they are this many times as common as two halves' chance matches imply.
BEYOND_CHANCE = 4
SAMPLED_PAIRS = 20_000


def find_lines(genotypes: Genotypes) -> Ints:
    """For each sample, the first sample that has its genome."""
    samples = genotypes.samples
    random = np.random.default_rng(0)
    chosen = np.unique(np.linspace(0, len(genotypes) - 1, COMPARED_SNPS).astype(np.int64))
    if len(chosen) < 2:
        return np.arange(samples)
    parts = np.array_split(chosen, 2)
    halves = [_by_sample(genotypes, random.permutation(part)) for part in parts]
    whole = np.concatenate(halves, axis=2)
    first = random.integers(samples, size=SAMPLED_PAIRS)
    second = (first + random.integers(1, samples, SAMPLED_PAIRS)) % samples
    widths = len(chosen), *map(len, parts)
    panels = zip((whole, *halves), widths, strict=True)
    rates = [_differences(calls[first], calls[second], size) for calls, size in panels]
    usual = float(np.median(rates[0]))
    lines = np.arange(samples)
    if usual <= DISTINCT * np.median(np.abs(rates[0] - usual)):
        return lines
    most = ERRORS * usual
    if samples <= ALL_PAIRS:
        _join(whole, len(chosen), np.arange(samples), samples, most, lines)
    else:
        for at in range(ORDERS):
            sorted_by = random.permutation(WORD_BITS) < SORTED_SNPS
            keys = of_samples(whole[:, :1, [at % whole.shape[2]]].copy(), sorted_by, Workers())
            # Sorting keys with their places inside is several times quicker than a stable argsort.
            order = np.sort(keys.ravel() << 32 | np.arange(samples, dtype=np.uint64))
            order = order.astype(np.uint32).astype(np.int64)
            _join(whole, len(chosen), order, NEIGHBOURS, most, lines)
    while not np.array_equal(further := lines[lines], lines):
        lines = further
    # A small panel has few haplotypes, and so different individuals can match.
    sizes = np.bincount(lines)
    chance = np.mean(rates[1] <= most) * np.mean(rates[2] <= most)
    is_real = sizes @ (sizes - 1) > BEYOND_CHANCE * chance * samples * (samples - 1)
    return lines if is_real and np.sum(sizes > 0) > 1 else np.arange(samples)


def _by_sample(genotypes: Genotypes, snps: Ints) -> Words:
    """(sample, plane, word of SNPs)."""
    result = np.empty((genotypes.samples, 2, -(-len(snps) // WORD_BITS)), np.uint64)
    for word, part in enumerate(spans(len(snps), WORD_BITS)):
        flags = unpack_bits(genotypes.bits[snps[part]], genotypes.samples)
        result[:, :, word] = pack_bits(np.ascontiguousarray(flags.T))[..., 0]
    return result


def _differences(first: Words, second: Words, snps: int) -> np.ndarray:
    """The share of the SNPs called in both at which they differ."""
    missing: np.ndarray = first[:, 1] & ~first[:, 0] | second[:, 1] & ~second[:, 0]
    differing: np.ndarray = (first[:, 0] ^ second[:, 0] | first[:, 1] ^ second[:, 1]) & ~missing
    return count_bits(differing) / np.maximum(snps - count_bits(missing), 1)


@helper
def _root(lines: Ints, sample: int) -> int:
    while lines[sample] != sample:
        sample = lines[sample]
    return sample


@kernel("void(u8[:,:,::1], i8, i8[::1], i8, f8, i8[::1])")
def _join(calls: Words, snps: int, order: Ints, reach: int, most: float, lines: Ints) -> None:
    """Join each sample to those within `reach` before it in `order` that differ at under `most`."""
    for at in range(len(order)):
        for before in range(max(at - reach, 0), at):
            one = calls[order[at]]
            other = calls[order[before]]
            differing = 0
            called = snps
            for word in range(one.shape[1]):
                missing = one[1, word] & ~one[0, word] | other[1, word] & ~other[0, word]
                unlike = one[0, word] ^ other[0, word] | one[1, word] ^ other[1, word]
                differing += popcount(unlike & ~missing)
                called -= popcount(missing)
                if differing >= most * snps:
                    break
            if differing < most * called and called >= max(FEWEST_SHARED, snps // 10):
                first = _root(lines, order[at])
                second = _root(lines, order[before])
                lines[max(first, second)] = min(first, second)
