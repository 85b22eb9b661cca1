"""A table of genotypes, with samples in rows or columns, as GAPIT, rrBLUP, GWASpoly and PLINK's
.raw and .traw have it."""

import logging
import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile

import numpy as np

from whinter_cli.arrays import Calls
from whinter_cli.genetics.cohort import Roster, Samples, Variants, sex_codes
from whinter_cli.io.genotypes import maps, spellings
from whinter_cli.io.genotypes.counted import CallArea, CountedTable, Packer, Survey
from whinter_cli.io.genotypes.locating import refuse_other_content
from whinter_cli.io.genotypes.maps import CHROM_TITLE, POSITION_TITLE, SnpMap, column_title
from whinter_cli.io.genotypes.source import named_roster
from whinter_cli.io.tables import readings
from whinter_cli.io.tables.grid import Block, Grid
from whinter_cli.io.tables.layout import IID_NAMES, ROW_TITLES
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.io.tables.readings import MARKER_TITLE
from whinter_cli.io.text import Stream
from whinter_cli.runtime.progress import listed
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)

_OF_HAPMAP = "strand|assembly|center|(prot|assay|panel)(lsid)?|qccode"
_OF_DART = re.compile(
    r"(allele|trimmed)sequence|snpposition|callrate|oneratio\w*|freq(hom|het)\w*|(avg)?pic\w*"
    r"|avgcount\w*|repavg|reproducibility"
)
_ABOUT_MARKER = re.compile(
    rf"{MARKER_TITLE.pattern}|{CHROM_TITLE.pattern}|{POSITION_TITLE.pattern}|ref|alt|counted"
    rf"|{_OF_HAPMAP}|{_OF_DART.pattern}"
)
#: What plink --recode A writes before the counts, and how it names a SNP with its counted allele.
_OF_RAW = ["fid", "iid", "pat", "mat", "sex", "phenotype"]
_RAW_NAME = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")


class MatrixFile(CountedTable):
    """Unless the table names them, the counted allele is called B and the other A."""

    option = "matrix"

    def __init__(self, given: str, files: GenotypeFiles):
        super().__init__(given)
        self._files = files
        self._grid = grid = Grid(self.open(given), comment="##")
        self._map = self._read_map()
        titles = self._titles = list(map(column_title, grid.header))
        name_at, fixed = self._leading_columns()
        is_raw = titles[:6] == _OF_RAW
        described, name_at = self._with_text_columns(name_at, fixed)
        columns = np.setdiff1d(np.arange(len(titles)), described)
        if is_raw:  # --recode AD adds a column for the heterozygotes.
            columns = columns[[not grid.header[at].endswith("_HET") for at in columns]]
        is_whole = len(columns) == len(titles) - fixed and described == [*range(fixed)]
        area = CallArea(grid, 0, slice(fixed, None) if is_whole else columns)
        across = [grid.header[at] for at in columns]
        self._require_names(across)
        survey = area.survey(described)
        down = survey.leading[described.index(name_at)]
        self.readings = {"samples_in": self._samples_in(name_at, fixed, down, across)}
        by_marker = self.readings["samples_in"] == "columns"
        self._titles = [titles[at] for at in described]
        if is_raw:
            self.roster = self._raw_roster(survey)
            self.variants = self._raw_variants(across)
        else:
            self.roster = named_roster(given, across if by_marker else down)
            own = None
            if by_marker and not self._map:
                own = SnpMap.of(
                    given, self._titles, survey.leading, described.index(name_at), survey.lines
                )
            names = down if by_marker else across
            self.variants = own.variants() if own else maps.placed(names, self._map, given)
        with area.blaming():
            self._read_calls(area, survey, by_marker)
        del self._grid, self._map, self._files

    def locations(self) -> dict[str, str]:
        return super().locations() | self._map_location

    def _read_map(self) -> SnpMap | None:
        path = self._files.map if self.option == "matrix" else None
        self._map_location = {"map_file": path} if path else {}
        if not path:
            return None
        held = (self._files.held or {}).get(path)
        return maps.read_map(Grid(self.open(path, held and Stream.of(held)), comment="##"))

    def _leading_columns(self) -> tuple[int, int]:
        """Which of them has the names, and how many there are."""
        grid = self._grid
        titles = self._titles
        refuse_other_content(self.prefix, "--matrix")
        if len(titles) < 2:
            remedy = "It needs a header, and a name on each row."
            raise grid.error(f"holds no table of allele counts. {remedy}")
        if titles[:6] == _OF_RAW:
            return 1, 6
        # R's row numbers come first, under no title.
        is_name = titles[1] in {*IID_NAMES, *ROW_TITLES} or MARKER_TITLE.fullmatch(titles[1])
        second = [cells[1] for _, cells in grid.first_rows if len(cells) > 1]
        is_text = not any(
            to_number(cell) is not None or spellings.is_blank(cell) for cell in second
        )
        is_named = is_name or (is_text and len(set(second)) == len(second) > 4)
        first = int(not grid.header[0] and bool(is_named))
        fixed = first + 1 + len(list(takewhile(_ABOUT_MARKER.fullmatch, titles[first + 1 :])))
        if any(map(_OF_DART.fullmatch, titles[:fixed])) and not self._files.codes:
            raise grid.error(
                "is a DArT report, in which 2 stands for a heterozygote. If it has one row for each"
                " SNP, pass --codes 0,2,1.",
                grid.line,
            )
        is_marker = [MARKER_TITLE.fullmatch(t) and t not in ("allele", "alleles") for t in titles]
        return next((at for at in range(first, fixed) if is_marker[at]), first), fixed

    def _with_text_columns(self, name_at: int, fixed: int) -> tuple[list[int], int]:
        """The columns that hold no calls, and the one with the names. Among counts, a column of
        text is a note, unless the first column repeats itself and this one does not."""
        grid = self._grid
        width = len(grid.header)
        rows = [cells for _, cells in grid.first_rows if len(cells) >= width]
        leading = [*range(fixed)]
        if self.option != "matrix" or len(rows) < 5 or self._files.codes:
            return leading, name_at
        ends = {cell for row in (rows[0], rows[-1]) for cell in row[fixed:width]}
        words = {cell for cell in ends if to_number(cell) is None and not spellings.is_blank(cell)}
        texts = [at for at in range(fixed, width) if {rows[0][at], rows[-1][at]} & words]
        if 2 * len(texts) > width - fixed or not spellings.are_counts(Counter(rows[0][fixed:])):
            return leading, name_at
        texts = [at for at in texts if all(to_number(row[at]) is None for row in rows)]
        distinct = [at for at in (name_at, *texts) if len({row[at] for row in rows}) == len(rows)]
        if distinct and distinct[0] != name_at and fixed == 1:
            name_at = distinct[0]
            leading = []
        if notes := [grid.header[at] for at in texts if at != name_at]:
            log.warning(
                "%s: %s holds text and no counts, so it is left out", grid.name, listed(notes)
            )
        return leading + texts, name_at

    def _require_names(self, across: list[str]) -> None:
        are_calls = all(to_number(name) is not None or len(name) < 3 for name in across)
        if len(across) > 10 and len(set(across)) < len(across) / 3 and are_calls:
            problem = "has calls where its header should be. Add a line with the columns' names."
            raise self._grid.error(problem, self._grid.line)

    def _samples_in(self, name_at: int, fixed: int, down: list[str], across: list[str]) -> str:
        files = self._files
        if self._titles[:6] == _OF_RAW:
            return "rows"
        if files.samples_in and self.option == "matrix":
            return files.samples_in
        context = files.context
        is_described = fixed > 1 + (not self._grid.header[0])
        title = "marker" if is_described else self._grid.header[name_at]
        snps = self._map.rows() if self._map else context.snps
        known = readings.Known(() if is_described else context.samples(), snps)
        stored = context.readings.get("samples_in")
        return readings.samples_in(self.prefix, title, down, across, known, stored)

    def _raw_roster(self, survey: Survey) -> Roster:
        fids, iids, _, _, sexes, traits = (np.array(cells, object) for cells in survey.leading)
        samples = Samples(fids, iids)
        named_roster(self.prefix, list(map(samples.label, range(len(samples)))))
        return Roster(self.prefix, samples, traits, np.array(survey.lines), sex_codes(sexes))

    def _raw_variants(self, titles: list[str]) -> Variants:
        """A map or a model may know the SNPs without the counted allele that ends each name."""
        found = [match for title in titles if (match := _RAW_NAME.fullmatch(title))]
        known = self._map.rows() if self._map else self._files.context.snps
        gain = sum((match[1] in known) - (match[0] in known) for match in found)
        if len(found) < len(titles) or gain <= 0:
            return maps.placed(titles, self._map, self.prefix)
        log.info("%s: each SNP's name ends in its counted allele", self.prefix)
        variants = maps.placed([match[1] for match in found], self._map, self.prefix)
        return maps.with_alleles(variants, (m[2] for m in found), (m[3] or "0" for m in found))

    def _read_calls(self, area: CallArea, survey: Survey, by_marker: bool) -> None:
        files = self._files
        sizes = survey.sizes
        columns = dict(zip(self._titles, survey.leading, strict=False)) if by_marker else {}
        if not (files.codes or spellings.are_counts(sizes)) and self._has_bases(sizes):
            self._read_bases(area, sizes, by_marker, columns)
            return
        is_counts = not files.codes and spellings.are_counts(sizes)
        meaning = (spellings.as_counts if is_counts else spellings.as_words)(
            self.prefix, sizes, files
        )
        self.readings = {**self.readings, **(meaning.reading or {})}
        packer = Packer(len(self.variants), len(self.roster.samples), meaning.ploidy)
        packer.fill(area, by_marker, lambda block, _: meaning.of(block.codes, block.spellings))
        self.hold(packer)
        if {"ref", "alt"} <= columns.keys():
            self.variants = maps.with_alleles(self.variants, columns["alt"], columns["ref"])
        elif {"counted", "alt"} <= columns.keys() and not files.context.has_unnamed_alleles:
            self.variants = maps.with_alleles(self.variants, columns["counted"], columns["alt"])
        elif not is_counts:
            allele, other = (np.full(len(self.variants), each, object) for each in meaning.alleles)
            self.variants = replace(self.variants, allele=allele, other=other)

    def _has_bases(self, sizes: Counter[str]) -> bool:
        """Words such as A, H and B, or AA, AB and BB, have letters that are no bases."""
        others = sum(size for cell, size in sizes.items() if spellings.bases_of(cell) is None)
        return 100 * others < sizes.total()

    def _read_bases(
        self, area: CallArea, sizes: Counter[str], by_marker: bool, columns: dict[str, list[str]]
    ) -> None:
        for cell in (cell for cell in sizes if spellings.bases_of(cell) is None):
            problem = "is no call. Write bases or IUPAC codes, and N for a missing call."
            raise spellings.UnknownCallError(cell, problem)
        ploidy = max(2, *(len(spellings.bases_of(cell) or "") for cell in sizes))
        known = {cell: at for at, cell in enumerate(sizes)}
        shares = spellings.base_shares(list(known))

        def by_snp(block: Block) -> np.ndarray:
            codes = np.array([known.get(cell, 0) for cell in block.spellings], np.int32)[
                block.codes
            ]
            return codes if by_marker else codes.T

        totals = np.zeros((len(self.variants), shares.shape[1]), np.float32)
        done = 0
        for _, block in area.blocks():
            codes = by_snp(block)
            places = codes + len(known) * np.arange(len(codes), dtype=np.int32)[:, None]
            tallies = np.bincount(places.ravel(), minlength=len(known) * len(codes))
            totals[done : done + len(codes)] += tallies.reshape(len(codes), -1) @ shares
            done += len(codes) * by_marker
        given = columns.get("alleles") or columns.get("allele") or [""] * len(totals)
        if {"ref", "alt"} <= columns.keys():
            given = list(map("/".join, zip(columns["ref"], columns["alt"], strict=True)))
        alleles = spellings.BaseAlleles.of(totals, [each.upper() for each in given])

        def decode(block: Block, snps: slice) -> Calls:
            calls = alleles.calls(by_snp(block), shares, snps, ploidy)
            return calls if by_marker else calls.T

        packer = Packer(len(self.variants), len(self.roster.samples), ploidy)
        packer.fill(area, by_marker, decode)
        self.hold(packer)
        self.variants = maps.with_alleles(self.variants, alleles.allele, alleles.other)
