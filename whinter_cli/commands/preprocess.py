from pathlib import Path

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import command_line
from whinter_cli.runtime.resources import thread_count
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions


def preprocess(
    context: typer.Context,
    *,
    files: GenotypeFiles,
    out: Path,
    samples: SampleOptions,
    variants: VariantOptions,
    force: bool = False,
    threads: int | None = None,
) -> None:
    """Filter and pack the genotypes and compute the PCs, once, for other commands' --data."""
    from whinter_cli.pipeline.preprocess import preprocess

    with console.reporting() as progress:
        command = command_line(context)
        preprocess(files, samples, variants, out, force, thread_count(threads), command, progress)
