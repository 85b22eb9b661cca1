"""`whinter epistasis`: from inputs to a folder of tested pairs."""

import logging
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Bytes, Flags, Floats
from whinter_cli.association.multiple_testing import pairs_within, side_sizes
from whinter_cli.association.pair.scan import ALL, Search, SearchState, require_testable
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.pair.verdicts import Conclusion, give_verdicts
from whinter_cli.association.trait_model import Fitted
from whinter_cli.association.verdicts import Verdicts
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import effects_per_allele
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import describe_terms
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.io.results.result_folder import (
    EVIDENCE_TABLES,
    SEARCH,
    table_files,
    write_result,
)
from whinter_cli.io.tables.pair_list import read_pairs
from whinter_cli.io.text import Source
from whinter_cli.pipeline import findings, testing
from whinter_cli.pipeline.replication import Located, locate, with_patterns
from whinter_cli.pipeline.running import Invocation, Run, running
from whinter_cli.pipeline.terms import coding_columns, other_alleles, term_columns, term_name
from whinter_cli.runtime.progress import Progress, counted, duration, log_findings, timed
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.screen import FIRST_SIDE, SECOND_SIDE
from whinter_cli.scan.tiles import Scanner
from whinter_cli.settings.analysis import PAIR_LISTS, EvidenceOptions, SearchOptions
from whinter_cli.study import memory
from whinter_cli.study.covariates import Design
from whinter_cli.study.snp_sets import read_set, set_source, sites_of

log = logging.getLogger(__name__)

FOR_META = (
    "This is a second round, which one cohort alone need not pass. For the verdicts that count,"
    " give every cohort's folder to whinter meta."
)


def epistasis(
    call: Invocation, options: SearchOptions, evidence: EvidenceOptions
) -> tuple[Columns, list[str]]:
    """Write the folder, and return the significant pairs and the summary."""
    files = table_files(("pairs", *EVIDENCE_TABLES), call.run.format)
    with running(call, SEARCH, files, evidence) as run:
        inputs = run.inputs
        given = asdict(options) | asdict(evidence)
        lists = {
            name: inputs.sources[own] if name == "pairs" else set_source(own, inputs, run.genes)
            for name in PAIR_LISTS
            if (own := given[name])
        }
        identity = {name: own.checksum for name, own in lists.items()}
        checkpoint, scanner = run.resume(
            given
            | identity
            | {"condition": run.conditioned, "genes": run.genes and run.genes.checksum}
        )
        if options.pairs:
            tested = _test_list(run, checkpoint, lists["pairs"], options, evidence)
        else:
            tested = _test_all(run, checkpoint, scanner, lists, options, evidence)
        null, conclusion, count, encoding, located, _ = tested
        verdicts = conclusion.verdicts
        snps = null.dataset.all_snps
        lines = findings.pair_lines(verdicts, snps, encoding != "dominant")
        if tested.is_for_meta:
            lines.append(FOR_META)
        elif "interaction" not in verdicts.verdict:
            lines = findings.power_lines(null.tests, encoding) + lines
        if located:
            lines += findings.other_verdicts(verdicts, "pair") + located.lines()
        adjusted = null.adjusted + inputs.study.y.mean()
        found = findings.describe(
            null.tests, conclusion, null.dataset, adjusted, inputs.study, lines, bool(located)
        )
        summary = [f"{'Tested' if located else 'Searched'} {counted(count, 'pair')}.", *found.lines]
        log_findings(summary)
        table = _pairs_table(verdicts, null, run.workers)
        table = located.completed(table, verdicts) if located else table
        details = run.details(null.dataset, given)
        details |= {"pairs_searched": count, "notes": []}
        details["inputs"] |= {
            name: {"file": own.name, "sha256": own.checksum} for name, own in lists.items()
        }
        writers = run.writers({"pairs": table} | found.tables)
        write_result(run.folder, writers, details | {"summary": summary, "evidence": found.facts})
    shown = np.flatnonzero(np.isin(verdicts.verdict, list(findings.FINDINGS))).tolist()
    significant: Columns = {name: [own[row] for row in shown] for name, own in table.items()}
    return run.with_genes(significant), summary


class _Null(NamedTuple):
    dataset: Dataset
    design: Design
    #: The trait less its covariates.
    adjusted: Floats
    tests: PairTests


class _Tested(NamedTuple):
    null: _Null
    conclusion: Conclusion
    pair_count: int
    #: None where each pair came with its pattern.
    encoding: str | None
    located: Located | None = None
    is_for_meta: bool = False


def _test_list(
    run: Run,
    checkpoint: Checkpoint,
    source: Source,
    options: SearchOptions,
    evidence: EvidenceOptions,
) -> _Tested:
    inputs = run.inputs
    encoding = inputs.variant_options.encoding
    mixed = options.mixed is not False
    wanted = read_pairs(source, set(inputs.snp_ids()), inputs.study.trait, run.call.is_one_of_many)
    wanted = with_patterns(source, wanted, encoding)
    dataset, _ = run.prepare(checkpoint, memory.NO_LASSO, 0, mixed)
    located = locate(source, wanted, dataset, encoding)
    count = len(located.keys)
    has_patterns = wanted.codings is not None
    null = _fit_null(
        run, located.dataset, mixed, evidence, max(count, wanted.searched), not has_patterns
    )
    with timed("Testing the pairs"), run.naming_files(null.design):
        null.tests.discover(located.keys)
        verdicts, curve = give_verdicts(null.tests, located.keys, bool(wanted.searched))
        require_testable(verdicts, evidence.min_group)
    conclusion = Conclusion(located.compared(verdicts.best(count)), curve)
    return _Tested(
        null, conclusion, count, None if has_patterns else encoding, located, bool(wanted.searched)
    )


def _test_all(
    run: Run,
    checkpoint: Checkpoint,
    scanner: Scanner,
    lists: dict[str, Source],
    options: SearchOptions,
    evidence: EvidenceOptions,
) -> _Tested:
    mixed = options.mixed is not False
    sets = {name: read_set(own, run.inputs.variants(), run.genes) for name, own in lists.items()}
    dataset, _ = run.prepare(checkpoint, memory.NO_LASSO, 0, mixed)
    sides = _sides(dataset.snps, sets, lists)
    saved = checkpoint.state(SearchState)
    null = _fit_null(run, dataset, mixed, evidence, sides, True, saved.fitted if saved else None)
    # With one row at least, no rows means that no pair could be tested.
    search = Search(null.tests, sides, max(options.top, 1))
    with timed("Testing the pairs"):
        verdicts, curve = _search(search, saved, scanner, checkpoint, run.call.progress)
    with run.naming_files(null.design):
        require_testable(verdicts, evidence.min_group)
    conclusion = Conclusion(verdicts.best(options.top), curve)
    return _Tested(null, conclusion, search.pair_count, run.inputs.variant_options.encoding)


def _fit_null(
    run: Run,
    dataset: Dataset,
    mixed: bool,
    evidence: EvidenceOptions,
    searched: Bytes | int,
    choose_pattern: bool,
    fitted: Fitted | None = None,
) -> _Null:
    study = run.inputs.study
    with timed("Estimating kinship and structure"):
        relatedness = run.relatedness(dataset, mixed).for_trait(study.y)
    design = testing.design_for_tests(relatedness, study)
    with run.naming_files(design), timed("Fitting the null model"):
        adjusted = testing.adjusted_trait(study, design)
        model = testing.fit_trait_model(
            relatedness, study, design.matrix, evidence.min_group, run.call.progress, fitted
        )
        model.require_noise(lambda snp: term_name([snp], dataset.all_snps))
        tests = testing.build_pair_tests(model, evidence, searched, choose_pattern)
    return _Null(dataset, design, adjusted, tests)


def _pairs_table(verdicts: Verdicts, null: _Null, workers: Workers) -> Columns:
    snps = null.dataset.snps
    evidence = findings.evidence_columns(verdicts, null.dataset.all_snps, null.design)
    later = {name: evidence.pop(name) for name in findings.LATER_COLUMNS + findings.LAST_COLUMNS}
    figures = describe_terms(verdicts.keys, null.adjusted, snps, null.dataset.genotypes, workers)
    del figures["flag"]
    per_allele = {"effect_per_allele": effects_per_allele(verdicts.effect, verdicts.keys)}
    table = term_columns(verdicts.pairs, snps) | evidence | {**figures}
    return (
        table
        | other_alleles(verdicts.pairs, snps)
        | coding_columns(verdicts.keys)
        | later
        | per_allele
    )


def _sides(snps: KeptSnps, sets: dict[str, set[tuple]], lists: dict[str, Source]) -> Bytes:
    ids = snps.variants.snp
    sites = sites_of(snps.variants)

    def members(name: str) -> Flags:
        if name not in sets:
            return np.ones(len(ids), bool)
        kept = np.fromiter((each in sets[name] for each in sites), bool, len(ids))
        if not kept.any():
            raise lists[name].error(
                "none of its SNPs passes the filters. Loosen them, or list others."
            )
        if lost := len(sets[name] - set(sites)):
            log.warning("%s: the filters removed %s", lists[name].name, counted(lost, "listed SNP"))
        return kept

    sides = (FIRST_SIDE * members("set") + SECOND_SIDE * members("set2")).astype(np.uint8)
    if not pairs_within(side_sizes(sides)):
        raise InputError(
            f"there is no pair to search, as {ids[sides > 0][0]} is the only SNP. Loosen the"
            " filters, or lengthen --set and --set2."
        )
    return sides


def _search(
    search: Search,
    saved: SearchState | None,
    scanner: Scanner,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Conclusion:
    if saved:
        search.state = saved
        within = ", within a scan" if saved.waiting is not None else ""
        log.info(
            "Resuming from the checkpoint, past the null model, with %s found%s",
            counted(len(saved.reported), "pair"),
            within,
        )
    log.info("Searching %s", counted(search.pair_count, "pair"))

    def watch() -> None:
        state = search.state
        checkpoint.save_if_due(state, dict)
        if state.stage == ALL and state.waiting is not None:
            progress(
                f"Screening pairs, pass {state.full_scans + 1}"
                if state.full_scans
                else "Screening pairs",
                search.share_done,
            )

    watch()
    conclusion = search.run(scanner, watch)
    passes = search.state.full_scans
    log.info("Passes over all pairs: %d; checkpoints took %s", passes, duration(checkpoint.seconds))
    return conclusion
