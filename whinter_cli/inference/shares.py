"""How much of a trait its findings explain, and how large a pair the study could have found."""

from typing import NamedTuple

import numpy as np

from whinter_cli.inference.judge import Judge
from whinter_cli.inference.tails import z_of
from whinter_cli.inference.verdicts import Verdicts

POWER = 0.8


class Shares(NamedTuple):
    """Of the trait's variance, or of its deviance for cases and controls."""

    loci: float
    pairs: float
    polygenic: float
    #: That of a pair with no locus which would be found with POWER.
    detectable: float


def shares_of(judge: Judge, verdicts: Verdicts) -> Shares:
    baseline, model = judge.baseline, judge.baseline.model
    pairs = float(np.nansum(verdicts.variance[verdicts.is_significant]))
    z = judge.needed(ahead=1)[0] + z_of(2 * (1 - POWER))
    squares = z**2
    if model.odds is None:
        # The pair's own effect is then part of the residual that it is measured against.
        squares = -model.freedom * np.expm1(-squares / model.freedom) * model.variance
    return Shares(
        loci=max(baseline.null.unexplained - model.unexplained, 0.0),
        pairs=pairs,
        polygenic=model.share * model.unexplained,
        detectable=min(float(squares / model.gain / model.total), 1.0),
    )
