"""Takes the environments out of the records, by one mixed model.

    record = environments + blocks + covariates + group + sample + error

A combination of labels with many records is an environment, whose effect is fixed. Smaller ones are
blocks within it, whose effects are shrunk. The samples that were tested in the same environments
may be better than the others, as later lines are. So each environment also has a random effect on
its samples, which stays in their values (Mundlak 1978). The comparison between samples then counts
for as much as it agrees with that within them.
"""

import logging
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from whinter_cli.arrays import Floats, Ints, Texts
from whinter_cli.lmm.components import Effects, fit_components
from whinter_cli.lmm.design import Scale
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.study.records.reading import Records

log = logging.getLogger(__name__)

#: With so many records for a label on average, shrinking its effect would gain next to nothing.
RECORDS_IN_ENVIRONMENT = 30
#: Cost limits: the effects, and the columns whose every combination is tried.
MOST_EFFECTS = 4000
MOST_COMBINED = 6
#: Labels whose standard deviations differ by this factor may be different traits.
OTHER_SPREAD = 3.0
#: By the columns that it combines, each record's number for its label.
Factors = dict[tuple[str, ...], Ints]


def adjusted_for_environments(
    records: Records, covariates: dict[str, np.ndarray], file: str
) -> Records:
    """`covariates` have a value for each sample. Their effects stay in the adjusted records."""
    every = _with_untyped(records)
    labels = {name: each for name, each in every.columns.items() if each.dtype == object}
    fixed, blocks = _factors(labels, len(every.y), file)
    numbers = [each for each in every.columns.values() if each.dtype != object]
    removed = [Effects(_design(each)) for each in (*fixed.values(), *numbers)]
    removed += [Effects(_design(each), is_random=True) for each in blocks.values()]
    kept = [Effects(_of_samples(records, every, covariates))]
    kept += [Effects(_shares(each, every.owners), is_random=True) for each in fixed.values()]
    finest = max(fixed, key=lambda names: fixed[names].max())
    _review_links(file, finest, fixed[finest], every.owners, len(records.y))
    _review_spreads(file, labels, every.y)
    fit = fit_components(every.y, every.owners, every.weights, removed + kept, fixed[finest])
    own = slice(len(records.y))
    shifts = np.sum(fit.parts[: len(removed)], axis=0)[own]
    precisions = 1 / fit.errors[own]
    return replace(
        records,
        weights=precisions / precisions.mean(),
        adjusted=records.y - shifts + shifts.mean(),
        error_variance=1 / float(precisions.mean()),
        sample_variance=fit.between,
    )


def _with_untyped(records: Records) -> Records:
    if not (untyped := records.untyped):
        return records
    size = counted(len(untyped.y), "record")
    log.info("The environments' effects also use %s of samples with no genotypes", size)
    owners = np.r_[records.owners, records.owners.max() + 1 + untyped.owners]
    y = np.r_[records.y, untyped.y]
    columns = {name: np.r_[each, untyped.columns[name]] for name, each in records.columns.items()}
    return Records(owners, y, np.r_[records.weights, untyped.weights], columns, y)


def _factors(labels: dict[str, Texts], count: int, file: str) -> tuple[Factors, Factors]:
    """The environments are the largest sets of columns whose labels have many records. The blocks
    are any other column, within each of those and by itself."""
    numbered = {name: np.unique(labels[name], return_inverse=True)[1] for name in sorted(labels)}
    for name in [name for name, each in numbered.items() if each.max() + 1 == count]:
        log.warning(
            f"{file}: every record has a {name} of its own, so nothing is adjusted for that. Name"
            " columns that many samples share in --records, such as the site or the replicate."
        )
        del numbered[name]

    def joined(names: tuple[str, ...]) -> Ints:
        numbers = np.zeros(count, np.int64)
        for name in names:
            numbers = np.unique(numbers * count + numbered[name], return_inverse=True)[1]
        return numbers

    fixed: Factors = {}
    for size in range(len(numbered) if len(numbered) <= MOST_COMBINED else 2, -1, -1):
        for names in combinations(numbered, size):
            is_new = not any(set(names) <= set(wider) for wider in fixed)
            most = min(count // RECORDS_IN_ENVIRONMENT, MOST_EFFECTS // 4) if names else 1
            if is_new and (numbers := joined(names)).max() < most:
                fixed[names] = numbers
    wider = {tuple(sorted({*names, name})) for names in [(), *fixed] for name in numbered}
    room = MOST_EFFECTS - 2 * sum(numbers.max() + 1 for numbers in fixed.values())
    blocks: Factors = {}
    for names in sorted(wider, key=lambda names: (-len(names), names)):
        numbers = joined(names)
        size = numbers.max() + 1
        if size == count or any(_is_within(numbers, each) for each in fixed.values()):
            continue
        if any(each.max() + 1 == size and _is_within(numbers, each) for each in blocks.values()):
            continue
        if size <= room:
            blocks[names] = numbers
            room -= size
        else:
            log.warning(
                f"{file}: {' by '.join(names)} has {size:,} labels, which are too many to adjust"
                " for. They count as noise. To use them, analyse each trial by itself first."
            )
    for kind, factors in (("fixed", fixed), ("shrunk", blocks)):
        if names_of := [" by ".join(names) for names in factors if names]:
            log.info("The records are adjusted for %s, with %s effects", listed(names_of), kind)
    return fixed, blocks


def _is_within(coarse: Ints, fine: Ints) -> bool:
    """Whether each of the fine labels has only one of the coarse."""
    seen = np.empty(fine.max() + 1, np.int64)
    seen[fine] = coarse
    return bool(np.all(seen[fine] == coarse))


def _design(column: np.ndarray) -> Any:
    """A measurement's one column, or an indicator for each label."""
    from scipy import sparse

    if column.dtype.kind == "f":
        return sparse.csr_array(Scale.of(column).standard(column)[:, None])
    places = np.unique(column, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(column)), (np.arange(len(column)), places)))


def _of_samples(typed: Records, every: Records, covariates: dict[str, np.ndarray]) -> Any:
    """The samples with no genotypes have a mean of their own, in place of the covariates."""
    from scipy import sparse

    known = [_design(column[typed.owners]) for column in covariates.values()]
    first = sparse.hstack([_design(np.zeros_like(typed.owners)), *known])
    others = len(every.y) - len(typed.y)
    return sparse.block_diag([first, np.ones((others, 1))]).tocsr() if others else first.tocsr()


def _shares(labels: Ints, owners: Ints) -> Any:
    """(record, label): the share of its sample's records that have that label."""
    from scipy import sparse

    shares = sparse.csr_array((1 / np.bincount(owners)[owners], (owners, labels)))
    return shares[owners]


def _review_links(
    file: str, names: tuple[str, ...], labels: Ints, owners: Ints, typed: int
) -> None:
    """Only the labels of the first records, which are `typed`, need to be linked."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size = labels.max() + owners.max() + 2
    links = coo_array((np.ones(len(labels)), (labels, labels.max() + 1 + owners)), (size, size))
    parts = len(np.unique(connected_components(links, directed=False)[1][labels[:typed]]))
    if parts > 1:
        log.warning(
            f"{file}: the labels of {' by '.join(names)} fall into {parts:,} sets with no sample in"
            " common, so each set's samples are taken to be equally good on average. To compare"
            " them, keep the checks' records in the table, even if they have no genotypes."
        )


def _review_spreads(file: str, labels: dict[str, Texts], y: Floats) -> None:
    for name, column in labels.items():
        seen, places, sizes = np.unique(column, return_inverse=True, return_counts=True)
        squares = (y - (np.bincount(places, y) / sizes)[places]) ** 2
        is_large = sizes >= RECORDS_IN_ENVIRONMENT
        spreads = np.sqrt(np.bincount(places, squares) / sizes)[is_large]
        if len(spreads) and spreads.max() > OTHER_SPREAD * spreads.min():
            low, high = (seen[is_large][at][:60] for at in (spreads.argmin(), spreads.argmax()))
            log.warning(
                f"{file}: the standard deviation is {spreads.min():.3g} where {name} is '{low}',"
                f" and {spreads.max():.3g} where it is '{high}'. Noisier records count for less. If"
                " these are different traits or units, give each trait a column, and one unit."
            )
