"""Which files an analysis opens, and which traits --pheno-name or --all-traits asks for."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from whinter_cli.errors import InputError
from whinter_cli.io.tables.table import Table, open_table
from whinter_cli.io.tables.values import MissingCodes
from whinter_cli.io.text import Sources
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.runtime.shared import Shared
from whinter_cli.settings.analysis import MOST_JOINT, ExposureOptions, JointOptions
from whinter_cli.settings.data import FORMAT_FLAGS, GenotypeFiles, SampleOptions, VariantOptions
from whinter_cli.study.covariates import covariate_names, named_columns
from whinter_cli.study.follow_up import is_named_as_time
from whinter_cli.study.inputs import Opened, open_files, open_prepared
from whinter_cli.study.outcome import reserved_columns
from whinter_cli.study.records.reading import read_labels
from whinter_cli.study.traits import possible_traits

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StudyChoice:
    files: GenotypeFiles
    data: Path | None
    samples: SampleOptions
    all_traits: bool
    variants: VariantOptions
    #: The options that the user named, which replace those of a prepared dataset.
    given: frozenset[str]
    #: It may hold tables that have no file.
    sources: Sources = field(default_factory=Sources)
    exposures: ExposureOptions | None = None
    together: JointOptions = field(default_factory=JointOptions)

    def __post_init__(self) -> None:
        if bool(self.files) == bool(self.data):
            raise InputError(f"give the genotypes with either {FORMAT_FLAGS}, or with --data.")
        if self.samples.pheno_name and self.all_traits:
            raise InputError("--all-traits takes the place of --pheno-name. Pass only one.")

    @property
    def may_be_many(self) -> bool:
        return self.takes_all or "," in (self.samples.pheno_name or "")

    @property
    def takes_all(self) -> bool:
        """Whether the traits are whichever the file has."""
        return self.all_traits or bool(self.together.joint_by)

    def open(self) -> Opened:
        options = (self.samples, self.variants)
        if self.data:
            calling = self.files.calling()
            opened = open_prepared(self.data, calling, *options, self.given, self.sources)
        else:
            opened = open_files(self.files, *options, self.sources)
        opened.named_covariates = opened.sample_options.covar_name
        if self.exposures:
            opened.sample_options = self.exposures.reading(opened.sample_options)
        if self.may_be_many:
            self.sources.tables = Shared()
        if column := self.together.joint_by:
            self._split(opened, column)
        return opened

    def traits(self, opened: Opened) -> list[str]:
        if opened.split:
            return _labels(opened, opened.split)
        return _all_traits(opened) if self.all_traits else _named_traits(opened)

    def _split(self, opened: Opened, column: str) -> None:
        options = opened.sample_options
        if not (pheno := _table(opened, options.pheno)):
            raise InputError("--joint-by names a column of --pheno. Pass that file too.")
        if self.all_traits or len(_named_traits(opened)) > 1:
            raise InputError(
                "--joint-by makes a trait of each label, for one column of values. Name only that"
                " column with --pheno-name."
            )
        opened.split = pheno.require(column, "--joint-by")
        records = dict.fromkeys([*named_columns(pheno, options.records, "--records"), opened.split])
        opened.sample_options = replace(options, records=list(records))


def _labels(opened: Opened, column: str) -> list[str]:
    """Those that a genotyped sample has, in the file's order."""
    pheno = _table(opened, opened.sample_options.pheno)
    assert pheno is not None
    table, owners = pheno.by_record()
    labels = read_labels(table, [column], MissingCodes(opened.sample_options.missing_code))[column]
    names = list(filter(None, dict.fromkeys(labels[owners < len(opened.roster.samples)])))
    if not 1 < len(names) <= MOST_JOINT:
        raise pheno.source.error(
            f"column '{column}' has {counted(len(names), 'label')}, and --joint-by takes from 2 to"
            f" {MOST_JOINT}. Name a column of environments, such as the site or the year."
        )
    return names


def _named_traits(opened: Opened) -> list[str]:
    """A name that matches no column is kept, to be reported with the others."""
    find: Callable[[str], str | None] = {name: name for name in opened.roster.named_traits}.get
    if pheno := _table(opened, opened.sample_options.pheno):
        find = pheno.find
    given = opened.sample_options.pheno_name or ""
    if whole := find(given):
        return [whole]
    pieces = given.split(",")
    names = []
    most = 1 + max((name.count(",") for name in (pheno.layout.names if pheno else ())), default=0)
    while pieces:
        # The most pieces that spell one column's name.
        for count in range(most, 0, -1):
            if found := find(",".join(pieces[:count]).strip()):
                break
        names.append(found or pieces[0].strip())
        del pieces[:count]
    return list(dict.fromkeys(filter(None, names))) or [given]


def _all_traits(opened: Opened) -> list[str]:
    options = opened.sample_options
    roster = opened.roster
    pheno = _table(opened, options.pheno)
    covar = _table(opened, options.covar)
    taken: list[str | None] = [*reserved_columns(pheno, options)]
    if covar and (covar.means_the_same(pheno) if pheno else covar.layout.has_header):
        taken += covariate_names(covar, options, [])
    if pheno:
        names = possible_traits(pheno, taken, roster)
        if parents := list(filter(pheno.is_parent, pheno.layout.names)):
            message = "%s: taken for parents' IDs, and so for no traits: %s"
            log.info(message, pheno.source.name, listed(parents))
    elif roster.named_traits:
        names = [name for name in roster.named_traits if name not in taken]
    else:
        raise InputError("--all-traits takes the columns of --pheno. Pass that file too.")
    measured = [name for name in names if not is_named_as_time(name)]
    if (options.event or options.censored) and measured and len(names) > 1:
        log.warning(
            f"--all-traits takes every column for a time with the one status, even"
            f" {listed(measured)}. If some are measurements, name the times with --pheno-name."
        )
    if not names:
        raise InputError(
            f"{pheno.source.name if pheno else roster.name}: has no column left for --all-traits,"
            " as covariates, parents and sex are not taken. Name the covariates with --covar-name."
        )
    return names


def _table(opened: Opened, path: str | None) -> Table | None:
    return open_table(opened.sources, path, opened.roster.samples) if path else None
