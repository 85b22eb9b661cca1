"""A mixed model's polygenic part in another cohort, from its SNP weights and its kernel."""

import logging
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import standardise
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.packed.features import BLOCK_CELLS
from whinter_cli.prediction.alignment import Alignment
from whinter_cli.runtime.workers import Workers, spans

log = logging.getLogger(__name__)

#: With less of the polygenic weight than this in the cohort, the user must allow it.
LEAST_WEIGHT = 0.3


class PolygenicScores(NamedTuple):
    #: (step, sample).
    scores: Floats
    #: In a mixed model, how many SNPs each sample lacks.
    lacking: Ints | None = None
    reliability: Floats | None = None


def polygenic_scores(alignment: Alignment, workers: Workers) -> PolygenicScores:
    """An absent SNP, or a missing call that is not inferred, counts as the training mean."""
    model = alignment.model
    steps = alignment.steps
    samples = len(alignment.samples)
    total = np.zeros((len(steps), samples))
    if model.polygenic is None:
        return PolygenicScores(total)
    weights = model.polygenic[steps].astype(np.float64)
    found = alignment.matches.found
    share = 1 - np.abs(weights[:, ~found]).sum() / max(np.abs(weights).sum(), 1e-300)
    and_kernel = " and its kernel" if model.kernel else ""
    summary = alignment.coverage(found, f"the polygenic part{and_kernel}")
    if found.all():
        log.info("%s", summary)
    elif share < LEAST_WEIGHT and not alignment.allow_missing:
        remedy = "Supply more of them, or pass --allow-missing."
        raise InputError(f"{summary}, with only {share:.0%} of its weight. {remedy}")
    else:
        log.warning(
            f"{summary}. The {int(np.sum(~found)):,} absent, with {1 - share:.1%} of its weight,"
            " count as the training mean."
        )

    loadings = model.reliability.loadings if model.reliability else weights[:0]

    def part(snps: Ints) -> tuple[Floats, Ints, Floats]:
        calls = alignment.read(snps)
        inferred = alignment.inferred(snps, calls)
        counts = standardise(inferred, model.snps.frequency[snps], np.float64)
        along = np.zeros((0, samples))
        if len(loadings):
            along = np.vstack([loadings[:, snps] @ counts, np.sum(counts**2, axis=0)])
        return weights[:, snps] @ counts, np.sum(calls < 0, axis=0), along

    present = np.flatnonzero(found)
    lacking: Ints = np.full(samples, len(found) - len(present))
    sums = np.zeros((len(loadings) + bool(len(loadings)), samples))
    size = max(BLOCK_CELLS // 4 // samples, 32)
    blocks = [present[span] for span in spans(len(present), size)]
    for scores, missing, along in workers.map(part, blocks):
        total = total + scores
        lacking = lacking + missing
        sums += along
    if model.kernel:
        blocks = [np.arange(span.start, span.stop) for span in spans(len(found), size)]
        filled = (alignment.inferred(snps, alignment.read(snps)) for snps in blocks)
        bits = [Genotypes.from_calls(calls).bits for calls in filled]
        new = Standardised(Genotypes(np.concatenate(bits), samples), model.snps.frequency, workers)
        total += model.kernel.scores(new, steps)
    reliability = model.reliability.of(sums[:-1], sums[-1]) if model.reliability else None
    return PolygenicScores(total, lacking, reliability)
