"""A study with its genotypes, and the steps that every analysis of it starts with.

The commands, Python and the benchmarks all build an `Analysis`. So a safeguard that is here, or in
anything that this calls, holds on every route.
"""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.analysis.tables.terms import genome_extents, term_name
from whinter_cli.arrays import Bytes, Floats, Ints
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.panel import Panel
from whinter_cli.association.relatedness import Genome, Relatedness
from whinter_cli.association.trait_model import Fitted, TraitModel, fit_trait_model
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import components_of, is_exact
from whinter_cli.genetics.ancestry.structure import are_genome_wide
from whinter_cli.genetics.duplicates import find_lines
from whinter_cli.genetics.snp_map import number_chromosomes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.lasso.problem import Problem, SeparationError
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import Progress, counted, listed, silent, timed
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import Scanner
from whinter_cli.settings.analysis import EvidenceOptions
from whinter_cli.settings.data import VariantOptions
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design, build_design

log = logging.getLogger(__name__)

#: Local PCs are worth a warning if they take TAKEN of the variance of AFFECTED of the SNPs.
TAKEN = 0.2
AFFECTED = 0.1


class Baseline(NamedTuple):
    """What a trait's terms are tested against."""

    model: TraitModel
    design: Design
    #: The trait less its covariates, in the trait's own unit.
    residual: Floats


@dataclass(frozen=True)
class Analysis:
    study: Study
    dataset: Dataset
    variants: VariantOptions
    evidence: EvidenceOptions
    workers: Workers
    scanner: Scanner
    progress: Progress = silent
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    #: The work that all the traits with this dataset have in common.
    shared: Shared = field(default_factory=Shared)
    #: The IDs of the SNPs that are loci whatever their p.
    conditioned: list[str] = field(default_factory=list)
    #: How many of the unsearched SNPs, from the first, are there for being rare.
    rare_snps: int = 0

    def about(self) -> dict[str, Any]:
        """What every result says of its study."""
        study = self.study
        return {
            "trait": study.trait,
            "family": study.family,
            "samples": {"kept": len(study.rows), "removed": study.removed} | _cases(study),
            "values": distribution(study.y) if study.family == "gaussian" else None,
            "covariates": list(study.covariates),
            "conditioned": list(self.conditioned),
            "snps": {"kept": len(self.dataset.snps), "removed": self.dataset.removed},
            "genome": genome_extents(self.dataset.all_snps.variants),
            "notes": [],
        }

    def with_dataset(self, dataset: Dataset) -> "Analysis":
        return self if dataset is self.dataset else replace(self, dataset=dataset, shared=Shared())

    def lines(self) -> Ints:
        """For each sample, the first that has its genome."""
        genotypes = (self.dataset.genome or self.dataset).genotypes
        return self.shared.once("lines", lambda: find_lines(genotypes))

    def panel(self, encoding: str) -> Panel:
        snps = self.dataset.snps
        counts = Standardised(self.dataset.genotypes, snps.frequency, self.workers)
        chrom = self._chromosomes[: len(snps)]
        return Panel.of(counts, encoding, snps.fill, chrom, snps.variants.pos)

    def relatedness(self, mixed: bool | Kinship) -> Relatedness:
        """A kinship that is given is that of the kept SNPs."""
        key = ("relatedness", mixed if isinstance(mixed, bool) else "given")
        with timed("Estimating kinship and structure"):
            relatedness = self.shared.once(key, lambda: self._relatedness(mixed))
        places = np.flatnonzero(np.isin(self.dataset.all_snps.variants.snp, self.conditioned))
        return replace(relatedness, conditioned=tuple(places.tolist()))

    def design(self, relatedness: Relatedness, covariates: dict | None = None) -> Design:
        """The PCs that the tests use, and these covariates or else the study's."""
        covariates = self.study.covariates if covariates is None else covariates
        design = build_design(relatedness.pcs, covariates)
        pcs = _pc_names(relatedness.is_used)
        return replace(design, names=pcs + design.names[len(pcs) :])

    def baseline(
        self,
        relatedness: Relatedness,
        design: Design,
        columns: Floats | None = None,
        fitted: Fitted | None = None,
        needs_noise: bool = True,
    ) -> Baseline:
        """Its fixed effects are the design's, unless wider `columns` are given."""
        family = self.study.response
        columns = design.standard if columns is None else columns
        min_group = self.evidence.min_group
        with naming_covariates(self.study, design), timed("Fitting the null model"):
            residual = self.study.scale.unit * residual_of(self.study, design)
            model = fit_trait_model(relatedness, family, columns, min_group, fitted, self.progress)
            _log_model(model, self.study)
            if needs_noise:
                model.require_noise(lambda snp: term_name([snp], self.dataset.all_snps))
        return Baseline(model, design, residual)

    def pair_tests(self, model: TraitModel, searched: Bytes | int, choose: bool) -> PairTests:
        """The arguments are those of `PairTests`."""
        tests = PairTests(model, self.evidence, searched, choose)
        _log_thresholds(tests, isinstance(searched, int))
        return tests

    def review_pcs(self) -> None:
        """For an analysis that adjusts for all the PCs, and does not choose among them."""
        self.shared.once("local PCs", self._warn_of_local_pcs)

    @cached_property
    def _chromosomes(self) -> Ints:
        """The numbers of the kept SNPs', the unsearched ones', and then the genome sample's."""
        sets = (self.dataset, self.dataset.unsearched, self.dataset.genome)
        parts = [each.snps.variants.chromosomes() for each in sets if each]
        return number_chromosomes(np.concatenate(parts))

    def _relatedness(self, mixed: bool | Kinship) -> Relatedness:
        dataset = self.dataset
        options = self.variants
        panel = self.panel(options.encoding)
        if self.evidence.fill != "commonest" and dataset.genotypes.missing_share():
            panel = panel.with_fill_rule()
        if rare := dataset.unsearched:
            chrom = self._chromosomes[len(panel) :][: len(rare.snps)]
            panel = panel.with_unsearched(rare.genotypes, chrom, rare.snps.variants.pos)
        pcs: Floats | int = dataset.pcs
        counts = panel.counts
        chrom = panel.chrom[: len(panel)]
        if sample := dataset.genome:
            size = counted(len(sample.snps), "SNP")
            log.info("Relatedness comes from %s over all chromosomes", size)
            counts = Standardised(sample.genotypes, sample.snps.frequency, self.workers)
            chrom = self._chromosomes[-len(sample.snps) :]
            mixed = bool(mixed)
        variants = (sample or dataset).snps.variants
        if options.pcs and not (options.pcs_given or is_exact(panel.samples)):
            pcs = options.pcs
        elif sample and not options.pcs_given:
            pcs = components_of(counts, variants.is_autosomal(), options.pcs)[1]
        genome = Genome(counts, chrom, variants.pos, variants.is_autosomal(), self.lines())
        relatedness = Relatedness.of(
            panel, genome, pcs, not options.pcs_given, mixed, self.progress
        )
        if options.pcs_given:
            return relatedness
        if names := _pc_names(relatedness.is_used):
            log.info("The tests adjust for %s, which follow ancestry or family", listed(names, 10))
        else:
            log.info("The tests adjust for no PC, as none follows ancestry or family")
        return relatedness

    def _warn_of_local_pcs(self) -> None:
        dataset = self.dataset
        axes = dataset.axes
        if not len(axes):
            return
        counts = Standardised(dataset.genotypes, dataset.snps.frequency, self.workers, axes.snps)
        squares = counts.sum_of_squares() / len(counts)
        taken = (axes.loadings * axes.singular_values) ** 2 / squares
        if np.mean(taken.sum(axis=1) > TAKEN) < AFFECTED:
            return
        is_local = ~are_genome_wide(dataset.pcs, counts, self._chromosomes[axes.snps])
        if np.mean(taken[:, is_local].sum(axis=1) > TAKEN) >= AFFECTED:
            log.warning(
                "Some PCs are local (%s). They follow single chromosomes or regions, as in a cross,"
                " and not ancestry, so adjusting for them takes away the effects that lie there."
                " Pass --pcs %d.",
                listed(_pc_names(is_local), 10),
                is_local.argmax(),
            )


def _cases(study: Study) -> dict[str, int]:
    name = {"binomial": "cases", "cox": "events"}.get(study.family)
    return {name: int(study.y.sum())} if name else {}


def distribution(values: Floats) -> dict[str, float]:
    """For `meta` to compare units by. `spread` is the mean distance from the median, which a few
    outliers move far less than they do the SD."""
    spread = float(np.abs(values - np.median(values)).mean())
    return {"mean": float(values.mean()), "sd": float(values.std()), "spread": spread}


def _pc_names(chosen: np.ndarray) -> list[str]:
    return [f"PC{number + 1}" for number in np.flatnonzero(chosen)]


def residual_of(study: Study, design: Design) -> Floats:
    """The standard trait less its covariates. Covariates that leave nothing to fit are refused."""
    family = study.response
    if study.follow_up is not None:
        return NullModel.fit(family, design.standard.T).theta
    theta = Problem(family, design.standard).null_theta
    return theta if family.weights is None else theta / family.weights


@contextlib.contextmanager
def naming_covariates(study: Study, design: Design) -> Iterator[None]:
    """The numerical code knows a column by its number, and the trait by no name."""
    try:
        yield
    except SeparationError as error:
        name = design.names[error.column]
        named = SeparationError(error.column, error.where, f"'{name}'")
        covariates = sum(len(each.column_names()) for each in design.covariates)
        if error.column < len(design.names) - covariates:
            raise InputError(
                f"{study.label}: {name} separates cases from controls{error.where}, so ancestry and"
                " the trait cannot be told apart. Add cases and controls of like ancestry, or"
                f" pass --pcs {int(name[2:]) - 1} to leave it out at the risk of false findings."
            ) from None
        if name in study.own_covariates:
            raise InputError(
                f"{study.label}: {named} To leave it out, pass --no-sex-covar."
            ) from None
        raise InputError(f"{study.covariates_label or study.label}: {named}") from None
    except InputError as error:
        raise InputError(f"{study.label}: {error}") from None


def _log_model(model: TraitModel, study: Study) -> None:
    relatedness = model.relatedness
    if relatedness.copies:
        log.warning(
            "%s have the genome of another, as replicated lines, clones or twins do. They are no"
            " independent evidence, so the tests take %s of the %s distinct genomes.",
            counted(relatedness.copies, "sample"),
            "the mean for each" if model.family.is_linear else "the first sample of each",
            f"{relatedness.panel.samples:,}",
        )
    if model.family.name != study.family:
        log.warning(
            "Some loci together decide who is a case, which leaves the log odds infinite. The share"
            " of cases is tested instead, as with --family gaussian."
        )
    count = len(model.loci.snps)
    h2 = model.null.polygenic.h2
    loci = f"{count or 'no'} {'locus' if count == 1 else 'loci'}"
    effect = f"a polygenic share of {h2:.3f}" if relatedness.kinship else "no polygenic effect"
    log.info(
        f"The tests' null model has {loci} at p below {model.loci.threshold:.2g}, and {effect}"
    )
    if model.loci.is_cut_short:
        log.warning(
            "More SNPs are significant than the null model has room for. The weaker ones are left"
            " to the polygenic effect, and do not count as loci."
        )


def _log_thresholds(tests: PairTests, is_listed: bool) -> None:
    panel = tests.panel
    loci = len(tests.model.loci.snps)
    log.info("SNPs within %s kb of each other are linked", f"{tests.linkage_distance / 1000:,.0f}")
    if tests.options.linked_kb is None and not tests.linkage_distance:
        log.warning("The SNPs have no map, so only LD makes a pair linked, as with --linked-kb 0.")
    unplaced = int(np.sum(~panel.is_placed()[: len(panel)]))
    if tests.linkage_distance and unplaced:
        (log.warning if 2 * unplaced > len(panel) else log.info)(
            f"The chromosome or position is unknown for {counted(unplaced, 'SNP')}, so a pair with"
            " one counts as linked unless its chromosomes are known to differ. To let LD alone"
            " decide that, pass --linked-kb 0."
        )
    p = tests.thresholds.p(1)
    first = "The first pair" if tests.options.fdr else "A pair"
    line = f"{first} is significant at p below {p[0]:.2g}"
    if loci and not is_listed:
        line += f". Pairs with a locus are fewer, so their threshold is {p[1]:.2g}"
        line += f". For two loci it is {p[2]:.2g}" * (loci > 1)
    log.info("%s", line)
