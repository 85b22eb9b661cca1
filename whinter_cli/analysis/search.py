"""Tests pairs of SNPs: all that a search covers, those of a list, or those that a fit selected."""

import logging

import numpy as np

from whinter_cli.analysis.replication import Located
from whinter_cli.analysis.setup import Analysis, naming_covariates
from whinter_cli.analysis.tables import findings
from whinter_cli.analysis.tables.findings import Evidence, TestedPairs
from whinter_cli.arrays import Bytes, Ints
from whinter_cli.association.multiple_testing import pairs_within, side_sizes
from whinter_cli.association.pair.scan import ALL, PairSearch, SearchState, require_testable
from whinter_cli.association.pair.verdicts import give_verdicts
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.manifest import SEARCH
from whinter_cli.io.results.result import Result
from whinter_cli.io.tables.pair_list import PairList
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.runtime.progress import counted, duration, timed
from whinter_cli.scan.screen import BOTH_SIDES

log = logging.getLogger(__name__)

FOR_META = (
    "This is a second round, which one cohort alone need not pass. For the verdicts that count,"
    " give every cohort's folder to whinter meta."
)


def search_pairs(analysis: Analysis, sides: Bytes, top: int, mixed: bool) -> TestedPairs:
    """`sides` are those of a pair that each SNP may take."""
    if not pairs_within(side_sizes(sides)):
        raise InputError(
            f"there is no pair to search, as {analysis.dataset.snps.variants.snp[sides > 0][0]} is"
            " the only SNP. Loosen the filters, or lengthen --set and --set2."
        )
    checkpoint = analysis.checkpoint
    saved = checkpoint.state(SearchState)
    relatedness = analysis.relatedness(mixed)
    design = analysis.design(relatedness)
    baseline = analysis.baseline(relatedness, design, fitted=saved.fitted if saved else None)
    # With one row at least, no rows means that no pair could be tested.
    search = PairSearch(analysis.pair_tests(baseline.model, sides, True), sides, max(top, 1))
    if saved:
        search.state = saved
        found = counted(len(saved.reported), "pair")
        within = ", within a scan" if saved.waiting is not None else ""
        log.info(f"Resuming from the checkpoint, past the null model, with {found} found{within}")
    log.info("Searching %s", counted(search.pair_count, "pair"))
    state = search.state

    def watch() -> None:
        checkpoint.save_if_due(state, dict)
        if state.stage == ALL and state.waiting is not None:
            again = f", pass {state.full_scans + 1}" if state.full_scans else ""
            analysis.progress(f"Screening pairs{again}", search.share_done)

    with timed("Testing the pairs"):
        watch()
        verdicts, curve = search.run(analysis.scanner, watch)
    saving = duration(checkpoint.seconds)
    log.info("Passes over all pairs: %d; checkpoints took %s", state.full_scans, saving)
    with naming_covariates(analysis.study, design):
        require_testable(verdicts, analysis.evidence.min_group)
    return TestedPairs(analysis, baseline, search.tests, verdicts.best(top), curve)


def search(analysis: Analysis, sides: Bytes, top: int, mixed: bool) -> Result:
    tested = search_pairs(analysis, sides, top, mixed)
    count = int(pairs_within(side_sizes(sides)))
    lines = tested.pair_lines(analysis.variants.encoding, with_power=True)
    evidence = tested.evidence([f"Searched {counted(count, 'pair')}."], lines)
    return _result(tested, tested.table(), evidence, count)


def test_list(analysis: Analysis, wanted: PairList, located: Located, mixed: bool) -> Result:
    """Test another cohort's pairs, counting its alleles."""
    analysis = analysis.with_dataset(located.dataset)
    count = len(located.keys)
    has_patterns = wanted.codings is not None
    is_for_meta = bool(wanted.searched)
    searched = max(count, wanted.searched)
    tested = _test_keys(analysis, located.keys, mixed, searched, not has_patterns, is_for_meta)
    with naming_covariates(analysis.study, tested.baseline.design):
        require_testable(tested.verdicts, analysis.evidence.min_group)
    tested = tested._replace(verdicts=located.compared(tested.verdicts.best(count)))
    lines = tested.pair_lines(None if has_patterns else analysis.variants.encoding, not is_for_meta)
    lines += [FOR_META] * is_for_meta + tested.other_verdicts("pair") + located.lines()
    evidence = tested.evidence([f"Tested {counted(count, 'pair')}."], lines, draw_all=True)
    return _result(tested, located.completed(tested.table(), tested.verdicts), evidence, count)


def evidence_for_terms(
    analysis: Analysis, ids: Ints, mixed: bool | Kinship
) -> tuple[Columns, Evidence]:
    """The evidence columns for a fit's rows of two feature IDs, as a search of all pairs would
    give them. A fit is not lost for want of them."""
    is_pair = ids[:, 1] >= 0
    columns = {name: np.full(len(ids), None) for name in findings.EVIDENCE_COLUMNS}
    sides = np.full(len(analysis.dataset.snps), BOTH_SIDES, np.uint8)
    try:
        tested = _test_keys(analysis, ids[is_pair], mixed, sides)
    except (WhinterError, np.linalg.LinAlgError, MemoryError) as error:
        reason = str(error).removeprefix(f"{analysis.study.label}: ")
        log.warning("There is no evidence for this model, as %s", reason or "memory ran out.")
        return {**columns}, Evidence({}, ["The pairs could not be tested."], None)
    for name, values in tested.evidence_columns().items():
        columns[name][is_pair] = values
    lines = ["No pair was selected. To test every pair, run whinter epistasis."]
    if is_pair.any():
        lines = [
            f"Only the {counted(int(is_pair.sum()), 'pair')} that the lasso selected had a test,"
            " at the threshold for all pairs. To test every pair, run whinter epistasis.",
            *tested.pair_lines(analysis.variants.encoding, with_power=False),
        ]
    return {**columns}, tested.evidence([], lines + tested.other_verdicts("selected pair"))


def _test_keys(
    analysis: Analysis,
    keys: Ints,
    mixed: bool | Kinship,
    searched: Bytes | int,
    choose_pattern: bool = False,
    is_for_meta: bool = False,
) -> TestedPairs:
    relatedness = analysis.relatedness(mixed)
    # A fit keeps its loci even if they leave no noise.
    is_listed = isinstance(searched, int)
    baseline = analysis.baseline(relatedness, analysis.design(relatedness), needs_noise=is_listed)
    tests = analysis.pair_tests(baseline.model, searched, choose_pattern)
    with timed("Testing the pairs"):
        tests.discover(keys)
        return TestedPairs(analysis, baseline, tests, *give_verdicts(tests, keys, is_for_meta))


def _result(tested: TestedPairs, pairs: Columns, evidence: Evidence, count: int) -> Result:
    manifest = tested.analysis.about() | evidence.about() | {"pairs_searched": count}
    manifest["family"] = tested.baseline.model.family.name
    return Result(SEARCH, manifest, {"pairs": pairs} | evidence.tables)
