"""Follows a running fit: logs its steps, reports its progress and checkpoints it."""

import logging

import numpy as np

from whinter_cli.analysis.setup import Analysis
from whinter_cli.analysis.tables.choice import model_name
from whinter_cli.analysis.tables.model import path_tables
from whinter_cli.arrays import Ints
from whinter_cli.io.results.columns import Columns
from whinter_cli.lasso.state import PathState
from whinter_cli.lmm.costs import LONGEST_SIDE
from whinter_cli.runtime.progress import counted, duration
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.study.covariates import Design
from whinter_cli.tuning.candidates import best_of
from whinter_cli.tuning.job import Job

log = logging.getLogger(__name__)

# For one thread: samples x SNPs^2 a second in a path's scans, and seconds a sample in its solves.
# Dense LD and many samples each need more scans, but make them as much cheaper.
SCAN_RATE = 1.4e12
SOLVE_SECONDS = 1.5e-4
# Samples^3 a second in the algebra of a mixed model.
MIXED_RATE = 1.5e10
LONG_RUN_SECONDS = 30
# The cost of --tune over a default fit's, and its usual number of trials.
TUNING_COST = 3
USUAL_TRIALS = 9


def _detail(message: str, *values: object) -> None:
    log.info(message, *values, extra={"is_detail": True})


def _path_seconds(job: Job) -> float:
    """A rough cost of the work on all samples, which each fold repeats on its own."""
    features = job.data.features
    options = job.options
    scans = len(features) ** 2 * features.planes / SCAN_RATE if options.max_order > 1 else 0.0
    seconds = features.samples * (scans + SOLVE_SECONDS)
    if options.mixed or (job.freedom and options.mixed is None):
        side = min(features.samples, len(features), LONGEST_SIDE)
        seconds += features.samples * side**2 / MIXED_RATE
    return seconds * (TUNING_COST if job.freedom else 1) / job.data.workers.threads


class Monitor:
    def __init__(self, job: Job, analysis: Analysis, ids: Ints, design: Design):
        self._job = job
        self._analysis = analysis
        self._scales = (analysis.study.scale, design.scale)
        self._progress = analysis.progress
        self._ids = ids
        self._costs = [1.0] + [float(np.mean(~fold)) for fold in job.folds.held]
        state = job.state
        self._steps_logged = len(state.steps or (state.running.steps if state.running else []))
        self._folds_logged = len(state.predictors)
        self._trials_logged = sum(bool(trial.curves) for trial in state.trials)

    def announce(self) -> None:
        remote = not isinstance(self._analysis.scanner, ThreadScanner)
        job = self._job
        p = len(self._job.data.features)
        terms = p * (p + 1) // 2 if job.options.max_order > 1 else p
        log.info("Fitting %s", counted(terms, "term"))
        if job.is_large:
            log.info("The cohort is large, so one validation set takes the place of the folds")
            return
        seconds = _path_seconds(job)
        if seconds * sum(self._costs) > LONG_RUN_SECONDS:
            where = counted(job.data.workers.threads, "thread")
            where += ", less on a larger cluster" * remote
            whole = duration(seconds * sum(self._costs))
            log.info("Estimated time: roughly %s on %s", whole, where)
            if len(job.folds) > 1 and not job.freedom:
                alone = duration(seconds)
                log.info("--cv 0 is several times quicker (roughly %s), but chooses no step", alone)

    def __call__(self) -> None:
        state = self._job.state
        steps = state.steps if state.ending or not state.running else state.running.steps
        self._analysis.checkpoint.save_if_due(state, self._tables)
        unit = self._analysis.study.scale.unit
        for number, step in enumerate(steps[self._steps_logged :], self._steps_logged):
            size = counted(len(step.weights), "term")
            penalty = unit * step.penalty
            _detail("Step %d: lambda %.6g, %s, gap %.1e", number, penalty, size, step.duality_gap)
        if len(state.predictors) > self._folds_logged:
            _detail("Fold %d of %d done", len(state.predictors), len(self._job.folds))
        self._steps_logged = len(steps)
        self._folds_logged = len(state.predictors)
        ended = [trial for trial in state.trials if trial.curves]
        for trial in ended[self._trials_logged :]:
            best = best_of([trial])
            size = counted(trial.terms_at(best.step), "term")
            name = model_name(trial.options)
            _detail("Validated %s: held-out loss %.5g, with %s", name, unit**2 * best.loss, size)
        self._trials_logged = len(ended)
        if state.large:
            self._progress("Tuning", 1.0 if state.ending else state.large.share_done)
            return
        if self._job.freedom:
            expected = max(len(ended), USUAL_TRIALS) + 1
            self._progress("Tuning", 1.0 if state.ending else len(ended) / expected)
            return
        finished = bool(state.ending) + len(state.predictors)
        running = self._costs[finished] * self._share(state.running) if state.running else 0.0
        self._progress("Fitting", (sum(self._costs[:finished]) + running) / sum(self._costs))

    def _share(self, path: PathState) -> float:
        """The first step is about half of a path, and the rest follows the steps or the terms."""
        if not path.steps:
            p = len(path.references.slots)
            waiting = path.scan.branches[np.isnan(path.scan.rest)].sum() if path.scan else 0
            expected = path.round.scored + waiting
            return 0.5 * path.round.scored / max(expected, 0.2 * p * p)
        terms = 0 if self._job.state.ending else len(path.steps[-1].weights)
        by_terms = terms / self._job.options.max_terms
        return 0.5 + 0.5 * min(max(len(path.steps) / len(path.penalties), by_terms), 1.0)

    def _tables(self) -> dict[str, Columns]:
        steps = [step.in_own_units(*self._scales) for step in self._job.finished_steps()]
        return path_tables(steps, self._analysis.dataset.snps, self._ids) if steps else {}
