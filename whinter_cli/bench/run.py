"""`whinter bench`: from options to files of results."""

import os
from collections.abc import Iterator
from pathlib import Path

from whinter_cli.bench import summary, workloads
from whinter_cli.bench.harness import METHOD_NAMES, Entry, race
from whinter_cli.bench.scans import time_scans
from whinter_cli.bench.searches import SEARCH_METHODS, run_search_method
from whinter_cli.errors import InputError
from whinter_cli.io.files import check_destination, whole_files
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.output_tables import save_table
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.checks import require, split_commas
from whinter_cli.settings.data import GenotypeFiles
from whinter_cli.settings.tools import BenchOptions


def run_bench(options: BenchOptions, files: GenotypeFiles, out: Path) -> dict[str, Columns]:
    names = split_commas(options.methods) or [*METHOD_NAMES, "scans"]
    known = (*METHOD_NAMES, "scans", *SEARCH_METHODS)
    for name in names:
        require(name in known, "--methods", name, f"among {', '.join(known)}")
    searches = [name for name in SEARCH_METHODS if name in names]
    names = [name for name in names if name not in searches]
    if options.peer and not (options.peer.is_file() and os.access(options.peer, os.X_OK)):
        raise InputError(
            f"{options.peer}: is not a program. Give --peer the authors' train_WHInter, already"
            " built."
        )
    written = ("methods", "steps", "scans", *searches)
    paths = {name: out / f"{name}.{options.format}" for name in written}
    problems = _workloads(options, files)
    threads = thread_count(options.threads)
    for path in (*paths.values(), out / "figures.png"):
        check_destination(path, options.force)
    results: list[Entry] = []
    scans: dict[str, list] = {"workload": [], "method": [], "scan_rate": [], "times_blas": []}
    searched = {name: run_search_method(name, options, files, threads) for name in searches}
    for workload in problems if names or options.peer else []:
        if "scans" in names:
            for name, column in time_scans(workload).items():
                scans[name].extend(column)
        if names != ["scans"] or options.peer:
            racers = [name for name in names if name != "scans"]
            results += race(workload, racers, options, threads)
    tables: dict[str, Columns] = {
        "methods": summary.method_table(results),
        "steps": summary.step_table(results),
        "scans": dict(scans),
        **searched,
    }
    for name, table in tables.items():
        save_table(paths[name], table, name)
    if results:
        with whole_files(out / "figures.png") as (handle,):
            handle.write(summary.draw(results, options.time_limit))
    return tables


def _workloads(options: BenchOptions, files: GenotypeFiles) -> Iterator[workloads.Workload]:
    """Checks the names now, and builds each workload only when its turn comes."""
    names = workloads.workload_names(options.workload or ([] if files else ["quick"]))
    if options.pheno and not files:
        raise InputError("--pheno goes with --bed. Pass both, or neither.")

    def build() -> Iterator[workloads.Workload]:
        if files:
            yield workloads.from_files(files, options.pheno, options.pheno_name, Workers())
        yield from (workloads.simulated(name, options.seed) for name in names)

    return build()
