"""Runs a command's own pipeline for each of many traits, with the work that they share."""

import contextlib
import functools
import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from whinter_cli.errors import ConvergenceError, InputError
from whinter_cli.io.results.result import Result
from whinter_cli.pipeline.running import Invocation, Request
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.study import memory
from whinter_cli.study.inputs import Opened

#: In samples x pairs, a scan of a few seconds. Larger traits keep all the threads busy alone.
SMALL_SCAN = 2e12
#: In seconds. A trait that took so long has arrays that are worth freeing at once.
WORTH_COLLECTING = 2
#: The stages that take most of a large trait's time.
LONG_STAGES = ("Screening pairs", "Fitting", "Tuning")


class Task(NamedTuple):
    trait: str
    out: Path | None
    #: The same for traits that have the same samples.
    group: int


class Series(NamedTuple):
    """The traits that are still to be run, and all that running them takes."""

    call: Invocation
    opened: Opened
    request: Request
    tasks: list[Task]


class Ending(NamedTuple):
    warnings: list[str]
    result: Result | None = None
    #: Why the trait was left out, if it was.
    failure: str = ""


def attempt(work: Callable[[], Result | None]) -> Ending:
    """Keeps the log to itself. A failure that other traits need not share is no error."""
    with listening(recorder := Recorder(), alone=True):
        try:
            result = work()
        except (InputError, ConvergenceError, np.linalg.LinAlgError) as error:
            return Ending(recorder.warnings(), failure=str(error))
    return Ending(recorder.warnings(), result)


def plan(opened: Opened, traits: list[str]) -> dict[str, int]:
    """Each trait's group. Traits with the same samples come together, so that one dataset is held
    at a time."""
    numbers: dict[bytes, int] = {}
    groups = {}
    for trait in traits:
        is_kept = np.zeros(len(opened.roster.samples), bool)
        with listening(Recorder(), alone=True), contextlib.suppress(InputError):
            is_kept[opened.study_of(trait).rows] = True
        groups[trait] = numbers.setdefault(np.packbits(is_kept).tobytes(), len(numbers))
    return dict(sorted(groups.items(), key=lambda item: item[1]))


def are_small(opened: Opened, at_once: int) -> bool:
    samples = len(opened.roster.samples)
    snps = len(opened.snp_ids())
    needs = memory.Needs(PathOptions(), folds=1, kinship=True)
    each = needs.peak(samples, snps, snps, opened.variant_options, 1).total - memory.LIBRARIES
    return samples * snps**2 / 2 <= SMALL_SCAN and memory.fits(memory.LIBRARIES + at_once * each)


def run_here(series: Series, advance: Callable[[float], None]) -> Iterator[Ending]:
    """In the tasks' order. `advance` gets the share that is done of a trait that runs alone."""
    call, opened, request, tasks = series
    workers = call.workers or Workers()
    are_enough = len(tasks) >= workers.threads
    side_by_side = not call.cluster and are_enough and are_small(opened, workers.threads)
    shared_by = functools.lru_cache(1)(lambda group: Shared())

    def watch(stage: str, share: float) -> None:
        workers.yield_if_closing()
        if not side_by_side and stage in LONG_STAGES:
            advance(share)

    def run(task: Task) -> Ending:
        start = time.monotonic()
        read_inputs = functools.partial(opened.inputs, task.trait, shared_by(task.group))
        ending = attempt(lambda: request(replace(call, out=task.out, progress=watch), read_inputs))
        if not side_by_side or time.monotonic() - start > WORTH_COLLECTING:
            gc.collect()  # Or a cycle could keep one trait's arrays beside the next one's.
        return ending

    return workers.map(run, tasks) if side_by_side else map(run, tasks)
