"""What an analysis returns, whether it is in memory or in the folder that it was saved to."""

import contextlib
import re
from collections.abc import Sequence
from functools import partial
from itertools import compress, count
from pathlib import Path
from typing import IO, Any

from whinter_cli.errors import InputError
from whinter_cli.io.files import file_checksum
from whinter_cli.io.results import output_tables
from whinter_cli.io.results.archive import write_archive
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.folder import OutputFolder, Writer, claim_folder
from whinter_cli.io.results.manifest import (
    KINDS,
    LOG_NAME,
    MANY_TRAITS,
    MODEL,
    WORK_NAME,
    FolderFormat,
)
from whinter_cli.io.results.predictor import PREDICTOR_NAME, Predictor, read_predictor
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import SIGNIFICANT


class Result:
    def __init__(
        self,
        kind: FolderFormat,
        manifest: dict[str, Any],
        tables: dict[str, Columns] | None = None,
        predictor: Predictor | None = None,
    ):
        self.kind = kind
        self.manifest = manifest
        self.tables = tables or {}
        self._predictor = predictor
        #: What messages call it.
        self.name = f"the {kind.noun}"
        self.log = b""
        #: Those of many traits, if they are held here.
        self.parts: dict[str, Result] = {}

    def table_names(self) -> list[str]:
        return list(self.tables)

    def table(self, name: str, verdicts: Sequence[str] = ()) -> dict[str, list[Any]]:
        """Empty for one that it lacks. With `verdicts`, only the rows that have one of them."""
        table = self.tables.get(name, {})
        if verdicts:
            is_wanted = map(set(verdicts).__contains__, table["verdict"])
            rows = list(compress(count(), is_wanted))
            table = {title: [column[row] for row in rows] for title, column in table.items()}
        return {title: output_tables.plain_list(column) for title, column in table.items()}

    def findings(self) -> dict[str, list[Any]]:
        """A model's selected terms, or any other result's significant rows."""
        if self.kind == MODEL:
            return self.table("support")
        name = "pairs" if "pairs" in self.table_names() else "exposures"
        return self.table(name, (*SIGNIFICANT, "opposite"))

    def arrow(self, name: str, columns: list[str] | None = None) -> Any:
        table = self.tables[name]
        return output_tables.as_arrow({title: table[title] for title in columns or table}, name)

    def arrays(self, name: str, columns: list[str]) -> dict[str, Any]:
        """Some columns of a table that may be long."""
        table = self.arrow(name, columns)
        return {title: output_tables.as_array(table[title], title) for title in columns}

    def predictor(self) -> Predictor:
        assert self._predictor is not None
        return self._predictor

    def warnings(self) -> list[str]:
        logged = re.findall(r"(?m)^\S+ \S+ WARNING (.*)", self.log.decode(errors="replace"))
        return list(dict.fromkeys([*self.manifest.get("notes", []), *logged]))

    def traits(self) -> list[str]:
        """In a result of many traits, those that have one of their own."""
        return [entry["trait"] for entry in self.manifest.get("traits", [])]

    def of_trait(self, trait: str) -> "Result":
        return self.parts[trait]

    def writers(self, workers: Workers | None = None) -> dict[str, Writer]:
        writers = table_writers(self.tables, self.manifest["options"]["format"], workers)
        if self._predictor:
            writers[PREDICTOR_NAME] = partial(write_archive, value=self._predictor)
        return writers

    def save(self, path: Path, force: bool) -> None:
        with claim_folder(path, self.kind, self.writers(), force) as folder:
            folder.log.text[:] = self.log
            for entry in self.manifest.get("traits", []):
                self.of_trait(entry["trait"]).save(path / entry["folder"], force)
            self.publish(folder)

    def publish(self, folder: OutputFolder, workers: Workers | None = None) -> None:
        """Its traits' folders must be there already."""
        for entry in self.manifest.get("traits", []):
            manifest = KINDS[self.manifest["analysis"]].manifest_name
            entry["sha256"] = file_checksum(folder.path / entry["folder"] / manifest)
        folder.publish(self.writers(workers), self.manifest)


class ResultFolder(Result):
    """Its files are verified at once, and read when they are asked for."""

    def __init__(self, path: Path, kind: FolderFormat | None = None):
        """Without a `kind`, it is whichever the folder holds."""
        kinds = (MANY_TRAITS, *KINDS.values())
        kind = kind or next((k for k in kinds if (path / k.manifest_name).exists()), MODEL)
        super().__init__(kind, kind.open(path))
        self.path = path
        self.name = str(path)
        # A model that is shared may lack its samples and its log.
        self._files = [path / name for name in self.manifest["files"] if (path / name).is_file()]
        self._tables = {f.stem: f for f in self._files if f.suffix in (".tsv", ".parquet")}
        with contextlib.suppress(OSError):
            self.log = (path / LOG_NAME).read_bytes()
        self.folders = trait_folders(path, self.manifest)
        for entry in self.manifest.get("traits", []):
            self._verify(self.folders[entry["trait"]], entry["sha256"])

    def _verify(self, folder: Path, checksum: str) -> None:
        kind = KINDS[self.manifest["analysis"]]
        file = folder / kind.manifest_name
        if file.is_file() and file_checksum(file) == checksum:
            return
        if (self.path / WORK_NAME).exists():
            raise kind.unfinished(self.path)
        raise MANY_TRAITS.damaged(file, "has been replaced" if file.is_file() else "is missing")

    def files(self) -> list[Path]:
        """With those of the traits' folders."""
        inner = [file for trait in self.traits() for file in self.of_trait(trait).files()]
        return [self.path / self.kind.manifest_name, *self._files, *inner]

    def table_names(self) -> list[str]:
        return list(self._tables)

    def table(self, name: str, verdicts: Sequence[str] = ()) -> dict[str, list[Any]]:
        file = self._tables.get(name)
        return output_tables.read_table(file, verdicts) if file else {}

    def arrow(self, name: str, columns: list[str] | None = None) -> Any:
        return output_tables.read_arrow(self._tables[name], columns)

    def predictor(self) -> Predictor:
        return read_predictor(self.path / PREDICTOR_NAME, self.manifest["format_version"])

    def of_trait(self, trait: str) -> "ResultFolder":
        return ResultFolder(self.folders[trait], KINDS[self.manifest["analysis"]])

    def writers(self, workers: Workers | None = None) -> dict[str, Writer]:
        def copy(file: Path, handle: IO[bytes]) -> None:
            handle.write(file.read_bytes())

        return {file.name: partial(copy, file) for file in self._files if file.name != LOG_NAME}


def trait_folders(path: Path, manifest: dict[str, Any]) -> dict[str, Path]:
    """Of the traits that have a result. No manifest can point outside its own folder."""
    folders = {entry["trait"]: entry["folder"] for entry in manifest.get("traits", [])}
    if any(name in ("", "..") or Path(name).name != name for name in folders.values()):
        raise MANY_TRAITS.damaged(path / MANY_TRAITS.manifest_name, "names a folder outside it")
    return {trait: path / name for trait, name in folders.items()}


def remove_earlier_traits(out: Path, kept: set[Path]) -> None:
    """The folders of an earlier result's traits. With none, or a damaged one, nothing is known to
    be whinter's to remove."""
    with contextlib.suppress(InputError):
        earlier = MANY_TRAITS.read_manifest(out / MANY_TRAITS.manifest_name)
        for path in set(trait_folders(out, earlier).values()) - kept:
            OutputFolder(path, KINDS[earlier["analysis"]]).remove()


def table_writers(
    tables: dict[str, Columns], table_format: str, workers: Workers | None = None
) -> dict[str, Writer]:
    write = partial(output_tables.write_table, table_format=table_format, workers=workers)
    return {
        f"{name}.{table_format}": partial(write, columns=columns, table=name)
        for name, columns in tables.items()
    }
