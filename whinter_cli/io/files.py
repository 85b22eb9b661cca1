"""Writes files so that they appear whole or not at all."""

import contextlib
import errno
import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from whinter_cli.errors import InputError, WhinterError
from whinter_cli.runtime.signals import uninterrupted


def file_checksum(path: Path) -> str:
    with open(path, "rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def unwritable(path: object, error: OSError) -> str:
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
    remedy = "Free some space, or choose" if is_full else "Choose"
    return f"{path}: cannot be written ({error.strerror or error}). {remedy} another --out."


def check_destination(path: Path, force: bool, inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse, before any work, a file that cannot or must not be written."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give the name of a file.")
    if path.is_file():
        if any(name and Path(name).exists() and path.samefile(name) for name in inputs):
            raise InputError(f"{path}: is also an input of this command. Choose another name.")
        if not force:
            remedy = "Pass --force to replace it, or choose another name."
            raise InputError(f"{path}: already exists. {remedy}")
    elif path.exists():
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = _draft_of(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(unwritable(path, error)) from None


@contextlib.contextmanager
def whole_files(*paths: Path) -> Iterator[list[IO[bytes]]]:
    """Open drafts that take the names of `paths` only once every one is complete."""
    # A device or pipe, such as /dev/stdout, cannot be renamed onto.
    drafts = [path if path.exists() and not path.is_file() else _draft_of(path) for path in paths]
    pairs = zip(drafts, paths, strict=True)
    renames = [(draft, path.resolve()) for draft, path in pairs if draft != path]
    try:
        with contextlib.ExitStack() as stack:
            handles: list[IO[bytes]] = [stack.enter_context(open(draft, "wb")) for draft in drafts]
            yield handles
            for handle, draft in zip(handles, drafts, strict=True):
                handle.flush()
                if draft.is_file():
                    os.fsync(handle.fileno())
        with uninterrupted():
            for draft, path in renames:
                draft.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise WhinterError(unwritable(paths[0], error)) from None
    finally:
        for draft, _ in renames:
            draft.unlink(missing_ok=True)


def _draft_of(path: Path) -> Path:
    target = path.resolve()
    return target.with_name(f".{target.name[:200]}.{secrets.token_hex(4)}.draft")
