"""A pair's interaction contrast, from the table of its two SNPs and nothing else.

It is the z of a pattern's product after both SNPs' own levels, for the pattern that fits best.
A table's entry (a, b) is a total over the samples with at least a and b planes set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import pack_bits, padded, popcount, shared_count
from whinter_cli.packed.masked_sums import masked_sum, sum_rows
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers

COUNT, SUM, WEIGHT, GRAM = range(4)
#: The numba type of what `Residual.arguments` returns.
_ROUGH = "Tuple((u8[:,::1], f8[:,::1], f8, f8, f8))"
ARGUMENTS = f"Tuple((f8[:,::1], f8[:,:,::1], f8[:,:,::1], i8, f8[:,:,::1], {_ROUGH}))"
Arguments = tuple[Floats, Floats, Floats, int, Floats, tuple[Words, Floats, float, float, float]]
#: A pair is weighed only if its plain contrast has this share of the floor.
WORTH_WEIGHING = 0.7
#: The rough residual has so many bits. A contrast from it has this share of the exact one, less so
#: many standard deviations of the rounding.
ROUGH_BITS = 3
ROUNDING_ALLOWANCE = 0.9
ROUNDING_DEVIATIONS = 4.0
# The entries of a two-plane table: those of one SNP alone, and then the four products.
_FIRST = (0, 1, 2, 0, 0, 1, 1, 2, 2)
_SECOND = (0, 0, 0, 1, 2, 1, 2, 1, 2)
_OWN = 5
_ENTRIES = 9
_LEVELS = 3


class Rough(NamedTuple):
    """The residual, but for a constant, as `step` times a few bits. Its sum over a pair's carriers
    is then a few counts of bits, which are many times quicker than adding doubles."""

    #: (bit, word), and the sums as in `Residual.margins`.
    slices: Words
    sums: Floats
    step: float
    #: By how much a contrast may fall short, and the least that it needs whatever the floor.
    slack: float
    least: float


_NOT_ROUGH = Rough(np.zeros((0, 0), np.uint64), np.zeros((0, 0)), 0.0, np.inf, 0.0)


class Residual(NamedTuple):
    #: Padded rows: the residual, scaled so that a contrast is a z, and any relative weights.
    values: Floats
    #: (SNP, plane, 3): the count and the sums of both rows. The last SNP is all samples.
    margins: Floats
    #: (coding, 2, plane): the multiples of the planes that give its values, and its carriers.
    codings: Floats
    min_group: int
    rough: Rough = _NOT_ROUGH

    @classmethod
    def of(
        cls,
        bits: Words,
        values: Floats,
        codings: Floats,
        min_group: int,
        workers: Workers,
        snps: Ints | None = None,
    ) -> "Residual":
        """With `snps`, it serves only the pairs of those."""
        snps = np.arange(len(bits)) if snps is None else snps
        margins = np.zeros((len(bits) + 1, bits.shape[1], 3))
        margins[-1] = values.shape[1], values[0].sum(), values[-1].sum()
        values = padded(values)
        every = bits.reshape(-1, 1, bits.shape[2])
        by_row = margins.reshape(-1, 3)

        def add(part: slice) -> None:
            rows = (bits.shape[1] * snps[part, None] + np.arange(bits.shape[1])).ravel()
            by_row[rows, SUM : SUM + len(values)] = sum_rows(every, rows, np.ones(1), values).T
            _count_rows(every, rows, by_row)

        workers.each(add, len(snps), (1 << 18) // bits[0].size)
        return cls(values, margins, codings, min_group)

    @property
    def theta(self) -> Floats:
        return self.values[0, : int(self.margins[-1, 0, COUNT])]

    def for_screening(
        self, bits: Words, floor: float, protected: float, workers: Workers
    ) -> "Residual":
        """With a rough residual, which rules out most pairs that are under the `floor`, and none
        whose contrast is `protected`."""
        above = self.theta - self.theta.min()
        step = float(above.max()) / (2**ROUGH_BITS - 1) or 1.0
        levels = np.rint(above / step)
        slices = pack_bits(levels.astype(np.uint8) >> np.arange(ROUGH_BITS)[:, None] & 1)
        sums = np.full((len(bits) + 1, bits.shape[1]), levels.sum())
        size = (1 << 18) // bits[0].size
        workers.each(lambda part: _sum_roughly(bits[part], slices, sums[part]), len(bits), size)
        slack = ROUNDING_DEVIATIONS * float(np.std(above - step * levels))
        plain = 1.0 if len(self.values) == 1 else WORTH_WEIGHING
        least = min(plain * floor, ROUNDING_ALLOWANCE * plain * protected - slack)
        return self._replace(rough=Rough(slices, step * sums, step, slack, least))

    def arguments(self) -> Arguments:
        """With scratch tables. Dask delivers arrays read-only, which numba takes for another
        type."""
        arrays: list[Any] = [*self[:3], *self.rough[:2]]
        values, margins, codings, slices, sums = (
            np.require(array, None, ["A", "C", "W"]) for array in arrays
        )
        scratch = np.empty((GRAM + 1, _ENTRIES + 1, _ENTRIES + 1))
        rough = slices, sums, *self.rough[2:]
        return values, margins, codings, self.min_group, scratch, rough

    def contrasts(self, bits: Words, pairs: Ints, workers: Workers) -> Floats:
        """|z| for rows (first, second), or 0 where every pattern has too small a group."""
        return self._each(_contrast_pairs, bits, pairs, np.empty(len(pairs)), workers)

    def tables(self, bits: Words, pairs: Ints, workers: Workers) -> Floats:
        """(kind, pair, a, b): the totals over the samples with exactly a and b planes set."""
        tables = np.zeros((len(pairs), WEIGHT + 1, _LEVELS, _LEVELS))
        self._each(_tabulate_pairs, bits, pairs, tables, workers)
        return np.diff(np.diff(tables, axis=2, append=0), axis=3, append=0).swapaxes(0, 1)

    def _each(
        self, fill: Callable[..., None], bits: Words, pairs: Ints, result: Floats, workers: Workers
    ) -> Floats:
        pairs = np.ascontiguousarray(pairs)
        workers.each(
            lambda part: fill(bits, pairs[part], self.arguments(), result[part]),
            len(pairs),
            (1 << 17) // bits[0].size,
        )
        return result


@kernel("void(u8[:,:,::1], i8[::1], f8[:,::1])")
def _count_rows(every: Words, rows: Ints, margins: Floats) -> None:
    for row in rows:
        margins[row, COUNT] = shared_count(every[row, 0], every[row, 0])


@helper
def _fill_table(bits: Words, first: int, second: int, residual: Arguments, kind: int) -> None:
    values, margins, _, _, tables, _ = residual
    table = tables[kind]
    table[0, 0] = margins[-1, 0, kind]
    for a in range(bits.shape[1]):
        table[a + 1, 0] = margins[first, a, kind]
        table[0, a + 1] = margins[second, a, kind]
        for b in range(bits.shape[1]):
            one = bits[first, a]
            other = bits[second, b]
            total = masked_sum(one, other, values[kind - 1]) if kind else shared_count(one, other)
            table[a + 1, b + 1] = total


@helper
def _rough_totals(one: Words, other: Words, slices: Words) -> tuple[int, int]:
    """The samples that are set in both rows, and the sum of their levels."""
    count = total = 0
    for word in range(len(one)):
        both = one[word] & other[word]
        count += popcount(both)
        for bit in range(ROUGH_BITS):
            total += popcount(both & slices[bit, word]) << bit
    return count, total


@kernel("void(u8[:,:,::1], u8[:,::1], f8[:,::1])")
def _sum_roughly(bits: Words, slices: Words, sums: Floats) -> None:
    for snp in range(len(bits)):
        for plane in range(bits.shape[1]):
            sums[snp, plane] = _rough_totals(bits[snp, plane], bits[snp, plane], slices)[1]


@helper
def _fill_roughly(bits: Words, first: int, second: int, residual: Arguments) -> None:
    """The tables of the counts and of the rough residual."""
    _, margins, _, _, tables, (slices, rough_sums, step, _, _) = residual
    counts = tables[COUNT]
    sums = tables[SUM]
    counts[0, 0] = margins[-1, 0, COUNT]
    sums[0, 0] = rough_sums[-1, 0]
    for a in range(bits.shape[1]):
        counts[a + 1, 0] = margins[first, a, COUNT]
        counts[0, a + 1] = margins[second, a, COUNT]
        sums[a + 1, 0] = rough_sums[first, a]
        sums[0, a + 1] = rough_sums[second, a]
        for b in range(bits.shape[1]):
            count, total = _rough_totals(bits[first, a], bits[second, b], slices)
            counts[a + 1, b + 1] = count
            sums[a + 1, b + 1] = step * total


@helper
def _four_groups(everyone: float, one: float, other: float, both: float) -> tuple[float, ...]:
    return everyone - one - other + both, one - both, other - both, both


@helper
def _corners(table: Floats) -> tuple[float, ...]:
    return _four_groups(table[0, 0], table[1, 0], table[0, 1], table[1, 1])


@helper
def _only_pattern(weights: Floats, sums: Floats) -> float:
    """z squared, for features of one plane."""
    w = _corners(weights)
    s = _corners(sums)
    effect = s[0] / w[0] - s[1] / w[1] - s[2] / w[2] + s[3] / w[3]
    return effect * effect / (1 / w[0] + 1 / w[1] + 1 / w[2] + 1 / w[3])


@helper
def _eliminate_own(weights: Floats, sums: Floats, gram: Floats) -> None:
    """Leave the four products' Gram matrix, and a last row of scores, given both SNPs' levels."""
    for row in range(_ENTRIES):
        gram[_ENTRIES, row] = sums[_FIRST[row], _SECOND[row]]
        for column in range(row + 1):
            a = max(_FIRST[row], _FIRST[column])
            b = max(_SECOND[row], _SECOND[column])
            gram[row, column] = weights[a, b]
    for place in range(_OWN):
        inverse = 1 / gram[place, place] if gram[place, place] > 1e-7 else 0.0
        for row in range(place + 1, _ENTRIES + 1):
            share = gram[row, place] * inverse
            for column in range(place + 1, min(row + 1, _ENTRIES)):
                gram[row, column] -= share * gram[column, place]


@helper
def _best_pattern(residual: Arguments, kind: int, least: float) -> float:
    """z squared for SNPs of two planes, or 0 if no pattern with large enough groups has `least`."""
    _, _, codings, min_group, tables, _ = residual
    counts = tables[COUNT]
    gram = tables[GRAM]
    best = 0.0
    _eliminate_own(tables[kind], tables[SUM], gram)
    g = gram[_OWN:, _OWN:]
    s = gram[_ENTRIES, _OWN:]
    for first in range(len(codings)):
        a = codings[first, 0, 0]
        b = codings[first, 0, 1]
        # The first coding's products with the second SNP's two planes.
        s0 = a * s[0] + b * s[2]
        s1 = a * s[1] + b * s[3]
        g00 = a * a * g[0, 0] + 2 * a * b * g[2, 0] + b * b * g[2, 2]
        g11 = a * a * g[1, 1] + 2 * a * b * g[3, 1] + b * b * g[3, 3]
        g01 = a * a * g[1, 0] + a * b * (g[3, 0] + g[2, 1]) + b * b * g[3, 2]
        for second in range(len(codings)):
            c = codings[second, 0, 0]
            d = codings[second, 0, 1]
            score = c * s0 + d * s1
            length = c * c * g00 + 2 * c * d * g01 + d * d * g11
            if length < 1e-6 or score * score <= max(best, least) * length:
                continue
            if _smallest_group(counts, codings[first, 1], codings[second, 1]) >= min_group:
                best = score * score / length
    return best


@helper
def _smallest_group(counts: Floats, first: Floats, second: Floats) -> float:
    one = other = both = 0.0
    for a in range(2):
        one += first[a] * counts[a + 1, 0]
        other += second[a] * counts[0, a + 1]
        for b in range(2):
            both += first[a] * second[b] * counts[a + 1, b + 1]
    return min(_four_groups(counts[0, 0], one, other, both))


@helper
def contrast(bits: Words, first: int, second: int, floor: float, residual: Arguments) -> float:
    """|z|, or 0 if it is under `floor` or every pattern has too small a group."""
    values, _, _, min_group, tables, (_, _, _, slack, least) = residual
    planes = bits.shape[1]
    plain = floor if len(values) == 1 else WORTH_WEIGHING * floor
    # The pair must pass with the rough residual, the exact one, and any weights in turn.
    floors = max(ROUNDING_ALLOWANCE * plain - slack, least), plain, floor
    square = 0.0
    for stage in range(int(not floors[0] > 0), len(values) + 1):
        weights = WEIGHT if stage == 2 else COUNT
        if not stage:
            _fill_roughly(bits, first, second, residual)
        else:
            for filled in range(weights, stage + 1):
                _fill_table(bits, first, second, residual, filled)
        if planes > 1:
            square = _best_pattern(residual, weights, floors[stage] ** 2)
        elif min(_corners(tables[COUNT])) < min_group:
            return 0.0
        else:
            square = _only_pattern(tables[weights], tables[SUM])
        if not square >= floors[stage] ** 2:
            return 0.0
    return np.sqrt(square)


@kernel(f"void(u8[:,:,::1], i8[:,::1], {ARGUMENTS}, f8[::1])")
def _contrast_pairs(bits: Words, pairs: Ints, residual: Arguments, sizes: Floats) -> None:
    for at in range(len(pairs)):
        sizes[at] = contrast(bits, pairs[at, 0], pairs[at, 1], 0.0, residual)


@kernel(f"void(u8[:,:,::1], i8[:,::1], {ARGUMENTS}, f8[:,:,:,::1])")
def _tabulate_pairs(bits: Words, pairs: Ints, residual: Arguments, result: Floats) -> None:
    values, _, _, _, tables, _ = residual
    for at in range(len(pairs)):
        for kind in range(len(values) + 1):
            _fill_table(bits, pairs[at, 0], pairs[at, 1], residual, kind)
            for a in range(bits.shape[1] + 1):
                for b in range(bits.shape[1] + 1):
                    result[at, kind, a, b] = tables[kind, a, b]
