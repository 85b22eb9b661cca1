from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import command_line, given_options
from whinter_cli.errors import InputError
from whinter_cli.settings.analysis import PathOptions, RunOptions, SelectionOptions
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

SHOWN = ["coefficient", "snp1", "chrom1", "snp2", "chrom2", "carriers", "entry_step", "flag"]


def fit(
    context: typer.Context,
    *,
    files: GenotypeFiles,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="What preprocess wrote, in place of --bed.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the model.")] = Path(
        "whinter_out"
    ),
    samples: SampleOptions,
    variants: VariantOptions,
    path: PathOptions,
    selection: SelectionOptions,
    run: RunOptions,
) -> None:
    """Fit the path, choose a step and print its terms. Run it again to resume."""
    given = given_options(context)
    if bool(files) == bool(data):
        raise InputError("give the genotypes with either --bed or --data.")
    if samples.split_col and "cv" in given and selection.cv:
        raise InputError("--split-col takes the place of --cv. Pass only one.")

    from whinter_cli.pipeline import fit
    from whinter_cli.study import inputs

    def read_inputs() -> inputs.Inputs:
        if data:
            return inputs.from_prepared(data, samples, variants, given)
        return inputs.from_files(files, samples, variants)

    with console.reporting() as progress:
        support = fit.fit(read_inputs, path, selection, run, out, command_line(context), progress)
    console.show(support, SHOWN, most=20)
