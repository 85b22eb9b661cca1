"""An experimental cross, as R/qtl's csv or as R/qtl2's control file and its tables."""

import logging
from collections import Counter
from dataclasses import replace
from itertools import takewhile

import numpy as np

from whinter_cli.genetics.chromosomes import HUMAN_AUTOSOMES, bare_name, highest_number
from whinter_cli.genetics.cohort import MALE, sex_codes
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.genotypes import maps, spellings
from whinter_cli.io.genotypes.control_file import ControlFile, is_control_file
from whinter_cli.io.genotypes.counted import CallArea, CountedTable, Packer
from whinter_cli.io.genotypes.locating import refuse_other_content
from whinter_cli.io.genotypes.source import named_roster
from whinter_cli.io.tables import readings
from whinter_cli.io.tables.grid import Grid
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)

#: A title, and then a cell for each individual.
Column = list[str]
_Csv = tuple[CallArea, maps.SnpMap, list[Column], Counter[str]]


class CrossFile(CountedTable):
    """The second parent's allele is counted."""

    option = "cross"

    def __init__(self, given: str, files: GenotypeFiles):
        super().__init__(given)
        if is_control_file(given):
            self._read_control(ControlFile(given, self.open))
        else:
            self._read_csv(Grid(self.open(given)), files)
        # In a cross, only a chromosome that is called X is one.
        if (last := highest_number(self.variants.chrom)) > HUMAN_AUTOSOMES:
            self.variants = replace(self.variants, autosomes=last)

    def _read_control(self, control: ControlFile) -> None:
        ids, markers, self.genotypes = control.genotypes()
        self.variants = control.variants(markers)
        roster = named_roster(self.prefix, ids)
        self.roster = replace(roster, sex=control.sex(ids), direction=control.direction(ids))
        self.tables = {
            role: _as_tsv(
                control.covariates if role == "covar" else control.columns(role), control.blanks
            )
            for role in ("pheno", "covar")
            if role in control
        }

    def _read_csv(self, grid: Grid, files: GenotypeFiles) -> None:
        """Its rows are the titles, the chromosomes, any positions, and then the individuals. In the
        rotated form those are its columns."""
        is_rotated = len(grid.header) > 1 and not grid.header[1] and bool(grid.first_rows[0][1][0])
        read = self._by_columns if is_rotated else self._by_rows
        area, known, phenotypes, sizes = read(grid)
        self.variants = known.variants()
        self._take_phenotypes(phenotypes, area.skipped_rows * (not is_rotated), files)
        with area.blaming():
            meaning = spellings.as_words(grid.name, sizes, files)
        self.readings = {**self.readings, **(meaning.reading or {})}
        packer = Packer(len(self.variants), len(self.roster.samples))
        packer.fill(area, is_rotated, lambda block, _: meaning.of(block.codes, block.spellings))
        self.hold(packer)
        count = len(self.variants)
        self.variants = maps.with_alleles(
            self.variants, *([each] * count for each in meaning.alleles)
        )
        self._read_x()

    def _by_rows(self, grid: Grid) -> _Csv:
        width = len(grid.header)
        (line, chrom), *below = ((at, cells[:width]) for at, cells in grid.first_rows)
        traits = self._count_traits(grid, chrom + [""] * (width - len(chrom)), line)
        has_map = bool(below) and not any(below[0][1][:traits])
        area = CallArea(grid, 1 + has_map, slice(traits, None))
        survey = area.survey(range(traits))
        line, given = below[0] if has_map else (line, [""] * width)
        places = maps.read_places(grid.name, given[traits:], [line] * width)
        known = maps.SnpMap(grid.name, grid.header[traits:], chrom[traits:], places, "cm")
        titled = zip(grid.header, survey.leading, strict=False)
        return area, known, [[title, *cells] for title, cells in titled], survey.sizes

    def _by_columns(self, grid: Grid) -> _Csv:
        phenotypes = [grid.header]
        for rows in (block.rows() for block in grid.blocks()):
            own = list(takewhile(lambda cells: not cells[1], (cells for _, cells in rows)))
            phenotypes += own
            if len(own) < len(rows):
                break
        start = 2 + (not any(cells[2] for cells in phenotypes if len(cells) > 2))
        area = CallArea(grid, len(phenotypes) - 1, slice(start, None))
        survey = area.survey(range(start))
        names, chrom, *given = survey.leading
        self._count_traits(grid, [""] * len(phenotypes) + chrom, survey.lines[0])
        places = maps.read_places(grid.name, given[0] if given else [""] * len(names), survey.lines)
        known = maps.SnpMap(grid.name, names, chrom, places, "cm")
        return area, known, [[cells[0], *cells[start:]] for cells in phenotypes], survey.sizes

    def _count_traits(self, grid: Grid, chrom: list[str], line: int) -> int:
        traits = next((at for at, cell in enumerate(chrom) if cell), 0)
        if not traits or not all(chrom[traits:]):
            refuse_other_content(self.prefix, "--cross")
            raise grid.error(
                "is not in R/qtl's csv format, whose second row is empty under the phenotypes and"
                " has each marker's chromosome. Write it with write.cross(format = 'csv').",
                line,
            )
        return traits

    def _take_phenotypes(self, columns: list[Column], map_rows: int, files: GenotypeFiles) -> None:
        """R/qtl keeps the ID, the sex and the direction of the cross among the phenotypes.

        Blank lines stand for the `map_rows`, so that an error names the file's own line.
        """
        by_role = {title.lower(): cells for title, *cells in columns}
        title = self._id_title(columns, files)
        numbers = [str(number) for number in range(1, len(columns[0]))]
        ids = by_role[title.lower()] if title else numbers
        self.readings = {"cross_ids": title} if title else {}
        self.roster = named_roster(self.prefix, ids)
        if sexes := by_role.get("sex"):
            # R/qtl's numbers are 0 for a female and 1 for a male.
            as_words = [{"0": "f", "1": "m"}.get(sex, sex) for sex in sexes]
            self.roster = replace(self.roster, sex=sex_codes(sexes if "2" in sexes else as_words))
        if directions := by_role.get("pgm"):
            self.roster = replace(
                self.roster, direction=np.array([*map(to_number, directions)], float)
            )
        table = [["IID", *ids], *(column for column in columns if column[0] != title)]
        phenotypes = [column for column in table if column[0].lower() != "pgm"]
        self.tables = {
            option: _as_tsv(chosen, ["-"]).replace(b"\n", b"\n" * (1 + map_rows), 1)
            for option, chosen in (("pheno", phenotypes), ("covar", table))
        }

    def _id_title(self, columns: list[Column], files: GenotypeFiles) -> str | None:
        """That called id, or else one that another file of the run knows by title and values."""
        context = files.context
        wanted = (*context.id_titles, context.readings.get("cross_ids", "id").lower(), "id")
        by_title = {column[0].lower(): column[0] for column in columns}
        if title := next(filter(None, (by_title.get(name.lower()) for name in wanted)), None):
            return title
        known = context.samples()
        possible = {
            title: cells
            for title, *cells in columns
            if len(set(cells)) == len(cells) and not any("." in cell for cell in cells)
            if title in known or not any(map(str.isdecimal, cells))
        }
        return readings.id_column(self.prefix, possible, known)

    def _read_x(self) -> None:
        """As R/qtl does. A male has one X, and a female of the reverse direction always has a B.
        Either may be written with A and H alone, as in a backcross."""
        on_x = np.flatnonzero([bare_name(name) == "X" for name in self.variants.chrom])
        sex = self.roster.sex
        if not len(on_x) or sex is None:
            return
        calls = self.genotypes[on_x].calls()
        groups = [(sex == MALE, 1)]
        if self.roster.direction is not None:
            groups.append(((sex != MALE) & (self.roster.direction == 1), 0))
        for chosen, impossible in groups:
            is_odd = (calls == impossible) & chosen
            has_b = np.any((calls == 2) & chosen)
            calls[is_odd] = -1 if has_b else 2
            if has_b and is_odd.any():
                lost = counted(int(is_odd.sum()), "call")
                message = "%s: on X, %s that the sex and pgm rule out, and so read as missing"
                log.warning(message, self.prefix, lost)
        self.genotypes.bits[on_x] = Genotypes.from_calls(calls).bits


def _as_tsv(columns: list[Column], blanks: list[str]) -> bytes:
    missing = {"", *blanks}
    header, *rows = zip(*columns, strict=True)
    body = ([name, *("NA" if cell in missing else cell for cell in row)] for name, *row in rows)
    return "".join("\t".join(row) + "\n" for row in (header, *body)).encode()
