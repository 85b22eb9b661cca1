"""Tests pairs of SNPs: all that a search covers, those of a list, or those that a fit selected."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from whinter_cli.analysis.replication import Located
from whinter_cli.analysis.setup import Analysis, Baseline, naming_covariates
from whinter_cli.analysis.tables import findings, for_meta
from whinter_cli.analysis.tables.findings import Evidence, TestedPairs
from whinter_cli.arrays import Bytes, Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.loci import room_for_given_loci
from whinter_cli.association.multiple_testing import pairs_within, side_sizes
from whinter_cli.association.pair.scan import ALL, PairSearch, SearchState, require_testable
from whinter_cli.association.pair.shared_scores import SharedScores
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.pair.verdicts import give_verdicts
from whinter_cli.association.trait_model import Fitted
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.manifest import SEARCH
from whinter_cli.io.results.result import Result
from whinter_cli.io.tables.pair_list import PairList
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.runtime.progress import counted, duration, timed
from whinter_cli.runtime.workers import spans
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import SearchOptions

log = logging.getLogger(__name__)

FOR_META = (
    "This is a second round, which one cohort alone need not pass. For the verdicts that count,"
    " give every cohort's folder to whinter meta."
)


SCORED_PAIRS = 2048


@dataclass
class ListState:
    """How far the tests of a list have come."""

    fitted: Fitted
    reported: Ints | None = None
    #: Blocks of the shared scores, in the order of the table.
    scores: list[Floats] = field(default_factory=list)


class Prepared(NamedTuple):
    baseline: Baseline
    tests: PairTests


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
    significant = np.flatnonzero(tested.verdicts.is_significant)
    # Without --top, a staged search is no first round.
    usual = constants.SHARED_ROWS * (tested.looked_at == 1)
    shared = max([options.top if has_top else usual, *(significant + 1)])
    result = _result(tested, tested.table(), evidence, count, _scores(tested, shared, []))
    result.manifest["lists_the_top"] = has_top or tested.looked_at == 1
    return result


def test_list(analysis: Analysis, wanted: PairList, located: Located, mixed: bool) -> Result:
    """Test another cohort's pairs, counting its alleles."""
    analysis = analysis.with_dataset(located.dataset)
    count = len(located.keys)
    has_patterns = wanted.codings is not None
    is_for_meta = wanted.tier_factors is not None
    searched = count if wanted.tier_factors is None else max(count, int(wanted.tier_factors.max()))
    checkpoint = analysis.checkpoint
    saved = checkpoint.state(ListState)
    relatedness = analysis.relatedness(mixed)
    loci = located.loci[: room_for_given_loci(len(analysis.study.y))].tolist()
    conditioned = tuple(dict.fromkeys([*relatedness.conditioned, *loci]))
    relatedness = replace(relatedness, conditioned=conditioned)
    design = analysis.design(relatedness)
    baseline = analysis.baseline(relatedness, design, fitted=saved.fitted if saved else None)
    tests = analysis.pair_tests(baseline.model, searched, not has_patterns)
    state = saved or ListState(baseline.model.fitted)
    if saved:
        done = counted(sum(map(len, saved.scores)), "pair")
        log.info("Resuming from the checkpoint, past the null model, with %s scored", done)

    def watch() -> None:
        checkpoint.save_if_due(state, dict)
        analysis.progress("Testing the pairs", sum(map(len, state.scores)) / count)

    with timed("Testing the pairs"):
        watch()
        if state.reported is None:
            tests.discover(located.keys)
            state.reported = tests.selection.ids
            watch()
        tests.selection.reset(map(tuple, state.reported.tolist()))
        verdicts, curve = give_verdicts(tests, located.keys)
        with naming_covariates(analysis.study, design):
            require_testable(verdicts, analysis.evidence.min_group)
        tested = TestedPairs(
            analysis, baseline, tests, located.compared(verdicts.best(count)), curve
        )
        scores = _scores(tested, count, state.scores, watch)
    lines = tested.pair_lines(None if has_patterns else analysis.variants.encoding, not is_for_meta)
    lines += [FOR_META] * is_for_meta + tested.other_verdicts("pair") + located.lines()
    evidence = tested.evidence([f"Tested {counted(count, 'pair')}."], lines, draw_all=True)
    pairs = located.completed(tested.table(), tested.verdicts)
    result = _result(tested, pairs, evidence, count, scores)
    if wanted.tier_factors is not None:
        indices = analysis.dataset.snps.index[located.loci].tolist()
        asked = {"tier_factors": wanted.tier_factors.tolist(), "loci": indices}
        result.manifest["evidence"]["second_round"] = asked
    return result


def _scores(
    tested: TestedPairs, most: int, blocks: list[Floats], watch: Callable[[], None] = lambda: None
) -> Columns:
    """For so many of the best rows. It adds to the `blocks` that are done."""
    verdicts = tested.verdicts
    keys = verdicts.keys[:most]
    if parts := spans(len(keys), SCORED_PAIRS)[len(blocks) :]:
        scores = SharedScores(tested.tests, verdicts.keys[verdicts.is_significant])
        for part in parts:
            blocks.append(scores.of(keys[part]))
            watch()
    return for_meta.scores_table(tested.analysis, keys, blocks)


def tests_of_terms(analysis: Analysis, mixed: bool | Kinship) -> Prepared:
    """All of a fit's evidence that does not depend on its terms."""
    relatedness = analysis.relatedness(mixed)
    # A fit keeps its loci even if they leave no noise.
    baseline = analysis.baseline(relatedness, analysis.design(relatedness), needs_noise=False)
    sides = np.full(len(analysis.dataset.snps), BOTH_SIDES, np.uint8)
    tests = analysis.pair_tests(baseline.model, sides, False)
    baseline.model.single_snps()
    return Prepared(baseline, tests)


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


def _test_keys(analysis: Analysis, prepared: Prepared, keys: Ints) -> TestedPairs:
    baseline, tests = prepared
    with timed("Testing the pairs"):
        tests.discover(keys)
        verdicts, curve = give_verdicts(tests, keys)
    return TestedPairs(analysis, baseline, tests, verdicts, curve)


def _result(
    tested: TestedPairs, pairs: Columns, evidence: Evidence, count: int, scores: Columns
) -> Result:
    analysis = tested.analysis
    model = tested.baseline.model
    manifest = analysis.about() | evidence.about()
    manifest["pairs_searched"] = count
    manifest["family"] = model.family.name
    if sizes := tested.tests.tier_sizes:
        manifest["evidence"]["tier_sizes"] = sizes._asdict()
    shared = {"scores": scores, "common_pairs": for_meta.common_pairs_table(analysis, model)}
    return Result(SEARCH, manifest, {"pairs": pairs} | evidence.tables | shared)
