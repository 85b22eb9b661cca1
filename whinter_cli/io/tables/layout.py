"""Works out a table's separator, its header line and its ID columns."""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, replace

from whinter_cli.io.tables.numbers import is_missing, looks_numeric
from whinter_cli.io.tables.records import Record
from whinter_cli.io.tables.roles import plain_name
from whinter_cli.io.text import Source

FID_NAMES = ("fid", "familyid", "famid", "id1")
#: In order of preference, compared without case, spaces, dots, hyphens or underscores.
IID_NAMES = (
    "iid",
    "id2",
    "individualid",
    "sampleid",
    "sample",
    "samplename",
    "id",
    "eid",
    "subjectid",
    "subject",
    "individual",
    "participantid",
)
#: Names for a first column of IDs that mark a header even if all its other names are numbers.
ROW_TITLES = {
    "line",
    "strain",
    "genotype",
    "accession",
    "entry",
    "variety",
    "animal",
    "name",
    "taxa",
}
OXFORD_TYPES = {"0", "D", "C", "P", "B"}


@dataclass(frozen=True)
class Layout:
    names: list[str]
    fid: int | None
    iid: int
    #: The header's line number, or with no header the line before the first row.
    line: int
    has_header: bool
    #: The line of a row of units or column types under the header, and an Oxford file's types.
    second_line: int = 0
    types: list[str] | None = None


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_type_line(cells: list[str]) -> bool:
    return cells[:1] == ["0"] and set(cells) <= OXFORD_TYPES


def without_typed_columns(names: list[str], below: list[Record]) -> list[str]:
    """Above an Oxford file's line of types, only a column of type 0 can hold IDs."""
    types = trimmed(below[0][1]) if below else []
    if not is_type_line(types) or len(types) != len(names):
        return names
    return [name if kind == "0" else "" for name, kind in zip(names, types, strict=True)]


def find_layout(
    source: Source, heads: dict[str, list[Record]], ids: Container[str], least: int
) -> tuple[str, Layout]:
    """The best of the separators that gave `heads`, and the layout with it."""
    found = []
    for rank, (separator, head) in enumerate(heads.items()):
        named = _named_layout(head, ids, least)
        if layout := named or _unnamed_layout(head, ids, least):
            body = [cells for line, cells in head if line > layout.line and len(cells) > layout.iid]
            matched = sum(cells[layout.iid] in ids for cells in body)
            # A header such as "FID IID<tab>y" must not pass for two columns.
            spaced = [name.lower().lstrip("#").split() for name in layout.names if " " in name]
            whole = not any({"fid", "iid"} & set(words) for words in spaced)
            merit = named is not None and whole, matched, len(layout.names) > 1, -rank
            found.append((merit, separator, layout))
    if not found:
        needed = "its ID and at least one value" if least > 1 else "its ID"
        raise source.error(f"holds no table of samples. It needs one row a sample, with {needed}.")
    _, separator, layout = max(found, key=lambda candidate: candidate[0])
    for line, cells in heads[separator]:
        is_row = len(cells) >= len(layout.names) > layout.iid and cells[layout.iid] in ids
        if line < layout.line and is_row and not cells[0].startswith("#"):
            problem = f"this row is above the header on line {layout.line}. Move the header up."
            raise source.error(problem, line)
    return separator, _with_second_line(layout, heads[separator], ids)


def _named_layout(head: list[Record], ids: Container[str], least: int) -> Layout | None:
    """The layout, if one of the first rows names an ID column and has `least` columns or more."""
    titles = [trimmed(cells[1:] if cells[0] == "#" else cells) for _, cells in head]
    spellings = [
        without_typed_columns(list(map(plain_name, names)), head[at + 1 : at + 2])
        for at, names in enumerate(titles)
    ]
    for wanted in IID_NAMES:
        for at, (line, cells) in enumerate(head):
            names = titles[at]
            plain = spellings[at]
            if wanted not in plain or len(names) < least or cells[0] in ids:
                continue
            body = [row for _, row in head[at + 1 :] if not row[0].startswith("#") or row[0] in ids]
            widths = (len(names), len(names) + 1, len(cells))
            if wanted != "iid" and body and _width(body) not in widths:
                continue  # A title that happens to hold the word.
            below = (plain_name(cell) for _, row in head[at + 1 :] for cell in row)
            if cells[0].partition(" ")[0] == "#" and any(name in IID_NAMES for name in below):
                continue  # A comment above the real header.
            fid = next((plain.index(name) for name in FID_NAMES if name in plain), None)
            layout = Layout(names, fid, plain.index(wanted), line, True)
            return _with_row_names(layout, body, ids)
    return None


def _unnamed_layout(head: list[Record], ids: Container[str], least: int) -> Layout | None:
    """The layout of PLINK's headerless form, or of a header with its own names for the IDs."""
    rows = [(at, cells) for at, cells in head if not cells[0].startswith("#") or cells[0] in ids]
    if not rows:
        return None
    width = _width([cells for _, cells in rows])
    full = [(line, cells) for line, cells in rows if len(cells) == width]
    (line, first), *below = full
    width = max(len(trimmed(cells)) for _, cells in full)
    if width < least:
        return None
    # A spreadsheet pads a title to the table's width.
    while below and not any(first[1:]) and width > 1 and first[0] not in ids:
        line, first = below.pop(0)
    body = [cells for _, cells in below]
    if _is_header(first, body, ids):
        return _locate_ids(first[:width], line, body, ids, least)
    above = [(at, ["", *trimmed(cells)]) for at, cells in rows if at < line]
    if above and len(above[-1][1]) == width:  # R has no header cell for its row names.
        return _locate_ids(above[-1][1], above[-1][0], [first, *body], ids, least)
    two_ids = width > least
    names = ["FID", "IID"][not two_ids :] + [f"V{number}" for number in range(1, width - two_ids)]
    start = min([line] + [at for at, cells in rows if any(cell in ids for cell in cells[:2])])
    return Layout(names, 0 if two_ids else None, int(two_ids), start - 1, False)


def _locate_ids(
    names: list[str], line: int, body: list[list[str]], ids: Container[str], least: int
) -> Layout:
    """The IID is the leading column with the most IDs of the .fam, and the FID the one before."""
    leading = range(min(2 + (not names[0]), len(names) - least + 1))
    matches = [float(len({cells[at] for cells in body if cells[at] in ids})) for at in leading]
    if not names[0] and all(cells[0].isdecimal() for cells in body):
        matches[0] /= 2  # Row numbers match numeric IDs by chance.
    iid = max(leading, key=lambda at: (matches[at], at if matches[at] else -at))
    return Layout(names, iid - 1 if iid and names[iid - 1] else None, iid, line, True)


def _width(rows: list[list[str]]) -> int:
    counts = Counter(len(cells) for cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _is_header(first: list[str], body: list[list[str]], ids: Container[str]) -> bool:
    if first[0] not in ids and plain_name(first[0]) in ROW_TITLES:
        return all(cells[0] != first[0] for cells in body)
    if any(cell in ids for cell in first[:2]) or looks_numeric(first[0]):
        return False
    has_value = any(looks_numeric(cell) or is_missing(cell) for cell in trimmed(first)[1:])
    if not first[0] or not has_value:
        return True
    # Columns may be named by numbers, such as years. The first cell is then unlike the IDs below.
    unlike = not re.search(r"\d", first[0]) and all(re.search(r"\d", cells[0]) for cells in body)
    in_first, in_second = (sum(cells[at] in ids for cells in body) for at in (0, 1))
    return bool(body) and (unlike or (len(first) > 2 and in_first > 2 * in_second))


def _with_second_line(layout: Layout, head: list[Record], ids: Container[str]) -> Layout:
    """Notes a row under the header that holds units, or the column types of an Oxford file."""
    below = [(at, cells) for at, cells in head if at > layout.line and not cells[0].startswith("#")]
    if not layout.has_header or len(below) < 2:
        return layout
    (line, cells) = below[0]
    width = len(layout.names)
    types = trimmed(cells)
    is_oxford = is_type_line(types) and len(types) == width
    if is_oxford and types[layout.iid] == "0" and ("0" not in ids or set(types) != {"0"}):
        return replace(layout, second_line=line, types=types)
    if any(cell in ids for cell in cells[: layout.iid + 1]):
        return layout

    def is_text(cell: str) -> bool:
        return not is_missing(cell) and not looks_numeric(cell)

    # With blanks for separators, empty cells under the IDs leave the row short.
    cells = [""] * (width - len(cells)) + cells
    columns = zip(*(row for _, row in below[1:] if len(row) >= width), strict=False)
    has_unit = any(
        is_text(cells[at]) and any(map(looks_numeric, column)) and not any(map(is_text, column))
        for at, column in zip(range(width), columns, strict=False)
        if at not in (layout.fid, layout.iid)
    )
    return replace(layout, second_line=line) if has_unit else layout


def _with_row_names(layout: Layout, body: list[list[str]], ids: Container[str]) -> Layout:
    """R writes each row's name in a first column for which the header has no cell."""
    width = len(layout.names)
    if not body or min(map(len, body)) <= width or not any(cells[width] for cells in body):
        return layout
    plain, shifted = ({cells[layout.iid + by] for cells in body} for by in (0, 1))
    if 2 * sum(cell in ids for cell in shifted) < sum(cell in ids for cell in plain):
        return layout
    fid = None if layout.fid is None else layout.fid + 1
    return replace(layout, names=["", *layout.names], fid=fid, iid=layout.iid + 1)
