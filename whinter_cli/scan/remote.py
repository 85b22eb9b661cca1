"""The code that runs inside a Dask cluster's workers and scheduler."""

import asyncio
import math
import threading
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from distributed import SchedulerPlugin, WorkerPlugin, get_worker

from whinter_cli.arrays import Flags, Ints, Words
from whinter_cli.errors import InputError
from whinter_cli.scan.tiles import Found, Origin, ScanMatrix, Search
from whinter_cli.version import __version__

#: Dask sends a plugin as one string of msgpack, and reads none of 2 GiB or more.
PIECE_BYTES = 1 << 28

_building = threading.Lock()
_cleanups: set[asyncio.Task] = set()


class FeaturesLostError(Exception):
    """A worker lacks the features, as all do once the job's connection has broken."""


class MoreFeatures(WorkerPlugin):
    """Rows that follow those of a `HeldFeatures`."""

    def __init__(self, bits: Words):
        self.bits: Words | None = bits


class HeldFeatures(WorkerPlugin):
    """Reaches each worker once, whenever it joins. Dask would thin out copies of scattered data."""

    def __init__(self, first_rows: Words, rows: int, samples: int, more: list[str]):
        """`more` names the plugins that hold the rest of the `rows`."""
        self._bits = first_rows
        self._rows = rows
        self._samples = samples
        self._more = more
        self._view = ""
        self._matrix: ScanMatrix | None = None

    def matrix(self, view: "View", plugins: dict[str, Any]) -> ScanMatrix:
        with _building:
            if self._matrix is None or self._view != view.name:
                self._matrix = None  # Free the old one before making the new.
                bits = np.require(self._whole(plugins), requirements=["A", "C", "W"])
                if view.rows is None:
                    self._matrix = ScanMatrix(bits, self._samples)
                else:
                    self._matrix = Origin(bits, self._samples, view.rows, view.chosen).derive()
                self._view = view.name
            return self._matrix

    def _whole(self, plugins: dict[str, Any]) -> Words:
        start = len(self._bits)
        if start == self._rows:
            return self._bits
        if not all(name in plugins for name in self._more):
            raise FeaturesLostError
        whole = np.empty((self._rows, *self._bits.shape[1:]), np.uint64)
        whole[:start] = self._bits
        for piece in [plugins[name] for name in self._more]:
            whole[start : start + len(piece.bits)] = piece.bits
            start += len(piece.bits)
            piece.bits = None  # So the features are never held twice.
        self._bits = whole
        return whole


def feature_plugins(name: str, bits: Words, samples: int) -> dict[str, WorkerPlugin]:
    """By name, in the order in which to send them. The last is the `HeldFeatures`."""
    first, *rest = np.array_split(bits, max(math.ceil(bits.nbytes / PIECE_BYTES), 1))
    more = {f"{name}-{at}": MoreFeatures(piece) for at, piece in enumerate(rest)}
    return {**more, name: HeldFeatures(first, len(bits), samples, list(more))}


@dataclass(frozen=True)
class View:
    """Which of the held features and samples a scan is of, as in `Origin`."""

    name: str
    rows: Ints | None = None
    chosen: Flags | None = None


class TileRequest(Generic[Found]):
    """No dataclass or tuple, which Dask would take apart in search of tasks."""

    def __init__(self, view: View, query: Search[Found]):
        self.view = view
        self.query = query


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
    remedy = "Install the same version on every node."
    return f"{who} has whinter {theirs}, but this job has {ours}. {remedy}"


def run_tiles(
    version: str, features: str, request: TileRequest[Found], tiles: dict[int, Ints]
) -> dict[int, Found]:
    if version != __version__:
        raise InputError(version_mismatch("a worker that joined", __version__, version))
    plugins = get_worker().plugins
    if (held := plugins.get(features)) is None:
        raise FeaturesLostError
    matrix = held.matrix(request.view, plugins)
    return {number: request.query.run(matrix, tile) for number, tile in tiles.items()}
