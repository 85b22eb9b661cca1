from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import command_line
from whinter_cli.settings.analysis import EvidenceOptions, RunOptions, TableFormat

SHOWN = ["exposure", "snp", "snp1", "snp2", "effect", "p_adjusted", "direction", "verdict"]
RESULTS = typer.Argument(metavar="RESULT", help="Each cohort's folder of epistasis, or of gxe.")


def meta(
    context: typer.Context,
    results: Annotated[list[Path], RESULTS],
    alpha: float = EvidenceOptions.alpha,
    out: Path = Path("whinter_meta"),
    format: TableFormat = "tsv",
    force: bool = False,
) -> None:
    """Combine several cohorts' results, with no genotypes. Pairs take two rounds."""
    from whinter_cli.meta import analysis

    with console.reporting():
        checked = EvidenceOptions(alpha=alpha).alpha
        run = RunOptions(format, force)
        result = analysis.meta([*results], checked, out, run, command_line(context))
    console.show_findings(result, lambda _: SHOWN)
