"""A mixed model's polygenic part in another cohort, from its SNP weights and its kernel."""

import logging

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import standardise
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.predictor import Predictor
from whinter_cli.packed.features import BLOCK_CELLS
from whinter_cli.prediction.alignment import Alignment
from whinter_cli.runtime.workers import Workers, spans

log = logging.getLogger(__name__)

#: With less of the polygenic weight than this in the cohort, the user must allow it.
LEAST_WEIGHT = 0.3


def polygenic_scores(
    model: Predictor,
    steps: Ints,
    alignment: Alignment,
    samples: int,
    allow_missing: bool,
    workers: Workers,
) -> tuple[Floats, Ints | None]:
    """(step, sample), and in a mixed model how many SNPs each sample lacks.

    An absent SNP, or a missing call that is not inferred, counts as the training mean.
    """
    total = np.zeros((len(steps), samples))
    if model.polygenic is None:
        return total, None
    weights = model.polygenic[steps].astype(np.float64)
    found = alignment.matches.found
    share = np.abs(weights[:, found]).sum() / max(np.abs(weights).sum(), 1e-300)
    summary = (
        f"{alignment.name}: has {int(found.sum()):,} of the {len(found):,} SNPs behind the"
        f" polygenic part{' and its kernel' if model.kernel else ''}"
    )
    if found.all():
        log.info("%s", summary)
    elif share < LEAST_WEIGHT and not allow_missing:
        raise InputError(
            f"{summary}, with only {share:.0%} of its weight. Supply more of them, or pass"
            " --allow-missing."
        )
    else:
        log.warning(
            "%s. The %s absent, with %.1f%% of its weight, count as the training mean.",
            summary,
            f"{int(np.sum(~found)):,}",
            100 * (1 - share),
        )

    def part(snps: Ints) -> tuple[Floats, Ints]:
        calls = alignment.read(snps)
        counts = standardise(
            alignment.inferred(snps, calls), model.snps.frequency[snps], np.float64
        )
        return weights[:, snps] @ counts, np.sum(calls < 0, axis=0)

    present = np.flatnonzero(found)
    lacking: Ints = np.full(samples, len(found) - len(present))
    size = max(BLOCK_CELLS // 4 // samples, 32)
    blocks = spans(len(present), size)
    for scores, missing in workers.map(part, [present[block] for block in blocks]):
        total = total + scores
        lacking = lacking + missing
    if model.kernel:
        every = np.arange(len(found))
        bits = [
            Genotypes.from_calls(
                alignment.inferred(every[block], alignment.read(every[block]))
            ).bits
            for block in spans(len(every), size)
        ]
        new = Standardised(Genotypes(np.concatenate(bits), samples), model.snps.frequency, workers)
        total += model.kernel.scores(new, steps)
    return total, lacking
