"""A finished folder of tables, as `fit` and `epistasis` write them."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from whinter_cli.io.results.folder import OutputFolder, Writer
from whinter_cli.io.results.manifest import FolderFormat
from whinter_cli.io.results.output_tables import Columns, read_table, write_table

SEARCH = FolderFormat("search", "epistasis", version=2)
GXE = FolderFormat("gxe", "gxe", version=1)
EVIDENCE_TABLES = ("loci", "single_snps", "genotype_means")
REPORT_NAME, REPORT_MARK = "report.html", '<meta name="generator" content="whinter">'


def table_files(names: Iterable[str], table_format: str) -> list[str]:
    return [f"{name}.{table_format}" for name in names]


def table_writers(tables: dict[str, Columns], table_format: str) -> dict[str, Writer]:
    writers = (partial(write_table, columns=t, table_format=table_format) for t in tables.values())
    return dict(zip(table_files(tables, table_format), writers, strict=True))


def write_result(folder: OutputFolder, files: dict[str, Writer], details: dict[str, Any]) -> None:
    folder.publish(files, details)
    if is_own_report(folder.path / REPORT_NAME):  # It shows the result just replaced.
        (folder.path / REPORT_NAME).unlink()


def is_own_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as handle:
        return REPORT_MARK.encode() in handle.read(500)


class ResultFolder:
    def __init__(self, path: Path, kind: FolderFormat):
        self.path, self.kind, self.manifest = path, kind, kind.open(path)

    def files(self) -> list[Path]:
        return [self.path / name for name in (self.kind.manifest_name, *self.manifest["files"])]

    def table(self, name: str) -> dict[str, list[Any]]:
        """Empty for one that the folder lacks, such as the samples of a shared model."""
        paths = [file for file in self.files() if file.stem == name and file.exists()]
        return read_table(paths[0]) if paths else {}
