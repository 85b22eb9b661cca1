"""A run's inputs, from PLINK files or from a prepared dataset."""

import logging
import os
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from whinter_cli.arrays import Texts
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Roster
from whinter_cli.io.genotypes.plink import Cohort
from whinter_cli.io.results.dataset_folder import Dataset, Recipe, read_dataset
from whinter_cli.io.text import Source, Sources
from whinter_cli.runtime.progress import Progress, counted, listed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.settings.checks import flag
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions
from whinter_cli.study import memory
from whinter_cli.study.assembly import Study, assemble_study
from whinter_cli.study.covariates import describe
from whinter_cli.study.prepare import prepare

log = logging.getLogger(__name__)

FILE_OPTIONS = ("pheno", "covar", "keep", "remove", "extract", "exclude")
#: Giving the first option anew voids the stored values of the others.
_DEPENDENT = {
    "pheno": ("pheno_name", "family"),
    "pheno_name": ("family",),
    "covar": ("covar_name", "categorical"),
}
Options = TypeVar("Options", SampleOptions, VariantOptions)


@dataclass
class Inputs:
    #: A stored dataset that suits the study, or the files to make one from.
    origin: Dataset | Cohort
    filesets: list[dict[str, str]]
    roster: Roster
    sample_options: SampleOptions
    variant_options: VariantOptions
    sources: Sources
    study: Study

    def __post_init__(self) -> None:
        columns = sum(len(describe(*each).column_names()) for each in self.study.covariates.items())
        needed = 3 + columns + self.variant_options.pcs
        if len(self.study.rows) < needed:
            raise InputError(
                f"{self.study.label}: too few samples. There are {len(self.study.rows)}, and"
                f" {counted(self.variant_options.pcs, 'PC')} with"
                f" {counted(columns, 'covariate column')} need at least {needed}. Lower --pcs, or"
                " use fewer covariates."
            )

    def dataset(
        self,
        path: PathOptions | None,
        folds: int,
        workers: Workers,
        progress: Progress,
        kinship: bool = False,
    ) -> Dataset:
        origin, rows = self.origin, self.study.rows
        in_bim = len(origin.variants) if isinstance(origin, Cohort) else len(origin.snps)

        def memory_for(kept: int) -> int:
            return memory.estimate(
                len(rows), in_bim, kept, self.variant_options, path, folds, workers.threads
            ) + kinship * memory.for_kinship(len(rows), kept, folds * bool(path and path.mixed))

        if isinstance(origin, Cohort):
            self.origin = prepare(
                origin, rows, self.variant_options, self.sources, memory_for, workers, progress
            )
            return self.origin
        memory.require_memory(
            memory_for(in_bim), f"{counted(len(rows), 'sample')} and {counted(in_bim, 'SNP')}"
        )
        return origin

    def snp_ids(self) -> Texts:
        origin = self.origin
        return (origin if isinstance(origin, Cohort) else origin.snps).variants.snp

    def options(self) -> dict[str, Any]:
        return asdict(self.sample_options) | asdict(self.variant_options)

    def checksums(self) -> dict[str, Any]:
        files = {
            name: self.sources[path]
            for name, path in self.options().items()
            if name in FILE_OPTIONS and path
        }
        return {"filesets": self.filesets} | {
            name: {"file": each.name, "sha256": each.checksum} for name, each in files.items()
        }

    def contents(self) -> dict[str, Any]:
        """The options with each file's checksum in place of its path."""
        return (
            {"bed": _digests(self.filesets)}
            | _contents(self.sample_options, self.sources)
            | _contents(self.variant_options, self.sources)
        )

    def recipe(self, folder: Path) -> Recipe:
        """Filesets are located relative to `folder`, so that the two can move together."""
        tables: dict[str, Source] = {}

        def with_copies(options: Options) -> Options:
            copies = {}
            for name, path in asdict(options).items():
                if name in FILE_OPTIONS and path:
                    copies[name] = label = f"{path} (as stored by preprocess)"
                    tables[label] = Source(label, self.sources[path].content)
            return replace(options, **copies)  # type: ignore[arg-type]

        return Recipe(
            [each | {"prefix": _relative(each["prefix"], folder)} for each in self.filesets],
            self.roster,
            with_copies(self.sample_options),
            with_copies(self.variant_options),
            tables,
        )


def from_files(
    files: GenotypeFiles, samples: SampleOptions, variants: VariantOptions, needs_trait: bool = True
) -> Inputs:
    cohort, sources = Cohort(files), Sources()
    study = assemble_study(cohort.roster, samples, sources, needs_trait)
    return Inputs(cohort, cohort.checksums, cohort.roster, samples, variants, sources, study)


def from_prepared(
    path: Path, samples: SampleOptions, variants: VariantOptions, given: Collection[str]
) -> Inputs:
    """The options named in `given` replace the stored ones. Stale statistics are never used."""
    dataset, recipe = read_dataset(path)
    log.info(
        "%s: %s, %s", path, counted(len(dataset.rows), "sample"), counted(len(dataset.snps), "SNP")
    )
    sources, fresh = Sources(dict(recipe.tables)), {*given}
    fresh.update(name for option in given for name in _DEPENDENT.get(option, ()))
    samples, variants = (
        _override(recipe.sample_options, samples, fresh),
        _override(recipe.variant_options, variants, fresh),
    )
    study = assemble_study(recipe.roster, samples, sources)
    before, now = _contents(recipe.variant_options, sources), _contents(variants, sources)
    changes = [flag(name) for name in now if now[name] != before[name]]
    if not np.array_equal(study.rows, dataset.rows):
        changes.append(f"its samples ({len(dataset.rows):,} prepared, {len(study.rows):,} now)")
    origin = _reopen(path, recipe, listed(changes)) if changes else dataset
    return Inputs(origin, recipe.filesets, recipe.roster, samples, variants, sources, study)


def _relative(prefix: str, folder: Path) -> str:
    return os.path.relpath(Path(prefix).parent.resolve() / Path(prefix).name, folder.resolve())


def _digests(filesets: list[dict[str, str]]) -> list[list[str]]:
    return [[each[part] for part in ("bed", "bim", "fam")] for each in filesets]


def _reopen(path: Path, recipe: Recipe, changes: str) -> Cohort:
    try:
        cohort = Cohort(GenotypeFiles([str(path / each["prefix"]) for each in recipe.filesets]))
        if _digests(cohort.checksums) == _digests(recipe.filesets):
            log.warning(
                "%s differs from this fit in %s, so frequencies, filters and PCs are redone from"
                " the PLINK files",
                path,
                changes,
            )
            return cohort
    except InputError:
        pass
    raise InputError(
        f"{path}: differs from this fit in {changes}, so its frequencies and PCs do not apply, and"
        " the PLINK files it came from have moved or changed. Run whinter preprocess with this"
        " fit's options, or fit with --bed."
    )


def _override(stored: Options, new: Options, names: Collection[str]) -> Options:
    return replace(stored, **{name: value for name, value in asdict(new).items() if name in names})


def _contents(options: Options, sources: Sources) -> dict[str, Any]:
    return {
        name: sources[value].checksum if name in FILE_OPTIONS and value else value
        for name, value in asdict(options).items()
    }
