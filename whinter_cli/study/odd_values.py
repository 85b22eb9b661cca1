"""Notices values that are likely to be codes or typing errors. It never changes one."""

import logging

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.genetics.cohort import Samples
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

#: What questionnaires write for "do not know" and "no answer".
LOW_CODES = (*range(-9, 0), -818, -121, -88, -77, -99)
HIGH_CODES = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 998, 999)
#: A few values are suspect if they hold this share of the variance, and are so many standard
#: deviations beyond all the others.
TAKEN_VARIANCE = 0.25
GAP = 10.0
MOST_OUTLIERS = 5
FEWEST_SAMPLES = 20


def review_values(label: str, values: Floats, samples: Samples) -> None:
    if len(values) < FEWEST_SAMPLES:
        return

    def named(chosen: Flags) -> str:
        pairs = zip(samples.iid[chosen], values[chosen], strict=True)
        return listed([f"{iid} ({value:g})" for iid, value in pairs])

    if (is_code := _answer_codes(values)).any():
        affected = counted(int(is_code.sum()), "sample")
        codes = ",".join(f"{code:g}" for code in np.unique(values[is_code]))
        log.warning(
            f"{label}: {affected} with what looks like a code for no answer, which is read as a"
            f" number: {named(is_code)}. If it is one, pass --missing-code={codes}."
        )
    elif (is_far := _outliers(values)).any():
        log.warning(
            "%s: a value lies far beyond all others, and can hide findings or make false ones: %s."
            " If it is mistyped, correct it or write NA. If not, consider a log scale.",
            label,
            named(is_far),
        )


def _answer_codes(values: Floats) -> Flags:
    """Codes stand apart: below values that are never negative, or above a gap in the others."""
    is_low = np.isin(values, LOW_CODES)
    rest = np.unique(values[~is_low])
    if len(rest) < 2 or rest[0] < 0 or np.mean(is_low) > 0.3:
        is_low[:] = False
    elif (
        np.array_equal(np.unique(values[is_low]), [-1])
        and np.sum(values == -1) > np.sum(values == 1) / 3 > 0
    ):
        is_low[:] = False  # A scale from -1, with about as many on either side of 0.
    for code in sorted(set(HIGH_CODES) & set(rest.tolist())):
        below = rest[rest < code]
        is_high = values >= code
        if len(below) < 2 or not np.isin(values[is_high], HIGH_CODES).all() or is_high.mean() > 0.3:
            continue
        is_repeated = is_high.sum() > 1 or len(below) < 6
        if is_repeated and code - below[-1] > np.ptp(below) / (1 if len(below) < 20 else 2):
            return is_low | is_high
    return is_low


def _outliers(values: Floats) -> Flags:
    distances = np.abs(values - np.median(values))
    order = np.argsort(-distances, kind="stable")
    for count in range(MOST_OUTLIERS, 0, -1):
        rest = values[order[count:]]
        gap = distances[order[count - 1]] - distances[order[count]]
        is_apart = gap > max(GAP * rest.std(), distances[order[count]]) and rest.std() > 0
        if is_apart and rest.var() < (1 - TAKEN_VARIANCE) * values.var():
            return distances >= distances[order[count - 1]]
    return np.zeros(len(values), bool)


def separated_groups(
    y: Floats, covariates: dict[str, np.ndarray], is_kept: Flags, label: str
) -> dict[str, Flags]:
    """Filters for the levels of a covariate that have only cases or only controls.

    Such samples say nothing about any SNP once the covariate is adjusted for. If no level has both,
    the covariate is the trait itself, which is refused later.
    """
    filters = {}
    for name, column in covariates.items():
        levels, places = np.unique(column[is_kept], return_inverse=True)
        if column.dtype != object and len(levels) > 2:
            continue
        shares = np.bincount(places, y[is_kept]) / np.bincount(places)
        is_pure = (shares == 0) | (shares == 1)
        if is_pure.any() and not is_pure.all():
            passes = ~np.isin(column, levels[is_pure])
            names = [level if isinstance(level, str) else f"{level:g}" for level in levels[is_pure]]
            lost = counted(int(np.sum(is_kept & ~passes)), "sample")
            log.warning(
                f"{label}: there are only cases or only controls where {name} is {listed(names)}."
                f" Such samples tell nothing about a SNP, so whinter leaves out {lost}."
            )
            filters[f"only cases or only controls at their level of {name}"] = passes
            is_kept = is_kept & passes
    return filters
