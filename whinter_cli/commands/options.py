"""Every option's help, declared once. Names, types and defaults come from `settings`."""

import dataclasses
import functools
import inspect
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from whinter_cli import settings
from whinter_cli.errors import InputError

#: For each field: its metavar, or None for the usual one, and its help.
HELP: dict[str, tuple[str | None, str]] = {
    "pheno": ("FILE", "Table of traits, or - for standard input."),
    "pheno_name": ("COLUMN", "The trait's column in --pheno."),
    "family": (None, "The loss. By default, chosen from the trait's values."),
    "covar": ("FILE", "Table of unpenalised covariates."),
    "covar_name": ("COLUMNS", "Columns of --covar to use, separated by commas. By default, all."),
    "categorical": ("COLUMNS", "Covariates to read as labels even where they look numeric."),
    "missing_code": ("TEXT", "The missing value's code, in place of -9. With NA, there is none."),
    "keep": ("FILE", "Use only the samples listed."),
    "remove": ("FILE", "Leave out the samples listed."),
    "split_col": ("COLUMN", "A train/val column of --pheno or --covar, in place of --cv."),
    "cv_group": ("COLUMN", "Keep samples with the same value in one fold. FID is the family."),
    "maf": (None, "Smallest minor allele frequency."),
    "geno": (None, "Largest share of missing calls."),
    "min_carrier_freq": (None, "Smallest share of samples with a nonzero feature."),
    "extract": ("FILE", "Use only the SNP IDs listed."),
    "exclude": ("FILE", "Leave out the SNP IDs listed."),
    "chr": ("LIST", "Use only these chromosomes, as in 1-4,22,X."),
    "encoding": (None, "How minor allele counts become features."),
    "pcs": (None, "Principal components to fit unpenalised."),
    "n_lambda": (None, "Steps after lambda_max."),
    "lambda_min_ratio": (None, "The last lambda over lambda_max."),
    "max_terms": (None, "End at the first step with this many terms."),
    "max_order": (None, "2 for SNPs and pairs, 1 for SNPs alone."),
    "tol": (None, "Largest relative duality gap."),
    "bound": (None, "The branch bound. It changes only the speed."),
    "cv": (None, "Folds for choosing the step. With 0, the last step is selected."),
    "select": (None, "The best step, or the smallest model within one standard error of it."),
    "seed": (None, "Seed for the random draws."),
    "format": (None, "Format of the tables."),
    "force": (None, "Replace an earlier result."),
    "threads": (None, "By default, the CPUs that this job was given."),
    "scheduler": ("ADDRESS_OR_FILE", "Scan on this Dask cluster."),
    "scheduler_timeout": ("SECONDS", "How long to wait for the scheduler or for a worker."),
    "step": ("N|all", "The step to use. By default, the selected one."),
    "allow_missing": (None, "Replace a missing model SNP by an alias or its training fill value."),
    "score_only": (None, "Give the SNP score alone, which needs no covariates or PCs."),
    "projection": (None, "Correct projected PCs for shrinkage, or not, as for training samples."),
    "workload": ("LIST", "quick (the default), paper, cohorts, chr22, chr1, genome, or NxP."),
    "methods": ("LIST", "Methods to time beside whinter, and scans. By default, all."),
    "peer": ("PATH", "The authors' train_WHInter, already built."),
    "time_limit": ("SECONDS", "For each method on each workload."),
    "repeats": (None, "Runs of each method but the peer. The median is reported."),
    "samples": (None, "Training samples."),
    "snps": (None, "SNPs, before any filter."),
    "heldout": (None, "Further samples, written as a second fileset."),
    "chromosomes": ("LIST", "Chromosomes to spread the SNPs over."),
    "populations": (None, "Populations, of about equal size."),
    "fst": (None, "How far the populations have drifted apart."),
    "missing_rate": (None, "Share of missing calls."),
    "main_effects": (None, "Planted single SNPs."),
    "pairs": (None, "Planted pairs."),
    "heritability": (None, "Share of the trait's variance from the planted terms."),
    "confounding": (None, "Share of the trait's variance from population."),
}
PANELS = {
    settings.SampleOptions: "Samples, trait and covariates",
    settings.VariantOptions: "SNPs",
    settings.PathOptions: "Path",
    settings.SelectionOptions: "Choosing the step",
    settings.RunOptions: "Running",
}


def option(name: str, panel: str | None = None) -> Any:
    metavar, text = HELP[name]
    return typer.Option(settings.flag(name), metavar=metavar, help=text, rich_help_panel=panel)


BED = typer.Option(
    "--bed", metavar="PREFIX", help="PLINK fileset. Repeat it for one fileset a chromosome."
)
Beds = Annotated[list[str], BED]
Model = Annotated[Path, typer.Option(metavar="DIR", help="The folder that fit wrote.")]
Force = Annotated[bool, option("force")]
Threads = Annotated[int | None, option("threads")]


class StrictCommand(TyperCommand):
    """Refuses a second file or column for an option, which would silently replace the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given: list[Any] = self.make_parser(ctx).parse_args(list(args))[2]
        for each in given:
            names_input = each.metavar in ("FILE", "DIR", "COLUMN", "TEXT") and each.name != "out"
            if names_input and given.count(each) > 1:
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
        fields = [field for field in dataclasses.fields(kind) if field.name in HELP]
        groups[name] = kind, [field.name for field in fields]
        for field in fields:
            default = parameter.empty if field.default is dataclasses.MISSING else field.default
            annotation = Annotated[field.type, option(field.name, PANELS.get(kind))]  # type: ignore[name-defined]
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
        command(**values, **built)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def command_line(context: typer.Context) -> str:
    return shlex.join(["whinter", *context.obj])


def given_options(context: typer.Context) -> set[str]:
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}
