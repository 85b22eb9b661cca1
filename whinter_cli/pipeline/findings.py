"""Turns verdicts into tables, and into plain lines."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.loci import Loci
from whinter_cli.association.pair.null_pairs import null_pairs
from whinter_cli.association.pair.power import POWER, detectable, shares_of
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.pair.verdicts import Conclusion
from whinter_cli.association.testing.tails import lod, neglog10_p, p_of
from whinter_cli.association.verdicts import Verdicts
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import SMALLEST_SHOWN, group_means
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.pipeline.terms import (
    other_alleles,
    rival_names,
    snp_columns,
    term_columns,
    term_name,
)
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design

EVIDENCE_COLUMNS = ("effect", "se", "p", "p_adjusted", "tier", "verdict", "lead")
#: These come last in a table, so that the earlier columns keep their places.
LATER_COLUMNS = ("variance", "neglog10_p", "rival", "q")
LAST_COLUMNS = ("p_scale",)
ALL_COLUMNS = EVIDENCE_COLUMNS + LATER_COLUMNS + LAST_COLUMNS
LOCUS_CODINGS = ("additive", "heterozygote")
QUANTILES = 400
MOST_NAMED, MOST_DRAWN = 10, 120
#: Loci all but decide who is a case if they explain this share of the deviance.
DECISIVE = 0.3
#: For each verdict that the summary names pair by pair: its noun, and what the reader must know.
FINDINGS = {
    "interaction": ("interaction", ""),
    "linked": ("linked pair", ", which one untyped variant could explain"),
    "scale": ("significant pair", ", which a curve in the trait's scale explains"),
    "opposite": ("significant pair", " with the opposite sign, which is no replication"),
}
MASKING_HINT = (
    "The loci all but decide who is a case, and then the log odds cannot show one gene masking"
    " another. To test the share of cases instead, pass --family gaussian."
)
PATTERN_WORDS = {
    "dominant": "at least one {0}",
    "recessive": "two copies of {0}",
    "additive": "each copy of {0}",
    "heterozygote": "the genotype {0}/{1}",
}


@dataclass
class Findings:
    tables: dict[str, Columns] = field(default_factory=dict)
    #: The result in words, and for the manifest in numbers.
    lines: list[str] = field(default_factory=list)
    facts: dict[str, Any] | None = None


def evidence_columns(verdicts: Verdicts, snps: KeptSnps, design: Design) -> Columns:
    columns: Columns = {name: getattr(verdicts, name) for name in ALL_COLUMNS}
    columns["lead"] = [term_name(pair, snps) or None for pair in verdicts.lead.tolist()]
    columns["rival"] = rival_names(verdicts.rival, snps, design.names)
    return columns


def describe(
    tests: PairTests,
    conclusion: Conclusion,
    dataset: Dataset,
    adjusted: Floats,
    study: Study,
    pair_lines: list[str],
    draw_all: bool = False,
) -> Findings:
    """`adjusted` is the trait less its covariates. Without `draw_all`, only the significant pairs
    get their means by genotype."""
    snps = dataset.all_snps
    verdicts = conclusion.verdicts
    model = tests.model
    shares = shares_of(tests, verdicts)
    loci = model.loci
    whole = model.family.spread
    names = [
        term_name([snp], snps)
        for snp in loci.snps[np.argsort(-loci.estimates[:, 2], kind="stable")].tolist()
    ]
    counting = f"{len(names) or 'No'} {'locus' if len(names) == 1 else 'loci'}"
    lines = [f"{counting}: {listed(names, MOST_NAMED)}." if names else f"{counting}.", *pair_lines]
    parts = [f"the loci explain {shares.loci:.1%}", f"the pairs {shares.pairs:.1%}"]
    if model.relatedness.kinship:
        parts.append(f"the polygenic effect {shares.polygenic:.1%}")
    lines.append(f"Of the trait's {whole}, {', '.join(parts)}.")
    if model.family.name == "binomial" and shares.loci >= DECISIVE:
        lines.append(MASKING_HINT)
    cases = study.y if study.family == "binomial" else None
    drawn = verdicts.best(MOST_DRAWN if draw_all else 0)
    tables: dict[str, Columns] = {
        "loci": loci_table(loci, snps),
        "single_snps": _single_snps(loci, snps),
        "genotype_means": _genotype_means(drawn.pairs, dataset, adjusted, cases),
    }
    facts = {
        "polygenic_share": model.null.polygenic.h2,
        "linked_kb": tests.linkage_distance / 1000,
        "locus_threshold": loci.threshold,
        "tier_factors": tests.thresholds.tests.tolist(),
        "explained": {name: getattr(shares, name) for name in ("loci", "pairs", "polygenic")},
        "detectable_variance": detectable(tests).share,
        "curve": curve_facts(conclusion.curve),
        "pcs": (np.flatnonzero(model.relatedness.is_used) + 1).tolist(),
        "genomes": len(model.family),
        "single_snp_quantiles": quantiles(neglog10_p(loci.marginal)),
    }
    if sampled := null_pairs(tests):
        facts["pair_lambda"] = sampled.inflation
        facts["pair_quantiles"] = quantiles(neglog10_p(sampled.z))
        lines.append(
            f"The genomic-control lambda of {len(sampled.z):,} random unlinked pairs is"
            f" {sampled.inflation:.2f}."
        )
    return Findings(tables, lines, facts)


def curve_facts(curve: Floats | None) -> dict[str, list[float]] | None:
    if curve is None:
        return None
    return dict(zip(("index", "observed", "fitted"), curve.tolist(), strict=True))


def loci_table(loci: Loci, snps: KeptSnps) -> Columns:
    effect, se, z = loci.estimates.T
    codings = [LOCUS_CODINGS[coding] for coding in loci.codings]
    figures: Columns = {"effect": effect, "se": se, "p": p_of(z), "coding": codings}
    start, end = snps.variants.pos[loci.intervals].T
    later: Columns = {"neglog10_p": neglog10_p(z), "lod": lod(z), "start": start, "end": end}
    return snp_columns(loci.snps, snps) | figures | later


def pair_lines(verdicts: Verdicts, snps: KeptSnps, with_patterns: bool) -> list[str]:
    ordered = verdicts.best(len(verdicts.pairs))
    lines = []
    for verdict, (noun, caveat) in FINDINGS.items():
        rows = np.flatnonzero(ordered.verdict == verdict).tolist()
        if named := [_in_words(ordered, row, snps, with_patterns) for row in rows]:
            lines.append(f"{counted(len(named), noun)}{caveat}: {listed(named, MOST_NAMED, None)}.")
    return lines


def power_lines(tests: PairTests, encoding: str | None) -> list[str]:
    """`encoding` is the one that was searched, or None where each pair came with its pattern."""
    share, among = detectable(tests)
    line = (
        f"No interaction at {tests.options.error_rate}. This study had {POWER:.0%} power for a pair"
        f" that explains {share:.2%} of the {tests.model.family.spread}"
    )
    if among < 1:
        line += f", but only among the {among:.0%} of pairs that have carriers enough for a test"
    lines = [f"{line}."]
    if encoding not in ("any", None):
        lines.append(
            f"Only the pattern {encoding} by {encoding} was tested. To search every pattern, pass"
            " --encoding any."
        )
    return lines


def _in_words(verdicts: Verdicts, row: int, snps: KeptSnps, with_pattern: bool) -> str:
    pair, p, q = verdicts.pairs[row].tolist(), verdicts.p_adjusted[row], verdicts.q[row]
    strength = f"adjusted p {p:.1e}" if np.isnan(q) else f"q {q:.1e}"
    if not p:
        strength = f"-log10 p {verdicts.neglog10_p[row]:.0f}"
    pattern = " together with ".join(
        PATTERN_WORDS[coding].format(snps.variants.allele[snp], snps.variants.other[snp])
        for snp, coding in zip(pair, verdicts.codings[row], strict=True)
    )
    return f"{term_name(pair, snps)} ({f'{pattern}, ' if with_pattern else ''}{strength})"


def other_verdicts(verdicts: Verdicts, what: str) -> list[str]:
    """A line about the pairs that did not pass."""
    counts = Counter(verdicts.verdict[~np.isin(verdicts.verdict, list(FINDINGS))])
    meanings = {
        "proxy": "in LD with a reported pair",
        "single_snp": "only standing in for a single SNP",
        "none": "with no evidence",
        "untestable": "untestable",
    }
    parts = [f"{counts[name]:,} {words}" for name, words in meanings.items() if counts[name]]
    other = "other " if counts.total() < len(verdicts.pairs) else ""
    return [f"{counted(counts.total(), other + what)}: {', '.join(parts)}."] if parts else []


def quantiles(heights: Floats) -> dict[str, list[float]]:
    """For a QQ plot of some -log10 p: ranks spread evenly on its scale."""
    ranks = np.unique(np.geomspace(1, len(heights), QUANTILES).round().astype(np.int64))
    expected = -np.log10((ranks - 0.5) / len(heights))
    observed = np.sort(heights)[::-1][ranks - 1]
    return {"expected": expected.round(3).tolist(), "observed": observed.round(3).tolist()}


def _single_snps(loci: Loci, snps: KeptSnps) -> Columns:
    z = loci.marginal
    se = np.abs(loci.marginal_effects) / np.where(z > 0, z, np.nan)
    figures: Columns = {"p": p_of(z), "neglog10_p": neglog10_p(z), "effect": loci.marginal_effects}
    return (
        snp_columns(np.arange(len(z)), snps)
        | figures
        | {"se": se, "lod": lod(z), "other_allele": snps.variants.other[: len(z)]}
    )


def _genotype_means(
    pairs: Ints, dataset: Dataset, adjusted: Floats, cases: Floats | None
) -> Columns:
    rows = []
    places = []
    for pair in map(np.array, dict.fromkeys(map(tuple, pairs.tolist()))):
        first, second = dataset.genotypes[pair].calls()
        for cell in group_means(first, second, adjusted):
            counts: tuple = (None, None)
            if cases is not None and cell[2] >= SMALLEST_SHOWN:
                own = int(cases[(first == cell[0]) & (second == cell[1])].sum())
                counts = (own, cell[2] - own)
            rows.append((*dataset.snps.index[pair], *cell, *counts))
            places.append(pair)
    names = ("index1", "index2", "count1", "count2", "n", "mean", "se", "n_cases", "n_controls")
    table: Columns = {name: [row[at] for row in rows] for at, name in enumerate(names)}
    both = np.array(places, np.int64).reshape(-1, 2)
    named = term_columns(both, dataset.snps) | other_alleles(both, dataset.snps)
    return table | {
        name: own for name, own in named.items() if name.startswith(("snp", "allele", "other"))
    }
