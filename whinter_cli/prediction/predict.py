"""`whinter predict`: scores for another cohort, from the training cohort's statistics alone."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from whinter_cli.arrays import Calls, Floats, Ints
from whinter_cli.association.normal_scores import normal_scores
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry import projection
from whinter_cli.genetics.covariates import OWN
from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.predictor import Predictor
from whinter_cli.io.results.result import Result
from whinter_cli.io.tables.table import open_table
from whinter_cli.io.tables.values import MissingCodes
from whinter_cli.io.text import Sources
from whinter_cli.lmm.families import FAMILIES
from whinter_cli.prediction.accuracy import log_accuracy, observed_trait
from whinter_cli.prediction.alignment import Alignment
from whinter_cli.prediction.covariates import covariate_columns
from whinter_cli.prediction.polygenic_score import polygenic_scores
from whinter_cli.prediction.shares import in_words, parts_left_out
from whinter_cli.runtime.progress import Progress, counted, listed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.data import PredictOptions
from whinter_cli.study import missing_calls
from whinter_cli.study.assembly import apply_filters, listed_filters, mind_filter

log = logging.getLogger(__name__)

#: Enough SNPs to show which samples lack many calls.
SAMPLED_SNPS = 1000
#: A part of the model is worth a warning if it carries this share of the prediction.
NOTABLE_SHARE = 0.05


def predict(
    folder: Result,
    cohort: Cohort,
    options: PredictOptions,
    workers: Workers,
    report_matches: Callable[[Columns], None],
    progress: Progress,
    sources: Sources,
) -> Columns:
    """`report_matches` gets the table of matches even when a missing SNP then stops the run."""
    model = folder.predictor()
    tables = {name: getattr(options, name) for name in ("pheno", "covar")}
    held = {name: cohort.own_table(name, path, sources) for name, path in tables.items() if path}
    options = replace(options, **held)  # type: ignore[arg-type]
    steps = _steps(options.step, model, folder.name)
    filters = listed_filters(cohort.samples, sources, options.keep, options.remove)
    rates = _missing_rates(cohort, every_snp=options.mind is not None, workers=workers)
    filters |= mind_filter(options.mind, rates[0])
    rows, _ = apply_filters(filters, len(cohort.samples), cohort.roster.name)
    samples = cohort.samples[rows]
    codes = MissingCodes(options.missing_code or model.missing_code)
    y = None
    if options.pheno:
        table = open_table(sources, options.pheno, cohort.samples)
        y = observed_trait(folder, model, table, options, cohort.roster, codes)[rows]
    elif options.records:
        raise InputError("--records names columns of --pheno. Pass that file too.")
    if folder.manifest["options"].get("rank_normal"):
        log.info("The model was fitted to normal scores, and predicts on their scale")
        if y is not None:
            y[~np.isnan(y)] = normal_scores(y[~np.isnan(y)])
    covariates = np.zeros((len(rows), 0))
    if _uses_covariates(folder, model, options):
        covar = open_table(sources, options.covar, cohort.samples) if options.covar else None
        covariates = covariate_columns(model, covar, cohort.roster, rows, codes)
    if incomplete := int(np.isnan(covariates).any(axis=1).sum()):
        whom = counted(incomplete, "sample")
        log.warning(f"{options.covar}: a covariate is missing for {whom}, whose prediction is NA")
    if options.missing_code:
        codes.warn_of_unused()

    alignment = Alignment(model, steps, cohort, rows, options.allow_missing)
    report_matches(alignment.table())
    alignment.review()
    _review_counted_allele(folder, alignment)
    _review_calls(alignment, *rates, y)
    alignment.review_heterozygotes()
    polygenic, lacking, reliability = polygenic_scores(alignment, workers)
    design = np.full((len(rows), model.effects.shape[1]), np.nan)
    if not options.score_only:
        is_corrected = options.projection == "corrected"
        pcs = _project(folder, alignment, is_corrected, workers, progress)
        design = np.hstack([pcs, covariates])
    scores, linear = alignment.predict(design, polygenic, workers)
    if options.score_only:
        linear[:] = np.nan
        for name, share in parts_left_out(folder, model, with_kernel=False).items():
            is_slight = share is not None and share < NOTABLE_SHARE
            say = log.info if is_slight else log.warning
            remedy = "For the whole prediction, leave out that option."
            say("--score-only leaves out %s. %s", in_words(name, share), remedy)
    cohort.log_dosages()
    if y is not None:
        for step, values in zip(steps, scores if options.score_only else linear, strict=True):
            log_accuracy(int(step), model, y, values, options.score_only)
    missing = alignment.filled().ravel() if lacking is None else np.tile(lacking, len(steps))
    scored: Columns = {
        "FID": np.tile(samples.fid, len(steps)),
        "IID": np.tile(samples.iid, len(steps)),
        "step": steps.repeat(len(samples)),
        "score": scores.ravel(),
        "prediction": FAMILIES[model.family].mean(linear).ravel(),
        "polygenic": polygenic.ravel(),
        "n_missing": missing,
    }
    if reliability is not None:
        scored["reliability"] = np.tile(reliability, len(steps))
    return scored


def _steps(given: str | None, model: Predictor, folder: str) -> Ints:
    count = len(model.intercepts)
    if given is None:
        return np.array([model.selected])
    if given == "all":
        return np.arange(count)
    if not given.isdecimal() or int(given[:18]) >= count:
        remedy = f"Give --step a number from 0 to {count - 1}, or all."
        raise InputError(f"{folder}: has no step '{given}'. {remedy}")
    return np.array([int(given)])


def _uses_covariates(folder: Result, model: Predictor, options: PredictOptions) -> bool:
    """Warns of a --covar that is not used, and refuses to go without one that is needed."""
    if options.score_only or not model.covariates:
        if options.covar:
            reason = "--score-only was given" if model.covariates else "the model has no covariates"
            log.warning("%s is not used: %s", options.covar, reason)
        return False
    names = [each.name for each in model.covariates if each.origin not in OWN]
    if names and not options.covar:
        remedy = "Give them with --covar, or pass --score-only."
        raise InputError(f"{folder.name}: the model has covariates ({listed(names)}). {remedy}")
    return True


def _missing_rates(cohort: Cohort, every_snp: bool, workers: Workers) -> tuple[Floats, int]:
    """Each sample's share of missing calls, and the number of SNPs behind it."""
    snps = np.flatnonzero(~cohort.is_multiallelic)
    snps = snps if every_snp else snps[:: max(len(snps) // SAMPLED_SNPS, 1)]
    snps = snps[missing_calls.expected_in_everyone(cohort.variants[snps], np.arange(len(snps)))]
    everyone = np.arange(len(cohort.samples))
    read = partial(cohort.packed, samples=everyone)
    return missing_calls.missing_rates(read, snps, len(everyone), workers), len(snps)


def _review_calls(alignment: Alignment, rates: Floats, snps: int, y: Floats | None) -> None:
    name = alignment.cohort.roster.name
    rates = rates[alignment.rows]
    sparse = missing_calls.is_sparse(rates, snps) | alignment.mostly_uncalled()
    consequence = "whose scores rest on fill values (see n_missing)"
    missing_calls.warn_of_sparse_samples(name, alignment.samples, sparse, consequence)
    if y is None or not (known := ~np.isnan(y)).any():
        return
    if missing_calls.follows_trait(rates[known], y[known]):
        log.warning(
            f"{name}: missing calls are associated with the trait, which can inflate the accuracy."
            " Drop the SNPs that were typed in only some samples, and fit again."
        )


def _project(
    folder: Result, alignment: Alignment, correct: bool, workers: Workers, progress: Progress
) -> Floats:
    samples = alignment.samples
    axes = alignment.model.axes
    if not len(axes):
        return np.zeros((len(samples), 0))
    present = alignment.matches.found[axes.snps]
    weight = projection.weight_present(axes, present)
    summary = alignment.coverage(present, "the PCs")
    if weight < projection.LEAST_WEIGHT:
        raise InputError(
            f"{summary}, leaving some PC only {weight:.0%} of its weight where"
            f" {projection.LEAST_WEIGHT:.0%} is needed. Supply more of them, or pass --score-only."
        )
    if present.all():
        log.info("%s", summary)
    else:
        log.warning("%s; the projection compensates for the missing ones", summary)
    training = folder.table("samples") if correct and alignment.cohort.has_sample_names else {}
    trained_on = zip(training.get("FID", ()), training.get("IID", ()), strict=True)
    if seen := len(set(samples.ids()) & set(trained_on)):
        log.warning(
            f"{counted(seen, 'sample')} also in the training set, whose PCs the correction for new"
            " samples overstates. For those, pass --projection plain."
        )

    def read(places: Ints) -> Calls:
        return alignment.read(axes.snps[places])

    frequency = alignment.model.snps.frequency[axes.snps]
    pcs, call_rate = projection.project(
        read, len(samples), axes, frequency, present, correct, workers, progress
    )
    if sparse := np.flatnonzero(call_rate < projection.LEAST_WEIGHT).tolist():
        whom = f"{counted(len(sparse), 'sample')}: {listed(list(map(samples.label, sparse)))}"
        log.warning("Too few called genotypes for reliable PCs in %s", whom)
    return pcs


def _review_counted_allele(folder: Result, alignment: Alignment) -> None:
    """A table of counts calls its counted allele B, which another file's own B would match."""
    matched = alignment.model.snps.variants[alignment.matches.found]
    was_counted = "matrix" in folder.manifest["inputs"]["filesets"][0]
    is_counted = alignment.cohort.sources[0].option == "matrix"
    if was_counted != is_counted and {*matched.allele, *matched.other} == {"A", "B"}:
        log.warning(
            f"{alignment.name}: only one of it and the training data is a table of counts, which is"
            " taken to count the other's allele B. If it counts A, every score is reversed, so give"
            " 2 less each count."
        )
