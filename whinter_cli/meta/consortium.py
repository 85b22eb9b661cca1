"""The cohorts of one trait, once they have been compared: all that pairs and exposures share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.analysis.hazards import warn_of_trends
from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.testing.tails import deviates, neglog10_p, p_of
from whinter_cli.association.verdicts import needed_beside_curve
from whinter_cli.io.results.columns import Columns
from whinter_cli.meta import overlap
from whinter_cli.meta.alignment import Aligned
from whinter_cli.meta.checks import Checks, compare_results, compare_snps
from whinter_cli.meta.cohorts import Cohort, require_comparable
from whinter_cli.meta.combining import Scores, combine
from whinter_cli.meta.gathering import Block, Gathered, gather_common_pairs
from whinter_cli.meta.units import Units, compare_units
from whinter_cli.settings.tools import MetaOptions

#: Without common pairs, so many single SNPs show the overlap, of those with no z beyond NULL_Z.
SAMPLED_SNPS = 20_000
NULL_Z = 4.0
#: A cohort's loci are taken to point the other way if their z with the others' is below this.
REVERSED_Z = -5.0

Figures = dict[str, np.ndarray]


@dataclass
class Consortium:
    cohorts: list[Cohort]
    options: MetaOptions
    checks: Checks
    units: Units
    aligned: Aligned
    correlations: Floats

    @classmethod
    def of(cls, cohorts: list[Cohort], options: MetaOptions) -> "Consortium":
        """They count as independent until `find_overlap`."""
        require_comparable(cohorts)
        checks = Checks()
        compare_results(cohorts, checks)
        units = compare_units(cohorts, options, checks)
        aligned = Aligned.of(cohorts)
        compare_snps(cohorts, aligned, checks)
        return cls(cohorts, options, checks, units, aligned, np.eye(len(cohorts)))

    @property
    def shares_scores(self) -> bool:
        return all(cohort.shares_scores for cohort in self.cohorts)

    @cached_property
    def sizes(self) -> Floats:
        return np.array([cohort.samples for cohort in self.cohorts], float)

    @cached_property
    def distance(self) -> float:
        """Within which two SNPs are linked. Small cohorts see less far than the pooled samples
        would, but the farthest of many is a matter of chance."""
        reaches = [cohort.facts["linked_kb"] for cohort in self.cohorts]
        return 1000 * float(np.quantile(reaches, 0.75, method="higher"))

    @cached_property
    def common_pairs(self) -> Floats | None:
        """(pair, cohort), if every cohort has enough of them."""
        if not self.shares_scores:
            return None
        z = gather_common_pairs(self.cohorts, self.aligned)
        return z if np.isfinite(z).sum(axis=0).min() >= overlap.FEWEST_TESTS else None

    def find_overlap(self, by_snp: Gathered) -> None:
        """`by_snp` has tests of single SNPs, for cohorts that have too few pairs in common."""
        z = self.common_pairs
        if z is None:
            step = -(-len(by_snp) // SAMPLED_SNPS)
            block = Block(by_snp, np.arange(len(by_snp))[::step])
            z = np.where(np.isnan(block["effect"]), np.nan, block["z"])
            snps = by_snp.keys[block.terms, 1]
            strongest = np.nan_to_num(np.abs(z)).max(axis=1, initial=0)
            loci = self.clumped(snps, strongest, NULL_Z, len(snps))
            is_near = self.aligned.are_near(snps[:, None], snps[loci], self.distance).any(axis=1)
            z = z[~is_near if np.sum(~is_near) >= overlap.FEWEST_TESTS else strongest < NULL_Z]
        self.correlations = overlap.correlations(z, self.cohorts, self.checks)

    def clumped(self, snps: Ints, z: Floats, needed: float, most: int) -> Ints:
        """The places of the strongest SNPs that pass, of which none is near a stronger one."""
        passing = np.flatnonzero(z >= needed)
        passing = passing[np.argsort(-z[passing], kind="stable")]
        leads: list[int] = []
        while len(passing) and len(leads) < most:
            leads.append(passing[0])
            is_near = self.aligned.are_near(snps[passing], snps[passing[:1]], self.distance)
            passing = passing[~is_near]
        return np.array(leads, np.int64)

    def combined(self, block: Block) -> tuple[Figures, Scores]:
        """The figures that every table has."""
        effects = block["effect"]
        scores = Scores(block["z"], block["weight"], self.correlations)
        signs = np.select([effects > 0, effects < 0, effects == 0], [b"+", b"-", b"0"], b"?")
        figures = combine(effects, block["se"], self.correlations)._asdict()
        figures["direction"] = signs.view(f"S{signs.shape[1]}")[:, 0]
        figures["n_cohorts"] = np.sum(~np.isnan(block["z"]), axis=1)
        return figures | {"z_alone": np.abs(scores.z)}, scores

    def each_block(self, gathered: Gathered, figures: Callable[[Block], Figures]) -> Figures:
        parts = list(map(figures, gathered.blocks()))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def loci_table(self, snps: Ints, effect: Floats, se: Floats, z: Floats) -> Columns:
        figures = {"effect": effect, "se": se, "p": p_of(z), "neglog10_p": neglog10_p(z)}
        return {**self.aligned.columns(snps), **figures, **self.aligned.gene_column(snps)}

    def review_signs(self, snps: Ints, z: Floats) -> None:
        """From the z of the strongest single SNPs as (SNP, cohort). A cohort whose trait runs the
        other way would cancel the others."""
        z = np.nan_to_num(z)
        z = z[self.clumped(snps, np.abs(z).sum(axis=1) / z.shape[1] ** 0.5, NULL_Z, 100)]
        agreement = []
        for own in z.T:
            others = z.sum(axis=1) - own
            spreads = np.linalg.norm(own) * (z.shape[1] - 1) ** 0.5, np.linalg.norm(others)
            agreement.append(float(own @ others / max(*spreads, 1e-9)))
        if min(agreement) < REVERSED_Z:
            self.checks.add(
                "direction",
                self.cohorts[int(np.argmin(agreement))].name,
                min(agreement),
                "its loci have the opposite effects to the other cohorts'",
                "Check that its trait runs the same way, and that its alleles are named rightly.",
            )

    def review_hazards(self, trends: list[dict[str, Any]]) -> None:
        """From each cohort's own trends with time, which it may be too small to show."""
        snps: dict[int, Floats] = {}
        covariates: dict[str, Floats] = {}
        for at, own in enumerate(trends):
            for index, z in own.get("snps", {}).items():
                if (place := int(self.aligned.places(at, np.array(int(index))))) >= 0:
                    sign = -1 if self.aligned.is_swapped[at, place] else 1
                    snps.setdefault(place, np.full(len(trends), np.nan))[at] = sign * z
            for name, z in own.get("covariates", {}).items():
                if not name.startswith("PC"):
                    covariates.setdefault(name, np.full(len(trends), np.nan))[at] = z
        weights = np.sqrt([[each.about["samples"].get("events", 0) for each in self.cohorts]])

        def combined(z: Floats) -> float:
            return float(Scores(z[None], weights, self.correlations).z[0])

        named = {self.aligned.variants.snp[place]: combined(z) for place, z in snps.items()}
        warn_of_trends(named, {name: combined(z) for name, z in covariates.items()})


class Judged(NamedTuple):
    """What pairs and exposures each give to the tables."""

    gathered: Gathered
    #: For each term: its SNPs, its exposure's name or None, and the columns that describe it.
    snps: Ints
    exposures: np.ndarray | None
    figures: Figures
    #: What its p is multiplied by.
    tests: Floats
    verdict: np.ndarray
    #: The terms that are findings, best first, and the one that each other term tags or -1.
    findings: Ints
    lead: Ints
    z_scale: Floats


def beside_rivals(z: Floats, left: Floats, support: Floats, tests: Floats) -> Floats:
    """By the rule of one cohort, a row that could pass keeps what its rivals leave, if they have
    support beside it or leave under half of its chi-square."""
    usual = deviates(constants.USUAL_ALPHA / tests)
    is_admitted = (support > constants.SUPPORTED) | (2 * left**2 < np.fmin(z, usual) ** 2)
    return np.where(is_admitted & (z >= deviates(1 / tests)), left, z)


def clump(
    consortium: Consortium, snps: Ints, groups: Ints, expected: Floats, z: Floats, is_passing: Flags
) -> tuple[Ints, Ints]:
    """The findings, and the one that each other term tags or -1. With no genotypes, a term tags a
    finding of its group if its SNPs are within the reach of LD."""
    lead = np.full(len(snps), -1)
    leads = []
    passing = np.flatnonzero(is_passing)
    passing = passing[np.lexsort((-z[passing], expected[passing]))]
    while len(passing):
        leads.append(best := passing[0])
        orders = (snps[best], snps[best][::-1])
        near = [consortium.aligned.are_near(snps, order, consortium.distance) for order in orders]
        tags: Flags = np.min(near, axis=2).max(axis=0) & (groups == groups[best])
        lead[tags & (lead < 0)] = best
        passing = passing[~tags[passing]]
    lead[leads] = -1
    return np.array(leads, np.int64), lead


def by_own_curves(block: Block, z: Floats, needed: Floats) -> tuple[Floats, Flags]:
    """The z beside a curve, and whether that explains it, from the cohorts' own checks of their own
    findings. It is all that there is for rows which have no shared scores."""
    weights = np.nan_to_num(block["z"]) ** 2
    kept = np.vecdot(weights, np.nan_to_num(block["kept_by_curve"])) / (
        weights.sum(axis=1) + 1e-300
    )
    is_scale = (z * kept < needed_beside_curve(z, needed)) | (block["is_scale"] > 0).any(axis=1)
    return z * kept, is_scale
