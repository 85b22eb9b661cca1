"""A run's inputs, from genotype files or from a prepared dataset."""

import hashlib
import logging
import os
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from whinter_cli.arrays import Floats, Texts
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Roster, Variants
from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.io.genotypes.source import LOCATIONS
from whinter_cli.io.results.dataset_folder import Dataset, Recipe, read_dataset
from whinter_cli.io.text import Source, Sources
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.runtime.progress import Progress, counted, listed, silent
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.checks import flag
from whinter_cli.settings.data import (
    FORMATS,
    Calling,
    Context,
    GenotypeFiles,
    SampleOptions,
    VariantOptions,
)
from whinter_cli.study import memory
from whinter_cli.study.assembly import Study, assemble_study
from whinter_cli.study.context import context_of, id_columns
from whinter_cli.study.covariates import describe
from whinter_cli.study.missing_calls import expected_in_everyone, missing_rates, review_calls
from whinter_cli.study.prepare import candidate_snps, prepare
from whinter_cli.study.sex import reveals_sex, with_sex

log = logging.getLogger(__name__)

FILE_OPTIONS = ("pheno", "covar", "keep", "remove", "extract", "exclude")
#: Giving the first option anew voids the stored values of the others.
_VOIDED = {
    "pheno": ("pheno_name", "family", "records", "weights", "event", "censored", "entry"),
    "event": ("censored",),
    "censored": ("event",),
    "pheno_name": ("family",),
    "all_traits": ("pheno_name", "family"),
    "covar": ("covar_name", "categorical"),
    "pcs": ("pcs_given",),
}
Options = TypeVar("Options", Calling, SampleOptions, VariantOptions)


@dataclass
class Opened:
    """A run's genotypes and options, before its trait is read."""

    #: A stored dataset, or the files to make one from.
    origin: Dataset | Cohort
    filesets: list[dict[str, str]]
    roster: Roster
    calling: Calling
    sample_options: SampleOptions
    variant_options: VariantOptions
    sources: Sources
    #: For each sample of the roster, if --mind was given.
    missing_rates: Floats | None = None
    #: For a stored dataset: the options that differ from its own, and how to open its files.
    changes: tuple[str, ...] = ()
    reopen: Callable[[str], Cohort] | None = None
    #: The files, where the run began with them.
    cohort: Cohort | None = None
    #: The covariates that were named, before any exposure joined them.
    named_covariates: list[str] | None = None
    #: The column of the records whose labels are the traits.
    split: str | None = None
    #: Whether the origin is a dataset of all the traits' samples, of which each takes its own.
    is_joint: bool = False
    #: How a table of genotypes was read.
    readings: dict[str, str] = field(default_factory=dict)

    def study_of(self, trait: str | None, needs_trait: bool = True) -> Study:
        """With no `trait`, the options choose it."""
        options = self._naming(trait)
        within = (self.split, trait) if self.split and trait else None
        given = self.roster, options, self.sources, needs_trait, self.missing_rates
        return assemble_study(*given, within, self._adjusts_for_sex)

    def _adjusts_for_sex(self) -> bool:
        """Before the filters have run, by the SNPs that they will be given."""
        variants = self.variants()
        if isinstance(self.origin, Cohort):
            with listening(Recorder(), alone=True):
                variants = variants[
                    candidate_snps(self.origin, self.variant_options, self.sources)[0]
                ]
        return self.sample_options.sex_covar and reveals_sex(variants)

    def inputs(
        self, trait: str | None = None, shared: Shared | None = None, needs_trait: bool = True
    ) -> "Inputs":
        """`shared` is for the traits that have the same samples."""
        return self.inputs_for(self.study_of(trait, needs_trait), trait, shared)

    def inputs_for(
        self, study: Study, trait: str | None = None, shared: Shared | None = None
    ) -> "Inputs":
        origin = self.origin
        changes = [*self.changes]
        if self.is_joint and isinstance(origin, Dataset):
            origin = origin.of_rows(study.rows)
        elif self.reopen and isinstance(origin, Dataset):
            if not np.array_equal(study.rows, origin.rows):
                sizes = f"{len(origin.rows):,} prepared, {len(study.rows):,} now"
                changes.append(f"its samples ({sizes})")
            origin = self.reopen(listed(changes)) if changes else origin
        options = self.variant_options
        _require_samples(study, options.pcs * (options.pcs_given or not self.is_joint))
        roster = origin.roster if isinstance(origin, Cohort) else self.roster
        settled = replace(self, origin=origin, roster=roster, sample_options=self._naming(trait))
        return Inputs(**vars(settled), study=study, shared=shared or Shared())

    def _naming(self, trait: str | None) -> SampleOptions:
        trait = None if self.split else trait
        return replace(self.sample_options, pheno_name=trait or self.sample_options.pheno_name)

    def cohort_for(self, option: str) -> Cohort:
        """For an option that needs SNPs which the dataset lacks."""
        if self.cohort:
            return self.cohort
        if self.reopen:
            return self.reopen(option)
        raise InputError(f"{option} names SNPs that the filters left out. Leave out --scheduler.")

    def variant_checksums(self) -> list[str]:
        """Of the files that list the variants."""
        return [each[FORMATS[_format_of(each)].variants_key] for each in self.filesets]

    def variants(self) -> Variants:
        origin = self.origin
        return (origin if isinstance(origin, Cohort) else origin.snps).variants

    def snp_ids(self) -> Texts:
        return self.variants().snp

    def options(self) -> dict[str, Any]:
        return asdict(self.calling) | asdict(self.sample_options) | asdict(self.variant_options)

    def checksums(self) -> dict[str, Any]:
        paths = _file_options(self.options())
        files = {name: self.sources[path] for name, path in paths.items()}
        return {"filesets": self.filesets} | {
            name: {"file": each.name, "sha256": each.checksum} for name, each in files.items()
        }

    def contents(self) -> dict[str, Any]:
        """The options with each file's checksum in place of its path."""
        return {"bed": _digests(self.filesets)} | _contents(self.options(), self.sources)


@dataclass(kw_only=True)
class Inputs(Opened):
    """With a trait. An origin that is a dataset suits its study."""

    study: Study
    #: The work that the traits with these samples have in common.
    shared: Shared

    def dataset(self, needs: memory.Needs, workers: Workers, progress: Progress) -> Dataset:
        origin = self.origin
        rows = self.study.rows
        if isinstance(origin, Cohort):
            origin = self.origin = self._prepared(origin, needs, workers, progress)
        else:
            snps = len(origin.snps)
            sizes = f"{counted(len(rows), 'sample')} and {counted(snps, 'SNP')}"
            peak = needs.peak(len(rows), snps, snps, self.variant_options, workers.threads)
            if memory.place_for(peak, sizes, workers.threads):
                origin.genotypes.move_to_disk()
                for each in filter(None, (origin.genome, origin.unsearched)):
                    each.genotypes.move_to_disk()
        self.study = with_sex(self.study, self.roster, origin, self.sample_options.sex_covar)
        y = self.study.y
        name = listed([each["prefix"] for each in self.filesets], 3, width=None)
        residual = None if np.isnan(y).any() else self.study.design.residual(y)
        samples = self.study.samples
        review_calls(name, samples, origin.genotypes, origin.snps.variants, residual, workers)
        return origin

    def _prepared(
        self, cohort: Cohort, needs: memory.Needs, workers: Workers, progress: Progress
    ) -> Dataset:
        given = cohort, self.study.rows, self.variant_options, self.sources
        return self.shared.once("dataset", lambda: prepare(*given, needs, workers, progress))

    def fingerprint(self) -> str:
        """The same for the same samples of the same genotype files, and naming none of them."""
        described = repr((_digests(self.filesets), self.study.samples.ids()))
        return hashlib.sha256(described.encode(errors="backslashreplace")).hexdigest()

    def portable(self, workers: Workers) -> "Inputs":
        """With its genotypes read, and no more of its tables than a machine without them needs."""
        origin = self.origin
        known = dict(self.sources.known)
        if isinstance(origin, Cohort):
            origin = self._prepared(origin, memory.Needs(may_use_disk=True), workers, silent)
        for path in filter(None, (self.sample_options.pheno, self.sample_options.covar)):
            known[path] = known[path].without_content()
        sources = Sources(known)
        sources.id_columns = self.sources.id_columns
        return replace(self, origin=origin, sources=sources, reopen=None, cohort=None)

    def recipe(self, folder: Path) -> Recipe:
        """Filesets are located relative to `folder`, so that the two can move together."""
        tables: dict[str, Source] = {}

        def with_copies(options: Options) -> Options:
            copies = {}
            for name, path in _file_options(asdict(options)).items():
                copies[name] = label = f"{path} (as stored by preprocess)"
                tables[label] = Source(label, self.sources[path].content)
            return replace(options, **copies)  # type: ignore[arg-type]

        filesets = [
            each | {key: _relative(each[key], folder) for key in LOCATIONS if key in each}
            for each in self.filesets
        ]
        samples = with_copies(self.sample_options)
        variants = with_copies(self.variant_options)
        rates = self.missing_rates
        about = tables, rates, self.calling, self.readings
        return Recipe(filesets, self.roster, samples, variants, *about)


def _require_samples(study: Study, pcs: int) -> None:
    columns = sum(len(describe(*each).column_names()) for each in study.covariates.items())
    if len(study.rows) < (needed := 3 + columns + pcs):
        raise InputError(
            f"{study.label}: too few samples. There are {len(study.rows)}, and {counted(pcs, 'PC')}"
            f" with {counted(columns, 'covariate column')} need at least {needed}. Lower --pcs, or"
            " use fewer covariates."
        )


def open_files(
    files: GenotypeFiles,
    samples: SampleOptions,
    variants: VariantOptions,
    sources: Sources | None = None,
) -> Opened:
    """`sources` may hold tables that have no file."""
    sources = sources or Sources()
    sources.id_columns = id_columns(samples)
    context = context_of(files, samples.pheno, sources)
    cohort = Cohort(replace(files, context=context), variants.chr_set)
    if files.cross and samples.pheno and samples.missing_code == SampleOptions.missing_code:
        samples = replace(samples, missing_code=f"{samples.missing_code},-")  # As R/qtl writes it.
    sources.known |= sources.for_samples(cohort.samples)
    pheno = cohort.own_table("pheno", samples.pheno, sources)
    samples = replace(samples, pheno=pheno, covar=cohort.own_table("covar", samples.covar, sources))
    rates = None if samples.mind is None else _missing_rates(cohort, variants, sources)
    settings = (cohort.checksums, cohort.roster, cohort.calling, samples, variants, sources)
    return Opened(cohort, *settings, rates, cohort=cohort, readings=cohort.readings())


def _missing_rates(cohort: Cohort, options: VariantOptions, sources: Sources) -> Floats:
    """As in PLINK, over the SNPs that --chr and the lists leave, before the other filters."""
    snps = expected_in_everyone(cohort.variants, candidate_snps(cohort, options, sources)[0])
    everyone = np.arange(len(cohort.samples))
    read = partial(cohort.packed, samples=everyone)
    return missing_rates(read, snps, len(everyone), Workers())


def open_prepared(
    path: Path,
    calling: Calling,
    samples: SampleOptions,
    variants: VariantOptions,
    given: Collection[str],
    sources: Sources,
) -> Opened:
    """The options named in `given` replace the stored ones. Stale statistics are never used."""
    dataset, recipe = read_dataset(path)
    log.info(f"{path}: {counted(len(dataset.rows), 'sample')}, {counted(len(dataset.snps), 'SNP')}")
    sources.known |= recipe.tables | sources.for_samples(recipe.roster.samples)
    fresh = {*given, *(name for option in given for name in _VOIDED.get(option, ()))}
    samples = _override(recipe.sample_options, samples, fresh)
    variants = _override(recipe.variant_options, variants, fresh)
    sources.id_columns = id_columns(samples)
    calling = _override(recipe.calling, calling, fresh)
    before = _contents(asdict(recipe.variant_options) | asdict(recipe.calling), sources)
    now = _contents(asdict(variants) | asdict(calling), sources)
    changes = [flag(name) for name in now if now[name] != before[name] and name != "pcs_given"]
    files = Shared()

    def reopen(changes: str) -> Cohort:
        cohort = files.once("cohort", lambda: _reopen(path, recipe, calling, variants, changes))
        log.warning(
            f"{path} differs from this fit in {changes}, so frequencies, filters and PCs are redone"
            " from the genotype files"
        )
        return cohort

    rates = recipe.missing_rates
    origin: Dataset | Cohort = dataset
    if samples.mind is not None and (rates is None or changes):
        origin = reopen(listed(changes or ["--mind"]))
        rates = _missing_rates(origin, variants, sources)
    settings = recipe.filesets, recipe.roster, calling, samples, variants, sources
    return Opened(origin, *settings, rates, tuple(changes), reopen, readings=recipe.readings or {})


def _relative(prefix: str, folder: Path) -> str:
    return os.path.relpath(Path(prefix).parent.resolve() / Path(prefix).name, folder.resolve())


def _format_of(fileset: dict[str, str]) -> str:
    return next(
        name
        for name, each in FORMATS.items()
        if fileset.keys() & {name, *(suffix[1:] for suffix in each.suffixes[:1])}
    )


def _digests(filesets: list[dict[str, str]]) -> list[list[str]]:
    return [[value for part, value in each.items() if part not in LOCATIONS] for each in filesets]


def _reopen(
    path: Path, recipe: Recipe, calling: Calling, variants: VariantOptions, changes: str
) -> Cohort:
    files: dict[str, Any] = {}
    for each in recipe.filesets:
        files.setdefault(_format_of(each), []).append(str(path / each["prefix"]))
        if "map_file" in each:
            files["map"] = str(path / each["map_file"])
    bgens = [each for each in recipe.filesets if _format_of(each) == "bgen"]
    samples = [str(path / each["sample_file"]) if "sample_file" in each else "" for each in bgens]
    try:
        ids = set(recipe.roster.samples.iid)
        files["context"] = Context(lambda: ids, readings=recipe.readings or {})
        given = GenotypeFiles(**files, **asdict(calling), sample=samples if any(samples) else None)
        cohort = Cohort(given, variants.chr_set)
        if _digests(cohort.checksums) == _digests(recipe.filesets):
            return cohort
    except InputError:
        pass
    raise InputError(
        f"{path}: differs from this fit in {changes}, so its frequencies and PCs do not apply, and"
        " the genotype files it came from have moved or changed. Run whinter preprocess with this"
        " fit's options, or fit from the files."
    )


def _override(stored: Options, new: Options, names: Collection[str]) -> Options:
    return replace(stored, **{name: value for name, value in asdict(new).items() if name in names})


def _file_options(options: dict[str, Any]) -> dict[str, str]:
    return {name: path for name, path in options.items() if name in FILE_OPTIONS and path}


def _contents(options: dict[str, Any], sources: Sources) -> dict[str, Any]:
    return options | {name: sources[path].checksum for name, path in _file_options(options).items()}
