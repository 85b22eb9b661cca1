"""How long stages tell whoever is watching how far they are."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

#: Takes a stage's name and the share of it that is done.
Progress = Callable[[str, float], None]


def silent(stage: str, share: float) -> None:
    pass


@contextmanager
def timed(stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    log.info("%s took %s", stage, duration(time.perf_counter() - start))


def log_findings(lines: list[str]) -> None:
    for line in lines:
        log.info("%s", line, extra={"is_finding": True})


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: list[str], most: int = 8, width: int | None = 60) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name[:width] for name in names[:most]) + more
