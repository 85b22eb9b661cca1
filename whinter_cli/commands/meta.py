from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import command_line
from whinter_cli.settings.analysis import RunOptions, TableFormat
from whinter_cli.settings.tools import MetaOptions

SHOWN = ["exposure", "snp", "snp1", "snp2", "effect", "p_adjusted", "direction", "verdict"]
RESULTS = typer.Argument(metavar="RESULT", help="Each cohort's folder of epistasis, or of gxe.")


def meta(
    context: typer.Context,
    results: Annotated[list[Path], RESULTS],
    options: MetaOptions,
    out: Path = Path("whinter_meta"),
    format: TableFormat = "tsv",
    force: bool = False,
) -> None:
    """Combine several cohorts' results, with no genotypes. Pairs take two rounds."""
    from whinter_cli.meta import many_traits

    with console.reporting():
        run = RunOptions(format, force)
        result = many_traits.meta([*results], options, out, run, command_line(context))
    if result.traits():
        console.show_traits(result)
    else:
        console.show_findings(result, lambda _: SHOWN)
