"""A table with several records for each sample, such as plots or visits."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts
from whinter_cli.association.normal_scores import normal_scores
from whinter_cli.genetics.covariates import is_present
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes, label_column, number_column
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.study.covariates import require_one_spelling

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Records:
    #: For each record: its sample, its value, and its relative precision.
    owners: Ints
    y: Floats
    weights: Floats
    #: The labels that tell them apart, and the covariates that vary among a sample's records.
    columns: dict[str, np.ndarray]
    #: Each record less its environment.
    adjusted: Floats
    #: Once they are adjusted: the variance of an error with a weight of 1, and of the samples.
    error_variance: float = 1.0
    sample_variance: float = 1.0
    #: Those of samples that have no genotypes, such as checks. They are numbered by themselves.
    untyped: "Records | None" = None
    #: The names of the covariates among the `columns`.
    covariates: tuple[str, ...] = ()

    def chosen(self, kept: Flags) -> "Records":
        """With their owners' numbers as they were."""
        return replace(
            self,
            owners=self.owners[kept],
            y=self.y[kept],
            weights=self.weights[kept],
            columns={name: column[kept] for name, column in self.columns.items()},
            adjusted=self.adjusted[kept],
        )

    def of_samples(self, rows: Ints) -> "Records":
        """Those of the sorted `rows`, which are numbered anew."""
        kept = self.chosen(np.isin(self.owners, rows))
        return replace(kept, owners=np.searchsorted(rows, kept.owners))

    def ranked(self) -> "Records":
        """With the values replaced by their normal scores, and still to be adjusted."""
        untyped = self.untyped
        scores = normal_scores(np.r_[self.y, untyped.y if untyped else []])
        own, others = np.split(scores, [len(self.y)])
        return replace(self, y=own, untyped=untyped and replace(untyped, y=others))

    @property
    def precisions(self) -> Floats:
        """For each sample."""
        return np.bincount(self.owners, self.weights).astype(np.float64)

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.owners, self.weights * values) / self.precisions

    def varies(self, column: np.ndarray) -> bool:
        """Whether it does among the records of any sample."""
        last = by_sample(column, self.owners, self.owners.max() + 1)
        return bool(np.any(column != last[self.owners]))


def by_sample(column: np.ndarray, owners: Ints, samples: int) -> np.ndarray:
    """The value in each sample's last record, and a missing one if it has none."""
    values = np.full(samples, "" if column.dtype == object else np.nan, column.dtype)
    values[owners] = column
    return values


def read_weights(table: Table, name: str, codes: MissingCodes) -> Floats:
    name = table.require(name, "--weights")
    weights = number_column(table, name, table.columns([name])[0], codes)
    if np.any(weights < 0):
        at = int(np.argmax(weights < 0))
        raise table.source.error(
            f"the weight {weights[at]:g} in column '{name}' is negative. Give each row a precision"
            " above 0, or 0 or NA to leave it out.",
            int(table.lines_of_samples()[at]),
        )
    return np.where(weights > 0, weights, np.nan)


def read_records(
    table: Table,
    owners: Ints,
    samples: int,
    y: Floats,
    weights: Floats,
    columns: tuple[dict[str, Texts], dict[str, np.ndarray]],
) -> tuple[Records, Flags]:
    """`table` has a sample for each record, and `columns` are its labels and its covariates. Owners
    from `samples` on have no genotypes. With the records comes which of its rows they are."""
    labels, covariates = columns
    needed = (y, weights, *labels.values(), *covariates.values())
    is_whole = np.all([is_present(column) for column in needed], axis=0)
    is_typed = owners < samples
    is_used = is_whole & is_typed
    if lost := int(np.sum(~np.isnan(y) & is_typed & ~is_used)):
        message = "%s: %s left out for lack of a label, a weight or a covariate"
        log.warning(message, table.source.name, counted(lost, "record"))
    if not is_used.any():
        raise table.source.error(
            "no record has a value and all of its labels. Check --records and --pheno-name."
        )
    seen: dict[tuple, int] = {}
    lines = table.lines_of_samples()
    for at in np.flatnonzero(is_used).tolist():
        key = (owners[at], *(column[at] for column in labels.values()))
        if (first := seen.setdefault(key, at)) != at:
            raise table.source.error(
                f"sample {table.samples.label(at)} is also on line {lines[first]}, with the same"
                f" {listed(list(labels))}. Add the column that tells the two apart to --records,"
                " such as the replicate, or remove one.",
                int(lines[at]),
            )
    typed = Records(owners, y, weights, {}, y).chosen(is_used)
    varying = {name: each for name, each in covariates.items() if typed.varies(each[is_used])}
    every = Records(owners, y, weights, labels | varying, y, covariates=tuple(varying))
    untyped = every.chosen(is_whole & ~is_typed)
    untyped = untyped.of_samples(np.unique(untyped.owners))
    return replace(every.chosen(is_used), untyped=untyped if len(untyped.y) else None), is_used


def read_labels(table: Table, names: list[str], codes: MissingCodes) -> dict[str, Texts]:
    labels = {
        name: label_column(table, name, cells, codes)
        for name, cells in zip(names, table.columns(names), strict=True)
    }
    for name, column in labels.items():
        require_one_spelling(table, name, set(column), "Spell them alike, or rename one.")
    return labels
