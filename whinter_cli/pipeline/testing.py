"""Sets up the tests for a dataset and its trait, and logs what they chose."""

import logging
from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.panel import Panel, number_chromosomes
from whinter_cli.association.relatedness import Genome, Relatedness
from whinter_cli.association.trait_model import Fitted, TraitModel, require_samples
from whinter_cli.genetics.ancestry.pca import principal_components
from whinter_cli.genetics.ancestry.structure import are_genome_wide
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.lasso.problem import Problem
from whinter_cli.lmm.families import Gaussian
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import Progress, counted, listed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import EvidenceOptions, Fill
from whinter_cli.settings.data import VariantOptions
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design, build_design

log = logging.getLogger(__name__)

#: Local PCs are worth a warning if they take TAKEN of the variance of AFFECTED of the SNPs.
TAKEN = 0.2
AFFECTED = 0.1


def build_panel(dataset: Dataset, encoding: str, workers: Workers) -> Panel:
    snps = dataset.snps
    counts = Standardised(dataset.genotypes, snps.frequency, workers)
    chrom = _chromosomes(dataset)[: len(snps)]
    return Panel.of(counts, encoding, snps.fill, chrom, snps.variants.pos)


def _chromosomes(dataset: Dataset) -> Ints:
    """The numbers of the kept SNPs', the unsearched ones', and then the genome sample's."""
    sets = (dataset, dataset.unsearched, dataset.genome)
    parts = [each.snps.variants.chromosomes() for each in sets if each]
    return number_chromosomes(np.concatenate(parts))


def build_relatedness(
    dataset: Dataset,
    options: VariantOptions,
    mixed: bool | Kinship,
    workers: Workers,
    fill: Fill | None = None,
) -> Relatedness:
    """A kinship that is given is that of the kept SNPs."""
    panel = build_panel(dataset, options.encoding, workers)
    if fill != "commonest" and dataset.genotypes.missing_share():
        panel = panel.with_fill_rule()
    if rare := dataset.unsearched:
        chrom = _chromosomes(dataset)[len(panel) :][: len(rare.snps)]
        panel = panel.with_unsearched(rare.genotypes, chrom, rare.snps.variants.pos)
    pcs = dataset.pcs
    genome = Genome(panel.counts, panel.chrom[: len(panel)], dataset.snps.variants.is_autosomal())
    if sample := dataset.genome:
        log.info("Relatedness comes from %s over all chromosomes", counted(len(sample.snps), "SNP"))
        counts = Standardised(sample.genotypes, sample.snps.frequency, workers)
        chrom = _chromosomes(dataset)[-len(sample.snps) :]
        genome = Genome(counts, chrom, sample.snps.variants.is_autosomal())
        mixed = bool(mixed)
        if not options.pcs_given:
            pcs = principal_components(sample.genotypes, sample.snps, options.pcs, workers)[1]
    relatedness = Relatedness.of(panel, genome, pcs, not options.pcs_given, mixed)
    if options.pcs_given:
        return relatedness
    if names := _pc_names(relatedness):
        log.info("The tests adjust for %s, which follow ancestry or family", listed(names, 10))
    else:
        log.info("The tests adjust for no PC, as none follows ancestry or family")
    return relatedness


def _pc_names(relatedness: Relatedness) -> list[str]:
    return [f"PC{number + 1}" for number in np.flatnonzero(relatedness.is_used)]


def design_for_tests(relatedness: Relatedness, study: Study) -> Design:
    design = build_design(relatedness.pcs, study.covariates, warn=False)
    pcs = _pc_names(relatedness)
    return replace(design, names=pcs + design.names[len(pcs) :])


def adjusted_trait(study: Study, design: Design) -> Floats:
    """The trait less its covariates, for the tables of means."""
    family = study.response
    if study.times is not None:
        return NullModel.fit(family, design.matrix.T).theta
    theta = Problem(family, design.matrix).null_theta
    return theta if family.weights is None else theta / family.weights


def fit_trait_model(
    relatedness: Relatedness,
    study: Study,
    covariates: Floats,
    min_group: int,
    progress: Progress,
    fitted: Fitted | None = None,
) -> TraitModel:
    family = study.response
    if relatedness.copies:
        log.warning(
            "%s have the genome of another, as replicated lines, clones or twins do. They are no"
            " independent evidence, so the tests take %s of the %s distinct genomes.",
            counted(relatedness.copies, "sample"),
            "the mean for each" if family.is_linear else "the first sample of each",
            f"{relatedness.panel.samples:,}",
        )
    require_samples(relatedness, covariates.shape[1], min_group)
    model = TraitModel(relatedness, family, covariates, fitted, progress)
    if family.name == "binomial" and model.null.leaves_no_noise and len(model.loci.snps) > 1:
        log.warning(
            "Some loci together decide who is a case, which leaves the log odds infinite. The share"
            " of cases is tested instead, as with --family gaussian."
        )
        model = TraitModel(relatedness, Gaussian(family.y), covariates, fitted, progress)
    count = len(model.loci.snps)
    h2 = model.null.polygenic.h2
    log.info(
        "The tests' null model has %s at p below %.2g, and %s",
        f"{count or 'no'} {'locus' if count == 1 else 'loci'}",
        model.loci.threshold,
        f"a polygenic share of {h2:.3f}" if relatedness.kinship else "no polygenic effect",
    )
    if model.loci.is_cut_short:
        log.warning(
            "More SNPs are significant than the null model has room for. The weaker ones are left"
            " to the polygenic effect, and do not count as loci."
        )
    return model


def build_pair_tests(
    model: TraitModel, options: EvidenceOptions, searched: Bytes | int, choose_pattern: bool
) -> PairTests:
    tests = PairTests(model, options, searched, choose_pattern)
    log.info("SNPs within %s kb of each other are linked", f"{tests.linkage_distance / 1000:,.0f}")
    unplaced = int(np.sum(~model.panel.is_placed()[: len(model.panel)]))
    if tests.linkage_distance and unplaced:
        (log.warning if 2 * unplaced > len(model.panel) else log.info)(
            "The chromosome or position is unknown for %s, so a pair with one counts as linked"
            " unless its chromosomes are known to differ. To let LD alone decide that, pass"
            " --linked-kb 0.",
            counted(unplaced, "SNP"),
        )
    thresholds = tests.thresholds.p(1)
    first = "The first pair" if options.fdr else "A pair"
    if isinstance(searched, int) or not len(model.loci.snps):
        log.info("%s is significant at p below %.2g", first, thresholds[0])
        return tests
    log.info(
        "%s is significant at p below %.2g. Pairs with a locus are fewer, so their threshold is"
        " %.2g%s",
        first,
        *thresholds[:2],
        f". For two loci it is {thresholds[2]:.2g}" if len(model.loci.snps) > 1 else "",
    )
    return tests


def warn_of_local_pcs(dataset: Dataset, workers: Workers) -> None:
    axes = dataset.axes
    if not len(axes):
        return
    counts = Standardised(dataset.genotypes, dataset.snps.frequency, workers, axes.snps)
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
