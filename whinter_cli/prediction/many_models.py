"""`whinter predict` with the models of many traits."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from whinter_cli.errors import InputError
from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.manifest import MANY_TRAITS, MODEL
from whinter_cli.io.results.result import Result, ResultFolder
from whinter_cli.io.tables.table import open_table
from whinter_cli.io.text import Sources
from whinter_cli.prediction.predict import predict
from whinter_cli.runtime.progress import Progress, silent
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.data import GenotypeFiles, PredictOptions
from whinter_cli.study.context import context_of, id_columns

log = logging.getLogger(__name__)


def open_models(path: Path) -> ResultFolder:
    has_many = (path / MANY_TRAITS.manifest_name).exists()
    return ResultFolder(path, MANY_TRAITS if has_many else MODEL)


def open_cohort(
    folder: Result, files: GenotypeFiles, options: PredictOptions, sources: Sources
) -> Cohort:
    """It is read as the model's own genotypes were, wherever it could be."""
    first = folder.of_trait(folder.traits()[0]) if folder.traits() else folder
    if first.kind != MODEL:
        raise InputError(f"{folder.name}: holds no model. Give the result of whinter fit.")
    sources.id_columns = id_columns(options, first.manifest["options"].get("id_col"))
    context = context_of(files, options.pheno, sources)
    if files.matrix or files.cross or files.hapmap:
        model = first.predictor()
        variants = model.snps.variants
        readings = first.manifest.get("readings", {})
        if "readings" in first.manifest and not model.is_inbred:
            readings = {"counts": "0:2"} | readings
        is_unnamed = {*variants.allele, *variants.other} == {"A", "B"}
        known = {"snps": set(variants.snp), "readings": readings, "has_unnamed_alleles": is_unnamed}
        context = replace(context, is_scored=True, **known)  # type: ignore[arg-type]
    return Cohort(replace(files, context=context), options.chr_set)


def predict_all(
    folder: Result,
    cohort: Cohort,
    options: PredictOptions,
    workers: Workers,
    report_matches: Callable[[Columns], None],
    progress: Progress,
    sources: Sources,
) -> Columns:
    """As `predict`. For many traits, both tables start with a `trait` column."""
    sources.known |= sources.for_samples(cohort.samples)
    if folder.kind == MODEL:
        return predict(folder, cohort, options, workers, report_matches, progress, sources)
    traits = folder.traits()
    split = options.records and folder.manifest["options"].get("joint_by")
    if options.pheno_name and not split:
        raise InputError(
            f"{folder.name}: holds many traits, and each is compared with the column of its own"
            " name. Leave out --pheno-name, or give --model one trait's folder."
        )
    sources.tables = Shared()
    pheno = open_table(sources, options.pheno, cohort.samples) if options.pheno else None
    labels = {*pheno.columns([pheno.require(split, "--records")])[0]} if pheno and split else ()
    scores: dict[str, Columns] = {}
    matches: dict[str, Columns] = {}
    try:
        for trait in traits:
            log.info("Trait: %s", trait)
            chosen = options if split else replace(options, pheno_name=trait)
            if pheno and not (trait in labels if split else pheno.find(trait)):
                lacking = f"{split or 'column'} '{trait}'"
                log.warning("%s: has no %s to compare with", pheno.source.name, lacking)
                chosen = replace(options, pheno=None, records=None)
            keep = partial(matches.__setitem__, trait)
            model = folder.of_trait(trait)
            scores[trait] = predict(model, cohort, chosen, workers, keep, silent, sources)
            progress("Traits", len(scores) / len(traits))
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
            [part if isinstance(part, np.ndarray) else np.array(part, object) for part in parts]
        )
    return stacked
