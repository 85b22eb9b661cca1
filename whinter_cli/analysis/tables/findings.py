"""Turns verdicts into tables, and into plain lines."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.analysis.hazards import hazard_trends
from whinter_cli.analysis.setup import Analysis, Baseline
from whinter_cli.analysis.tables.terms import (
    coding_columns,
    other_alleles,
    rival_names,
    snp_columns,
    term_columns,
    term_name,
)
from whinter_cli.arrays import Floats
from whinter_cli.association.constants import MOST_FINDINGS
from whinter_cli.association.loci import Loci
from whinter_cli.association.pair.null_pairs import null_pairs
from whinter_cli.association.pair.power import POWER, detectable, shares_of
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.testing.tails import lod, neglog10_p, p_of
from whinter_cli.association.verdicts import Verdicts, scale_caveat
from whinter_cli.genetics.codings import effects_per_allele
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import SMALLEST_SHOWN, describe_terms, group_means
from whinter_cli.io.results.columns import Columns
from whinter_cli.lmm.design import Scale
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.analysis import MOST_DRAWN, MOST_NAMED

log = logging.getLogger(__name__)

EVIDENCE_COLUMNS = ["effect", "se", "p", "p_adjusted", "tier", "verdict", "lead", "variance"]
EVIDENCE_COLUMNS += ["neglog10_p", "rival", "q", "p_scale"]
LOCUS_CODINGS = ("additive", "heterozygote")
QUANTILES = 400
#: A lambda is far from 1 beyond this factor.
FAR_LAMBDA = 1.2
#: Loci all but decide who is a case if they explain this share of the deviance.
DECISIVE = 0.3
#: For each verdict that the summary names pair by pair: its noun, and what the reader must know.
FINDINGS = {
    "interaction": ("interaction", ""),
    "linked": ("linked pair", ", which one untyped variant could explain"),
    "scale": ("significant pair", ", which a curve in the trait's scale explains"),
    "opposite": ("significant pair", " with the opposite sign, which is no replication"),
}
OTHERS = {
    "proxy": "in LD with a reported pair",
    "single_snp": "only standing in for a single SNP",
    "none": "with no evidence",
    "untestable": "untestable",
}
MASKING_HINT = (
    "The loci all but decide who is a case, and then the log odds cannot show one gene masking"
    " another. To test the share of cases instead, pass --family gaussian."
)
STAGED_SCREEN = "The screen was staged, which loses at most 1 in 100 of the pairs that just pass"
FULL_SCREEN = "The screen was full, so it looked at every sample for every pair"
PATTERN_WORDS = {
    "dominant": "at least one {0}",
    "recessive": "two copies of {0}",
    "additive": "each copy of {0}",
    "heterozygote": "the genotype {0}/{1}",
}


class Evidence(NamedTuple):
    tables: dict[str, Columns]
    #: The result in words, and for the manifest in numbers.
    summary: list[str]
    facts: dict[str, Any] | None

    def about(self) -> dict[str, Any]:
        return {"summary": self.summary, "evidence": self.facts}


class TestedPairs(NamedTuple):
    """Its verdicts are for the standard trait. Its tables are in the trait's own unit."""

    analysis: Analysis
    baseline: Baseline
    tests: PairTests
    verdicts: Verdicts
    curve: Floats | None
    #: For a search, the share of the samples that its screen looked at first.
    looked_at: float | None = None

    def in_own_unit(self) -> Verdicts:
        unit = self.analysis.study.scale.unit
        verdicts = self.verdicts
        return replace(verdicts, effect=unit * verdicts.effect, se=unit * verdicts.se)

    def evidence_columns(self) -> Columns:
        verdicts = self.in_own_unit()
        snps = self.analysis.dataset.all_snps
        columns: Columns = {name: getattr(verdicts, name) for name in EVIDENCE_COLUMNS}
        columns["lead"] = [term_name(pair, snps) or None for pair in verdicts.lead.tolist()]
        columns["rival"] = rival_names(verdicts.rival, snps, self.baseline.design.names)
        return columns

    def table(self) -> Columns:
        verdicts = self.in_own_unit()
        dataset = self.analysis.dataset
        snps = dataset.snps
        keys = verdicts.keys
        residual = self.baseline.residual
        figures = describe_terms(keys, residual, snps, dataset.genotypes, self.analysis.workers)
        del figures["flag"]
        names = term_columns(verdicts.pairs, snps) | other_alleles(verdicts.pairs, snps)
        table = names | coding_columns(keys) | self.evidence_columns() | {**figures}
        return table | {"effect_per_allele": effects_per_allele(verdicts.effect, keys)}

    def evidence(
        self, opening: list[str], pair_lines: list[str], draw_all: bool = False
    ) -> Evidence:
        """Without `draw_all`, only the significant pairs get their means by genotype."""
        tests = self.tests
        model = tests.model
        loci = model.loci
        snps = self.analysis.dataset.all_snps
        scale = self.analysis.study.scale
        shares = shares_of(tests, self.verdicts)
        strongest = loci.snps[np.argsort(-loci.estimates[:, 2], kind="stable")]
        names = [term_name([snp], snps) for snp in strongest.tolist()]
        counting = f"{len(names) or 'No'} {'locus' if len(names) == 1 else 'loci'}"
        named = f": {listed(names, MOST_NAMED)}" if names else ""
        lines = [*opening, f"{counting}{named}.", *pair_lines]
        parts = [f"the loci explain {shares.loci:.1%}", f"the pairs {shares.pairs:.1%}"]
        if model.relatedness.kinship:
            parts.append(f"the polygenic effect {shares.polygenic:.1%}")
        lines.append(f"Of the trait's {model.family.spread}, {', '.join(parts)}.")
        if model.family.name == "binomial" and shares.loci >= DECISIVE:
            lines.append(MASKING_HINT)
        singles = model.single_snps()
        tables: dict[str, Columns] = {
            "loci": loci_table(loci, snps, scale),
            "single_snps": snp_columns(np.arange(len(singles)), snps)
            | _estimates(singles["effect"], singles["se"], singles["z"], scale)
            | {"other_allele": snps.variants.other[: len(singles)]},
            "genotype_means": self._genotype_means(MOST_DRAWN if draw_all else 0),
        }
        facts = {
            "family": model.family.name,
            "polygenic_share": model.null.polygenic.h2,
            "linked_kb": tests.linkage_distance / 1000,
            "locus_threshold": loci.threshold,
            "tier_factors": tests.thresholds.tests.tolist(),
            "explained": shares._asdict(),
            "detectable_variance": detectable(tests).share,
            "curve": curve_facts(self.curve, scale),
            "pcs": (np.flatnonzero(model.relatedness.is_used) + 1).tolist(),
            "genomes": len(model.family),
            "single_snp_quantiles": quantiles(singles["z"]),
        }
        if model.family.name == "cox":
            found = self.verdicts[self.verdicts.is_significant]
            terms = [tests.term(key).columns for key in found.keys[:MOST_FINDINGS].tolist()]
            paired = found.pairs[:MOST_FINDINGS]
            names = self.baseline.design.names
            facts["hazard_trends"] = hazard_trends(model, names, snps, paired, terms)
        if self.looked_at:
            facts |= {"screen": "staged" if self.looked_at < 1 else "full"}
            facts |= {"first_look": self.looked_at}
        if sampled := null_pairs(tests):
            facts["pair_lambda"] = sampled.inflation
            facts["pair_quantiles"] = quantiles(sampled.z)
            pairs = f"{len(sampled.z):,} random unlinked pairs"
            lines.append(f"The genomic-control lambda of {pairs} is {sampled.inflation:.2f}.")
            _review_lambda(sampled.inflation, len(sampled.z))
        return Evidence(tables, lines, facts)

    def pair_lines(self, encoding: str | None, with_power: bool) -> list[str]:
        """`encoding` is the one that was searched, or None where each pair came with its own."""
        ordered = self.verdicts.best(len(self.verdicts.pairs))
        snps = self.analysis.dataset.all_snps
        lines = []
        for verdict, (noun, caveat) in FINDINGS.items():
            rows = np.flatnonzero(ordered.verdict == verdict).tolist()
            if named := [_in_words(ordered, row, snps, encoding != "dominant") for row in rows]:
                names = listed(named, MOST_NAMED, None)
                lines.append(f"{counted(len(named), noun)}{caveat}: {names}.")
        specific = ordered[ordered.verdict == "interaction"]
        lines += scale_caveat(
            [term_name(pair, snps) for pair in specific.pairs.tolist()], specific.p_scale
        )
        if with_power and "interaction" not in ordered.verdict:
            opening = "No further pair is an interaction" if lines else "No interaction"
            lines += _power_lines(self.tests, opening, encoding, self.looked_at)
        return lines

    def other_verdicts(self, what: str) -> list[str]:
        """A line about the pairs that did not pass."""
        counts = Counter(each for each in self.verdicts.verdict if each not in FINDINGS)
        parts = [f"{counts[name]:,} {words}" for name, words in OTHERS.items() if counts[name]]
        other = "other " if counts.total() < len(self.verdicts.pairs) else ""
        return [f"{counted(counts.total(), other + what)}: {', '.join(parts)}."] if parts else []

    def _genotype_means(self, most: int) -> Columns:
        dataset = self.analysis.dataset
        study = self.analysis.study
        adjusted = self.baseline.residual + study.y.mean()
        rows = []
        places = []
        for pair in dict.fromkeys(map(tuple, self.verdicts.best(most).pairs.tolist())):
            first, second = dataset.genotypes[np.array(pair)].calls()
            for cell in group_means(first, second, adjusted):
                counts: tuple = (None, None)
                if study.family == "binomial" and cell[2] >= SMALLEST_SHOWN:
                    cases = int(study.y[(first == cell[0]) & (second == cell[1])].sum())
                    counts = (cases, cell[2] - cases)
                rows.append((*cell, *counts))
                places.append(pair)
        names = ("count1", "count2", "n", "mean", "se", "n_cases", "n_controls")
        table: Columns = {name: [row[at] for row in rows] for at, name in enumerate(names)}
        both = np.array(places, np.int64).reshape(-1, 2)
        named = term_columns(both, dataset.snps) | other_alleles(both, dataset.snps)
        return table | {name: named[name] for name in named if name[:-1] not in ("chrom", "pos")}


def _review_lambda(inflation: float, pairs: int) -> None:
    """The median of m chi-squares on one degree has a relative error of 2.33 / sqrt(m)."""
    if abs(np.log(max(inflation, 1e-9))) <= np.log(FAR_LAMBDA) + 3 * 2.33 / np.sqrt(pairs):
        return
    cause = "Many pairs may truly interact, or a covariate such as the batch may be missing."
    if inflation < 1:
        cause = "The tests are too cautious, as they are with extreme values or very few cases."
    log.warning("The lambda of random pairs is %.2f, which is far from 1. %s", inflation, cause)


def curve_facts(curve: Floats | None, scale: Scale) -> dict[str, list[float]] | None:
    if curve is None:
        return None
    observed, fitted = scale.original(curve[1:]).tolist()
    return {"index": curve[0].tolist(), "observed": observed, "fitted": fitted}


def loci_table(loci: Loci, snps: KeptSnps, scale: Scale) -> Columns:
    start, end = snps.variants.pos[loci.intervals].T
    codings = [LOCUS_CODINGS[coding] for coding in loci.codings]
    effect, se, z = loci.estimates.T
    figures = _estimates(effect, se, z, scale)
    return snp_columns(loci.snps, snps) | figures | {"coding": codings, "start": start, "end": end}


def _estimates(effect: Floats, se: Floats, z: Floats, scale: Scale) -> Columns:
    tails: Columns = {"p": p_of(z), "neglog10_p": neglog10_p(z), "lod": lod(z)}
    return {"effect": scale.unit * effect, "se": scale.unit * se} | tails


def quantiles(z: Floats) -> dict[str, list[float]]:
    """For a QQ plot of some deviates' -log10 p: ranks spread evenly on its scale."""
    heights = neglog10_p(z[~np.isnan(z)])
    ranks = np.unique(np.geomspace(1, len(heights), QUANTILES).round().astype(np.int64))
    expected = -np.log10((ranks - 0.5) / len(heights))
    observed = np.sort(heights)[::-1][ranks - 1]
    return {"expected": expected.round(3).tolist(), "observed": observed.round(3).tolist()}


def _power_lines(
    tests: PairTests, opening: str, encoding: str | None, looked_at: float | None
) -> list[str]:
    share, among = detectable(tests)
    line = (
        f"{opening} at {tests.options.error_rate}. This study had {POWER:.0%} power for a pair"
        f" that explains {share:.2%} of the {tests.model.family.spread}"
    )
    if among < 1:
        line += f", but only among the {among:.0%} of pairs that have carriers enough for a test"
    if looked_at:
        line += f". {STAGED_SCREEN if looked_at < 1 else FULL_SCREEN}"
    lines = [f"{line}."]
    if encoding not in ("any", None):
        tested = f"Only the pattern {encoding} by {encoding} was tested."
        lines.append(f"{tested} To search every pattern, pass --encoding any.")
    return lines


def _in_words(verdicts: Verdicts, row: int, snps: KeptSnps, with_pattern: bool) -> str:
    pair = verdicts.pairs[row].tolist()
    p = verdicts.p_adjusted[row]
    q = verdicts.q[row]
    strength = f"adjusted p {p:.1e}" if np.isnan(q) else f"q {q:.1e}"
    if not p:
        strength = f"-log10 p {verdicts.neglog10_p[row]:.0f}"
    pattern = " together with ".join(
        PATTERN_WORDS[coding].format(snps.variants.allele[snp], snps.variants.other[snp])
        for snp, coding in zip(pair, verdicts.codings[row], strict=True)
    )
    return f"{term_name(pair, snps)} ({f'{pattern}, ' if with_pattern else ''}{strength})"
