"""What a first round can say, in which each cohort lists only its own best pairs."""

import logging
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.association.testing.tails import z_of
from whinter_cli.io.results.result import Result
from whinter_cli.meta.gathering import Gathered
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

#: A pair this far above the threshold is one that pooled data would find nine times in ten.
WELL_POWERED = 1.28
#: A first round loses little if some cohort lists this share of such pairs.
MOSTLY_LISTED = 0.8


def _shares(folders: list[Result]) -> Floats:
    """Each cohort's weight in the pooled z."""
    sizes = np.array([folder.manifest["samples"]["kept"] for folder in folders])
    return np.sqrt(sizes / sizes.sum())


def _cutoffs(folders: list[Result], top: int | None = None) -> Floats:
    """About the z below which each cohort lists no pair. A list of pairs has none."""
    cutoffs = []
    for about in (folder.manifest for folder in folders):
        share = (top or about["options"]["top"]) / max(about["pairs_searched"], 1)
        cutoffs.append(0.0 if about["options"]["pairs"] else z_of(share))
    return np.array(cutoffs)


def could_pass(gathered: Gathered, folders: list[Result], needed: float) -> Flags:
    """Even if each cohort that did not list the pair was only just short of doing so."""
    signed = np.sign(gathered["effect"]) * gathered["z"]
    is_listed = ~np.isnan(signed)
    shares = _shares(folders) * (gathered.could_test | is_listed)
    # A cohort that screened for several patterns, or whose minor allele is another, can leave out
    # a stronger pair, so the bound is generous.
    unlisted = np.sum(~is_listed * shares * np.maximum(_cutoffs(folders) + 1, needed / 2), axis=1)
    most = np.abs(np.nansum(signed * shares, axis=1)) + unlisted
    return most >= (needed - 1) * np.linalg.norm(shares, axis=1)


def advice(folders: list[Result], needed: float, is_open: Flags, wanted: Path | str) -> list[str]:
    from scipy.special import ndtr

    def share_listed(top: int | None) -> float:
        cutoffs = _cutoffs(folders, top)
        missed = ndtr(cutoffs - (needed + WELL_POWERED) * _shares(folders)) * (cutoffs > 0)
        return float(1 - missed.prod())

    if (share := share_listed(None)) < MOSTLY_LISTED:
        tops = (10**power for power in range(2, 7))
        enough = next((top for top in tops if share_listed(top) >= MOSTLY_LISTED), 10**6)
        log.warning(
            "The cohorts' --top was too small: of the pairs that pooled data would find, only about"
            f" {100 * share:.0f}% are on any cohort's list. Search again with --top {enough}."
        )
    if staged := [
        str(each.name) for each in folders if each.manifest.get("lists_the_top") is False
    ]:
        log.warning(
            f"{listed(staged)}: a staged screen keeps the significant pairs, but loses some of the"
            " weaker ones that a first round needs. Search again with --top, which keeps every row."
        )
    if not is_open.any():
        return []
    return [
        f"{counted(int(is_open.sum()), 'incomplete pair')} could still pass. Have each cohort run"
        f" whinter epistasis --pairs {wanted}, and then run whinter meta on those results."
    ]
