"""Fits a model, chooses its step, and gives its pairs their evidence."""

import contextlib
import logging
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from whinter_cli.analysis.fit_genotypes import INBRED, FitGenotypes, fit_genotypes, heterozygosity
from whinter_cli.analysis.joint import JointModel
from whinter_cli.analysis.monitor import Monitor
from whinter_cli.analysis.search import evidence_for_terms, tests_of_terms
from whinter_cli.analysis.setup import Analysis, naming_covariates
from whinter_cli.analysis.tables import choice, model
from whinter_cli.analysis.tables.terms import other_alleles
from whinter_cli.arrays import Flags, Ints
from whinter_cli.genetics.codings import snps_of
from whinter_cli.genetics.encoding import encode, first_encoding, lasso_ids
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.manifest import MODEL
from whinter_cli.io.results.result import Result
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.packed import scratch
from whinter_cli.prediction.predictor import build_predictor
from whinter_cli.prediction.shares import prediction_shares
from whinter_cli.runtime.progress import counted, duration, listed, silent, timed
from whinter_cli.runtime.resources import return_freed_memory
from whinter_cli.settings.analysis import PathOptions, SelectionOptions
from whinter_cli.study.covariates import Design, build_design
from whinter_cli.tuning.candidates import Freedom
from whinter_cli.tuning.job import Job, JobState
from whinter_cli.tuning.large_cohort import suits
from whinter_cli.tuning.outcome import Outcome
from whinter_cli.tuning.random_effects import Backgrounds
from whinter_cli.tuning.sample_fit import Data

log = logging.getLogger(__name__)

#: Fewer bytes of genotypes do not repay being written.
WORTH_MOVING = 1 << 27
#: With fewer bytes of genotypes, the evidence is prepared while the lasso runs.
SMALL_GENOTYPES = 1 << 23


class Plan(NamedTuple):
    """What is to be fitted. With a `freedom`, it is tuned."""

    path: PathOptions
    selection: SelectionOptions
    freedom: Freedom | None
    folds: list[Flags]
    joint: JointModel | None = None
    with_reliability: bool = False

    @property
    def may_be_mixed(self) -> bool:
        path = self.path
        return path.mixed is not False and bool(path.mixed or path.kernel or self.freedom)

    def is_large(self, samples: int) -> bool:
        return bool(self.freedom and suits(samples, self.path, self.freedom))


class FittedPath(NamedTuple):
    job: Job
    #: In the units of the trait and of the design.
    outcome: Outcome
    design: Design
    #: The IDs of the lasso's features.
    ids: Ints
    genotypes: FitGenotypes
    shares: dict[str, float]
    #: With a joint model, the table of values.
    values: Columns


def solve(analysis: Analysis, plan: Plan, may_write: bool = False) -> FittedPath:
    """If it `may_write`, the genotypes wait on disk while a plain lasso has no use for them."""
    study = analysis.study
    if study.given_weights is not None and not (plan.may_be_mixed or plan.freedom):
        study = replace(study, weights=study.given_weights)  # They are part of the loss.
    variants = analysis.variants
    genotypes = _genotypes(analysis, plan)
    dataset = genotypes.dataset
    filled = analysis.with_dataset(dataset)
    design = build_design(dataset.pcs, study.covariates)
    folds = plan.folds
    if folds:
        folds = study.folds_by_genome(plan.selection, folds, analysis.lines())
    coded = (dataset.genotypes, dataset.snps.fill, variants.encoding)
    ids = lasso_ids(*coded, variants.min_carrier_freq)
    ids = ids[snps_of(ids) < len(analysis.dataset.snps)]
    first = first_encoding(variants.encoding)
    backgrounds = Backgrounds(lambda: filled.panel(first), ids, plan.path.kernel)
    features = encode(*coded, ids)
    pcs = 0 if variants.pcs_given else dataset.pcs.shape[1]
    if not (plan.freedom and pcs):
        log.info("Unpenalised: %s", listed(["intercept", *design.names], 40))
    if pcs and not plan.freedom:
        filled.review_pcs()
    is_idle = not (plan.may_be_mixed or plan.freedom)
    if may_write and is_idle and dataset.genotypes.bits.nbytes >= WORTH_MOVING:
        with contextlib.suppress(scratch.NoRoomError):
            dataset.genotypes.move_to_disk()
    data = Data(features, study.response, design.standard, analysis.workers, backgrounds, pcs)
    with naming_covariates(study, design):
        job = Job(data, plan.path, folds, plan.freedom)
    _resume(job, analysis.checkpoint.state(JobState))
    monitor = Monitor(job, analysis, ids, design)
    monitor.announce()
    with timed("Fitting"):
        outcome = job.run(analysis.scanner, monitor, plan.selection.select)
    scored = counted(sum(step.scored for step in outcome.steps), "pair")
    saving = duration(analysis.checkpoint.seconds)
    log.info("The path scored %s in its scans; checkpoints took %s", scored, saving)
    values: Columns = {}
    if plan.joint:
        outcome, values = plan.joint.lend(study, outcome, ids, design)
    shares = prediction_shares(job, outcome, len(dataset.axes))
    outcome = outcome.in_own_units(study.scale, design.scale)
    return FittedPath(job, outcome, design, ids, genotypes, shares, values)


def fit(analysis: Analysis, plan: Plan, with_evidence: bool, may_write: bool) -> Result:
    may_mix = plan.path.mixed is not False
    prepared = None
    # A small lasso leaves a thread idle for much of its time, and memory to spare.
    is_small = analysis.dataset.genotypes.bits.nbytes < SMALL_GENOTYPES
    if with_evidence and is_small and not (plan.may_be_mixed or plan.freedom):
        quiet = replace(analysis, progress=silent)
        prepared = analysis.workers.ahead(partial(tests_of_terms, quiet, may_mix))
    # The solution's copies of the genotypes are gone before the tests.
    result, terms, kinship = _describe(analysis, plan, solve(analysis, plan, may_write))
    if with_evidence:
        return_freed_memory()
        prepared = prepared or partial(tests_of_terms, analysis, may_mix and (kinship or True))
        columns, evidence = evidence_for_terms(analysis, terms, prepared)
        result.tables["support"] |= columns | other_alleles(snps_of(terms), analysis.dataset.snps)
        result.tables |= evidence.tables
        result.manifest["summary"] += evidence.summary
        result.manifest["evidence"] = evidence.facts
    return result


def _describe(
    analysis: Analysis, plan: Plan, solution: FittedPath
) -> tuple[Result, Ints, Kinship | None]:
    """With the selected terms as rows of feature IDs, and any kinship of the kept SNPs."""
    job, outcome, design, ids, genotypes, shares, values = solution
    study = analysis.study
    dataset = analysis.dataset
    unit = float(study.scale.unit)
    steps = outcome.steps
    with timed("Describing the terms"):
        terms, support = model.support_table(job, outcome, dataset, ids, unit)
        tables = model.path_tables(steps, dataset.snps, ids, outcome.selected, outcome.validation)
        tables |= model.design_tables(steps, study, design) | {"support": support}
        if job.freedom:
            tables["tuning"] = model.tuning_table(job.state.trials, outcome, unit)
        encoding = analysis.variants.encoding
        predictor = build_predictor(
            job, outcome, study, encoding, ids, design, *genotypes, plan.with_reliability
        )
        predictor = replace(predictor, is_inbred=heterozygosity(dataset.genotypes) < INBRED)
    manifest = analysis.about() | _about(job, outcome)
    notes = choice.warnings_about(job, outcome, bool(plan.joint))
    manifest |= {"prediction_shares": shares, "notes": notes}
    manifest |= {"summary": choice.describe_choice(job, outcome), "evidence": None}
    if plan.joint:
        tables["values"] = values
        manifest["summary"].append(plan.joint.describe(study.trait))
    for each in (job.whole, *job.folds.fits):
        each.release()
    if plan.with_reliability:
        joint = plan.joint or JointModel(analysis, genotypes, [study])
        predictor = replace(predictor, reliability=joint.reliability(study.trait))
        manifest["notes"].append(choice.RELIABILITY_REVEALS)
        log.warning("%s", choice.RELIABILITY_REVEALS)
    assert job.data.backgrounds is not None
    is_of_kept = len(genotypes.dataset.snps) == len(dataset.snps)
    kinship = job.data.backgrounds.built_kinship if is_of_kept else None
    return Result(MODEL, manifest, tables, predictor), terms, kinship


def _genotypes(analysis: Analysis, plan: Plan) -> FitGenotypes:
    if plan.joint:
        shared = plan.joint.genotypes
        return shared._replace(dataset=shared.dataset.of_rows(analysis.study.rows))
    kind = bool(plan.freedom), plan.is_large(len(analysis.study.rows)), plan.may_be_mixed
    return fit_genotypes(analysis, *kind)


def _resume(job: Job, saved: JobState | None) -> None:
    if saved is None:
        return
    job.state = saved
    steps = saved.steps if saved.ending or not saved.running else saved.running.steps
    done = counted(len(steps), "step"), counted(len(saved.predictors), "fold")
    if job.freedom:
        done = counted(sum(bool(trial.curves) for trial in saved.trials), "candidate"), done[0]
    within = ", within a scan" if saved.running and saved.running.scan else ""
    log.info("Resuming from the checkpoint, after %s and %s%s", *done, within)


def _about(job: Job, outcome: Outcome) -> dict[str, Any]:
    pairs = outcome.pair_gain
    gblup = outcome.gblup_gain
    return {
        "selected_step": outcome.selected,
        "ending": job.state.ending,
        "model": {
            "pair_penalty": outcome.options.pair_penalty if outcome.options.max_order > 1 else None,
            "mixed": outcome.is_mixed,
            "free_terms": outcome.options.free_terms,
            "relaxation": outcome.relaxation,
            "blend": outcome.blend,
            "shrinkage": outcome.shrinkage,
            "kernel": outcome.kernel is not None,
            "mixture": outcome.options.mixture,
            "with_pcs": outcome.options.with_pcs,
            "with_terms": outcome.options.with_terms,
        },
        "polygenic_share": outcome.h2 if outcome.is_mixed else None,
        "kernel": outcome.kernel
        and {"share": outcome.kernel_share, "bandwidth": outcome.kernel.bandwidth},
        "pair_gain": pairs and dict(zip(("gain", "se", "loss_without_pairs"), pairs, strict=True)),
        "gblup_gain": gblup and dict(zip(("gain", "se", "loss_of_gblup"), gblup, strict=True)),
    }
