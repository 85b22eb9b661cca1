"""Work that is done once for several traits."""

import logging
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakSet

from whinter_cli.runtime.listeners import Recorder, listeners, listening

Value = TypeVar("Value")


class Shared:
    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Any, Recorder, WeakSet[logging.Handler]]] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Another process starts with nothing."""
        return Shared, ()

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """What `compute` logs is repeated to each later listener, whose log is then complete."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._kept:
                with listening(recorder := Recorder()):
                    result = compute()
                self._kept[key] = result, recorder, WeakSet(listeners.get())
            result, recorder, informed = self._kept[key]
            for listener in listeners.get():
                if listener not in informed:
                    informed.add(listener)
                    recorder.replay(listener)
            return result
