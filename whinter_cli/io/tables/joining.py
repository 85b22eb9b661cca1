"""Joins a table's rows to a cohort's samples by ID, and says what did not join."""

import logging
from collections import Counter

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Samples
from whinter_cli.io.escaping import escape_cell, unsafe
from whinter_cli.io.tables.identifiers import twins_by_r, warn_of_rewritten
from whinter_cli.io.tables.layout import IID_NAMES
from whinter_cli.io.tables.pasted_names import are_pasted
from whinter_cli.io.tables.roles import plain_name
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)


class Joiner:
    def __init__(self, source: Source, samples: Samples, may_be_unrelated: bool):
        self._source = source
        self._samples = samples
        self._may_be_unrelated = may_be_unrelated
        self._fids = samples.fid.tolist()
        self._iids = samples.iid.tolist()
        # Our own outputs escape some IDs, and must join back too.
        names = {*self._fids, *self._iids}
        iids = set(self._iids)
        self._escaped = {
            escaped: name for name in unsafe(names) if (escaped := escape_cell(name)) not in names
        }
        #: How a cell may spell any ID, and an IID.
        self.names = names | self._escaped.keys()
        self.ids = iids | {escaped for escaped, name in self._escaped.items() if name in iids}
        self._has_namesakes = len(iids) < len(self._iids)

    def join(self, iids: list[str], fids: list[str] | None, title: str, lines: list[int]) -> Ints:
        """Each row's sample, or -1. `title` is the IID column's."""
        if self._escaped:
            iids = [self._escaped.get(name, name) for name in iids]
            fids = fids and [self._escaped.get(name, name) for name in fids]
        if unknown := set(iids) - self.ids:
            twins = twins_by_r(self._source.name, unknown, set(self._iids) - set(iids))
            fids = fids and [
                twins.get(f, f) if f == i else f for f, i in zip(fids, iids, strict=True)
            ]
            iids = [twins.get(name, name) for name in iids]
        # With no families, PLINK 2 writes 0 as the FID, and other programs repeat the IID.
        sides = ((fids or [], iids), (self._fids, self._iids))
        if fids and all(set(f) == {"0"} or f == i for f, i in sides):
            fids = None
        if fids is None and self._has_namesakes:
            self._require_one_family(iids, lines)
        keys = iids if fids is None else zip(fids, iids, strict=True)
        own_keys = self._iids if fids is None else self._samples.ids()
        places: dict[object, int] = dict(zip(own_keys, range(len(self._iids)), strict=True))
        joined = [places.get(key, -1) for key in keys]
        unjoined = [iid for iid, sample in zip(iids, joined, strict=True) if sample < 0]
        found = set(joined) - {-1}
        other_family = sum(iid in self.ids for iid in unjoined)
        # A list's first ID, if it matches nobody, has been taken for a header.
        strangers = unjoined + ([title] if plain_name(title) not in IID_NAMES else [])
        unmatched = (iid for sample, iid in enumerate(self._iids) if sample not in found)
        strangers = [iid for iid in strangers if iid not in self.ids]
        warn_of_rewritten(self._source.name, strangers, unmatched)
        if not found and (other_family or not self._may_be_unrelated):
            example = iids[0] if fids is None else f"{fids[0]} {iids[0]}"
            raise self._no_overlap(example, other_family)
        self._log(len(found), len(unjoined), other_family)
        return np.array(joined, np.int64)

    def _log(self, found: int, unjoined: int, other_family: int) -> None:
        name = self._source.name
        absent = len(self._iids) - found
        if not found:
            log.warning(
                f"{name}: lists nobody in this cohort, so no sample is removed. The genotypes have"
                f" IDs such as '{self._samples.label(0)}'."
            )
            return
        left = [f"{counted(unjoined, 'row')} without genotypes"] if unjoined else []
        left += [f"{counted(absent, 'sample')} not in the file"] if absent else []
        rest = f"; {', '.join(left)}" if left else ""
        log.info("%s: %s matched%s", name, counted(found, "sample"), rest)
        if other_family:
            log.warning(
                f"{name}: the genotypes have the IID but not the FID for"
                f" {counted(other_family, 'row')}, which match nobody"
            )

    def _require_one_family(self, iids: list[str], lines: list[int]) -> None:
        counts = Counter(self._iids)
        for iid, line in zip(iids, lines, strict=True):
            if counts[iid] > 1:
                families = listed(self._samples.fid[self._samples.iid == iid].tolist())
                problem = f"IID '{iid}' is in families {families}. Add a FID column."
                raise self._source.error(problem, line)

    def _no_overlap(self, example: str, other_family: int) -> InputError:
        remedy = "Use the genotypes' IDs, spelled the same, under the header FID IID or IID."
        if other_family:
            remedy = "The IIDs match but the FIDs do not: correct the FID column, or remove it."
        elif not self._samples.has_families():
            remedy += " If the genotypes are a BGEN, give its .sample file with --sample."
        if are_pasted(self._samples):
            remedy += " A name such as that may be FID_IID: if so, give this file both columns."
        return self._source.error(
            f"no sample also has genotypes. This table has '{example[:80]}', and the genotypes have"
            f" '{self._samples.label(0)}'. {remedy}"
        )
