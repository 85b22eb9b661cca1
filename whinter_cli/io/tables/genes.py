"""Genes and their ranges, from GFF3, GTF, BED or PLINK's list of ranges."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from whinter_cli.arrays import Ints, Texts
from whinter_cli.genetics.chromosomes import chromosome_namer
from whinter_cli.genetics.cohort import Variants
from whinter_cli.io.tables.records import SEPARATORS, split_line
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import listed

log = logging.getLogger(__name__)

FARTHEST = 100_000
#: A gene's name, in order of preference.
_NAME_KEYS = ("gene_name", "Name", "gene", "gene_id", "ID")
_NAMES = [re.compile(rf'(?:^|;) *{key}(?:=| +"?)([^;"]+)') for key in _NAME_KEYS]


class Range(NamedTuple):
    """Counted from 1, with both ends in it."""

    chrom: str
    start: int
    end: int


class Genes:
    def __init__(self, source: Source, variants: Variants):
        self.checksum = source.checksum
        found = list(_read(source))
        if not found:
            remedy = "Give a GFF3, GTF or BED file, or PLINK's list of ranges."
            raise source.error(f"lists no gene. {remedy}")
        self._name = chromosome_namer(variants.chrom, variants.autosomes)
        self.ranges: dict[str, list[Range]] = defaultdict(list)
        by_chrom = defaultdict(list)
        for name, (chrom, start, end) in found:
            self.ranges[name].append(Range(chrom, start, end))
            by_chrom[self._name(chrom)].append((start, end, name))
        self._by_chrom = {chrom: _Sorted.of(genes) for chrom, genes in by_chrom.items()}
        ours = set(variants.chromosomes()) - {"0"}
        if 2 * len(absent := sorted(ours - by_chrom.keys())) > len(ours):
            theirs = listed(list(dict.fromkeys(extent.chrom for _, extent in found)))
            log.warning(
                f"{source.name}: has no gene on the cohort's chromosomes {listed(absent)}. Its own"
                f" are named {theirs}. Check the species and the chromosomes' names."
            )

    def nearest(self, chrom: Iterable[Any], pos: Iterable[Any]) -> Texts:
        """None where there is no SNP, or no gene within FARTHEST."""
        names = np.array([self._name(name) if name else "" for name in chrom], object)
        places = np.array([position or 0 for position in pos], np.int64)
        genes = np.full(len(names), None)
        for name in self._by_chrom.keys() & set(names):
            rows = np.flatnonzero((names == name) & (places > 0))
            genes[rows] = self._by_chrom[name].nearest(places[rows])
        return genes


class _Sorted(NamedTuple):
    starts: Ints
    ends: Ints
    names: Texts
    #: For each gene, the one that reaches farthest among it and those that start before it.
    farthest: Ints

    @classmethod
    def of(cls, genes: list[tuple[int, int, str]]) -> "_Sorted":
        starts, ends, names = zip(*sorted(genes), strict=True)
        is_record = np.array(ends) == np.maximum.accumulate(ends)
        farthest = np.maximum.accumulate(np.arange(len(ends)) * is_record)
        return cls(np.array(starts), np.array(ends), np.array(names, object), farthest)

    def nearest(self, places: Ints) -> Texts:
        after = np.searchsorted(self.starts, places, side="right")
        last = (after - 1).clip(min=0)
        tried = np.stack([last, self.farthest[last], after.clip(max=len(self.starts) - 1)])
        gaps = np.maximum(self.starts[tried] - places, places - self.ends[tried]).clip(min=0)
        best = tried[gaps.argmin(axis=0), np.arange(len(places))]
        return np.where(gaps.min(axis=0) <= FARTHEST, self.names[best], np.array(None))


def _read(source: Source) -> Iterator[tuple[str, Range]]:
    """A gene of an annotation with no gene lines spans all of its transcripts and exons."""
    is_bed = bool(re.search(r"\.bed(\.\w+)?$", source.name, re.IGNORECASE))
    spans: dict[tuple[str, str], Range] = {}
    has_genes = False
    for number, line in enumerate(source.lines(), 1):
        if line.startswith("##FASTA"):
            break
        if not line.strip() or line.startswith(("#", "track", "browser")):
            continue
        cells = _cells(line)
        is_annotation = len(cells) >= 9 and not cells[1].isdecimal() and cells[3].isdecimal()
        ends = cells[3:5] if is_annotation else cells[1:3]
        if len(cells) < 4 or not all(cell.isdecimal() and len(cell) < 16 for cell in ends):
            if number == 1:
                continue  # A header.
            raise source.error(
                "is no gene. A line needs a chromosome, a start, an end and a name, or the nine"
                " columns of GFF3 or GTF.",
                number,
            )
        extent = Range(cells[0], int(ends[0]), int(ends[1]))
        if not is_annotation:
            yield cells[3].strip(), extent._replace(start=extent.start + is_bed)
        elif cells[2].endswith("gene") and "segment" not in cells[2]:
            has_genes = True
            yield _name_in(cells[8]), extent
        elif not has_genes and "gene" in cells[8]:
            before = spans.setdefault(key := (_name_in(cells[8]), extent.chrom), extent)
            start = min(extent.start, before.start)
            spans[key] = Range(extent.chrom, start, max(extent.end, before.end))
    if not has_genes:
        yield from ((name, extent) for (name, _), extent in spans.items())


def _cells(line: str) -> list[str]:
    """An annotation's last cell has quotes, commas and semicolons of its own."""
    if line.count("\t") >= 8:
        return line.split("\t")
    splits = (split_line(line, separator) for separator in SEPARATORS)
    return next((cells for cells in splits if len(cells) >= 4), [])


def _name_in(attributes: str) -> str:
    found = next(filter(None, (pattern.search(attributes) for pattern in _NAMES)), None)
    return unquote(found[1]).strip().removeprefix("gene:") if found else "unnamed"
