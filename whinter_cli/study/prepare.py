"""From genotype files to a dataset: SNP filters, packed genotypes and PCs."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association.constants import FEWEST_MARKERS
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import Axes, is_exact, principal_components
from whinter_cli.genetics.chromosomes import PSEUDOAUTOSOMAL, chromosome_namer
from whinter_cli.genetics.genotypes import Filtered, Genotypes, KeptSnps, filter_snps
from whinter_cli.io.genotypes.cohort import NO_REFERENCE_CALLS, Cohort
from whinter_cli.io.results.dataset_folder import Dataset, SnpSet
from whinter_cli.io.tables.variant_list import listed_variants
from whinter_cli.io.text import Sources
from whinter_cli.runtime.progress import Progress, counted, listed, silent, timed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.checks import expand_ranges
from whinter_cli.settings.data import VariantOptions
from whinter_cli.study import memory
from whinter_cli.study.assembly import passing_all

log = logging.getLogger(__name__)

SAMPLED_SNPS = 1000
#: A genome sample has as many SNPs as are kept, within these limits.
GENOME_SNPS = 10_000, 30_000
#: Of the variants that are too rare for a pair, a quarter as many as are kept may be loci, or else
#: so many. The commonest go first, and each needs so many carriers.
RARE_VARIANTS = 5000
FEWEST_CARRIERS = 10


def prepare(
    cohort: Cohort,
    rows: Ints,
    options: VariantOptions,
    sources: Sources,
    needs: memory.Needs,
    workers: Workers,
    progress: Progress,
) -> Dataset:
    name = cohort.name
    candidates, removed = candidate_snps(cohort, options, sources)
    if cohort.lacks_reference_calls:
        log.warning("%s: %s", name, NO_REFERENCE_CALLS)
    expected = len(candidates)
    peak = partial(
        needs.peak, len(rows), len(cohort.variants), variants=options, threads=workers.threads
    )
    if not memory.fits(peak(expected).total, workers.threads):
        # The filters may yet remove most of them, as in sequencing data.
        sampled = candidates[:: max(len(candidates) // SAMPLED_SNPS, 1)]
        passed = _filtered(cohort, sampled, rows, options, workers).snps
        expected = expected * len(passed) // len(sampled)
    sizes = f"{name}: {counted(len(rows), 'sample')} and some {counted(expected, 'SNP')}"
    place = memory.place_for(peak(expected), sizes, workers.threads)

    with timed("Reading the genotypes"):
        snps, genotypes, screened, rare = _filtered(
            cohort, candidates, rows, options, workers, progress, place
        )
        cohort.log_dosages()
        removed |= {reason: number for reason, number in screened.items() if number}
        for reason, number in removed.items():
            log.info("Removed %s: %s", counted(number, "SNP"), reason)
        _require_snps(len(snps), removed, name)
        coding = options.encoding + " (several codings for each)" * (options.encoding == "any")
        total = counted(len(cohort.variants), "SNP")
        log.info(f"Kept {len(snps):,} of {total}, encoded as {coding}")
    axes = Axes.none()
    pcs = np.zeros((len(rows), 0))
    if options.pcs and needs.wants_pcs(len(rows), options):
        axes, pcs = _components(genotypes, snps, options, workers, progress)
    genome = _genome_sample(cohort, candidates, rows, options, sources, workers, place)
    unsearched = _rare_variants(cohort, candidates, rare, len(snps), rows, options, workers, place)
    return Dataset(rows, snps, genotypes, axes, pcs, removed, genome, unsearched)


def _components(
    genotypes: Genotypes,
    snps: KeptSnps,
    options: VariantOptions,
    workers: Workers,
    progress: Progress,
) -> tuple[Axes, Floats]:
    count = options.pcs
    with timed("Computing the PCs"):
        axes, pcs = principal_components(genotypes, snps, count, workers, progress)
        found = counted(len(axes), "PC")
        method = "exact" if is_exact(len(pcs)) else "randomised"
        log.info("%s from %s (%s)", found, counted(len(axes.snps), "SNP"), method)
        if len(axes) < count:
            say = log.warning if options.pcs_given or len(snps) >= FEWEST_MARKERS else log.info
            say("The genotypes have only %s, not the %d asked for", found, count)
    return axes, pcs


def _rare_variants(
    cohort: Cohort,
    candidates: Ints,
    carriers: Ints,
    kept: int,
    rows: Ints,
    options: VariantOptions,
    workers: Workers,
    place: Path | None,
) -> SnpSet | None:
    """One with a large effect makes far SNPs on its haplotype seem to interact."""
    most = min(max(kept // 4, RARE_VARIANTS), int(np.sum(carriers >= FEWEST_CARRIERS)))
    commonest = np.sort(np.argsort(-carriers, kind="stable")[:most])
    chosen = candidates[commonest]
    return read_unfiltered(cohort, chosen, rows, options, workers, place) if most else None


def read_unfiltered(
    cohort: Cohort,
    variants: Ints,
    rows: Ints,
    given: VariantOptions,
    workers: Workers,
    place: Path | None = None,
) -> SnpSet:
    """Those of the `variants` that vary."""
    options = VariantOptions(maf=0.0, encoding="additive", allele=given.allele)
    read = partial(cohort.packed, samples=rows)
    kept = filter_snps(read, cohort.variants, variants, len(rows), options, workers, place=place)
    return SnpSet(kept.snps, kept.genotypes)


def _filtered(
    cohort: Cohort,
    candidates: Ints,
    rows: Ints,
    options: VariantOptions,
    workers: Workers,
    progress: Progress = silent,
    place: Path | None = None,
) -> Filtered:
    def well_imputed(variants: Ints) -> dict[str, Flags]:
        reason = f"imputation R2 below {cohort.calling.min_info:g} (--min-info)"
        return {reason: ~cohort.is_poorly_imputed(variants)}

    return filter_snps(
        partial(cohort.packed, samples=rows),
        cohort.variants,
        candidates,
        len(rows),
        options,
        workers,
        progress,
        well_imputed,
        cohort.polyploid_frequency,
        place,
    )


def _genome_sample(
    cohort: Cohort,
    candidates: Ints,
    rows: Ints,
    options: VariantOptions,
    sources: Sources,
    workers: Workers,
    place: Path | None,
) -> SnpSet | None:
    """Relatives also share the chromosomes that --chr or --extract leave out altogether."""
    if not (options.chr or options.extract):
        return None
    variants = cohort.variants
    chromosomes = variants.chromosomes()
    elsewhere = ~np.isin(chromosomes, list(set(chromosomes[candidates])))
    elsewhere &= variants.is_autosomal() & ~cohort.is_multiallelic & (chromosomes != "0")
    if options.exclude:
        elsewhere &= ~listed_variants(sources[options.exclude], variants.snp, may_be_unrelated=True)
    if options.extract:
        wanted = listed_variants(sources[options.extract], variants.snp, may_be_unrelated=False)
        elsewhere &= wanted if (elsewhere & wanted).any() else True
    if not elsewhere.any():
        return None
    spread = np.union1d(candidates, np.flatnonzero(elsewhere))
    most = int(np.clip(len(candidates), *GENOME_SNPS))
    spread = spread[:: -(-len(spread) // most)]
    filters = replace(options, encoding="dominant", min_carrier_freq=0.0)
    snps, genotypes, *_ = _filtered(cohort, spread, rows, filters, workers, place=place)
    return SnpSet(snps, genotypes) if len(snps) else None


def candidate_snps(
    cohort: Cohort, options: VariantOptions, sources: Sources
) -> tuple[Ints, dict[str, int]]:
    """Those that pass the filters which need no genotypes, and how many each removed."""
    variants = cohort.variants
    filters = {}
    name = cohort.name
    if options.chr:
        namer = chromosome_namer(variants.chrom, variants.autosomes, join_par=False)
        wanted = set(map(namer, expand_ranges(options.chr)))
        wanted |= set(PSEUDOAUTOSOMAL) if "XY" in wanted else set()
        present = variants.chromosomes(join_par=False)
        if wanted.isdisjoint(present):
            raise InputError(
                f"{name}: has no SNP on --chr {listed(options.chr)}. Choose among"
                f" {listed(list(dict.fromkeys(variants.chrom)), 30)}."
            )
        filters["not on --chr"] = np.array([chrom in wanted for chrom in present], bool)
    if options.extract:
        extract = sources[options.extract]
        filters["not in --extract"] = listed_variants(extract, variants.snp, may_be_unrelated=False)
    if options.exclude:
        exclude = sources[options.exclude]
        filters["in --exclude"] = ~listed_variants(exclude, variants.snp, may_be_unrelated=True)
    filters["multiallelic (bcftools norm -m- splits them)"] = ~cohort.is_multiallelic
    kept, removed = passing_all(filters, len(variants))
    _require_snps(len(kept), removed, name)
    return kept, removed


def _require_snps(count: int, removed: dict[str, int], name: str) -> None:
    if not count:
        causes = "; ".join(f"{number:,} {reason}" for reason, number in removed.items())
        raise InputError(f"{name}: no SNP is left ({causes}). Loosen the filters.")
