"""Compiles numba kernels on first use, into a cache that many jobs and CPU types can share."""

import contextlib
import fcntl
import functools
import glob
import hashlib
import logging
import os
import sys
import tempfile
import threading
import time
import types
from collections.abc import Callable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import event
from numba.core.codegen import get_host_cpu_features

from whinter_cli.runtime.signals import uninterrupted

log = logging.getLogger(__name__)
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they run without numba's reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
#: In seconds, for another job that is compiling the same kernel.
LONGEST_WAIT = 20
_compiling = threading.RLock()
_compile_times: list[float] = []


def seconds_compiling() -> float:
    """The time spent so far on compiling kernels or loading them from the cache."""
    return sum(_compile_times)


def helper(function: Function) -> Function:
    """Mark a function that only kernels call.

    It is always inlined. Otherwise a fresh kernel would call the helper's own machine code and a
    cached one its linked copy, which LLVM optimises again and which may add in another order.
    """
    options = {"fastmath": _REORDER, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


def kernel(signature: str, variant: str = "") -> Callable[[Function], Function]:
    """Mark a function that Python calls.

    One signature a kernel keeps the cache safe: numba numbers a function's cached variants in
    order of arrival, so two jobs saving different variants at once could swap them. To compile
    a function for a second signature, give each a `variant` name.
    """

    def decorate(function: Function) -> Function:
        @functools.cache
        def compiled() -> Any:
            start = time.perf_counter()
            result = _compile(_renamed(function, variant) if variant else function, signature)
            _compile_times.append(time.perf_counter() - start)
            return result

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            with _compiling:
                machine_code = compiled()
            return machine_code(*args)

        return cast(Function, call)

    return decorate


def _renamed(function: Callable[..., Any], variant: str) -> Callable[..., Any]:
    copy = types.FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__qualname__}_{variant}"
    return copy


def _compile(function: Callable[..., Any], signature: str) -> Any:
    build = functools.partial(numba.njit, signature, fastmath=_REORDER, **_OPTIONS)
    folder = cache_folder()
    announcing = event.install_listener("numba:compile", _Announcer())
    # An exception raised inside one of LLVM's callbacks would be lost.
    with _in_turn(folder, function.__qualname__), uninterrupted(), announcing:
        if folder is None:
            return build()(function)
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            return _load(function, signature) or build(cache=True)(function)
        except Exception as error:  # A full disk or a damaged cache must not stop a fit.
            log.debug("Kernel cache in %s is unusable: %s", folder, error)
            return build()(function)
        finally:
            numba.config.CACHE_DIR = previous


@contextlib.contextmanager
def _in_turn(folder: Path | None, name: str) -> Iterator[None]:
    """Jobs that start together wait for one of them to compile a kernel, though not for ever."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Without locks, each job compiles for itself.
            if folder:
                lock = stack.enter_context(open(folder / f"{name}.lock", "a"))
                deadline = time.monotonic() + LONGEST_WAIT
                while not _has_locked(lock) and time.monotonic() < deadline:
                    time.sleep(0.02)
        yield


def _has_locked(file: IO[str]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _load(function: Callable[..., Any], signature: str) -> Any:
    """The cached kernel, or None. numba's own loading first imports its whole compiler, which
    costs half a second and serves only code that allocates."""
    dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    with contextlib.suppress(AttributeError, TypeError):  # If numba changes, it loads as usual.
        if cached := dispatcher._cache._load_overload(signature, dispatcher.targetctx):
            dispatcher.add_overload(cached)
            dispatcher.disable_compile()
            return dispatcher
    return None


class _Announcer(event.Listener):
    def on_start(self, _: object) -> None:
        _announce()

    def on_end(self, _: object) -> None:
        pass


@functools.cache
def _announce() -> None:
    folder = cache_folder()
    kept = f"kept in {folder}" if folder else "not kept: set WHINTER_CACHE_DIR to a writable folder"
    log.info("Compiling kernels for this CPU, which takes some seconds (%s)", kept)


@functools.cache
def cache_folder() -> Path | None:
    """The first writable cache folder, private to this CPU type and this kernel source.

    numba reads only a cache that it can write to. So one that is warm but read-only, as in a
    container, is copied there.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = [os.environ.get(name) for name in ("WHINTER_CACHE_DIR", "NUMBA_CACHE_DIR")]
    # With no home folder, ~ stays as it is.
    roots = filter(None, [*chosen, os.path.isabs(home) and os.path.join(home, "whinter")])
    folders = [Path(str(root), _build_key()) for root in roots]
    read_only = list(takewhile(lambda folder: not _writable(folder), folders))
    folder = folders[len(read_only)] if len(read_only) < len(folders) else _temporary_folder()
    for warm in read_only if folder else []:
        _copy_cache(warm, Path(str(folder)))
    return folder


def _copy_cache(warm: Path, folder: Path) -> None:
    """Each file appears whole, and a kernel's code before the index that names it."""
    with contextlib.suppress(OSError):
        for index in warm.glob("*/*.nbi"):
            target = folder / index.parent.name
            if (target / index.name).exists():
                continue
            target.mkdir(exist_ok=True)
            for file in (*index.parent.glob(f"{glob.escape(index.stem)}.*.nbc"), index):
                draft = target / f"{file.name}.{os.getpid()}"
                draft.write_bytes(file.read_bytes())
                draft.replace(target / file.name)


def _temporary_folder() -> Path | None:
    try:
        shared = Path(tempfile.gettempdir(), f"whinter-{os.getuid()}")
        shared.mkdir(mode=0o700, exist_ok=True)
        status = shared.lstat()
    except OSError:
        return None
    # The cache holds machine code, so never trust a folder that someone else could fill.
    private = status.st_uid == os.getuid() and not status.st_mode & 0o022
    return shared / _build_key() if private and _writable(shared / _build_key()) else None


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def _cpu_features() -> str:
    features = numba.config.CPU_FEATURES
    # numba's own list, which lacks AVX where numba has turned that off.
    return get_host_cpu_features() if features is None else features


def cpu_has(feature: str) -> bool:
    """Whether kernels are compiled for a CPU with this LLVM feature."""
    return f"+{feature}" in _cpu_features().split(",")


@functools.cache
def _build_key() -> str:
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{_cpu_features()} {numba.__version__} {sys.version}".encode())
    # numba notices a change in a kernel's own file, but not in the shared helpers that it calls.
    package = Path(__file__).parents[1]
    shared = [*package.glob("packed/*.py"), *package.glob("scan/*.py"), package / "bench/sparse.py"]
    shared += [package / "genetics/byte_vectors.py", package / "genetics/sweeps.py"]
    for path in (Path(__file__), *sorted(shared)):
        digest.update(path.read_bytes())
    return f"{cpu}-{digest.hexdigest()[:16]}"
