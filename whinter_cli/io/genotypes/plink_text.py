"""The .fam and .bim files of a PLINK fileset."""

import sys
from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.genetics.cohort import Roster, Samples, Variants
from whinter_cli.io.tables.records import split_line
from whinter_cli.io.text import Source
from whinter_cli.runtime.workers import spans

MAX_BYTES = 16 << 30
_BLOCK_LINES = 1 << 16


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
    cells = (
        [cell.strip() for cell in tabbed]
        if fits(len(tabbed)) and all(tabbed)
        else split_line(line, " ")
    )
    if not fits(len(cells)):
        raise source.error(
            f"has {len(cells)} columns, not {expected}. Write the fileset again with plink2"
            " --make-bed.",
            number,
        )
    return cells


def read_fam(source: Source) -> Roster:
    lines, numbers = _numbered_lines(source, "samples")
    expected = "six or more (FID, IID, father, mother, sex, phenotype)"
    rows: list[list[str]] = []
    seen: dict[tuple[str, str], int] = {}
    for line, number in zip(lines, numbers.tolist(), strict=True):
        cells = _fields(source, line, number, lambda count: count >= 6, expected)
        if rows and len(cells) != len(rows[0]):
            raise source.error(
                f"has {len(cells)} columns, and earlier lines have {len(rows[0])}. Replace any"
                " space inside an ID.",
                number,
            )
        if cells[0].lstrip("#").upper() == "FID" and cells[1].upper() == "IID":
            raise source.error(
                "a .fam has no header, and this one would shift every sample. Remove the line.",
                number,
            )
        first = seen.setdefault((cells[0], cells[1]), number)
        if first != number:
            raise source.error(
                f"sample '{cells[0]} {cells[1]}' is also on line {first}. Give each sample its own"
                " ID.",
                number,
            )
        rows.append(cells)
    fid, iid, traits = (np.array([cells[at] for cells in rows], object) for at in (0, 1, 5))
    return Roster(source.name, Samples(fid, iid), traits, numbers)


def read_bim(source: Source) -> Variants:
    """The variants, with the allele that the .bed counts first."""
    lines, numbers = _numbered_lines(source, "SNPs")
    expected = "six (chromosome, ID, cM, position, two alleles)"
    parts = []
    for block in spans(len(lines), _BLOCK_LINES):
        # A marker between lines shows at once whether each has six fields.
        fields = " \0 ".join(lines[block]).split()
        count = block.stop - block.start
        if len(fields) != 7 * count - 1 or fields[6::7].count("\0") != count - 1:
            numbered = zip(lines[block], numbers[block].tolist(), strict=True)
            fields = [
                cell
                for line, at in numbered
                for cell in (*_fields(source, line, at, (6).__eq__, expected), "")
            ]
        chrom, first, second = (
            np.array(list(map(sys.intern, fields[at::7])), object) for at in (0, 4, 5)
        )
        positions = _positions(source, fields[3::7], numbers[block])
        parts.append(Variants(chrom, np.array(fields[1::7], object), positions, first, second))
    return Variants.concatenate(parts)


def _positions(source: Source, cells: list[str], numbers: Ints) -> Ints:
    try:
        return np.array(list(map(int, cells)), np.int64)
    except (ValueError, OverflowError):
        pass
    positions = np.zeros(len(cells), np.int64)
    for at, cell in enumerate(cells):
        try:
            positions[at] = value = float(cell)  # R writes 100000 as 1e+05.
            whole = value.is_integer()
        except (ValueError, OverflowError):
            whole = False
        if not whole:
            problem = (
                f"position '{cell[:40]}' is not a whole number. A .bim has no header, and its"
                " fourth column is the position."
            )
            raise source.error(problem, int(numbers[at]))
    return positions
