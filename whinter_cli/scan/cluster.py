"""Runs a scan's tiles on a dask.distributed cluster that the user started."""

import contextlib
import json
import logging
import math
import os
import queue
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, Self

import numpy as np
from distributed import Client, KilledWorker

from whinter_cli import __version__
from whinter_cli.arrays import Ints, Words
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.scan.tiles import Findings, Query, ScanMatrix, scan_tile

log = logging.getLogger(__name__)

ATTEMPTS = 4
# In samples x pairs: about half a second, against the few milliseconds that Dask spends on a task.
TASK_WORK = 3e11
MATRICES_KEPT = 2
_matrices: dict[str, ScanMatrix] = {}
_building = threading.Lock()


def installed_version() -> str:
    return __version__


def run_tiles(
    version: str, name: str, bits: Words, samples: int, query: Query, tiles: dict[int, Ints]
) -> dict[int, Findings]:
    """Runs on a worker, which recodes each set of features once."""
    if version != __version__:
        raise InputError(_mismatch("a worker that joined", __version__, version))
    with _building:
        if name not in _matrices:
            for stale in list(_matrices)[: 1 - MATRICES_KEPT]:
                del _matrices[stale]
            _matrices[name] = ScanMatrix(np.require(bits, requirements=["A", "C", "W"]), samples)
        matrix = _matrices[name]
    return {number: scan_tile(matrix, query, tile) for number, tile in tiles.items()}


def deal_tiles(tiles: dict[int, Ints], samples: int, threads: int) -> list[dict[int, Ints]]:
    """Share numbered tiles among tasks of about equal work, as many for each thread."""
    work = samples * sum(float(tile.sum()) for tile in tiles.values())
    count = min(threads * math.ceil(max(work / TASK_WORK / threads, 1)), len(tiles))
    numbered = list(tiles.items())
    return [dict(numbered[first::count]) for first in range(count)]


def _mismatch(who: str, theirs: str, ours: str) -> str:
    return (
        f"{who} has whinter {theirs}, but this job has {ours}. Install the same version on every"
        " node."
    )


class ClusterScanner:
    def __init__(self, address: str, timeout: float):
        self._address, self._timeout = address, timeout
        # Its retries and tracebacks say nothing that our own messages do not.
        for name in ("distributed", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)

    def __enter__(self) -> Self:
        try:
            self._client = Client(**self._connection(), timeout=self._timeout, set_as_default=False)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"--scheduler {self._address}: cannot be reached ({error}). Start it, or correct"
                " the address."
            ) from None
        try:
            self._await_workers()
            self._check_versions()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):
            self._client.close(timeout=5)

    def load(self, bits: Words, samples: int) -> None:
        self._bits, self._samples, self._name = bits, samples, uuid.uuid4().hex
        self._remote_bits: Any = None

    def scan(self, query: Query, tiles: Sequence[Ints]) -> Iterator[tuple[int, Findings]]:
        left, failure = dict(enumerate(tiles)), None
        for _ in range(ATTEMPTS):
            try:
                for number, findings in self._attempt(query, left):
                    del left[number]
                    yield number, findings
                return
            except (CancelledError, KilledWorker, OSError) as error:
                # Dask redoes a lost worker's tiles itself, unless the genotypes went with it.
                log.warning("The cluster lost work (%s), so it is sent again", type(error).__name__)
                self._remote_bits, failure = None, error
                self._await_workers()
        raise self._stopped(
            f"keeps losing its workers ({type(failure).__name__}); they may need more memory"
        )

    def _attempt(self, query: Query, tiles: dict[int, Ints]) -> Iterator[tuple[int, Findings]]:
        client, tasks = self._client, deal_tiles(tiles, self._samples, self._await_workers())
        if self._remote_bits is None:
            self._remote_bits = client.scatter(
                self._bits, broadcast=True, hash=False, direct=False, timeout=self._timeout
            )
        # As one task's result, theta reaches each worker once a round, not once a task.
        shared = (
            client.submit(Query, query.dual, query.floor, query.kept, pure=False)
            if len(tasks) > 1
            else query
        )
        common = __version__, self._name, self._remote_bits, self._samples, shared
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        arguments = ([value] * len(tasks) for value in common)
        waiting = set(client.map(run_tiles, *arguments, tasks, pure=False))
        for future in waiting:
            future.add_done_callback(finished.put)
        while waiting:
            try:
                batch = [finished.get(timeout=1)]
            except queue.Empty:
                self._await_workers()
                continue
            batch += [finished.get() for _ in range(finished.qsize())]
            # One whose result was lost with its worker is being redone.
            ready = [future for future in batch if future.done()]
            for future in set(batch) - set(ready):
                future.add_done_callback(finished.put)
            for findings in self._gather(ready):
                yield from findings.items()
            waiting.difference_update(ready)

    def _gather(self, futures: list[Any]) -> list[dict[int, Findings]]:
        gather = partial(self._client.gather, futures, direct=False, asynchronous=True)
        try:
            return self._client.sync(gather, callback_timeout=self._timeout)
        except (ImportError, MemoryError) as error:
            raise self._stopped(f"has a worker that cannot run the scan ({error!r})") from None

    def _connection(self) -> dict[str, str]:
        if "://" in self._address or (":" in self._address and not os.path.exists(self._address)):
            return {"address": self._address}
        # A scheduler that is just starting has not written its file yet.
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            with (
                contextlib.suppress(OSError, ValueError, KeyError, TypeError),
                open(self._address) as handle,
            ):
                return {"address": json.load(handle)["address"]}
            time.sleep(0.1)
        raise InputError(
            f"--scheduler {self._address}: no scheduler file appeared in {self._timeout:g} s. Start"
            " the scheduler with --scheduler-file, or give its address."
        )

    def _await_workers(self) -> int:
        """Returns the number of threads that they have."""
        deadline, problem = time.monotonic() + self._timeout, "is gone"
        while time.monotonic() < deadline and self._client.status != "closed":
            try:
                if threads := self._client.nthreads(callback_timeout=self._timeout):
                    return sum(threads.values())
                problem = f"has had no workers for {self._timeout:g} s"
            except Exception:  # Dask raises many kinds once its scheduler is gone.
                problem = "is gone"
            time.sleep(0.2)
        raise self._stopped(problem)

    def _check_versions(self) -> None:
        try:
            versions = self._client.run(installed_version, callback_timeout=self._timeout)
            versions["the scheduler"] = self._client.run_on_scheduler(installed_version)
        except Exception as error:
            raise InputError(
                f"--scheduler {self._address}: its nodes cannot run whinter ({error!r}). Install"
                " the same version on every node."
            ) from None
        for node, version in versions.items():
            if version != __version__:
                raise InputError(
                    f"--scheduler {self._address}: {_mismatch(node, version, __version__)}"
                )
        log.info("Scanning on %s, which has %d workers", self._address, len(versions) - 1)

    def _stopped(self, problem: str) -> WhinterError:
        return WhinterError(
            f"--scheduler {self._address}: {problem}. Start workers, then run the same command to"
            " resume."
        )
