"""Runs each method on a workload, and checks that they all found the same path."""

import importlib.util
import logging
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from whinter_cli.bench import child, methods, peer
from whinter_cli.bench.baselines import Trace
from whinter_cli.bench.child import Timing
from whinter_cli.bench.process import WHINTER, run_limited
from whinter_cli.bench.workloads import Workload
from whinter_cli.errors import WhinterError
from whinter_cli.io.results.archive import read_archive, write_archive
from whinter_cli.io.results.output_tables import read_table
from whinter_cli.runtime.progress import duration
from whinter_cli.runtime.resources import memory_limit
from whinter_cli.settings.tools import BenchOptions

log = logging.getLogger(__name__)

AGREEMENT = 1e-6
THREADED = "whinter-threads"
PROCESS = "whinter-process"
METHOD_NAMES = ["whinter", THREADED, PROCESS, *list(methods.METHODS)[1:]]
# Building and holding the explicit matrix takes about this much for each nonzero.
BYTES_PER_ENTRY = 30


@dataclass(frozen=True)
class Entry:
    workload: str
    shape: tuple[int, int]
    method: str
    status: str
    threads: int = 1
    timing: Timing | None = None
    peak_bytes: int | None = None


class Race:
    """whinter runs first and with no limit, since its path fixes the lambdas for the rest."""

    def __init__(self, workload: Workload, scratch: Path, options: BenchOptions, threads: int):
        self.workload = workload
        self.scratch = scratch
        self.options = options
        self.threads = threads
        self._result = partial(Entry, workload.name, (len(workload.y), len(workload.features)))
        self.results: list[Entry] = []
        self._reference = Trace()
        with open(scratch / child.WORKLOAD_NAME, "wb") as handle:
            write_archive(handle, workload)

    @property
    def _steps(self) -> int:
        return max(len(self._reference.lambdas) - 1, 0)

    def run(self, names: list[str]) -> list[Entry]:
        applies = {THREADED: self.threads != 1, PROCESS: bool(self.workload.fit_arguments)}
        for name in dict.fromkeys(["whinter", *names]):
            if not applies.get(name, True):
                continue
            if name == "celer" and (obstacle := self._celer_obstacle()):
                self._record(self._result(name, obstacle))
                continue
            measure = self._whole_process if name == PROCESS else self._in_child
            runs: list[Entry] = []
            while len(runs) < self.options.repeats and all(each.timing for each in runs):
                runs.append(measure(name))
            runs.sort(key=lambda each: each.timing.seconds if each.timing else np.inf)
            self._record(runs[len(runs) // 2])
        if self.options.peer:
            self._peer(self.options.peer)
        return self.results

    def _in_child(self, name: str) -> Entry:
        threads = self.threads if name == THREADED else 1
        started = self.scratch / child.STARTED_NAME
        started.unlink(missing_ok=True)
        arguments = [str(self.scratch), name, str(self._steps), str(threads)]
        command = [sys.executable, "-m", child.__name__, *arguments]
        limit = np.inf if name == "whinter" else self.options.time_limit
        if not (finished := run_limited(command, self.scratch, limit, started.exists)):
            return self._late(name)
        timing = read_archive(self.scratch / child.TIMING_NAME, Timing)
        return self._result(name, "ok", threads, timing, finished.peak_bytes)

    def _whole_process(self, name: str) -> Entry:
        model = ["--family", "gaussian", "--pcs", "0", "--cv", "0", "--no-evidence"]
        running = ["--threads", str(self.threads), "--force", "--out", str(self.scratch / "model")]
        command = [*WHINTER, "fit", *self.workload.fit_arguments, *model, *running]
        if not (finished := run_limited(command, self.scratch, self.options.time_limit)):
            return self._late(name)
        path = read_table(self.scratch / "model" / "path.tsv")
        timing = Timing(Trace(path["lambda"], path["objective"]), finished.seconds)
        return self._result(name, "ok", self.threads, timing, finished.peak_bytes)

    def _peer(self, binary: Path) -> None:
        command = peer.peer_command(binary, self.workload, self._steps, self.scratch)
        if not (finished := run_limited(command, self.scratch, self.options.time_limit)):
            self._record(self._late("peer"))
            return
        timing = peer.peer_timing(finished.output, self.workload, self._steps, self.scratch)
        self._record(self._result("peer", "ok", 1, timing, finished.peak_bytes))
        whole = replace(timing, seconds=finished.seconds)
        self._record(self._result("peer-process", "ok", 1, whole, finished.peak_bytes))

    def _celer_obstacle(self) -> str:
        if not importlib.util.find_spec("celer"):
            return "skipped: needs the celer extra"
        entries = methods.explicit_entries(self.workload)
        too_large = entries > min(methods.MOST_ENTRIES, memory_limit()[0] / 2 / BYTES_PER_ENTRY)
        return "skipped: the pair matrix is too large" if too_large else ""

    def _late(self, name: str) -> Entry:
        return self._result(name, f"over the {self.options.time_limit:g} s limit")

    def _record(self, result: Entry) -> None:
        timing = result.timing
        outcome = duration(timing.seconds) if timing else result.status
        log.info("%s, %s: %s", result.workload, result.method, outcome)
        self.results.append(result)
        if timing:
            if not self._reference.lambdas:
                self._reference = timing.trace
            require_agreement(timing.trace, self._reference, f"{result.workload}: {result.method}")


def require_agreement(trace: Trace, reference: Trace, label: str) -> None:
    for name in ("lambdas", "objectives"):
        found = np.array(getattr(trace, name))
        expected = np.array(getattr(reference, name))
        if len(found) != len(expected):
            raise WhinterError(
                f"{label} disagrees with whinter: it has {len(found)} {name}, not {len(expected)}."
            )
        if not np.allclose(found, expected, rtol=AGREEMENT, atol=0):
            step = int(np.argmax(np.abs(found / expected - 1)))
            raise WhinterError(
                f"{label} disagrees with whinter: its {name} has {found[step]:.10g} at step {step},"
                f" not {expected[step]:.10g}."
            )


def race(workload: Workload, names: list[str], options: BenchOptions, threads: int) -> list[Entry]:
    with tempfile.TemporaryDirectory(prefix="whinter-bench-") as scratch:
        return Race(workload, Path(scratch), options, threads).run(names)
