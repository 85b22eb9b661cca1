"""Runs a program under a time limit, and measures its wall time and peak memory."""

import contextlib
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from whinter_cli.errors import WhinterError

POLL_SECONDS = 0.01
WHINTER = (sys.executable, "-m", "whinter_cli")


@dataclass(frozen=True)
class Finished:
    seconds: float
    #: None where there is no /proc to read it from.
    peak_bytes: int | None
    output: str


def run_limited(
    command: list[str], scratch: Path, limit: float, started: Callable[[], bool] = lambda: True
) -> Finished | None:
    """None if it is still running `limit` seconds after `started` first holds."""
    log_path = scratch / "output.txt"
    peak = None
    with open(log_path, "wb") as output:
        start = counted_from = time.perf_counter()
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT
        ) as process:
            try:
                while process.poll() is None:
                    peak = _peak_bytes(process.pid) or peak
                    if not started():
                        counted_from = time.perf_counter()
                    if time.perf_counter() - counted_from > limit:
                        return None
                    time.sleep(POLL_SECONDS)
                seconds = time.perf_counter() - start
            finally:
                process.kill()
    text = log_path.read_text(errors="replace")
    if process.returncode:
        last = text.strip().rpartition("\n")[2]
        raise WhinterError(f"{command[0]} ended with status {process.returncode}: {last}")
    return Finished(seconds, peak, text)


def _peak_bytes(pid: int) -> int | None:
    # The rusage of a child also counts the memory of the parent that forked it.
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()):
            return int(found[1]) * 1024
    return None
