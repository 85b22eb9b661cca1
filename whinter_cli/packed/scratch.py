"""Large arrays in nameless files, of which the system keeps in memory as much as there is room for.

Once the genotypes are on disk, every large copy that is made of them goes there too.
"""

import contextlib
import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from whinter_cli.arrays import Ints
from whinter_cli.errors import WhinterError
from whinter_cli.packed.bits import aligned_zeros

VARIABLE = "WHINTER_SCRATCH_DIR"
#: A smaller array does not repay a file.
WORTH_A_FILE = 1 << 24
_output: ContextVar[Path | None] = ContextVar("output", default=None)


class NoRoomError(WhinterError):
    """The disk cannot take an array."""


class _Pages(mmap.mmap):
    folder: Path


@contextlib.contextmanager
def near(output: Path | None) -> Iterator[None]:
    """Use the disk of a job's output, since the temporary folder is often small or in memory."""
    token = _output.set(output and output.absolute())
    try:
        yield
    finally:
        _output.reset(token)


def folder() -> Path:
    if given := os.environ.get(VARIABLE):
        return Path(given)
    output = _output.get()
    places = (output, *output.parents) if output else ()
    return next(filter(Path.is_dir, places), None) or Path(tempfile.gettempdir())


def zeros(shape: tuple[int, ...], dtype: DTypeLike, place: Path | None) -> np.ndarray:
    """In the folder `place`, or else in memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if place is None or size < max(WORTH_A_FILE, 1):
        return aligned_zeros(shape, dtype)
    try:
        with tempfile.TemporaryFile(dir=place) as file:
            _reserve(file.fileno(), size)
            pages = _Pages(file.fileno(), size)
    except OSError as error:
        raise NoRoomError(
            f"{place}: cannot take a scratch file of {size / 1e9:.2f} GB ({error.strerror}), which"
            f" the genotypes need as they do not fit in memory. Free some space, set {VARIABLE} to"
            " a folder on another disk, or ask for more memory."
        ) from None
    pages.folder = place
    return np.ndarray(shape, dtype, pages)


def _reserve(descriptor: int, size: int) -> None:
    """A mapped page that found the disk full would kill the process."""
    if hasattr(os, "posix_fallocate"):
        return os.posix_fallocate(descriptor, 0, size)
    while size > 0:
        size -= os.write(descriptor, bytes(min(size, 1 << 20)))


def place_of(array: np.ndarray) -> Path | None:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner.folder if isinstance(owner, _Pages) else None


def zeros_beside(source: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Of its type, and on disk if it is."""
    return zeros(shape, source.dtype, place_of(source))


def rows_of(source: np.ndarray, rows: Ints) -> np.ndarray:
    """source[rows], on disk if it is."""
    if source[:1].nbytes * len(rows) < WORTH_A_FILE or not place_of(source):
        return source[rows]
    result = zeros_beside(source, (len(rows), *source.shape[1:]))
    return np.take(source, rows, axis=0, out=result, mode="wrap")


def moved(array: np.ndarray) -> np.ndarray:
    """An equal array on disk."""
    if place_of(array) or array.nbytes < WORTH_A_FILE:
        return array
    result = zeros(array.shape, array.dtype, folder())
    result[:] = array
    return result
