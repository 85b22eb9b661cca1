"""Where along an axis each SNP is drawn."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

from whinter_cli.arrays import Floats
from whinter_cli.report.figures import Lists, plain_label

MOST_LABELS = 48


class GenomeAxis:
    """Lays the chromosomes end to end. One with no map has its SNPs in the order of the file."""

    def __init__(self, extents: list[dict[str, Any]], *tables: Lists):
        """`tables` are all that will be drawn. They show the rows of a chromosome with no map."""
        self.names = [each["chrom"] for each in extents]
        spans = {each["chrom"]: (each["first"], each["last"]) for each in extents}
        mapped = [last - first for first, last in spans.values() if last > first]
        self.unmapped = {name for name, (_, last) in spans.items() if not (last and mapped)}
        rows = _rows_by_chromosome(tables)
        for name in self.unmapped:
            spans[name] = min(rows[name], default=0) - 0.5, max(rows[name], default=0) + 0.5
        self._firsts, lasts = np.array(list(spans.values()), float).T
        self._spans = np.maximum(lasts - self._firsts, 1)
        self._widths = self._spans.copy()
        if mapped:
            self._widths[[name in self.unmapped for name in self.names]] = np.mean(mapped)
        self.edges = np.concatenate([[0], np.cumsum(self._widths)])
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self.unit = "chromosome"
        if len(extents) == 1:
            self.edges += self._firsts[0]  # So that the ticks fall on round positions.
            self.unit = "position (Mb)" if mapped else "order in the file"

    def numbers(self, table: Lists) -> list[int]:
        """Which chromosome each row is on."""
        return [self._numbers[_named(chrom)] for chrom in table["chrom"]]

    def places(self, table: Lists, side: str = "") -> Floats:
        """NaN where there is no SNP."""
        sites = zip(*(table[name + side] for name in ("chrom", "pos", "index")), strict=True)
        return np.array([self._place(_named(chrom), pos, row) for chrom, pos, row in sites])

    def _place(self, chrom: str, pos: float | None, row: float | None) -> float:
        if pos is None or row is None:
            return np.nan
        at = self._numbers[chrom]
        along = row if chrom in self.unmapped else pos
        share = max(along - self._firsts[at], 0) / self._spans[at]
        return self.edges[at] + share * self._widths[at]

    def label(self, axis: Axis) -> None:
        if len(self.names) == 1:
            if not self.unmapped:
                axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x / 1e6:g}"))
            return
        shown = np.flatnonzero(self._widths >= self.edges[-1] / 200)[:MOST_LABELS]
        names = [plain_label(self.names[at], 10) for at in shown]
        axis.set_ticks(self.edges[shown] + self._widths[shown] / 2, names, fontsize=7)
        axis.set_ticks(self.edges[shown], minor=True)
        axis.grid(which="minor", color="0.92")


def _named(chrom: str | None) -> str:
    """A chromosome called NA reads back from a TSV as a missing value."""
    return chrom or "NA"


def _rows_by_chromosome(tables: tuple[Lists, ...]) -> dict[str, list[float]]:
    rows = defaultdict(list)
    for table in tables:
        for side in ("", "1", "2"):
            sites = zip(table.get(f"chrom{side}", ()), table.get(f"index{side}", ()), strict=True)
            for chrom, row in sites:
                if row is not None:
                    rows[_named(chrom)].append(row)
    return rows
