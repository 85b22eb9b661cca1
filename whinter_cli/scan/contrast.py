"""A pair's interaction contrast, from the table of its two SNPs and nothing else.

It is the z of a pattern's product after both SNPs' own levels, for the pattern that fits best.
A table's entry (a, b) is a total over the samples with at least a and b planes set.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import padded, shared_count
from whinter_cli.packed.masked_sums import masked_sum
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers

COUNT, SUM, WEIGHT, GRAM = range(4)
#: The numba type of what `Residual.arguments` returns.
ARGUMENTS = "Tuple((f8[:,::1], f8[:,:,::1], f8[:,:,::1], i8, f8[:,:,::1]))"
Arguments = tuple[Floats, Floats, Floats, int, Floats]
Totals = tuple[float, float, float, float]
#: A pair is weighed only if its plain contrast has this share of the floor.
WORTH_WEIGHING = 0.7
#: A contrast from a rounded sum has this share of the exact one, unless a group has few samples.
ROUNDING_ALLOWANCE = 0.9
FEW_SAMPLES = 50
# The entries of a two-plane table: those of one SNP alone, and then the four products.
_FIRST = (0, 1, 2, 0, 0, 1, 1, 2, 2)
_SECOND = (0, 0, 0, 1, 2, 1, 2, 1, 2)
_OWN = 5
_ENTRIES = 9


class Residual(NamedTuple):
    #: Padded rows: the residual, scaled so that a contrast is a z, and any relative weights.
    values: Floats
    #: (SNP, plane, 3): the count and the sums of both rows. The last SNP is all samples.
    margins: Floats
    #: (coding, 2, plane): the multiples of the planes that give its values, and its carriers.
    codings: Floats
    min_group: int

    @classmethod
    def of(
        cls, bits: Words, values: Floats, codings: Floats, min_group: int, workers: Workers
    ) -> "Residual":
        margins = np.empty((len(bits) + 1, bits.shape[1], 3))
        margins[-1] = values.shape[1], values[0].sum(), values[-1].sum()
        values = padded(values)
        size = (1 << 18) // bits[0].size
        workers.each(lambda part: _sum_planes(bits[part], values, margins[part]), len(bits), size)
        return cls(values, margins, codings, min_group)

    def arguments(self) -> Arguments:
        """With scratch tables. Dask delivers arrays read-only, which numba takes for another
        type."""
        values, margins, codings = (np.require(array, float, ["A", "C", "W"]) for array in self[:3])
        scratch = np.empty((GRAM + 1, _ENTRIES + 1, _ENTRIES + 1))
        return values, margins, codings, self.min_group, scratch

    def contrasts(self, bits: Words, pairs: Ints, workers: Workers) -> Floats:
        """|z| for rows (first, second), or 0 where every pattern has too small a group."""
        sizes = np.empty(len(pairs))
        pairs = np.ascontiguousarray(pairs)
        workers.each(
            lambda part: _contrast_pairs(bits, pairs[part], self.arguments(), sizes[part]),
            len(pairs),
            (1 << 17) // bits[0].size,
        )
        return sizes


@kernel("void(u8[:,:,::1], f8[:,::1], f8[:,:,::1])")
def _sum_planes(bits: Words, values: Floats, margins: Floats) -> None:
    for snp in range(len(bits)):
        for plane in range(bits.shape[1]):
            row = bits[snp, plane]
            margins[snp, plane, COUNT] = shared_count(row, row)
            for at in range(len(values)):
                margins[snp, plane, SUM + at] = masked_sum(row, row, values[at])


@helper
def _fill_table(bits: Words, first: int, second: int, residual: Arguments, kind: int) -> None:
    values, margins, _, _, tables = residual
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
def may_reach(
    bits: Words, first: int, second: int, rounded: Totals, floor: float, residual: Arguments
) -> bool:
    """For SNPs of one plane, from the `rounded` sums over all samples, over each SNP's and over
    those that have both. Counting the last is many times quicker than summing over them."""
    values, _, _, min_group, tables = residual
    _fill_table(bits, first, second, residual, first - first + COUNT)
    if min(_corners(tables[COUNT])) < min_group:
        return False
    sums = tables[SUM]
    sums[0, 0], sums[1, 0], sums[0, 1], sums[1, 1] = rounded
    least = ROUNDING_ALLOWANCE * floor * (WORTH_WEIGHING if len(values) > 1 else 1.0)
    counts = tables[COUNT]
    return _only_pattern(counts, sums) >= least**2 or min(_corners(counts)) < FEW_SAMPLES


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
    _, _, codings, min_group, tables = residual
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
    values, _, _, min_group, tables = residual
    # As a plain integer, or numba would compile the helpers once for each constant.
    kind = first - first + COUNT
    planes = bits.shape[1]
    _fill_table(bits, first, second, residual, kind)
    if planes == 1 and min(_corners(tables[COUNT])) < min_group:
        return 0.0
    _fill_table(bits, first, second, residual, kind + SUM)
    square = 0.0
    for is_weighed in range(len(values)):
        least = floor**2 if is_weighed == len(values) - 1 else (WORTH_WEIGHING * floor) ** 2
        if is_weighed:
            kind += WEIGHT
            _fill_table(bits, first, second, residual, kind)
        if planes == 1:
            square = _only_pattern(tables[kind], tables[SUM])
        else:
            square = _best_pattern(residual, kind, least)
        if not square >= least:
            return 0.0
    return np.sqrt(square)


@kernel(f"void(u8[:,:,::1], i8[:,::1], {ARGUMENTS}, f8[::1])")
def _contrast_pairs(bits: Words, pairs: Ints, residual: Arguments, sizes: Floats) -> None:
    for at in range(len(pairs)):
        sizes[at] = contrast(bits, pairs[at, 0], pairs[at, 1], 0.0, residual)
