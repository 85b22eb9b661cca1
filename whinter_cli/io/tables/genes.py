"""Genes and their ranges, from GFF3, GTF, BED or PLINK's list of ranges."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from whinter_cli.arrays import Ints, Texts
from whinter_cli.genetics.chromosomes import chromosome_namer
from whinter_cli.genetics.cohort import Variants
from whinter_cli.io.tables.numbers import base_pairs
from whinter_cli.io.tables.records import SEPARATORS, split_line
from whinter_cli.io.text import Source, Sources, Stream
from whinter_cli.runtime.progress import listed

log = logging.getLogger(__name__)

FARTHEST = 100_000
#: A gene's name, in order of preference.
_NAME_KEYS = ("gene_name", "Name", "gene", "gene_id", "ID")
_NAMES = [re.compile(rf'(?:^|;) *{key}(?:=| +"?)([^;"]+)') for key in _NAME_KEYS]
_GENE_ID = re.compile(r'(?:^|;) *gene_id(?:=| +"?)([^;"]+)')
_PART_OF_GENE = re.compile(r"[^\t]+\t[^\t]+\t(exon|CDS|transcript|mRNA|\w*UTR|\w+_codon|\w+_utr)\t")
#: So many first lines may be titles or a header.
TITLE_LINES = 10
MOST_GENES = 1_000_000


class Range(NamedTuple):
    """Counted from 1, with both ends in it."""

    chrom: str
    start: int
    end: int


class Genes:
    def __init__(self, source: Source, variants: Variants):
        """`source` is from `gene_ranges`."""
        self.checksum = source.checksum
        rows = (line.rsplit("\t", 3) for line in source.content.decode().split("\n") if line)
        found = [(name, Range(chrom, int(start), int(end))) for name, chrom, start, end in rows]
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
        if variants.in_centimorgans:
            log.warning(
                f"{source.name}: is in base pairs, and the SNPs' map is read as centimorgans. The"
                " genes are wrong unless that map is in megabases. Give the SNPs a physical map."
            )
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


def gene_ranges(sources: Sources, path: str) -> Source:
    """A line for each gene, in place of a file that may be too large to hold."""
    key = f"{path} (its genes)"
    if key not in sources.known:
        stream = Stream.of(sources.known.get(path, path))
        lines = ("\t".join([name, *map(str, extent)]) for name, extent in _read(stream))
        sources.known[key] = Source(stream.name, "\n".join(lines).encode())
    return sources.known[key]


def _read(stream: Stream) -> Iterator[tuple[str, Range]]:
    """A gene of an annotation with no gene lines spans all the lines that have its ID."""
    is_bed = bool(re.search(r"\.bed(\.\w+)?$", stream.name, re.IGNORECASE))
    spans: dict[tuple[str, str], tuple[str, Range]] = {}
    has_genes = False
    found = 0
    for number, line in enumerate(chain.from_iterable(stream.blocks()), 1):
        if line.startswith("##FASTA"):
            break
        is_bed |= line.startswith(("track ", "track\t", "browser "))
        if not line.strip(" \t,;") or line.startswith(("#", "track", "browser")):
            continue
        if has_genes and _PART_OF_GENE.match(line):
            continue
        cells = _cells(line, is_bed)
        is_annotation = len(cells) >= 9 and base_pairs(cells[1]) is None
        ends = [base_pairs(cell) for cell in (cells[3:5] if is_annotation else cells[1:3])]
        if len(cells) < 4 or ends[0] is None or ends[1] is None:
            if not found and number <= TITLE_LINES and (len(cells) < 4 or not any(ends)):
                continue
            raise stream.error(
                "is no gene. A line needs a chromosome, a start, an end and a name, or the nine"
                " columns of GFF3 or GTF.",
                number,
            )
        found += not is_annotation or has_genes or not found
        if found + len(spans) > MOST_GENES:
            raise stream.error(f"has over {MOST_GENES:,} genes, the limit. List fewer.", number)
        extent = Range(cells[0], ends[0], ends[1])
        if not is_annotation:
            yield cells[3].strip(), extent._replace(start=extent.start + is_bed)
        elif cells[2].endswith("gene") and "segment" not in cells[2]:
            has_genes = True
            yield _name_in(cells[8]), extent
        elif not has_genes and "gene" in cells[8]:
            name = _name_in(cells[8])
            own_id = _GENE_ID.search(cells[8])
            key = own_id[1] if own_id else name, extent.chrom
            before = spans.get(key, (name, extent))[1]
            start = min(extent.start, before.start)
            spans[key] = name, Range(extent.chrom, start, max(extent.end, before.end))
    if not has_genes:
        yield from spans.values()


def _cells(line: str, is_bed: bool) -> list[str]:
    """An annotation's last cell has quotes, commas and semicolons of its own, and so have a BED
    line's blocks. One with no name is called by its place."""
    if line.count("\t") >= 8:
        return line.split("\t")
    splits = (split_line(line, separator) for separator in SEPARATORS)
    fitting = [
        cells for cells in splits if len(cells) > 2 and None not in map(base_pairs, cells[1:3])
    ]
    cells = next((cells for cells in fitting if " " not in cells[0]), line.split(None, 8))
    return [*cells, "{}:{}-{}".format(*cells)] if len(cells) == 3 and is_bed else cells


def _name_in(attributes: str) -> str:
    found = next(filter(None, (pattern.search(attributes) for pattern in _NAMES)), None)
    # AUGUSTUS writes only the gene's ID.
    name = (
        found[1] if found else attributes if re.fullmatch(r"\w[\w.-]*", attributes) else "unnamed"
    )
    return " ".join(unquote(name).split()).removeprefix("gene:")
