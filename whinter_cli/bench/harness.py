"""Runs each method on a workload, and checks that they all found the same path."""

import importlib.util
import logging
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from whinter_cli.bench import child, methods, peer
from whinter_cli.bench.baselines import Trace
from whinter_cli.bench.child import Timing
from whinter_cli.bench.process import run_limited
from whinter_cli.bench.workloads import Workload
from whinter_cli.errors import WhinterError
from whinter_cli.io.results.archive import read_archive, write_archive
from whinter_cli.io.results.output_tables import read_table
from whinter_cli.runtime.progress import duration
from whinter_cli.runtime.resources import memory_limit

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

    def __init__(self, workload: Workload, scratch: Path, limit: float, threads: int, repeats: int):
        self.workload = workload
        self.scratch = scratch
        self.limit = limit
        self.threads = threads
        self.repeats = repeats
        self.results: list[Entry] = []
        self._reference = Trace()
        with open(scratch / child.WORKLOAD_NAME, "wb") as handle:
            write_archive(handle, workload)

    @property
    def _steps(self) -> int:
        return max(len(self._reference.lambdas) - 1, 0)

    def run(self, names: list[str], binary: Path | None) -> list[Entry]:
        for name in dict.fromkeys(["whinter", *names]):
            if (name == THREADED and self.threads == 1) or (
                name == PROCESS and not self.workload.fit_arguments
            ):
                continue
            if name == "celer" and (obstacle := self._celer_obstacle()):
                self._record(self._result(name, obstacle))
                continue
            measure = self._whole_process if name == PROCESS else self._in_child
            runs: list[Entry] = []
            while len(runs) < self.repeats and all(each.timing for each in runs):
                runs.append(measure(name))
            runs.sort(key=lambda each: each.timing.seconds if each.timing else np.inf)
            self._record(runs[len(runs) // 2])
        if binary:
            self._peer(binary)
        return self.results

    def _in_child(self, name: str) -> Entry:
        threads = self.threads if name == THREADED else 1
        started = self.scratch / child.STARTED_NAME
        started.unlink(missing_ok=True)
        command = [
            sys.executable,
            "-m",
            child.__name__,
            str(self.scratch),
            name,
            str(self._steps),
            str(threads),
        ]
        finished = run_limited(
            command, self.scratch, np.inf if name == "whinter" else self.limit, started.exists
        )
        if not finished:
            return self._late(name)
        timing = read_archive(self.scratch / child.TIMING_NAME, Timing)
        return self._result(name, "ok", threads, timing, finished.peak_bytes)

    def _whole_process(self, name: str) -> Entry:
        options = [
            "--family",
            "gaussian",
            "--pcs",
            "0",
            "--cv",
            "0",
            "--no-evidence",
            "--threads",
            str(self.threads),
            "--force",
        ]
        command = [
            sys.executable,
            "-m",
            "whinter_cli",
            "fit",
            *self.workload.fit_arguments,
            *options,
        ]
        finished = run_limited(
            [*command, "--out", str(self.scratch / "model")], self.scratch, self.limit
        )
        if not finished:
            return self._late(name)
        path = read_table(self.scratch / "model" / "path.tsv")
        timing = Timing(Trace(path["lambda"], path["objective"]), finished.seconds)
        return self._result(name, "ok", self.threads, timing, finished.peak_bytes)

    def _peer(self, binary: Path) -> None:
        command = peer.peer_command(binary, self.workload, self._steps, self.scratch)
        if not (finished := run_limited(command, self.scratch, self.limit)):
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
        return self._result(name, f"over the {self.limit:g} s limit")

    def _result(
        self,
        name: str,
        status: str,
        threads: int = 1,
        timing: Timing | None = None,
        peak: int | None = None,
    ) -> Entry:
        workload = self.workload
        return Entry(
            workload.name,
            (len(workload.y), len(workload.features)),
            name,
            status,
            threads,
            timing,
            peak,
        )

    def _record(self, result: Entry) -> None:
        log.info(
            "%s, %s: %s",
            result.workload,
            result.method,
            duration(result.timing.seconds) if result.timing else result.status,
        )
        self.results.append(result)
        if result.timing and not self._reference.lambdas:
            self._reference = result.timing.trace
        if result.timing:
            require_agreement(
                result.timing.trace, self._reference, f"{result.workload}: {result.method}"
            )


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


def race(
    workload: Workload,
    names: list[str],
    binary: Path | None,
    limit: float,
    threads: int,
    repeats: int,
) -> list[Entry]:
    with tempfile.TemporaryDirectory(prefix="whinter-bench-") as scratch:
        return Race(workload, Path(scratch), limit, threads, repeats).run(names, binary)
