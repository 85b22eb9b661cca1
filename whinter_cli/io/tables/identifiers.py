"""Notices IDs that R or a spreadsheet has rewritten, and that so no longer match."""

import logging
import re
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
    if re.fullmatch(r"\d*[.,]\d+", name):
        return name.rstrip("0").rstrip(".,")
    # A spreadsheet keeps 15 digits, and R starts a name that is a number with an X.
    name = name.removeprefix("x").lstrip("0") if re.fullmatch(r"x\d+", name) else name
    return name[:15].ljust(len(name), "0") if name.isdecimal() else name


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
            f" IDs only in case or zeros, or for being written as a number, such as {example}. R or"
            " a spreadsheet may have changed them: save the IDs as text."
        )
