"""The text files of PLINK filesets: .fam and .bim, and their successors .psam and .pvar."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, takewhile

import numpy as np

from whinter_cli.arrays import Ints, Texts
from whinter_cli.genetics import cohort
from whinter_cli.genetics.cohort import Roster, Samples, Variants, sex_codes
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.io.tables.records import has_marked_rows, split_line
from whinter_cli.io.tables.roles import is_pedigree, is_sex
from whinter_cli.io.text import Source
from whinter_cli.runtime.workers import spans

MAX_BYTES = 16 << 30
_BLOCK_LINES = 1 << 14


def _numbered_lines(source: Source, what: str) -> tuple[list[str], Ints]:
    lines = source.lines()
    numbers = np.flatnonzero([bool(line) and not line.isspace() for line in lines])
    if not len(numbers):
        raise source.error(f"lists no {what}. Check that the fileset was written completely.")
    return [lines[at] for at in numbers.tolist()], numbers + 1


def _fields(
    source: Source, line: str, number: int, fits: Callable[[int], bool], expected: str
) -> list[str]:
    # With tabs between the fields, an ID may hold a space.
    tabbed = line.strip().split("\t")
    is_tabbed = fits(len(tabbed)) and all(tabbed)
    cells = [cell.strip() for cell in tabbed] if is_tabbed else split_line(line, " ")
    if not fits(len(cells)):
        remedy = "If it is cut short or damaged, write the fileset again with plink2."
        raise source.error(f"has {len(cells)} columns, not {expected}. {remedy}", number)
    return cells


def _columns(
    source: Source, lines: list[str], numbers: Ints, width: int, expected: str
) -> Iterator[tuple[list[list[str]], Ints]]:
    """Blocks of lines as columns, with the lines' numbers."""
    for block in spans(len(lines), _BLOCK_LINES):
        # A marker between lines shows at once whether each has the right number of fields.
        joined = " \0 ".join(lines[block])
        fields = joined.split() if joined.isascii() and '"' not in joined else []
        if not has_marked_rows(fields, block.stop - block.start, width):
            fields = []
            for line, number in zip(lines[block], numbers[block].tolist(), strict=True):
                fields += [*_fields(source, line, number, width.__eq__, expected), ""]
        yield [fields[at :: width + 1] for at in range(width)], numbers[block]


def _whole_columns(
    source: Source, lines: list[str], numbers: Ints, width: int, expected: str
) -> list[Texts]:
    blocks = (columns for columns, _ in _columns(source, lines, numbers, width, expected))
    return [np.array(list(chain(*parts)), object) for parts in zip(*blocks, strict=True)]


def read_fam(source: Source) -> Roster:
    lines, numbers = _numbered_lines(source, "samples")
    expected = "six or more (FID, IID, father, mother, sex, phenotype)"
    first = _fields(source, lines[0], int(numbers[0]), lambda count: count >= 6, expected)
    if first[0].lstrip("#").upper() == "FID" and first[1].upper() == "IID":
        problem = "a .fam has no header, and this one would shift every sample. Remove the line."
        raise source.error(problem, int(numbers[0]))
    expected = f"the {len(first)} that earlier lines have. Replace any space inside an ID"
    fid, iid, _, _, sex, traits, *_ = _whole_columns(source, lines, numbers, len(first), expected)
    samples = distinct_samples(source, fid, iid, numbers)
    return Roster(source.name, samples, traits, numbers, sex_codes(sex))


def read_psam(source: Source) -> Roster:
    lines, numbers = _numbered_lines(source, "samples")
    if (at := _header_line(lines, ("#FID", "#IID"))) is None:
        if re.search(r"(?i)\b[FI]ID\b", lines[0]) or lines[0].startswith("#"):
            problem = "a .psam's header starts with #FID or #IID, and has no quotes"
            raise source.error(f"{problem}. Correct the line.", int(numbers[0]))
        return read_fam(source)
    separator = "\t" if "\t" in lines[at] else None
    names = [name.strip() for name in lines[at][1:].strip().split(separator)]
    keys = [name.upper() for name in names]
    lines = lines[at + 1 :]
    numbers = numbers[at + 1 :]
    if "IID" not in keys or len(set(keys)) < len(keys) or not lines:
        problem = "needs an IID column, no column twice, and a sample"
        raise source.error(f"{problem}. Write it again with plink2.")
    columns = _whole_columns(source, lines, numbers, len(names), f"the header's {len(names)}")
    known = dict(zip(keys, columns, strict=True))
    none = np.full(len(lines), "0", object)
    named = zip(names, columns, strict=True)
    traits = {name: cells for name, cells in named if not (is_pedigree(name) or is_sex(name))}
    samples = distinct_samples(source, known.get("FID", none), known["IID"], numbers)
    first = next(iter(traits.values()), np.full(len(lines), "NA", object))
    sex = next((column for key, column in known.items() if key in ("SEX", "GENDER")), none)
    return Roster(source.name, samples, first, numbers, sex_codes(sex), traits)


def distinct_samples(source: Source, fid: Texts, iid: Texts, numbers: Ints) -> Samples:
    samples = Samples(fid, iid)
    if len(set(iid)) == len(iid):
        return samples
    seen = dict[tuple[str, str], int]()
    for key, number in zip(samples.ids(), numbers.tolist(), strict=True):
        if (first := seen.setdefault(key, number)) != number:
            problem = f"sample '{key[0]} {key[1]}' is also on line {first}"
            raise source.error(f"{problem}. Give each sample its own ID.", number)
    return samples


def read_bim(source: Source) -> Variants:
    """The variants, with the allele that the .bed counts first."""
    return _headerless_variants(source, *_numbered_lines(source, "SNPs"))


def _headerless_variants(source: Source, lines: list[str], numbers: Ints) -> Variants:
    # PLINK lets the column of centimorgans be left out.
    if all(len(line.split()) == 5 for line in lines[:2]):
        expected = "five (chromosome, ID, position, two alleles)"
        return _variants(source, lines, numbers, 5, [0, 1, 2, 3, 4], expected)
    expected = "six (chromosome, ID, cM, position, two alleles)"
    return _variants(source, lines, numbers, 6, [0, 1, 3, 4, 5, 2], expected)


def read_pvar(source: Source) -> Variants:
    """The variants, with ALT counted."""
    lines, numbers = _numbered_lines(source, "SNPs")
    if (at := _header_line(lines, ("#CHROM",))) is None:
        first = next((at for at, line in enumerate(lines) if not line.startswith("#")), 0)
        return _headerless_variants(source, lines[first:], numbers[first:])
    names = lines[at][1:].split()
    wanted = ("CHROM", "ID", "POS", "ALT", "REF")
    if not set(wanted) <= set(names) or at + 1 == len(lines):
        problem = f"needs the columns {', '.join(wanted)}, and a SNP"
        raise source.error(f"{problem}. Write it again with plink2.")
    places = [names.index(name) for name in (*wanted, "CM") if name in names]
    expected = f"the header's {len(names)}"
    variants = _variants(source, lines[at + 1 :], numbers[at + 1 :], len(names), places, expected)
    return replace(variants, autosomes=declared_autosomes("\n".join(lines[:at])))


def declared_autosomes(header: str) -> int | None:
    """What plink2 --chr-set leaves in the header of a .pvar or a VCF."""
    found = re.search(r"^##chrSet=<.*autosomePairCt=(\d+)", header, re.MULTILINE)
    return int(found[1]) if found else None


def _header_line(lines: list[str], starts: tuple[str, ...]) -> int | None:
    comments = takewhile(lambda line: line.startswith("#"), lines)
    return next((at for at, line in enumerate(comments) if line.upper().startswith(starts)), None)


def _variants(
    source: Source, lines: list[str], numbers: Ints, width: int, places: list[int], expected: str
) -> Variants:
    """`places` are the columns of the chromosome, ID, position, counted allele and other allele,
    and perhaps of the centimorgans."""
    parts = []
    centimorgans: list[float | None] = []
    for columns, part in _columns(source, lines, numbers, width, expected):
        chrom, snp, pos, *alleles = (columns[at] for at in places[:5])
        interned = (list(map(sys.intern, cells)) for cells in (chrom, *alleles))
        chroms, first, second = (np.array(cells, object) for cells in interned)
        positions = _positions(source, pos, part)
        parts.append(Variants(chroms, np.array(snp, object), positions, first, second))
        if len(places) > 5 and not positions.any():
            centimorgans += map(to_number, columns[places[5]])
    variants = Variants.concatenate(parts)
    if len(centimorgans) < len(variants) or not any(centimorgans):
        return variants
    positions = cohort.positions_of_centimorgans(source.name, np.array(centimorgans, float))
    return replace(variants, pos=positions, in_centimorgans=True)


def _positions(source: Source, cells: list[str], numbers: Ints) -> Ints:
    with suppress(ValueError, OverflowError):
        return np.array(list(map(int, cells)), np.int64)
    positions = np.zeros(len(cells), np.int64)
    for at, cell in enumerate(cells):
        with suppress(ValueError, OverflowError):
            positions[at] = value = float(cell)  # R writes 100000 as 1e+05.
            if value.is_integer():
                continue
        problem = f"position '{cell[:40]}' is not a whole number"
        hint = "A .bim has no header, and its fourth column is the position."
        raise source.error(f"{problem}. {hint}", int(numbers[at]))
    return positions
