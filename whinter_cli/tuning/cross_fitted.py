"""Each sample's polygenic score, from a fit that saw neither it nor a copy of its genome."""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import Progress
from whinter_cli.tuning.mixture import Regression
from whinter_cli.tuning.validation import make_folds

FOLDS = 5
PASSES = 20


def scores_by_chromosome(
    counts: Standardised, chrom: Ints, null: NullModel, lines: Ints, progress: Progress
) -> dict[int, Floats]:
    """Each chromosome's part of the score, for the trait that `null` leaves."""
    weights = null.scales**2
    y = null.theta / weights
    parts = {number: np.zeros(len(y)) for number in np.unique(chrom).tolist()}

    def fit(held: np.ndarray) -> None:
        training = ~held * weights / weights.mean()
        regression = Regression(counts, y, training, null.basis / null.scales)
        chain = regression.start_mixture(PASSES)
        while chain.passes_left:
            counts.workers.yield_if_closing()
            regression.advance(chain, np.zeros(0, np.int64))
        for number, part in parts.items():
            snps = np.flatnonzero(chrom == number)
            part[held] = counts.of_snps(snps).combine(chain.effects[None, snps])[0, held]

    folds = make_folds(y, FOLDS, 0, False, lines)
    for done, _ in enumerate(counts.workers.map(fit, folds), 1):
        progress("Fitting the polygenic score", done / FOLDS)
    return parts
