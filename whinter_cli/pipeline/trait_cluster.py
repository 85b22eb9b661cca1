"""Runs whole small traits on a cluster's workers, which need none of this job's files."""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from distributed import KilledWorker

from whinter_cli.errors import InputError
from whinter_cli.pipeline.running import Invocation, Request
from whinter_cli.pipeline.trait_runs import Ending, Series, Task, attempt
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan.cluster import ClusterScanner
from whinter_cli.scan.remote import version_mismatch
from whinter_cli.settings.analysis import RunOptions
from whinter_cli.study.inputs import Inputs
from whinter_cli.version import __version__

#: A batch shares its kinship and the like. A stopped run loses the batches under way.
LARGEST_BATCH = 16


class Batch:
    """Traits with the same samples. No dataclass, which Dask would take apart."""

    def __init__(self, call: Invocation, request: Request):
        self._request = request
        self._version = __version__
        run = RunOptions(call.run.format, threads=1)
        given = call.given - {"scheduler_timeout"}
        self._call = Invocation(run, None, call.command, given, is_one_of_many=True)
        self.inputs: dict[str, Inputs] = {}

    def run(self) -> dict[str, Ending]:
        if self._version != __version__:
            raise InputError(version_mismatch("a worker that joined", __version__, self._version))
        shared = Shared()
        endings = {}
        for trait, inputs in self.inputs.items():
            read_inputs = partial(replace, inputs, shared=shared)
            endings[trait] = attempt(partial(self._request, self._call, read_inputs))
        return endings


class TraitCluster(ClusterScanner):
    def run_traits(self, series: Series) -> Iterator[Ending]:
        """In the tasks' order. The genotypes are read here, and the results written here."""
        tasks = series.tasks
        sent: deque[Iterator[Ending]] = deque()
        for _, members in groupby(tasks, lambda task: task.group):
            group = list(members)
            shared = Shared()
            threads = sum(self._await_workers().values())
            for span in spans(len(group), min(math.ceil(len(tasks) / threads), LARGEST_BATCH)):
                batch = Batch(series.call, series.request)
                readings = {}
                for task in group[span]:
                    readings[task] = attempt(partial(_add, batch, series, task.trait, shared))
                future = self._client.submit(Batch.run, batch, pure=False)
                sent.append(self._endings(future, readings))
                while len(sent) > 2 * threads:
                    yield from sent.popleft()
        while sent:
            yield from sent.popleft()

    def _endings(self, future: Any, readings: dict[Task, Ending]) -> Iterator[Ending]:
        results = self._result(future)
        for task, reading in readings.items():
            _, result, failure = ending = results.get(task.trait, reading)
            if result and task.out:
                failure = attempt(partial(result.save, task.out, force=True)).failure
            yield Ending(reading.warnings + ending.warnings, None if failure else result, failure)

    def _result(self, future: Any) -> dict[str, Ending]:
        while True:
            try:
                with contextlib.suppress(TimeoutError):
                    return future.result(timeout=1)
            except (CancelledError, KilledWorker, OSError, MemoryError) as error:
                raise self._stopped(f"has lost some traits' work ({error!r})") from None
            self._await_workers()


def _add(batch: Batch, series: Series, trait: str, shared: Shared) -> None:
    workers = series.call.workers or Workers()
    batch.inputs[trait] = series.opened.inputs(trait, shared).portable(workers)
