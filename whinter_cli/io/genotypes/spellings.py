"""What the cells of a table of genotypes mean: counts, words for the genotypes, or bases."""

import logging
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Calls, Ints
from whinter_cli.io.tables import readings
from whinter_cli.io.tables.numbers import is_missing, to_number
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)

MISSING_CODES = (-9, -99, -999)
BASES = "ACGT+-"
#: IUPAC's codes. TASSEL writes 0 for a heterozygote with a gap, leaving its other allele unsaid.
_HETEROZYGOTES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "*-"}
_ONE_LETTER = {base: 2 * base for base in BASES} | _HETEROZYGOTES
_SLOTS = BASES + "*"
#: In R/qtl these only rule one genotype out.
_PARTIAL = {"A,H,B": "CD", "1,2,3": "45"}


class UnknownCallError(Exception):
    def __init__(self, spelling: str, problem: str):
        self.spelling = spelling
        self.problem = problem


class Meaning(NamedTuple):
    #: The copies of the counted allele, or -1. A spelling that it lacks is missing too.
    copies: dict[str, int]
    ploidy: int = 2
    #: The counted allele and the other.
    alleles: tuple[str, str] = ("B", "A")
    #: What a model stores, by the option that would say the same.
    reading: dict[str, str] | None = None

    def of(self, codes: np.ndarray, spellings: list[str]) -> Calls:
        return np.array([self.copies.get(each, -1) for each in spellings], np.int8)[codes]


def is_blank(cell: str) -> bool:
    return is_missing(cell) or cell in ("-", "?", "--")


def are_counts(sizes: Counter[str]) -> bool:
    """Most of them are, so that a stray word is blamed for itself."""
    called = {cell: size for cell, size in sizes.items() if not is_blank(cell)}
    numbers = sum(size for cell, size in called.items() if to_number(cell) is not None)
    return 2 * numbers >= sum(called.values())


def as_counts(file: str, sizes: Counter[str], files: GenotypeFiles) -> Meaning:
    values = {}
    for cell in sizes:
        if (value := to_number(cell)) is None and not is_blank(cell):
            raise UnknownCallError(
                cell, "is no allele count. Write numbers, and NA for a missing call."
            )
        if value is not None and value not in MISSING_CODES:
            values[cell] = float(np.clip(value, -1e6, 1e6))
    whole: Counter[int] = Counter()
    for cell, value in values.items():
        whole[round(value)] += sizes[cell]
    stored = files.context.readings.get("counts")
    reading = files.counts or readings.count_range(file, whole, stored, files.context.is_scored)
    low, high = map(int, reading.split(":"))
    ploidy = max(high - low, 2)
    if not low and high > 1 and -1 in values.values():
        log.warning("%s: the counts run from 0 upwards, so -1 is read as a missing call", file)
        values = {cell: value for cell, value in values.items() if value != -1}
    copies = {}
    rounded = 0
    for cell, value in values.items():
        count = (value - low) * ploidy / (high - low)
        if not -0.5 <= count <= ploidy + 0.5:
            remedy = "If it stands for a missing call, write NA."
            raise UnknownCallError(cell, f"is no count of a sample with {ploidy} copies. {remedy}")
        nearest = int(np.clip(round(count), 0, ploidy))
        rounded += sizes[cell] * (abs(count - nearest) > 1e-6)
        copies[cell] = nearest if abs(count - nearest) <= files.hard_call_threshold else -1
    if rounded:
        log.info("%s: %s not whole, and so rounded", file, counted(rounded, "count"))
    if ploidy % 2 and not files.counts:
        log.warning(
            f"{file}: is read as having {ploidy} copies of each chromosome. If {high} stands for a"
            f" missing call, write NA in its place. If not, --counts {reading} says so."
        )
    return Meaning(copies, ploidy, reading={"counts": reading})


def as_words(file: str, sizes: Counter[str], files: GenotypeFiles) -> Meaning:
    """With --codes, any other word is a missing call, as in R/qtl."""
    words = Counter({cell: size for cell, size in sizes.items() if not is_blank(cell)})
    stored = files.context.readings.get("codes")
    reading = files.codes or readings.genotype_codes(file, words, stored)
    first, between, second = reading.split(",")
    copies = dict.fromkeys(_PARTIAL.get(reading, ""), -1)
    alleles = (second, first) if (first + second).isalpha() else ("B", "A")
    if (first, second) == (2 * between[:1], 2 * between[1:]):
        alleles = between[1], between[0]
        copies |= {between[::-1]: 1, f"{first[0]}Y": 0, f"{second[0]}Y": 2}
        copies |= {f"not {first}": -1, f"not {second}": -1}
    copies |= {first: 0, between: 1, second: 2}
    if files.codes and not words.keys() & {first, between, second}:
        raise UnknownCallError(
            next(iter(sizes)), f"and the other calls are none of --codes {reading}."
        )
    require_known(file, words, copies, is_lenient=bool(files.codes))
    return Meaning(copies, 2, alleles, {"codes": reading})


def require_known(file: str, sizes: Counter[str], known: Collection[str], is_lenient: bool) -> None:
    unknown = [cell for cell in sizes if cell not in known and not is_blank(cell)]
    if unknown and not is_lenient:
        raise UnknownCallError(
            unknown[0],
            f"is none of the genotypes {listed([*known], 8)}. Correct it, or write NA for a missing"
            " call.",
        )
    if unknown:
        calls = counted(sum(sizes[cell] for cell in unknown), "call")
        log.warning("%s: %s with %s. They are read as missing.", file, calls, listed(unknown))


def bases_of(call: str) -> str | None:
    """Its alleles, none if it is missing, or None if it is no call."""
    letters = re.sub("[/|:]", "", call.upper())
    is_unknown = set(letters) & set("NX?.") and set(letters) <= set(BASES + "NX?.")
    if letters in ("", "NA", "00") or is_unknown:
        return ""
    if letters in _ONE_LETTER:
        return _ONE_LETTER[letters]
    return (
        letters if set(letters) <= set(BASES) and len(letters) <= readings.HIGHEST_PLOIDY else None
    )


def base_shares(spellings: list[str]) -> np.ndarray:
    """(spelling, base) shares of a call. What is no call has none."""
    calls = [bases_of(each) or "" if len(each) < 20 else "" for each in spellings]
    shares = [[call.count(base) / max(len(call), 1) for base in _SLOTS] for call in calls]
    return np.array(shares, np.float32).reshape(-1, len(_SLOTS))


class BaseAlleles(NamedTuple):
    """For each SNP. Of two alleles that a file lists, the second is counted."""

    allele: list[str]
    other: list[str]
    #: The place of the counted one among the bases, or -1.
    counted: Ints
    #: Whether a dash is a gap, and no missing call.
    has_gaps: np.ndarray

    @classmethod
    def of(cls, totals: np.ndarray, given: list[str]) -> "BaseAlleles":
        """From each SNP's total of each base, and the alleles that are listed for it."""
        rows = [_alleles(own.tolist(), bases) for own, bases in zip(totals, given, strict=True)]
        allele, other, has_gaps = map(list, zip(*rows, strict=True))
        places = np.array([BASES.find(each[0]) for each in allele])
        return cls(allele, other, places, np.array(has_gaps))

    def calls(self, codes: np.ndarray, shares: np.ndarray, snps: slice, ploidy: int) -> Calls:
        """`codes` are (SNP, sample) places among the rows of `shares`."""
        copies = np.rint(ploidy * shares).astype(np.int8)
        gaps = copies[:, BASES.index("-")]
        # By spelling: the copies of each base, where the unsaid allele is that base, or of none.
        table = np.vstack([copies[:, : len(BASES) - 1].T + copies[:, -1], gaps, 0 * gaps])
        table[:, ~copies.any(axis=1)] = -1
        tables = np.stack([np.where(gaps > 0, np.int8(-1), table), table])
        by_snp = tables[self.has_gaps[snps].astype(np.int64), self.counted[snps]]
        return np.take_along_axis(by_snp, codes, axis=1)


def _alleles(totals: list[float], given: str) -> tuple[str, str, bool]:
    seen = Counter({base: round(8 * n) for base, n in zip(BASES, totals, strict=False) if n})
    given = "" if given == "NA" else given
    if totals[-1] and not {*seen, *given} & set("ACGT"):
        seen["+"] += round(8 * totals[-1])
    # Some programs write a missing call as dashes, which are then no listed allele.
    has_gaps = "-" in given or "+" in seen or totals[-1] > 0
    if not has_gaps:
        del seen["-"]
    named = [base for base in dict.fromkeys(given) if base in BASES]
    named = named if set(seen) <= set(named) else []
    found = [base for base in named if base in seen or len(named) == 2]
    other, *rest = found or [base for base, _ in seen.most_common()] or ["0"]
    return ",".join(rest) or "0", other, has_gaps
