"""Counts the false findings of `whinter epistasis` on traits in which nothing interacts."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from whinter_cli.analysis.search import search_pairs
from whinter_cli.analysis.setup import Analysis
from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import principal_components
from whinter_cli.genetics.cohort import Samples
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.settings.analysis import EvidenceOptions, SearchOptions
from whinter_cli.settings.data import Encoding, VariantOptions
from whinter_cli.study.assembly import Study

log = logging.getLogger(__name__)

KINDS = ["noise", "skewed", "hidden", "dominance", "variance", "polygenic"]
KINDS += ["cases", "polygenic_cases", "exponential", "capped", "counts", "grades"]
#: In these, four groups that the first two PCs make differ in the trait's mean, in one SNP's
#: effect, in its spread, or in its share of cases. In a cross, those PCs would be loci.
STRUCTURED = ["shift", "slope", "spread", "prevalence"]
UNTYPED_EVERY = 10
COMMON = 0.1
CAUSES = 3
POLYGENES = 300
#: A kind of trait, and one trait of that kind.
Traits = Iterator[tuple[str, Floats]]
Analyse = Callable[[str, Floats], Analysis]


def simulate_nulls(
    dataset: Dataset, repeats: int, seed: int, with_structure: bool = False
) -> tuple[Dataset, Traits]:
    """The dataset less a tenth of its SNPs, which stand for untyped ones, and the traits."""
    random = np.random.default_rng(seed)
    common = dataset.snps.frequency >= COMMON
    untyped = random.permutation(len(common)) % UNTYPED_EVERY == 0
    typed = dataset.genotypes[common & ~untyped]
    hidden = dataset.genotypes[common & untyped]
    if min(len(typed), len(hidden)) < CAUSES:
        raise InputError("--methods calibration needs more common SNPs to simulate traits from.")
    kinds = (kind for kind in KINDS + STRUCTURED * with_structure for _ in range(repeats))
    pcs = principal_components(dataset.genotypes, dataset.snps, 2, Workers())[1]
    groups = (pcs > np.median(pcs, axis=0)) @ [1, 2]
    traits = ((kind, _null_trait(kind, typed, hidden, groups, random)) for kind in kinds)
    dataset = replace(dataset, snps=dataset.snps[~untyped], genotypes=dataset.genotypes[~untyped])
    return dataset, traits


def _null_trait(
    kind: str, typed: Genotypes, hidden: Genotypes, groups: Ints, random: np.random.Generator
) -> Floats:
    is_polygenic = kind.startswith("polygenic")
    source = hidden if is_polygenic or kind == "hidden" else typed
    chosen = random.permutation(len(source))[: POLYGENES if is_polygenic else CAUSES]
    calls = source[chosen].calls().clip(min=0)
    noise = random.standard_normal(source.samples)
    if kind == "dominance":
        calls = np.take_along_axis(random.standard_normal((CAUSES, 3)), calls, axis=1)
    spread = np.maximum(calls.std(axis=1, keepdims=True), 1e-9)
    causes = (calls - calls.mean(axis=1, keepdims=True)) / spread
    total = causes.sum(axis=0)
    if kind in STRUCTURED:
        level = random.standard_normal(4)[groups]
        return _structured_trait(kind, (level - level.mean()) / level.std(), causes[0], noise)
    match kind:
        case "noise":
            return noise
        case "skewed":
            return np.exp(0.8 * noise)
        case "variance":
            return noise * np.exp(total / 4)
        case "polygenic" | "polygenic_cases":
            polygenes = random.standard_normal(len(causes)) @ causes
            polygenes /= polygenes.std()
            if kind == "polygenic_cases":
                return 1.0 * (random.logistic(size=len(noise)) < polygenes - 2)
            return np.sqrt(0.6) * polygenes + np.sqrt(0.4) * noise
        case "cases":
            return 1.0 * (random.logistic(size=len(noise)) < total / 2 - 2)
    liability = np.sqrt(0.15) * total + np.sqrt(0.55) * noise
    match kind:
        case "exponential":
            return np.exp(0.6 * liability)
        case "capped":
            return np.minimum(liability, np.quantile(liability, 0.7))
        case "counts":
            return 1.0 * random.poisson(np.exp(0.3 * total + 0.5))
        case "grades":
            return 1.0 * np.digitize(liability, np.quantile(liability, [0.6, 0.85, 0.95]))
    return liability


def _structured_trait(kind: str, level: Floats, snp: Floats, noise: Floats) -> Floats:
    match kind:
        case "shift":
            return 0.7 * level + noise
        case "slope":
            return 0.5 * level * snp + noise
        case "spread":
            return noise * np.exp(0.4 * level)
    return (0.6 * level + noise > 0.6).astype(np.float64)


def analyser(
    name: str, samples: Samples, dataset: Dataset, encoding: Encoding, workers: Workers
) -> Analyse:
    """With the default options. All the traits share the PCs and the kinship."""
    variants = VariantOptions(encoding=encoding)
    axes, pcs = principal_components(dataset.genotypes, dataset.snps, variants.pcs, workers)
    dataset = replace(dataset, axes=axes, pcs=pcs)
    settings = (variants, EvidenceOptions(), workers, ThreadScanner(workers))
    shared = Shared()

    def analyse(kind: str, y: Floats) -> Analysis:
        family = "binomial" if np.isin(y, (0, 1)).all() else "gaussian"
        study = Study(dataset.rows, samples, y, family, kind, name, {})
        return Analysis(study, dataset, *settings, shared=shared)

    return analyse


def calibrate(name: str, analyse: Analyse, traits: Traits) -> Columns:
    tallies: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3, np.int64))
    for kind, y in traits:
        analysis = analyse(kind, y)
        sides = np.full(len(analysis.dataset.snps), BOTH_SIDES, np.uint8)
        with listening(Recorder(), alone=True):
            found = search_pairs(analysis, sides, SearchOptions(top=0)).verdicts.verdict.tolist()
        tallies[kind] += (1, "interaction" in found, "linked" in found)
        log.info("%s, %s trait %d: %s", name, kind, tallies[kind][0], ", ".join(found) or "nothing")
    titles = ("traits", "with_interaction", "with_linked")
    columns = zip(titles, np.array([*tallies.values()]).T, strict=True)
    return {"workload": [name] * len(tallies), "kind": list(tallies), **dict(columns)}
