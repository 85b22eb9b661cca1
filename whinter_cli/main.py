"""The entry point: turns every expected failure into one line and an exit status."""

import gc
import os
import signal
import sys
from types import FrameType

from whinter_cli.errors import WhinterError
from whinter_cli.io.escaping import escape_message
from whinter_cli.resources import silence_library_threads


class Stopped(BaseException):
    """A signal asked the run to end. Typer would swallow a KeyboardInterrupt."""

    def __init__(self, number: int):
        self.number = number


def _stop(number: int, _: FrameType | None) -> None:
    raise Stopped(number)


def run(arguments: list[str]) -> int:
    from whinter_cli.commands.app import app

    try:
        try:
            app(arguments, prog_name="whinter", obj=arguments)
        except SystemExit as done:
            sys.stdout.flush()
            return done.code if isinstance(done.code, int) else int(bool(done.code))
    except WhinterError as error:
        return _report(str(error), error.exit_status)
    except Stopped as stop:
        hint = " A fit resumes from its checkpoint when you run the same command." * (
            "fit" in arguments[:1]
        )
        return _report(f"stopped by {signal.Signals(stop.number).name}.{hint}", 128 + stop.number)
    except MemoryError:
        return _report("out of memory. Ask for more, or narrow the data.", 1)
    except OSError as error:
        return _report(f"{error.filename or 'output'}: {error.strerror or error}.", 1)
    return 0


def _report(message: str, status: int) -> int:
    print(f"Error: {escape_message(message)}", file=sys.stderr)
    return status


def main() -> None:
    silence_library_threads()
    gc.set_threshold(100_000)  # Imports and .bim files make many objects, and few cycles.
    signal.signal(signal.SIGTERM, _stop)
    signal.signal(signal.SIGINT, _stop)
    status = run(sys.argv[1:])
    try:
        sys.stderr.flush()
    finally:
        # Every file is closed by now, and tearing down numba takes longer than a small fit.
        os._exit(status)
