"""A time to an event under proportional hazards (Cox 1972), with strata and late entry.

With the baseline hazard profiled out, the partial likelihood is that of Poisson counts whose means
are each sample's cumulative hazard. The residual is then the martingale residual.

Ties follow Efron (1977). If d events share a time, the l-th of them, counted from 0, is compared
with the samples at risk less the fraction l / d of each of the d.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lmm.design import DEPENDENT, weighted_gram, whitener
from whinter_cli.lmm.families import Draws, Family


class FollowUp(NamedTuple):
    """A sample is at risk after its entry, up to and including its time."""

    times: Floats
    entries: Floats
    strata: Ints

    def of_samples(self, chosen: np.ndarray | slice) -> "FollowUp":
        return FollowUp(self.times[chosen], self.entries[chosen], self.strata[chosen])

    def split_by(self, groups: Ints) -> "FollowUp":
        joint = self.strata * (groups.max() + 1) + groups
        return self._replace(strata=np.unique(joint, return_inverse=True)[1])


class _RiskSets(NamedTuple):
    """A slot is a stratum and a time with an event, in that order."""

    #: For each sample, its first slot and the one after its last.
    starts: Ints
    stops: Ints
    #: For each event: its sample, its slot, and Efron's fraction.
    events: Ints
    slots: Ints
    fractions: Floats

    @classmethod
    def of(cls, y: Floats, follow_up: FollowUp) -> "_RiskSets":
        moments, ranks = np.unique([follow_up.entries, follow_up.times], return_inverse=True)
        entries, ends = follow_up.strata * len(moments) + ranks.reshape(2, -1)
        events = np.flatnonzero(y)
        events = events[np.argsort(ends[events], kind="stable")]
        keys, slots, ties = np.unique(ends[events], return_inverse=True, return_counts=True)
        fractions = (np.arange(len(events)) - np.searchsorted(slots, slots)) / ties[slots]
        starts, stops = (np.searchsorted(keys, each, "right") for each in (entries, ends))
        return cls(starts, stops, events, slots, fractions)

    def at_risk(self, values: Floats) -> Floats:
        """For each event, the sum of the samples' values that it is compared with."""
        size = len(self.events) + 1
        changes = np.bincount(self.stops, values, size) - np.bincount(self.starts, values, size)
        sums = np.cumsum(changes[::-1], dtype=np.float64)[::-1][self.slots + 1]
        return sums - self.fractions * np.bincount(self.slots, values[self.events])[self.slots]

    def exposed(self, values: Floats, power: int = 1) -> Floats:
        """For each sample, the sum of the values of the events that it is compared with, each
        times that power of its part in the comparison."""
        running = np.cumsum(np.bincount(self.slots + 1, values, len(self.events) + 1), dtype=float)
        sums = running[self.stops] - running[self.starts]
        absent = values * (1 - (1 - self.fractions) ** power)
        sums[self.events] -= np.bincount(self.slots, absent)[self.slots]
        return sums


@dataclass(frozen=True, eq=False)
class Cox(Family):
    """`y` is 1 where the time ended in the event."""

    follow_up: FollowUp = field(kw_only=True)

    name = "cox"

    def of_samples(self, chosen: np.ndarray | slice) -> Self:
        return replace(self, y=self.y[chosen], follow_up=self.follow_up.of_samples(chosen))

    @cached_property
    def _sets(self) -> _RiskSets:
        return _RiskSets.of(self.y, self.follow_up)

    @staticmethod
    def mean(eta: Floats) -> Floats:
        # A smaller risk would be lost to rounding in the running sums.
        return np.exp(np.maximum(eta - eta.max(), -20))

    def _risks(self, eta: Floats) -> tuple[Floats, Floats]:
        """Each sample's, and their total for each event."""
        strata = self.follow_up.strata
        if strata.any():  # No stratum's level counts, and none may drown another.
            eta = eta - (np.bincount(strata, eta) / np.bincount(strata).clip(min=1))[strata]
        risks = self.mean(eta)
        sets = self._sets
        return risks, np.maximum(sets.at_risk(risks), (1 - sets.fractions) * risks[sets.events])

    def intercept(self) -> float:
        return 0.0

    def expected(self, eta: Floats) -> Floats:
        """Each sample's risk times the cumulative hazard over its time at risk."""
        risks, totals = self._risks(eta)
        return risks * self._sets.exposed(1 / totals).clip(min=0)

    def losses(self, eta: Floats) -> Floats:
        risks, totals = self._risks(eta)
        losses = np.zeros(len(eta))
        losses[self._sets.events] = np.log(totals / risks[self._sets.events])
        return losses

    def residual(self, eta: Floats) -> Floats:
        return self.y - self.expected(eta)

    def curvature(self, eta: Floats) -> Floats:
        """The diagonal of the loss's second derivative: the sum of p (1 - p) over the events, where
        p is the chance that the event was this sample's. The rest can only take from the variance
        of a term that is alike in the samples who are compared."""
        risks, totals = self._risks(eta)
        chances = risks * self._sets.exposed(1 / totals)
        return np.maximum(chances - risks**2 * self._sets.exposed(totals**-2, 2), 1e-3 * chances)

    def information(self, design: Floats, eta: Floats, by_event: Floats | float = 1.0) -> Floats:
        """The sum over the events, each with its weight, of the design's covariance among the
        samples that it is compared with."""
        risks, totals = self._risks(eta)
        means = np.array([self._sets.at_risk(risks * row) for row in design]) / totals
        squares = weighted_gram(design, risks * self._sets.exposed(by_event / totals))
        # A row that is constant within the strata keeps a trace, so that the matrix has an inverse.
        return squares - (1 - DEPENDENT / 10) * (means * by_event) @ means.T

    def trends(self, design: Floats, eta: Floats) -> Floats:
        """For each row, the z of the score test that its log hazard ratio changes with the rank g
        of the time (Grambsch and Therneau 1994). `eta` is the fit of the rows.

        The score is the sum of g times each event's Schoenfeld residual. With I(w) the information
        under the weights w, its variance is I(g^2) - I(g) I(1)^-1 I(g).
        """
        sets = self._sets
        times = self.follow_up.times[sets.events]
        ranks = np.searchsorted(np.sort(times), times) / len(times)
        ranks -= ranks.mean()
        risks, totals = self._risks(eta)
        scores = design[:, sets.events] @ ranks - design @ (risks * sets.exposed(ranks / totals))
        plain, once, twice = (self.information(design, eta, ranks**power) for power in range(3))
        lengths = design**2 @ self.expected(eta)
        variances = twice.diagonal() - np.sum((whitener(plain, lengths) @ once) ** 2, axis=0)
        return scores / np.sqrt(np.where(variances > DEPENDENT * lengths, variances, np.inf))

    def cumulants(self, expected: Floats, variance: Floats, count: Floats) -> Draws:
        """A cell's events are Poisson, and a centred count with a mean of 1 has the cumulant
        function e^t - 1 - t."""

        def cumulants(tilts: Floats, _: Floats, order: int) -> Floats:
            grown = np.expm1(np.minimum(tilts, 300))
            return (grown - tilts, grown, grown + 1)[order]

        return Draws(variance, np.zeros((1, 1)), cumulants)
