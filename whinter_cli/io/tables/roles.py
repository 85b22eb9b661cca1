"""Tells the columns that hold parents or sex from those that may hold a trait."""

import re
from collections.abc import Container

from whinter_cli.genetics.cohort import sex_codes
from whinter_cli.io.tables.numbers import is_missing, looks_numeric

_PARENT = r"(father|mother|dad|mom|mum|sire|dam|pat|mat|paternal|maternal|parent[12ab]?)"
# Alone, these could be traits: fat, for one.
_SHORT = r"(fat|fath|moth|fa|mo|pa|ma|p|m)"
_ID = r"(i?id|code|name|no|num|number)"
_PEDIGREE = re.compile(
    rf"[fis]id|(fam|family|ped|pedigree){_ID}?|{_PARENT}s?{_ID}?|{_SHORT}i?id|{_ID}(of)?{_PARENT}"
)
_SEX = re.compile(
    r"(snp|ped|genetic|reported|selfreported|inferred|imputed|biological)?(sex|gender)"
    r"(code|id|mf|atbirth|[^a-z].*)?|(is)?(fe)?male"
)
_FAM_NAME = re.compile(r"\.(t?fam|ped)(\.(gz|zst|txt))?( \(as stored by preprocess\))?$")


def plain_name(cell: str) -> str:
    # R reads the header #FID as X.FID.
    return re.sub(r"^x\.(?=[fi]id$)|[#\s._'-]", "", cell.lower())


def is_pedigree(name: str) -> bool:
    return bool(_PEDIGREE.fullmatch(plain_name(name)))


def is_parent(name: str) -> bool:
    return is_pedigree(name) and not re.match(r"[fis]id|fam|ped", plain_name(name))


def is_family(name: str) -> bool:
    return (is_pedigree(name) and not is_parent(name)) or plain_name(name) == "id1"


def is_sex(name: str) -> bool:
    return bool(_SEX.fullmatch(plain_name(name)))


def is_named_like_fam(file_name: str) -> bool:
    return bool(_FAM_NAME.search(file_name))


def looks_like_pedigree(
    fathers: list[str], mothers: list[str], sexes: list[str], ids: Container[str]
) -> bool:
    """Whether three columns hold what the third to fifth of a .fam do."""

    def is_unknown(cell: str) -> bool:
        return cell in ("0", "-9") or is_missing(cell)

    kinds = list(set(sexes))
    coded = zip(kinds, sex_codes(kinds), strict=True)
    if not all(code or is_unknown(cell) for cell, code in coded):
        return False
    dads = {cell for cell in set(fathers) if not is_unknown(cell)}
    mums = {cell for cell in set(mothers) if not is_unknown(cell)}
    parents = dads | mums
    strangers = [cell for cell in parents if cell not in ids]
    if dads & mums or any(looks_numeric(cell) and not cell.isdecimal() for cell in strangers):
        return False
    couples = set(zip(fathers, mothers, strict=True))
    if not parents:
        return "0" in fathers
    if min(len(dads), len(mums)) < 2:
        return bool(dads and mums) and not strangers
    # Founders lack both parents, and children share both. Two measurements do neither.
    lacking = [is_unknown(father) + is_unknown(mother) for father, mother in couples]
    if 2 in lacking and not strangers:
        return True
    fewer, more = sorted([len(dads), len(mums)])
    is_paired = len(couples) <= 1.3 * more + 1 and fewer > 4
    return is_paired and len(couples) <= 0.75 * len(fathers)
