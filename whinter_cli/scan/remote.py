"""The code that runs inside a Dask cluster's workers and scheduler."""

import asyncio
import threading
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from distributed import SchedulerPlugin, WorkerPlugin, get_worker

from whinter_cli.arrays import Flags, Ints, Words
from whinter_cli.errors import InputError
from whinter_cli.scan.tiles import Found, Origin, ScanMatrix, Search
from whinter_cli.version import __version__

_building = threading.Lock()
_cleanups: set[asyncio.Task] = set()


class FeaturesLostError(Exception):
    """A worker lacks the features, as all do once the job's connection has broken."""


class HeldFeatures(WorkerPlugin):
    """Reaches each worker once, whenever it joins. Dask would thin out copies of scattered data."""

    def __init__(self, bits: Words, samples: int):
        self._bits, self._samples = bits, samples
        self._view = ""
        self._matrix: ScanMatrix | None = None

    def matrix(self, view: "View") -> ScanMatrix:
        with _building:
            if self._matrix is None or self._view != view.name:
                self._matrix = None  # Free the old one before making the new.
                bits = np.require(self._bits, requirements=["A", "C", "W"])
                if view.rows is None:
                    self._matrix = ScanMatrix(bits, self._samples)
                else:
                    self._matrix = Origin(bits, self._samples, view.rows, view.chosen).derive()
                self._view = view.name
            return self._matrix


@dataclass(frozen=True)
class View:
    """Which of the held features and samples a scan is of, as in `Origin`."""

    name: str
    rows: Ints | None = None
    chosen: Flags | None = None


class Request(Generic[Found]):
    """No dataclass or tuple, which Dask would take apart in search of tasks."""

    def __init__(self, view: View, query: Search[Found]):
        self.view, self.query = view, query


class Cleanup(SchedulerPlugin):
    """Removes the plugins named after a client once it has gone, even if it was killed."""

    idempotent = True

    def __init__(self, client: str):
        self.name = client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client != self.name:
            return
        scheduler.remove_plugin(self.name)
        for name in [name for name in scheduler.worker_plugins if name.startswith(client)]:
            cleanup = asyncio.create_task(scheduler.unregister_worker_plugin(None, name))
            _cleanups.add(cleanup)  # The event loop holds its tasks only weakly.
            cleanup.add_done_callback(_cleanups.discard)


def installed_version() -> str:
    return __version__


def version_mismatch(who: str, theirs: str, ours: str) -> str:
    return (
        f"{who} has whinter {theirs}, but this job has {ours}. Install the same version on every"
        " node."
    )


def run_tiles(
    version: str, features: str, request: Request[Found], tiles: dict[int, Ints]
) -> dict[int, Found]:
    if version != __version__:
        raise InputError(version_mismatch("a worker that joined", __version__, version))
    held = get_worker().plugins.get(features)
    if held is None:
        raise FeaturesLostError
    matrix = held.matrix(request.view)
    return {number: request.query.run(matrix, tile) for number, tile in tiles.items()}
