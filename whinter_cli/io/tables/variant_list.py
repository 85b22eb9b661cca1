"""The SNP IDs of an --extract or --exclude file."""

import logging
import re
from itertools import islice

import numpy as np

from whinter_cli.arrays import Flags, Texts
from whinter_cli.io.tables import records
from whinter_cli.io.tables.identifiers import warn_of_rewritten
from whinter_cli.io.tables.records import split_line
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import counted

log = logging.getLogger(__name__)


def named_variants(source: Source, ids: Texts) -> set[str]:
    """The cells that may be SNP IDs, so a whole .bim will do. A header is left out."""
    known = set(ids) - {"."}
    if records.is_parquet(source):
        rows = [cells for _, cells in records.parquet_records(source)]
    else:
        lines = source.lines()
        head = list(islice(filter(None, lines), 1000))
        # An ID may itself hold a semicolon or a comma, so split where most IDs come out whole.
        separator = max(
            (" ", *records.SEPARATORS),
            key=lambda s: sum(cell in known for line in head for cell in split_line(line, s)),
        )
        rows = [cells for _, cells in records.text_records(source, lines, separator)]
    rows = [cells for cells in rows if not cells[0].startswith("#")]
    widths = {len(cells) for cells in rows}
    if len(rows) > 1 and len(widths) == 1:
        # Of a table, only the ID column: positions or counts could pass for numeric IDs.
        columns = list(zip(*rows, strict=True))
        shares = [sum(cell in known for cell in column) / len(rows) for column in columns]
        least = max(shares) * 0.9
        rows = [list(columns[at]) for at, share in enumerate(shares) if share >= least]
    cells = [cell for cells in rows for cell in cells if cell]
    has_header = len(cells) > 1 and cells[0] not in known and not re.search(r"\d", cells[0])
    return set(cells[has_header:])


def listed_variants(source: Source, ids: Texts, may_be_unrelated: bool) -> Flags:
    """Flag the `ids` that the file names."""
    known = set(ids) - {"."}
    named = named_variants(source, ids)
    found = named & known
    log.info(
        f"{source.name}: found {counted(len(found), 'SNP ID')} among the genotypes, and did not"
        f" find {len(named) - len(found):,}"
    )
    warn_of_rewritten(source.name, sorted(named - known), known - found)
    if not found:
        problem = (
            f"no SNP ID is among the genotypes. This list has '{min(named, default='')[:60]}', and"
            f" the genotypes have '{ids[0]}'."
        )
        if not may_be_unrelated:
            raise source.error(f"{problem} List the genotypes' SNP IDs, one on each line.")
        log.warning("%s: %s", source.name, problem)
    return np.fromiter((name in found for name in ids), bool, len(ids))
