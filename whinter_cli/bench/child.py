"""Times one method in a process of its own: python -m whinter_cli.bench.child FOLDER ..."""

import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from whinter_cli.bench.baselines import Trace
from whinter_cli.bench.methods import METHODS, whinter
from whinter_cli.bench.workloads import Workload
from whinter_cli.io.results.archive import read_archive, write_archive
from whinter_cli.runtime import jit

WORKLOAD_NAME = "workload.npz"
STARTED_NAME = "started"
TIMING_NAME = "timing.npz"


@dataclass(frozen=True)
class Timing:
    trace: Trace
    seconds: float
    #: Spent compiling kernels or loading them from the cache, and not part of `seconds`.
    compile_seconds: float | None = None


def measure(folder: Path, name: str, steps: int, threads: int) -> None:
    method = partial(whinter, threads=threads) if threads > 1 else METHODS[name]
    run = method(read_archive(folder / WORKLOAD_NAME, Workload), steps)
    (folder / STARTED_NAME).touch()
    start = time.perf_counter()
    trace = run()
    seconds = time.perf_counter() - start - jit.seconds_compiling()
    with open(folder / TIMING_NAME, "wb") as handle:
        write_archive(handle, Timing(trace, seconds, jit.seconds_compiling()))


if __name__ == "__main__":
    measure(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
