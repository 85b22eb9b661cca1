"""`fit`, `epistasis`, `gxe`, `combine` and `load`, and the `Result` that they return."""

import inspect
import os
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pyarrow

from whinter_cli.api import keywords
from whinter_cli.api.inputs import hold
from whinter_cli.api.keywords import build, in_python, with_arguments
from whinter_cli.errors import InputError
from whinter_cli.io.results import result as stored
from whinter_cli.io.results.manifest import MODEL
from whinter_cli.io.results.output_tables import as_arrow
from whinter_cli.meta.many_traits import meta
from whinter_cli.pipeline import requests
from whinter_cli.pipeline.running import Invocation
from whinter_cli.prediction.many_models import open_cohort, predict_all
from whinter_cli.runtime.progress import counted, listed, silent
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings import analysis
from whinter_cli.settings.analysis import EvidenceOptions, RunOptions
from whinter_cli.settings.data import GenotypeFiles, PredictOptions, SampleOptions, VariantOptions
from whinter_cli.settings.tools import MetaOptions
from whinter_cli.study.choice import StudyChoice

Function = TypeVar("Function", bound=Callable[..., Any])
SHOWN_SENTENCES = 4
SHOWN_WIDTH = 200
_OF_FIT = (analysis.PathOptions, analysis.SelectionOptions, analysis.JointOptions)
_STUDY = keywords.names_in(
    (GenotypeFiles, SampleOptions, VariantOptions, EvidenceOptions, RunOptions),
    ("genotypes", "data", "all_traits", "out"),
)


def _taking(groups: tuple[type, ...], *further: str) -> Callable[[Function], Function]:
    """Show a function's keywords to `help` and to an editor, in place of its **options."""

    def decorate(function: Function) -> Function:
        *first, _ = inspect.signature(function).parameters.values()
        names = keywords.names_in(groups, further)
        rest = [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None) for n in names]
        vars(function)["__signature__"] = inspect.Signature([*first, *rest])
        return function

    return decorate


def _require_known(function: Callable[..., Any], options: dict[str, Any]) -> None:
    keywords.refuse_unknown(function.__name__, options, [*inspect.signature(function).parameters])


def _ignore(matches: object) -> None:
    """Only the command has --match-report."""


class Result:
    """What an analysis found. It holds what the command would write."""

    def __init__(self, result: stored.Result):
        self._result = result

    @cached_property
    def tables(self) -> dict[str, pyarrow.Table]:
        return {name: self._result.arrow(name) for name in self._result.table_names()}

    @property
    def summary(self) -> list[str]:
        """The findings in sentences, as the command prints them."""
        return list(self._result.manifest.get("summary", []))

    @property
    def warnings(self) -> list[str]:
        return list(map(with_arguments, self._result.warnings()))

    @cached_property
    def traits(self) -> dict[str, "Result"]:
        """Where many traits were analysed, each one's own result."""
        return {trait: Result(self._result.of_trait(trait)) for trait in self._result.traits()}

    def save(self, out: str | os.PathLike[str], force: bool = False) -> None:
        """Write the command's folder. Only with `force` does it replace a finished result."""
        with in_python():
            self._result.save(Path(out), force)

    @_taking((GenotypeFiles, PredictOptions), "threads")
    def predict(self, genotypes: Any = None, **options: Any) -> pyarrow.Table:
        """Score a cohort with a fitted model. The keywords are the options of `whinter predict`."""
        _require_known(self.predict, options)
        with in_python():
            options, files, sources, held = hold(options | {"genotypes": genotypes})
            if held and not held.has_snp_names:
                self._require_same_columns(len(held.variants))
            chosen = build(PredictOptions, options)
            with Workers(thread_count(options.get("threads"))) as workers:
                cohort = open_cohort(self._result, files, chosen, sources)
                table = predict_all(self._result, cohort, chosen, workers, _ignore, silent, sources)
            return as_arrow(table)

    def _require_same_columns(self, width: int) -> None:
        """Columns with no names can only be matched by their numbers."""
        first = next(iter(self.traits.values()), self)._result
        if first.kind != MODEL:
            return
        manifest = first.manifest
        trained = manifest["snps"]["kept"] + sum(manifest["snps"]["removed"].values())
        snps = first.predictor().snps
        if width != trained or list(snps.variants.snp) != list(map(str, snps.index)):
            raise InputError(
                f"genotypes has {width:,} columns with no names, and the model was fitted to"
                f" {trained:,} SNPs. Name them with a DataFrame's columns, or with map."
            )

    def __repr__(self) -> str:
        result = self._result
        names = listed(result.table_names(), 12)
        lines = [f"<whinter {result.kind.noun}, with the tables {names}>"]
        for sentence in map(with_arguments, self.summary[:SHOWN_SENTENCES]):
            lines.append(sentence[:SHOWN_WIDTH] + "..." * (len(sentence) > SHOWN_WIDTH))
        if count := len(self.warnings):
            lines.append(f"It has {counted(count, 'warning')}; see .warnings.")
        return "\n".join(lines)


def _analyse(function: Callable[..., Any], given: dict[str, Any], *groups: type) -> Result:
    _require_known(function, given)
    if isinstance(earlier := given.get("pairs"), Result):
        name = next(filter(earlier.tables.__contains__, ("wanted", "pairs", "support")), "")
        given["pairs"] = earlier.tables.get(name, {})
    options, files, sources, _ = hold(given)
    named = frozenset(options)
    out, data = (options.get(name) and Path(options[name]) for name in ("out", "data"))
    variants = replace(build(VariantOptions, options), pcs_given="pcs" in named)
    all_traits = options.get("all_traits", False)
    samples = build(SampleOptions, options)
    study = StudyChoice(files, data, samples, all_traits, variants, named, sources)
    command = keywords.command_line(function.__name__, options)
    call = Invocation(build(RunOptions, options), out, command, named)
    arguments: list[Any] = [build(group, options) for group in (EvidenceOptions, *groups)]
    arguments += [options["evidence"]] if "evidence" in options else []
    result, error = getattr(requests, function.__name__)(call, study, *arguments)
    if error and not result.traits():
        raise error
    return Result(stored.ResultFolder(out) if out and result.traits() else result)


@_taking(_OF_FIT, *_STUDY, "evidence")
def fit(**options: Any) -> Result:
    """Fit a model, as `whinter fit` does with these options. Only `out` makes it write anything.

    A DataFrame, a Series or an Arrow table may stand for any table's file. `genotypes` takes allele
    counts as (sample, SNP), and `map` places them. Bad input raises `InputError`.
    """
    with in_python():
        return _analyse(fit, options, *_OF_FIT)


@_taking((analysis.SearchOptions,), *_STUDY)
def epistasis(**options: Any) -> Result:
    """Test every pair of SNPs, as `whinter epistasis` does. It takes its inputs as `fit` does."""
    with in_python():
        return _analyse(epistasis, options, analysis.SearchOptions)


@_taking((analysis.ExposureOptions,), *_STUDY)
def gxe(**options: Any) -> Result:
    """Test SNPs against exposures, as `whinter gxe` does. It takes its inputs as `fit` does."""
    with in_python():
        return _analyse(gxe, options, analysis.ExposureOptions)


@_taking((MetaOptions,), "out", "format", "force")
def combine(results: Any, *more: Any, **options: Any) -> Result:
    """Combine the cohorts' results or folders of `epistasis` or `gxe`, as `whinter meta` does."""
    _require_known(combine, options)
    with in_python():
        options = keywords.checked(options)
        is_one = isinstance(results, Result | str | os.PathLike)
        cohorts = [*([results] if is_one else results), *more]
        given = [_as_cohort(each, number) for number, each in enumerate(cohorts, 1)]
        out = Path(options["out"]) if "out" in options else None
        command = keywords.command_line("meta", options)
        result = meta(given, build(MetaOptions, options), out, build(RunOptions, options), command)
        return Result(stored.ResultFolder(out) if out and result.traits() else result)


def _as_cohort(given: Any, number: int) -> Path | stored.Result:
    if not isinstance(given, Result):
        return Path(given)
    result = copy(given._result)
    result.name = result.name if isinstance(result, stored.ResultFolder) else f"cohort {number}"
    return result


def load(folder: str | os.PathLike[str]) -> Result:
    """Open the folder of any result, from this release or an earlier one."""
    with in_python():
        return Result(stored.ResultFolder(Path(folder)))
