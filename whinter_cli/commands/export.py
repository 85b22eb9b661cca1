from pathlib import Path

from whinter_cli.commands import console


def export(model: Path, out: Path, build: str | None = None, force: bool = False) -> None:
    """Write a model's selected step as a PGS Catalog scoring file, for other programs."""
    from whinter_cli.io.files import check_destination
    from whinter_cli.io.results.manifest import MODEL
    from whinter_cli.io.results.result import ResultFolder
    from whinter_cli.prediction import scoring_file

    with console.reporting():
        folder = ResultFolder(model, MODEL)
        check_destination(out, force, folder.files())
        scoring_file.export(folder, out, build)
