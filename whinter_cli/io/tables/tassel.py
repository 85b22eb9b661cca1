"""TASSEL's two kinds of phenotype table, rewritten line for line as plain ones."""

import re

from whinter_cli.io.tables.layout import trimmed
from whinter_cli.io.tables.records import split_line
from whinter_cli.io.text import Source

#: TASSEL's types of column, as those of an Oxford sample file.
TYPES = {"taxa": "0", "data": "P", "covariate": "C", "factor": "D"}
_FIRST_TAG = re.compile(r"(?i)<(trait|phenotype|covariate|data|factor)>")
_MISSING = re.compile(r"-999(\.0*)?|\?")
_MISSING_OF_TRAITS = re.compile(r"-999?(\.0*)?|\?")


def without_tassel_marks(source: Source, lines: list[str]) -> list[str]:
    """Any other table's lines are returned as they are."""
    filled = [at for at, line in enumerate(lines[:50]) if line.strip() and line[0] != "#"]
    if not filled or not _FIRST_TAG.match(lines[filled[0]]):
        return lines
    rows = [split_line(line, "\t" if "\t" in line.strip() else " ") for line in lines]
    missing = _MISSING
    if rows[filled[0]][0].lower() == "<phenotype>":
        _retype(source, rows, filled)
    else:
        missing = _MISSING_OF_TRAITS
        _untag(source, rows, filled)
    return [
        "\t".join([*row[:1], *("NA" if missing.fullmatch(cell) else cell for cell in row[1:])])
        for row in rows
    ]


def _untag(source: Source, rows: list[list[str]], filled: list[int]) -> None:
    """A tag above <Trait> gives all the columns one type, which goes under their names."""
    tags = {at: rows[at][0].lower() for at in filled if rows[at][0].startswith("<")}
    for at, tag in tags.items():
        if tag.startswith("<header"):
            raise source.error(
                "has a column for each environment. Give each record a row of its own, as in"
                " TASSEL's <Phenotype> table, and pass --records.",
                at + 1,
            )
        rows[at] = ["IID", *trimmed(rows[at])[1:]] if tag == "<trait>" else []
    places = {tag: at for at, tag in tags.items()}
    if places.get("<factor>", len(rows)) < places.get("<trait>", 0):
        names = rows[places["<trait>"]]
        rows[places["<factor>"]] = names
        rows[places["<trait>"]] = ["0", *TYPES["factor"] * (len(names) - 1)]


def _retype(source: Source, rows: list[list[str]], filled: list[int]) -> None:
    """The line of types goes under that of the names."""
    kinds = [cell.lower() for cell in trimmed(rows[filled[1]])] if len(filled) > 2 else []
    if kinds[:1] != ["taxa"] or not TYPES.keys() >= set(kinds):
        raise source.error(
            "under <Phenotype>, a line must give each column's type: taxa first, and then data,"
            " covariate or factor. Export the table from TASSEL again.",
            filled[0] + 2,
        )
    rows[filled[0]] = []
    rows[filled[1]] = ["IID", *trimmed(rows[filled[2]])[1:]]
    rows[filled[2]] = [TYPES[kind] for kind in kinds]
