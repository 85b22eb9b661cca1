"""Gathers each cohort's rows under one key for each term, with every effect on one allele."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.exposure.scan import SHARED
from whinter_cli.association.pair.shared_scores import FIGURES
from whinter_cli.association.testing.tails import deviates
from whinter_cli.genetics import codings
from whinter_cli.genetics.codings import CODINGS, feature_ids, snps_of
from whinter_cli.meta.alignment import Aligned
from whinter_cli.meta.cohorts import Cohort
from whinter_cli.meta.units import Units
from whinter_cli.runtime.workers import spans

EVIDENCE = ["effect", "se", "neglog10_p", "verdict", "p_scale"]
MAIN = ["main_effect", "main_se", "covariance", "df"]
#: The figures whose sign follows the counted allele.
SIGNED = ("effect", "z", "rival_shift", "curve_shift", "spread_shift")
#: By coding, the one that is 1 less it, or itself, once the other allele is counted.
_MIRRORED = np.array([codings.RECESSIVE, codings.DOMINANT, codings.ADDITIVE, codings.HETEROZYGOTE])
#: A row's own p counts in place of its effect over its se, if its z is under this share of that. A
#: rival or a heavy tail has then taken some of the evidence.
WEAKENED = 0.9
#: Terms x cohorts that are laid out at once.
BLOCK_CELLS = 1 << 17

Rows = dict[str, Any]


@dataclass(frozen=True)
class Gathered:
    """Most terms are in few cohorts, so only a `Block` of them is ever laid out for all."""

    #: For each term: two feature IDs, or an exposure's number and a SNP's place.
    keys: Ints
    #: The cohorts' rows in the order of their terms, with where each term's rows start.
    rows: Rows
    starts: Ints
    cohorts: int

    @classmethod
    def of(cls, parts: list[Rows]) -> "Gathered":
        """It empties the `parts`, which have each cohort's rows with their `key`."""
        sizes = [len(part["key"]) for part in parts]
        keys = np.concatenate([part.pop("key") for part in parts])
        width = keys.max(initial=0) + 1
        placed = np.flatnonzero(keys.min(axis=1) >= 0)
        order = placed[np.argsort(keys[placed] @ [width, 1], kind="stable")]
        starts = np.flatnonzero(np.diff(keys[order] @ [width, 1], prepend=-1))
        rows = {"cohort": np.arange(len(parts), dtype=np.int32).repeat(sizes)[order]}
        for name in list(parts[0]):
            rows[name] = np.concatenate([part.pop(name) for part in parts])[order]
        return cls(keys[order[starts]], rows, np.append(starts, len(order)), len(parts))

    def __len__(self) -> int:
        return len(self.keys)

    def blocks(self) -> Iterator["Block"]:
        every = np.arange(len(self))
        for part in spans(max(len(self), 1), BLOCK_CELLS // self.cohorts):
            yield Block(self, every[part])


class Block:
    """Some terms' figures as (term, cohort), with NaN where a cohort has no row."""

    def __init__(self, gathered: Gathered, terms: Ints):
        self.terms = terms
        self._rows = gathered.rows
        sizes = gathered.starts[terms + 1] - gathered.starts[terms]
        owners = np.arange(len(terms)).repeat(sizes)
        self._places = (
            np.arange(len(owners)) + (gathered.starts[terms] - sizes.cumsum() + sizes)[owners]
        )
        self._cells = owners, self._rows["cohort"][self._places]
        self.is_listed = np.zeros((len(terms), gathered.cohorts), bool)
        self.is_listed[self._cells] = True

    def __getitem__(self, name: str) -> Floats:
        table = np.full(self.is_listed.shape, np.nan)
        table[self._cells] = self._rows[name][self._places]
        return table


def deviates_of(neglog10_p: Floats) -> Floats:
    from scipy.special import ndtri_exp

    return np.abs(ndtri_exp(-neglog10_p * np.log(10) - np.log(2)))


def _own_evidence(table: Rows) -> Rows:
    """For rows with no shared scores. `weight` is that of its z, and `kept_by_curve` is the share
    of its z that the cohort's own curve left."""
    z = deviates_of(table["neglog10_p"])
    ratio = table["effect"] / table["se"]
    weakened = np.where(table["effect"] < 0, -z, z)
    is_specific = np.isin(table["verdict"], ("interaction", "linked"))
    is_curved = ~is_specific & ~np.isnan(table["p_scale"])
    return {
        "effect": table["effect"],
        "se": table["se"],
        "z": np.where(z >= WEAKENED * np.abs(ratio), ratio, weakened),
        "weight": 1 / table["se"],
        "kept_by_curve": np.where(is_curved, deviates(table["p_scale"]) / (z + 1e-9), 1).clip(0, 1),
        "is_scale": table["verdict"] == "scale",
    }


def _on_one_scale(rows: Rows, sign: Floats, factor: Floats | float) -> Rows:
    """`factor` multiplies each effect."""
    rows |= {name: sign * rows[name] for name in SIGNED if name in rows}
    rows["weight"] = rows["weight"] / factor
    return rows | {name: factor * rows[name] for name in ("effect", "se")}


def _pair_keys(aligned: Aligned, at: int, table: Rows) -> tuple[Ints, Floats]:
    """With the sign that puts each effect on the list's alleles. A pair that the cohort lacks has
    a row with no index. A table with no codings is of allele counts."""
    places = aligned.places(at, np.column_stack([table["index1"], table["index2"]]))
    coded = np.full(places.shape, codings.ADDITIVE)
    if "coding1" in table:
        names = np.column_stack([table["coding1"], table["coding2"]])
        coded = (names[..., None] == CODINGS).argmax(axis=2)
    is_swapped = np.append(aligned.is_swapped[at], False)[places]
    sign = np.prod(np.where(is_swapped & (coded != codings.HETEROZYGOTE), -1.0, 1.0), axis=1)
    keys = feature_ids(places, np.where(is_swapped, _MIRRORED[coded], coded))
    return np.sort(keys, axis=1), sign


def gather_pairs(cohorts: list[Cohort], aligned: Aligned, units: Units) -> Gathered:
    parts = []
    for at, cohort in enumerate(cohorts):
        names = [*EVIDENCE, "index1", "index2", "coding1", "coding2", "r2"]
        table = cohort.result.arrays("pairs", names)
        keys, sign = _pair_keys(aligned, at, table)
        aligned.review_strands(at, cohort.name, snps_of(keys[keys >= 0]))
        rows = {name: np.full(len(keys), np.nan) for name in FIGURES}
        rows |= _own_evidence(table) | {"r2": table["r2"]}
        rows = {name: np.array(column) for name, column in rows.items()}
        if cohort.shares_scores:  # They are for the table's first rows.
            scores = cohort.result.arrays("scores", cohort.shared_figures)
            scores["weight"] = 1 / scores["se"]
            is_own = ~np.isnan(table["se"][: len(scores["se"])])
            for name in ("effect", "se"):  # Its own table may have a better estimate.
                scores[name] = np.where(is_own, table[name][: len(is_own)], scores[name])
            for name, column in scores.items():
                rows[name][: len(column)] = column
        parts.append(_on_one_scale(rows, sign, 1 / units.of_trait[at]) | {"key": keys})
    return Gathered.of(parts)


def gather_common_pairs(cohorts: list[Cohort], aligned: Aligned) -> Floats:
    """(pair, cohort): the z of the pairs that most cohorts have picked."""
    parts = []
    for at, cohort in enumerate(cohorts):
        table = cohort.result.arrays("common_pairs", ["index1", "index2", "z"])
        keys, sign = _pair_keys(aligned, at, table)
        parts.append({"key": keys, "z": sign * table["z"]})
    gathered = Gathered.of(parts)
    return Block(gathered, np.flatnonzero(np.diff(gathered.starts) > len(cohorts) / 2))["z"]


def gather_single_snps(cohorts: list[Cohort], aligned: Aligned, units: Units) -> Gathered:
    """As if by the exposure 0."""
    parts = []
    for at, cohort in enumerate(cohorts):
        table = cohort.result.arrays("single_snps", ["index", "effect", "se", "neglog10_p"])
        places = aligned.places(at, table["index"])
        z = np.sign(table["effect"]) * deviates_of(table["neglog10_p"])
        rows = {"effect": table["effect"], "se": table["se"], "z": z, "weight": 1 / table["se"]}
        sign = np.where(aligned.is_swapped[at, places], -1.0, 1.0)
        rows = _on_one_scale(rows, sign, 1 / units.of_trait[at])
        rows = {name: column.astype(np.float32) for name, column in rows.items()}
        parts.append(rows | {"key": np.column_stack([0 * places, places])})
    return Gathered.of(parts)


def gather_exposures(
    cohorts: list[Cohort], aligned: Aligned, units: Units, exposures: list[str]
) -> Gathered:
    parts = []
    for at, cohort in enumerate(cohorts):
        shared = ["z", *SHARED]
        names = [*EVIDENCE, *MAIN, "index", "exposure", *shared * cohort.shares_scores]
        table = cohort.result.arrays("exposures", names)
        places = aligned.places(at, table["index"])
        aligned.review_strands(at, cohort.name, places)
        numbers = (table["exposure"][:, None] == np.array(exposures, object)).argmax(axis=1)
        rows = {name: np.full(len(places), np.nan) for name in shared} | _own_evidence(table)
        rows |= {name: table[name] for name in (*MAIN, *shared) if name in table}
        origin, unit = np.array([units.of_exposure(at, name) for name in exposures])[numbers].T
        _move_main_effects(rows, origin, unit, units.of_trait[at])
        has_sign = np.array([len(cohort.facts["labels"].get(name, ())) < 3 for name in exposures])
        sign = np.where(aligned.is_swapped[at, places], -1.0, 1.0)
        of_allele = {name: sign * rows[name] for name in ("main_effect", "effect_along")}
        rows = _on_one_scale(rows, np.where(has_sign[numbers], sign, 1), unit / units.of_trait[at])
        parts.append(rows | of_allele | {"key": np.column_stack([numbers, places])})
    return Gathered.of(parts)


def _move_main_effects(rows: Rows, origin: Floats, unit: Floats, trait_unit: float) -> None:
    """To where the exposure is at its `origin`, and to the new units."""
    slope, variance, covariance = np.nan_to_num(
        [rows["effect"], rows["se"] ** 2, rows["covariance"]]
    )
    origin = origin * ~np.isnan(rows["covariance"])
    moved = rows["main_se"] ** 2 + origin * (2 * covariance + origin * variance)
    rows["main_effect"] = (rows["main_effect"] + origin * slope) / trait_unit
    rows["main_se"] = np.sqrt(moved.clip(min=0)) / trait_unit
    rows["covariance"] = (rows["covariance"] + origin * variance) * unit / trait_unit**2
