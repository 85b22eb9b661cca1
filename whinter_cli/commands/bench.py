import sys
from pathlib import Path

from whinter_cli.commands import console
from whinter_cli.settings.data import GenotypeFiles
from whinter_cli.settings.tools import BenchOptions

SHOWN = ["workload", "method", "status", "seconds", "times_whinter"]
SHOWN += ["compile_seconds", "peak_mb", "scan_rate"]
SEARCH_TITLES = {
    "consortium": "The whole cohort, and meta on its parts",
    "joint": "A sparse trial, fitted jointly",
    "epistasis": "Searching all pairs",
    "calibration": "Traits with a false finding",
    "staging": "Planted pairs that each screen finds",
    "staging-any": "Planted pairs that each screen finds, in any pattern",
    "calibration-any": "Traits with a false finding, in any pattern",
}


def bench(
    *, files: GenotypeFiles, out: Path = Path("whinter_bench"), options: BenchOptions
) -> None:
    """Time whinter against the other methods in Le Morvan and Vert (2018), or calibrate its
    test."""
    from whinter_cli.bench.run import run_bench

    with console.reporting():
        tables = run_bench(options, files, out)
    has_paths = bool(len(tables["methods"]["method"]))
    if has_paths:
        console.show(tables["methods"], SHOWN, "Whole paths")
    if len(tables["scans"]["method"]) and (sys.stdout.isatty() or not has_paths):
        console.show(tables["scans"], title="Scans alone, in 10^9 samples x pairs a second")
    for name, title in SEARCH_TITLES.items():
        if name in tables and (sys.stdout.isatty() or not has_paths):
            console.show(tables[name], title=title)
