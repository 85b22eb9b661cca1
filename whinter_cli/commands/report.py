import logging
from pathlib import Path

from whinter_cli.commands import console

log = logging.getLogger(__name__)


def report(
    model: Path, out: Path | None = None, svg: Path | None = None, force: bool = False
) -> None:
    """Write one self-contained HTML page about a result, or one for each of its traits."""
    from whinter_cli.report.writing import write_report

    with console.reporting() as progress:
        log.info("Wrote %s", write_report(model, out, svg, force, progress))
