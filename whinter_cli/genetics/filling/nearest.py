"""Infers a missing call from one nearby SNP, which is quick enough to repeat in every test.

Each SNP has its best correlated neighbours in order. The first of them at which the sample has a
call decides, by the genotype that goes with that call most often. In a cross, this copies the
nearest typed marker.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Calls, Flags, Floats, Ints, Words
from whinter_cli.genetics import ld
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.packed.bits import pack_bits, popcount
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers

#: A SNP keeps so many neighbours, from among so many to each side.
NEIGHBOURS = 8
WINDOW = 16
#: LD between two SNPs must have this chi-square, among the samples called at both.
BEYOND_CHANCE = 4.0
#: The usual r2 is taken in so many ranges of distance, from about so many pairs.
DISTANCES = 20
SAMPLED_PAIRS = 30_000
#: The rule is learnt from at most so many words of samples.
LEARNT_WORDS = 64


@dataclass(frozen=True)
class FillRule:
    #: (SNP, neighbour): its number, or -1.
    neighbours: np.ndarray
    #: (SNP, neighbour, that one's count): the count to fill in, or -1 if that was never seen.
    counts: Calls

    @classmethod
    def learn(cls, genotypes: Genotypes, chrom: Ints, pos: Ints, workers: Workers) -> "FillRule":
        words = np.arange(genotypes.bits.shape[2])[:: -(-genotypes.bits.shape[2] // LEARNT_WORDS)]
        everyone = pack_bits(np.ones(genotypes.samples, bool))[words]
        samples = int(np.bitwise_count(everyone).sum())
        few = Genotypes(np.ascontiguousarray(genotypes.bits[:, :, words]), samples)
        order = np.lexsort((pos[: len(few)], chrom[: len(few)]))
        shape = len(few), NEIGHBOURS
        rule = cls(np.empty(shape, np.int32), np.empty((*shape, 3), np.int8))
        steps = np.arange(1, WINDOW + 1)
        offsets = np.stack([-steps, steps]).T.ravel()
        called = few.tallies().sum(axis=1) / few.samples

        def pairs_at(starts: Ints, offsets: Ints) -> _Pairs:
            places = starts[:, None] + offsets
            snps = order[starts.clip(min=0), None]
            near = order[places.clip(0, len(few) - 1)]
            is_real = (np.minimum(starts[:, None], places) >= 0) & (places < len(few))
            is_real &= chrom[near] == chrom[snps]
            # With no map, the order in the file stands in for it.
            distances = np.abs(pos[near] - pos[snps]) + np.abs(offsets)
            sizes = np.maximum(few.samples * called[snps] * called[near], 1.0)
            return _Pairs(ld.r2(few, snps, near, workers), distances, sizes, is_real)

        stride = -(-len(few) * len(offsets) // SAMPLED_PAIRS)
        steadied = _shrinker(pairs_at(np.arange(0, len(few), stride), offsets))

        def learn(block: slice) -> None:
            snps = order[block]
            # Each pair is measured once, from its earlier SNP.
            pairs = pairs_at(np.arange(block.start - WINDOW, block.stop), steps)
            onward = steadied(pairs) * pairs.is_real
            rows = WINDOW + np.arange(len(snps))[:, None]
            r2 = onward[rows + offsets.clip(max=0), np.abs(offsets) - 1]
            best = np.argsort(-r2.round(9), axis=1, kind="stable")[:, :NEIGHBOURS]
            places = np.arange(block.start, block.stop)[:, None] + offsets[best]
            near = order[places.clip(0, len(few) - 1)]
            r2 = np.take_along_axis(r2, best, axis=1)
            tables = np.zeros((*near.shape, 3, 3), np.int64)
            _tabulate(few.bits, everyone, snps, near, tables)
            is_linked = r2 * tables.sum(axis=(2, 3)) >= BEYOND_CHANCE
            rule.neighbours[snps] = np.where(is_linked, near, -1)
            rule.counts[snps] = np.where(tables.any(axis=3), tables.argmax(axis=3), -1)

        workers.each(learn, len(few), (1 << 14) // len(words))
        return rule

    def filled(self, genotypes: Genotypes, snps: Ints) -> Genotypes:
        """Those SNPs. A call stays missing if no neighbour tells."""
        chosen = genotypes[snps]
        self.fill_in(chosen, genotypes, snps)
        return chosen

    def fill_in(self, chosen: Genotypes, known: Genotypes, snps: Ints) -> None:
        """In place, for the SNPs `snps`. Any that is numbered beyond the `known` is left alone."""
        places = np.minimum(snps, len(known) - 1)
        neighbours = np.where((snps == places)[:, None], self.neighbours[places], np.int32(-1))
        _fill(np.ascontiguousarray(known.bits), neighbours, self.counts[places], chosen.bits)

    def with_neighbours(self, snps: Ints) -> Ints:
        near = self.neighbours[snps]
        return np.union1d(snps, near[near >= 0])

    def among(self, snps: Ints) -> "FillRule":
        """For only the sorted `snps`."""
        near = self.neighbours[snps]
        places = np.where(np.isin(near, snps), np.searchsorted(snps, near), -1)
        return FillRule(places.astype(np.int32), self.counts[snps])


class _Pairs(NamedTuple):
    r2: Floats
    distances: Ints
    #: About how many samples are called at both SNPs.
    sizes: Floats
    is_real: Flags


def _shrinker(sampled: _Pairs) -> Callable[[_Pairs], Floats]:
    """Moves each r2 towards the usual one at its distance, as far as it could differ by chance.

    In a small cross with many missing calls, distance tells more than a pair's own few samples do.
    """
    r2 = sampled.r2[sampled.is_real]
    distances = sampled.distances[sampled.is_real]
    sizes = sampled.sizes[sampled.is_real]
    if len(r2) < 10 * DISTANCES:
        return lambda pairs: pairs.r2 * (pairs.r2 * pairs.sizes >= 2 * BEYOND_CHANCE)
    groups = np.array_split(np.argsort(distances, kind="stable"), DISTANCES)
    middles = np.log([np.median(distances[group]) for group in groups])
    means = np.array([r2[group].mean() for group in groups])
    by_chance = [np.mean(_chance(r2[group], sizes[group])) for group in groups]
    spreads = np.array([r2[group].var() for group in groups]) - by_chance

    def shrink(pairs: _Pairs) -> Floats:
        # One search of the ranges serves both.
        both = np.interp(np.log(pairs.distances), middles, means + 1j * spreads.clip(min=0))
        mean = both.real
        spread = both.imag
        return mean + (pairs.r2 - mean) * spread / (spread + _chance(mean, pairs.sizes))

    return shrink


def _chance(r2: Floats, sizes: Floats) -> Floats:
    """The sampling variance of r2 between two SNPs of two classes each."""
    return 4 * r2 * (1 - r2) / sizes + 2 / sizes**2


@kernel("void(u8[:,:,::1], u8[::1], i8[::1], i8[:,::1], i8[:,:,:,::1])")
def _tabulate(bits: Words, everyone: Words, snps: Ints, near: Ints, tables: Ints) -> None:
    """(SNP, neighbour, that one's count, the SNP's count)."""
    for at in range(len(snps)):
        for place in range(near.shape[1]):
            for word in range(len(everyone)):
                calls = _by_count(bits[snps[at]], word)
                theirs = _by_count(bits[near[at, place]], word)
                for row in range(3):
                    for column in range(3):
                        both = everyone[word] & theirs[row] & calls[column]
                        tables[at, place, row, column] += popcount(both)


@helper
def _by_count(planes: Words, word: int) -> tuple[np.uint64, ...]:
    """A word's samples with 0, 1 and 2 copies."""
    some = planes[0, word]
    two = planes[1, word]
    return ~(some | two), some & ~two, some & two


@kernel("void(u8[:,:,::1], i4[:,::1], i1[:,:,::1], u8[:,:,::1])")
def _fill(known: Words, neighbours: np.ndarray, counts: Calls, bits: Words) -> None:
    for snp in range(len(bits)):
        some = bits[snp, 0]
        two = bits[snp, 1]
        for at in range(neighbours.shape[1]):
            if neighbours[snp, at] < 0:
                continue
            near = known[neighbours[snp, at]]
            told = _levels_from(counts[snp, at], 0)
            carrier = _levels_from(counts[snp, at], 1)
            double = _levels_from(counts[snp, at], 2)
            left = np.uint64(0)
            for word in range(len(some)):
                missing = two[word] & ~some[word]
                groups = _by_count(near, word)
                some[word] |= missing & _among(groups, carrier)
                two[word] &= ~(missing & _among(groups, told) & ~_among(groups, double))
                left |= two[word] & ~some[word]
            if not left:
                break


@helper
def _levels_from(counts: Calls, least: int) -> tuple[np.uint64, ...]:
    """For each of a neighbour's counts, a full word if it fills in at least `least`."""
    return (
        np.uint64(-np.int64(counts[0] >= least)),
        np.uint64(-np.int64(counts[1] >= least)),
        np.uint64(-np.int64(counts[2] >= least)),
    )


@helper
def _among(groups: tuple[np.uint64, ...], levels: tuple[np.uint64, ...]) -> np.uint64:
    return groups[0] & levels[0] | groups[1] & levels[1] | groups[2] & levels[2]
