"""The names of the folders and the tables in a result of many traits."""

import hashlib
import re
import unicodedata
from collections import Counter

from whinter_cli.io.results.manifest import GXE, WORK_NAME, FolderFormat

LONGEST_NAME = 100
DIGEST_LENGTH = 12
#: Our own files, a table's missing value, Windows's devices, and what `folder_names` makes up.
_RESERVED = re.compile(
    rf"(traits|pairs|exposures|study|model|search|gxe|whinter|report)\..*|{WORK_NAME}|na"
    rf"|(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*-[0-9a-f]{{{DIGEST_LENGTH}}}"
)


def folder_names(traits: list[str]) -> dict[str, str]:
    """A trait's own name if that is safe on any file system and in any locale, and else its
    like with a digest."""
    spellings = Counter(map(str.lower, traits))
    folders = {}
    for trait in traits:
        unaccented = unicodedata.normalize("NFKD", trait).encode("ascii", "ignore").decode()
        plain = re.sub(r"[^\w.-]+", "_", unaccented)[:LONGEST_NAME].strip(".-")
        if plain != trait or spellings[trait.lower()] > 1 or _RESERVED.fullmatch(trait.lower()):
            digest = hashlib.sha256(trait.encode(errors="backslashreplace")).hexdigest()
            plain = f"{plain.replace('.', '_') or 'trait'}-{digest[:DIGEST_LENGTH]}"
        folders[trait] = plain
    return folders


def findings_table(kind: FolderFormat) -> str:
    """The name of the table that gathers every trait's findings."""
    return "exposures" if kind == GXE else "pairs"
