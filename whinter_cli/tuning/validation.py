"""Splits samples into folds, and chooses a step from the held-out predictions."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.lmm.families import Family
from whinter_cli.tuning.metrics import auc, pearson_of_rows


def make_folds(
    y: Floats, count: int, seed: int, stratify: bool, groups: Ints | None = None
) -> list[Flags]:
    """The held-out samples of each fold. A group is never split."""
    groups = np.arange(len(y)) if groups is None else groups
    strata = y.astype(np.int64) if stratify else np.zeros(len(y), np.int64)
    sizes = np.zeros((groups.max() + 1, strata.max() + 1))
    np.add.at(sizes, (groups, strata), 1)
    if len(sizes) < count:
        raise InputError(
            f"--cv {count} needs at least {count} samples or groups, and there are {len(sizes)}."
            " Lower --cv, or pass --cv 0."
        )
    order = np.random.default_rng(seed).permutation(len(sizes))
    order = order[np.argsort(-sizes[order].sum(axis=1), kind="stable")]
    shares = sizes / np.maximum(sizes.sum(axis=0), 1)
    filled = np.zeros((count, sizes.shape[1]))
    fold_of = np.empty(len(sizes), np.int64)
    for group in order:
        # The largest groups go first, each to the fold with the fewest of its kind.
        fold_of[group] = np.argmin(filled @ shares[group] + 1e-9 * filled.sum(axis=1) / len(y))
        filled[fold_of[group]] += shares[group]
    return [fold_of[groups] == fold for fold in range(count)]


class Gain(NamedTuple):
    """How much lower a held-out loss is than another on the same folds."""

    mean: float
    error: float
    other_loss: float

    @property
    def sure(self) -> float:
        return self.mean - self.error


@dataclass(frozen=True)
class Validation:
    """For each step: the mean held-out loss, its standard error, and r or AUC."""

    loss: Floats
    error: Floats
    score: Floats
    #: The mean loss as (step, fold), or each sample's if there is one fold, and their sizes.
    parts: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    sizes: Floats = field(default_factory=lambda: np.zeros(0))

    def first(self, steps: int) -> "Validation":
        rows = (each[:steps] for each in (self.loss, self.error, self.score, self.parts))
        return Validation(*rows, self.sizes)  # type: ignore[call-arg]

    def in_own_unit(self, unit: float) -> "Validation":
        """From the losses of a standard trait, which has that unit."""
        losses = {name: unit**2 * getattr(self, name) for name in ("loss", "error", "parts")}
        return replace(self, **losses)

    def gain(self, step: int, other: "Validation", other_step: int) -> Gain:
        mean, error = _mean_and_error(other.parts[other_step] - self.parts[step], self.sizes)
        return Gain(float(mean), float(np.nan_to_num(error)), float(other.loss[other_step]))

    def select(self, rule: str) -> int:
        best = int(np.argmin(self.loss))
        margin = np.nan_to_num(self.error[best]) if rule == "1se" else 0.0
        return int(np.argmax(self.loss <= self.loss[best] + margin))


def _mean_and_error(parts: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    mean = np.average(parts, axis=-1, weights=sizes, keepdims=True)
    spread = np.average((parts - mean) ** 2, axis=-1, weights=sizes)
    return mean[..., 0], np.sqrt(spread / (len(sizes) - 1 or np.nan))


def summarise(family: Family, folds: list[Flags], predictors: list[Floats]) -> Validation:
    """`predictors` holds each fold's linear predictor, as (step, held-out sample)."""
    held = [family.of_samples(fold) for fold in folds]
    losses = [part.losses(eta) for part, eta in zip(held, predictors, strict=True)]
    if len(folds) > 1:
        parts = np.column_stack([loss.mean(axis=1) for loss in losses])
        sizes = np.array([len(h) for h in held], float)
    else:
        parts = losses[0]
        sizes = np.ones(len(held[0]))
    # Scored within folds: pooled, the folds' different intercepts would bias it downward.
    by_fold = zip(held, predictors, strict=True)
    if family.is_linear:
        scores = np.array([pearson_of_rows(part.y, steps) for part, steps in by_fold])
    else:
        scores = np.array([[auc(part.y, eta) for eta in steps] for part, steps in by_fold])
    defined = np.isfinite(scores).sum(axis=0)
    score = np.nansum(scores, axis=0) / np.where(defined, defined, np.nan)
    return Validation(*_mean_and_error(parts, sizes), score, parts, sizes)
