"""A pair's interaction contrast, from the table of its two features and nothing else.

It is the z of the pair's product after both features' own levels, with the larger of the
ordinary variance and one that lets each cell of the table have its own.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import padded, shared_count
from whinter_cli.packed.masked_sums import masked_sum
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers

COUNT, SUM, SPREAD, PRODUCT, LEVEL = range(5)
#: The numba types of a `Residual`'s arrays, its smallest group, and the scratch tables.
ARGUMENTS = "f8[:,::1], f8[:,:,::1], i8, f8[:,:,::1]"


class Residual(NamedTuple):
    #: Two padded rows: the residual, scaled so that a contrast is a z, and its relative variances.
    values: Floats
    #: (feature, plane, 3): the count and the sums of both rows. The last feature is all samples.
    margins: Floats
    min_group: int

    @classmethod
    def of(
        cls, bits: Words, theta: Floats, variances: Floats, min_group: int, workers: Workers
    ) -> "Residual":
        values = padded(np.stack([theta, variances]))
        margins = np.empty((len(bits) + 1, bits.shape[1], 3))
        margins[-1] = len(theta), theta.sum(), variances.sum()
        workers.each(
            lambda part: _sum_planes(bits[part], values, margins[part]),
            len(bits),
            (1 << 18) // bits[0].size,
        )
        return cls(values, margins, min_group)

    def arguments(self) -> tuple[Floats, Floats, int, Floats]:
        return self.values, self.margins, self.min_group, np.empty((LEVEL + 2, 3, 3))

    def contrasts(self, bits: Words, pairs: Ints, workers: Workers) -> Floats:
        """|z| for rows (first, second), or 0 where a carrier group is too small."""
        sizes, pairs = np.empty(len(pairs)), np.ascontiguousarray(pairs)
        workers.each(
            lambda part: _contrast_pairs(bits, pairs[part], *self.arguments(), sizes[part]),
            len(pairs),
            (1 << 17) // bits[0].size,
        )
        return sizes


@kernel("void(u8[:,:,::1], f8[:,::1], f8[:,:,::1])")
def _sum_planes(bits: Words, values: Floats, margins: Floats) -> None:
    for feature in range(len(bits)):
        for plane in range(bits.shape[1]):
            row = bits[feature, plane]
            margins[feature, plane, COUNT] = shared_count(row, row)
            margins[feature, plane, SUM] = masked_sum(row, row, values[0])
            margins[feature, plane, SPREAD] = masked_sum(row, row, values[1])


@helper
def _split_cells(table: Floats, levels: int) -> None:
    """From totals over levels of at least (a, b), to totals at exactly (a, b)."""
    for a in range(levels):
        for b in range(levels - 1):
            table[a, b] -= table[a, b + 1]
    for a in range(levels - 1):
        for b in range(levels):
            table[a, b] -= table[a + 1, b]


@helper
def _fill_cells(
    bits: Words, first: int, second: int, values: Floats, margins: Floats, kind: int, table: Floats
) -> None:
    planes = bits.shape[1]
    table[0, 0] = margins[-1, 0, kind]
    for a in range(planes):
        table[a + 1, 0], table[0, a + 1] = margins[first, a, kind], margins[second, a, kind]
        for b in range(planes):
            one, other = bits[first, a], bits[second, b]
            table[a + 1, b + 1] = (
                masked_sum(one, other, values[kind - 1]) if kind else shared_count(one, other)
            )
    _split_cells(table, planes + 1)


@helper
def _inner(weights: Floats, first: Floats, second: Floats, levels: int) -> float:
    total = 0.0
    for a in range(levels):
        for b in range(levels):
            total += weights[a, b] * first[a, b] * second[a, b]
    return total


@helper
def _centre_product(tables: Floats, levels: int) -> None:
    """The product of the two levels, less its least-squares fit by rows and columns."""
    counts = tables[COUNT]
    for own in range(levels):
        table = tables[PRODUCT + own]
        for a in range(levels):
            total = size = 0.0
            for b in range(levels):
                table[a, b] = (b == own) if own else a * b
                total, size = total + counts[a, b] * table[a, b], size + counts[a, b]
            for b in range(levels):
                table[a, b] -= total / max(size, 1.0)
    for own in range(levels - 1, 0, -1):
        column = tables[PRODUCT + own]
        length = _inner(counts, column, column, levels)
        for earlier in range(own if length > 1e-6 else 0):
            table = tables[PRODUCT + earlier]
            slope = _inner(counts, table, column, levels) / length
            for a in range(levels):
                for b in range(levels):
                    table[a, b] -= slope * column[a, b]


@helper
def contrast(
    bits: Words,
    first: int,
    second: int,
    floor: float,
    values: Floats,
    margins: Floats,
    min_group: int,
    tables: Floats,
) -> float:
    """|z|, or 0 if it is under `floor` or a carrier group is too small."""
    levels, both = bits.shape[1] + 1, shared_count(bits[first, 0], bits[second, 0])
    only1, only2 = margins[first, 0, COUNT] - both, margins[second, 0, COUNT] - both
    neither = margins[-1, 0, COUNT] - both - only1 - only2
    if min(both, only1, only2, neither) < min_group:
        return 0.0
    product, zero = tables[PRODUCT], levels - levels
    if levels == 2:
        length = 1 / (1 / both + 1 / only1 + 1 / only2 + 1 / neither)
        product[0, 0], product[0, 1] = length / neither, -length / only2
        product[1, 0], product[1, 1] = -length / only1, length / both
    else:
        _fill_cells(bits, first, second, values, margins, zero + COUNT, tables[COUNT])
        _centre_product(tables, levels)
        length = _inner(tables[COUNT], product, product, levels)
    _fill_cells(bits, first, second, values, margins, zero + SUM, tables[SUM])
    score = 0.0
    for a in range(levels):
        for b in range(levels):
            score += product[a, b] * tables[SUM, a, b]
    if length < 1e-6 or score * score < floor * floor * length:
        return 0.0
    _fill_cells(bits, first, second, values, margins, zero + SPREAD, tables[SPREAD])
    size = abs(score) / np.sqrt(max(length, _inner(tables[SPREAD], product, product, levels)))
    return size if size >= floor else 0.0


@kernel(f"void(u8[:,:,::1], i8[:,::1], {ARGUMENTS}, f8[::1])")
def _contrast_pairs(
    bits: Words,
    pairs: Ints,
    values: Floats,
    margins: Floats,
    min_group: int,
    tables: Floats,
    sizes: Floats,
) -> None:
    for at in range(len(pairs)):
        first, second = pairs[at, 0], pairs[at, 1]
        sizes[at] = contrast(bits, first, second, 0.0, values, margins, min_group, tables)
