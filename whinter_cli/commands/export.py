from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import Force, ModelOption


def export(
    model: ModelOption,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The scoring file, which may end in .gz.")
    ],
    force: Force = False,
) -> None:
    """Write a model's selected step as a PGS Catalog scoring file, for other programs."""
    from whinter_cli.io.files import check_destination
    from whinter_cli.io.results.manifest import MODEL
    from whinter_cli.io.results.result import ResultFolder
    from whinter_cli.prediction import scoring_file

    with console.reporting():
        folder = ResultFolder(model, MODEL)
        check_destination(out, force, folder.files())
        scoring_file.export(folder, out)
