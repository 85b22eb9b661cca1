from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import Force
from whinter_cli.settings.tools import SimulationOptions


def simulate(
    *,
    options: SimulationOptions,
    out: Annotated[
        str, typer.Option(metavar="PREFIX", help="Names the fileset and PREFIX.truth.tsv.")
    ],
    heldout_out: Annotated[
        str | None, typer.Option(metavar="PREFIX", help="By default, PREFIX.heldout.")
    ] = None,
    pheno_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default, PREFIX.pheno.tsv.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a simulated cohort with planted SNPs and pairs."""
    from whinter_cli.pipeline.simulate import simulate

    with console.reporting() as progress:
        simulate(options, out, heldout_out, pheno_out, force, progress)
