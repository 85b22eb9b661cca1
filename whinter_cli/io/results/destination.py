"""Where a running analysis keeps its log, its checkpoint and its result: a folder, or nowhere."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.io.results.columns import in_order
from whinter_cli.io.results.folder import LogBook, OutputFolder, claim_folder
from whinter_cli.io.results.manifest import MANY_TRAITS, MODEL, FolderFormat
from whinter_cli.io.results.predictor import PREDICTOR_NAME
from whinter_cli.io.results.result import Result
from whinter_cli.runtime.listeners import listening
from whinter_cli.runtime.progress import log_findings
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import RunOptions

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Destination:
    folder: OutputFolder | None
    log: LogBook
    force: bool

    def checkpoint(self, identity: dict[str, str]) -> Checkpoint:
        return Checkpoint(self.folder, identity, self.force)

    def receive(self, result: Result, workers: Workers | None = None) -> Result:
        """Finish it, and write it if there is a folder."""
        log_findings(result.manifest["summary"])
        result.manifest = result.kind.describe(result.manifest)
        if result.kind != MANY_TRAITS:  # Those tables are made from ordered ones.
            for name, columns in result.tables.items():
                result.tables[name] = in_order(columns, name, result.kind.command)
        result.log = bytes(self.log.text)
        if self.folder:
            result.publish(self.folder, workers)
            log.info("Wrote %s", self.folder.path)
        return result


@contextlib.contextmanager
def destination(
    path: Path | None, kind: FolderFormat, tables: Iterable[str], run: RunOptions
) -> Iterator[Destination]:
    """Claim `path` for a result with these tables, and collect the log meanwhile."""
    if path is None:
        with listening(book := LogBook()):
            yield Destination(None, book, run.force)
        return
    files = [f"{name}.{run.format}" for name in tables] + [PREDICTOR_NAME] * (kind == MODEL)
    with claim_folder(path, kind, files, run.force) as folder:
        yield Destination(folder, folder.log, run.force)
