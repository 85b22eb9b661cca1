from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.cohort import invocation
from whinter_cli.commands.options import Data
from whinter_cli.settings.analysis import (
    EvidenceOptions,
    RunOptions,
    SearchOptions,
)
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

SHOWN = ["snp1", "chrom1", "snp2", "chrom2", "effect", "p_adjusted", "verdict"]


def epistasis(
    context: typer.Context,
    *,
    files: GenotypeFiles,
    data: Data = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables.")] = Path(
        "whinter_epistasis"
    ),
    samples: SampleOptions,
    variants: VariantOptions,
    search: SearchOptions,
    tests: EvidenceOptions,
    run: RunOptions,
) -> None:
    """Test every pair of SNPs, and print those that interact. Rerun to resume."""
    with console.reporting() as progress:
        call = invocation(context, files, data, samples, variants, run, out, progress)

        from whinter_cli.pipeline.epistasis import epistasis

        significant, summary = epistasis(call, search, tests)
    console.show(significant, SHOWN, most=20)
    console.conclude(summary)
