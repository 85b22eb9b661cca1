"""Counts the planted pairs near the threshold that a full screen finds and a staged one loses."""

import logging
from collections import defaultdict

import numpy as np

from whinter_cli.analysis.search import search_pairs
from whinter_cli.analysis.setup import Analysis
from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association.clumping import likeness
from whinter_cli.association.panel import Panel
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.testing.tails import z_of
from whinter_cli.bench.calibration import Analyse
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import VALUES, feature_ids
from whinter_cli.io.results.columns import Columns
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import Screening, SearchOptions

log = logging.getLogger(__name__)

KINDS = ("normal", "polygenic", "loci", "skewed", "cases", "rare_cases")
#: So many strong loci explain this share. So do all the SNPs together, or less if they are fewer
#: than the samples, lest each be a locus.
LOCI = 3
EXPLAINED = 0.4
SKEW = 0.7
#: Rare cases are this share of the samples, or in a small cohort so many.
RARE = 0.02
FEWEST_CASES = 200
#: A trait has up to so many pairs, which together explain no more than this share of its noise.
MOST_PAIRS = 25
PAIRS_EXPLAIN = 0.2
FEWEST_IN_GROUP = 20


def measure_staging(name: str, analyse: Analyse, samples: int, repeats: int, seed: int) -> Columns:
    random = np.random.default_rng(seed)
    tallies: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(4))
    first = analyse("", np.zeros(samples))
    panel = first.panel(first.variants.encoding)
    for kind in np.repeat(KINDS, repeats).tolist():
        y, planted = plant_pairs(kind, panel, random)
        analysis = analyse(kind, y)
        by_full, _ = _found(analysis, "full", planted)
        by_staged, looked_at = _found(analysis, "staged", planted)
        counts = len(planted), by_full.sum(), np.sum(by_full & by_staged)
        tallies[kind] += (*counts, looked_at / repeats)
        log.info("%s, %s: of %d pairs, full found %d, and staged %d of those", name, kind, *counts)
    *sums, shares = np.array([*tallies.values()]).T
    titles = ("planted", "found_by_full", "found_by_both")
    columns = {title: each.astype(np.int64) for title, each in zip(titles, sums, strict=True)}
    return {"workload": [name] * len(KINDS), "kind": list(KINDS), **columns, "first_look": shares}


def _found(analysis: Analysis, screen: Screening, planted: Ints) -> tuple[Flags, float]:
    """Which pairs a finding tags, and the share of the samples in the first look."""
    sides = np.full(len(analysis.dataset.snps), BOTH_SIDES, np.uint8)
    with listening(Recorder(), alone=True):
        tested = search_pairs(analysis, sides, SearchOptions(top=0, screen=screen))
    findings = tested.verdicts.keys[tested.verdicts.is_significant]
    is_found = np.zeros(len(planted), bool)
    if len(findings):
        is_found = likeness(tested.tests.panel, planted, findings).max(axis=1) > 0
    return is_found, tested.looked_at or 1.0


def plant_pairs(kind: str, panel: Panel, random: np.random.Generator) -> tuple[Floats, Ints]:
    """A trait, and the feature IDs of its pairs. Each has about the z that a search needs."""
    from scipy.stats import norm

    samples = panel.samples
    cases = {"cases": 0.5, "rare_cases": min(max(RARE, FEWEST_CASES / samples), 0.25)}.get(kind)
    # The share of a small effect's chi-square that is left on the trait's own scale.
    kept = SKEW**2 / np.expm1(SKEW**2) if kind == "skewed" else 1.0
    if cases:
        kept = norm.pdf(norm.isf(cases)) ** 2 / (cases * (1 - cases))
    share = z_of(0.05 / (len(panel) * len(panel.codings)) ** 2) ** 2 / kept / samples
    count = int(np.clip(PAIRS_EXPLAIN / share, 1, MOST_PAIRS))
    keys, terms = zip(*(pure_pair(panel, random) for _ in range(count)), strict=True)
    y = np.sqrt(share) * random.choice([-1, 1], count) @ np.array(terms)
    y += np.sqrt(max(1 - count * share, 0.5)) * random.standard_normal(samples)
    if kind in ("loci", "polygenic"):
        causes = panel.counts.of_snps(
            random.permutation(len(panel))[: LOCI if kind == "loci" else None]
        )
        total = causes.combine(random.choice([-1.0, 1.0], (1, len(causes))))[0]
        explained = EXPLAINED * (1 if kind == "loci" else min(len(panel) / samples, 1))
        y += np.sqrt(explained / (1 - explained)) * total / total.std()
    if cases:
        y = 1.0 * (y > np.quantile(y, 1 - cases))
    return np.exp(SKEW * y) if kind == "skewed" else y, np.array(keys)


def pure_pair(
    panel: Panel, random: np.random.Generator, fewest: int = FEWEST_IN_GROUP
) -> tuple[Ints, Floats]:
    """A random pair and pattern, and its product less both SNPs' own effects, of variance 1."""
    for _ in range(10_000):
        snps = np.sort(random.integers(len(panel), size=2))
        codings = random.choice(panel.codings, 2)
        first, second = VALUES[codings[:, None], panel.filled(snps).calls()]
        groups = np.bincount(2 * (first > 0) + (second > 0), minlength=4)
        is_linked = Relatedness.plain(panel, None).is_linked(snps[None], 1e7)[0]
        if groups.min() >= fewest and not is_linked:
            mains = np.vstack([np.ones(panel.samples), panel.genotype_columns(snps)]).T
            term = first * second - mains @ np.linalg.lstsq(mains, first * second)[0]
            return feature_ids(snps, codings), term / term.std()
    raise InputError("this benchmark needs unlinked pairs with more carriers. Use more samples.")
