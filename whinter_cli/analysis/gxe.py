"""Tests every SNP against each exposure."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from whinter_cli.analysis.hazards import hazard_trends
from whinter_cli.analysis.setup import Analysis, distribution, residual_of
from whinter_cli.analysis.tables import exposures as tables
from whinter_cli.analysis.tables import for_meta
from whinter_cli.analysis.tables.exposures import POLYGENIC, TestedExposure
from whinter_cli.analysis.tables.findings import curve_facts, quantiles
from whinter_cli.association.constants import MOST_FINDINGS
from whinter_cli.association.exposure.by_record import RecordModel, RecordTests
from whinter_cli.association.exposure.main_effects import main_effects
from whinter_cli.association.exposure.scan import Exposure
from whinter_cli.association.exposure.tests import (
    ExposureTests,
    Slopes,
    effective_snps,
    null_columns,
)
from whinter_cli.association.multiple_testing import Thresholds
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import snps_of
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.manifest import GXE
from whinter_cli.io.results.result import Result
from whinter_cli.lmm.families import Gaussian
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import counted, listed, timed
from whinter_cli.settings.analysis import SIGNIFICANT, ExposureOptions
from whinter_cli.study.covariates import Design, build_design
from whinter_cli.study.exposures import StudyExposure
from whinter_cli.tuning.cross_fitted import scores_by_chromosome
from whinter_cli.tuning.metrics import pearson

log = logging.getLogger(__name__)


@dataclass
class GxeState:
    """The exposures that are done."""

    tested: list[TestedExposure] = field(default_factory=list)


def test_exposures(
    analysis: Analysis, exposures: list[StudyExposure], options: ExposureOptions, unlisted: set[str]
) -> Result:
    """`unlisted` are the exposures that are no covariates. They are only confounders."""
    min_group = analysis.evidence.min_group
    count = len(exposures) + options.polygenic
    relatedness = analysis.relatedness(options.mixed)
    snps = relatedness.once("effective SNPs", lambda: effective_snps(relatedness.panel, min_group))
    thresholds = Thresholds(np.array([count * snps]), analysis.evidence)
    log.info("A SNP is significant at p below %.2g", thresholds.p(1)[0])
    state = analysis.checkpoint.state(GxeState) or GxeState()
    tested = state.tested
    if tested:
        log.info("Resuming from the checkpoint, after %s", counted(len(tested), "exposure"))
    records = analysis.study.records
    named = [each.name for each in exposures if each.owners is not None]
    rivals = list(dict.fromkeys([*named, *(records.covariates if records else ())]))
    for at in range(len(tested), count):
        exposure = exposures[at] if at < len(exposures) else _polygenic(analysis, relatedness)
        tested.append(_test(analysis, relatedness, exposure, unlisted, rivals, thresholds))
        analysis.checkpoint.save_if_due(state, dict)
    dataset = analysis.dataset
    scale = analysis.study.scale
    facts: dict[str, Any] = {
        "threshold": thresholds.p(1)[0],
        "tests": float(thresholds.tests[0]),
        "linked_kb": relatedness.linkage_distance(analysis.evidence.linked_kb) / 1000,
        "within_samples": [each.name for each in exposures if each.owners is not None],
        "labels": {each.name: each.labels for each in tested},
        "families": {each.name: each.family for each in tested},
        "curves": {each.name: curve_facts(each.slopes.curve, scale) for each in tested},
        "quantiles": {each.name: quantiles(each.slopes.rows["z"]) for each in tested},
        "values": {each.name: each.values for each in tested},
        "signs_of_curve": {
            each.name: {
                name: [
                    value / (scale.unit if len(each.labels) > 2 else each.unit)
                    for value in estimate
                ]
                for name, estimate in each.slopes.signs_of_curve.items()
            }
            for each in tested
        },
        "pcs": (np.flatnonzero(relatedness.is_used) + 1).tolist(),
    }
    if analysis.study.follow_up:
        facts["hazard_trends"] = {each.name: each.hazard_trends for each in tested}
    summary = tables.summary_lines(tested, dataset.snps, thresholds)
    manifest = analysis.about() | {"summary": summary, "evidence": facts}
    if "gaussian" in facts["families"].values():
        manifest["family"] = "gaussian"
    found: dict[str, Columns] = {
        "exposures": tables.exposures_table(tested, dataset.snps, thresholds, scale),
        "exposure_means": tables.means_table(tested),
        "loci": tables.loci_by_exposure(tested, dataset.all_snps, scale),
        "common_pairs": {**tested[0].common_pairs},
    }
    return Result(GXE, manifest, found)


def _test(
    analysis: Analysis,
    relatedness: Relatedness,
    exposure: StudyExposure,
    unlisted: set[str],
    rivals: list[str],
    thresholds: Thresholds,
) -> TestedExposure:
    """`rivals` are the columns of the records that compete with an exposure among them."""
    study = analysis.study
    if study.follow_up and (exposure.labels or len(np.unique(exposure.values)) == 2):
        log.info("Each label of %s has its own baseline hazard", exposure.name)
        study = replace(study, follow_up=study.follow_up.split_by(exposure.groups()))
        analysis = replace(analysis, study=study)
    trends = {}
    others = {name: values for name, values in study.covariates.items() if name != exposure.name}
    modifiers = analysis.design(relatedness, others)
    names = modifiers.names
    columns = exposure.columns()
    uncentred = exposure.uncentred()
    if (records := study.records) and exposure.owners is not None:
        log.info("Exposure %s varies among a sample's records", exposure.name)
        model = analysis.baseline(relatedness, modifiers).model
        varying = {name: records.columns[name] for name in rivals if name != exposure.name}
        slopes, names = _by_record(analysis, model, exposure, modifiers, varying, thresholds)
        drawn = records.y
    else:
        kind = f"labels {listed(exposure.labels, 20)}" if exposure.labels else "a number"
        log.info("Exposure %s: %s", exposure.name, kind)
        covariates = {name: values for name, values in others.items() if name not in unlisted}
        design = analysis.design(relatedness, covariates)
        matrix, is_curved = null_columns(study.response, design.standard, columns)
        if is_curved:
            log.info("The trait curves in %s, so its square and cube are covariates", exposure.name)
        by_value = relatedness.split_by(exposure.values)
        model, _, residual = analysis.baseline(by_value, design, matrix)
        firsts = model.relatedness.firsts
        elsewhere = exposure.elsewhere and {
            chrom: firsts(score - score.mean())[None] for chrom, score in exposure.elsewhere.items()
        }
        by_line = Exposure(firsts(columns.T).T, firsts(exposure.groups()), elsewhere)
        products = model.relatedness.by_line(study.response, modifiers.standard)[1].T
        with timed("Testing the SNPs"):
            tests = ExposureTests(model, by_line, products, thresholds, analysis.progress)
            slopes = tests.slopes()
        if study.follow_up:
            found = slopes.rows["key"][np.isin(slopes.verdict, SIGNIFICANT)][:MOST_FINDINGS]
            terms = [tests.term(key).columns for key in found.tolist()]
            fixed = [*design.names, exposure.name]
            snps = analysis.dataset.all_snps
            trends = hazard_trends(model, fixed, snps, snps_of(found[:, 0]), terms)
        uncentred = None if uncentred is None else firsts(uncentred)
        drawn = residual + study.y.mean()
    if not np.any(slopes.rows["z"] > 0):
        raise InputError(
            f"{study.label}: no SNP can be tested against '{exposure.name}', as none has"
            f" {analysis.evidence.min_group} carriers and as many others in two of its groups. Use"
            " more samples, or lower --min-group."
        )
    slopes = replace(slopes, main=main_effects(model, slopes.rows, uncentred))
    means = tables.means_of(exposure, slopes, drawn, analysis.dataset)
    about = (exposure.labels, model.family.name, exposure.unit)
    common = {**for_meta.common_pairs_table(analysis, model)}
    shared: Any = trends, _values(analysis, exposure), common
    return TestedExposure(exposure.name, slopes, names, means, *about, *shared)


def _by_record(
    analysis: Analysis,
    model: TraitModel,
    exposure: StudyExposure,
    of_samples: Design,
    varying: dict[str, np.ndarray],
    thresholds: Thresholds,
) -> tuple[Slopes, list[str]]:
    """With the names of the columns that competed."""
    study = analysis.study
    records = study.records
    assert records is not None
    relatedness = model.relatedness
    design = build_design(np.zeros((len(records.y), 0)), varying)
    modifiers = np.hstack([of_samples.standard[records.owners], design.standard])
    adjusted = study.scale.standard(records.adjusted)
    columns = exposure.columns()
    given = RecordModel(
        relatedness.lines[records.owners] if relatedness.copies else records.owners,
        adjusted,
        study.scale.standard(records.y) - adjusted,
        records.weights * records.sample_variance / records.error_variance,
        null_columns(Gaussian(adjusted), modifiers, columns)[0].T,
    )
    by_record = Exposure(columns, exposure.groups())
    with timed("Testing the SNPs"):
        tests = RecordTests(model, given, by_record, modifiers.T, thresholds, analysis.progress)
        return tests.slopes(), of_samples.names + design.names


def _values(analysis: Analysis, exposure: StudyExposure) -> dict[str, float]:
    """Its distribution, and for two values those and the z of its correlation with the trait."""
    column = exposure.uncentred()
    if exposure.labels or exposure.elsewhere:
        return {}
    values = distribution(exposure.values)
    if len(seen := np.unique(exposure.values)) == 2:
        values |= {"low": float(seen[0]), "high": float(seen[1])}
        if column is not None:
            residual = residual_of(analysis.study, build_design(np.zeros((len(column), 0)), {}))
            values["z"] = float(np.nan_to_num(pearson(residual, column)) * np.sqrt(len(column)))
    return values


def _polygenic(analysis: Analysis, relatedness: Relatedness) -> StudyExposure:
    """In standard deviations of the whole score."""
    study = analysis.study
    panel = relatedness.panel
    counts = relatedness.kinship.counts if relatedness.kinship else panel.counts
    chrom = (relatedness.kinship_chrom if relatedness.kinship else panel.chrom)[: len(counts)]
    if len(np.unique(chrom)) < 2:
        raise InputError(
            "--polygenic leaves a SNP's own chromosome out of the score, and all SNPs are on one or"
            " have none. Give the genotypes of the whole genome, with a map."
        )
    null = NullModel.fit(study.response, analysis.design(relatedness).standard.T)
    with timed("Fitting the polygenic score"):
        parts = scores_by_chromosome(counts, chrom, null, relatedness.lines, analysis.progress)
    total = np.sum(list(parts.values()), axis=0)
    unit = total.std() or 1.0
    r = pearson(null.theta, total)
    log.info("The polygenic score has a held-out r of %.3f with the adjusted trait", r)
    elsewhere = {number: (total - part) / unit for number, part in parts.items()}
    return StudyExposure(POLYGENIC, (total - total.mean()) / unit, elsewhere=elsewhere)
