"""PLINK exports a sample to VCF and BGEN under one name, FID_IID, while tables keep both IDs."""

import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from whinter_cli.genetics.cohort import Samples

#: A table's IDs are sought among this many of its first columns.
LEADING = 8


def are_pasted(samples: Samples) -> bool:
    return all("_" in name for name in samples.iid) and not samples.has_families()


def leading_words(line: str) -> list[str]:
    return re.split(r'[\s,;|"]+', line, maxsplit=LEADING)[:LEADING]


def unpasted(samples: Samples, rows: Iterable[list[str]]) -> Samples:
    """The samples as a table with these rows spells them.

    Only the table can tell which underscore of a name is the joint.
    """
    if not are_pasted(samples):
        return samples
    names = set(samples.iid)
    parts: dict[str, tuple[str, str]] = {}
    for row in rows:
        cells = row[:LEADING]
        if not names.isdisjoint(cells):
            return samples
        # An IID alone will do where the FID says nothing.
        alone = [(fid, cell) for cell in cells for fid in ("0", cell)]
        for ids in (*alone, *pairwise(cells)):
            if (name := "_".join(ids)) in names:
                parts[name] = ids
    split = [parts.get(iid, (fid, iid)) for fid, iid in samples.ids()]
    return Samples(*np.array(split, object).T)
