"""The JSON file that marks a folder as finished, and vouches for the files in it."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from whinter_cli.errors import InputError
from whinter_cli.io.files import file_checksum
from whinter_cli.io.text import unreadable
from whinter_cli.version import __version__

LOG_NAME = "whinter.log"
WORK_NAME = "whinter_partial"


@dataclass(frozen=True)
class FolderFormat:
    noun: str
    command: str
    version: int

    @property
    def manifest_name(self) -> str:
        return f"{self.noun}.json"

    def describe(self, details: dict[str, Any]) -> dict[str, Any]:
        """The manifest as it reads back from JSON, but for its checksums."""
        header = {
            "format": f"whinter {self.noun}",
            "format_version": self.version,
            "whinter_version": __version__,
        }
        return json.loads(json.dumps(header | details))

    def seal(self, details: dict[str, Any], files: dict[str, str]) -> bytes:
        manifest = self.describe(details | {"files": files})
        return (json.dumps({**manifest, "checksum": _digest(manifest)}, indent=2) + "\n").encode()

    def damaged(self, path: Path, problem: str) -> InputError:
        remedy = f"Copy it again, or rerun whinter {self.command}."
        return InputError(f"{path}: {problem}, so this {self.noun} is damaged. {remedy}")

    def unfinished(self, folder: Path) -> InputError:
        remedy = "Wait for it, or run it again to resume."
        return InputError(f"{folder}: whinter {self.command} has not finished. {remedy}")

    def read_manifest(self, path: Path) -> dict[str, Any]:
        try:
            manifest = json.loads(path.read_bytes())
        except OSError as error:
            raise unreadable(path, error) from None
        except (ValueError, RecursionError):
            raise self.damaged(path, "is not valid JSON") from None
        version = manifest.get("format_version") if isinstance(manifest, dict) else None
        if type(version) is not int:
            raise self.damaged(path, "has no format_version")
        if version > self.version:
            raise InputError(
                f"{path}: has format version {version}, which is newer than the {self.version} that"
                f" whinter {__version__} reads. Upgrade whinter."
            )
        if manifest.pop("checksum", None) != _digest(manifest):
            raise self.damaged(path, "has changed since it was written")
        return manifest

    def open(self, folder: Path) -> dict[str, Any]:
        """The manifest, once every file that it lists has been verified."""
        path = folder / self.manifest_name
        if not path.exists():
            if (folder / WORK_NAME).exists():
                raise self.unfinished(folder)
            if within := sorted(folder.glob(f"*/{self.manifest_name}")):
                raise InputError(
                    f"{folder}: has no {self.manifest_name} of its own. Give one of the folders"
                    f" in it, such as {within[0].parent}."
                )
            raise InputError(
                f"{folder}: has no {self.manifest_name}. Give the --out folder of whinter"
                f" {self.command}."
            )
        manifest = self.read_manifest(path)
        for name, checksum in manifest["files"].items():
            file = folder / name
            # The samples are left out of a model that is shared.
            if name == LOG_NAME or (name.startswith(("samples.", "values.")) and not file.exists()):
                continue
            if not file.is_file():
                raise self.damaged(file, "is missing")
            if file_checksum(file) != checksum:
                raise self.damaged(file, "has changed since it was written")
        return manifest


MODEL = FolderFormat("model", "fit", version=5)
SEARCH = FolderFormat("search", "epistasis", version=5)
GXE = FolderFormat("gxe", "gxe", version=3)
META = FolderFormat("meta", "meta", version=2)
MANY_TRAITS = FolderFormat("study", "fit, epistasis, gxe or meta", version=3)
#: The results of one trait, by their commands.
KINDS = {kind.command: kind for kind in (MODEL, SEARCH, GXE, META)}


def _digest(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
