"""`whinter predict` with the models of many traits."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from whinter_cli.errors import InputError
from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.io.results.model_folder import MODEL, ModelFolder
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.io.results.traits_folder import TraitsFolder, holds_many_traits
from whinter_cli.io.tables.table import open_table
from whinter_cli.io.text import Sources
from whinter_cli.prediction.predict import predict
from whinter_cli.runtime.progress import Progress, silent
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.data import PredictOptions

log = logging.getLogger(__name__)


def open_models(path: Path) -> ModelFolder | TraitsFolder:
    if not holds_many_traits(path):
        return ModelFolder(path)
    folder = TraitsFolder(path)
    if folder.trait_kind is not MODEL or not folder.folders:
        raise InputError(f"{path}: holds no model. Give the --out folder of whinter fit.")
    return folder


def predict_all(
    folder: ModelFolder | TraitsFolder,
    cohort: Cohort,
    options: PredictOptions,
    workers: Workers,
    report_matches: Callable[[Columns], None],
    progress: Progress,
) -> Columns:
    """As `predict`. For many traits, both tables start with a `trait` column."""
    sources = Sources()
    if isinstance(folder, ModelFolder):
        return predict(folder, cohort, options, workers, report_matches, progress, sources)
    if options.pheno_name:
        raise InputError(
            f"{folder.path}: holds many traits, and each is compared with the column of its own"
            " name. Leave out --pheno-name, or give --model one trait's folder."
        )
    sources.tables = Shared()
    pheno = open_table(sources, options.pheno, cohort.samples) if options.pheno else None
    scores: dict[str, Columns] = {}
    matches: dict[str, Columns] = {}
    try:
        for trait, path in folder.folders.items():
            log.info("Trait: %s", trait)
            own = replace(options, pheno_name=trait)
            if pheno and not pheno.find(trait):
                log.warning("%s: has no column '%s' to compare with", pheno.source.name, trait)
                own = replace(options, pheno=None)
            keep = partial(matches.__setitem__, trait)
            scores[trait] = predict(ModelFolder(path), cohort, own, workers, keep, silent, sources)
            progress("Traits", len(scores) / len(folder.folders))
    finally:
        if matches:
            report_matches(_stacked(matches))
    return _stacked(scores)


def _stacked(tables: dict[str, Columns]) -> Columns:
    names = list(next(iter(tables.values())))
    lengths = [len(table[names[0]]) for table in tables.values()]
    stacked: Columns = {"trait": np.array(list(tables), object).repeat(lengths)}
    for name in names:
        parts = [table[name] for table in tables.values()]
        stacked[name] = np.concatenate(
            [own if isinstance(own, np.ndarray) else np.array(own, object) for own in parts]
        )
    return stacked
