"""Fits the model of all the traits, before each is tuned by itself."""

import contextlib
import logging
from dataclasses import replace
from functools import partial

import numpy as np

from whinter_cli.analysis.fit_genotypes import fit_genotypes, for_hybrids
from whinter_cli.analysis.joint import JointModel
from whinter_cli.analysis.setup import Analysis
from whinter_cli.arrays import Ints
from whinter_cli.errors import InputError
from whinter_cli.io.results.destination import destination
from whinter_cli.io.results.manifest import MODEL
from whinter_cli.lmm.costs import LONGEST_SIDE
from whinter_cli.pipeline.running import Invocation, running
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.runtime.progress import counted
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.settings.analysis import MOST_JOINT, EvidenceOptions, RunOptions
from whinter_cli.study.assembly import Study
from whinter_cli.study.inputs import Opened
from whinter_cli.study.memory import Needs, for_joint

log = logging.getLogger(__name__)


def require_quantitative(study: Study) -> None:
    if study.family != "gaussian":
        raise InputError(
            f"{study.label}: --joint takes quantitative traits, and this one is {study.family}. Fit"
            " it by itself, or pass --family gaussian."
        )


def fit_jointly(
    call: Invocation, opened: Opened, traits: list[str], evidence: EvidenceOptions
) -> tuple[Invocation, Opened]:
    """With the model in the call, and one dataset for all the traits. A trait that cannot be read
    is passed over here, and its own run says why."""
    if len(traits) > MOST_JOINT:
        raise InputError(
            f"--joint takes at most {MOST_JOINT} traits, and there are {len(traits):,}. Name some"
            " that are related with --pheno-name."
        )
    studies = {}
    for trait in traits:
        with listening(Recorder(), alone=True), contextlib.suppress(InputError):
            require_quantitative(study := opened.study_of(trait))
            studies[trait] = study
    if not studies:
        return call, opened
    assert call.workers is not None
    inputs = opened.inputs_for(_of_everyone(opened, list(studies.values())))
    size = len(inputs.study.rows)
    log.info("Fitting %s together, in %s", counted(len(studies), "trait"), counted(size, "sample"))
    further = for_joint(size, len(studies), sum(len(each.rows) for each in studies.values()))
    dataset = inputs.dataset(Needs(further_bytes=further), call.workers, call.progress)
    means = evidence, call.workers, ThreadScanner(call.workers)
    everyone = Analysis(inputs.study, dataset, inputs.variant_options, *means)
    everyone = replace(
        everyone, rare_snps=len(dataset.unsearched.snps) if dataset.unsearched else 0
    )
    everyone = for_hybrids(everyone, "encoding" in call.given)
    genotypes = fit_genotypes(everyone, True, size > LONGEST_SIDE, True)
    if not everyone.variants.pcs_given:
        genotypes = genotypes._replace(dataset=genotypes.dataset.without_pcs())
    shared = {"origin": everyone.dataset, "variant_options": everyone.variants}
    opened = replace(opened, **shared, roster=inputs.roster, is_joint=True)  # type: ignore[arg-type]
    finished = filter(None, (_finished_study(call, opened, trait, evidence) for trait in studies))
    if not (usable := list(finished)):
        return call, opened
    return replace(call, joint=JointModel(everyone, genotypes, usable)), opened


def _of_everyone(opened: Opened, studies: list[Study]) -> Study:
    """With no trait, and with the covariates that a sample has whatever the trait."""
    rows: Ints = np.unique(np.concatenate([study.rows for study in studies]))
    places = np.searchsorted(rows, np.concatenate([study.rows for study in studies]))
    covariates = {}
    for name in studies[0].covariates:
        if all(name in study.covariates for study in studies):
            values = np.concatenate([study.covariates[name] for study in studies])
            column = np.empty(len(rows), values.dtype)
            column[places] = values
            if np.all(column[places] == values):
                covariates[name] = column
    samples = opened.roster.samples[rows]
    return Study(
        rows, samples, np.full(len(rows), np.nan), "gaussian", "", studies[0].label, covariates
    )


def _finished_study(
    call: Invocation, opened: Opened, trait: str, evidence: EvidenceOptions
) -> Study | None:
    """As the trait's own run will have it, with its weights and any covariate of sex."""
    quiet = Invocation(RunOptions(), workers=call.workers)
    with (
        listening(Recorder(), alone=True),
        contextlib.suppress(InputError),
        destination(None, MODEL, (), quiet.run) as target,
        running(quiet, target, partial(opened.inputs, trait), evidence) as run,
    ):
        return run.analysis({}, Needs()).study
    return None
