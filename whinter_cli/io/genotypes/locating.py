"""Finds the files that an option means, and says what to do with those of another format."""

import glob
import gzip
import re
import shlex
import zlib
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

from whinter_cli.errors import InputError
from whinter_cli.settings.data import FORMATS, GenotypeFiles

_OPTIONS = {suffix: name for name, each in FORMATS.items() for suffix in each.suffixes}
_INDEXES = (".tbi", ".csi", ".bgi")
#: How a file of each format starts.
_MARKS = {
    "vcf": rb"##fileformat=VCF|#CHROM\s|BCF\x02",
    "bgen": rb"(?s).{16}bgen",
    "hapmap": rb'(?i)(##.*\n)*"?rs\W?"?\s"?alleles',
    "cross": rb'(?s)PK\x03\x04.*\.(yaml|json)|.{0,9000}crosstype"?:|[^\n]+\n(""|),("",|,)*"?\w',
    "matrix": rb"[^\n]+\n(.+\n){1,2}?([^\n]*([,; \t](-?[0-4]|NA)){8}\r?\n){2}",
}


def find_prefix(given: str, option: str, suffixes: tuple[str, ...]) -> str:
    """`suffixes` are those of the fileset, with the genotypes' first."""
    stems = [given, *(given.removesuffix(suffix) for suffix in suffixes)]
    for stem in stems:
        if Path(stem + suffixes[0]).exists():
            return stem
    refuse_other_format(given, option)
    stem = min(stems, key=len).removesuffix(f"{suffixes[0]}.gz")
    remedy = f"Give {option} the prefix of a {suffixes[0]}, {suffixes[1]} and {suffixes[2]}"
    if Path(f"{stem}{suffixes[0]}.gz").exists():
        remedy = f"Decompress the {suffixes[0]}.gz with gunzip"
    raise InputError(f"{stem}{suffixes[0]}: no such file. {remedy}.")


def refuse_other_format(given: str, option: str) -> None:
    for suffix in (*_OPTIONS, ".ped"):
        stem = given.removesuffix(suffix)
        path = stem + suffix
        right = _OPTIONS.get(suffix)
        if f"--{right}" == option or not Path(path).exists():
            continue
        if right:
            value = shlex.quote(path if FORMATS[right].metavar == "FILE" else stem)
            raise InputError(f"{path}: is not for {option}. Pass it as: --{right} {value}")
        conversion = ["plink2", "--pedmap", stem, "--allow-extra-chr", "--make-bed", "--out", stem]
        remedy = f"Convert it with: {shlex.join(conversion)}"
        raise InputError(f"{path}: whinter does not read {suffix} files. {remedy}")
    refuse_other_content(given, option)


def refuse_other_content(given: str, option: str) -> None:
    """For a file whose name does not show its format."""
    try:
        with open(given, "rb") if Path(given).is_file() else BytesIO() as file:
            is_gzip = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            start = (gzip.GzipFile(fileobj=file) if is_gzip else file).read(1 << 20)
    except (OSError, EOFError, zlib.error):
        return
    right = next((name for name, mark in _MARKS.items() if re.match(mark, start)), None)
    if right and f"--{right}" != option:
        remedy = f"Pass it as: --{right} {shlex.quote(given)}"
        raise InputError(f"{given}: is not for {option}. {remedy}")


def require_file(given: str, option: str) -> None:
    """For a format that is one file, which is read more than once."""
    path = Path(given)
    if not path.is_file() or given.endswith((*_OPTIONS, ".ped")):
        refuse_other_format(given, option)
    elif option in ("--vcf", "--bgen"):
        refuse_other_content(given, option)
    if path.exists() and not path.is_file():
        remedy = f"Give {option} a file, and not a pipe or folder."
        raise InputError(f"{given}: is not a regular file. {remedy}")


def with_patterns_expanded(files: GenotypeFiles) -> GenotypeFiles:
    """A quoted chr*.vcf or chr{1..22} stands for its files, in the order of their numbers."""
    expanded: dict[str, Any] = {
        name: [each for given in values for each in _expand(given, name)]
        for name in FORMATS
        if (values := getattr(files, name))
    }
    return replace(files, **expanded)


def _expand(given: str, option: str) -> list[str]:
    suffix = FORMATS[option].suffixes[0] if FORMATS[option].metavar == "PREFIX" else ""
    if Path(given).exists() or Path(given + suffix).exists():
        return [given]
    if braces := re.search(r"\{(?:(\d{1,4})\.\.(\d{1,4})|([^{}]*,[^{}]*))\}", given):
        first, last, listed = braces.groups()
        if listed:
            words = listed.split(",")
        else:
            width = len(first) if first.startswith("0") else 0
            words = [f"{number:0{width}d}" for number in range(int(first), int(last) + 1)]
        names = (given[: braces.start()] + word + given[braces.end() :] for word in words)
        return [each for name in names for each in _expand(name, option)]
    if not re.search(r"[*?[]", given):
        return [given]
    matches = glob.glob(given.removesuffix(suffix) + suffix)
    found = [match for match in matches if not match.endswith(_INDEXES)]
    if not found:
        remedy = f"Check the path given to --{option}."
        raise InputError(f"{given}: no file matches this pattern. {remedy}")
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(12), name))
