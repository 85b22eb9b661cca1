"""The part of the command line that `fit`, `epistasis` and `gxe` share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from whinter_cli.commands import console
from whinter_cli.commands.options import command_line, given_options
from whinter_cli.settings.analysis import RunOptions

if TYPE_CHECKING:
    from whinter_cli.io.results.columns import Columns


def analyse(
    context: typer.Context,
    study: tuple[Any, ...],
    run: RunOptions,
    out: Path,
    options: tuple[Any, ...],
    shown: Callable[["Columns"], list[str]],
) -> None:
    """Print one trait's findings in the columns that `shown` names, or a row for each trait.

    `study` starts a `StudyChoice`, and `options` are those of the command's request.
    """
    from whinter_cli.pipeline import requests
    from whinter_cli.pipeline.running import Invocation
    from whinter_cli.study.choice import StudyChoice

    given = frozenset(given_options(context))
    choice = StudyChoice(*study, given)  # type: ignore[call-arg]
    with console.reporting() as progress:
        call = Invocation(run, out, command_line(context), given, progress)
        result, error = getattr(requests, str(context.info_name))(call, choice, *options)
    if "traits" in result.tables:
        console.show_traits(result)
    else:
        console.show_findings(result, shown)
    if error:
        raise error
