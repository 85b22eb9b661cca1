"""Sets up the tests for a dataset and its trait, and logs what they chose."""

import logging
from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Bytes, Ints
from whinter_cli.genetics.pca import principal_components
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.genetics.structure import are_genome_wide
from whinter_cli.inference.baseline import Baseline, Fitted, require_samples
from whinter_cli.inference.groundwork import Genome, Groundwork
from whinter_cli.inference.judge import Judge
from whinter_cli.inference.panel import Panel, number_chromosomes
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.runtime.progress import Progress, counted, listed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import EvidenceOptions
from whinter_cli.settings.data import VariantOptions
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design, build_design

log = logging.getLogger(__name__)

#: Local PCs are worth a warning if they take this share of the variance of this share of the SNPs.
TAKEN, AFFECTED = 0.2, 0.1


def build_panel(dataset: Dataset, encoding: str, workers: Workers) -> Panel:
    snps = dataset.snps
    counts = Standardised(dataset.genotypes, snps.frequency, workers)
    return Panel.of(
        counts, encoding, snps.fill, _chromosomes(dataset)[: len(snps)], snps.variants.pos
    )


def _chromosomes(dataset: Dataset) -> Ints:
    """The numbers of the kept SNPs', and then of the genome sample's."""
    parts = [each.snps.variants.chromosomes() for each in (dataset, dataset.genome) if each]
    return number_chromosomes(np.concatenate(parts))


def build_groundwork(
    dataset: Dataset, options: VariantOptions, mixed: bool | Kinship, workers: Workers
) -> Groundwork:
    """A kinship that is given is that of the kept SNPs."""
    panel, pcs = build_panel(dataset, options.encoding, workers), dataset.pcs
    genome = Genome(panel.counts, panel.chrom, dataset.snps.variants.is_autosomal())
    if sample := dataset.genome:
        log.info("Relatedness comes from %s over all chromosomes", counted(len(sample.snps), "SNP"))
        counts = Standardised(sample.genotypes, sample.snps.frequency, workers)
        chrom = _chromosomes(dataset)[len(panel) :]
        genome, mixed = Genome(counts, chrom, sample.snps.variants.is_autosomal()), bool(mixed)
        if not options.pcs_given:
            pcs = principal_components(sample.genotypes, sample.snps, options.pcs, workers)[1]
    groundwork = Groundwork.of(panel, genome, pcs, not options.pcs_given, mixed)
    if not options.pcs_given:
        log.info(
            "The tests adjust for %s of %s: those that are structure, on which two halves of the"
            " genome agree. --pcs overrides that",
            listed(_pc_names(groundwork), 10) or "none",
            counted(pcs.shape[1], "PC"),
        )
    return groundwork


def _pc_names(groundwork: Groundwork) -> list[str]:
    return [f"PC{number + 1}" for number in np.flatnonzero(groundwork.is_used)]


def design_for_tests(groundwork: Groundwork, study: Study) -> Design:
    design, pcs = build_design(groundwork.pcs, study.covariates, warn=False), _pc_names(groundwork)
    return replace(design, names=pcs + design.names[len(pcs) :])


def build_baseline(
    groundwork: Groundwork,
    study: Study,
    design: Design,
    min_group: int,
    progress: Progress,
    fitted: Fitted | None = None,
) -> Baseline:
    if groundwork.copies:
        log.warning(
            "%s have the genome of another, as replicated lines, clones or twins do. They are no"
            " independent evidence, so the tests take %s of the %s distinct genomes.",
            counted(groundwork.copies, "sample"),
            "the mean for each" if study.family == "gaussian" else "the first sample of each",
            f"{groundwork.panel.doses.samples:,}",
        )
    require_samples(groundwork, design.matrix.shape[1], min_group)
    baseline = Baseline(groundwork, study.y, study.family, design.matrix, fitted, progress)
    count, share = len(baseline.loci.snps), baseline.model.share
    log.info(
        "Background: %s at p below %.2g, and %s",
        f"{count or 'no'} {'locus' if count == 1 else 'loci'}",
        baseline.loci.threshold,
        f"a polygenic share of {share:.3f}" if groundwork.kinship else "no polygenic effect",
    )
    if baseline.loci.is_cut_short:
        log.warning(
            "More SNPs are significant than the background has room for. The weaker ones are left"
            " to the polygenic effect, and do not count as loci."
        )
    return baseline


def build_judge(
    baseline: Baseline, options: EvidenceOptions, searched: Bytes | int, choose_pattern: bool
) -> Judge:
    judge = Judge(baseline, options, searched, choose_pattern)
    log.info("SNPs within %s kb are linked", f"{judge.linkage_distance / 1000:,.0f}")
    if judge.linkage_distance and (unplaced := int(np.sum(~judge.panel.is_placed))):
        (log.warning if 2 * unplaced > len(judge.panel) else log.info)(
            "The position is unknown for %s, so every pair with one counts as linked. To let LD"
            " alone decide that, pass --linked-kb 0.",
            counted(unplaced, "SNP"),
        )
    first = "The first pair" if options.fdr else "A pair"
    log.info(
        "%s with 0, 1 or 2 loci passes at p below %.2g, %.2g or %.2g",
        first,
        *judge.thresholds(ahead=1),
    )
    return judge


def warn_of_local_pcs(dataset: Dataset, workers: Workers) -> None:
    axes, frequency = dataset.axes, dataset.snps.frequency
    if not len(axes):
        return
    counts = Standardised(dataset.genotypes, frequency, workers, axes.snps)
    taken = (axes.loadings * axes.singular_values) ** 2 / (counts.sum_of_squares() / len(counts))
    if np.mean(taken.sum(axis=1) > TAKEN) < AFFECTED:
        return
    is_local = ~are_genome_wide(dataset.pcs, counts, _chromosomes(dataset)[axes.snps])
    if np.mean(taken[:, is_local].sum(axis=1) > TAKEN) >= AFFECTED:
        log.warning(
            "Some PCs are local (%s). They follow single chromosomes or regions, as in a cross, and"
            " not ancestry, so adjusting for them takes away the effects that lie there. Pass"
            " --pcs %d.",
            listed([f"PC{number + 1}" for number in np.flatnonzero(is_local)], 10),
            is_local.argmax(),
        )
