from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.cohort import invocation
from whinter_cli.commands.options import Data
from whinter_cli.settings.analysis import EvidenceOptions, RunOptions
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

SHOWN = ["exposure", "snp", "chrom", "pos", "allele", "effect", "p_adjusted"]
Exposures = Annotated[
    list[str], typer.Option(metavar="COLUMNS", help="Columns of --covar, separated by commas.")
]


def gxe(
    context: typer.Context,
    *,
    exposure: Exposures,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables.")] = Path(
        "whinter_gxe"
    ),
    mixed: Annotated[bool, typer.Option(help="A polygenic random effect.")] = True,
    files: GenotypeFiles,
    data: Data = None,
    samples: SampleOptions,
    variants: VariantOptions,
    tests: EvidenceOptions,
    run: RunOptions,
) -> None:
    """Test whether each SNP's effect changes with an exposure, such as sex, treatment or site."""
    covariates = samples.covar_name
    if covariates:
        samples = replace(samples, covar_name=[*covariates, *exposure])
    with console.reporting() as progress:
        call = invocation(context, files, data, samples, variants, run, out, progress)

        from whinter_cli.pipeline.gxe import gxe

        findings, summary = gxe(call, exposure, covariates, mixed, tests)
    console.show(findings, SHOWN, most=20)
    console.conclude(summary)
