"""The variance components of repeated records, by restricted maximum likelihood.

    record = X b + Z1 u1 + Z2 u2 + ... + sample + error

Henderson's equations are solved with the samples' effects absorbed. A sample whose records'
precisions add up to p takes its weighted totals' outer product over p + 1 / (the samples' variance)
from the Gram matrix. Each variance is then its effects' sum of squares over their effective number,
which at convergence is the REML estimate (Harville 1977; Schall 1991). The errors' variances are
fitted to the squared residuals, as in a double generalised linear model (Lee and Nelder 2006).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints

MOST_ROUNDS = 40
#: The fit has settled once no fitted value moves by this share of the errors' standard deviation,
#: and no record's precision by this share.
SETTLED = 2e-3
#: A fixed effect gets this share of its own information as a penalty, which settles the dependent.
RIDGE = 1e-11
#: The share of the trait's variance below which no variance goes.
SMALLEST = 1e-7
#: Akaike's price for a further parameter, in deviance.
PRICE = 2.0


class Effects(NamedTuple):
    #: A sparse (record, effect) matrix.
    design: Any
    is_random: bool = False


@dataclass(frozen=True)
class Components:
    #: For each of the `Effects`, its part of every record.
    parts: list[Floats]
    #: The variance of the samples' own effects, and that of each record's error.
    between: float
    errors: Floats


def fit_components(
    y: Floats, owners: Ints, weights: Floats, terms: list[Effects], groups: Ints
) -> Components:
    """`weights` may be only roughly right, and each of the `groups` may have its own spread."""
    from scipy import sparse

    unit = y.std() or 1.0
    y = (y - y.mean()) / unit
    whole = sparse.hstack([term.design for term in terms], format="csr")
    term_of = np.arange(len(terms)).repeat([term.design.shape[1] for term in terms])
    is_random = np.array([term.is_random for term in terms])[term_of]
    by_sample = sparse.csr_array((np.ones(len(y)), (owners, np.arange(len(y)))))
    variances = np.full(len(terms), 0.1)
    between = 0.5
    errors = 0.5 / weights / np.mean(1 / weights)
    fitted = np.zeros(len(y))
    for _ in range(MOST_ROUNDS):
        weighted = sparse.diags_array(1 / errors) @ whole
        totals = by_sample @ weighted
        kept = 1 / (by_sample @ (1 / errors) + 1 / between)
        shrunk = sparse.diags_array(kept) @ totals
        gram = (whole.T @ weighted).toarray()
        penalties = np.where(is_random, 1 / variances[term_of], RIDGE * gram.diagonal() + 1e-30)
        gram -= (totals.T @ shrunk).toarray()
        inverse = np.linalg.inv(gram + np.diag(penalties))
        sums = by_sample @ (y / errors)
        effects = inverse @ (weighted.T @ y - shrunk.T @ sums)
        own = kept * sums - shrunk @ effects
        before = fitted, errors
        fitted = whole @ effects

        used = np.clip(1 - penalties * inverse.diagonal(), 0, 1)
        uncertain = float(np.sum(inverse * (shrunk.T @ shrunk).toarray())) / between
        used_by_samples = np.sum(1 - kept / between) - uncertain
        numbers = np.maximum(np.bincount(term_of, used, len(terms)), 1e-4)
        variances = np.maximum(np.bincount(term_of, effects**2, len(terms)) / numbers, SMALLEST)
        # What the other effects use is spread evenly over what the samples leave of each record.
        df = 1 - kept[owners] / errors
        df *= max(len(y) - used.sum() - used_by_samples, 1e-4) / df.sum()
        between = max(float(own @ own) / max(used_by_samples, 1e-4), SMALLEST)
        squares = (y - fitted - own[owners]) ** 2 + SMALLEST * df
        errors = _error_variances(squares, df, weights, groups, errors)
        moved = np.abs(fitted - before[0]).max() / np.sqrt(errors.mean())
        if max(moved, np.abs(errors / before[1] - 1).max()) < SETTLED:
            break
    parts = [unit * (term.design @ effects[term_of == at]) for at, term in enumerate(terms)]
    return Components(parts, unit**2 * between, unit**2 * errors)


def _error_variances(
    squares: Floats, df: Floats, weights: Floats, groups: Ints, now: Floats
) -> Floats:
    """Each group's log variance is shrunk towards the others' by empirical Bayes. On d degrees of
    freedom it has the variance 2 / d, and what they differ by beyond that is real."""
    levels = np.bincount(groups, now * weights) / np.bincount(groups)
    lasting, error = lasting_and_error(squares / levels[groups], df, weights)
    shape = lasting + error / weights
    sizes = np.bincount(groups, df)
    logs = np.log(np.bincount(groups, squares / shape) / sizes)
    logs -= np.average(logs, weights=sizes)
    by_chance = 2 / sizes
    excess = sizes @ logs**2 - 2 * (len(sizes) - 1 + PRICE)
    real = max(excess, 0.0) / max(sizes.sum() - sizes @ sizes / sizes.sum(), 1e-9)
    shape = shape * np.exp(logs * real / (real + by_chance))[groups]
    return shape * np.sum(squares / shape) / df.sum()


def lasting_and_error(squares: Floats, df: Floats, weights: Floats) -> tuple[float, float]:
    """The likeliest a and b, if each of the `squares` is on average its `df` times a + b / weight.
    a is 0 unless the data ask for it."""

    def deviance(share: float) -> float:
        shape = share + (1 - share) * inverses
        return float(df @ np.log(shape) + df.sum() * np.log(np.sum(squares / shape) + 1e-300))

    usual = float(np.exp(np.log(weights).mean()))
    inverses = usual / weights
    share = 0.0
    if np.ptp(inverses) > 1e-9:
        from scipy.optimize import minimize_scalar

        best = minimize_scalar(deviance, bounds=(0, 1), method="bounded")
        share = float(best.x) if best.fun + PRICE < deviance(0.0) else 0.0
    level = float(np.sum(squares / (share + (1 - share) * inverses)) / df.sum())
    return level * share, level * (1 - share) * usual
