"""An output folder, whose earlier result stays intact until a new one is complete."""

import contextlib
import json
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from whinter_cli.errors import InputError
from whinter_cli.io.escaping import escape_message
from whinter_cli.io.files import file_checksum, unwritable, whole_files
from whinter_cli.io.results.lock import locked
from whinter_cli.io.results.manifest import LOG_NAME, WORK_NAME, FolderFormat
from whinter_cli.runtime.listeners import listening
from whinter_cli.runtime.signals import uninterrupted

Writer = Callable[[IO[bytes]], object]
REPORT_NAME = "report.html"
REPORT_MARK = '<meta name="generator" content="whinter">'


class LogBook(logging.Handler):
    """Collects the log in memory, so that a full disk cannot fail a log call."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.text = bytearray()
        layout = "%(asctime)s %(levelname)s %(message)s"
        self.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))

    def emit(self, record: logging.LogRecord) -> None:
        self.text += f"{escape_message(self.format(record))}\n".encode(errors="backslashreplace")


class OutputFolder:
    def __init__(self, path: Path, kind: FolderFormat):
        self.path = path
        self.kind = kind
        self.work = path / WORK_NAME
        self.log = LogBook()
        self._manifest = path / kind.manifest_name
        # Lists our files while no manifest does, in case a kill lands between the renames.
        self._claims = self.work / "replacing.json"

    def save_progress(self, files: dict[str, Writer]) -> None:
        _write_all(self.work, {**files, LOG_NAME: lambda handle: handle.write(self.log.text)})

    def publish(self, files: dict[str, Writer], details: dict[str, Any]) -> None:
        staging = self.work / "staging"
        files = {**files, LOG_NAME: lambda handle: handle.write(self.log.text)}
        _write_all(staging, files)
        sealed = self.kind.seal(details, {name: file_checksum(staging / name) for name in files})
        _write_all(staging, {self._manifest.name: lambda handle: handle.write(sealed)})
        self.check_free(files)
        earlier = self._own_files()
        claims = json.dumps([*earlier, *files]).encode()
        _write_all(self.work, {self._claims.name: lambda handle: handle.write(claims)})
        with uninterrupted():
            self._manifest.unlink(missing_ok=True)
            for name in earlier - files.keys():
                (self.path / name).unlink(missing_ok=True)
            for name in (*files, self._manifest.name):
                (staging / name).replace(self.path / name)
            shutil.rmtree(self.work, ignore_errors=True)
        self._remove_report()

    def _remove_report(self) -> None:
        """It shows a result that is gone."""
        if is_own_report(self.path / REPORT_NAME):
            (self.path / REPORT_NAME).unlink()

    def remove(self) -> None:
        """The finished result, and the folder too if nothing else is in it."""
        self._remove_report()
        for name in (*self._own_files(), self._manifest.name):
            (self.path / name).unlink(missing_ok=True)
        _remove_if_empty(self.path)

    def check_free(self, names: Iterable[str]) -> None:
        foreign = set(names) - self._own_files()
        if LOG_NAME in foreign and (self.path / LOG_NAME).exists():
            raise InputError(
                f"{self.path / LOG_NAME}: is in the way, and is not part of a whinter"
                f" {self.kind.noun}. Even --force does not replace another command's result, or one"
                " trait's by many or many by one. Choose another --out."
            )
        for name in foreign:
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path / name}: is in the way, and is not part of a whinter"
                    f" {self.kind.noun}. Move it, or choose another --out."
                )

    def tidy(self) -> None:
        """Remove what an interrupted write left, and the work folder if nothing resumes from it."""
        if self._claims.exists() or any(self.work.glob("*.npz")):
            shutil.rmtree(self.work / "staging", ignore_errors=True)
            for draft in self.work.glob(".*.draft"):
                draft.unlink()
        else:
            shutil.rmtree(self.work, ignore_errors=True)

    def _own_files(self) -> set[str]:
        names = set(json.loads(self._claims.read_bytes())) if self._claims.exists() else set()
        if self._manifest.exists():
            try:
                names.update(json.loads(self._manifest.read_bytes())["files"].keys())
            except (OSError, ValueError, KeyError, TypeError, AttributeError):
                raise InputError(
                    f"{self._manifest}: is damaged or not whinter's, so --force cannot tell what to"
                    " replace. Remove the old files yourself, or choose another --out."
                ) from None
        return {name for name in names if Path(name).name == name and name not in ("", "..")}


@contextlib.contextmanager
def claim_folder(
    path: Path, kind: FolderFormat, names: Iterable[str], force: bool
) -> Iterator[OutputFolder]:
    """Lock `path` for a result made of the files `names`, and collect the log meanwhile."""
    folder = OutputFolder(path, kind)
    is_new = not path.exists()
    with contextlib.ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            if is_new:
                stack.callback(_remove_if_empty, path)
            stack.enter_context(locked(path))
        except OSError as error:
            raise InputError(unwritable(path, error)) from None
        refuse_finished(path, kind, force)
        folder.check_free([*names, LOG_NAME])
        folder.tidy()
        stack.callback(folder.tidy)
        stack.enter_context(listening(folder.log))
        yield folder


def refuse_finished(path: Path, kind: FolderFormat, force: bool) -> None:
    if (path / kind.manifest_name).exists() and not force:
        raise InputError(
            f"{path}: holds a finished {kind.noun}. Pass --force to replace it, or choose another"
            " --out."
        )


def is_own_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as handle:
        return REPORT_MARK.encode() in handle.read(500)


def _remove_if_empty(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.rmdir()


def _write_all(folder: Path, files: dict[str, Writer]) -> None:
    with contextlib.suppress(OSError):  # Opening the files reports it.
        folder.mkdir(parents=True, exist_ok=True)
    for name, write in files.items():
        with whole_files(folder / name) as (handle,):
            write(handle)
