from pathlib import Path

import typer

from whinter_cli.commands.cohort import analyse
from whinter_cli.commands.options import AllTraits, DataOption
from whinter_cli.settings.analysis import EvidenceOptions, RunOptions, SearchOptions
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

SHOWN = [name + side for side in "12" for name in ("snp", "chrom", "pos", "gene")]
SHOWN += ["effect", "p_adjusted", "verdict"]


def epistasis(
    context: typer.Context,
    *,
    files: GenotypeFiles,
    data: DataOption = None,
    out: Path = Path("whinter_epistasis"),
    samples: SampleOptions,
    all_traits: AllTraits = False,
    variants: VariantOptions,
    search: SearchOptions,
    tests: EvidenceOptions,
    run: RunOptions,
) -> None:
    """Test every pair of SNPs, and print those that interact. Rerun to resume."""
    study = (files, data, samples, all_traits, variants)
    analyse(context, study, run, out, (tests, search), lambda _: SHOWN)
