"""`whinter gxe`: from inputs to a folder of SNPs tested against exposures."""

import logging
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from whinter_cli.association.exposure.main_effects import main_effects
from whinter_cli.association.exposure.scan import Exposure
from whinter_cli.association.exposure.tests import ExposureTests, effective_snps, null_columns
from whinter_cli.association.exposure.within_samples import Responses, WithinSamples
from whinter_cli.association.multiple_testing import Thresholds
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.testing.tails import neglog10_p
from whinter_cli.errors import InputError
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.io.results.result_folder import GXE, table_files, write_result
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.pipeline import gxe_tables, testing
from whinter_cli.pipeline.findings import curve_facts, quantiles
from whinter_cli.pipeline.gxe_tables import POLYGENIC, Tested
from whinter_cli.pipeline.running import Invocation, Run, running
from whinter_cli.pipeline.terms import term_name
from whinter_cli.runtime.progress import counted, listed, log_findings, timed
from whinter_cli.settings.analysis import SIGNIFICANT, EvidenceOptions, ExposureOptions
from whinter_cli.study import memory
from whinter_cli.study.covariates import build_design
from whinter_cli.study.exposures import StudyExposure, find_exposures
from whinter_cli.tuning.cross_fitted import scores_by_chromosome
from whinter_cli.tuning.metrics import pearson

log = logging.getLogger(__name__)

TABLES = ("exposures", "exposure_means", "loci")


@dataclass
class GxeState:
    """The exposures that are done."""

    tested: list[Tested] = field(default_factory=list)


def gxe(
    call: Invocation, options: ExposureOptions, evidence: EvidenceOptions
) -> tuple[Columns, list[str]]:
    """Write the folder, and return the findings and the summary."""
    with running(call, GXE, table_files(TABLES, call.run.format), evidence) as run:
        inputs = run.inputs
        covariates = inputs.study.covariates
        file = inputs.sample_options.covar or (
            inputs.sample_options.pheno if inputs.study.records else None
        )
        exposures = find_exposures(options.exposure or [], inputs.study, file, evidence.min_group)
        names = [each.name for each in exposures] + [POLYGENIC] * options.polygenic
        if len(set(names)) < len(names):
            raise InputError(
                f"{file}: --polygenic adds an exposure '{POLYGENIC}'. Rename that column."
            )
        given = asdict(evidence) | asdict(options) | {"exposure": names}
        checkpoint, _ = run.resume(given | {"condition": run.conditioned})
        columns = build_design(np.zeros((len(inputs.study.y), 0)), covariates, warn=False).names
        widest = max((len(each.columns()) for each in exposures), default=1)
        inputs.further_memory = memory.for_exposure(len(inputs.study.y), len(columns), widest)
        dataset, _ = run.prepare(checkpoint, memory.NO_LASSO, 0, options.mixed)
        with timed("Estimating kinship and structure"):
            relatedness = run.relatedness(dataset, options.mixed)
        snps = relatedness.once(
            ("effective SNPs", evidence.min_group),
            lambda: effective_snps(relatedness.panel, evidence.min_group),
        )
        thresholds = Thresholds(np.array([len(names) * snps]), evidence)
        log.info("A SNP is significant at p below %.2g", thresholds.p(1)[0])
        state = checkpoint.state(GxeState) or GxeState()
        if state.tested:
            log.info(
                "Resuming from the checkpoint, after %s", counted(len(state.tested), "exposure")
            )
        unlisted = {each.name for each in exposures if not options.is_covariate(each.name)}
        for at in range(len(state.tested), len(names)):
            exposure = exposures[at] if at < len(exposures) else _polygenic(run, relatedness)
            test = _test if exposure.owners is None else _test_records
            state.tested.append(test(run, dataset, relatedness, exposure, unlisted, thresholds))
            checkpoint.save_if_due(state, dict)
        with timed("Writing the tables"):
            within = [each.name for each in exposures if each.owners is not None]
            return _write(run, dataset, state.tested, thresholds, given, relatedness, within)


def _test(
    run: Run,
    dataset: Dataset,
    relatedness: Relatedness,
    exposure: StudyExposure,
    unlisted: set[str],
    thresholds: Thresholds,
) -> Tested:
    """`unlisted` are the exposures that are no covariates. They are only confounders."""
    study = run.inputs.study
    min_group = thresholds.options.min_group
    others = {name: values for name, values in study.covariates.items() if name != exposure.name}
    relatedness = relatedness.split_by(exposure.values).for_trait(study.y)
    modifiers = testing.design_for_tests(relatedness, replace(study, covariates=others))
    study = replace(
        study, covariates={name: others[name] for name in others if name not in unlisted}
    )
    design = testing.design_for_tests(relatedness, study)
    columns = exposure.columns()
    kind = f"labels {listed(exposure.labels, 20)}" if exposure.labels else "a number"
    log.info("Exposure %s: %s", exposure.name, kind)
    with run.naming_files(design), timed("Testing the SNPs"):
        adjusted = testing.adjusted_trait(study, design) + study.y.mean()
        matrix, is_curved = null_columns(study.response, design.matrix, columns)
        if is_curved:
            log.info("The trait curves in %s, so its square and cube are covariates", exposure.name)
        model = testing.fit_trait_model(relatedness, study, matrix, min_group, run.call.progress)
        model.require_noise(lambda snp: term_name([snp], dataset.all_snps))
        elsewhere = exposure.elsewhere and {
            chrom: relatedness.firsts(own - own.mean())[None]
            for chrom, own in exposure.elsewhere.items()
        }
        firsts = (relatedness.firsts(columns.T).T, relatedness.firsts(exposure.groups()))
        by_line = Exposure(*firsts, elsewhere)
        products = relatedness.by_line(study.response, modifiers.matrix)[1].T
        slopes = ExposureTests(model, by_line, products, thresholds, run.call.progress).slopes()
        if not np.any(slopes.rows["z"] > 0):
            raise InputError(
                f"no SNP can be tested against '{exposure.name}', as none has {min_group} carriers"
                " and as many others in two of its groups. Use more samples, or lower --min-group."
            )
    uncentred = exposure.uncentred()
    main = main_effects(
        model, slopes.rows, None if uncentred is None else relatedness.firsts(uncentred)
    )
    means = gxe_tables.means_of(exposure, slopes, adjusted, dataset)
    return Tested(
        exposure.name, replace(slopes, main=main), modifiers.names, means, exposure.labels
    )


def _test_records(
    run: Run,
    dataset: Dataset,
    relatedness: Relatedness,
    exposure: StudyExposure,
    unlisted: set[str],
    thresholds: Thresholds,
) -> Tested:
    study = run.inputs.study
    records = study.records
    assert records is not None
    relatedness = relatedness.for_trait(study.y)
    design = testing.design_for_tests(relatedness, study)
    log.info(
        "Exposure %s varies among a sample's records, and is tested within the samples",
        exposure.name,
    )
    with run.naming_files(design), timed("Testing the SNPs"):
        min_group = thresholds.options.min_group
        model = testing.fit_trait_model(
            relatedness, study, design.matrix, min_group, run.call.progress
        )
        owners = relatedness.lines[records.owners] if relatedness.copies else records.owners
        responses = Responses.of(owners, records.adjusted, records.weights, exposure.columns())
        slopes = WithinSamples(model, responses, thresholds).slopes()
        if not np.any(slopes.rows["z"] > 0):
            raise InputError(
                f"no SNP can be tested against '{exposure.name}', as too few samples have records"
                " at several of its values. Use more samples, or merge some of its labels."
            )
    slopes = replace(slopes, main=main_effects(model, slopes.rows, None))
    means = gxe_tables.means_of(exposure, slopes, records.y, dataset)
    return Tested(exposure.name, slopes, design.names, means, exposure.labels)


def _polygenic(run: Run, relatedness: Relatedness) -> StudyExposure:
    """In standard deviations of the whole score."""
    study = run.inputs.study
    panel = relatedness.panel
    counts = relatedness.kinship.counts if relatedness.kinship else panel.counts
    chrom = (relatedness.kinship_chrom if relatedness.kinship else panel.chrom)[: len(counts)]
    if len(np.unique(chrom)) < 2:
        raise InputError(
            "--polygenic leaves a SNP's own chromosome out of the score, and all SNPs are on one or"
            " have none. Give the genotypes of the whole genome, with a map."
        )
    null = NullModel.fit(study.response, testing.design_for_tests(relatedness, study).matrix.T)
    with timed("Fitting the polygenic score"):
        parts = scores_by_chromosome(counts, chrom, null, relatedness.lines, run.call.progress)
    total = np.sum(list(parts.values()), axis=0)
    unit = total.std() or 1.0
    log.info(
        "The polygenic score has a held-out r of %.3f with the adjusted trait",
        pearson(null.theta, total),
    )
    elsewhere = {own: (total - part) / unit for own, part in parts.items()}
    return StudyExposure(POLYGENIC, (total - total.mean()) / unit, elsewhere=elsewhere)


def _write(
    run: Run,
    dataset: Dataset,
    tested: list[Tested],
    thresholds: Thresholds,
    given: dict,
    relatedness: Relatedness,
    within: list[str],
) -> tuple[Columns, list[str]]:
    """`within` are the exposures that vary among a sample's records."""
    table = gxe_tables.exposures_table(tested, dataset.snps, thresholds)
    summary = gxe_tables.summary_lines(tested, dataset.snps, thresholds)
    summary += gxe_tables.partner_lines(tested, dataset.snps, run.call.command)
    log_findings(summary)
    tables = {
        "exposures": table,
        "exposure_means": gxe_tables.means_table(tested),
        "loci": gxe_tables.loci_by_exposure(tested, dataset.all_snps),
    }
    deviates = {each.name: each.slopes.rows["z"] for each in tested}
    facts: dict[str, Any] = {
        "threshold": thresholds.p(1)[0],
        "tests": float(thresholds.tests[0]),
        "linked_kb": relatedness.linkage_distance(thresholds.options.linked_kb) / 1000,
        "within_samples": within,
        "labels": {each.name: each.labels for each in tested},
        "curves": {each.name: curve_facts(each.slopes.curve) for each in tested},
        "quantiles": {name: quantiles(neglog10_p(z[~np.isnan(z)])) for name, z in deviates.items()},
    }
    facts["pcs"] = (np.flatnonzero(relatedness.is_used) + 1).tolist()
    details = run.details(dataset, given) | {"summary": summary, "notes": [], "evidence": facts}
    write_result(run.folder, run.writers(tables), details)
    shown = np.flatnonzero(np.isin(np.asarray(table["verdict"]), SIGNIFICANT))
    return run.with_genes({name: np.asarray(own)[shown] for name, own in table.items()}), summary
