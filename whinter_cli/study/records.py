"""Turns a sample's several records into one value with a weight.

    record = environment + covariates + sample + error

The sample's effect is random, and the others are estimated by generalised least squares. A sample's
value is the weighted mean of its records, each moved to the mean environment.
"""

import logging
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts
from whinter_cli.errors import InputError
from whinter_cli.genetics.covariates import is_present
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes, label_column, number_column
from whinter_cli.lmm.design import Scale, whitener
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.study.covariates import require_one_spelling

log = logging.getLogger(__name__)

#: The combinations of several columns, such as site by year, get effects of their own if they have
#: so many records on average.
RECORDS_IN_ENVIRONMENT = 10
MOST_EFFECTS = 4000


@dataclass(frozen=True)
class Records:
    #: For each record: its sample, its value, and its relative precision.
    owners: Ints
    y: Floats
    weights: Floats
    #: The labels that tell them apart, and the covariates that vary among a sample's records.
    columns: dict[str, np.ndarray]
    #: Each record less its environment, and the variance of a record's error.
    adjusted: Floats
    error_variance: float = 1.0

    def of_samples(self, rows: Ints) -> "Records":
        """Those of the sorted `rows`, which are numbered anew."""
        kept = np.isin(self.owners, rows)
        return replace(
            self,
            owners=np.searchsorted(rows, self.owners[kept]),
            y=self.y[kept],
            weights=self.weights[kept],
            columns={name: column[kept] for name, column in self.columns.items()},
            adjusted=self.adjusted[kept],
        )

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
    y: Floats,
    weights: Floats,
    names: list[str],
    covariates: dict[str, np.ndarray],
    codes: MissingCodes,
) -> tuple[Records, Flags]:
    """`table` has a sample for each record. With the records comes which of its rows they are."""
    labels = {
        name: label_column(table, name, cells, codes)
        for name, cells in zip(names, table.columns(names), strict=True)
    }
    for name, column in labels.items():
        require_one_spelling(table, name, set(column), "Spell them alike, or rename one.")
    needed = (y, weights, *labels.values(), *covariates.values())
    is_used = np.all([is_present(column) for column in needed], axis=0)
    if lost := int(np.sum(~np.isnan(y) & ~is_used)):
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
                f" {listed(names)}. Add the column that tells the two apart to --records, such as"
                " the replicate, or remove one.",
                int(lines[at]),
            )
    records = Records(owners[is_used], y[is_used], weights[is_used], {}, y[is_used])
    varying = {name: each for name, each in covariates.items() if records.varies(each[is_used])}
    columns = {name: column[is_used] for name, column in (labels | varying).items()}
    return replace(records, columns=columns), is_used


def adjusted_for_environments(
    records: Records, covariates: dict[str, np.ndarray], file: str
) -> Records:
    """`covariates` have a value for each sample. Their effects stay in the adjusted records.

    These are Henderson's equations with the samples' effects absorbed. A sample whose weights add
    up to p takes its weighted totals' outer product over p + ratio from the Gram matrix. A ratio of
    0 gives the error's variance from within the samples. The variance between them is that of their
    means less the error's part, and three rounds settle it.
    """
    from scipy import sparse

    def indicators(rows: Ints, columns: Ints) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)))

    def block(column: np.ndarray) -> sparse.csr_array:
        if column.dtype == object:
            return indicators(np.arange(len(column)), np.unique(column, return_inverse=True)[1])
        return sparse.csr_array(Scale.of(column).standard(column)[:, None])

    def design(columns: list[np.ndarray]) -> sparse.csr_array:
        intercept = sparse.csr_array(np.ones((len(records.y), 1)))
        return sparse.hstack([intercept, *map(block, columns)], format="csr")

    labels = [column for column in records.columns.values() if column.dtype == object]
    environments = design([*records.columns.values(), *_combinations(labels)])
    of_samples = design([column[records.owners] for column in covariates.values()])
    whole = sparse.hstack([environments, of_samples], format="csr")
    never_repeats = any(len(set(column)) == len(column) for column in labels)
    if whole.shape[1] > min(MOST_EFFECTS, len(records.y) + 2) or never_repeats:
        raise InputError(
            f"{file}: the columns of --records have too many different labels to adjust for. Name"
            " columns that many samples share, such as the site, the year or the replicate."
        )
    weights = records.weights / records.weights.mean()
    precisions = np.bincount(records.owners, weights)
    y = records.y - records.y.mean()
    weighted = sparse.diags_array(weights) @ whole
    totals = indicators(records.owners, np.arange(len(y))) @ weighted
    sums = np.bincount(records.owners, weights * y)

    def fit(ratio: float) -> tuple[Floats, int]:
        """The effects and their rank, if an error's variance is `ratio` times the samples'."""
        shrunk = sparse.diags_array(1 / (precisions + ratio)) @ totals
        gram = (whole.T @ weighted - totals.T @ shrunk).toarray()
        mixing = whitener(gram, (whole.T @ weighted).diagonal())
        return mixing @ (weighted.T @ y - shrunk.T @ sums) @ mixing, len(mixing)

    def means(values: Floats) -> Floats:
        return np.bincount(records.owners, weights * values) / precisions

    effects, rank = fit(0.0)
    within = y - whole @ effects
    within -= means(within)[records.owners]
    df = len(y) - len(precisions) - rank
    # With no repeats to tell them apart, all of the variance counts as error.
    error = float(weights @ within**2 / df) if df > 0 else float(y.var())
    between = error
    for _ in range(3):
        effects = fit(error / max(between, 1e-6 * error, 1e-300))[0]
        excess = means(y - whole @ effects).var() - error * np.mean(1 / precisions)
        between = max(float(excess), 0.0)
    shifts = environments @ effects[: environments.shape[1]]
    adjusted = records.y - shifts + shifts.mean()
    return replace(records, weights=weights, adjusted=adjusted, error_variance=error)


def _combinations(labels: list[Texts]) -> list[Texts]:
    """Of the first two columns of labels, the first three, and so on."""
    joined = list(accumulate(labels, lambda one, other: one + "\t" + other))[1:]
    return [each for each in joined if len(each) >= RECORDS_IN_ENVIRONMENT * len(set(each))]
