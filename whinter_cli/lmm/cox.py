"""A time to an event under proportional hazards (Cox 1972), with Breslow's rule for ties.

With the baseline hazard profiled out, the partial likelihood is that of Poisson counts whose means
are each sample's cumulative hazard. The residual is then the martingale residual.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lmm.families import Draws, Family


@dataclass(frozen=True, eq=False)
class Cox(Family):
    """`y` is 1 where the time ended in the event."""

    times: Floats = field(kw_only=True)

    name = "cox"

    def of_samples(self, chosen: np.ndarray | slice) -> Self:
        return replace(self, y=self.y[chosen], times=self.times[chosen])

    @cached_property
    def _ranks(self) -> Ints:
        return np.unique(self.times, return_inverse=True)[1]

    def _at_risk(self, risks: Floats) -> Floats:
        """At each distinct time, the sum over the samples that reach it."""
        return np.cumsum(np.bincount(self._ranks, risks)[::-1], dtype=np.float64)[::-1]

    @staticmethod
    def mean(eta: Floats) -> Floats:
        return np.exp(np.maximum(eta - eta.max(), -600))

    def intercept(self) -> float:
        return 0.0

    def expected(self, eta: Floats) -> Floats:
        """Each sample's risk times Breslow's cumulative hazard at its time. The hazard at a time
        is its events over the sum of the risks that reach it."""
        risks = self.mean(eta)
        hazards = np.bincount(self._ranks, self.y) / self._at_risk(risks)
        return risks * np.cumsum(hazards)[self._ranks]

    def losses(self, eta: Floats) -> Floats:
        risks = self.mean(eta)
        return self.y * np.log(self._at_risk(risks)[self._ranks] / risks)

    def residual(self, eta: Floats) -> Floats:
        return self.y - self.expected(eta)

    def curvature(self, eta: Floats) -> Floats:
        """Leaving out the risk sets' own means can only overstate a score's variance."""
        return self.expected(eta)

    def cumulants(self, expected: Floats, variance: Floats, count: Floats) -> Draws:
        """A cell's events are Poisson, and a centred count with a mean of 1 has the cumulant
        function e^t - 1 - t."""

        def cumulants(tilts: Floats, _: Floats, order: int) -> Floats:
            grown = np.expm1(np.minimum(tilts, 300))
            return (grown - tilts, grown, grown + 1)[order]

        return Draws(variance, np.zeros((1, 1)), cumulants)
