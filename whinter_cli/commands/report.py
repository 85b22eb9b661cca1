import logging
from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import Force

log = logging.getLogger(__name__)


def report(
    model: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder that fit, epistasis or gxe wrote.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="By default, report.html in the model's folder."),
    ] = None,
    force: Force = False,
) -> None:
    """Write one self-contained HTML page about a fit or a search."""
    from whinter_cli.io.files import check_destination, whole_files
    from whinter_cli.io.results.model_folder import MODEL
    from whinter_cli.io.results.result_folder import GXE, REPORT_NAME, SEARCH, ResultFolder
    from whinter_cli.report import exposures
    from whinter_cli.report.page import render

    with console.reporting():
        kind = next((own for own in (SEARCH, GXE) if (model / own.manifest_name).exists()), MODEL)
        folder, out = ResultFolder(model, kind), out or model / REPORT_NAME
        check_destination(out, force, folder.files())
        page = exposures.render(folder) if kind is GXE else render(folder)
        with whole_files(out) as (handle,):
            handle.write(page.encode(errors="backslashreplace"))
        log.info("Wrote %s", out)
