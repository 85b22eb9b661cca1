"""`whinter epistasis`: from inputs to a folder of tested pairs."""

import logging
from dataclasses import asdict

import numpy as np

from whinter_cli.arrays import Bytes, Flags, Texts
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import feature_ids, first_coding
from whinter_cli.genetics.support import describe_terms
from whinter_cli.inference.judge import Judge, Verdicts
from whinter_cli.inference.multiplicity import pairs_within, side_sizes
from whinter_cli.inference.search import ALL, Search, SearchState
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.io.results.result_folder import (
    EVIDENCE_TABLES,
    SEARCH,
    table_files,
    table_writers,
    write_result,
)
from whinter_cli.io.tables.pair_list import read_pairs
from whinter_cli.io.tables.variant_list import listed_variants
from whinter_cli.io.text import Source
from whinter_cli.pipeline import findings, replication
from whinter_cli.pipeline.running import Invocation, running
from whinter_cli.pipeline.terms import other_alleles, term_columns
from whinter_cli.runtime.progress import Progress, counted, duration, log_findings, timed
from whinter_cli.scan.screen import FIRST_SIDE, SECOND_SIDE
from whinter_cli.scan.tiles import Scanner
from whinter_cli.settings.analysis import EvidenceOptions, PathOptions, SearchOptions
from whinter_cli.solver.problem import Problem

log = logging.getLogger(__name__)


def epistasis(
    call: Invocation, options: SearchOptions, tests: EvidenceOptions
) -> tuple[Columns, list[str]]:
    """Write the folder, and return the significant pairs and the summary."""
    files = table_files(("pairs", *EVIDENCE_TABLES), call.run.format)
    with running(call, SEARCH, files, tests.rank_normal) as run:
        inputs, study, encoding = run.inputs, run.inputs.study, run.inputs.variant_options.encoding
        given = asdict(options) | asdict(tests)
        lists = {
            name: inputs.sources[given[name]] for name in ("set", "set2", "pairs") if given[name]
        }
        sets = {
            name: _read_set(own, inputs.snp_ids()) for name, own in lists.items() if name != "pairs"
        }
        if options.pairs:
            replication.require_same_encoding(lists["pairs"], encoding)
            wanted = read_pairs(lists["pairs"], set(inputs.snp_ids()))
        checkpoint, scanner = run.resume(
            given | {name: own.checksum for name, own in lists.items()}
        )
        mixed = options.mixed is not False
        dataset, design = run.prepare(checkpoint, PathOptions(), 0, mixed)
        if options.pairs:
            pairs, dataset = replication.locate(lists["pairs"], wanted, dataset, encoding)
        else:
            sides = _sides(dataset.snps.variants.snp, sets, lists)
        study = inputs.study
        with run.naming_files(design), timed("Fitting the background"):
            null = Problem(study.y, design.matrix, study.family)
            searched = len(pairs) if options.pairs else sides
            judge = findings.build_judge(
                inputs, dataset, design, tests, mixed, searched, run.workers
            )
        if judge.base.is_exact:
            raise InputError(
                f"{study.label}: single SNPs explain the trait exactly, so no pair can be tested."
                " Check that the trait is not a copy of a genotype."
            )
        with timed("Testing the pairs"):
            if options.pairs:
                judge.discover(pairs)
                verdicts, count = judge.judge(pairs).best(len(pairs)), len(pairs)
            else:
                verdicts, count = _search(
                    judge, sides, options.top, scanner, checkpoint, call.progress
                )
        if (verdicts.verdict == "untestable").all():
            raise InputError(
                f"{study.label}: no pair can be tested, as each has a carrier group of fewer than"
                f" {tests.min_group} samples. Use more samples or commoner SNPs, or lower"
                " --min-group."
            )
        verdicts = verdicts if options.pairs else verdicts.best(options.top)
        found = findings.findings(judge, verdicts, dataset, null, study.y)
        summary = [
            f"{'Tested' if options.pairs else 'Searched'} {counted(count, 'pair')}.",
            *found.lines,
        ]
        summary += findings.other_verdicts(verdicts, "pair") if options.pairs else []
        log_findings(summary)
        snps, ids = dataset.snps, feature_ids(verdicts.pairs, first_coding(encoding))
        figures = describe_terms(ids, null.null_theta, snps, dataset.genotypes, run.workers)
        del figures["flag"]
        table = term_columns(verdicts.pairs, snps) | findings.evidence_columns(verdicts, snps)
        table |= {**figures, **other_alleles(verdicts.pairs, snps)}
        details = run.details(dataset, given)
        details |= {"pairs_searched": count, "notes": []}
        details["inputs"] |= {
            name: {"file": own.name, "sha256": own.checksum} for name, own in lists.items()
        }
        writers = table_writers({"pairs": table} | found.tables, call.run.format)
        write_result(run.folder, writers, details | {"summary": summary, "evidence": found.facts})
    shown = np.flatnonzero(verdicts.is_significant).tolist()
    return {name: [column[row] for row in shown] for name, column in table.items()}, summary


def _read_set(source: Source, ids: Texts) -> set[str]:
    if not any(line.strip()[:1] not in (b"", b"#") for line in source.content.splitlines()):
        raise source.error(
            "is empty, so there is no pair to search. List SNP IDs, one on each line."
        )
    return set(ids[listed_variants(source, ids, may_be_unrelated=False)])


def _sides(ids: Texts, sets: dict[str, set[str]], lists: dict[str, Source]) -> Bytes:
    def members(name: str) -> Flags:
        if name not in sets:
            return np.ones(len(ids), bool)
        kept = np.fromiter((each in sets[name] for each in ids), bool, len(ids))
        if not kept.any():
            raise lists[name].error(
                "none of its SNPs passes the filters. Loosen them, or list others."
            )
        if lost := len(sets[name] - set(ids[kept])):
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
    judge: Judge,
    sides: Bytes,
    top: int,
    scanner: Scanner,
    checkpoint: Checkpoint,
    progress: Progress,
) -> tuple[Verdicts, int]:
    # With one row at least, no rows means that no pair could be tested.
    search = Search(judge, sides, max(top, 1))
    if saved := checkpoint.state(SearchState):
        search.state = saved
        within = ", within a scan" if saved.waiting is not None else ""
        log.info(
            "Resuming from the checkpoint, with %s found%s",
            counted(len(saved.reported), "pair"),
            within,
        )
    log.info("Searching %s", counted(search.pair_count, "pair"))

    def watch() -> None:
        state = search.state
        checkpoint.save_if_due(state, dict)
        if state.stage == ALL and state.waiting is not None:
            progress(
                "Screening pairs" + (f", pass {state.full_scans + 1}" if state.full_scans else ""),
                search.share_done,
            )

    verdicts = search.run(scanner, watch)
    passes = search.state.full_scans
    log.info("Passes over all pairs: %d; checkpoints took %s", passes, duration(checkpoint.seconds))
    return verdicts, search.pair_count
