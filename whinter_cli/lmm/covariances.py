"""Estimates several traits' genetic and residual covariances, by penalised restricted likelihood.

Few samples may have both of two traits, so G and R are first fitted with one variance and one
covariance each. They are then set free under an inverse Wishart prior about that fit (Meyer and
Kirkpatrick 2010), which counts for less the further the data stray from it.

Each round is a step of Zhou et al.'s (2019) MM algorithm. For w = P y, the form S is w K w' for G
and w w' for R, and T is its expectation. A covariance C becomes the N that solves N T N = C S C.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lmm.multi_trait import Covariances, Traits, power

MOST_ROUNDS = 60
#: Each round's solve goes on from the last, and cuts its error to this share.
ROUND_TOLERANCE = 0.2
#: The covariances have settled once a round moves no entry by this share of a trait's variance.
SETTLED = 1e-3
#: Cost limit: the simulated data sets take so many multiply-adds with K, within these numbers.
SIMULATED_WORK = 2e8
SIMULATED = (4, 100)
#: No direction of the first fit has less of a trait's variance than this, or none could grow.
SMALLEST = 0.01
#: The prior counts for at least so many samples, and at most for so many for each trait.
LEAST_WEIGHT = 2.0

#: Takes a covariance and its forms, as (data set, trait, trait) with the real data first.
Update = Callable[[Floats, Floats], Floats]


def estimate_covariances(traits: Traits, y: Floats, ranks: Ints) -> Covariances:
    """Each trait has a variance of about 1. Random numbers go to the samples by their `ranks`."""
    forms = _Forms(traits, y, ranks)
    alike = np.eye(len(y))
    targets, latest = forms.settle(np.array([(alike + 1) / 4, alike / 2]), [_exchangeable] * 2)
    weight = min(map(_weight_of_prior, targets, latest))
    updates: list[Update] = [partial(_free, target, weight) for target in targets]
    return Covariances(*forms.settle(targets, updates)[0])


class _Forms:
    """Their expectations are means over data sets that are simulated from the same random numbers
    in each round (Matilainen et al. 2012)."""

    def __init__(self, traits: Traits, y: Floats, ranks: Ints):
        count, samples = y.shape
        draws = int(np.clip(SIMULATED_WORK / count / samples**2, *SIMULATED))
        random = np.random.default_rng(0)
        self._genes = traits.kinship.draw(draws * count, random).reshape(draws, count, samples)
        self._noise = random.standard_normal(self._genes.shape)[..., ranks]
        self._traits = traits
        self._y = y
        self._solved: Floats | None = None

    def settle(self, now: Floats, updates: list[Update]) -> tuple[Floats, Floats]:
        """G and R, and their last forms."""
        for _ in range(MOST_ROUNDS):
            latest = self._at(Covariances(*now))
            before = now
            now = np.array([update(now[at], latest[at]) for at, update in enumerate(updates)])
            if np.abs(now - before).max() < SETTLED:
                break
        return now, latest

    def _at(self, covariances: Covariances) -> Floats:
        traits = self._traits
        traits.kinship.counts.workers.yield_if_closing()
        simulated = traits.scales * (power(covariances.genetic, 0.5) @ self._genes)
        simulated += power(covariances.residual, 0.5) @ self._noise
        every = np.vstack([self._y[None], simulated])
        tolerance = ROUND_TOLERANCE ** (3 if self._solved is None else 1)
        solved = self._solved = traits.solve(covariances, every, self._solved, tolerance)
        scaled = traits.scales * solved
        return np.array([scaled @ traits.times_kinship(scaled).mT, solved @ solved.mT])


def _exchangeable(now: Floats, forms: Floats) -> Floats:
    """Such a covariance has one variance along the traits' mean, and another across it."""
    common = np.full(now.shape, 1 / len(now))
    result = np.zeros(now.shape)
    for part in (common, np.eye(len(now)) - common)[: len(now)]:
        sums = np.sum(forms * part, axis=(1, 2))
        variance = np.sum(now * part) / np.trace(part)
        result += part * max(variance * np.sqrt(abs(sums[0] / sums[1:].mean())), SMALLEST)
    return result


def _weight_of_prior(target: Floats, forms: Floats) -> float:
    """By empirical Bayes. A whitened form that is worth m samples differs from its expectation by a
    sum of squares of m k (k + 1), for k traits. A prior worth v multiplies that by 1 + m / v."""
    root = power(target, 0.5)
    gaps = np.sum((root @ (forms - forms[1:].mean(axis=0)) @ root) ** 2, axis=(1, 2))
    by_chance = gaps[1:].sum() / (len(gaps) - 2)
    worth = by_chance / len(target) / (len(target) + 1)
    weight = LEAST_WEIGHT + worth / max(gaps[0] / by_chance - 1, 1e-9)
    return float(min(weight, LEAST_WEIGHT * len(target)))


def _free(target: Floats, weight: float, now: Floats, forms: Floats) -> Floats:
    seen = now @ forms[0] @ now + weight * target
    root = power(forms[1:].mean(axis=0) + weight * np.linalg.inv(now), 0.5)
    inverse = np.linalg.inv(root)
    return inverse @ power(root @ seen @ root, 0.5) @ inverse
