"""Notices IDs that R or a spreadsheet has rewritten, and that so no longer match."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

from whinter_cli.runtime.progress import counted

log = logging.getLogger(__name__)

_EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+?\d{1,2}", re.ASCII)
_SIGNED_EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+\d{1,3}", re.ASCII)
_GROUPED = re.compile(r"\d{1,3}([,' ]\d{3})+", re.ASCII)


def _loose(name: str) -> str:
    if _EXPONENT.fullmatch(name):
        name = f"{Decimal(name.replace(',', '.')):f}"
    elif _GROUPED.fullmatch(name):
        name = re.sub(r"\D", "", name)
    name = name.lower().lstrip("0")
    if re.search(r"[^\W\d_]", name):
        name = re.sub(r"[\W_]", "", name)
    if re.fullmatch(r"\d*[.,]\d+", name):
        return name.rstrip("0").rstrip(".,")
    # A spreadsheet keeps 15 digits, and R starts a name that is a number with an X.
    name = name.removeprefix("x").lstrip("0") if re.fullmatch(r"x\d+", name) else name
    return name[:15].ljust(len(name), "0") if name.isdecimal() else name


def as_r_names(names: Iterable[str]) -> dict[str, str]:
    """What R's make.names turns each into, where that is another name and no other's too."""
    rewritten: dict[str, list[str]] = defaultdict(list)
    for name in (name for name in names if not name.isidentifier() or name[0] == "_"):
        start = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
        rewritten[start + re.sub(r"[^\w.]", ".", name)].append(name)
    return {new: old[0] for new, old in rewritten.items() if old != [new] and len(old) == 1}


def twins_by_r(file: str, strangers: set[str], unmatched: set[str]) -> dict[str, str]:
    """For those of a file's IDs that differ from a sample's only as R has rewritten one of them."""
    twins = {new: old for new, old in as_r_names(unmatched).items() if new in strangers}
    twins |= {old: new for new, old in as_r_names(strangers).items() if new in unmatched}
    if twins:
        ours, theirs = next(iter(sorted(twins.items())))
        log.warning(
            f"{file}: {counted(len(twins), 'ID')} matched the genotypes' only as R rewrites names,"
            f" such as '{ours}' and '{theirs}'. They are taken for the same samples."
        )
    return twins


def warn_of_rewritten(file: str, strangers: list[str], unmatched: Iterable[str]) -> None:
    """`strangers` are the file's IDs that the genotypes lack, and `unmatched` the other way."""
    if not strangers:
        return
    twins = {_loose(name): name for name in unmatched}
    # Rounded to a few digits, an ID with an exponent can no longer be traced.
    near = [name for name in strangers if _loose(name) in twins or _SIGNED_EXPONENT.fullmatch(name)]
    if near:
        twin = twins.get(_loose(near[0]))
        example = f"'{near[0]}' and '{twin}'" if twin else f"'{near[0]}'"
        log.warning(
            f"{file}: {counted(len(near), 'ID')} matched nothing for differing from the genotypes'"
            f" IDs only in case, zeros or marks, or for being written as a number, such as"
            f" {example}. R or a spreadsheet may have changed them: save the IDs as text."
        )
