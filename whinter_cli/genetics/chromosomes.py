"""One name for each chromosome, however a file spells it."""

from collections.abc import Callable, Iterable
from functools import cache

HUMAN_AUTOSOMES = 22
#: PLINK numbers these on from the last autosome.
AFTER_AUTOSOMES = ("X", "Y", "XY", "MT")
PSEUDOAUTOSOMAL = ("XY", "PAR1", "PAR2")
#: RefSeq accessions run on from that of chromosome 1: human GRCh37 and 38, human T2T, and mouse.
_REFSEQ_RUNS = ((1, 22), (60925, 22), (67, 19))
_REFSEQ = {
    f"NC_{first + at:06d}": name
    for first, autosomes in _REFSEQ_RUNS
    for at, name in enumerate([*map(str, range(1, autosomes + 1)), "X", "Y"])
} | {"NC_012920": "MT", "NC_005089": "MT"}


def bare_name(name: str) -> str:
    name = name.upper().removeprefix("CHR").removesuffix(".0")
    # Oxford's programs pad a name to two letters, and write NA for an unknown one.
    if name in ("0X", "0Y", "0M"):
        name = name[1:]
    if name in ("NA", "", "."):
        return "0"
    if name.isdecimal() and len(name) < 9:
        return str(int(name))
    return "MT" if name == "M" else _REFSEQ.get(name.partition(".")[0], name)


def highest_number(names: Iterable[str]) -> int:
    return max((int(name) for name in map(bare_name, set(names)) if name.isdecimal()), default=0)


def chromosome_namer(
    present: Iterable[str], autosomes: int | None = None, join_par: bool = True
) -> Callable[[str], str]:
    """With `join_par`, the pseudoautosomal regions are part of X."""
    # Left unsaid, the species is human unless its numbers run past a human's.
    if autosomes is None and highest_number(present) <= HUMAN_AUTOSOMES + len(AFTER_AUTOSOMES):
        autosomes = HUMAN_AUTOSOMES
    later = enumerate(AFTER_AUTOSOMES, autosomes + 1) if autosomes else ()
    numbered = {str(number): name for number, name in later}

    @cache
    def common_name(name: str) -> str:
        name = numbered.get(bare_name(name), bare_name(name))
        return "X" if join_par and name in PSEUDOAUTOSOMAL else name

    return common_name
