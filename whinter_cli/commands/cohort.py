"""The part of the command line that `fit` and `epistasis` share."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from whinter_cli.commands.options import command_line, given_options
from whinter_cli.errors import InputError
from whinter_cli.runtime.progress import Progress
from whinter_cli.settings.analysis import RunOptions
from whinter_cli.settings.data import FORMAT_FLAGS, GenotypeFiles, SampleOptions, VariantOptions

if TYPE_CHECKING:
    from whinter_cli.pipeline.many_traits import TraitChoice
    from whinter_cli.pipeline.running import Invocation
    from whinter_cli.study.inputs import Inputs, Opened


def invocation(
    context: typer.Context,
    files: GenotypeFiles,
    data: Path | None,
    samples: SampleOptions,
    variants: VariantOptions,
    run: RunOptions,
    out: Path,
    progress: Progress,
) -> "Invocation":
    if bool(files) == bool(data):
        raise InputError(f"give the genotypes with either {FORMAT_FLAGS}, or with --data.")

    from whinter_cli.pipeline.running import Invocation

    def read_inputs() -> "Inputs":
        return _open(context, files, data, samples, variants).inputs()

    return Invocation(read_inputs, run, out, command_line(context), progress)


def trait_choice(
    context: typer.Context,
    files: GenotypeFiles,
    data: Path | None,
    samples: SampleOptions,
    variants: VariantOptions,
    all_traits: bool,
) -> "TraitChoice":
    from whinter_cli.pipeline.many_traits import TraitChoice

    return TraitChoice(
        samples.pheno_name, all_traits, lambda: _open(context, files, data, samples, variants)
    )


def _open(
    context: typer.Context,
    files: GenotypeFiles,
    data: Path | None,
    samples: SampleOptions,
    variants: VariantOptions,
) -> "Opened":
    from whinter_cli.study.inputs import open_files, open_prepared

    if data:
        return open_prepared(data, files.calling(), samples, variants, given_options(context))
    return open_files(files, samples, variants)
