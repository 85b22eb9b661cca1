"""Gathers each cohort's rows under one key for each term, with every effect on one allele."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association.testing.tails import deviates
from whinter_cli.errors import InputError
from whinter_cli.genetics import codings
from whinter_cli.genetics.codings import CODINGS, feature_ids, snps_of
from whinter_cli.io.results.result import Result
from whinter_cli.meta.cohorts import SNP_COLUMNS, Aligned, deviates_of, kept_snps

EVIDENCE = ["effect", "se", "neglog10_p", "verdict", "p_scale"]
MAIN = ["main_effect", "main_se", "covariance", "df"]
#: By coding, the one that is 1 less it, or itself, once the other allele is counted.
_MIRRORED = np.array([codings.RECESSIVE, codings.DOMINANT, codings.ADDITIVE, codings.HETEROZYGOTE])


@dataclass(frozen=True)
class Gathered:
    aligned: Aligned
    #: For each term: two feature IDs, or an exposure's number and a SNP's.
    keys: Ints
    #: For each of the cohorts' rows: its term, its cohort, and its figures.
    terms: Ints
    cohorts: Ints
    rows: dict[str, np.ndarray]
    #: (term, cohort): whether the cohort has its SNPs.
    could_test: Flags
    exposures: list[str]

    @classmethod
    def of(cls, aligned: Aligned, parts: list[dict[str, Any]], exposures: list[str]) -> "Gathered":
        rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        cohorts = np.arange(len(parts)).repeat([len(part["key"]) for part in parts])
        is_placed = rows["key"].min(axis=1) >= 0
        rows = {name: column[is_placed] for name, column in rows.items()}
        width = len(CODINGS) * len(aligned.snps)
        numbers, terms = np.unique(rows["key"] @ [width, 1], return_inverse=True)
        keys = np.column_stack(np.divmod(numbers, max(width, 1)))
        snps = keys[:, 1:] if exposures else snps_of(keys)
        could_test = aligned.index[:, snps].min(axis=2).T >= 0
        return cls(aligned, keys, terms, cohorts[is_placed], rows, could_test, exposures)

    @property
    def snps(self) -> Ints:
        return self.keys[:, 1:] if self.exposures else snps_of(self.keys)

    def by_cohort(self, values: np.ndarray, absent: float = np.nan) -> Floats:
        """(term, cohort), from a value for each of the cohorts' rows."""
        table = np.full(self.could_test.shape, absent)
        table[self.terms, self.cohorts] = values
        return table

    def __getitem__(self, name: str) -> Floats:
        return self.by_cohort(self.rows[name])


def _evidence(table: dict[str, Any], sign: Floats) -> dict[str, Any]:
    z = deviates_of(table["neglog10_p"])
    is_specific = np.isin(table["verdict"], ("interaction", "linked"))
    is_curved = (table["verdict"] == "scale") | (~is_specific & ~np.isnan(table["p_scale"]))
    return {
        "effect": sign * table["effect"],
        "se": table["se"],
        "z": z,
        "z_scale": np.where(is_curved, np.minimum(deviates(table["p_scale"]), z), z),
        "is_scale": table["verdict"] == "scale",
        "is_linked": table["verdict"] == "linked",
    }


def gather_pairs(folders: list[Result]) -> Gathered:
    names = [*EVIDENCE, "index1", "index2", "coding1", "coding2", "r2"]
    tables = [folder.arrays("pairs", names) for folder in folders]
    # A pair that a cohort lacks has a row with no index.
    indices = [np.column_stack([table["index1"], table["index2"]]) for table in tables]
    kept = [kept_snps(folder.arrays("single_snps", SNP_COLUMNS)) for folder in folders]
    aligned = Aligned.of(folders, kept, [index.ravel() for index in indices])
    parts = []
    for at, (table, index) in enumerate(zip(tables, indices, strict=True)):
        places = aligned.places(at, index)
        coding_names = np.column_stack([table["coding1"], table["coding2"]])
        coded = (coding_names[..., None] == CODINGS).argmax(axis=2)
        is_swapped = np.append(aligned.is_swapped[at], False)[places]
        sign = np.prod(np.where(is_swapped & (coded != codings.HETEROZYGOTE), -1.0, 1.0), axis=1)
        keys = feature_ids(places, np.where(is_swapped, _MIRRORED[coded], coded))
        parts.append(_evidence(table, sign) | {"key": np.sort(keys, axis=1), "r2": table["r2"]})
    return Gathered.of(aligned, parts, [])


def gather_exposures(folders: list[Result]) -> Gathered:
    labels: dict[str, tuple[list[str], Result]] = {}
    for folder in folders:
        for name, levels in folder.manifest["evidence"]["labels"].items():
            first, other = labels.setdefault(name, (levels, folder))
            if first != levels and min(len(first), len(levels)) <= 2:
                raise InputError(
                    f"{folder.name}: the exposure '{name}' has other labels than in {other.name},"
                    " so its effects cannot be compared. Code it alike in every cohort."
                )
    if sum(len(folder.manifest["evidence"]["labels"]) for folder in folders) == len(labels):
        raise InputError(
            f"no two cohorts share an exposure: {', '.join(labels)}. Name it alike in every cohort."
        )
    names = [*EVIDENCE, *MAIN, *SNP_COLUMNS, "exposure"]
    tables = [folder.arrays("exposures", names) for folder in folders]
    kept = [kept_snps(table) for table in tables]
    aligned = Aligned.of(folders, kept, [table["index"] for table in tables])
    parts = []
    for at, table in enumerate(tables):
        places = aligned.places(at, table["index"])
        sign = np.where(aligned.is_swapped[at][places], -1.0, 1.0)
        numbers = (table["exposure"][:, None] == np.array(list(labels), object)).argmax(axis=1)
        main = {name: table[name] for name in MAIN} | {"main_effect": sign * table["main_effect"]}
        parts.append(_evidence(table, sign) | main | {"key": np.column_stack([numbers, places])})
    return Gathered.of(aligned, parts, list(labels))
