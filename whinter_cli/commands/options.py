"""Turns the dataclasses of `settings` into a command's options."""

import dataclasses
import functools
import inspect
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from whinter_cli.commands.help import HELP
from whinter_cli.commands.help.by_command import OWN_DEFAULTS, UNUSED
from whinter_cli.errors import InputError
from whinter_cli.settings.analysis import (
    EvidenceOptions,
    ExposureOptions,
    PathOptions,
    RunOptions,
    SearchOptions,
    SelectionOptions,
)
from whinter_cli.settings.checks import flag, offered
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

PANELS = {
    GenotypeFiles: "Genotypes",
    SampleOptions: "Samples, trait and covariates",
    VariantOptions: "SNPs",
    PathOptions: "Path",
    SelectionOptions: "Choosing the step",
    EvidenceOptions: "Tests and findings",
    SearchOptions: "Search",
    ExposureOptions: "Exposures and relatives",
    RunOptions: "Running",
}


OTHER_NAMES = {"bed": ["--bfile"]}


def option(name: str, group: type = object, negatable: bool = False, command: str = "") -> Any:
    """An option that the `command` does not use is accepted, but not shown."""
    keys = (f"{command}.{name}", f"{group.__name__}.{name}", name)
    metavar, text = next(HELP[key] for key in keys if key in HELP)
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


DataOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="What preprocess wrote, in place of the genotypes.",
        rich_help_panel="Genotypes",
    ),
]
ModelOption = Annotated[Path, typer.Option(metavar="DIR", help="The folder that fit wrote.")]
AllTraits = Annotated[
    bool,
    typer.Option(
        "--all-traits",
        help="Analyse every column of --pheno that could be a trait and is no covariate.",
        rich_help_panel=PANELS[SampleOptions],
    ),
]
Force = Annotated[bool, option("force")]
Threads = Annotated[int | None, option("threads")]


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
    """Offer each field of a dataclass parameter as an option of its own."""
    groups: dict[str, tuple[Any, list[str]]] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        kind = parameter.annotation
        if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        fields = offered(kind)
        groups[name] = kind, [field.name for field in fields]
        for field in fields:
            default = parameter.empty if field.default is dataclasses.MISSING else field.default
            negatable = default is True or field.type == bool | None
            declared = option(field.name, kind, negatable, command.__name__)
            annotation = Annotated[field.type, declared]  # type: ignore[name-defined]
            parameters.append(
                inspect.Parameter(
                    field.name, parameter.KEYWORD_ONLY, default=default, annotation=annotation
                )
            )

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        built = {
            name: kind(**{field: values.pop(field) for field in fields})
            for name, (kind, fields) in groups.items()
        }
        if "variants" in built and "pcs" in given_options(values["context"]):
            built["variants"] = dataclasses.replace(built["variants"], pcs_given=True)
        command(**values, **built)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def command_line(context: typer.Context) -> str:
    return shlex.join(["whinter", *context.obj])


def given_options(context: typer.Context) -> set[str]:
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}
