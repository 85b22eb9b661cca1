"""Sums over the cells of two SNPs' table of genotypes, and the algebra of such tables.

A SNP has four levels: 0, 1 and 2 minor alleles, and missing. A pair's contrast is 0 wherever a call
is missing, so calls that are missing together cannot pass for an interaction.
"""

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.genetics.codings import VALUES
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.lmm.design import pseudo_inverses
from whinter_cli.packed.bits import add_row
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers

LEVELS = 4
MISSING = 3
#: What a test sums over each cell: ones, the weights, theta, its square, and each sample's
#: expected variance or outcome. The fixed effects may follow.
COUNT, WEIGHT, SCORE, SQUARE, EXPECTED, BASIS = range(6)
#: By a call's two bits, its level.
_LEVEL_OF_BITS = 0, 1, MISSING, 2
# Of the summed rows, to stay in the L2 cache while a task's pairs go over them.
_CACHED_BYTES = 1 << 18
_TASK_PAIRS = 16
_TASK_CELLS = 1 << 22
#: For the nine called cells: a constant, and each SNP's levels 1 and 2.
MAIN_EFFECTS = np.column_stack(
    [np.ones(9), np.eye(3)[:, 1:].repeat(3, axis=0), np.tile(np.eye(3)[:, 1:], (3, 1))]
)


def cell_sums(genotypes: Genotypes, pairs: Ints, values: Floats, workers: Workers) -> Floats:
    """(pair, level, level, column) from (sample, column), for an even number of columns."""
    sums = np.zeros((len(pairs), LEVELS * LEVELS, values.shape[1]))
    pairs = np.ascontiguousarray(pairs)
    workers.each(
        lambda part: _add_to_cells(genotypes.bits, pairs[part], values, sums[part]),
        len(pairs),
        max(_TASK_CELLS // values.size, _TASK_PAIRS),
    )
    return sums.reshape(len(pairs), LEVELS, LEVELS, -1)


@kernel("void(u8[:,:,::1], i8[:,::1], f8[:,::1], f8[:,:,::1])")
def _add_to_cells(bits: Words, pairs: Ints, values: Floats, sums: Floats) -> None:
    samples, width = values.shape
    words = max(_CACHED_BYTES // (8 * 64 * width), 1)
    for start in range(0, bits.shape[2], words):
        for at in range(len(pairs)):
            cells = sums[at]
            first = bits[pairs[at, 0]]
            second = bits[pairs[at, 1]]
            for word in range(start, min(start + words, bits.shape[2])):
                a = np.int64(first[0, word])
                b = np.int64(first[1, word])
                c = np.int64(second[0, word])
                d = np.int64(second[1, word])
                for bit in range(min(64, samples - 64 * word)):
                    row = _LEVEL_OF_BITS[(a >> bit & 1) + 2 * (b >> bit & 1)]
                    column = _LEVEL_OF_BITS[(c >> bit & 1) + 2 * (d >> bit & 1)]
                    add_row(cells, LEVELS * row + column, values, 64 * word + bit)


def products(first: np.ndarray, second: np.ndarray) -> Floats:
    """(pair, pattern, cell) over the nine called cells, from each SNP's (pair, coding, level)."""
    every = first[:, :, None, :, None] * second[:, None, :, None, :]
    return every.reshape(len(every), first.shape[1] * second.shape[1], 9)


def contrasts(weights: Floats, first: Ints, second: Ints) -> Floats:
    """(pair, pattern, level, level): the products of each (pair, coding) of the first SNP with each
    of the second, less their weighted fit by both SNPs' genotypes.

    All of these are constant within a cell. So the fit over the samples is a regression over the
    nine called cells, each weighted by the sum of its samples' weights.
    """
    called = weights[:, :MISSING, :MISSING].reshape(-1, 9)
    rest = less_main_effects(called, products(VALUES[first], VALUES[second]))
    result = np.zeros((*rest.shape[:2], LEVELS, LEVELS))
    result[:, :, :MISSING, :MISSING] = rest.reshape(*rest.shape[:2], 3, 3)
    return result


def less_main_effects(weights: Floats, values: Floats) -> Floats:
    """For (pair, pattern, cell), given the `weights` of each pair's nine cells."""
    weighted = weights[:, :, None] * MAIN_EFFECTS
    inverses, _ = pseudo_inverses(MAIN_EFFECTS.T @ weighted, weights.sum(axis=1))
    return (values - values @ weighted @ inverses @ MAIN_EFFECTS.T).round(12)


def smallest_groups(counts: Floats, first: Ints, second: Ints) -> Floats:
    """(pair, pattern): the called samples in the smallest of its four groups of carriers."""
    called = counts[:, :MISSING, :MISSING].reshape(-1, 9, 1)
    one = VALUES[first] > 0
    other = VALUES[second] > 0
    sizes = [products(a, b) @ called for a in (one, ~one) for b in (other, ~other)]
    return np.min(sizes, axis=0)[..., 0]
