"""The one thread pool. Work is cut the same way for any thread count, so results never vary."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Self, TypeVar

from whinter_cli.runtime.listeners import Recorder, listening

Item = TypeVar("Item")
Value = TypeVar("Value")


def spans(count: int, size: int) -> list[slice]:
    """Cut range(count) into consecutive slices of at most `size`."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


class Workers:
    def __init__(self, threads: int = 1):
        self.threads = threads
        self._own_threads: set[int] = set()
        self._pool = ThreadPoolExecutor(threads, initializer=self._enrol) if threads > 1 else None
        self._closing = False

    def _enrol(self) -> None:
        self._own_threads.add(threading.get_ident())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def yield_if_closing(self) -> None:
        """A long task calls this now and then, so that a stopped run need not wait for it."""
        if self._closing:
            raise CancelledError

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """Results in the order of `items`, with only a few of them in memory at once."""
        # A task that waited on its own pool could leave no thread to do the work.
        if self._pool is None or len(items) < 2 or threading.get_ident() in self._own_threads:
            yield from map(function, items)
            return
        running: deque[Future[Value]] = deque()
        for item in items:
            # The context says who listens to the log.
            running.append(self._pool.submit(contextvars.copy_context().run, function, item))
            if len(running) > 4 * self.threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def ahead(self, function: Callable[[], Value]) -> Callable[[], Value]:
        """Start it on a thread that would often be idle. Asking for its result waits for it, and
        only then is its log heard."""
        if self._pool is None or threading.get_ident() in self._own_threads:
            return function
        recorder = Recorder()

        def quietly() -> Value:
            with listening(recorder, alone=True):
                return function()

        running = self._pool.submit(contextvars.copy_context().run, quietly)

        def result() -> Value:
            wait([running])
            recorder.replay()
            return running.result()

        return result

    def each(self, function: Callable[[slice], object], count: int, size: int) -> None:
        """Call `function` on consecutive slices of range(count)."""
        for _ in self.map(function, spans(count, size)):
            pass
