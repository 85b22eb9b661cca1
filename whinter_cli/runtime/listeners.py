"""Sends the log to those who listen to the running task, so that traits' logs do not mix."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

listeners: ContextVar[tuple[logging.Handler, ...]] = ContextVar("listeners", default=())


class Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.records.append(record)

    def replay(self, listener: logging.Handler | None = None) -> None:
        """To that listener, or else to those who listen now."""
        for record in self.records:
            (listener or _dispatcher).handle(record)

    def warnings(self) -> list[str]:
        return [each.getMessage() for each in self.records if each.levelno >= logging.WARNING]


class _Dispatcher(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        for listener in listeners.get():
            listener.handle(record)


_dispatcher = _Dispatcher()


@contextlib.contextmanager
def listening(listener: logging.Handler, alone: bool = False) -> Iterator[None]:
    """With `alone`, those who listened before hear nothing meanwhile."""
    logger = logging.getLogger("whinter_cli")
    logger.setLevel(logging.INFO)
    logger.addHandler(_dispatcher)
    token = listeners.set((listener,) if alone else (*listeners.get(), listener))
    try:
        yield
    finally:
        listeners.reset(token)
