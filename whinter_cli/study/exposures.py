"""Takes the exposures from among a study's covariates, and checks that each can be tested."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.lmm.design import Scale
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import split_names
from whinter_cli.study.records.reading import by_sample

MOST_LABELS = 20
#: A number with more values than this is drawn in so many groups of equal size.
DRAWN_GROUPS = 4


@dataclass(frozen=True)
class StudyExposure:
    name: str
    #: Numbers, or labels.
    values: np.ndarray
    #: Whose record each value is, for an exposure that varies among a sample's records.
    owners: Ints | None = None
    #: For the polygenic score: by chromosome, the score without it.
    elsewhere: dict[int, Floats] | None = None

    @property
    def labels(self) -> list[str]:
        """In sorted order. A number has none."""
        return np.unique(self.values).tolist() if self.values.dtype == object else []

    @property
    def unit(self) -> float:
        return 1.0 if self.labels or self.elsewhere else float(Scale.of(self.values).unit)

    def columns(self) -> Floats:
        """Centred rows: its value in `unit`s, or an indicator for each label but the first."""
        rows = np.array([self.values == label for label in self.labels[1:]] or [self.values], float)
        return (rows - rows.mean(axis=1, keepdims=True)) / self.unit

    def uncentred(self) -> Floats | None:
        """Its one column, if it has only one for each sample."""
        if self.owners is not None or len(self.labels) > 2:
            return None
        return 1.0 * (self.values == self.labels[1]) if self.labels else self.values / self.unit

    def groups(self) -> Ints:
        """Each sample's label, or the side of the most even cut that its number is on."""
        _, places, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        if self.labels:
            return places
        cut = np.abs(np.cumsum(counts)[:-1] - len(places) / 2).argmin()
        return (places > cut).astype(np.int64)

    def drawn_groups(self) -> tuple[Ints, list[str]]:
        """Each sample's group for a plot, and the groups' names."""
        seen, places = np.unique(self.values, return_inverse=True)
        if self.labels or len(seen) <= DRAWN_GROUPS:
            return places, self.labels or [f"{value:g}" for value in seen]
        edges = np.quantile(self.values, np.arange(1, DRAWN_GROUPS) / DRAWN_GROUPS)
        places = np.unique(np.searchsorted(edges, self.values), return_inverse=True)[1]
        ranges = (self.values[places == group] for group in range(places.max() + 1))
        return places, [f"{values.min():.3g} to {values.max():.3g}" for values in ranges]


def find_exposures(
    given: list[str], study: Study, file: str | None, min_group: int
) -> list[StudyExposure]:
    if not given:
        return []
    records = study.records
    covariates = study.covariates | (records.columns if records else {})
    if not file:
        raise InputError("--exposure names a column of --covar. Pass that file too.")
    known = {name.casefold(): name for name in covariates} | {name: name for name in covariates}

    def find(name: str) -> str | None:
        return known.get(name, known.get(name.casefold()))

    names = split_names(given, find)
    if absent := [name for name in names if not find(name)] or ([] if names else [""]):
        raise InputError(
            f"{file}: the exposure '{absent[0][:60]}' is not among its covariates, or is the trait."
            f" Give --exposure one of: {listed(list(covariates), 20)}."
        )
    exposures = []
    for name in dict.fromkeys(filter(None, map(find, names))):
        values = covariates[name]
        owners = records.owners if records and name in records.columns else None
        if records and owners is not None and not records.varies(values):
            values = by_sample(values, owners, len(study.y))
            owners = None
        exposures.append(_checked(StudyExposure(name, values, owners), file, min_group))
    return exposures


def _checked(exposure: StudyExposure, file: str, min_group: int) -> StudyExposure:
    about = f"{file}: the exposure '{exposure.name}'"
    labels = exposure.labels
    if len(np.unique(exposure.values)) < 2:
        raise InputError(f"{about} is constant in the samples kept. Choose one that varies.")
    if len(labels) > MOST_LABELS:
        raise InputError(
            f"{about} has {len(labels)} labels, and at most {MOST_LABELS} can be tested. Merge"
            " some."
        )
    sizes = np.bincount(exposure.groups())
    if sizes.min() < min_group:
        rare = "all but its commonest value"
        if labels:
            rare = f"the label '{labels[sizes.argmin()][:60]}'"
        raise InputError(
            f"{about} has only {counted(int(sizes.min()), 'sample')} with {rare}, which is too rare"
            f" to test (--min-group is {min_group}). Merge it with another, or set it to NA."
        )
    return exposure
