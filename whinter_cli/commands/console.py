"""Everything shown to a person: log lines, progress bars and tables."""

import contextlib
import logging
import os
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from whinter_cli.errors import WhinterError
from whinter_cli.io.escaping import escape_message
from whinter_cli.runtime.listeners import listening
from whinter_cli.runtime.progress import Progress, duration

if TYPE_CHECKING:
    from whinter_cli.io.results.columns import Columns
    from whinter_cli.io.results.result import Result

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 30
SHOWN_ROWS = 20


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "is_finding", False) and sys.stdout.isatty():
            return  # `conclude` shows it, after the table.
        if getattr(record, "is_detail", False) and sys.stderr.isatty():
            return  # The progress bar stands for it.
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        # A closed log must not end a long run. sys.stderr is looked up anew, as Rich replaces it.
        with contextlib.suppress(OSError):
            print(prefix + escape_message(record.getMessage()), file=sys.stderr, flush=True)


class _ProgressLines:
    def __init__(self) -> None:
        self._stage = ""
        self._start = 0.0
        self._first_share = 0.0
        self._last = 0.0

    def __call__(self, stage: str, share: float) -> None:
        now = time.monotonic()
        if stage != self._stage:
            self._stage = stage
            self._start = now
            self._first_share = share
            self._last = now
        if now - self._last >= SECONDS_BETWEEN_LINES and self._first_share < share < 1:
            left = (now - self._start) * (1 - share) / (share - self._first_share)
            log.info("%s: %.0f%%, about %s left", stage, 100 * share, duration(left))
            self._last = now


@contextlib.contextmanager
def _progress_bar() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    done = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn())
    columns = (*done, "ETA", progress.TimeRemainingColumn())
    console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
    with progress.Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        speed_estimate_period=600,
    ) as bar:
        tasks: dict[str, progress.TaskID] = {}

        def update(stage: str, share: float) -> None:
            if stage not in tasks:
                tasks[stage] = bar.add_task(stage, total=1.0, completed=share)  # type: ignore[arg-type]
            bar.update(tasks[stage], completed=share, visible=share < 1)

        yield update


@contextlib.contextmanager
def reporting() -> Iterator[Progress]:
    """Send the log to standard error, with a progress bar if that is a terminal."""
    bar = _progress_bar() if sys.stderr.isatty() else contextlib.nullcontext(_ProgressLines())
    with listening(_StderrHandler()), bar as progress:
        yield progress


def write_tsv(columns: "Columns") -> None:
    from whinter_cli.io.results.output_tables import write_table

    try:
        write_table(sys.stdout.buffer, columns)
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # `| head` has all that it wants.
            raise WhinterError(
                f"standard output: cannot be written ({error.strerror}). Free some space."
            ) from None


def conclude(lines: list[str]) -> None:
    """End with the finding on a terminal. In a pipe, only the log has it."""
    if sys.stdout.isatty():
        width = shutil.get_terminal_size().columns
        for line in map(escape_message, lines):
            print(textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False))


def show_findings(result: "Result", shown: Callable[[Any], list[str]]) -> None:
    """`shown` names the columns for a terminal."""
    findings = result.findings()
    show({**findings}, shown(findings), most=SHOWN_ROWS)
    conclude(result.manifest["summary"])


def show_traits(result: "Result") -> None:
    """On a terminal the reasons for leaving traits out, which the log has given, are cut short."""
    table = result.tables["traits"]
    if sys.stdout.isatty():
        statuses = [status if status == "ok" else "left out" for status in table["status"]]
        table = {name.removeprefix("n_"): column for name, column in table.items()}
        table["status"] = statuses
    show(table, [name for name in table if name not in ("folder", "family")])
    conclude(result.manifest["summary"])


def show(
    columns: "Columns",
    names: list[str] | None = None,
    title: str | None = None,
    most: int | None = None,
) -> None:
    """Print `most` rows of the columns `names` on a terminal, and everything as TSV elsewhere."""
    if not sys.stdout.isatty():
        write_tsv(columns)
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from whinter_cli.io.results.output_tables import is_absent

    def cell(value: Any) -> Text:
        if isinstance(value, str):
            return Text(escape_message(value))
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        return Text("" if is_absent(value) else text, justify="right")

    names = [name for name in names or columns if name in columns]
    table = Table(title=title, box=box.SIMPLE_HEAD, pad_edge=False)
    for name in names:
        table.add_column(name, overflow="fold")
    rows = list(zip(*(columns[name] for name in names), strict=True))
    for row in rows[:most]:
        table.add_row(*map(cell, row))
    if table.row_count < len(rows):
        table.caption = f"The first {most} of {len(rows):,} rows"
    if rows:
        Console().print(table)
