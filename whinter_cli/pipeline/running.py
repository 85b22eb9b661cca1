"""Takes one trait from its inputs to an `Analysis`, and its result to where that is wanted."""

import contextlib
import json
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from whinter_cli.analysis.joint import JointModel
from whinter_cli.analysis.setup import Analysis, naming_covariates, residual_of
from whinter_cli.analysis.tables.terms import with_genes
from whinter_cli.errors import InputError
from whinter_cli.io.results.destination import Destination, destination
from whinter_cli.io.results.manifest import FolderFormat
from whinter_cli.io.results.result import Result
from whinter_cli.io.tables.genes import Genes, gene_ranges
from whinter_cli.runtime.progress import Progress, counted, listed, silent, timed
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import Scanner, ThreadScanner
from whinter_cli.settings.analysis import EvidenceOptions, RunOptions
from whinter_cli.settings.checks import flag
from whinter_cli.study.conditioning import conditioned_ids, with_conditioned
from whinter_cli.study.covariates import build_design
from whinter_cli.study.inputs import Inputs
from whinter_cli.study.memory import Needs
from whinter_cli.study.records.weights import with_lasting_variance
from whinter_cli.version import __version__

log = logging.getLogger(__name__)

# Preparation that took this much longer than a slow disk's writing is worth a checkpoint.
SLOW_PREPARATION_SECONDS = 5
WRITTEN_BYTES_A_SECOND = 1e8


@dataclass(frozen=True)
class Invocation:
    """How an analysis was called. Without `out`, it writes nothing."""

    run: RunOptions
    out: Path | None = None
    command: str = ""
    #: The options that the user named.
    given: frozenset[str] = frozenset()
    progress: Progress = silent
    #: For one trait among many: the threads and the connection that they all use.
    workers: Workers | None = None
    cluster: Scanner | None = None
    is_one_of_many: bool = False
    #: With --joint, the model of all the traits.
    joint: JointModel | None = None

    def warn_of_unused(self, reason: str, *options: str) -> None:
        if unused := [flag(name) for name in options if name in self.given]:
            verb = "has" if len(unused) == 1 else "have"
            log.warning("%s %s no effect, as %s.", listed(unused), verb, reason)


@dataclass(frozen=True)
class Request:
    """One kind of analysis with its options, for any trait."""

    kind: FolderFormat
    tables: list[str]
    #: It takes a `Run` and then the `arguments`.
    pipeline: Callable[..., Result]
    evidence: EvidenceOptions
    arguments: tuple[Any, ...]

    def option_groups(self) -> list[dict[str, Any]]:
        return [vars(each) for each in (self.evidence, *self.arguments) if is_dataclass(each)]

    def __call__(self, call: Invocation, read_inputs: Callable[[], Inputs]) -> Result:
        with (
            destination(call.out, self.kind, self.tables, call.run) as target,
            running(call, target, read_inputs, self.evidence) as run,
        ):
            result = self.pipeline(run, *self.arguments)
            inputs = run.inputs
            if genes := run.genes:
                result.tables = {name: with_genes(t, genes) for name, t in result.tables.items()}
            options = inputs.options() | {"format": call.run.format}
            for group in self.option_groups():
                options |= group
            manifest = result.manifest
            manifest["options"] = options | manifest.get("options", {})
            manifest["inputs"] = inputs.checksums() | manifest.get("inputs", {})
            manifest |= {"command": call.command, "cohort": inputs.fingerprint()}
            return target.receive(result, run.workers)


@dataclass
class Run:
    """An analysis that has its destination, and has read its tables."""

    call: Invocation
    target: Destination
    inputs: Inputs
    evidence: EvidenceOptions
    workers: Workers
    stack: contextlib.ExitStack

    @cached_property
    def genes(self) -> Genes | None:
        if not self.evidence.genes:
            return None
        ranges = gene_ranges(self.inputs.sources, self.evidence.genes)
        read = partial(Genes, ranges, self.inputs.variants())
        return self.inputs.shared.once("genes", read)

    @cached_property
    def conditioned(self) -> list[str]:
        return conditioned_ids(self.evidence.condition, self.inputs)

    def test_options(self) -> dict[str, Any]:
        """Those of the tests, with what each file holds in place of its path."""
        files = {"condition": self.conditioned, "genes": self.genes and self.genes.checksum}
        return vars(self.evidence) | files

    def analysis(self, options: dict[str, Any], needs: Needs) -> Analysis:
        """Read the genotypes, or resume. `options` are all that the checkpoint depends on, besides
        the inputs."""
        inputs = self.inputs
        progress = self.call.progress
        identity = {flag(name): json.dumps(v) for name, v in (inputs.contents() | options).items()}
        checkpoint = self.target.checkpoint(identity | {"whinter's version": __version__})
        scanner = self._scanner()
        if saved := checkpoint.dataset():
            log.info("Resuming with the genotypes and PCs of the checkpoint")
            inputs.origin = saved
        start = time.monotonic()
        dataset = inputs.dataset(needs, self.workers, progress)
        writing = dataset.genotypes.bits.nbytes / WRITTEN_BYTES_A_SECOND
        if time.monotonic() - start > SLOW_PREPARATION_SECONDS + writing:
            checkpoint.save_dataset(dataset)
        study = with_lasting_variance(inputs.study, dataset, self.workers)
        build_design(dataset.pcs, study.covariates, warn=True)
        means = (self.workers, scanner, progress, checkpoint, inputs.shared, self.conditioned)
        analysis = Analysis(study, dataset, inputs.variant_options, self.evidence, *means)
        if dataset.unsearched:
            analysis = replace(analysis, rare_snps=len(dataset.unsearched.snps))
        if inputs.variant_options.pcs_given:
            analysis.review_pcs()
        dataset = with_conditioned(self.conditioned, dataset, inputs, self.workers)
        return analysis.with_dataset(dataset)

    def _scanner(self) -> Scanner:
        run = self.call.run
        if self.call.cluster:
            return self.call.cluster
        if not run.scheduler:
            return ThreadScanner(self.workers)
        with needing_dask():
            from whinter_cli.scan.cluster import ClusterScanner
        return self.stack.enter_context(ClusterScanner(run.scheduler, run.scheduler_timeout))


@contextlib.contextmanager
def needing_dask() -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError("--scheduler needs Dask. Install whinter with its dask extra.") from None


@contextlib.contextmanager
def running(
    call: Invocation,
    target: Destination,
    read_inputs: Callable[[], Inputs],
    evidence: EvidenceOptions,
) -> Iterator[Run]:
    """Whatever the tables alone can show to be wrong stops the run before any genotype is read."""
    with contextlib.ExitStack() as stack:
        workers = call.workers or stack.enter_context(Workers(thread_count(call.run.threads)))
        threads = counted(workers.threads, "thread")
        log.info("whinter %s on %s: %s", __version__, threads, call.command)
        if not call.run.scheduler:
            call.warn_of_unused("there is no --scheduler", "scheduler_timeout")
        if evidence.fdr and not call.is_one_of_many:
            call.warn_of_unused("--fdr takes its place", "alpha")
        with timed("Reading the tables"):
            inputs = read_inputs()
        if evidence.rank_normal:
            inputs.study = inputs.study.ranked()
        with naming_covariates(inputs.study, design := inputs.study.design):
            residual_of(inputs.study, design)
        run = Run(call, target, inputs, evidence, workers, stack)
        run.test_options()
        yield run
