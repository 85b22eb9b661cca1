"""The pairs of a --pairs file: another cohort's significant ones, or two SNP IDs on each line."""

from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np

from whinter_cli.arrays import Ints, Texts
from whinter_cli.genetics.codings import CODINGS
from whinter_cli.genetics.cohort import Variants
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.io.tables.records import (
    SEPARATORS,
    Record,
    is_parquet,
    parquet_records,
    split_line,
    text_records,
)
from whinter_cli.io.text import Source
from whinter_cli.settings.analysis import SIGNIFICANT

_FIELDS = ("chrom", "snp", "pos", "allele", "other_allele")


@dataclass(frozen=True)
class PairList:
    #: (pair, 2).
    ids: Texts
    #: The same SNPs in one run, if the file gives their places and alleles.
    variants: Variants | None
    #: (pair, 2), as places in CODINGS, if the file gives each pair's pattern.
    codings: Ints | None = None


def read_pairs(source: Source, known: set[str]) -> PairList:
    """`known` holds the cohort's SNP IDs, which show where a line splits."""
    rows = _records(source, known)
    titled = [at for at, (_, cells) in enumerate(rows) if {"snp1", "snp2"} <= set(_names(cells))]
    if not titled:
        return _plain_list(source, rows)
    names, body = _names(rows[titled[0]][1]), rows[titled[0] + 1 :]
    for line, cells in body:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise source.error(
                f"has {len(cells)} cells, but the header has {len(names)}. Copy the table again.",
                line,
            )
    if "verdict" in names:
        body = [row for row in body if row[1][names.index("verdict")].lower() in SIGNIFICANT]
        if not body:
            raise source.error(
                "has no significant pair: no verdict is interaction or linked, so there is nothing"
                " to replicate. To test pairs of your choice, list two SNP IDs on each line."
            )
    elif "coefficient" in names:
        raise source.error(
            "has no verdict column, so its significant pairs are unknown. Give the support table of"
            " a fit with evidence, the pairs table of a search, or two SNP IDs on each line."
        )

    def column(field: str) -> Texts:
        places = [names.index(f"{field}{side}") for side in "12"]
        cells = [row[at] for _, row in body for at in places]
        return np.array(cells if is_parquet(source) else list(map(unquote, cells)), object)

    if not body:
        raise source.error("has a header but no pairs. Check that the file is complete.")
    lacking = [
        f"{field}{side}" for field in _FIELDS for side in "12" if f"{field}{side}" not in names
    ]
    if lacking and "allele1" in names:
        raise source.error(
            f"lacks the column {lacking[0]}, without which its alleles cannot be matched. Give the"
            " whole table, or only two SNP IDs on each line."
        )
    codings = None
    if {"coding1", "coding2"} <= set(names):
        named = [cell.lower() for cell in column("coding")]
        if unknown := [at for at, cell in enumerate(named) if cell not in CODINGS]:
            raise source.error(
                f"'{named[unknown[0]][:40]}' is no coding. Write one of {', '.join(CODINGS)}.",
                body[unknown[0] // 2][0],
            )
        codings = np.array(list(map(CODINGS.index, named))).reshape(-1, 2)
    if lacking:
        return PairList(column("snp").reshape(-1, 2), None, codings)
    chrom, snp, given, allele, other = map(column, _FIELDS)
    positions = list(map(to_number, given))
    if None in positions:
        at = positions.index(None)
        raise source.error(
            f"position '{given[at][:40]}' is not a number. Copy the table again.", body[at // 2][0]
        )
    return PairList(
        snp.reshape(-1, 2),
        Variants(chrom, snp, np.array(positions).astype(np.int64), allele, other),
        codings,
    )


def _names(cells: list[str]) -> list[str]:
    names = [cell.lower().lstrip("#") for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _records(source: Source, known: set[str]) -> list[Record]:
    if is_parquet(source):
        return parquet_records(source)
    lines = source.lines()
    head = [line for line in lines[:1000] if line.strip()]

    def merit(separator: str) -> tuple[int, int]:
        rows = [split_line(line, separator) for line in head]
        whole = sum(
            cell in known or cell.lower() in ("snp1", "snp2") for row in rows for cell in row
        )
        return whole, sum(len(row) > 1 for row in rows)

    rows = text_records(source, lines, max(SEPARATORS, key=merit))
    return [row for row in rows if not row[1][0].startswith("#") or "snp2" in _names(row[1])]


def _plain_list(source: Source, rows: list[Record]) -> PairList:
    pairs = []
    for line, cells in rows[is_parquet(source) :]:
        if len(ids := [cell for cell in cells if cell]) != 2:
            raise source.error(
                "does not hold two SNP IDs. List a pair on each line, or give the pairs or support"
                " table that whinter wrote.",
                line,
            )
        pairs.append(ids)
    if not pairs:
        raise source.error("lists no pair. Write two SNP IDs on each line.")
    return PairList(np.array(pairs, object), None)
