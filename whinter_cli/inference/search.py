"""The search of every pair: screen them on the scan's executors, then test the best exactly."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from whinter_cli.arrays import Bytes, Flags, Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import feature_ids, snps_of
from whinter_cli.inference.baseline import Fitted
from whinter_cli.inference.judge import MARGIN, Judge
from whinter_cli.inference.multiplicity import pairs_within, side_sizes
from whinter_cli.inference.tails import z_of
from whinter_cli.inference.verdicts import Verdicts
from whinter_cli.packed.features import Features
from whinter_cli.scan.screen import (
    BOTH_SIDES,
    FIRST_SIDE,
    SECOND_SIDE,
    Screen,
    Screened,
    scanned_rows,
)
from whinter_cli.scan.tiles import Scanner, cut_tiles
from whinter_cli.solver.tree import Tree

#: Pairs kept from one scan, unless --top needs more, and the fewest kept for each branch.
MOST_KEPT, FEWEST_PER_BRANCH = 20_000, 8
#: To fill the table, so many times --top are tested, in the order of their contrasts.
SPARE, FEWEST_TESTED = 2, 50
#: The floor is low enough for so many null pairs to pass, whatever --top is.
FEWEST_EXPECTED = 200
#: About how many times as often a null pair passes the floor, when it has every pattern to try.
PATTERN_CHANCES = 6
LOCI, ALL, DONE = "loci", "all", "done"


def _no_pairs() -> Ints:
    return np.zeros((0, 2), np.int64)


@dataclass
class Harvest:
    """The best pairs of a scan, as SNP numbers, and a contrast that none of its others has."""

    pairs: Ints = field(default_factory=_no_pairs)
    sizes: Floats = field(default_factory=lambda: np.zeros(0))
    ceiling: float = 0.0

    def add(self, found: Screened, room: int) -> None:
        """The result is the same in whatever order the tiles arrive."""
        pairs, sizes = np.vstack([self.pairs, found.pairs]), np.r_[self.sizes, found.sizes]
        order = np.lexsort((*pairs.T, -sizes)) if len(sizes) > room else np.arange(len(sizes))
        self.ceiling = max(self.ceiling, found.crowded_out, *sizes[order[room : room + 1]])
        self.pairs, self.sizes = pairs[order[:room]], sizes[order[:room]]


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


class Search:
    def __init__(self, judge: Judge, sides: Bytes, top: int):
        self.judge, self.top, self.state = judge, top, SearchState(judge.baseline.fitted)
        self.share_done = 0.0
        panel, loci = judge.panel, judge.baseline.loci.snps
        self.pair_count = int(pairs_within(side_sizes(sides)))
        self._loci, self._snp_sides = loci[sides[loci] > 0], sides
        # Branches come last and pair with all before them, so the smaller side goes there.
        larger, smaller = sorted((FIRST_SIDE, SECOND_SIDE), key=lambda side: -np.sum(sides == side))
        groups = [self._arranged(sides == side) for side in (larger, larger | smaller, smaller)]
        rows = np.concatenate([[0], *groups, self._loci])
        self._snps, self._bits = rows, panel.planes(rows)
        self._bits[0] = Features.ones(panel.doses.samples, self._bits.shape[1])
        self._sides = np.r_[np.uint8(0), sides[rows[1:]]]
        first_locus = len(rows) - len(self._loci)
        self._branches = {
            LOCI: np.arange(first_locus, len(rows)),
            ALL: np.arange(1 + len(groups[0]), first_locus),
        }

    def _arranged(self, chosen: Flags) -> Ints:
        """Those SNPs as the lasso's tree has them: near copies together, identical ones once."""
        snps, panel = np.flatnonzero(chosen), self.judge.panel
        if not len(snps):
            return snps

        def arrange() -> Ints:
            features = Features(panel.planes(snps), panel.doses.samples)
            return snps[Tree(features, panel.workers).source[1:]]

        return self.judge.baseline.groundwork.once(("arranged", chosen.tobytes()), arrange)

    def run(self, scanner: Scanner, watch: Callable[[], None] = lambda: None) -> Verdicts:
        """Go on from `self.state`, which is complete whenever `watch` is called."""
        state, judge = self.state, self.judge
        judge.report(state.reported)
        scanner.load(scanned_rows(self._bits, judge.panel.plane_codings), len(judge.model.y))
        while state.stage != DONE:
            self._scan(scanner, watch)
            if state.stage == ALL:
                state.scanned_theta, state.full_scans = judge.model.theta, state.full_scans + 1
            if (
                state.stage == ALL
                and not len(self._candidates())
                and state.among_all.ceiling > 1e-6
            ):
                state.is_sparse = True
            elif judge.discover(self._candidates()):
                state.stage = LOCI
            else:
                state.stage = ALL if state.stage == LOCI and self._needs_full_scan() else DONE
            state.reported, state.waiting = judge.reported, None
            watch()
        return self._conclude()

    def _scan(self, scanner: Scanner, watch: Callable[[], None]) -> None:
        state, judge, branches = self.state, self.judge, self._branches[self.state.stage]
        floor = judge.needed()[int(state.stage == LOCI)] - MARGIN
        if state.stage == ALL:
            chances = PATTERN_CHANCES if len(judge.panel.codings) > 1 else 1
            floor = min(
                floor,
                z_of(max(SPARE * self.top, FEWEST_EXPECTED) / max(self.pair_count * chances, 1)),
            )
        floor = 1e-9 if state.is_sparse else max(floor, 1e-9)
        room = max(MOST_KEPT, 2 * SPARE * self.top)
        harvest = state.with_loci if state.stage == LOCI else state.among_all
        if state.waiting is None:
            state.waiting = np.ones(len(branches), bool)
            harvest.pairs, harvest.sizes, harvest.ceiling = _no_pairs(), np.zeros(0), floor
        if not state.waiting.any():
            return
        kept = min(max(20 * room // len(branches), FEWEST_PER_BRANCH), len(self._bits))
        residual, workers = judge.residual(self._bits), judge.panel.workers
        screen = Screen.of(self._bits, residual, self._sides, self._snps, floor, kept, workers)
        tiles = cut_tiles(
            branches[state.waiting],
            len(judge.model.y) * screen.moments.shape[1] ** 2,
            screen.block_size,
        )
        for number, found in scanner.scan(screen, tiles):
            harvest.add(found._replace(pairs=np.sort(self._snps[found.pairs], axis=1)), room)
            state.waiting[tiles[number] - branches[0]] = False
            self.share_done = 1 - branches[state.waiting].sum() / branches.sum()
            watch()

    def _candidates(self) -> Ints:
        both = self._loci[np.column_stack(np.triu_indices(len(self._loci), 1))]
        sides = self._snp_sides[both]
        both = both[(sides[:, 0] | sides[:, 1]) == BOTH_SIDES]
        found = self.state.with_loci.pairs, self.state.among_all.pairs
        return self._distinct(np.vstack([both, *found]))

    def _distinct(self, pairs: Ints) -> Ints:
        """As feature IDs, under a coding that the judge may change."""
        panel = self.judge.panel
        keys = np.unique(pairs[:, 0] * len(panel) + pairs[:, 1])
        return feature_ids(np.column_stack(np.divmod(keys, len(panel))), panel.codings[0])

    def _needs_full_scan(self) -> bool:
        """Whether a pair that passes now could have been under the last scan's ceiling."""
        before, now = self.state.scanned_theta, self.judge.model.theta
        if before is None:
            return True
        cosine = min(before @ now / (np.linalg.norm(before) * np.linalg.norm(now) + 1e-300), 1.0)
        then = (self.judge.needed()[0] - MARGIN / 2) * cosine - 2 * np.sqrt(1 - cosine**2)
        return not np.array_equal(before, now) and then < self.state.among_all.ceiling

    def _conclude(self) -> Verdicts:
        pairs, judge = self._candidates(), self.judge
        sizes = judge.contrasts(pairs)
        pairs, sizes = pairs[sizes > 0], sizes[sizes > 0]
        # The table's order is by p_adjusted and then by p, and these two follow them.
        gaps = sizes - judge.needed()[judge.tiers(pairs)]
        by_gap = np.argsort(-gaps, kind="stable")[: min(self.top, np.sum(gaps > -MARGIN))]
        by_size = np.argsort(-sizes, kind="stable")[: max(SPARE * self.top, FEWEST_TESTED)]
        shortlist = np.vstack([judge.reported, pairs[by_gap], pairs[by_size]])
        verdicts = judge.verdicts(self._distinct(snps_of(shortlist)))
        return verdicts[verdicts.verdict != "untestable"].best(self.top)


def require_testable(verdicts: Verdicts, judge: Judge) -> None:
    if (verdicts.verdict == "untestable").all():
        raise InputError(
            "no pair can be tested, as each has a carrier group of fewer than"
            f" {judge.options.min_group} samples. Use more samples or commoner SNPs, or lower"
            " --min-group."
        )
