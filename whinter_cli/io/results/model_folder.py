"""The folder that `fit` writes. The stored dataclasses' fields are part of its format."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.covariates import Covariate
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.pca import Axes
from whinter_cli.io.results.archive import DAMAGE, read_archive, write_archive
from whinter_cli.io.results.folder import OutputFolder, Writer
from whinter_cli.io.results.manifest import FolderFormat
from whinter_cli.io.results.output_tables import Columns, read_table, write_table

MODEL = FolderFormat("model", "fit", version=1)
PREDICTOR_NAME = "predictor.npz"
TABLES = ("path", "coefficients", "support", "covariates", "samples")
REPORT_NAME, REPORT_MARK = "report.html", '<meta name="generator" content="whinter">'


@dataclass(frozen=True)
class Predictor:
    """All that scoring another cohort needs, and nothing about any one person."""

    family: str
    encoding: str
    selected: int
    trait: str
    missing_code: str
    bim_checksums: list[str]
    #: The SNPs of the terms, of their aliases and of the PCs. The arrays below index these.
    snps: KeptSnps
    #: Rows (first, second), with -1 second for a main effect.
    terms: Ints
    #: Rows (term, first, second).
    aliases: Ints
    #: One row a step. `effects` has the PCs, then each covariate's columns.
    weights: Floats
    intercepts: Floats
    effects: Floats
    axes: Axes
    covariates: list[Covariate]


def model_files(table_format: str) -> list[str]:
    return [PREDICTOR_NAME, *(f"{name}.{table_format}" for name in TABLES)]


def table_writers(tables: dict[str, Columns], table_format: str) -> dict[str, Writer]:
    return {
        f"{name}.{table_format}": partial(write_table, columns=table, table_format=table_format)
        for name, table in tables.items()
    }


def write_model(
    folder: OutputFolder,
    predictor: Predictor,
    tables: dict[str, Columns],
    table_format: str,
    details: dict[str, Any],
) -> None:
    folder.publish(
        {
            PREDICTOR_NAME: lambda handle: write_archive(handle, predictor),
            **table_writers(tables, table_format),
        },
        details,
    )
    if is_own_report(folder.path / REPORT_NAME):  # It shows the model just replaced.
        (folder.path / REPORT_NAME).unlink()


def is_own_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as handle:
        return REPORT_MARK.encode() in handle.read(500)


class ModelFolder:
    def __init__(self, path: Path):
        self.path, self.manifest = path, MODEL.open(path)

    def files(self) -> list[Path]:
        return [self.path / name for name in (MODEL.manifest_name, *self.manifest["files"])]

    def predictor(self) -> Predictor:
        try:
            return read_archive(self.path / PREDICTOR_NAME, Predictor)
        except DAMAGE:
            raise MODEL.damaged(self.path / PREDICTOR_NAME, "cannot be read") from None

    def table(self, name: str) -> dict[str, list[Any]]:
        """Empty for the samples of a shared model."""
        path = next(file for file in self.files() if file.stem == name)
        return read_table(path) if path.exists() else {}
