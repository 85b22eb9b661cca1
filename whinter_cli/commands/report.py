import logging
from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import Force, Model

log = logging.getLogger(__name__)


def report(
    model: Model,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="By default, report.html in the model's folder."),
    ] = None,
    force: Force = False,
) -> None:
    """Write one self-contained HTML page about a fitted model."""
    from whinter_cli.io.files import check_destination, whole_files
    from whinter_cli.io.results.model_folder import REPORT_NAME, ModelFolder
    from whinter_cli.report.page import render

    with console.reporting():
        folder, out = ModelFolder(model), out or model / REPORT_NAME
        check_destination(out, force, folder.files())
        page = render(folder)
        with whole_files(out) as (handle,):
            handle.write(page.encode(errors="backslashreplace"))
        log.info("Wrote %s", out)
