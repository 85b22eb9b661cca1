"""Keeps names from users' files from acting as formulas, separators or terminal commands."""

import re
from collections.abc import Collection
from urllib.parse import quote

_CONTROL = r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]"
# A spreadsheet may split a line at commas or semicolons too, so a cell can start after either.
_UNSAFE = re.compile(rf"{_CONTROL}|%(?=[0-9A-Fa-f]{{2}})|(?:^|(?<=[,; ]))[=+\-@\"]")
_SUSPECT = re.compile(r"[^A-Za-z0-9_.:]")
_HARMLESS = re.compile(r"[+-]?\d*\.?\d*", re.ASCII)


def escape_cell(text: str) -> str:
    """Percent-encode what is unsafe in a table. URL-decoding gives the text back."""
    if not _UNSAFE.search(text) or _HARMLESS.fullmatch(text):
        return text
    return _UNSAFE.sub(lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), text)


def unsafe(texts: Collection[str]) -> Collection[str]:
    """Those that `escape_cell` may change. One search of them all usually shows that none is."""
    return texts if _SUSPECT.search("".join(texts)) else ()


def escape_message(text: str) -> str:
    """Percent-encode control characters in a line meant for a terminal or a log."""
    return re.sub(_CONTROL, lambda found: quote(found[0], safe=""), text)
