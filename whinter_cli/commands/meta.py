from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import Force, command_line, option
from whinter_cli.settings.analysis import EvidenceOptions, RunOptions, TableFormat

SHOWN = ["exposure", "snp", "snp1", "snp2", "effect", "p_adjusted", "direction", "verdict"]


def meta(
    context: typer.Context,
    results: Annotated[
        list[Path],
        typer.Argument(metavar="RESULT", help="Each cohort's folder of epistasis, or of gxe."),
    ],
    alpha: Annotated[float, option("alpha")] = EvidenceOptions.alpha,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables.")] = Path(
        "whinter_meta"
    ),
    format: Annotated[TableFormat, option("format")] = "tsv",
    force: Force = False,
) -> None:
    """Combine several cohorts' results, with no genotypes. Pairs take two rounds."""
    from whinter_cli.meta import analysis

    with console.reporting():
        checked = EvidenceOptions(alpha=alpha).alpha
        run = RunOptions(format, force)
        result = analysis.meta([*results], checked, out, run, command_line(context))
    console.show_findings(result, lambda _: SHOWN)
