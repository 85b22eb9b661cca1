"""The search of every pair: screen them on the scan's executors, then test the best."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from whinter_cli.arrays import Bytes, Flags, Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.clumping import near_copies
from whinter_cli.association.multiple_testing import pairs_within, side_sizes
from whinter_cli.association.pair import first_look
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.pair.verdicts import Conclusion, give_verdicts
from whinter_cli.association.testing.tails import z_of
from whinter_cli.association.trait_model import Fitted
from whinter_cli.association.verdicts import Verdicts
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import feature_ids, snps_of
from whinter_cli.lasso.tree import Arrangement
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.packed.features import Features
from whinter_cli.runtime.resources import return_freed_memory
from whinter_cli.scan import screen
from whinter_cli.scan.contrast import Residual
from whinter_cli.scan.screen import BOTH_SIDES, FIRST_SIDE, SECOND_SIDE, Look
from whinter_cli.scan.tiles import Scanner

log = logging.getLogger(__name__)

#: Pairs kept from one scan, unless --top needs more, and the fewest kept for each branch.
MOST_KEPT = 20_000
FEWEST_PER_BRANCH = 8
#: To fill the table, so many times --top are tested, in the order of their screening z.
SPARE = 2
FEWEST_TESTED = 50
#: To fill it after a first look, at least so many times --top go on.
GOING_ON = 20
#: The floor is low enough for so many null pairs to pass, whatever --top is.
FEWEST_EXPECTED = 200
#: About how many times as often a null pair passes the floor, when it has every pattern to try.
PATTERN_CHANCES = 6
LOCI = "loci"
ALL = "all"
DONE = "done"


def _no_pairs() -> Ints:
    return np.zeros((0, 2), np.int64)


@dataclass
class Harvest:
    """The best pairs of a scan, as SNP numbers, and a screening z that none of its others has."""

    pairs: Ints = field(default_factory=_no_pairs)
    sizes: Floats = field(default_factory=lambda: np.zeros(0))
    ceiling: float = 0.0

    def add(self, found: screen.Screened, room: int) -> None:
        """The result is the same in whatever order the tiles arrive."""
        pairs = np.vstack([self.pairs, found.pairs])
        sizes = np.r_[self.sizes, found.sizes]
        order = np.lexsort((*pairs.T, -sizes)) if len(sizes) > room else np.arange(len(sizes))
        self.ceiling = max(self.ceiling, found.crowded_out, *sizes[order[room : room + 1]])
        self.pairs = pairs[order[:room]]
        self.sizes = sizes[order[:room]]


@dataclass
class SearchState:
    """Pairs with a locus are scanned first: they are few, and leave a cleaner residual."""

    fitted: Fitted
    stage: str = LOCI
    #: As feature IDs.
    reported: Ints = field(default_factory=_no_pairs)
    with_loci: Harvest = field(default_factory=Harvest)
    among_all: Harvest = field(default_factory=Harvest)
    #: The residual of the last scan of all pairs, and how many there have been.
    scanned_theta: Floats | None = None
    full_scans: int = 0
    #: Whether so few pairs are testable that none passed the floor, which is then dropped.
    is_sparse: bool = False
    #: The branches that the running scan has still to do.
    waiting: Flags | None = None
    #: That of the running or the last scan of all pairs, unless it was a full one.
    look: Look | None = None


class PairSearch:
    def __init__(
        self,
        tests: PairTests,
        sides: Bytes,
        top: int,
        staged: bool | None = None,
        protected_rows: int = 0,
    ):
        """With no word on `staged`, it is so where that saves time. Its bound on the loss then
        holds for the pairs that pass, and for the best `protected_rows`."""
        self._staged = staged
        self._protected_rows = protected_rows
        self.tests = tests
        self.top = top
        self.state = SearchState(tests.model.fitted)
        self.share_done = 0.0
        self.pair_count = int(pairs_within(side_sizes(sides)))
        panel = tests.panel
        self._loci = np.intersect1d(tests.model.loci.snps, np.flatnonzero(sides))
        self._snp_sides = sides
        # Branches come last and pair with all before them, so the smaller side goes there.
        larger, smaller = sorted((FIRST_SIDE, SECOND_SIDE), key=lambda side: -np.sum(sides == side))
        self._is_counted = True
        self._scan_cost = 1.0
        self._screened: tuple[NullModel, Residual] | None = None
        groups = [self._arranged(sides == side) for side in (larger, BOTH_SIDES, smaller)]
        self._snps = np.concatenate([[0], *groups, self._loci])
        self._bits = panel.planes(self._snps)
        self._bits[0] = Features.ones(panel.samples, self._bits.shape[1])
        self._sides = np.r_[np.uint8(0), sides[self._snps[1:]]]
        rows = np.full(len(panel), -1)
        rows[self._snps[1:]] = np.arange(1, len(self._snps))
        tests.held_planes = (self._bits, rows)
        first_locus = len(self._snps) - len(self._loci)
        self._branches = {
            LOCI: np.arange(first_locus, len(self._snps)),
            ALL: np.arange(1 + len(groups[0]), first_locus),
        }

    def _arranged(self, chosen: Flags) -> Ints:
        """Those SNPs as the lasso's tree has them: near copies together, identical ones once."""
        snps = np.flatnonzero(chosen)
        panel = self.tests.panel
        if not len(snps):
            return snps

        def arrange() -> Arrangement:
            return Arrangement.for_pairs(Features(panel.planes(snps), panel.samples), panel.workers)

        arrangement = self.tests.model.relatedness.once(("arranged", chosen.tobytes()), arrange)
        self._is_counted &= arrangement.is_counted
        self._scan_cost = min(self._scan_cost, arrangement.scan_cost)
        return snps[arrangement.order]

    def run(self, scanner: Scanner, watch: Callable[[], None] = lambda: None) -> Conclusion:
        """Go on from `self.state`, which is complete whenever `watch` is called."""
        state = self.state
        tests = self.tests
        tests.selection.reset(map(tuple, state.reported.tolist()))
        panel = tests.panel
        scanner.load(screen.scanned_rows(self._bits, panel.plane_codings), panel.samples)
        while state.stage != DONE:
            self._scan(scanner, watch)
            return_freed_memory()
            candidates = self._candidates()
            if state.stage == ALL:
                state.scanned_theta = tests.selection.null.theta
                state.full_scans += 1
            if state.stage == ALL and not len(candidates) and state.among_all.ceiling > 1e-6:
                state.is_sparse = True
            elif tests.discover(candidates):
                state.stage = LOCI
            else:
                state.stage = ALL if state.stage == LOCI and self._needs_full_scan() else DONE
            state.reported = tests.selection.ids
            state.waiting = None
            watch()
        shortlist = self._shortlist()
        self._release(scanner)
        verdicts, curve = give_verdicts(tests, shortlist, self.pair_count > FEWEST_EXPECTED)
        return Conclusion(verdicts[verdicts.verdict != "untestable"].best(self.top), curve)

    def _release(self, scanner: Scanner) -> None:
        """The screen's copy of the genotypes makes room for the last tests."""
        self._bits = self._bits[:1].copy()
        self.tests.held_planes = None
        self._screened = None
        scanner.load(self._bits, self.tests.panel.samples)
        return_freed_memory()

    def _lowest_z(self) -> Floats:
        """By tier, the screening z of a pair that may need the whole test."""
        tests = self.tests
        needed = np.minimum(tests.needed_next(), tests.thresholds.usual_z)
        return tests.panel.screening_loss * needed - constants.MARGIN

    def _floor(self) -> float:
        floor = self._lowest_z()[int(self.state.stage == LOCI)]
        if self.state.stage == ALL:
            spare = SPARE**2 if self.state.look and not self._protected_rows else SPARE
            floor = min(floor, self._z_of_rank(max(spare * self.top, FEWEST_EXPECTED)))
        return 1e-9 if self.state.is_sparse else max(floor, 1e-9)

    def _z_of_rank(self, rank: int) -> float:
        """The screening z that about so many null pairs have. All have it if there are no more."""
        chances = PATTERN_CHANCES if len(self.tests.panel.codings) > 1 else 1
        return float(z_of(1 if self.pair_count <= rank else rank / (self.pair_count * chances)))

    def _passing_z(self) -> float:
        """The screening z of a pair that only just passes."""
        return float(self._lowest_z()[0] + constants.MARGIN)

    def _plan_look(self) -> Look | None:
        protected = self._passing_z()
        if self._protected_rows:
            protected = min(protected, self._z_of_rank(SPARE * self._protected_rows))
        look = self._first_look().plan(protected, False if self.state.is_sparse else self._staged)
        return look and replace(look, cut=min(look.cut, self._z_of_rank(GOING_ON * self.top)))

    def _residual(self) -> Residual:
        """It takes a pass over the genotypes, so it is kept for as long as the null model is."""
        null = self.tests.selection.null
        if self._screened is None or self._screened[0] is not null:
            self._screened = null, self.tests.screen_residual(self._bits)
        return self._screened[1]

    def _first_look(self) -> first_look.FirstLook:
        residual = self._residual()
        ranks = self.tests.panel.sample_ranks
        scan = first_look.Scan(self.pair_count, self._is_counted, self._scan_cost)
        return first_look.FirstLook(
            self._bits, self._sides, residual, ranks, scan, self.tests.panel.workers
        )

    def _scan(self, scanner: Scanner, watch: Callable[[], None]) -> None:
        state = self.state
        panel = self.tests.panel
        branches = self._branches[state.stage]
        room = max(MOST_KEPT, 2 * SPARE * self.top)
        name = "with_loci" if state.stage == LOCI else "among_all"
        # The pairs with a locus are few, and need no staging.
        if state.waiting is None and state.stage == ALL:
            state.look = self._plan_look()
        floor = self._floor()
        if state.waiting is None:
            state.waiting = np.ones(len(branches), bool)
            setattr(state, name, Harvest(ceiling=floor))
        if not state.waiting.any():
            return
        return_freed_memory()
        bits = self._bits
        kept = min(max(20 * room // len(branches), FEWEST_PER_BRANCH), len(bits))
        residual = self._residual()
        look = None
        if state.stage == ALL:
            look = state.look
            log.info("%s", first_look.describe(look))
        settings = floor, kept, panel.workers, self._is_counted, look
        task = screen.Screen.of(bits, residual, self._sides, self._snps, *settings)
        tiles = task.tiles(branches[state.waiting])
        for number, found in scanner.scan(task, tiles):
            pairs = np.sort(self._snps[found.pairs], axis=1)
            getattr(state, name).add(found._replace(pairs=pairs), room)
            state.waiting[tiles[number] - branches[0]] = False
            self.share_done = 1 - branches[state.waiting].sum() / branches.sum()
            watch()

    def _candidates(self) -> Ints:
        both = self._loci[np.column_stack(np.triu_indices(len(self._loci), 1))]
        harvested = (self.state.with_loci.pairs, self.state.among_all.pairs)
        return self._distinct(np.vstack([self._searched(both), *harvested]))

    def _searched(self, pairs: Ints) -> Ints:
        sides = self._snp_sides[pairs]
        return pairs[sides.all(axis=1) & ((sides[:, 0] | sides[:, 1]) == BOTH_SIDES)]

    def _distinct(self, pairs: Ints) -> Ints:
        """As feature IDs, under a coding that the tests may change."""
        panel = self.tests.panel
        numbers = np.unique(pairs[:, 0] * len(panel) + pairs[:, 1])
        return feature_ids(np.column_stack(np.divmod(numbers, len(panel))), panel.codings[0])

    def _needs_full_scan(self) -> bool:
        """Whether a pair that passes now could have been under the last scan's ceiling, or been
        lost by its first look."""
        before = self.state.scanned_theta
        now = self.tests.selection.null.theta
        if before is None or np.array_equal(before, now):
            return before is None
        cosine = min(before @ now / (np.linalg.norm(before) * np.linalg.norm(now) + 1e-300), 1.0)
        needed = self.tests.needed_next()[0] - constants.MARGIN / 2
        then = needed * cosine - 2 * np.sqrt(1 - cosine**2)
        is_under = bool(then < self.state.among_all.ceiling)
        if is_under or not self.state.look:
            return is_under
        return not self._first_look().still_holds(self.state.look, self._passing_z())

    def _shortlist(self) -> Ints:
        """The pairs that get a test."""
        tests = self.tests
        keys = self._candidates()
        sizes = tests.screening_z(keys)
        keys = keys[sizes > 0]
        sizes = sizes[sizes > 0]
        # The table's order is by p_adjusted and then by p, and these two follow them.
        gaps = sizes - self._lowest_z()[tests.tiers(keys)]
        near = min(max(self.top, FEWEST_TESTED), np.sum(gaps > 0))
        by_gap = np.argsort(-gaps, kind="stable")[:near]
        by_size = np.argsort(-sizes, kind="stable")[: max(SPARE * self.top, FEWEST_TESTED)]
        shortlist = np.vstack([tests.selection.ids, keys[by_gap], keys[by_size]])
        copies = self._searched(near_copies(tests.panel, snps_of(tests.selection.ids)))
        return self._distinct(np.vstack([snps_of(shortlist), copies]))


def require_testable(verdicts: Verdicts, min_group: int) -> None:
    if (verdicts.verdict == "untestable").all():
        raise InputError(
            f"no pair can be tested, as each has a carrier group of fewer than {min_group} samples."
            " Use more samples or commoner SNPs, or lower --min-group."
        )
