"""Tests pairs of SNPs: all that a search covers, those of a list, or those that a fit selected."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from whinter_cli.analysis.replication import Located
from whinter_cli.analysis.setup import Analysis, Baseline, naming_covariates
from whinter_cli.analysis.tables import findings
from whinter_cli.analysis.tables.findings import Evidence, TestedPairs
from whinter_cli.arrays import Bytes, Ints
from whinter_cli.association.multiple_testing import pairs_within, side_sizes
from whinter_cli.association.pair.scan import ALL, PairSearch, SearchState, require_testable
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.pair.verdicts import give_verdicts
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.manifest import SEARCH
from whinter_cli.io.results.result import Result
from whinter_cli.io.tables.pair_list import PairList
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.runtime.progress import counted, duration, timed
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import SearchOptions

log = logging.getLogger(__name__)

FOR_META = (
    "This is a second round, which one cohort alone need not pass. For the verdicts that count,"
    " give every cohort's folder to whinter meta."
)


class Prepared(NamedTuple):
    baseline: Baseline
    tests: PairTests
    #: The tests of the single SNPs, if those have been made.


def search_pairs(
    analysis: Analysis, sides: Bytes, options: SearchOptions, has_top: bool = False
) -> TestedPairs:
    """`sides` are those of a pair that each SNP may take. If the user `has_top` rows in mind, a
    staged screen keeps all of those as surely as the significant ones."""
    if not pairs_within(side_sizes(sides)):
        raise InputError(
            f"there is no pair to search, as {analysis.dataset.snps.variants.snp[sides > 0][0]} is"
            " the only SNP. Loosen the filters, or lengthen --set and --set2."
        )
    checkpoint = analysis.checkpoint
    saved = checkpoint.state(SearchState)
    relatedness = analysis.relatedness(options.mixed is not False)
    design = analysis.design(relatedness)
    baseline = analysis.baseline(relatedness, design, fitted=saved.fitted if saved else None)
    tests = analysis.pair_tests(baseline.model, sides, True)
    staged = options.screen == "staged" if options.screen else None
    # With one row at least, no rows means that no pair could be tested.
    search = PairSearch(tests, sides, max(options.top, 1), staged, options.top * has_top)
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
    looked_at = float(state.look.chosen.mean()) if state.look else 1.0
    with naming_covariates(analysis.study, design):
        require_testable(verdicts, analysis.evidence.min_group)
    return TestedPairs(analysis, baseline, tests, verdicts.best(options.top), curve, looked_at)


def search(analysis: Analysis, sides: Bytes, options: SearchOptions, has_top: bool) -> Result:
    tested = search_pairs(analysis, sides, options, has_top)
    count = int(pairs_within(side_sizes(sides)))
    lines = tested.pair_lines(analysis.variants.encoding, with_power=True)
    evidence = tested.evidence([f"Searched {counted(count, 'pair')}."], lines)
    result = _result(tested, tested.table(), evidence, count)
    result.manifest["lists_the_top"] = has_top or tested.looked_at == 1
    return result


def test_list(analysis: Analysis, wanted: PairList, located: Located, mixed: bool) -> Result:
    """Test another cohort's pairs, counting its alleles."""
    analysis = analysis.with_dataset(located.dataset)
    count = len(located.keys)
    has_patterns = wanted.codings is not None
    is_for_meta = bool(wanted.searched)
    searched = max(count, wanted.searched)
    prepared = _prepare(analysis, mixed, searched, not has_patterns)
    tested = _test_keys(analysis, prepared, located.keys, is_for_meta)
    with naming_covariates(analysis.study, tested.baseline.design):
        require_testable(tested.verdicts, analysis.evidence.min_group)
    tested = tested._replace(verdicts=located.compared(tested.verdicts.best(count)))
    lines = tested.pair_lines(None if has_patterns else analysis.variants.encoding, not is_for_meta)
    lines += [FOR_META] * is_for_meta + tested.other_verdicts("pair") + located.lines()
    evidence = tested.evidence([f"Tested {counted(count, 'pair')}."], lines, draw_all=True)
    return _result(tested, located.completed(tested.table(), tested.verdicts), evidence, count)


def tests_of_terms(analysis: Analysis, mixed: bool | Kinship) -> Prepared:
    """All of a fit's evidence that does not depend on its terms."""
    prepared = _prepare(analysis, mixed, np.full(len(analysis.dataset.snps), BOTH_SIDES, np.uint8))
    prepared.baseline.model.single_snps()
    return prepared


def evidence_for_terms(
    analysis: Analysis, ids: Ints, prepared: Callable[[], Prepared]
) -> tuple[Columns, Evidence]:
    """The evidence columns for a fit's rows of two feature IDs, as a search of all pairs would
    give them. A fit is not lost for want of them."""
    is_pair = ids[:, 1] >= 0
    columns = {name: np.full(len(ids), None) for name in findings.EVIDENCE_COLUMNS}
    try:
        tested = _test_keys(analysis, prepared(), ids[is_pair])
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


def _prepare(
    analysis: Analysis, mixed: bool | Kinship, searched: Bytes | int, choose_pattern: bool = False
) -> Prepared:
    relatedness = analysis.relatedness(mixed)
    # A fit keeps its loci even if they leave no noise.
    is_listed = isinstance(searched, int)
    baseline = analysis.baseline(relatedness, analysis.design(relatedness), needs_noise=is_listed)
    return Prepared(baseline, analysis.pair_tests(baseline.model, searched, choose_pattern))


def _test_keys(
    analysis: Analysis, prepared: Prepared, keys: Ints, is_for_meta: bool = False
) -> TestedPairs:
    baseline, tests = prepared
    with timed("Testing the pairs"):
        tests.discover(keys)
        verdicts, curve = give_verdicts(tests, keys, for_meta=is_for_meta)
    return TestedPairs(analysis, baseline, tests, verdicts, curve)


def _result(tested: TestedPairs, pairs: Columns, evidence: Evidence, count: int) -> Result:
    manifest = tested.analysis.about() | evidence.about() | {"pairs_searched": count}
    manifest["family"] = tested.baseline.model.family.name
    return Result(SEARCH, manifest, {"pairs": pairs} | evidence.tables)
