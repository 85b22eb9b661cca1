"""The table of what `meta` saw when it compared the cohorts, and the checks that are simple."""

import logging
from typing import Any

import numpy as np

from whinter_cli.errors import InputError
from whinter_cli.io.results.columns import TABLES, Columns
from whinter_cli.meta.alignment import Aligned
from whinter_cli.meta.cohorts import Cohort
from whinter_cli.runtime.progress import listed

log = logging.getLogger(__name__)

#: A pair needs two SNPs, so with fewer than this share of them a third of the pairs are lost.
MOSTLY_MATCHED = 0.8


class Checks:
    def __init__(self) -> None:
        self._rows: list[tuple[Any, ...]] = []

    def add(self, check: str, name: str, value: float | None, seen: str, remedy: str = "") -> None:
        """With a `remedy` it is a warning."""
        self._rows.append((check, name, value, "warning" if remedy else "ok", seen))
        if remedy:
            log.warning("%s: %s. %s", name, seen, remedy)

    def table(self) -> Columns:
        return {name: [row[at] for row in self._rows] for at, name in enumerate(TABLES["checks"])}


def compare_results(cohorts: list[Cohort], checks: Checks) -> None:
    traits = list(dict.fromkeys(cohort.about["trait"] for cohort in cohorts))
    if len(traits) > 1:
        log.warning(
            f"The cohorts' traits have different names: {listed(traits)}. Check that they are one"
            " trait."
        )
    for cohort in cohorts:
        checks.add("family", cohort.name, None, f"was tested with the family {cohort.family}")
        if not cohort.shares_scores:
            checks.add(
                "format",
                cohort.name,
                cohort.about["format_version"],
                "is from an earlier release, so it cannot support the combined checks of the rivals"
                " and of the scale, or the tiers",
                "A finding may then be one that pooled samples would reject. Run it again with this"
                " version.",
            )


def compare_snps(cohorts: list[Cohort], aligned: Aligned, checks: Checks) -> None:
    """A SNP has matched if at least half of the other cohorts have it."""
    others = aligned.has.sum(axis=0) - 1
    for cohort, has in zip(cohorts, aligned.has, strict=True):
        if not others[has].any():
            raise InputError(
                f"{cohort.name}: shares no SNP with another cohort. Check the IDs and the genome"
                " build."
            )
        is_usual = 2 * (others + 1 - has) >= len(cohorts) - 1
        matched = int(np.sum(has & is_usual))
        share = matched / has.sum()
        seen = f"shares {share:.0%} of its {has.sum():,} SNPs with most other cohorts"
        if matched < MOSTLY_MATCHED * is_usual.sum():
            seen += f", and has only {matched / is_usual.sum():.0%} of the SNPs that those have"
        is_poor = matched < MOSTLY_MATCHED * max(has.sum(), is_usual.sum())
        remedy = (
            "A row counts only the cohorts that have its SNPs. Check the genome build, and impute"
            " or prune all cohorts to one list."
        )
        checks.add("SNPs", cohort.name, share, seen, remedy * bool(is_poor))
