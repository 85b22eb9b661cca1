"""Linkage disequilibrium. There is one r2: the squared correlation of two SNPs' allele counts,
among the samples that are called at both, as in PLINK."""

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.packed.bits import popcount
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers

#: LD has fallen to its far level once it is within this factor of it.
FAR_LEVEL = 1.2
BIN_GROWTH = 1.25
SAMPLED_PAIRS = (20_000, 200_000)
SAMPLED_WORDS = 5e7
FEWEST_IN_BIN = 30


def r2(genotypes: Genotypes, first: Ints | int, second: Ints | int, workers: Workers) -> Floats:
    """For SNP numbers that broadcast together. It is 0 where one of them does not vary."""
    ones, others = np.broadcast_arrays(first, second)
    pairs = np.column_stack([ones.ravel(), others.ravel()])
    result = np.empty(len(pairs))
    workers.each(
        lambda part: _correlate(genotypes.bits, genotypes.samples, pairs[part], result[part]),
        len(pairs),
        (1 << 19) // genotypes.bits.shape[2],
    )
    return result.reshape(ones.shape)


@kernel("void(u8[:,:,::1], i8, i8[:,::1], f8[::1])")
def _correlate(bits: Words, samples: int, pairs: Ints, result: Floats) -> None:
    for at in range(len(pairs)):
        first = bits[pairs[at, 0]]
        second = bits[pairs[at, 1]]
        uncalled = x_some = x_two = y_some = y_two = xy = 0
        for word in range(bits.shape[2]):
            missing = first[1, word] & ~first[0, word] | second[1, word] & ~second[0, word]
            a = first[0, word] & ~missing
            b = first[1, word] & ~missing
            c = second[0, word] & ~missing
            d = second[1, word] & ~missing
            uncalled += popcount(missing)
            x_some += popcount(a)
            x_two += popcount(b)
            y_some += popcount(c)
            y_two += popcount(d)
            xy += popcount(a & c) + popcount(a & d ^ b & c) + 3 * popcount(b & d)
        n = float(samples - uncalled)
        x = x_some + x_two
        y = y_some + y_two
        spread = (n * (x_some + 3 * x_two) - x * x) * (n * (y_some + 3 * y_two) - y * y)
        result[at] = (n * xy - x * y) ** 2 / spread if spread > 0 else 0.0


def reach(
    genotypes: Genotypes, chrom: Ints, pos: Ints, placed: Ints, least: float, workers: Workers
) -> float:
    """The base pairs at which the mean r2 of the `placed` SNPs falls to its level between
    far-apart ones, and no fewer than `least`."""
    if len(placed) < 2:
        return least
    placed = placed[np.lexsort((pos[placed], chrom[placed]))]
    random = np.random.default_rng(0)
    count = int(np.clip(SAMPLED_WORDS / genotypes.bits[0].size, *SAMPLED_PAIRS))
    gaps = np.exp(random.uniform(0, np.log(len(placed)), count)).astype(np.int64)
    starts = random.integers(len(placed), size=count)
    drawn = np.sort(starts * len(placed) + (starts + gaps) % len(placed))
    drawn = drawn[np.diff(drawn, prepend=-1) > 0]  # numpy's unique hashes, and is far slower.
    first, second = (placed[side] for side in np.divmod(drawn, len(placed)))
    together = chrom[first] == chrom[second]
    distances = np.abs(pos[first] - pos[second])
    span = distances[together].max(initial=0)
    if span <= least:
        return least
    values = r2(genotypes, first, second, workers)
    is_far = ~together if np.sum(~together) >= 10 * FEWEST_IN_BIN else distances >= span / 2
    level = FAR_LEVEL * values[is_far].mean()
    edge = float(least)
    while edge < span:
        end = BIN_GROWTH * edge
        beyond = together & (distances >= edge)
        while np.sum(beyond & (distances < end)) < FEWEST_IN_BIN and end <= span:
            end *= BIN_GROWTH
        in_bin = values[beyond & (distances < end)]
        # Too few pairs to show LD above the level count as being at it.
        if in_bin.mean() - in_bin.std() / np.sqrt(len(in_bin)) <= level:
            break
        edge *= BIN_GROWTH
    return edge
