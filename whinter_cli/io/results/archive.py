"""Stores nested dataclasses of arrays in one .npz file, with no pickle."""

import dataclasses
import json
import math
import types
import zipfile
from pathlib import Path
from typing import IO, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from whinter_cli.packed import scratch
from whinter_cli.runtime.resources import memory_limit
from whinter_cli.runtime.workers import spans

Stored = TypeVar("Stored")
#: Of the job's memory, the most that one array may take.
HELD_SHARE = 0.25
#: What reading a damaged archive can raise.
DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    NotImplementedError,
    zipfile.BadZipFile,
)


def write_archive(handle: IO[bytes], value: object) -> None:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_flatten(value, "", arrays))
    np.savez(handle, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)


def read_archive(path: Path, kind: type[Stored]) -> Stored:
    with open(path, "rb") as handle, np.load(handle, allow_pickle=False) as arrays:
        return _rebuild(json.loads(arrays["tree"].tobytes()), kind, arrays)


def _load(arrays: Any, name: str) -> np.ndarray:
    """An array that would take much of the job's memory is copied to a scratch file instead."""
    size = arrays.zip.getinfo(f"{name}.npy").file_size
    if size < scratch.WORTH_A_FILE or size < HELD_SHARE * memory_limit()[0]:
        return arrays[name]
    with arrays.zip.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
        if is_fortran or dtype.hasobject or math.prod(shape) * dtype.itemsize > size:
            return arrays[name]
        array = scratch.zeros(shape, dtype, scratch.folder())
        target = array.reshape(-1).view(np.uint8)
        for part in spans(len(target), 1 << 22):
            target[part] = np.frombuffer(member.read(part.stop - part.start), np.uint8)
    return array


def _flatten(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {
            key: _flatten(item, f"{name}.{key if key.isidentifier() else at}", arrays)
            for at, (key, item) in enumerate(value.items())
        }
    if isinstance(value, list):
        return [_flatten(item, f"{name}.{at}", arrays) for at, item in enumerate(value)]
    if not isinstance(value, np.ndarray | bytes):
        return value.item() if isinstance(value, np.generic) else value
    name = name.lstrip(".")
    if isinstance(value, bytes):
        form = "bytes"
        arrays[name] = np.frombuffer(value, np.uint8)
    elif value.dtype == object:
        form = "lines"
        arrays[name] = np.frombuffer("\n".join([*value, ""]).encode(), np.uint8)
    else:
        form = "array"
        arrays[name] = value
    return {"$stored": name, "as": form}


def _rebuild(tree: Any, kind: Any, arrays: Any) -> Any:
    if isinstance(tree, dict) and "$stored" in tree:
        array = _load(arrays, tree["$stored"])
        if tree["as"] == "lines":
            lines = array.tobytes().decode().split("\n")[:-1]
            shared: dict[str, str] = {}  # A million copies of "A" or "chr1" become one.
            repetitive = len(set(lines[:1000])) < 500
            texts = list(map(shared.setdefault, lines, lines)) if repetitive else lines
            return np.array(texts, object)
        return array.tobytes() if tree["as"] == "bytes" else array
    if get_origin(kind) in (types.UnionType, Union):
        members = get_args(kind)
        kind = next((member for member in members if _has_fields(member, tree)), members[0])
    if isinstance(tree, list):
        return [_rebuild(item, get_args(kind)[0], arrays) for item in tree]
    if isinstance(tree, dict) and isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{key: _rebuild(item, hints[key], arrays) for key, item in tree.items()})
    if isinstance(tree, dict):
        return {key: _rebuild(item, get_args(kind)[1], arrays) for key, item in tree.items()}
    return tree


def _has_fields(kind: Any, tree: Any) -> bool:
    """Among dataclasses, the stored one is known by its fields."""
    if not dataclasses.is_dataclass(kind):
        return False
    names = {field.name for field in dataclasses.fields(kind)}
    return isinstance(tree, dict) and names == tree.keys()
