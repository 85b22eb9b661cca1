"""An experimental cross, as R/qtl's csv or as R/qtl2's control file and its tables."""

import logging
import zipfile
from dataclasses import replace
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from whinter_cli.arrays import Calls, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import sex_codes
from whinter_cli.io.genotypes import counted
from whinter_cli.io.genotypes.counted import CodedCells
from whinter_cli.io.genotypes.locating import refuse_other_content
from whinter_cli.io.genotypes.plink_text import MAX_BYTES
from whinter_cli.io.genotypes.source import named_roster
from whinter_cli.io.tables.layout import trimmed
from whinter_cli.io.tables.numbers import is_missing
from whinter_cli.io.tables.records import Record
from whinter_cli.io.text import Source, damaged_data
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)

CONTROL_SUFFIXES = (".yaml", ".yml", ".json")
#: In these, R/qtl2's genotype 2 is the second homozygote, and not the heterozygote.
INBRED_CROSSES = ("riself", "risib", "dh", "haploid")
#: Ways to spell the genotypes in R/qtl's csv, in order of trust. A call that only rules one
#: genotype out is missing.
_SPELLINGS = (
    {"A": 0, "H": 1, "B": 2, "C": -1, "D": -1},
    {"1": 0, "2": 1, "3": 2, "4": -1, "5": -1},
    {"0": 0, "1": 1, "2": 2},
)
Grid = list[list[str]]


class CrossFile(counted.CountedTable):
    """The second parent's allele is counted."""

    option = "cross"

    def __init__(self, given: str, _: GenotypeFiles):
        super().__init__(given)
        source = self.read(given)
        self._archive: zipfile.ZipFile | None = None
        if source.content.startswith(b"PK\3\4"):
            source = self._control_in_zip(source)
        if source.name.lower().endswith(CONTROL_SUFFIXES):
            self._read_control(source)
        else:
            self._read_csv(source)
        self._archive = None

    def _read_csv(self, source: Source) -> None:
        rows = _full_rows(source)
        lines = [line for line, _ in rows]
        table = np.array([cells for _, cells in rows], object)
        is_rotated = table.shape[1] > 1 and not table[0, 1] and bool(table[1, 0])
        table = table.T if is_rotated else table
        traits = int(np.argmax(table[1] != ""))
        if not traits or not all(table[1, traits:]):
            refuse_other_content(source.name, "--cross")
            raise source.error(
                "is not in R/qtl's csv format, whose second row is empty under the phenotypes and"
                " has each marker's chromosome. Write it with write.cross(format = 'csv').",
                lines[1],
            )
        has_map = len(table) > 2 and not any(table[2, :traits])
        body = table[2 + has_map :]
        if not len(body):
            raise source.error("lists no individuals. Check that it was written completely.")
        markers = table[0, traits:].tolist()
        given = table[2, traits:].tolist() if has_map else [""] * len(markers)
        map_lines = lines[traits:] if is_rotated else [lines[2]] * len(given)
        places = counted.read_places(source, given, map_lines)
        pos = counted.as_base_pairs(source.name, places, are_centimorgans=True)
        cells = CodedCells(body[:, traits:].T if is_rotated else body[:, traits:])
        seen = [cell for cell in cells.spellings if cell != "-" and not is_missing(cell)]
        meaning, alleles = _guess_spelling(seen)
        call_lines = lines[traits if is_rotated else 2 + has_map :]
        counts = _coded(source, cells, meaning, call_lines, ["-"])
        self.hold(counts if is_rotated else np.ascontiguousarray(counts.T))
        self.variants = counted.make_variants(table[1, traits:], markers, pos, *alleles)
        self._take_phenotypes(table[0, :traits].tolist(), body[:, :traits], 1 + has_map)

    def _take_phenotypes(self, names: list[str], values: np.ndarray, map_rows: int) -> None:
        """R/qtl keeps the ID, the sex and the direction of the cross among the phenotypes.

        Blank lines stand for the `map_rows`, so that an error names the file's own line.
        """
        columns = dict(zip(names, values.T.tolist(), strict=True))
        role = {name.lower(): name for name in names}
        numbers = [str(number + 1) for number in range(len(values))]
        ids = columns.pop(role["id"]) if "id" in role else numbers
        self.roster = named_roster(self.prefix, ids)
        if "sex" in role:
            sexes = columns[role["sex"]]
            # R/qtl's numbers are 0 for a female and 1 for a male.
            as_words = [{"0": "f", "1": "m"}.get(sex, sex) for sex in sexes]
            self.roster = replace(self.roster, sex=sex_codes(sexes if "2" in sexes else as_words))
        table = [[name, *column] for name, column in ({"IID": ids} | columns).items()]
        phenotypes = [row for row in table if row[0].lower() != "pgm"]
        gap = b"\n" * (1 + map_rows)
        self.tables = {
            option: _as_tsv(_transposed(rows), ["-"]).replace(b"\n", gap, 1)
            for option, rows in (("pheno", phenotypes), ("covar", table))
        }

    def _control_in_zip(self, source: Source) -> Source:
        try:
            self._archive = zipfile.ZipFile(BytesIO(source.content))
        except zipfile.BadZipFile:
            raise damaged_data(source.name, "zip") from None
        names = self._archive.namelist()
        members = [name for name in names if not PurePosixPath(name).name.startswith(".")]
        controls = [member for member in members if member.lower().endswith(CONTROL_SUFFIXES)]
        if len(controls) != 1:
            problem = f"holds {len(controls)} control files (.yaml or .json), and needs one"
            raise source.error(f"{problem}. Write it with R/qtl2's zip_datafiles.")
        self._folder = PurePosixPath(controls[0]).parent
        return self._part(PurePosixPath(controls[0]).name)

    def _part(self, name: str) -> Source:
        if self._archive is None:
            return self.read(str(Path(self.prefix).parent / name))
        label = f"{self.prefix}: {name}"
        try:
            with self._archive.open(str(self._folder / name)) as member:
                return Source(label, member.read(MAX_BYTES))
        except (KeyError, zipfile.BadZipFile, RuntimeError, OSError, EOFError):
            problem = "is not in the zip file, or is damaged. Zip it again."
            raise InputError(f"{label}: {problem}") from None

    def _read_control(self, source: Source) -> None:
        import yaml

        try:
            control = yaml.load("\n".join(source.lines()).replace("\t", " "), yaml.BaseLoader)
        except yaml.YAMLError as error:
            line = getattr(getattr(error, "problem_mark", None), "line", -1) + 1
            problem = "is not valid YAML or JSON. Write it with write_control_file."
            raise source.error(problem, line) from None
        if not isinstance(control, dict) or "geno" not in control:
            raise source.error("names no geno file. Write it with R/qtl2's write_control_file.")
        self._control: dict[str, Any] = control
        self._blanks = _listed(control.get("na.strings", ["-", "NA"]))
        ids, markers = self._read_genotypes(source)
        self.roster = named_roster(self.prefix, ids)
        other, allele, *more = [*_listed(control.get("alleles", [])), "A", "B"]
        alleles = (allele, other) if len(more) == 2 else ("B", "A")
        chrom, pos = self._read_map(markers)
        self.variants = counted.make_variants(chrom, markers, pos, *alleles)
        tables = {role: self._joined(role) for role in ("pheno", "covar") if role in control}
        self.tables = {role: _as_tsv(table, self._blanks) for role, table in tables.items()}
        sex = control.get("sex")
        if isinstance(sex, dict) and "covar" in tables and sex.get("covar") in tables["covar"][0]:
            at = tables["covar"][0].index(sex["covar"])
            known = {row[0]: sex.get(row[at], row[at]) for row in tables["covar"][1:]}
            self.roster = replace(self.roster, sex=sex_codes(known.get(name, "") for name in ids))

    def _parts(self, role: str) -> list[tuple[Source, list[Record]]]:
        separator = self._control.get("sep", ",")
        comment = self._control.get("comment.char", "#")
        sources = map(self._part, _listed(self._control[role]))
        return [(source, _full_rows(source, separator, comment)) for source in sources]

    def _is_transposed(self, role: str) -> bool:
        return self._control.get(f"{role}_transposed", "").lower() in ("true", "yes")

    def _joined(self, role: str) -> Grid:
        header = ["IID"]
        by_id: dict[str, list[str]] = {}
        for source, rows in self._parts(role):
            table = [cells for _, cells in rows]
            titles, *body = _transposed(table) if self._is_transposed(role) else table
            named_roster(source.name, [row[0] for row in body])
            for name, *cells in body:
                merged = by_id.setdefault(name, [name])
                merged += [""] * (len(header) - len(merged)) + cells
            header += titles[1:]
        return [header, *(row + [""] * (len(header) - len(row)) for row in by_id.values())]

    def _read_genotypes(self, control: Source) -> tuple[list[str], list[str]]:
        kind = self._control.get("crosstype", "")
        numbers = {"1": 0, "2": 2} if kind in INBRED_CROSSES else _SPELLINGS[1]
        given = self._control.get("genotypes", {number: number for number in numbers})
        if kind == "4way" or not isinstance(given, dict):
            remedy = "Give --vcf the cross's SNP calls."
            raise control.error(f"its genotypes are not those of two alleles. {remedy}")
        meaning = {spelling: numbers.get(number, -1) for spelling, number in given.items()}
        places: dict[str, int] = {}
        markers: list[str] = []
        blocks = []
        for source, ((_, header), *rows) in self._parts("geno"):
            cells = CodedCells(row[1:] for _, row in rows)
            blanks = self._blanks
            if kind in INBRED_CROSSES and "H" in cells.spellings and "H" not in [*meaning, *blanks]:
                log.warning(
                    f"{source.name}: has heterozygous calls (H), which the control file of these"
                    " inbred lines does not list. They are read as missing."
                )
                blanks = [*blanks, "H"]
            counts = _coded(source, cells, meaning, [line for line, _ in rows], blanks)
            names = [row[0] for _, row in rows]
            ids = header[1:]
            if not self._is_transposed("geno"):
                names, ids, counts = ids, names, counts.T
            named_roster(source.name, ids)
            columns = [places.setdefault(name, len(places)) for name in ids]
            blocks.append((len(markers), columns, counts))
            markers += names
        whole = np.full((len(markers), len(places)), -1, np.int8)
        for start, columns, counts in blocks:
            whole[start : start + len(counts), columns] = counts
        self.hold(whole)
        return list(places), markers

    def _read_map(self, markers: list[str]) -> tuple[list[str], Ints]:
        """The physical map, in megabases, if there is one."""
        role = next((key for key in ("pmap", "gmap") if key in self._control), None)
        known: dict[str, tuple[str, float]] = {}
        for source, (_, *rows) in self._parts(role) if role else []:
            if len(rows[0][1]) < 3:
                raise source.error("is no map. It needs the columns marker, chr and pos.")
            lines = [line for line, _ in rows]
            places = counted.read_places(source, [row[2] for _, row in rows], lines)
            known |= {row[0]: (row[1], place) for (_, row), place in zip(rows, places, strict=True)}
        chrom, given = zip(*(known.get(name, ("0", np.nan)) for name in markers), strict=True)
        places = np.array(given)
        if role == "pmap" and np.nanmax(places, initial=0) < 1e4:
            places *= 1e6
        return list(chrom), counted.as_base_pairs(self.prefix, places, role == "gmap")


def _listed(value: Any) -> list[str]:
    return list(map(str, value)) if isinstance(value, list) else [str(value)]


def _transposed(table: Grid) -> Grid:
    return list(map(list, zip(*table, strict=True)))


def _full_rows(source: Source, separator: str | None = None, comment: str = "#") -> list[Record]:
    rows = counted.table_rows(source, separator, comment)
    counted.require_width(source, rows, len(trimmed(rows[0][1])))
    return rows


def _as_tsv(table: Grid, blanks: list[str]) -> bytes:
    missing = {"", *blanks}
    rows = ([name, *("NA" if cell in missing else cell for cell in row)] for name, *row in table)
    return "".join("\t".join(row) + "\n" for row in rows).encode()


def _guess_spelling(seen: list[str]) -> tuple[dict[str, int], tuple[str, str]]:
    """The csv does not say how its genotypes are spelled. With them come the two alleles."""
    paired = "".join(spelling for spelling in seen if len(spelling) == 2)
    letters = sorted(set(paired) - {"Y"})
    singles = sorted(set(seen) - {"H"})
    if len(letters) == 2:
        first, second = letters
        pairs = {2 * first: 0, first + second: 1, second + first: 1, 2 * second: 2}
        males = {f"{first}Y": 0, f"{second}Y": 2}
        partial = {f"not {2 * letter}": -1 for letter in letters}
        return pairs | males | partial, (second, first)
    best = max(_SPELLINGS, key=lambda meaning: len(meaning.keys() & set(seen)))
    if not best.keys() >= set(seen) and len(singles) == 2 and all(map(str.isalpha, singles)):
        return {singles[0]: 0, "H": 1, singles[1]: 2}, (singles[1], singles[0])
    return best, ("B", "A")


def _coded(
    source: Source, cells: CodedCells, meaning: dict[str, int], lines: list[int], blanks: list[str]
) -> Calls:
    for spelling in cells.spellings:
        if spelling not in meaning and spelling not in blanks and not is_missing(spelling):
            raise source.error(
                f"'{spelling[:30]}' is none of the genotypes {', '.join(meaning)}. Correct it, or"
                " write NA for a missing call.",
                lines[cells.first_row_with(spelling)],
            )
    counts = np.array([meaning.get(spelling, -1) for spelling in cells.spellings], np.int8)
    return counts[cells.codes]
