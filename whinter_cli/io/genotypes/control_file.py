"""R/qtl2's control file, by itself or in a zip, and the tables that it names."""

import logging
import os
import zipfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Variants, sex_codes
from whinter_cli.genetics.genotypes import Genotypes, block_size
from whinter_cli.io import workbook
from whinter_cli.io.genotypes import maps, spellings
from whinter_cli.io.genotypes.counted import CallArea, Packer
from whinter_cli.io.genotypes.source import named_roster
from whinter_cli.io.tables.grid import Grid
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.io.text import Stream, damaged_data, located, read_source
from whinter_cli.runtime.workers import spans

log = logging.getLogger(__name__)

SUFFIXES = (".yaml", ".yml", ".json")
MOST_BYTES = 1 << 20
MOST_NESTING = 8
#: In these, genotype 2 is the second homozygote, and not the heterozygote.
INBRED_CROSSES = ("riself", "risib", "dh", "haploid")
#: In these, cross_info is the direction of the cross.
DIRECTED_CROSSES = ("f2", "risib")
#: The copies for each of R/qtl2's numbers. 4 and 5 only rule one genotype out.
_COPIES = {"1": 0, "2": 1, "3": 2, "4": -1, "5": -1}
_LETTERS = dict(zip("AHBDC", _COPIES, strict=True))


def is_control_file(path: str) -> bool:
    return path.lower().endswith(SUFFIXES) or _is_zip(path)


def _is_zip(path: str) -> bool:
    if workbook.is_workbook(path) or not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PK\3\4"


class ControlFile:
    def __init__(self, path: str, open_file: Callable[[str], Stream]):
        """`open_file` keeps account of the files that are read."""
        self._path = path
        self._open_file = open_file
        self._archive: zipfile.ZipFile | None = None
        stream = open_file(path)
        stream = self._in_zip() if _is_zip(path) else stream
        self._name = stream.name
        self._values = _parse(stream)
        if "geno" not in self or not self._words("geno"):
            raise self._error("names no geno file. Write it with R/qtl2's write_control_file.")
        self.blanks = self._words("na.strings", "-", "NA")
        self._kind = self._word("crosstype", "")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def _error(self, problem: str) -> InputError:
        return located(self._name, problem)

    def _words(self, key: str, *default: str, among: dict[str, Any] | None = None) -> list[str]:
        """R writes a single value as a list of one, and reads it so."""
        value = (self._values if among is None else among).get(key, [*default])
        words = value if isinstance(value, list) else [value]
        if not all(isinstance(word, str) for word in words):
            raise self._error(f"'{key}' must be a word or a list of words. Correct it.")
        return words

    def _word(self, key: str, default: str, among: dict[str, Any] | None = None) -> str:
        words = self._words(key, default, among=among)
        if len(words) != 1:
            raise self._error(f"'{key}' must be one word. Correct it.")
        return words[0]

    def _table_of(self, key: str) -> dict[str, str]:
        value = self._values.get(key, {})
        if not isinstance(value, dict):
            return {"file": self._word(key, "")}
        return {name: self._word(name, "", value) for name in value}

    def _in_zip(self) -> Stream:
        try:
            self._archive = zipfile.ZipFile(self._path)
        except zipfile.BadZipFile:
            raise damaged_data(self._path, "zip") from None
        names = map(PurePosixPath, self._archive.namelist())
        controls = [n for n in names if n.suffix.lower() in SUFFIXES and n.name[0] != "."]
        controls = [name for name in controls if name.suffix.lower() != ".json"] or controls
        if len(controls) != 1:
            problem = f"holds {len(controls)} control files (.yaml or .json), and needs one"
            raise located(self._path, f"{problem}. Write it with R/qtl2's zip_datafiles.")
        self._folder = controls[0].parent
        return self._part(controls[0].name)

    def _part(self, name: str) -> Stream:
        if (archive := self._archive) is None:
            folder = Path(self._path).parent
            if not (path := folder / name).resolve().is_relative_to(folder.resolve()):
                log.warning("%s: brings in %s, from outside its own folder", self._path, name)
            if path.exists() and not path.is_file():
                raise self._error(f"names {name}, which is not a regular file. Correct it.")
            return self._open_file(str(path))
        label = f"{self._path}: {name}"

        def open_member() -> Any:
            try:
                return archive.open(os.path.normpath(self._folder / name))
            except (KeyError, zipfile.BadZipFile, RuntimeError, NotImplementedError):
                raise located(
                    label, "is not in the zip file, or is damaged. Zip it again."
                ) from None

        return Stream(label, open_member)

    def _grids(self, role: str, names: list[str] | None = None) -> list[Grid]:
        streams = list(map(self._part, names or self._words(role)))
        for stream in streams:
            log.info("%s: its %s is %s", self._name, role, stream.name)
        separator = self._word("sep", ",") or " "
        if len(separator) != 1:
            raise self._error("'sep' must be one character. Correct it.")
        return [Grid(stream, separator, self._word("comment.char", "#")) for stream in streams]

    def _is_transposed(self, role: str) -> bool:
        return self._word(f"{role}_transposed", "").lower() in ("true", "yes")

    def columns(self, role: str, names: list[str] | None = None) -> list[list[str]]:
        """Its files side by side. Each column starts with its title, and the first has the IDs."""
        parts = []
        for grid in self._grids(role, names):
            table = [grid.header, *(cells for _, cells in grid.rows())]
            if not self._is_transposed(role):
                table = list(map(list, zip(*table, strict=True)))
            named_roster(grid.name, table[0][1:])
            parts += [
                (title, dict(zip(table[0][1:], cells, strict=True))) for title, *cells in table[1:]
            ]
        ids = list(dict.fromkeys(name for _, cells in parts for name in cells))
        return [["IID", *ids], *([t, *(cells.get(name, "") for name in ids)] for t, cells in parts)]

    def genotypes(self) -> tuple[list[str], list[str], Genotypes]:
        """With the individuals and the markers."""
        by_marker = self._is_transposed("geno")
        meaning = spellings.Meaning(self._copies())
        parts = []
        for grid in self._grids("geno"):
            area = CallArea(grid, 0, slice(1, None))
            survey = area.survey([0])
            known = dict.fromkeys([*meaning.copies, *self.blanks])
            if self._kind in INBRED_CROSSES and "H" in survey.sizes and "H" not in known:
                log.warning(
                    f"{grid.name}: has heterozygous calls (H), which the control file of these"
                    " inbred lines does not list. They are read as missing."
                )
                known["H"] = None
            with area.blaming():
                spellings.require_known(grid.name, survey.sizes, known, is_lenient=False)
            names = [grid.header[1:], survey.leading[0]]
            ids, markers = names if by_marker else names[::-1]
            named_roster(grid.name, ids)
            packer = Packer(len(markers), len(ids))
            packer.fill(area, by_marker, lambda block, _: meaning.of(block.codes, block.spellings))
            parts.append((ids, markers, packer.genotypes))
        everyone = list(dict.fromkeys(name for ids, _, _ in parts for name in ids))
        bits = np.concatenate([_for_everyone(ids, own, everyone) for ids, _, own in parts])
        markers = [name for _, names, _ in parts for name in names]
        return everyone, markers, Genotypes(bits, len(everyone))

    def _copies(self) -> dict[str, int]:
        if self._kind == "4way" or not isinstance(self._values.get("genotypes", {}), dict):
            remedy = "Convert the cross's SNP calls to a VCF."
            raise self._error(f"its genotypes are not those of two alleles. {remedy}")
        given = self._table_of("genotypes")
        if odd := sorted(set(given.values()) - _COPIES.keys()):
            raise self._error(
                f"its genotypes have the code {odd[0][:20]}, and R/qtl2's codes are 1, 2 and 3,"
                " with 0 for a missing call. Number them from 1."
            )
        if self._kind not in INBRED_CROSSES or "3" in given.values():
            given = given or _LETTERS | {number: number for number in _COPIES}
            return {spelling: _COPIES[number] for spelling, number in given.items()}
        given = given or {"A": "1", "B": "2", "1": "1", "2": "2"}
        return {word: {"1": 0, "2": 2}.get(number, -1) for word, number in given.items()}

    def variants(self, markers: list[str]) -> Variants:
        """By the physical map, in megabases, if there is one."""
        role = next((key for key in ("pmap", "gmap") if key in self and self._words(key)), None)
        known = None
        if role:
            parts = list(map(maps.read_map, self._grids(role)))
            on_x = self._words("x_chr")
            chrom = ["X" if name in on_x else name for part in parts for name in part.chrom]
            places = np.concatenate([part.places for part in parts])
            unit = "cm" if role == "gmap" else "mb" if np.nanmax(places, initial=0) < 1e4 else "bp"
            names = [name for part in parts for name in part.names]
            known = maps.SnpMap(parts[0].file, names, chrom, places, unit)
        alleles = self._words("alleles")
        other, allele = alleles if len(alleles) == 2 else "AB"
        variants = maps.placed(markers, known, self._name)
        return maps.with_alleles(variants, [allele] * len(markers), [other] * len(markers))

    def _of_individuals(self, key: str, ids: list[str]) -> list[str] | None:
        """From a column of the covariates or from a file, with any codes translated."""
        codes = self._table_of(key)
        if title := codes.pop("covar", None):
            names, *columns = self.covariates
            columns = [column for column in columns if column[0] == title]
        elif file := codes.pop("file", None):
            names, *columns = self.columns(key, [file])
        else:
            return None
        if not columns:
            raise self._error(f"its {key} is in a column that no file has. Correct its name.")
        cells = dict(zip(names, columns[0], strict=True))
        return [codes.get(cell, cell) for cell in (cells.get(name, "") for name in ids)]

    @cached_property
    def covariates(self) -> list[list[str]]:
        return self.columns("covar") if "covar" in self else [[]]

    def sex(self, ids: list[str]) -> Ints:
        """R/qtl2 goes by the first letter, or else takes 0 for a female and 1 for a male."""
        cells = self._of_individuals("sex", ids) or [""] * len(ids)
        if "2" in cells:
            return sex_codes(cells)
        return sex_codes({"0": "f", "1": "m"}.get(cell, cell[:1]) for cell in cells)

    def direction(self, ids: list[str]) -> Floats | None:
        cells = self._of_individuals("cross_info", ids) if self._kind in DIRECTED_CROSSES else None
        return np.array(list(map(to_number, cells)), float) if cells else None


def _parse(stream: Stream) -> dict[str, Any]:
    import yaml

    text = "\n".join(read_source(stream, MOST_BYTES).lines()).replace("\t", " ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_NESTING or isinstance(event, yaml.AliasEvent):
                problem = f"has an alias, or lists nested beyond the limit of {MOST_NESTING}"
                line = getattr(event.start_mark, "line", -1) + 1
                raise stream.error(f"{problem}. Write each value out.", line)
        values = yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        line = getattr(getattr(error, "problem_mark", None), "line", -1) + 1
        problem = "is not valid YAML or JSON. Write it with write_control_file."
        raise stream.error(problem, line) from None
    return values if isinstance(values, dict) else {}


def _for_everyone(ids: list[str], genotypes: Genotypes, everyone: list[str]) -> np.ndarray:
    """The bits, with missing calls for those whom one file lacks."""
    if ids == everyone:
        return genotypes.bits
    places = {name: at for at, name in enumerate(ids)}
    columns = [places.get(name, -1) for name in everyone]
    blocks = (
        genotypes[block].calls() for block in spans(len(genotypes), block_size(len(everyone)))
    )
    padded = (np.pad(calls, ((0, 0), (0, 1)), constant_values=-1) for calls in blocks)
    return np.concatenate([Genotypes.from_calls(calls.take(columns, 1)).bits for calls in padded])
