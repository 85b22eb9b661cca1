"""The `whinter` command. Subcommands import their work when run, so --help stays quick."""

from typing import Annotated

import typer

from whinter_cli.commands.bench import bench
from whinter_cli.commands.epistasis import epistasis
from whinter_cli.commands.export import export
from whinter_cli.commands.fit import fit
from whinter_cli.commands.gxe import gxe
from whinter_cli.commands.help.by_command import EXAMPLES
from whinter_cli.commands.meta import meta
from whinter_cli.commands.options import PlainGroup, StrictCommand, expand_groups
from whinter_cli.commands.predict import predict
from whinter_cli.commands.preprocess import preprocess
from whinter_cli.commands.report import report
from whinter_cli.commands.simulate import simulate
from whinter_cli.version import __version__

app = typer.Typer(
    cls=PlainGroup,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"whinter {__version__}")
        raise typer.Exit


VERSION = typer.Option(
    "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
)


@app.callback()
def whinter(version: Annotated[bool, VERSION] = False) -> None:
    """Fit the exact lasso path over all SNPs and all SNP pairs, and test which pairs interact."""


for command in (fit, epistasis, gxe, meta, predict, export, report, preprocess, simulate, bench):
    example = f"Example: {EXAMPLES[command.__name__]}"
    app.command(cls=StrictCommand, epilog=example)(expand_groups(command))
