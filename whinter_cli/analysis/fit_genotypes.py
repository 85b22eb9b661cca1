"""The genotypes as a fit sees them: their coding, their SNPs, and their missing calls."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from whinter_cli.analysis.setup import Analysis
from whinter_cli.association.constants import FEWEST_MARKERS
from whinter_cli.genetics.codings import ADDITIVE, fill_values
from whinter_cli.genetics.filling.regression import RegressionRule
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.snp_map import number_chromosomes
from whinter_cli.io.results.dataset_folder import Dataset, SnpSet
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.data import VariantOptions

log = logging.getLogger(__name__)

#: In a large cohort, a smaller share of missing calls does not repay a filled copy of the
#: genotypes.
WORTH_A_COPY = 0.02
#: Inbred lines have under this share of the heterozygotes that random mating would give.
INBRED = 0.1
CHECKED_SNPS = 2000


class FitGenotypes(NamedTuple):
    #: Its SNPs are the kept ones, and then any rare ones that only the polygenic effect has.
    dataset: Dataset
    fill_rule: RegressionRule | None


def heterozygosity(genotypes: Genotypes) -> float:
    """As a share of that under random mating."""
    tallies = genotypes[:: -(-len(genotypes) // CHECKED_SNPS)].tallies()
    called = np.maximum(tallies.sum(axis=1), 1)
    frequency = tallies @ [0, 0.5, 1] / called
    return float(tallies[:, 1].sum() / max(called @ (2 * frequency * (1 - frequency)), 1e-9))


def for_hybrids(analysis: Analysis, is_encoding_given: bool) -> Analysis:
    """Inbred lines say nothing of heterozygotes, which are best put halfway."""
    dataset = analysis.dataset
    share = heterozygosity(dataset.genotypes)
    encoding = analysis.variants.encoding
    is_open = not share if encoding == "any" else encoding == "dominant" and not is_encoding_given
    if not (is_open and share < INBRED):
        return analysis
    log.info("The samples are inbred, so the encoding is additive: a heterozygote is halfway")
    snps = replace(dataset.snps, fill=fill_values(dataset.genotypes.tallies(), ADDITIVE))
    variants = replace(analysis.variants, encoding="additive")
    return replace(analysis, variants=variants, dataset=replace(dataset, snps=snps))


def fit_genotypes(analysis: Analysis, is_tuned: bool, is_large: bool, mixed: bool) -> FitGenotypes:
    dataset = analysis.dataset
    variants = analysis.variants
    if len(dataset.snps) < FEWEST_MARKERS and len(dataset.axes) and not variants.pcs_given:
        log.info("The PCs of so few SNPs are those SNPs themselves, so the fit has none")
        dataset = dataset.without_pcs()
    has_own_filter = variants.maf != VariantOptions.maf
    if is_tuned and mixed and analysis.rare_snps and not (is_large or has_own_filter):
        dataset = _with_rare_snps(dataset, analysis.rare_snps)
    fill = analysis.evidence.fill
    if fill == "commonest" or not (fill or is_tuned):
        return FitGenotypes(dataset, None)
    genotypes = dataset.genotypes
    share = genotypes.missing_share()
    if is_large and not fill and share < WORTH_A_COPY:
        return FitGenotypes(dataset, None)
    # Only an additive feature takes a heterozygote for a call that is in doubt.
    step = 1 + (variants.encoding != "additive" and heterozygosity(genotypes) < INBRED)
    places = number_chromosomes(dataset.snps.variants.chromosomes()), dataset.snps.variants.pos
    rule = RegressionRule.learn(genotypes, *places, step, analysis.workers)
    if variants.encoding == "additive":
        # A call that stays missing is near the mean, which in inbred lines is not the commonest.
        halves = np.rint(2 * dataset.snps.frequency) / 2
        dataset = replace(dataset, snps=replace(dataset.snps, fill=halves))
    if share:
        log.info("Missing calls (%.1f%%) are inferred from neighbouring SNPs", 100 * share)
        filled = rule.filled(genotypes, np.arange(len(genotypes)), analysis.workers)
        dataset = replace(dataset, genotypes=filled)
    return FitGenotypes(dataset, rule)


def _with_rare_snps(dataset: Dataset, count: int) -> Dataset:
    """Rare alleles mark close relatives, which predict each other best."""
    assert dataset.unsearched is not None
    log.info("The polygenic effect also has %s", counted(count, "rarer SNP"))
    rare = SnpSet(dataset.unsearched.snps[np.arange(count)], dataset.unsearched.genotypes[:count])
    joined = SnpSet.join([SnpSet(dataset.snps, dataset.genotypes), rare])
    return replace(dataset, snps=joined.snps, genotypes=joined.genotypes, unsearched=None)
