"""Runs a scan's tiles on a dask.distributed cluster that the user started."""

import contextlib
import json
import logging
import math
import os
import queue
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any, Self

from distributed import Client, KilledWorker

from whinter_cli.arrays import Ints, Words
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.scan import remote
from whinter_cli.scan.tiles import Found, Origin, Search
from whinter_cli.version import __version__

log = logging.getLogger(__name__)

ATTEMPTS = 4
# In samples x pairs: about half a second, against the few milliseconds that Dask spends on a task.
TASK_WORK = 3e11


class WorkerPausedError(Exception):
    """Only workers that have paused for memory have tiles left."""


#: The ways in which a round of tiles can fail and be worth sending again.
_LOST_WORK = CancelledError, remote.FeaturesLostError, KilledWorker, OSError, WorkerPausedError


def deal_tiles(tiles: dict[int, Ints], samples: int, threads: int) -> list[dict[int, Ints]]:
    """Share numbered tiles among tasks of about equal work, as many for each thread."""
    work = samples * sum(float(tile.sum()) for tile in tiles.values())
    count = min(threads * math.ceil(max(work / TASK_WORK / threads, 1)), len(tiles))
    numbered = list(tiles.items())
    return [dict(numbered[first::count]) for first in range(count)]


class ClusterScanner:
    def __init__(self, address: str, timeout: float):
        self._address = address
        self._timeout = timeout
        self._features = ""
        self._plugin_names: list[str] = []
        self._held: Words | None = None
        self._is_sent = False
        # Its retries and tracebacks say nothing that our own messages do not.
        for name in ("distributed", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)

    def __enter__(self) -> Self:
        try:
            self._client = Client(**self._connection(), timeout=self._timeout, set_as_default=False)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            remedy = "Start it, or correct the address."
            raise self._unusable(f"cannot be reached ({error}). {remedy}") from None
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

    def load(self, bits: Words, samples: int, origin: Origin | None = None) -> None:
        """Every fold has the same origin, so that is what the workers get, and only once."""
        name = uuid.uuid4().hex
        self._samples = samples
        self._view = remote.View(name, origin.rows, origin.chosen) if origin else remote.View(name)
        bits, samples = (origin.bits, origin.samples) if origin else (bits, samples)
        if bits is not self._held:
            self._held = bits
            self._held_samples = samples
            self._is_sent = False

    def scan(self, query: Search[Found], tiles: Sequence[Ints]) -> Iterator[tuple[int, Found]]:
        left = dict(enumerate(tiles))
        failures = 0
        while True:
            try:
                for number, findings in self._attempt(query, left):
                    del left[number]
                    failures = 0
                    yield number, findings
                return
            except _LOST_WORK as error:
                # Dask redoes a lost worker's tiles itself, but not a call that it was part of.
                cause = type(error).__name__
                failures = failures + 1
                if failures == ATTEMPTS:
                    problem = f"keeps losing its workers ({cause}); they may need more memory"
                    raise self._stopped(problem) from None
                log.warning("The cluster lost work (%s), so it is sent again", cause)
                if isinstance(error, remote.FeaturesLostError):
                    self._is_sent = False

    def _send_features(self) -> None:
        if self._is_sent:
            return
        # Each time, since a broken connection removes it.
        self._client.register_plugin(remote.Cleanup(self._client.id))
        for name in self._plugin_names:
            # After a failed call, the scheduler (ValueError) or a worker (KeyError) may lack them.
            with contextlib.suppress(ValueError, KeyError):
                self._client.unregister_worker_plugin(name)
        # Under a new name, so that no task can meet the earlier features.
        self._features = f"{self._client.id}-{uuid.uuid4().hex}"
        assert self._held is not None
        plugins = remote.feature_plugins(self._features, self._held, self._held_samples)
        self._plugin_names = list(plugins)
        for name, plugin in plugins.items():
            self._client.register_plugin(plugin, name=name)
        self._is_sent = True

    def _submit(self, query: Search[Found], tiles: dict[int, Ints], round_name: str) -> set[Any]:
        threads = sum(self._await_workers().values())
        self._send_features()
        tasks = deal_tiles(tiles, self._samples, threads)
        # As one task's result, theta reaches each worker once a round. But up to two tasks a
        # thread, Dask would put them all on the worker that has it.
        request = remote.TileRequest(self._view, query)
        if len(tasks) > 2 * threads:
            request = self._client.submit(copy, request, key=(f"query-{round_name}", 0))
        common = ([value] * len(tasks) for value in (__version__, self._features, request))
        keys = [(f"scan-{round_name}", number) for number in range(len(tasks))]
        return set(self._client.map(remote.run_tiles, *common, tasks, key=keys))

    def _attempt(self, query: Search[Found], tiles: dict[int, Ints]) -> Iterator[tuple[int, Found]]:
        round_name = uuid.uuid4().hex
        waiting = self._submit(query, tiles, round_name)
        try:
            yield from self._collect(waiting, round_name)
        finally:
            # Or a worker would go on with tiles that have been sent again.
            for future in waiting:
                future.release()

    def _collect(self, waiting: set[Any], round_name: str) -> Iterator[tuple[int, Any]]:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in waiting:
            future.add_done_callback(finished.put)
        while waiting:
            try:
                batch = [finished.get(timeout=1)]
            except queue.Empty:
                self._check_progress(round_name)
                continue
            batch += [finished.get() for _ in range(finished.qsize())]
            # One whose result was lost with its worker is being redone.
            ready = [future for future in batch if future.done()]
            for future in set(batch) - set(ready):
                future.add_done_callback(finished.put)
            for findings in self._gather(ready):
                yield from findings.items()
            waiting.difference_update(ready)

    def _check_progress(self, round_name: str) -> None:
        """Dask can leave tasks on a paused worker for ever, while the others idle."""
        running = self._await_workers()
        tasks = self._ask("processing")
        busy = {worker for worker, held in tasks.items() for key in held if round_name in str(key)}
        if busy and busy.isdisjoint(running):
            raise WorkerPausedError

    def _gather(self, futures: list[Any]) -> list[dict[int, Any]]:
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
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                return {"address": json.loads(Path(self._address).read_text())["address"]}
            time.sleep(0.1)
        remedy = "Start the scheduler with --scheduler-file, or give its address."
        raise self._unusable(f"no scheduler file appeared in {self._timeout:g} s. {remedy}")

    def _ask(self, question: str) -> Any:
        """Unlike the client's own methods, this neither waits for ever nor answers from a cache."""
        if (scheduler := self._client.scheduler) is None:
            raise ConnectionError  # The client is reconnecting.
        return self._client.sync(getattr(scheduler, question), callback_timeout=self._timeout)

    def _await_workers(self) -> dict[str, int]:
        """Returns the threads of each worker that takes tasks."""
        deadline = time.monotonic() + self._timeout
        error = self._stopped("is gone")
        while time.monotonic() < deadline and self._client.status != "closed":
            try:
                workers = self._ask("identity")["workers"]
            except Exception:  # Dask raises many kinds once its scheduler is gone.
                error = self._stopped("is gone")
            else:
                if running := [name for name in workers if workers[name]["status"] == "running"]:
                    return {name: workers[name]["nthreads"] for name in running}
                error = self._stopped(f"has had no workers for {self._timeout:g} s")
                if any(worker["status"] == "paused" for worker in workers.values()):
                    error = self._stopped(
                        f"has had only workers paused for lack of memory for {self._timeout:g} s",
                        "Start workers with more memory (Dask's --memory-limit)",
                    )
            time.sleep(0.2)
        raise error

    def _check_versions(self) -> None:
        try:
            versions = self._client.run(remote.installed_version, callback_timeout=self._timeout)
            versions["the scheduler"] = self._client.run_on_scheduler(remote.installed_version)
        except Exception as error:
            remedy = "Install the same version on every node."
            raise self._unusable(f"its nodes cannot run whinter ({error!r}). {remedy}") from None
        for node, version in versions.items():
            if version != __version__:
                raise self._unusable(remote.version_mismatch(node, version, __version__))
        log.info("Scanning on %s, which has %d workers", self._address, len(versions) - 1)

    def _unusable(self, why: str) -> InputError:
        return InputError(f"--scheduler {self._address}: {why}")

    def _stopped(self, problem: str, remedy: str = "Start workers") -> WhinterError:
        advice = f"{remedy}, then run the same command to resume."
        return WhinterError(f"--scheduler {self._address}: {problem}. {advice}")
