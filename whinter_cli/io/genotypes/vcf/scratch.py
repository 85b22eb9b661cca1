"""A nameless temporary file, which no kill can leave behind."""

import contextlib
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from whinter_cli.errors import WhinterError


class ScratchFile:
    def __init__(self, origin: Path):
        """`origin` is the file whose genotypes it holds."""
        self._origin = origin
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.close = weakref.finalize(self, _discard, self._file)
        self.size = 0

    def append(self, data: bytes) -> None:
        with self._writing():
            self.size += self._file.write(data)

    def descriptor(self) -> int:
        """For reading all that has been appended."""
        with self._writing():
            self._file.flush()
        return self._file.fileno()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise WhinterError(
                f"{tempfile.gettempdir()}: cannot hold the genotypes of {self._origin}"
                f" ({error.strerror}). Point TMPDIR at a larger disk."
            ) from None


def _discard(file: IO[bytes]) -> None:
    # On a full disk, closing fails again at what could not be written.
    with contextlib.suppress(OSError):
        file.close()
