"""Keeps two live jobs out of one folder. The system frees a dead job's lock."""

import contextlib
import errno
import fcntl
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from whinter_cli.errors import InputError

log = logging.getLogger(__name__)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    path = folder / ".whinter.lock"
    descriptor = _acquire(path)
    try:
        with contextlib.suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {os.uname().nodename}".encode())
        yield
    finally:
        path.unlink(missing_ok=True)
        os.close(descriptor)


def _acquire(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                advice = "so make sure that no other job writes here"
                log.warning("%s: this file system has no locks, %s", path.parent, advice)
                return descriptor
            holder = os.read(descriptor, 200).decode(errors="replace") or "starting up"
            os.close(descriptor)
            raise InputError(
                f"{path.parent}: is in use by another whinter job ({holder}). Wait for it, or"
                " choose another --out."
            ) from None
        # The last holder may have removed the file between our open and our lock.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
