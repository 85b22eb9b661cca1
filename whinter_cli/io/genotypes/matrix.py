"""A table of allele counts, as for GAPIT, rrBLUP and GWASpoly, with samples in rows or columns."""

import logging
import re
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Calls, Floats
from whinter_cli.genetics.cohort import Variants
from whinter_cli.io.genotypes import counted
from whinter_cli.io.genotypes.locating import refuse_other_content
from whinter_cli.io.genotypes.source import named_roster
from whinter_cli.io.tables.layout import IID_NAMES, ROW_TITLES, trimmed
from whinter_cli.io.tables.numbers import is_missing, to_number
from whinter_cli.io.tables.records import Record
from whinter_cli.io.tables.roles import plain_name
from whinter_cli.io.text import Source
from whinter_cli.runtime import progress
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)

_MARKER = re.compile(r"(snp|marker|locus|variant|rs)s?(id|name)?")
_CHROM = re.compile(r"chr(om(osome)?)?|lg|linkagegroup")
_POSITION = re.compile(r"pos(ition)?(bp|cm)?|bp|cm")
_ABOUT_MARKER = re.compile(
    rf"{_MARKER.pattern}|{_CHROM.pattern}|{_POSITION.pattern}|ref|alt|alleles?|counted|\(c\)m"
)
#: What plink --recode A writes before the counts.
_ABOUT_SAMPLE = ("fid", "iid", "pat", "mat", "sex", "phenotype")
_MARKER_NAME = re.compile(r"(rs|ss|snp|ax-|affx-|chr)\d|s\w{1,3}_\d{3}|\w+:\d{3}", re.IGNORECASE)
MISSING_CODES = (-9, -99, -999)
HIGHEST_PLOIDY = 8


class SnpMap(NamedTuple):
    source: Source
    #: Each marker's line, chromosome and position.
    rows: dict[str, tuple[int, str, str]]
    in_centimorgans: bool | None


class MatrixFile(counted.CountedTable):
    """Unless the table names them, the counted allele is called B and the other A."""

    option = "matrix"

    def __init__(self, given: str, files: GenotypeFiles):
        super().__init__(given)
        source = self.read(given)
        refuse_other_content(given, "--matrix")
        self._map_file = files.map
        held = files.held or {}
        given_map = read_map(self.read(files.map, held.get(files.map))) if files.map else None
        header, rows = _header_and_rows(source)
        plain = list(map(plain_name, header))
        is_raw = tuple(plain[:6]) == _ABOUT_SAMPLE
        fixed = 6 if is_raw else 1
        fixed += len(list(takewhile(_ABOUT_MARKER.fullmatch, plain[fixed:])))
        titled = (at for at in range(fixed) if _MARKER.fullmatch(plain[at]))
        name_at = 1 if is_raw else next(titled, 0)
        down = [cells[name_at] for _, cells in rows]
        across = header[fixed:]
        seems_by_marker = fixed > 1 or _has_marker_rows(plain[0], down, across, given_map)
        by_marker = seems_by_marker and not is_raw
        log.info("%s: read with a row for each %s", given, "SNP" if by_marker else "sample")
        counts, ploidy = _counts(source, rows, fixed, files.hard_call_threshold)
        self.hold(counts if by_marker else np.ascontiguousarray(counts.T), ploidy)
        self.roster = named_roster(given, across if by_marker else down)
        names = down if by_marker else across
        own_map = _map_in(source, plain[:fixed], rows, name_at) if by_marker else None
        self.variants = placed(names, given_map or own_map, given)
        if {"ref", "alt"} <= set(plain[:fixed]):
            places = map(plain.index, ("alt", "ref"))
            allele, other = (np.array([cells[at] for _, cells in rows], object) for at in places)
            self.variants = replace(self.variants, allele=allele, other=other)

    def locations(self) -> dict[str, str]:
        return super().locations() | ({"map_file": self._map_file} if self._map_file else {})


def placed(names: list[str], known: SnpMap | None, genotypes: str) -> Variants:
    """`genotypes` names the table that has these SNPs."""
    if known is None:
        return counted.make_variants(["0"] * len(names), names, np.zeros(len(names), np.int64))
    absent = [name for name in names if name not in known.rows]
    if len(absent) == len(names):
        raise known.source.error(
            f"names no SNP of {genotypes}, such as '{names[0][:60]}'. Give --map a table of"
            " the same SNPs, with the columns SNP, chromosome and position."
        )
    if absent:
        snps = progress.counted(len(absent), "SNP")
        log.warning("%s: has no place for %s: %s", known.source.name, snps, progress.listed(absent))
    lines, chrom, cells = zip(*(known.rows.get(name, (0, "0", "")) for name in names), strict=True)
    places = counted.read_places(known.source, list(cells), list(lines))
    pos = counted.as_base_pairs(known.source.name, places, known.in_centimorgans)
    return counted.make_variants(chrom, names, pos)


def _header_and_rows(source: Source) -> tuple[list[str], list[Record]]:
    """Without R's row numbers, and with a title for the column of names."""
    rows = counted.table_rows(source, comment="##")
    if len(trimmed(rows[0][1])) == 1 and rows[0][1][0].lower() == "<numeric>":
        del rows[0]
    (_, header), *rows = rows
    header = trimmed(header)
    is_short = rows and len(rows[0][1]) > len(header)
    if is_short and any(cells[len(header) :] != [""] for _, cells in rows):
        header = ["", *header]
    counted.require_width(source, rows, len(header))
    if not rows or len(header) < 2:
        remedy = "It needs a header, and a name on each row."
        raise source.error(f"holds no table of allele counts. {remedy}")
    title = plain_name(header[1])
    has_second_name = title in {*IID_NAMES, *ROW_TITLES} or _MARKER.fullmatch(title)
    if not header[0] and (has_second_name or not any(_is_count(cells[1]) for _, cells in rows)):
        return header[1:], [(line, cells[1:]) for line, cells in rows]
    return header, rows


def _is_count(cell: str) -> bool:
    return to_number(cell) is not None or is_missing(cell)


def _has_marker_rows(title: str, down: list[str], across: list[str], known: SnpMap | None) -> bool:
    if known:
        return len(known.rows.keys() & down) > len(known.rows.keys() & across)
    if _MARKER.fullmatch(title):
        return True
    if title in {*IID_NAMES, *ROW_TITLES, "<marker>", "gid"} - {"id", "name"}:
        return False
    matched = ([bool(_MARKER_NAME.match(name)) for name in side] for side in (down, across))
    in_rows, in_columns = (np.mean(flags) for flags in matched)
    lead = in_rows - in_columns
    return bool(lead > 0 if abs(lead) > 0.5 else len(down) > 3 * len(across))


def _counts(source: Source, rows: list[Record], fixed: int, threshold: float) -> tuple[Calls, int]:
    """With the ploidy. The values that occur show whether they run from -1, or only up to 1."""
    cells = counted.CodedCells(row[fixed:] for _, row in rows)

    def refuse(spelling: str, problem: str) -> Exception:
        return source.error(f"'{spelling[:30]}' {problem}", rows[cells.first_row_with(spelling)][0])

    if not cells.codes.size:
        raise source.error("has no column of allele counts. Check that the file is complete.")
    for spelling in cells.spellings:
        if not _is_count(spelling) and spelling not in ("-", "?"):
            problem = "is no allele count. Write numbers, and NA for a missing call."
            raise refuse(spelling, f"{problem} Calls in letters go to --hapmap or --cross.")
    values = np.array(list(map(to_number, cells.spellings)), float)
    values[np.isin(values, MISSING_CODES)] = np.nan
    sizes = np.bincount(cells.codes.ravel())
    values, ploidy = _on_own_scale(source.name, values, sizes)
    if (is_odd := (values < -0.5) | (values > ploidy + 0.5)).any():
        odd = cells.spellings[int(is_odd.argmax())]
        remedy = "If it stands for a missing call, write NA."
        raise refuse(odd, f"is no count of a sample with {ploidy} copies. {remedy}")
    whole = np.rint(values).clip(0, ploidy)
    is_called = np.abs(values - whole) <= threshold
    if rounded := int(sizes[np.abs(values - whole) > 1e-6].sum()):
        log.info(f"{source.name}: {progress.counted(rounded, 'count')} not whole, and so rounded")
    return np.where(is_called, whole, -1).astype(np.int8)[cells.codes], ploidy


def _on_own_scale(name: str, values: Floats, sizes: np.ndarray) -> tuple[Floats, int]:
    whole = np.rint(values)

    def is_common(value: float) -> bool:
        """A stray cell must not change what all the others mean."""
        return bool(sizes[whole == value].sum() > 1e-4 * sizes.sum() + 1)

    if not is_common(2):
        is_centred = is_common(-1)
        log.info(f"{name}: the counts run from {-is_centred} to 1, which is read as 0 to 2 copies")
        return (values + 1 if is_centred else 2 * values), 2
    if np.any(values == -1):
        log.warning("%s: the counts run from 0 upwards, so -1 is read as a missing call", name)
        values = np.where(values == -1, np.nan, values)
    ploidy = 2
    while ploidy < HIGHEST_PLOIDY and is_common(ploidy + 1) and np.any(whole == ploidy + 2):
        ploidy += 2
    return values, ploidy


def _map_in(source: Source, plain: list[str], rows: list[Record], name_at: int) -> SnpMap | None:
    chrom = next((at for at, name in enumerate(plain) if _CHROM.fullmatch(name)), None)
    places = [at for at, name in enumerate(plain) if _POSITION.fullmatch(name)]
    if chrom is None:
        return None
    place = min(places, key=lambda at: plain[at].endswith("cm"), default=None)
    listed = {
        cells[name_at]: (line, cells[chrom], "" if place is None else cells[place])
        for line, cells in rows
    }
    unit = "" if place is None else plain[place][-2:]
    return SnpMap(source, listed, {"cm": True, "bp": False}.get(unit))


def read_map(source: Source) -> SnpMap:
    rows = counted.table_rows(source, comment="##")
    header = trimmed(rows[0][1])
    header = [""] * (len(trimmed(rows[1][1])) > len(header)) + header
    plain = list(map(plain_name, header))
    if len(plain) < 3:
        problem = "is no map. It needs the columns SNP, chromosome and position."
        raise source.error(problem, rows[0][0])
    if to_number(header[-1]) is None:
        del rows[0]
    if not any(map(_CHROM.fullmatch, plain)):
        # Four columns with no header are a PLINK .map.
        if len(plain) == 4 and to_number(header[-1]) is not None:
            plain = ["chr", "snp", "cm", "pos"]
        else:
            plain = [""] * (not header[0] and len(plain) > 3) + ["snp", "chr", "pos"]
    counted.require_width(source, rows, len(header))
    titles = [name for name in plain if _MARKER.fullmatch(name) or name in ("id", "name")]
    known = _map_in(source, plain, rows, plain.index(titles[0]) if titles else 0)
    assert known is not None
    return known
