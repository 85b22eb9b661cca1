"""Places new samples on a training cohort's PCs, each sample on its own."""

from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Calls, Flags, Floats, Ints
from whinter_cli.genetics.ancestry.pca import Axes, standardise
from whinter_cli.packed.features import BLOCK_CELLS
from whinter_cli.runtime.progress import Progress, silent
from whinter_cli.runtime.workers import Workers, spans

#: The least share of any PC's weight that must lie on SNPs the new cohort has.
LEAST_WEIGHT = 0.3


def _overlap(axes: Axes, present: Flags) -> Floats:
    loadings = axes.loadings[present].astype(np.float64)
    return loadings.T @ loadings


def weight_present(axes: Axes, present: Flags) -> float:
    """The share of its weight that the worst-served direction in PC space keeps."""
    return float(max(np.linalg.eigvalsh(_overlap(axes, present))[0], 0.0))


def project(
    read: Callable[[Ints], Calls],
    samples: int,
    axes: Axes,
    frequency: Floats,
    present: Flags,
    correct: bool,
    workers: Workers,
    progress: Progress = silent,
) -> tuple[Floats, Floats]:
    """The PCs, and each sample's call rate. `read` gives minor allele counts for PC SNPs."""

    def sums(rows: Ints) -> Floats:
        calls = read(rows)
        loadings = axes.loadings[rows].astype(np.float64)
        x = standardise(calls, frequency[rows], np.float64)
        uncalled = (calls < 0).astype(np.float64)
        squares = np.einsum("ij,ij->j", x, x)
        lost = uncalled.T @ loadings**2
        return np.column_stack([x.T @ loadings, lost, squares, uncalled.sum(axis=0)])

    rows = np.flatnonzero(present)
    blocks = [rows[block] for block in spans(len(rows), max(BLOCK_CELLS // 4 // samples, 32))]
    total = np.zeros((samples, 2 * len(axes) + 2))
    for done, part in enumerate(workers.map(sums, blocks), 1):
        total += part
        progress("Projecting on the PCs", done / len(blocks))
    scores = total[:, : len(axes)]
    lost_weight = total[:, len(axes) : -2]
    call_rate = 1 - total[:, -1] / len(rows)
    overlap = _overlap(axes, present)
    if correct:
        scores = scores / np.maximum(1 - lost_weight / overlap.diagonal(), LEAST_WEIGHT)
    # Least squares on the SNPs present makes up for the absent ones.
    scores = np.linalg.solve(overlap, scores.T).T.astype(np.float64)
    if correct:
        squared_length = total[:, -2] / (np.maximum(call_rate, LEAST_WEIGHT) * present.mean())
        scores = undo_shrinkage(scores, squared_length, axes.singular_values)
    return scores / axes.singular_values, call_rate


def undo_shrinkage(scores: Floats, squared_length: Floats, singular_values: Floats) -> Floats:
    """Online augmentation, decomposition and Procrustes (OADP; Zhang, Dey and Lee, 2020).

    Training samples pull the axes toward themselves, and a new sample does not. So redo the
    decomposition with the sample added, then rotate the training samples back where they were.
    """
    count = len(singular_values)
    result = np.empty_like(scores)
    for block in spans(len(scores), BLOCK_CELLS // (count + 1) ** 2):
        projected = scores[block]
        augmented = np.zeros((len(projected), count + 1, count + 1))
        augmented[:, :count, :count] = np.diag(singular_values)
        augmented[:, count, :count] = projected
        outside = squared_length[block] - np.sum(projected**2, axis=1)
        augmented[:, count, count] = np.sqrt(np.maximum(outside, 0.0))
        left, values, _ = np.linalg.svd(augmented)
        moved = left[:, :, :count] * values[:, None, :count]
        training = moved[:, :count]
        new = moved[:, count:]
        left, values, right = np.linalg.svd(training.swapaxes(1, 2) * singular_values)
        scale = values.sum(axis=1) / np.sum(training**2, axis=(1, 2))
        result[block] = scale[:, None] * (new @ left @ right)[:, 0]
    return result
