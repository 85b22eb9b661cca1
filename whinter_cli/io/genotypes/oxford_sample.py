"""Oxford's .sample file, which lists a BGEN's samples in order."""

import numpy as np

from whinter_cli.genetics.cohort import Roster, sex_codes
from whinter_cli.io.genotypes.plink_text import distinct_samples
from whinter_cli.io.tables import layout
from whinter_cli.io.tables.layout import FID_NAMES, IID_NAMES, trimmed
from whinter_cli.io.tables.records import SEPARATORS, Record, split_line, text_records
from whinter_cli.io.tables.roles import is_pedigree, is_sex, plain_name
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import counted

ID_NAMES = {*FID_NAMES, *IID_NAMES}


def read_sample_file(source: Source) -> Roster:
    """Both the original form, with two IDs, and that of QCTOOL 2, with one."""
    (_, names), *rows = _records(source)
    names = trimmed(names)
    fid, iid = _id_columns(layout.without_typed_columns(list(map(plain_name, names)), rows[:1]))
    types: list[str] = []
    # The line of column types has 0 for an ID.
    for at, (_, cells) in enumerate(rows[:2]):
        if not types and cells[iid : iid + 1] in (["0"], ["0.0"]):
            types = cells
            rows = rows[at + 1 :]
    if not rows:
        raise source.error("lists no samples. Check that it was written completely.")
    for line, cells in rows:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise source.error(
                f"has {counted(len(trimmed(cells)), 'cell')}, but the header has {len(names)}."
                " Write NA for a missing value, and replace any space inside an ID.",
                line,
            )
    lines = np.array([line for line, _ in rows])
    columns = np.array([cells[: len(names)] for _, cells in rows], object).T
    samples = distinct_samples(source, columns[fid], columns[iid], lines)
    traits = {
        name: cells
        for name, kind, cells in zip(names, types, columns, strict=False)
        if kind in ("P", "B") and not (is_sex(name) or is_pedigree(name))
    }
    unknown = np.full(len(rows), "NA", object)
    sex = next((cells for name, cells in zip(names, columns, strict=True) if is_sex(name)), unknown)
    first_trait = next(iter(traits.values()), unknown)
    return Roster(source.name, samples, first_trait, lines, sex_codes(sex), traits)


def _id_columns(plain: list[str]) -> tuple[int, int]:
    """Of the FID and the IID. A single ID is both, and with no such name it is the first."""
    found = [plain.index(name) for name in (*IID_NAMES, *FID_NAMES) if name in plain] or [0]
    fid = next((plain.index(name) for name in FID_NAMES if name in plain), found[0])
    return fid, found[0]


def _records(source: Source) -> list[Record]:
    """From the header on."""
    lines = source.lines()
    for at, line in enumerate(lines):
        for separator in SEPARATORS:
            cells = split_line(line, separator)
            below = trimmed(split_line(lines[at + 1], separator)) if at + 1 < len(lines) else []
            is_typed = layout.is_type_line(below) and len(below) == len(trimmed(cells))
            if is_typed or not ID_NAMES.isdisjoint(map(plain_name, cells)):
                return list(text_records(source, lines, separator if len(cells) > 1 else " ", at))
    raise source.error(
        "is not an Oxford sample file, whose header has ID_1 and ID_2, or ID. Give the"
        " .sample that was written with the BGEN."
    )
