"""The benchmarks that need a user's cohort."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.bench.calibration import analyser, calibrate, simulate_nulls
from whinter_cli.bench.consortium import measure_consortium
from whinter_cli.bench.epistasis import time_epistasis
from whinter_cli.bench.joint import time_joint
from whinter_cli.bench.staging import measure_staging
from whinter_cli.bench.workloads import fit_arguments
from whinter_cli.errors import InputError
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes
from whinter_cli.runtime.progress import silent
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.data import Encoding, GenotypeFiles, SampleOptions, VariantOptions
from whinter_cli.settings.tools import BenchOptions
from whinter_cli.study.inputs import Inputs, open_files
from whinter_cli.study.memory import Needs
from whinter_cli.study.traits import table_trait

SEARCH_METHODS: tuple[str, ...] = (
    "epistasis",
    "calibration",
    "calibration-any",
    "staging",
    "staging-any",
)
SEARCH_METHODS += ("consortium", "joint")


def run_search_method(
    method: str, options: BenchOptions, files: GenotypeFiles, threads: int
) -> Columns:
    if not files:
        raise InputError(f"--methods {method} needs a cohort. Give it with --bed.")
    samples = SampleOptions(options.pheno, options.pheno_name)
    arguments = fit_arguments(files, options.pheno, options.pheno_name)
    opened = open_files(files, samples, VariantOptions(pcs=0))
    inputs = opened.inputs(needs_trait=method == "epistasis")
    name = arguments[1].rpartition("/")[2]
    with Workers(threads) as workers:
        dataset = inputs.dataset(Needs(), workers, silent)
        if method == "epistasis":
            limit = options.time_limit
            return time_epistasis(name, arguments, inputs.study, dataset, threads, limit)
        if method == "joint":
            counts = Standardised(dataset.genotypes, dataset.snps.frequency, workers)
            given = [*files.arguments(), "--threads", str(threads)]
            return time_joint(name, given, inputs.study.samples, counts, options)
        encoding: Encoding = "any" if method.endswith("-any") else "dominant"
        for_dataset = partial(
            analyser, name, inputs.study.samples, encoding=encoding, workers=workers
        )
        if method.startswith("staging"):
            size = len(dataset.rows)
            return measure_staging(name, for_dataset(dataset), size, options.repeats, options.seed)
        if options.pheno:
            traits = _given_nulls(inputs, options.pheno)
        else:
            whole = for_dataset(dataset)("", np.zeros(len(dataset.rows)))
            is_structured = method == "consortium" and whole.relatedness(False).has_structure
            dataset, traits = simulate_nulls(dataset, options.repeats, options.seed, is_structured)
        if method == "consortium":
            panel = for_dataset(dataset)("", np.zeros(len(dataset.rows))).panel(encoding)
            return measure_consortium(name, dataset, panel, traits, options.seed, threads)
        return calibrate(name, for_dataset(dataset), traits)


def _given_nulls(inputs: Inputs, path: str) -> Iterator[tuple[str, Floats]]:
    """Each column is a trait, whose kind is its name less a final number."""
    table = Table(inputs.sources[path], inputs.roster.samples)
    for name in table.value_names:
        y = table_trait(table, name, MissingCodes("NA"))[inputs.study.rows]
        if np.isnan(y).any():
            raise table.source.error(f"column '{name}' has missing values. Give complete traits.")
        yield name.rstrip("0123456789").rstrip("_") or name, y
