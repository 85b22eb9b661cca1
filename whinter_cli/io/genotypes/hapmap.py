"""HapMap text, as TASSEL and GAPIT write it: eleven columns about a SNP, and then its calls."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from whinter_cli.io.genotypes import counted
from whinter_cli.io.genotypes.locating import refuse_other_content
from whinter_cli.io.genotypes.source import named_roster
from whinter_cli.io.tables.layout import trimmed
from whinter_cli.settings.data import GenotypeFiles

FIXED_COLUMNS = 11
ALLELES = "ACGT+-"
#: IUPAC's codes. TASSEL writes 0 for an indel's.
_HETEROZYGOTES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}
#: One letter is a homozygote, or the code for a heterozygote.
_ONE_LETTER = {allele: 2 * allele for allele in ALLELES} | _HETEROZYGOTES
_Alleles = tuple[str, str]


def _letters(call: str) -> str | None:
    """Its alleles, none if it is missing, or None if it is no call."""
    letters = re.sub("[/|:]", "", call.upper())
    is_unknown = set(letters) & set("NX?.") and set(letters) <= set(ALLELES + "NX?.")
    if letters in ("", "NA", "00") or is_unknown:
        return ""
    letters = _ONE_LETTER.get(letters, letters)
    return letters if set(letters) <= set(ALLELES) else None


class HapMapFile(counted.CountedTable):
    """Of two alleles, the second in the alleles column is counted."""

    option = "hapmap"

    def __init__(self, given: str, _: GenotypeFiles):
        super().__init__(given)
        source = self.read(given)
        (line, header), *rows = counted.table_rows(source, comment="##")
        header = trimmed(header)
        if len(header) <= FIXED_COLUMNS or not header[1].lower().startswith("allele"):
            refuse_other_content(given, "--hapmap")
            raise source.error(
                "is no HapMap header, which starts with rs#, alleles, chrom and pos, and has the"
                " samples from its twelfth column on. Export the file again.",
                line,
            )
        counted.require_width(source, rows, len(header))
        self.roster = named_roster(given, header[FIXED_COLUMNS:])
        cells = counted.CodedCells(row[FIXED_COLUMNS:] for _, row in rows)
        letters = []
        for spelling in cells.spellings:
            if (called := _letters(spelling)) is None:
                raise source.error(
                    f"'{spelling[:20]}' is no HapMap call. Write bases or IUPAC codes, and N for a"
                    " missing call. A table of allele counts goes to --matrix.",
                    rows[cells.first_row_with(spelling)][0],
                )
            letters.append(called)
        alleles = self._count(cells.codes, letters, [row[1].upper() for _, row in rows])
        lines = [line for line, _ in rows]
        places = counted.read_places(source, [row[3] for _, row in rows], lines)
        chrom, names = ([row[at] for _, row in rows] for at in (2, 0))
        variants = counted.make_variants(chrom, names, counted.as_base_pairs(given, places))
        allele, other = np.array(alleles, object).T
        self.variants = replace(variants, allele=allele, other=other)

    def _count(self, codes: np.ndarray, letters: list[str], listed: list[str]) -> list[_Alleles]:
        ploidy = max(2, *map(len, letters))
        shares = [[pair.count(base) / max(len(pair), 1) for base in ALLELES] for pair in letters]
        copies = np.rint(ploidy * np.array(shares)).astype(np.int8)
        counts = np.empty(codes.shape, np.int8)
        alleles = []
        for at, row in enumerate(codes):
            totals = np.bincount(row, minlength=len(letters)) @ copies.astype(np.int64)
            by_base = zip(ALLELES, totals, strict=True)
            seen = Counter({base: total for base, total in by_base if total})
            by_call = copies.copy()
            # Some programs write a missing call as dashes, which are then no listed allele.
            if "-" not in listed[at] and "+" not in seen:
                del seen["-"]
                by_call[by_call[:, -1] > 0] = 0
            named = [base for base in dict.fromkeys(listed[at]) if base in ALLELES]
            named = named if listed[at] != "NA" and set(seen) <= set(named) else []
            found = [base for base in named if base in seen or len(named) == 2]
            other, *rest = found or [base for base, _ in seen.most_common()] or ["0"]
            second = by_call[:, ALLELES.index(rest[0])] if rest else np.zeros(len(letters), np.int8)
            counts[at] = np.where(by_call.any(axis=1), second, -1)[row]
            alleles.append((",".join(rest) or "0", other))
        self.hold(counts, ploidy)
        return alleles
