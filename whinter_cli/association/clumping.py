"""Groups terms by LD, so that a signal is tested in full once and reported once.

Two terms are alike if each SNP of one tags its own SNP of the other, as in PLINK's --clump.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.panel import Panel
from whinter_cli.genetics.codings import snps_of


def likeness(panel: Panel, keys: Ints, leads: Ints, reach: np.ndarray | float = 0.0) -> Floats:
    """(key, lead): the lower r2 of the two ends, or 0 unless both tag. Within a lead's `reach` of
    base pairs, any LD beyond chance tags."""
    ends = 1 if np.all(leads[:, 1] < 0) else 2
    snps, places = np.unique(snps_of(keys[:, :ends]), return_inverse=True)
    lead_snps = snps_of(leads[:, :ends])
    r2 = panel.r2(snps[:, None, None], lead_snps)
    is_near = panel.are_near(snps[:, None, None], lead_snps, np.reshape(reach, (-1, 1)))
    near_least = min(constants.NEAR_CHI2 / panel.samples, constants.TAGGING_R2)
    r2[r2 < np.where(is_near, near_least, constants.TAGGING_R2)] = 0
    by_end = r2[places.reshape(-1, ends).T]
    return np.minimum(by_end[0], by_end[-1][:, :, ::-1]).max(axis=2)


def leads_of(panel: Panel, keys: Ints, leads: Ints, lead_z: Floats, distance: float) -> Ints:
    """The place among `leads` of the one that each key tags best, or -1."""
    if not len(leads) or not len(keys):
        return np.full(len(keys), -1)
    alike = likeness(panel, keys, leads, distance * (lead_z >= constants.OVERWHELMING))
    return np.where(alike.max(axis=1) > 0, alike.argmax(axis=1), -1)


def refine(
    panel: Panel,
    rows: np.ndarray,
    order: Ints,
    tiers: Ints,
    test: Callable[[np.void], np.void],
    is_settled: Callable[[Ints], np.ndarray] = lambda places: np.zeros(len(places), bool),
) -> Iterator[np.void]:
    """Replace the approximate rows at `order` by their whole `test`, in turn.

    A row's near copies in its tier take the same correction, in place of their own tests.
    `is_settled` may spare more rows after each test.
    """
    while len(order):
        lead = order[0]
        rough = rows[lead].copy()
        rows[lead] = test(rough)
        yield rows[lead].copy()
        order = order[1:]
        if not len(order):
            return
        alike = likeness(panel, rows["key"][order], rough["key"][None])[:, 0]
        is_copy = (alike >= constants.NEAR_COPY_R2) & (tiers[order] == tiers[lead])
        correct_like(rows, order[is_copy], rough, rows[lead])
        order = order[~is_copy]
        order = order[~is_settled(order)]


def correct_like(rows: np.ndarray, chosen: Ints, rough: np.void, whole: np.void) -> None:
    """Change those rows as the whole test changed the rough one of a pair that they tag."""
    for name in ("effect", "se", "z", "z_alone", "z_signed"):
        if rough[name] and np.isfinite(whole[name] / rough[name]):
            rows[name][chosen] *= whole[name] / rough[name]
    rows["rival"][chosen] = whole["rival"]


def near_copies(panel: Panel, pairs: Ints) -> Ints:
    """The pairs that another cohort could test in place of these, as SNP numbers."""

    def stand_ins(snp: int) -> list[int]:
        near = panel.neighbours(snp, constants.PROXY_WINDOW)
        near = near[near < len(panel)]
        r2 = panel.r2(near, snp)
        best = np.argsort(-r2, kind="stable")[: constants.LISTED_PROXIES]
        return [snp, *near[best][r2[best] >= constants.NEAR_COPY_R2]]

    copies = [each for pair in pairs.tolist() for each in product(*map(stand_ins, pair))]
    ordered = [sorted(each) for each in copies if each[0] != each[1]]
    return np.array(ordered, np.int64).reshape(-1, 2)
