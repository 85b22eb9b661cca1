"""Sets up the evidence for a dataset, and turns it into tables and plain lines."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.genetics.support import genotype_means
from whinter_cli.inference.judge import Judge, Verdicts, require_samples
from whinter_cli.inference.loci import CODINGS
from whinter_cli.inference.panel import Panel, number_chromosomes
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.pipeline.terms import snp_columns, term_name
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import EvidenceOptions
from whinter_cli.solver.problem import Problem
from whinter_cli.study.covariates import Design
from whinter_cli.study.inputs import Inputs

log = logging.getLogger(__name__)

EVIDENCE_COLUMNS = ("effect", "se", "p", "p_adjusted", "tier", "verdict", "lead")
#: `single_snps` has the strongest SNP of each of so many stretches, which is enough for a plot.
STRETCHES = 3000
MOST_NAMED = 10


@dataclass
class Findings:
    tables: dict[str, Columns] = field(default_factory=dict)
    #: The result in words, and for the manifest in numbers.
    lines: list[str] = field(default_factory=list)
    facts: dict[str, Any] | None = None


def build_panel(dataset: Dataset, encoding: str, workers: Workers) -> Panel:
    snps = dataset.snps
    counts = Standardised(dataset.genotypes, snps.frequency, workers)
    chrom = number_chromosomes(snps.variants.chromosomes())
    return Panel.of(counts, encoding, snps.fill, chrom, snps.variants.pos)


def build_judge(
    inputs: Inputs,
    dataset: Dataset,
    design: Design,
    options: EvidenceOptions,
    mixed: bool | Kinship,
    searched: Bytes | int,
    workers: Workers,
) -> Judge:
    study = inputs.study
    require_samples(len(study.y), design.matrix.shape[1], options.min_group)
    panel = build_panel(dataset, inputs.variant_options.encoding, workers)
    kinship = Kinship.of(panel.counts, np.float32) if mixed is True else mixed or None
    judge = Judge(panel, study.y, study.family, design.matrix, options, kinship, searched)
    log.info(
        "Background: %s at p below %.2g, and %s",
        _loci_counted(len(judge.loci.snps)).lower(),
        judge.loci.threshold,
        f"a polygenic share of {judge.base.share:.3f}" if kinship else "no polygenic effect",
    )
    if judge.loci.is_cut_short:
        log.warning(
            "More SNPs are significant than the background has room for. The weaker ones are left"
            " to the polygenic effect, and do not count as loci."
        )
    log.info("SNPs within %s kb are linked", f"{judge.linkage_distance / 1000:,.0f}")
    log.info("A pair with 0, 1 or 2 loci passes at p below %.2g, %.2g or %.2g", *judge.thresholds)
    return judge


def evidence_columns(verdicts: Verdicts, snps: KeptSnps) -> Columns:
    columns: Columns = {name: getattr(verdicts, name) for name in EVIDENCE_COLUMNS}
    return columns | {"lead": [term_name(pair, snps) or None for pair in verdicts.lead.tolist()]}


def findings(
    judge: Judge, verdicts: Verdicts, dataset: Dataset, null: Problem, y: Floats
) -> Findings:
    """`null` is the model of the covariates alone."""
    snps, loci = dataset.snps, judge.loci
    strongest = np.argsort(loci.estimates[:, 2], kind="stable")
    names = [term_name([snp], snps) for snp in loci.snps[strongest].tolist()]
    lines = [_loci_counted(len(names)) + (f": {listed(names, MOST_NAMED)}." if names else ".")]
    significant = verdicts.best(0)
    for verdict, noun in (("interaction", "interaction"), ("linked", "linked pair")):
        own = significant[significant.verdict == verdict]
        named = [
            f"{term_name(pair, snps)} (adjusted p {p:.1e})"
            for pair, p in zip(own.pairs.tolist(), own.p_adjusted, strict=True)
        ]
        caveat = ", which one untyped variant could explain" if verdict == "linked" else ""
        if named:
            lines.append(f"{counted(len(named), noun)}{caveat}: {listed(named, MOST_NAMED, None)}.")
        elif verdict == "interaction":
            lines.append(f"No interaction at a family-wise error of {judge.options.alpha:g}.")
    tables: dict[str, Columns] = {
        "loci": snp_columns(loci.snps, snps)
        | dict(zip(("effect", "se", "p"), loci.estimates.T, strict=True))
        | {"coding": [CODINGS[coding] for coding in loci.codings]},
        "single_snps": _single_snps(loci.marginal, snps),
        "genotype_means": _genotype_means(significant.pairs, dataset, null.null_theta + y.mean()),
    }
    facts = {
        "polygenic_share": judge.base.share,
        "linked_kb": judge.linkage_distance / 1000,
        "locus_threshold": loci.threshold,
        "tier_factors": judge.correction.factors.tolist(),
    }
    return Findings(tables, lines, facts)


def other_verdicts(verdicts: Verdicts, what: str) -> list[str]:
    """A line about the pairs that did not pass."""
    counts = Counter(verdicts.verdict[~verdicts.is_significant])
    meanings = {
        "proxy": "tagging a reported pair",
        "single_snp": "only standing in for a single SNP",
        "none": "with no evidence",
        "untestable": "untestable",
    }
    parts = [f"{counts[name]:,} {words}" for name, words in meanings.items() if counts[name]]
    other = "other " if verdicts.is_significant.any() else ""
    return [f"{counted(counts.total(), other + what)}: {', '.join(parts)}."] if parts else []


def _loci_counted(number: int) -> str:
    return f"{number or 'No'} {'locus' if number == 1 else 'loci'}"


def _single_snps(z: Floats, snps: KeptSnps) -> Columns:
    from scipy.special import ndtr

    width = -(-len(z) // STRETCHES)
    stretches = np.pad(z, (0, -len(z) % width), constant_values=-1).reshape(-1, width)
    best = stretches.argmax(axis=1) + width * np.arange(len(stretches))
    return snp_columns(best, snps) | {"p": 2 * ndtr(-z[best])}


def _genotype_means(pairs: Ints, dataset: Dataset, adjusted: Floats) -> Columns:
    rows = [
        (*dataset.snps.index[pair], *cell)
        for pair in pairs
        for cell in genotype_means(pair, dataset.genotypes, adjusted)
    ]
    names = ("index1", "index2", "count1", "count2", "n", "mean", "se")
    return {name: [row[at] for row in rows] for at, name in enumerate(names)}
