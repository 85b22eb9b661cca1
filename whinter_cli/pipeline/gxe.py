"""`whinter gxe`: from inputs to a folder of SNPs tested against exposures."""

import logging
from dataclasses import asdict, replace

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.inference.exposure_search import (
    Slopes,
    background_columns,
    find_slopes,
    independent_snps,
)
from whinter_cli.inference.exposure_test import Exposure
from whinter_cli.inference.groundwork import Groundwork
from whinter_cli.inference.tails import neglog10_p
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.io.results.result_folder import GXE, table_files, table_writers, write_result
from whinter_cli.pipeline import gxe_tables, testing
from whinter_cli.pipeline.findings import quantiles
from whinter_cli.pipeline.running import Invocation, Run, running
from whinter_cli.pipeline.terms import term_name
from whinter_cli.runtime.progress import listed, log_findings, timed
from whinter_cli.settings.analysis import EvidenceOptions, PathOptions
from whinter_cli.solver.problem import Problem
from whinter_cli.study.exposures import StudyExposure, find_exposures

log = logging.getLogger(__name__)

TABLES = ("exposures", "exposure_means", "loci")


def gxe(
    call: Invocation,
    names: list[str],
    covariates: list[str] | None,
    mixed: bool,
    options: EvidenceOptions,
) -> tuple[Columns, list[str]]:
    """Write the folder, and return the findings and the summary. `covariates` are those that
    --covar-name listed, which the inputs have read together with the exposures."""
    with running(call, GXE, table_files(TABLES, call.run.format), options.rank_normal) as run:
        inputs = run.inputs
        exposures = find_exposures(
            names, inputs.study.covariates, inputs.sample_options.covar, options.min_group
        )
        given = asdict(options) | {"exposure": [each.name for each in exposures], "mixed": mixed}
        dataset, _ = run.prepare(run.resume(given)[0], PathOptions(), 0, mixed)
        with timed("Relating the samples"):
            groundwork = testing.build_groundwork(
                dataset, inputs.variant_options, mixed, run.workers
            )
        tests = len(exposures) * independent_snps(groundwork.panel, options)
        log.info("A SNP passes at p below %.2g", (options.fdr or options.alpha) / tests)
        unlisted = {each.name for each in exposures if not _is_listed(each.name, covariates)}
        found = [
            _test(run, dataset, groundwork, each, unlisted, options, tests) for each in exposures
        ]
        with timed("Writing the tables"):
            slopes, adjusted = zip(*found, strict=True)
            table = gxe_tables.exposures_table(exposures, slopes, dataset.snps, tests, options)
            shown = np.flatnonzero(np.asarray(table["verdict"]) == "interaction")
            findings: Columns = {name: np.asarray(column)[shown] for name, column in table.items()}
            summary = gxe_tables.summary_lines(exposures, slopes, dataset.snps, tests, options)
            log_findings(summary)
            tables = (
                table,
                gxe_tables.means_table(exposures, slopes, adjusted, dataset),
                gxe_tables.loci_by_exposure(exposures, slopes, dataset.snps),
            )
            facts = {
                "threshold": (options.fdr or options.alpha) / tests,
                "quantiles": {
                    each.name: quantiles(neglog10_p(own.rows["z"][~np.isnan(own.rows["z"])]))
                    for each, own in zip(exposures, slopes, strict=True)
                },
            }
            details = run.details(dataset, given) | {
                "summary": summary,
                "notes": [],
                "evidence": facts,
            }
            write_result(
                run.folder,
                table_writers(dict(zip(TABLES, tables, strict=True)), call.run.format),
                details,
            )
    return findings, summary


def _is_listed(name: str, covariates: list[str] | None) -> bool:
    spellings = {
        part.strip().casefold() for item in covariates or [] for part in (item, *item.split(","))
    }
    return not covariates or name.casefold() in spellings


def _test(
    run: Run,
    dataset: Dataset,
    groundwork: Groundwork,
    exposure: StudyExposure,
    unlisted: set[str],
    options: EvidenceOptions,
    tests: float,
) -> tuple[Slopes, Floats]:
    """With the trait less the other covariates."""
    study, left_out = run.inputs.study, unlisted | {exposure.name}
    study = replace(
        study, covariates={k: v for k, v in study.covariates.items() if k not in left_out}
    )
    groundwork = groundwork.split_by(exposure.values).for_trait(study.y)
    design, columns = testing.design_for_tests(groundwork, study), exposure.columns()
    log.info(
        "Exposure %s: %s",
        exposure.name,
        f"labels {listed(exposure.labels, 20)}" if exposure.labels else "a number",
    )
    with run.naming_files(design), timed("Testing the SNPs"):
        adjusted = Problem(study.y, design.matrix, study.family).null_theta + study.y.mean()
        matrix, is_curved = background_columns(study.y, study.family, design.matrix, columns)
        if is_curved:
            log.info("The trait curves in %s, so its square and cube are covariates", exposure.name)
        baseline = testing.build_baseline(
            groundwork, study, replace(design, matrix=matrix), options.min_group, run.call.progress
        )
        baseline.require_noise(lambda snp: term_name([snp], dataset.snps))
        by_line = Exposure(
            groundwork.by_line(columns.T, "binomial").T,
            groundwork.by_line(exposure.groups(), "binomial"),
        )
        slopes = find_slopes(
            baseline,
            by_line,
            options,
            tests,
            groundwork.linkage_distance(options.linked_kb),
            run.call.progress,
        )
        if not np.any(slopes.rows["z"] > 0):
            raise InputError(
                f"no SNP can be tested against '{exposure.name}', as none has {options.min_group}"
                " carriers and as many others in two of its groups. Use more samples, or lower"
                " --min-group."
            )
    return slopes, adjusted
