"""`fit`, `epistasis` and `gxe` on one trait, or on many with a result for each."""

import contextlib
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Generator
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from whinter_cli.analysis.tables.choice import describe_correlations
from whinter_cli.analysis.tables.findings import MASKING_HINT
from whinter_cli.errors import InputError
from whinter_cli.io.files import file_checksum
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.destination import Destination, destination
from whinter_cli.io.results.folder import refuse_finished
from whinter_cli.io.results.manifest import MANY_TRAITS, WORK_NAME, FolderFormat
from whinter_cli.io.results.result import Result, ResultFolder, remove_earlier_traits
from whinter_cli.io.results.trait_names import findings_table, folder_names
from whinter_cli.io.results.trait_tables import TraitTables
from whinter_cli.io.tables.genes import gene_ranges
from whinter_cli.packed import scratch
from whinter_cli.pipeline import trait_runs
from whinter_cli.pipeline.joint import fit_jointly
from whinter_cli.pipeline.running import Invocation, Request, needing_dask
from whinter_cli.pipeline.trait_runs import Ending, Series, Task
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import PAIR_LISTS
from whinter_cli.settings.checks import flag
from whinter_cli.study.choice import StudyChoice
from whinter_cli.study.inputs import Opened
from whinter_cli.version import __version__

log = logging.getLogger(__name__)

STAGE = "Traits"


class Reply(NamedTuple):
    result: Result
    #: Of many traits, some may have failed. The command raises this once it has shown the rest.
    error: InputError | None = None


@dataclass(frozen=True)
class _Replaced:
    #: The checksums of the traits' manifests that were there before the run began.
    checksums: list[str]


def analyse(call: Invocation, study: StudyChoice, request: Request) -> Reply:
    """With one trait named, or none, the result is that trait's own."""
    with scratch.near(call.out):
        return _analyse(call, study, request)


def _analyse(call: Invocation, study: StudyChoice, request: Request) -> Reply:
    if not study.may_be_many:
        return Reply(request(call, lambda: study.open().inputs()))
    opened = partial(Shared().once, "inputs", study.open)
    if not study.takes_all and len(traits := study.traits(opened())) == 1:
        return Reply(request(call, lambda: opened().inputs(traits[0])))
    tables = ["traits", findings_table(request.kind)]
    tables += ["values", "correlations"] * study.together.joint
    with (
        destination(call.out, MANY_TRAITS, tables, call.run) as target,
        Workers(thread_count(call.run.threads)) as workers,
    ):
        threads = counted(workers.threads, "thread")
        log.info("whinter %s on %s: %s", __version__, threads, call.command)
        return _analyse_each(replace(call, workers=workers), study, opened, request, target)


def _analyse_each(
    call: Invocation,
    study: StudyChoice,
    open_inputs: Callable[[], Opened],
    request: Request,
    target: Destination,
) -> Reply:
    with listening(opening := Recorder()):
        opened = open_inputs()
        traits = study.traits(opened)
    kind = request.kind
    names = folder_names(traits)
    paths = {trait: call.out / name for trait, name in names.items()} if call.out else {}
    identity = _identity(call, opened, request) | {"its traits": json.dumps(traits)}
    checkpoint = target.checkpoint(identity)
    tables = TraitTables(names, kind, findings_table(kind))
    warned = set(opening.warnings())
    finished = _finished(checkpoint, paths, kind, call.run.force)
    for trait in finished:
        tables.add(trait, ResultFolder(paths[trait], kind))
    if done := len(finished):
        log.info("Resuming after %s of %s", f"{done:,}", counted(len(traits), "trait"))

    def advance(share: float) -> None:
        call.progress(STAGE, (done + share) / len(traits))

    advance(0)
    if study.together.joint:
        call, opened = fit_jointly(call, opened, traits, request.evidence)
    planned = trait_runs.plan(opened, traits)
    tasks = [Task(t, paths.get(t), group) for t, group in planned.items() if t not in finished]
    log.info("Analysing %s", counted(len(tasks), "trait"))
    # Whatever was in the traits' folders has been cleared for replacing by now.
    forced = replace(call, run=replace(call.run, force=True), is_one_of_many=True)
    parts = {}
    with contextlib.closing(_run(Series(forced, opened, request, tasks), advance)) as endings:
        for task, ending in zip(tasks, endings, strict=True):
            _record(task, ending, tables, warned)
            if ending.result and not call.out:
                parts[task.trait] = ending.result
            done += 1
            advance(0)
    failures = tables.failures
    has_earlier = call.out and (call.out / MANY_TRAITS.manifest_name).exists()
    if len(failures) == len(traits) and (len(set(failures.values())) == 1 or has_earlier):
        # The fault is no one trait's, or there is an earlier result to keep.
        checkpoint.discard()
        raise InputError(failures[traits[0]])
    manifest: dict[str, Any] = {"command": call.command, "analysis": kind.command}
    manifest["traits"] = tables.finished()
    manifest |= {"summary": tables.summary(request.evidence.alpha)}
    manifest |= {"options": {"format": call.run.format}}
    joined: dict[str, Columns] = {"traits": tables.traits()}
    joined[findings_table(kind)] = {**tables.findings()}
    if call.joint:
        joined |= {"values": tables.values(), "correlations": call.joint.correlations()}
        manifest["options"]["joint_by"] = opened.split
        manifest["summary"] += describe_correlations(joined["correlations"])
    result = Result(MANY_TRAITS, manifest, joined)
    result.parts = parts
    if call.out:
        remove_earlier_traits(call.out, {paths[trait] for trait in result.traits()})
    error = None
    if len(failures) == len(traits) or (failures and not study.takes_all):
        error = InputError(
            f"{counted(len(failures), 'trait')} of {len(traits):,} could not be analysed:"
            f" {listed(list(failures))}. The first: {next(iter(failures.values()))}"
        )
    return Reply(target.receive(result), error)


def _identity(call: Invocation, opened: Opened, request: Request) -> dict[str, str]:
    """All that the results depend on, by names that a user would recognise."""
    values: dict[str, list[Any]] = defaultdict(list)
    for group in (opened.contents(), {"format": call.run.format}, *request.option_groups()):
        for name, value in group.items():
            if name == "genes" and value:
                value = gene_ranges(opened.sources, value).checksum
            elif name in (*PAIR_LISTS, "condition") and value and value in opened.sources:
                value = opened.sources[value].checksum
            values[flag(name)].append(value)
    values["--top"].append("top" in call.given)
    values["its command"] = [request.kind.command]
    values["its other options"] = [each for each in request.arguments if not is_dataclass(each)]
    values["whinter's version"] = [__version__]
    return {name: json.dumps(given) for name, given in values.items()}


def _finished(
    checkpoint: Checkpoint, paths: dict[str, Path], kind: FolderFormat, force: bool
) -> set[str]:
    """The traits that this run finished before it was stopped."""
    manifests = {trait: path / kind.manifest_name for trait, path in paths.items()}
    checksums = {trait: file_checksum(file) for trait, file in manifests.items() if file.is_file()}
    if replaced := checkpoint.state(_Replaced):
        earlier = set(replaced.checksums)
        return {trait for trait, checksum in checksums.items() if checksum not in earlier}
    for path in paths.values():
        refuse_finished(path, kind, force)
        if (path / WORK_NAME).exists() and not force:
            raise InputError(
                f"{path}: holds another run that has not finished. Pass --force to start over, or"
                " choose another --out."
            )
    checkpoint.save(_Replaced(list(checksums.values())))
    return set()


def _run(series: Series, advance: Callable[[float], None]) -> Generator[Ending, None, None]:
    run = series.call.run
    if not run.scheduler:
        yield from trait_runs.run_here(series, advance)
        return
    with needing_dask():
        from whinter_cli.pipeline.trait_cluster import TraitCluster
    with TraitCluster(run.scheduler, run.scheduler_timeout) as cluster:
        if trait_runs.are_small(series.opened, 1) and not series.call.joint:
            yield from cluster.run_traits(series)
        else:
            call = replace(series.call, cluster=cluster)
            yield from trait_runs.run_here(series._replace(call=call), advance)


def _record(task: Task, ending: Ending, tables: TraitTables, warned: set[str]) -> None:
    for warning in ending.warnings:
        if warning not in warned:
            warned.add(warning)
            log.warning("%s: %s", task.trait, warning)
    if ending.result is None:
        tables.leave_out(task.trait, ending.failure)
        log.warning("%s is left out: %s", task.trait, ending.failure)
    else:
        tables.add(task.trait, ending.result)
        log.info("%s", tables.line(task.trait, len(set(ending.warnings))))
        if MASKING_HINT in ending.result.manifest["summary"]:
            log.info("%s: %s", task.trait, MASKING_HINT)
