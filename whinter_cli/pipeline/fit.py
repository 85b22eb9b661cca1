"""`whinter fit`: from inputs to a model folder."""

import contextlib
import json
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np

from whinter_cli import __version__
from whinter_cli.errors import InputError
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.folder import claim_folder
from whinter_cli.io.results.model_folder import MODEL, model_files, write_model
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.pipeline import results
from whinter_cli.pipeline.monitor import Monitor
from whinter_cli.pipeline.predictor import build_predictor
from whinter_cli.runtime.progress import Progress, counted, duration, listed, timed
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import Scanner, ThreadScanner
from whinter_cli.settings.analysis import PathOptions, RunOptions, SelectionOptions
from whinter_cli.settings.checks import flag
from whinter_cli.solver.job import Job
from whinter_cli.solver.problem import Problem, SeparationError
from whinter_cli.solver.validation import Validation, summarise
from whinter_cli.study.covariates import Design, build_design
from whinter_cli.study.inputs import Inputs

log = logging.getLogger(__name__)

# Preparation that took longer than this is worth a place in the checkpoint.
SLOW_PREPARATION_SECONDS = 5


def fit(
    read_inputs: Callable[[], Inputs],
    path: PathOptions,
    selection: SelectionOptions,
    run: RunOptions,
    out: Path,
    command: str,
    progress: Progress,
) -> Columns:
    """Write the model, and return its support."""
    with (
        Workers(thread_count(run.threads)) as workers,
        claim_folder(out, MODEL, model_files(run.format), run.force) as folder,
        contextlib.ExitStack() as stack,
    ):
        log.info("whinter %s on %s: %s", __version__, counted(workers.threads, "thread"), command)
        with timed("Reading the tables"):
            inputs = read_inputs()
        study, options = inputs.study, asdict(path) | asdict(selection)
        folds = study.folds(selection)
        design = build_design(np.zeros((len(study.y), 0)), study.covariates, warn=False)
        with _naming_files(inputs, design):
            Problem(study.y, design.matrix, study.family)
        identity = {
            flag(name): json.dumps(value) for name, value in (inputs.contents() | options).items()
        }
        checkpoint = Checkpoint(folder, identity | {"whinter's version": __version__}, run.force)
        scanner = _open_scanner(run, workers, stack)

        dataset = _dataset(inputs, path, bool(folds), checkpoint, workers, progress)
        design = build_design(dataset.pcs, study.covariates)
        log.info("Unpenalised: %s", listed(["intercept", *design.names], 40))
        features = dataset.genotypes.features(inputs.variant_options.encoding, dataset.snps.fill)
        with _naming_files(inputs, design):
            job = Job(features, study.y, design.matrix, study.family, folds, path, workers)
        _run(job, dataset, scanner, checkpoint, bool(run.scheduler), progress)
        validation = (
            summarise(study.y, study.family, folds, job.state.predictors) if folds else None
        )
        selected = validation.select(selection.select) if validation else len(job.state.steps) - 1
        notes = _verdicts(job, validation, selected)

        with timed("Describing the terms"):
            support = results.support_table(job, selected, dataset)
            tables = results.path_tables(job.state.steps, dataset.snps, selected, validation)
            tables |= results.design_tables(job.state.steps, study, design) | {"support": support}
            predictor = build_predictor(job, selected, inputs, dataset, design)
        details = {
            "command": command,
            "options": inputs.options() | options | {"format": run.format},
            "inputs": inputs.checksums(),
            "trait": study.trait,
            "family": study.family,
            "samples": {"kept": len(study.rows), "removed": study.removed},
            "snps": {"kept": len(dataset.snps), "removed": dataset.removed},
            "genome": results.genome_extents(dataset.snps.variants),
            "selected_step": selected,
            "ending": job.state.ending,
            "notes": notes,
        }
        write_model(folder, predictor, tables, run.format, details)
    log.info("Wrote %s", out)
    return support


def _open_scanner(run: RunOptions, workers: Workers, stack: contextlib.ExitStack) -> Scanner:
    if not run.scheduler:
        return ThreadScanner(workers)
    try:
        from whinter_cli.scan.cluster import ClusterScanner
    except ImportError:
        raise InputError("--scheduler needs Dask. Install whinter with its dask extra.") from None
    return stack.enter_context(ClusterScanner(run.scheduler, run.scheduler_timeout))


def _dataset(
    inputs: Inputs,
    path: PathOptions,
    folds: bool,
    checkpoint: Checkpoint,
    workers: Workers,
    progress: Progress,
) -> Dataset:
    if saved := checkpoint.dataset():
        log.info("Resuming with the genotypes and PCs of the checkpoint")
        inputs.origin = saved
    start = time.monotonic()
    dataset = inputs.dataset(path, folds, workers, progress)
    if time.monotonic() - start > SLOW_PREPARATION_SECONDS:
        checkpoint.save_dataset(dataset)
    return dataset


def _run(
    job: Job,
    dataset: Dataset,
    scanner: Scanner,
    checkpoint: Checkpoint,
    remote: bool,
    progress: Progress,
) -> None:
    if saved := checkpoint.state():
        job.state = saved
        done = counted(len(job.finished_steps()), "step"), counted(len(saved.predictors), "fold")
        within = ", within a scan" if saved.running and saved.running.scan else ""
        log.info("Resuming from the checkpoint, after %s and %s%s", *done, within)
    monitor = Monitor(job, dataset.snps, checkpoint, progress)
    monitor.announce(remote)
    with timed("Fitting"):
        job.run(scanner, monitor)
    scored = sum(step.scored for step in job.state.steps)
    log.info(
        "The path scored %s; checkpoints took %s",
        counted(scored, "pair"),
        duration(checkpoint.seconds),
    )


@contextlib.contextmanager
def _naming_files(inputs: Inputs, design: Design) -> Iterator[None]:
    """The solver knows columns by number, and no files."""
    try:
        yield
    except SeparationError as error:
        named = SeparationError(error.column, error.where, f"'{design.names[error.column]}'")
        raise InputError(f"{inputs.sample_options.covar or inputs.study.label}: {named}") from None
    except InputError as error:
        raise InputError(f"{inputs.study.label}: {error}") from None


def _verdicts(job: Job, validation: Validation | None, selected: int) -> list[str]:
    """Log the choice of step, and return the warnings about it."""
    steps, ending, notes = job.state.steps, job.state.ending, []
    size = counted(len(steps[selected].weights), "term")
    if ending == "saturated":
        notes.append(
            f"The path stopped early at step {len(steps) - 1}: the model is saturated, fitting"
            " cases and controls almost perfectly."
        )
    if validation is None:
        log.info(
            "Selected the last step, %d, with %s; it is not validated (--cv 0)", selected, size
        )
    else:
        score = "AUC" if job.family == "binomial" else "r"
        log.info(
            "Selected step %d, with %s: held-out loss %.5g, %s %.3f",
            selected,
            size,
            validation.loss[selected],
            score,
            validation.score[selected],
        )
        if not len(steps[selected].weights):
            notes.append(
                "The empty model wins: no SNP or pair is shown to predict held-out samples better"
                " than the covariates alone."
            )
        if validation.select("min") == len(steps) - 1 and ending != "saturated":
            remedy = "Raise --max-terms" if ending == "max_terms" else "Lower --lambda-min-ratio"
            notes.append(
                f"The best step is the last one, so a larger model may do better. {remedy}."
            )
    for note in notes:
        log.warning(note)
    return notes
