"""How the trait and the covariates are centred and scaled, and the one rule for dependent columns.

A column is dependent if the others leave under DEPENDENT of its squared length. That share does
not change with the column's unit, and it does not change with its origin once it is centred.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.runtime.workers import spans

#: Loose enough to catch a copy that was rounded to five digits in a text file.
DEPENDENT = 1e-8


class Scale(NamedTuple):
    """For each column, value = origin + unit x standard value."""

    origin: np.ndarray | float = 0.0
    unit: np.ndarray | float = 1.0

    @classmethod
    def of(cls, values: Floats) -> "Scale":
        """The unit is the power of two nearest to the standard deviation, and the origin is the
        multiple of it nearest to the mean. Scaling by a power of two changes no digit."""
        spread = values.std(axis=0)
        unit = np.exp2(np.rint(np.log2(np.where(np.ptp(values, axis=0) > 0, spread, 1.0))))
        return cls(unit * np.rint(values.mean(axis=0) / unit), unit)

    def standard(self, values: Floats) -> Floats:
        return (values - self.origin) / self.unit

    def original(self, values: Floats) -> Floats:
        return self.origin + self.unit * values


def independent_columns(covariates: Floats) -> list[int]:
    """The columns that are neither constant nor a combination of earlier ones."""
    centred = (covariates - covariates.mean(axis=0)) * (np.ptp(covariates, axis=0) > 0)
    gram = centred.T @ centred
    return independent(gram, gram.diagonal())


def independent(gram: Floats, lengths: Floats) -> list[int]:
    """The same from a Gram matrix, by Cholesky's elimination. `lengths` are the columns' squared
    lengths before anything was taken out of them."""
    factor = np.zeros(gram.shape)
    kept: list[int] = []
    for at in range(len(gram)):
        rest = gram[at] - factor[: len(kept), at] @ factor[: len(kept)]
        if rest[at] > DEPENDENT * lengths[at]:
            factor[len(kept)] = rest / np.sqrt(rest[at])
            kept.append(at)
    return kept


def whitener(gram: Floats, lengths: Floats | None = None) -> Floats:
    """Rows W that mix some columns into an orthonormal basis of their span. W'W is then a
    generalised inverse of their Gram matrix. `lengths` are as for `independent`."""
    lengths = gram.diagonal() if lengths is None else lengths
    units = 1 / np.sqrt(np.where(lengths > 0, lengths, np.inf))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 * units * units[:, None])
    kept = values > DEPENDENT
    return vectors.T[kept] / np.sqrt(values[kept, None]) * units


def orthonormal(columns: Floats, scales: Floats | float = 1.0) -> Floats:
    """Of the rows times `scales`. A large cohort has no room for more than one copy of them."""
    columns = columns * scales
    for _ in range(2):  # The second pass restores the digits that the Gram matrix costs.
        mixing = whitener(columns @ columns.T)
        for part in spans(columns.shape[1], 1 << 13):
            columns[: len(mixing), part] = mixing @ columns[:, part]
        columns = columns[: len(mixing)]
    return columns


def weighted_gram(design: Floats, weights: Floats) -> Floats:
    """X W X'. Only so much of X is weighted at once as stays in the cache."""
    gram = np.zeros((len(design), len(design)))
    for part in spans(len(weights), max((1 << 15) // max(len(design), 1), 512)):
        gram += (design[:, part] * weights[part]) @ design[:, part].T
    return gram


def pseudo_inverses(grams: Floats, lengths: Floats) -> tuple[Floats, Ints]:
    """Of many small Gram matrices, each with one length for all of its columns; and their ranks."""
    values, vectors = np.linalg.eigh(grams)
    kept = values > DEPENDENT * lengths[:, None]
    scaled = vectors / np.where(kept, values, np.inf)[:, None]
    return scaled @ vectors.swapaxes(1, 2), kept.sum(axis=1)
