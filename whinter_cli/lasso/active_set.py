"""An exact active-set method for a small lasso given by its Gram matrix.

Coordinate descent crawls on the near-copies that linkage makes. This method adds or drops one
term at a time and keeps a Cholesky factor of the active ones, so collinearity costs it nothing.
"""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.runtime.jit import helper, kernel

# Terms can tie exactly, as when a + b = c + d. Their numbers then decide, and not rounding error.
TIE = 1e-10


def minimise(
    gram: Floats, scores: Floats, terms: Ints, start: Floats, penalty: float, slack: float
) -> Floats:
    """The w that minimises d' gram d / 2 - scores . d + penalty |w|_1, where d = w - start.

    A term enters only if its score is more than `slack` above the penalty.
    """
    count = len(start)
    weights = start.copy()
    if count:
        smallest_pivot = 1e-13 * max(gram.diagonal().max(), 1e-100)
        factor = np.empty((count, count))
        scratch = factor, np.empty(count, np.int64), np.zeros(count), np.empty(count)
        _minimise(gram, scores.copy(), terms, weights, penalty, slack, smallest_pivot, *scratch)
    return weights


@helper
def _solve_lower(factor: Floats, size: int, vector: Floats) -> None:
    for row in range(size):
        total = 0.0
        for column in range(row):
            total += factor[row, column] * vector[column]
        vector[row] = (vector[row] - total) / factor[row, row]


@helper
def _append(gram: Floats, factor: Floats, active: Ints, size: int, smallest_pivot: float) -> None:
    """Extend the factor by active[size].

    A column that depends on the others gets a tiny pivot. The next step is then a long one along
    their null direction, which ends where it drives another term out.
    """
    term = active[size]
    row = factor[size]
    for place in range(size):
        row[place] = gram[term, active[place]]
    _solve_lower(factor, size, row)
    pivot = gram[term, term]
    for place in range(size):
        pivot -= row[place] * row[place]
    row[size] = np.sqrt(max(pivot, smallest_pivot))


@helper
def _remove(factor: Floats, active: Ints, size: int, place: int) -> None:
    """Delete a row of the factor, and rotate it back into a triangle."""
    for row in range(place, size - 1):
        active[row] = active[row + 1]
        for column in range(row + 2):
            factor[row, column] = factor[row + 1, column]
    for column in range(place, size - 1):
        a = factor[column, column]
        b = factor[column, column + 1]
        length = np.sqrt(a * a + b * b)
        cosine = a / length
        sine = b / length
        for row in range(column, size - 1):
            a = factor[row, column]
            b = factor[row, column + 1]
            factor[row, column] = cosine * a + sine * b
            factor[row, column + 1] = cosine * b - sine * a


@kernel(
    "void(f8[:,::1], f8[::1], i8[::1], f8[::1], f8, f8, f8, f8[:,::1], i8[::1], f8[::1], f8[::1])"
)
def _minimise(
    gram: Floats,
    scores: Floats,
    terms: Ints,
    weights: Floats,
    penalty: float,
    slack: float,
    smallest_pivot: float,
    factor: Floats,
    active: Ints,
    signs: Floats,
    step: Floats,
) -> None:
    count = len(weights)
    size = count - count  # A literal 0 would make numba compile each helper twice.
    for term in range(count):
        if weights[term] != 0.0:
            active[size] = term
            signs[term] = 1.0 if weights[term] > 0 else -1.0
            _append(gram, factor, active, size, smallest_pivot)
            size += 1
    for _ in range(20 * count + 100):
        # The Newton step with the signs held, cut short where a weight reaches zero.
        for place in range(size):
            step[place] = scores[active[place]] - penalty * signs[active[place]]
        _solve_lower(factor, size, step)
        for row in range(size - 1, -1, -1):
            solved = step[row] = step[row] / factor[row, row]
            for column in range(row):
                step[column] -= factor[row, column] * solved
        length = 1.0
        leaving = -1
        for place in range(size):
            term = active[place]
            if signs[term] * step[place] < 0 and -weights[term] / step[place] <= length:
                length = max(-weights[term] / step[place], 0.0)
                leaving = place
        for place in range(size):
            change = length * step[place]
            column_of_gram = gram[active[place]]
            weights[active[place]] += change
            for term in range(count):
                scores[term] -= change * column_of_gram[term]
        if leaving >= 0:
            weights[active[leaving]] = signs[active[leaving]] = 0.0
            _remove(factor, active, size, leaving)
            size -= 1
            continue
        entering = -1
        worst = penalty + slack
        for term in range(count):
            if signs[term] == 0.0 and abs(scores[term]) > worst:
                entering = term
                worst = abs(scores[term])
        if entering < 0:
            return
        tied = max(worst * (1 - TIE), penalty + slack)
        for term in range(count):
            if signs[term] == 0.0 and abs(scores[term]) > tied and terms[term] > terms[entering]:
                entering = term
        active[size] = entering
        signs[entering] = 1.0 if scores[entering] > 0 else -1.0
        _append(gram, factor, active, size, smallest_pivot)
        size += 1
