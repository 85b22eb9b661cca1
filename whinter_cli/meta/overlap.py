"""Finds cohorts that share samples or relatives, from the correlation of their null tests.

With the correlations R between cohorts, a weighted sum w'z of their z has the variance w'R w, by
which it is then divided (Lin and Sullivan 2009).
"""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association.testing.tails import z_of
from whinter_cli.meta.checks import Checks
from whinter_cli.meta.cohorts import Cohort, given_twice

#: A z is cut here, so that the few tests which are not null count for little.
CLIPPED = 2.5
#: Tests in LD are in one of so many runs, whose scatter gives a correlation's standard error.
RUNS = 30
FEWEST_TESTS = 100
#: A warning needs this p over all pairs of cohorts. What all have in common is allowed for from
#: so many standard errors, as that costs a true finding under 2% of its z.
WARNING_P = 1e-4
ALLOWED_FROM = 2.0
IDENTICAL = 0.999


def correlations(z: Floats, cohorts: list[Cohort], checks: Checks) -> Floats:
    """(cohort, cohort), from (test, cohort) in the genome's order, with NaN where one is absent."""
    is_given = 1.0 * np.isfinite(z)
    z = np.nan_to_num(z).clip(-CLIPPED, CLIPPED)
    counts = is_given.T @ is_given
    squares = (z**2).T @ is_given
    lengths = np.where(counts > 4, np.sqrt(squares * squares.T), 0) + 1e-300
    by_run = np.array([run.T @ run for run in np.array_split(z, RUNS)]) / lengths * (counts > 4)
    r = by_run.sum(axis=0)
    for later, earlier in np.argwhere(np.tril(r >= IDENTICAL, -1)):
        raise given_twice(cohorts[later], cohorts[earlier])
    is_pair = ~np.eye(len(cohorts), dtype=bool)
    se = np.maximum(np.sqrt(RUNS * by_run.var(axis=0, ddof=1)), np.maximum(counts, 1) ** -0.5)
    is_clear = is_pair & (r > se * z_of(2 * WARNING_P / is_pair.sum()))
    # Relatives who are spread over all cohorts tie each two of them only a little.
    others = is_pair & ~is_clear & (counts >= FEWEST_TESTS)
    common = 0.0
    is_common = False
    if others.any():
        means = by_run[:, others].mean(axis=1)
        error = max(np.sqrt(RUNS * means.var(ddof=1)), (counts[others].sum() / 2) ** -0.5)
        common = means.sum() * (means.sum() > ALLOWED_FROM * error)
        is_common = common > error * z_of(WARNING_P)
    allowed = np.where(is_clear, r, np.where(is_pair, common, 1.0))
    remedy = "The combined tests allow for that overlap, but are best made without it."
    for at, cohort in enumerate(cohorts):
        closest = int(np.argmax(np.where(is_pair[at], r[at] + is_clear[at], -np.inf)))
        seen = f"its null tests have a correlation of {r[at, closest]:.2f} with those of"
        seen += f" {cohorts[closest].name}"
        if not is_clear[at].any():
            checks.add("overlap", cohort.name, r[at, closest], f"{seen}, and less with any other")
        else:
            seen += ", so the two share samples or close relatives"
            checks.add("overlap", cohort.name, r[at, closest], seen, remedy)
    if common:
        seen = f"their null tests have a correlation of {common:.3f} on average, as relatives give"
        checks.add("overlap", "all cohorts", common, seen, remedy * bool(is_common))
    return allowed
