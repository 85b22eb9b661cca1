from pathlib import Path

import typer

from whinter_cli.commands.cohort import analyse
from whinter_cli.commands.options import AllTraits, DataOption
from whinter_cli.settings.analysis import EvidenceOptions, ExposureOptions, RunOptions
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

SHOWN = ["exposure", "snp", "chrom", "pos", "gene", "allele", "effect", "p_adjusted", "verdict"]


def gxe(
    context: typer.Context,
    *,
    exposures: ExposureOptions,
    out: Path = Path("whinter_gxe"),
    files: GenotypeFiles,
    data: DataOption = None,
    samples: SampleOptions,
    all_traits: AllTraits = False,
    variants: VariantOptions,
    tests: EvidenceOptions,
    run: RunOptions,
) -> None:
    """Test whether each SNP's effect changes with an exposure, such as sex, treatment or site."""
    study = (files, data, samples, all_traits, variants)
    analyse(context, study, run, out, (tests, exposures), lambda _: SHOWN)
