"""Weighs the ways to read a table: which column has the samples, how it lies, and how it is coded.

Each question has some readings, and the evidence leaves some of them standing. `settle` takes the
one that is left and logs it. Where two are left, it stops and names the option that decides.
"""

import logging
import re
from collections import Counter
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from whinter_cli.errors import InputError
from whinter_cli.io.tables.layout import IID_NAMES, ROW_TITLES
from whinter_cli.io.tables.roles import is_parent, is_pedigree, plain_name

log = logging.getLogger(__name__)

#: A column is a rival for the IDs if it names this share of the samples that the best one does.
RIVAL = 0.9
_SAMPLE_TITLE = re.compile(
    r"(germplasm|geno(type)?|gen|g|line|entry|accession|variety|cultivar|clone|hybrid|strain|taxa"
    r"|taxon|animal|mouse|plant|tree|ril|patient|person|participant|subject|individual|ind|sample)"
    r"(i?d|name|no|num|number|code)?"
)
_OTHER_TITLE = re.compile(
    r"(plot|row|col(umn)?|range|block|rep(licate)?|pot|well|cage|order|index|obs(ervation)?|record"
    r"|visit)(i?d|name|no|num|number)?|unnamed:0|1|x?"
)
MARKER_TITLE = re.compile(r"(snp|marker|locus|variant|rs|allele|clone(?=id))s?(id|name)?")
_MARKER_NAME = re.compile(r"(rs|ss|snp|ax-|affx-|chr)\d|s\w{1,3}_\d{3}|\w+:\d{3}", re.IGNORECASE)
HIGHEST_PLOIDY = 8
#: A cross's two homozygotes are about as common as each other. The rarer has at least this share.
BALANCED = 1 / 3
_FOR_UNKNOWN = "MNOUXZ"


def settle(file: str, question: str, readings: Mapping[str, str], option: str) -> str:
    """`readings` have the option's value for each, and what it means. Returns that value."""
    if len(readings) > 1:
        choices = " or ".join(
            f"{meaning} ({option} {value})" for value, meaning in readings.items()
        )
        raise InputError(f"{file}: {question} may be {choices}. Pass the one that is right.")
    ((value, meaning),) = readings.items()
    log.info("%s: %s: %s", file, question, meaning)
    return value


def id_column(file: str, columns: Mapping[str, list[str]], ids: Container[str]) -> str | None:
    """The title of the one among these that holds the samples, or None if none names any.

    Columns that name as many samples, but in other rows, are told apart by their titles.
    """
    found = {title: len({c for c in cells if c in ids}) for title, cells in columns.items()}
    if not (most := max(found.values(), default=0)):
        return None
    rivals = [title for title in columns if found[title] >= RIVAL * most]
    rivals.sort(key=lambda title: (-_title_rank(title), -found[title]))
    best = rivals[0]
    others = [title for title in rivals if _differ(columns[title], columns[best], ids)]
    tied = [title for title in others if _title_rank(title) == _title_rank(best)]
    readings = {title: f"column '{title}'" for title in (best, *tied)}
    if others and not tied and _title_rank(others[0]) >= 0:
        log.warning(
            f"{file}: '{others[0]}' also holds the samples' IDs, in other rows. If '{best}' is not"
            f" the right column, pass --id-col {others[0]}."
        )
    return settle(file, "the samples' IDs", readings, "--id-col")


def _differ(one: list[str], other: list[str], ids: Container[str]) -> bool:
    return any(a != b and a in ids and b in ids for a, b in zip(one, other, strict=True))


def _title_rank(title: str) -> int:
    """Whether it is that of samples, says nothing, or is that of something else."""
    plain = plain_name(title)
    if plain != "id" and (plain in IID_NAMES or _SAMPLE_TITLE.fullmatch(plain)):
        return 2
    if plain in ("id", "name"):
        return 1
    return -1 if _OTHER_TITLE.fullmatch(plain) or is_parent(title) or is_pedigree(title) else 0


class Known(NamedTuple):
    """Names from the other files of the run."""

    samples: Container[str] = ()
    snps: Container[str] = ()


def samples_in(
    file: str, title: str, down: list[str], across: list[str], known: Known, stored: str | None
) -> str:
    """`rows` or `columns`, for a table whose corner has this `title`. Names that another file has
    count most, then the title, and then the look of the names."""
    plain = plain_name(title)

    def share(names: list[str], among: Container[str]) -> float:
        return float(np.mean([name in among for name in names]))

    def seem_snps(names: list[str]) -> float:
        return float(np.mean([bool(_MARKER_NAME.match(name)) for name in names]))

    is_of_samples = plain in {*IID_NAMES, *ROW_TITLES, "<marker>", "gid"} - {"id", "name"}
    by_looks = seem_snps(across) - seem_snps(down)
    leads = [
        share(across, known.snps) - share(down, known.snps),
        round(share(down, known.samples) - share(across, known.samples)),
        is_of_samples - bool(MARKER_TITLE.fullmatch(plain)),
        {"rows": 1, "columns": -1}.get(stored or "", 0),
        by_looks * (abs(by_looks) > 0.5),
        share(down, known.samples) - share(across, known.samples),
    ]
    if not (lead := next(filter(None, leads), 0)):
        lead = -1 if len(down) > 3 * len(across) else 1
        log.warning(
            f"{file}: only its shape shows that the samples are its {_side(lead)}. If they are not,"
            f" pass --samples-in {_side(-lead)}."
        )
    side = _side(lead)
    log.info("%s: read with a row for each %s", file, "sample" if side == "rows" else "SNP")
    return side


def _side(lead: float) -> str:
    return "rows" if lead > 0 else "columns"


def count_range(file: str, sizes: Counter[int], stored: str | None, is_scored: bool) -> str:
    """LOW:HIGH, from the cells at each whole value. A stray cell changes nothing.

    Zeros and ones fit three ranges. A fit is the same under any, but a score is not, so a model's
    own range holds wherever the values allow it.
    """
    common = {value for value, size in sizes.items() if size > 1e-4 * sizes.total() + 1}
    high = 2
    while high < HIGHEST_PLOIDY and (high + 1 in common or (high % 2 and sizes[high + 1])):
        high += 1
    reading = f"0:{high}" if common - {-1, 0, 1} else "-1:1" if -1 in common else "0:1"
    if stored:
        low, top = map(int, stored.split(":"))
        # Among counts from 0, a -1 may stand for a missing call.
        if all(low <= value <= top for value in common - ({-1} if 2 in common else set())):
            reading = stored
    elif is_scored and reading == "0:1":
        log.warning(
            f"{file}: the counts run from 0 to 1, so each is doubled, as for inbred lines. If 1 is"
            " a heterozygote, pass --counts 0:2."
        )
    meaning = f"from {reading.replace(':', ' to ')}, for none to all of the allele"
    return settle(file, "the counts", {reading: meaning}, "--counts")


def genotype_codes(file: str, sizes: Counter[str], stored: str | None) -> str:
    """The words for the three genotypes, with commas, from the cells that have each word."""
    seen = set(sizes)
    paired = sorted(
        set("".join(word for word in seen if len(word) == 2 and word.isalpha())) - {"Y"}
    )
    letters = sorted(seen - {"H"}, key=lambda word: -sizes[word])
    readings = ["A,H,B"]
    if stored and seen <= {*stored.split(",")}:
        readings = [stored]
    elif len(paired) == 2:
        first, second = paired
        readings = [f"{2 * first},{first}{second},{2 * second}"]
    elif all(word.lstrip("-").isdecimal() for word in letters[:2]) and letters:
        lowest = -1 if "-1" in seen and "2" not in seen else 0 if "0" in seen else 1
        readings = [f"{lowest},{lowest + 1},{lowest + 2}"]
    elif len(letters) == 2 and seen - {"H"} != {"A", "B"} and all(map(str.isalpha, letters)):
        commoner, rarer = letters
        readings = ["{},H,{}".format(*sorted(letters))]
        if "H" in seen and _may_be_missing(rarer, sizes[rarer], sizes["H"], sizes[commoner]):
            readings.append(f"{commoner},H,{'A' if commoner == 'B' else 'B'}")
            meanings = "the other homozygote", "a missing call"
            return settle(file, f"'{rarer}'", dict(zip(readings, meanings, strict=True)), "--codes")
    elif len(letters) == 1 and letters[0] not in "AB" and letters[0].isalpha():
        readings = [f"{letters[0]},H,B"]
    words = readings[0].split(",")
    meaning = f"{words[0]} and {words[2]} for the homozygotes, and {words[1]} between them"
    return settle(file, "the genotypes", {readings[0]: meaning}, "--codes")


def _may_be_missing(letter: str, size: int, heterozygotes: int, homozygotes: int) -> bool:
    """Whether the rarer of two letters may be a backcross's missing call. A homozygote is at least
    as common as Hardy and Weinberg's proportions make it."""
    expected = heterozygotes**2 / (4 * homozygotes)
    return size < BALANCED * homozygotes and (letter in _FOR_UNKNOWN or size < expected / 2)
