"""The entry point: turns every expected failure into one line and an exit status."""

import gc
import os
import signal
import sys
import types
from collections.abc import Callable

from whinter_cli.errors import WhinterError
from whinter_cli.io.escaping import escape_message
from whinter_cli.runtime import signals
from whinter_cli.runtime.resources import silence_library_threads

RESUMING = (["fit"], ["epistasis"], ["gxe"])


def run(arguments: list[str]) -> int:
    try:
        return _invoke(arguments)
    except (signals.Stopped, Exception) as error:
        numbers = error.args if isinstance(error, signals.Stopped) else signals.received
        if numbers:
            hint = " Run the same command to resume." if arguments[:1] in RESUMING else ""
            return _report(f"stopped by {signal.Signals(numbers[0]).name}.{hint}", 128 + numbers[0])
        if isinstance(error, WhinterError):
            return _report(str(error), error.exit_status)
        if isinstance(error, MemoryError):
            return _report("out of memory. Ask for more, or narrow the data.", 1)
        if isinstance(error, OSError):
            return _report(f"{error.filename or 'output'}: {error.strerror or error}.", 1)
        raise


def _invoke(arguments: list[str]) -> int:
    from whinter_cli.commands.app import app

    try:
        app(arguments, prog_name="whinter", obj=arguments)
    except SystemExit as done:
        sys.stdout.flush()
        return done.code if isinstance(done.code, int) else int(bool(done.code))
    return 0


def _report(message: str, status: int) -> int:
    print(f"Error: {escape_message(message)}", file=sys.stderr)
    return status


def _with_roomy_stack(function: Callable[[list[str]], int]) -> Callable[[list[str]], int]:
    """CPython maps 16 kB for its frames at a time, and unmaps them on return. A loop whose calls
    cross that edge, as one of numba's imports can, costs a tenth of a second. One huge frame gets a
    block with room for all the frames below it."""
    return types.FunctionType(function.__code__.replace(co_stacksize=70_000), function.__globals__)


def main() -> None:
    silence_library_threads()
    gc.set_threshold(100_000)  # Imports and .bim files make many objects, and few cycles.
    signals.stop_on_signals()
    status = _with_roomy_stack(run)(sys.argv[1:])
    try:
        sys.stderr.flush()
    finally:
        # Every file is closed by now, and tearing down numba takes longer than a small fit.
        os._exit(status)
