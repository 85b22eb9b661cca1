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
    from whinter_cli.pipeline.running import Invocation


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
    from whinter_cli.study import inputs

    def read_inputs() -> inputs.Inputs:
        if data:
            return inputs.from_prepared(
                data, files.calling(), samples, variants, given_options(context)
            )
        return inputs.from_files(files, samples, variants)

    return Invocation(read_inputs, run, out, command_line(context), progress)
