"""Turns the dataclasses of `settings` into a command's options."""

import dataclasses
import functools
import shlex
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer
from typer.core import TyperCommand, TyperGroup

from whinter_cli.commands.help import HELP
from whinter_cli.commands.help.by_command import OWN_DEFAULTS, UNUSED
from whinter_cli.errors import InputError
from whinter_cli.settings import analysis
from whinter_cli.settings.checks import flag, offered
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

PANELS = {
    GenotypeFiles: "Genotypes",
    SampleOptions: "Samples, trait and covariates",
    VariantOptions: "SNPs",
    analysis.PathOptions: "Path",
    analysis.SelectionOptions: "Choosing the step",
    analysis.EvidenceOptions: "Tests and findings",
    analysis.SearchOptions: "Search",
    analysis.ExposureOptions: "Exposures and relatives",
    analysis.RunOptions: "Running",
}
OTHER_NAMES = {"bed": ["--bfile"]}


def option(name: str, group: type = object, negatable: bool = False, command: str = "") -> Any:
    """An option that the `command` does not use is accepted, but not shown."""
    keys = (f"{command}.{name}", f"{group.__name__}.{name}", name)
    entry = next(HELP[key] for key in keys if key in HELP)
    metavar, text = (None, entry) if isinstance(entry, str) else entry
    names = f"{flag(name)}/{flag(f'no_{name}')}" if negatable else flag(name)
    return typer.Option(
        names,
        *OTHER_NAMES.get(name, []),
        metavar=metavar,
        help=text,
        rich_help_panel=PANELS.get(group),
        hidden=name in UNUSED.get(command, ()),
        show_default=f"{command}.{name}" not in OWN_DEFAULTS,
    )


DataOption = Annotated[Path | None, option("data", GenotypeFiles)]
AllTraits = Annotated[bool, option("all_traits", SampleOptions)]


class _PlainFlags:
    """A flag takes no value, so the help shows no type beside it."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for each in parameters:
            if getattr(each, "is_flag", False):
                each.metavar = ""
        return parameters


class PlainGroup(_PlainFlags, TyperGroup):
    pass


class StrictCommand(_PlainFlags, TyperCommand):
    """Refuses a second file or column for an option, which would silently replace the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given: list[Any] = self.make_parser(ctx).parse_args(list(args))[2]
        for each in given:
            names_input = each.metavar in ("FILE", "DIR", "COLUMN", "TEXT") and each.name != "out"
            if names_input and not each.multiple and given.count(each) > 1:
                raise InputError(
                    f"{each.opts[0]} is given {given.count(each)} times, but takes one value."
                    " Pass it once, merging the files first if there are several."
                )
        return super().parse_args(ctx, args)


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offer each field of a dataclass parameter as an option of its own.

    Those, and the other parameters that do not declare themselves to typer, get their help from
    `HELP`.
    """
    groups: dict[str, type] = {}
    parameters = []

    def offer(name: str, kind: Any, default: Any, group: type = object) -> None:
        if kind is not typer.Context and get_origin(kind) is not Annotated:
            negatable = default is True or kind == bool | None
            kind = Annotated[kind, option(name, group, negatable, command.__name__)]
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=kind))

    for name, parameter in signature(command).parameters.items():
        kind = parameter.annotation
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            groups[name] = kind
            for field in offered(kind):
                default = Parameter.empty if field.default is dataclasses.MISSING else field.default
                offer(field.name, field.type, default, kind)
        else:
            offer(name, kind, parameter.default)

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        built = {
            name: kind(**{field.name: values.pop(field.name) for field in offered(kind)})
            for name, kind in groups.items()
        }
        if "variants" in built and "pcs" in given_options(values["context"]):
            built["variants"] = dataclasses.replace(built["variants"], pcs_given=True)
        command(**values, **built)

    expanded.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def command_line(context: typer.Context) -> str:
    return shlex.join(["whinter", *context.obj])


def given_options(context: typer.Context) -> set[str]:
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}
