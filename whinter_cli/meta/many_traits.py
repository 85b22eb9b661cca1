"""`whinter meta` on the cohorts' results of one trait, or of many with a result for each."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from whinter_cli.errors import InputError
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.destination import destination
from whinter_cli.io.results.manifest import GXE, KINDS, MANY_TRAITS, META
from whinter_cli.io.results.result import Result, remove_earlier_traits
from whinter_cli.io.results.trait_names import findings_table, folder_names
from whinter_cli.io.results.trait_tables import TraitTables
from whinter_cli.meta.analysis import combine_trait
from whinter_cli.meta.cohorts import Cohort, open_results
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.analysis import RunOptions
from whinter_cli.settings.tools import MetaOptions

log = logging.getLogger(__name__)


def meta(
    given: list[Path | Result],
    options: MetaOptions,
    out: Path | None,
    run: RunOptions,
    command: str,
) -> Result:
    results = open_results(given)
    many = [each for each in results if each.kind == MANY_TRAITS]
    if not many:
        cohorts = [Cohort(each, each.name) for each in results]
        return combine_trait(cohorts, options, out, run, command, out)
    kind = KINDS[many[0].manifest["analysis"]]
    traits = list(dict.fromkeys(trait for each in results for trait in _traits_of(each)))
    folders = folder_names(traits)
    tables = TraitTables(folders, META, findings_table(kind))
    names = ["traits", findings_table(kind)] + ["wanted"] * (kind != GXE)
    with destination(out, MANY_TRAITS, names, run) as target:
        parts: dict[str, Result] = {}
        wanted: dict[str, list[Any]] = {}
        is_open = False
        for trait in traits:
            folder = out / folders[trait] if out else None
            try:
                with listening(recorder := Recorder(), alone=True):
                    cohorts = _cohorts_with(trait, results)
                    given_run = replace(run, force=True)
                    result = combine_trait(cohorts, options, folder, given_run, command, out)
            except InputError as error:
                tables.leave_out(trait, str(error))
                log.warning("%s is left out: %s", trait, error)
                continue
            for warning in recorder.warnings():
                log.warning("%s: %s", trait, warning)
            tables.add(trait, result)
            log.info("%s", tables.line(trait, len(recorder.warnings())))
            is_open |= not result.manifest["evidence"]["is_final"]
            if own := result.table("wanted"):
                for name, column in ({"trait": [trait] * len(own["n_tests"])} | own).items():
                    wanted.setdefault(name, []).extend(column)
            parts |= {} if out else {trait: result}
        if len(tables.failures) == len(traits):
            raise InputError(
                f"no trait could be combined. {traits[0]}: {tables.failures[traits[0]]}"
            )
        summary = tables.summary(options.alpha)
        if is_open:
            listing = out / f"wanted.{run.format}" if out else "wanted"
            summary.append(
                f"Some pairs could still pass. Have each cohort run whinter epistasis --pairs"
                f" {listing} on these traits, and then run whinter meta on those results."
            )
        manifest: dict[str, Any] = {"command": command, "analysis": META.command}
        manifest |= {"traits": tables.finished(), "summary": summary}
        manifest["options"] = {"format": run.format}
        joined: list[Columns] = [tables.traits(), {**tables.findings()}, {**wanted}]
        combined = Result(MANY_TRAITS, manifest, dict(zip(names, joined, strict=False)))
        combined.parts = parts
        if out:
            remove_earlier_traits(out, {out / folders[trait] for trait in combined.traits()})
        return target.receive(combined)


def _traits_of(result: Result) -> list[str]:
    return result.traits() if result.kind == MANY_TRAITS else [result.manifest["trait"]]


def _cohorts_with(trait: str, results: list[Result]) -> list[Cohort]:
    having = [each for each in results if trait in _traits_of(each)]
    if len(having) < 2:
        raise InputError(f"only {having[0].name} has it. Name each trait alike in every cohort.")
    if lacking := [each.name for each in results if each not in having]:
        log.warning(f"{counted(len(lacking), 'cohort')} had no result for it: {listed(lacking)}")
    return [Cohort(each.of_trait(trait) if each.traits() else each, each.name) for each in having]
