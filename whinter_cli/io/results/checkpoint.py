"""Saves a running fit or search, so that the same command can resume it."""

import logging
import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass

from whinter_cli.errors import InputError
from whinter_cli.io.results.archive import DAMAGE, Stored, read_archive, write_archive
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.folder import OutputFolder, Writer
from whinter_cli.io.results.manifest import LOG_NAME
from whinter_cli.io.results.result import table_writers
from whinter_cli.runtime.progress import listed

log = logging.getLogger(__name__)

FORMAT_VERSION = 9
# Waiting 60 times as long as the last save took keeps saving under 2% of the time.
WAIT_PER_COST = 60
SHORTEST_WAIT = 5.0
LONGEST_WAIT = 50.0
STATE_NAME = "checkpoint.npz"
DATASET_NAME = "prepared.npz"
RUN_NAME = "run.npz"
Tables = Callable[[], dict[str, Columns]]


@dataclass(frozen=True)
class _Identity:
    #: Everything that the result depends on, by a name that a user would recognise.
    identity: dict[str, str]


class Checkpoint:
    """Without a folder, it keeps nothing."""

    def __init__(
        self,
        folder: OutputFolder | None = None,
        identity: dict[str, str] | None = None,
        force: bool = False,
    ):
        self._folder = folder
        self.seconds = 0.0
        self._due = math.inf
        if folder is None:
            return
        self._run = _Identity({**(identity or {}), "the checkpoint format": str(FORMAT_VERSION)})
        earlier = self._read(RUN_NAME, _Identity)
        self._resumes = earlier == self._run
        if earlier and not self._resumes and not force:
            names = {*earlier.identity, *self._run.identity}
            now = self._run.identity
            changed = sorted(name for name in names if earlier.identity.get(name) != now.get(name))
            raise InputError(
                f"{folder.path}: holds the checkpoint of a run that differs in {listed(changed)}."
                " Run the original command to resume it, pass --force to start over, or choose"
                " another --out."
            )
        if not self._resumes:
            self.discard()
        elif (folder.work / LOG_NAME).exists():
            folder.log.text[:0] = (folder.work / LOG_NAME).read_bytes()
        self._fixed_wait = os.environ.get("WHINTER_CHECKPOINT_SECONDS")
        self._schedule(0.0)

    def dataset(self) -> Dataset | None:
        return self._read(DATASET_NAME, Dataset)

    def state(self, kind: type[Stored]) -> Stored | None:
        return self._read(STATE_NAME, kind)

    def save_dataset(self, dataset: Dataset) -> None:
        self._save({DATASET_NAME: lambda handle: write_archive(handle, dataset)})

    def discard(self) -> None:
        for pattern in ("*.npz", "*.tsv"):
            for stale in self._folder.work.glob(pattern) if self._folder else ():
                stale.unlink()

    def save(self, state: object, readable: Tables = dict) -> None:
        """Save the state, and with it tables that show the finished steps."""
        tables = table_writers(readable(), "tsv")
        self._save({STATE_NAME: lambda handle: write_archive(handle, state), **tables})

    def save_if_due(self, state: object, readable: Tables) -> None:
        if (start := time.monotonic()) >= self._due:
            self.save(state, readable)
            self.seconds += time.monotonic() - start
            self._schedule(time.monotonic() - start)

    def _save(self, files: dict[str, Writer]) -> None:
        if self._folder is None:
            return
        if not self._resumes:
            files = {RUN_NAME: lambda handle: write_archive(handle, self._run), **files}
        self._folder.save_progress(files)
        self._resumes = True

    def _schedule(self, cost: float) -> None:
        wait = min(max(WAIT_PER_COST * cost, SHORTEST_WAIT), LONGEST_WAIT)
        try:
            self._due = time.monotonic() + float(self._fixed_wait or wait)
        except ValueError:
            raise InputError(
                f"WHINTER_CHECKPOINT_SECONDS is '{self._fixed_wait}', but must be a number."
            ) from None

    def _read(self, name: str, kind: type[Stored]) -> Stored | None:
        path = self._folder and self._folder.work / name
        try:
            return read_archive(path, kind) if path and path.exists() else None
        except DAMAGE:
            log.warning("%s is damaged, so its work is done again", path)
            return None
