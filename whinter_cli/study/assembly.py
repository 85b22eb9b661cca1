"""Decides which samples are fitted, and gathers their trait, covariates and folds."""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts
from whinter_cli.association.normal_scores import normal_scores
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import FEMALE, MALE, Roster, Samples
from whinter_cli.genetics.covariates import is_present
from whinter_cli.io.tables.roles import is_sex
from whinter_cli.io.tables.table import Table, open_table
from whinter_cli.io.tables.values import MissingCodes, label_column
from whinter_cli.io.text import IdColumns, Sources
from whinter_cli.lmm.cox import Cox, FollowUp
from whinter_cli.lmm.design import Scale
from whinter_cli.lmm.families import FAMILIES, Family
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.analysis import SelectionOptions
from whinter_cli.settings.data import SampleOptions
from whinter_cli.study import traits
from whinter_cli.study.covariates import Design, build_design, split_names
from whinter_cli.study.follow_up import review_end
from whinter_cli.study.odd_values import review_values, separated_groups
from whinter_cli.study.outcome import read_outcome
from whinter_cli.study.records.environments import adjusted_for_environments
from whinter_cli.study.records.reading import Records
from whinter_cli.tuning.validation import make_folds

log = logging.getLogger(__name__)

#: What each value of --split-col means. A sample with no part is left out.
PARTS = {"train": "train", "training": "train", "test": "", "": ""}
PARTS |= {"val": "val", "valid": "val", "validation": "val"}


@dataclass(frozen=True)
class Study:
    """Every array is for the samples `rows` of the .fam."""

    rows: Ints
    samples: Samples
    y: Floats
    family: str
    trait: str
    #: The file and column of the trait, for messages.
    label: str
    covariates: dict[str, np.ndarray]
    groups: Texts | None = None
    held_out: Flags | None = None
    #: How many samples each filter removed.
    removed: dict[str, int] = field(default_factory=dict)
    #: Whether the trait's and the covariates' names are made up, for want of a header.
    unnamed_trait: bool = False
    unnamed_covariates: bool = False
    #: The covariates that came with the genotypes: sex, and the direction of a cross.
    own_covariates: tuple[str, ...] = ()
    #: Relative precisions with a mean of 1, unless all are alike.
    weights: Floats | None = None
    #: Where a sample has several, `y` is their adjusted mean.
    records: Records | None = None
    #: For a time to an event, `y` is 1 if the event ended that time.
    follow_up: FollowUp | None = None
    #: Where the covariates came from, for messages.
    covariates_label: str | None = None
    #: Those of --weights, once `weights` allow for a lasting variance beside them.
    given_weights: Floats | None = None

    @functools.cached_property
    def scale(self) -> Scale:
        """Only a gaussian trait has a unit and an origin."""
        return Scale.of(self.y) if self.family == "gaussian" else Scale()

    @property
    def response(self) -> Family:
        """The standard trait, which is all that the tests and the fits see."""
        if self.follow_up is not None:
            return Cox(self.y, follow_up=self.follow_up)
        return FAMILIES[self.family](self.scale.standard(self.y), self.weights)

    @property
    def design(self) -> Design:
        """Of the covariates alone."""
        return build_design(np.zeros((len(self.y), 0)), self.covariates)

    def ranked(self) -> "Study":
        """With the trait, and any records of it, replaced by their normal scores."""
        if self.family != "gaussian":
            raise InputError(
                f"{self.label}: is a {self.family} trait, and only a gaussian one has normal"
                " scores. Leave out --rank-normal."
            )
        log.info("The trait is replaced by its normal scores")
        if records := self.records:
            records = adjusted_for_environments(records.ranked(), self.covariates, self.label)
        return replace(self, y=normal_scores(self.y), records=records)

    def folds_by_genome(
        self, selection: SelectionOptions, folds: list[Flags], lines: Ints
    ) -> list[Flags]:
        """A copy of a genome in another fold would let validation reward noise."""
        if not any(np.isin(lines[held], lines[~held]).any() for held in folds):
            return folds
        if self.held_out is not None:
            log.warning(
                "Some samples marked val have the genome of one marked train, which flatters the"
                " validation"
            )
            return folds
        joined = lines if self.groups is None else _connected(lines, self.groups)
        log.info("Some samples have the genome of another, so each genome's copies share a fold")
        groups = np.unique(joined, return_inverse=True)[1]
        return make_folds(self.y, selection.cv, selection.seed, not self.response.is_linear, groups)

    def folds(self, selection: SelectionOptions) -> list[Flags]:
        if self.held_out is not None:
            log.info("Validating on the %s marked val", counted(int(self.held_out.sum()), "sample"))
            return [self.held_out]
        if not selection.cv:
            return []
        groups = None if self.groups is None else np.unique(self.groups, return_inverse=True)[1]
        note = "" if groups is None else ", keeping groups together"
        log.info("Validating with %d folds%s", selection.cv, note)
        return make_folds(self.y, selection.cv, selection.seed, not self.response.is_linear, groups)


def listed_filters(
    samples: Samples, sources: Sources, keep: str | None, remove: str | None
) -> dict[str, Flags]:
    """For --keep and --remove, the samples that pass."""
    filters = {}
    named = IdColumns(sources.id_columns.named)
    listing = functools.partial(Table, samples=samples, has_values=False, id_columns=named)
    if keep:
        filters["not in --keep"] = listing(sources[keep]).listed_samples()
    # An empty list is what a QC step leaves when no sample fails it.
    if remove and any(
        line.strip()[:1] not in ("", "#")
        for line in sources[remove].content.decode("latin-1").splitlines()[:1000]
    ):
        table = listing(sources[remove], may_be_unrelated=True)
        filters["in --remove"] = ~table.listed_samples()
    return filters


def mind_filter(mind: float | None, rates: Floats | None) -> dict[str, Flags]:
    if mind is None or rates is None:
        return {}
    return {f"missing rate above {mind:g} (--mind)": rates <= mind + 1e-12}


def passing_all(filters: dict[str, Flags], count: int) -> tuple[Ints, dict[str, int]]:
    """Those that pass every filter, and how many each filter removed, if any."""
    kept = np.ones(count, bool)
    removed = {}
    for reason, passing in filters.items():
        if number := int(np.sum(kept & ~passing)):
            removed[reason] = number
        kept &= passing
    return np.flatnonzero(kept), removed


def apply_filters(filters: dict[str, Flags], count: int, fam: str) -> tuple[Ints, dict[str, int]]:
    rows, removed = passing_all(filters, count)
    for reason, number in removed.items():
        log.info("Removed %s: %s", counted(number, "sample"), reason)
    if not len(rows):
        causes = listed([f"{number:,} {reason}" for reason, number in removed.items()])
        raise InputError(
            f"{fam}: no sample is left ({causes}). Check --pheno, --covar, --keep, --remove and"
            " --mind."
        )
    return rows, removed


def assemble_study(
    roster: Roster,
    options: SampleOptions,
    sources: Sources,
    needs_trait: bool = True,
    missing_rates: Floats | None = None,
    within: tuple[str, str] | None = None,
    adjusts_for_sex: Callable[[], bool] = bool,
) -> Study:
    """Without `needs_trait`, a .fam that has no phenotypes gives all its samples.

    --mind needs each sample's `missing_rates`. `within` is a column of the records and one of its
    labels, which is then the trait.
    """
    if (options.covar_name or options.categorical) and not options.covar:
        raise InputError(
            "--covar-name and --categorical name columns of --covar. Pass that file too."
        )
    samples = roster.samples
    tables = functools.cache(lambda path: open_table(sources, path, roster.samples))
    pheno = tables(options.pheno) if options.pheno else None
    covar = tables(options.covar) if options.covar else None
    filters = listed_filters(samples, sources, options.keep, options.remove)
    filters |= mind_filter(options.mind, missing_rates)
    codes = MissingCodes(options.missing_code)
    of_pheno = ("records", "weights", "event", "censored")
    needing = [option for option in of_pheno if getattr(options, option)]
    if pheno is None and needing:
        raise InputError(f"--{needing[0]} names a column of --pheno. Pass that file too.")
    outcome = read_outcome(roster, pheno, covar, options, codes, within)
    y = outcome.y
    label = outcome.label
    family = outcome.family
    if not (needs_trait or pheno or np.nan_to_num(outcome.values).any()):
        y = np.full(len(y), np.nan)  # To PLINK, a .fam of zeros has no phenotype.
    has_trait = bool(np.any(~np.isnan(y)))
    if has_trait:
        filters["no phenotype"] = ~np.isnan(y)
    elif needs_trait or pheno:
        raise InputError(
            f"{label}: every value is missing. Give the trait with --pheno and --pheno-name."
        )
    if outcome.weights is not None:
        filters["no weight"] = ~np.isnan(outcome.weights)
    covariates = outcome.covariates
    for name, column in covariates.items():
        filters[f"no value for covariate {name}"] = is_present(column)
    labels = functools.partial(_labels, list(filter(None, (pheno, covar))), samples, codes)
    groups = labels(options.cv_group, "--cv-group") if options.cv_group else None
    split = _split(labels, options.split_col) if options.split_col else None
    if split is not None:
        filters["neither train nor val in --split-col"] = split != ""
    find = functools.partial(_find, list(filter(None, (pheno, covar))))
    strata = {name: labels(name, "--strata") for name in split_names(options.strata, find)}
    for name, column in strata.items():
        filters[f"no value for stratum {name}"] = column != ""

    codes.warn_of_unused()
    if family == "binomial" and has_trait:
        is_kept = np.all(list(filters.values()), axis=0)
        groups_of = covariates | _own_sex(roster, y, is_kept, covariates, adjusts_for_sex)
        filters |= separated_groups(y, groups_of, is_kept, label)
    rows, removed = apply_filters(filters, len(samples), roster.name)
    log.info("Kept %s of %s", f"{len(rows):,}", counted(len(samples), "sample"))
    y = y[rows]
    covariates = {name: column[rows] for name, column in covariates.items()}
    records = outcome.records and outcome.records.of_samples(rows)
    if records:
        records = adjusted_for_environments(records, covariates, label)
        y = records.means(records.adjusted)
        total = f"{len(records.y):,}"
        log.info("Each sample's value is the adjusted mean of its records, %s in all", total)
    if has_trait:
        traits.check_trait(y, family, label)
        review_values(label, y if family == "gaussian" else y[:0], samples[rows])
    for name, column in covariates.items():
        if column.dtype != object:
            review_values(f"{options.covar}, column '{name}'", column, samples[rows])
    weights = outcome.weights
    if weights is not None:
        weights = weights[rows] / weights[rows].mean()
    if groups is not None and np.any(groups[rows] == ""):
        example = samples.label(rows[groups[rows] == ""][0])
        raise InputError(
            f"--cv-group {options.cv_group}: sample {example} has no group. Give every sample one,"
            " of its own if it has no relatives."
        )
    if split is not None and len(set(split[rows])) < 2:
        raise InputError(
            f"--split-col {options.split_col}: every sample is '{split[rows[0]]}'. Mark some as"
            " train and some as val."
        )
    return Study(
        rows,
        samples[rows],
        y,
        family,
        outcome.trait,
        label,
        covariates,
        None if groups is None else groups[rows],
        None if split is None else split[rows] == "val",
        removed,
        pheno is not None and not pheno.layout.has_header,
        covar is not None and not covar.layout.has_header,
        weights=weights if weights is not None and np.ptp(weights) else None,
        records=records,
        follow_up=outcome.follow_up and _stratified(label, y, outcome.follow_up, rows, strata),
        covariates_label=options.covar,
    )


def _own_sex(
    roster: Roster, y: Floats, is_kept: Flags, covariates: dict, is_adjusted: Callable[[], bool]
) -> dict[str, Texts]:
    """The samples' own sex, if the disease is of one sex and sex is to join the covariates."""
    if roster.sex is None or any(map(is_sex, covariates)):
        return {}
    by_sex = (np.unique(y[is_kept & (roster.sex == sex)]) for sex in (MALE, FEMALE))
    if sorted(map(len, by_sex)) != [1, 2] or not is_adjusted():
        return {}
    return {"sex": np.array(["unknown", "male", "female"], object)[roster.sex]}


def _stratified(
    label: str, y: Floats, follow_up: FollowUp, rows: Ints, strata: dict[str, Texts]
) -> FollowUp:
    follow_up = follow_up.of_samples(rows)
    for column in strata.values():
        follow_up = follow_up.split_by(np.unique(column[rows], return_inverse=True)[1])
    if strata:
        log.info("%s strata have a baseline hazard each", f"{follow_up.strata.max() + 1:,}")
    if np.ptp(Cox(y, follow_up=follow_up).residual(np.zeros(len(y)))) < 1e-9:
        raise InputError(
            f"{label}: nobody else is at risk at the time of any event, so there is nothing to"
            " compare. Check the times, which status is censored, and any --entry or --strata."
        )
    review_end(label, y, follow_up)
    return follow_up


def _find(tables: list[Table], name: str) -> str | None:
    return next(filter(None, (table.find(name) for table in tables)), None)


def _labels(
    tables: list[Table], samples: Samples, missing_code: MissingCodes, name: str, option: str
) -> Texts:
    if name.upper() == "FID":
        return samples.fid
    if not tables:
        raise InputError(f"{option} names a column of --pheno or --covar. Pass that file too.")
    table = next((table for table in tables if table.find(name)), tables[0])
    name = table.require(name, option)
    return label_column(table, name, table.columns([name])[0], missing_code)


def _split(labels: Callable[[str, str], Texts], name: str) -> Texts:
    """train, val, or empty for a test sample or a missing value."""
    given = labels(name, "--split-col")
    if unknown := sorted(label for label in set(given) if label.lower() not in PARTS):
        raise InputError(
            f"--split-col {name}: has the value '{unknown[0][:60]}'. Write train, val, or test for"
            " a sample to leave out."
        )
    return np.array([PARTS[label.lower()] for label in given], object)


def _connected(lines: Ints, groups: np.ndarray) -> Ints:
    """A label for each set of samples that lines and groups join."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size = len(lines)
    ends = lines, size + np.unique(groups, return_inverse=True)[1]
    links = coo_array((np.ones(size), ends), shape=(2 * size, 2 * size))
    return connected_components(links, directed=False)[1][lines]
