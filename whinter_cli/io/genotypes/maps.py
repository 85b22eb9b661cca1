"""The places of a table's SNPs, from a map of their own or from columns beside their calls."""

import logging
import re
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.genetics.cohort import Variants, positions_of_centimorgans
from whinter_cli.io.tables.grid import Grid
from whinter_cli.io.tables.identifiers import as_r_names
from whinter_cli.io.tables.numbers import MILLIONS, is_missing, to_number, without_thousands_marks
from whinter_cli.io.tables.readings import MARKER_TITLE
from whinter_cli.io.tables.roles import plain_name
from whinter_cli.io.text import located
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

CHROM_TITLE = re.compile(r"chr(om(osome)?)?|lg|linkagegroup")
POSITION_TITLE = re.compile(r"(physical|genetic|map)?pos(ition)?(in)?(bp|cm|mbp?|kb)?|bp|cm|mbp?")
_UNIT = re.compile(r"(cm|mb|kb)p?$|bp$")
#: In base pairs.
_SIZES = {"bp": 1.0, "kb": 1e3, "mb": 1e6}
#: Of a PLINK .map and .bim, by their widths.
_PLINK_TITLES = {4: ["chr", "snp", "cm", "pos"], 6: ["chr", "snp", "cm", "pos", "a1", "a2"]}


def column_title(cell: str) -> str:
    return re.sub(r"[()\[\]]", "", plain_name(cell))


class SnpMap(NamedTuple):
    file: str
    names: list[str]
    chrom: list[str]
    #: NaN for an unknown one. Their unit is bp, kb, mb or cm, or None if that is unsaid.
    places: Floats
    unit: str | None

    @classmethod
    def of(
        cls, file: str, titles: list[str], columns: list[list[str]], name_at: int, lines: list[int]
    ) -> "SnpMap | None":
        """None if no column has chromosomes. Base pairs are preferred to centimorgans."""
        chrom = next((at for at, title in enumerate(titles) if CHROM_TITLE.fullmatch(title)), None)
        if chrom is None:
            return None
        found = [at for at, title in enumerate(titles) if POSITION_TITLE.fullmatch(title)]
        read = {at: read_places(file, columns[at], lines) for at in found}
        at = min(found, key=lambda at: (not np.nansum(read[at]), "cm" in titles[at]), default=None)
        if at is None:
            return cls(file, columns[name_at], columns[chrom], np.full(len(lines), np.nan), None)
        unit = _UNIT.search(titles[at])
        return cls(file, columns[name_at], columns[chrom], read[at], unit and unit[0][:2])

    def variants(self) -> Variants:
        """Left unsaid, places that are all under 1,000, or not all whole, are centimorgans."""
        known = self.places[~np.isnan(self.places)]
        seems_genetic = known.any() and (known.max() < 1000 or np.any(known % 1))
        is_genetic = bool(len(known) and (self.unit == "cm" or (not self.unit and seems_genetic)))
        if is_genetic:
            pos = positions_of_centimorgans(self.file, self.places)
        else:
            pos = np.rint(np.nan_to_num(self.places) * _SIZES.get(self.unit or "", 1.0))
        plain = {name: _chromosome(name) for name in set(self.chrom)}
        chrom = np.array([plain[name] for name in self.chrom], object)
        snps = np.array([name or "." for name in self.names], object)
        allele, other = (np.full(len(pos), letter, object) for letter in "BA")
        return Variants(chrom, snps, pos.astype(np.int64), allele, other, None, is_genetic)

    def rows(self) -> dict[str, int]:
        """By name, and by what R would make of that."""
        rows = {name: at for at, name in enumerate(self.names)}
        return {rewritten: rows[name] for rewritten, name in as_r_names(rows).items()} | rows


def _chromosome(cell: str) -> str:
    """A program that holds a column as decimals writes chromosome 1 as 1.0."""
    is_whole = re.fullmatch(r"\d+\.0+|\d(\.\d+)?[eE]\+?0?\d", cell) and not float(cell) % 1
    return str(int(float(cell))) if is_whole else cell or "0"


def unplaced(names: list[str]) -> Variants:
    return SnpMap("", names, ["0"] * len(names), np.full(len(names), np.nan), None).variants()


def placed(names: list[str], known: SnpMap | None, genotypes: str) -> Variants:
    """`genotypes` names the table that has these SNPs."""
    if known is None:
        return unplaced(names)
    by_name = known.rows()
    rows = np.array([by_name.get(name, -1) for name in names])
    absent = [name for name in names if name not in by_name]
    if len(absent) == len(names):
        raise located(
            known.file,
            f"names no SNP of {genotypes}, such as '{names[0][:60]}'. Give a map of the same SNPs,"
            " with the columns SNP, chromosome and position.",
        )
    if absent:
        snps = counted(len(absent), "SNP")
        log.warning("%s: has no place for %s: %s", known.file, snps, listed(absent))
    chrom = np.array([*known.chrom, "0"], object)[rows].tolist()
    places = np.append(known.places, np.nan)[rows]
    return known._replace(names=names, chrom=chrom, places=places).variants()


def with_alleles(variants: Variants, allele: Iterable[str], other: Iterable[str]) -> Variants:
    columns = (np.array(list(map(sys.intern, each)), object) for each in (allele, other))
    return replace(variants, allele=next(columns), other=next(columns))


def read_map(grid: Grid) -> SnpMap:
    """Columns with no known title are the SNP, the chromosome and the position, in that order."""
    header = grid.header
    if len(header) < 3:
        raise grid.error("is no map. It needs the columns SNP, chromosome and position.", grid.line)
    rows = grid.rows()
    titles = list(map(column_title, header))
    if to_number(header[2]) is not None:
        rows.insert(0, (grid.line, header))
        titles = _PLINK_TITLES.get(len(header), [""] * len(header))
    # R's row numbers come first, under no title.
    first = int(not header[0] and len(header) > 3 and not CHROM_TITLE.fullmatch(titles[1]))
    lines = [line for line, _ in rows]
    columns = list(map(list, zip(*(cells for _, cells in rows), strict=True)))
    is_name = [bool(MARKER_TITLE.fullmatch(title)) or title in ("id", "name") for title in titles]
    name_at = is_name.index(True) if any(is_name) else first
    titles = [*titles]
    if not any(map(CHROM_TITLE.fullmatch, titles)) and name_at != first + 1:
        titles[first + 1] = "chr"
    is_free = name_at != first + 2 and not CHROM_TITLE.fullmatch(titles[first + 2])
    if not any(map(POSITION_TITLE.fullmatch, titles)) and is_free:
        unit = _UNIT.search(titles[first + 2])
        titles[first + 2] = f"pos{unit[0] if unit else ''}"
    known = SnpMap.of(grid.name, titles, columns, name_at, lines)
    if known is None:
        raise grid.error("has no column of chromosomes. Call that one chr.", grid.line)
    return known


def read_places(file: str, cells: list[str], lines: list[int]) -> Floats:
    """NaN for an unknown one."""
    places = np.full(len(cells), np.nan)
    # A number with two separators shows that they all mark thousands.
    if any(map(MILLIONS.fullmatch, cells)):
        cells = list(map(without_thousands_marks, cells))
    for at, cell in enumerate(cells):
        if (number := to_number(cell)) is not None and abs(number) < 1e15:
            places[at] = number
        elif not is_missing(cell) and cell != "-":
            problem = f"the position '{cell[:40]}' is not a number. Correct it, or write NA."
            raise located(file, problem, lines[at])
    return places
