"""Decides which pairs interact, reporting each signal once.

A pair's p depends on the pairs that are reported, and never on alpha. Every row gets the test from
its table. One that could pass at any alpha then gets the exact test, its confounders and genomic
control.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints, Words
from whinter_cli.association import clumping, constants
from whinter_cli.association.multiple_testing import Thresholds, TierSizes
from whinter_cli.association.pair.tables import PairTables
from whinter_cli.association.stepwise import Selection, backward, forward, key_of
from whinter_cli.association.testing import confounders, terms
from whinter_cli.association.testing.score import Projection, projected_test, score_test
from whinter_cli.association.testing.tails import p_of
from whinter_cli.association.testing.terms import Key, Term
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.genetics.codings import codings_of, snps_of
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.scan.contrast import Residual
from whinter_cli.settings.analysis import EvidenceOptions

FIRST_BATCH = 64
LARGEST_BATCH = 4096


class PairTests:
    """The hypotheses of a search or a list, and the selection of the pairs that have passed."""

    def __init__(
        self,
        model: TraitModel,
        options: EvidenceOptions,
        searched: Bytes | int,
        choose_pattern: bool,
    ):
        """`searched` is each SNP's sides in a search, or the length of a fixed list of pairs."""
        self.model = model
        self.panel = panel = model.panel
        self.options = options
        self.chooses_pattern = choose_pattern and len(panel.codings) > 1
        self._is_listed = isinstance(searched, int)
        self.tier_sizes: TierSizes | None = None
        if isinstance(searched, int):
            patterns = len(panel.codings) ** 2 if self.chooses_pattern else 1
            tests = np.full(3, float(max(searched, 1) * patterns))
        else:
            self.tier_sizes = sizes = model.relatedness.once(
                (searched.tobytes(), options.min_group),
                lambda: TierSizes.of(panel, searched, options.min_group),
            )
            tests = sizes.tests(searched[model.loci.snps[model.loci.snps < len(searched)]])
        self.thresholds = Thresholds(tests, options)
        self.linkage_distance = model.relatedness.linkage_distance(options.linked_kb)
        self.selection = Selection(model.null, self._columns, constants.MOST_FINDINGS)
        self._strengths: dict[Key, float] = {}
        self._tables = PairTables(panel, model.null, options.min_group)
        self._candidates = np.zeros((0, 2), np.int64)
        self._listed_z = np.zeros(0)
        #: The `Panel.planes` that a search holds anyway, and each SNP's row among them or -1.
        self.held_planes: tuple[Words, Ints] | None = None

    @cached_property
    def modifiers(self) -> Floats:
        centred = (self.model.covariates - self.model.covariates.mean(axis=0)).T
        if not len(centred):
            return centred
        return confounders.without_snps(self.panel, centred, self.linkage_distance)

    def term(self, key: Key) -> Term:
        return terms.pair_term(self.panel, key)

    def table(self, key: Key) -> Floats:
        """With the table of the filled calls, in which a true pair shows too."""
        rows = terms.whole_table(self.panel, key)
        return np.vstack([rows, (rows[:2, None] * rows[2:4]).reshape(4, -1)])

    def other_products(self, keys: list[Key]) -> None:
        """A pair has no exposure."""

    def tiers(self, keys: Ints) -> Ints:
        return np.isin(snps_of(keys), self.model.loci.snps).sum(axis=-1)

    def needed(self, key: Key, passing: int) -> float:
        return float(self.thresholds.z(passing)[self.tiers(np.array(key))])

    def needed_next(self) -> Floats:
        """By tier, the z at which selection takes another pair."""
        return self.thresholds.z(len(self.selection) + constants.STEP_UP)

    def discover(self, candidates: Ints) -> bool:
        """Report the best of them that passes, again and again. True if there was any."""
        self._candidates = candidates
        self._listed_z = np.zeros(len(candidates))
        is_unknown = ~np.isin(codings_of(candidates), self.panel.codings).all(axis=1)
        if is_unknown.any():  # The screen does not know these listed pairs' patterns.
            tables = self._tables_for(self.model.null)
            self._listed_z[is_unknown] = tables.test(candidates[is_unknown], False)["z"]
        return forward(self.selection, self)

    def examine(self, selection: Selection) -> Iterator[np.void]:
        null = selection.null
        keys = self._candidates
        sizes = np.fmax(self.screening_z(keys), self._listed_z)
        needed = self.needed_next()
        loss = self.panel.screening_loss
        is_near = sizes >= loss * needed[self.tiers(keys)] - constants.MARGIN
        keys = keys[is_near][np.argsort(-sizes[is_near], kind="stable")]
        keys = keys[self.leads_of(keys, selection.ids) < 0]
        start = 0
        size = FIRST_BATCH
        while start < len(keys):
            rows = self._tables_for(null).test(keys[start : start + size], self.chooses_pattern)
            for row in self._refine(null, rows, np.ones(len(rows), bool), needed):
                yield row
                if selection.null is not null:
                    return
            start += size
            size = min(4 * size, LARGEST_BATCH)

    def test(self, null: NullModel, key: Key) -> np.void:
        return self._whole_test(null, key)[0]

    def conclude(self, keys: Ints, is_screened: bool) -> tuple[np.ndarray, Ints]:
        """The estimates of these pairs, which hold the reported ones and may add to them. With them
        come the rows of the findings, of which those in the selection are first.

        `is_screened` says that a screen has chosen them among many more.
        """
        selection = self.selection
        tried = set[Key]()
        given = None
        while True:
            reported = backward(selection, self)
            # A late pair that is dropped again leaves every row as it was.
            if given != set(selection):
                given = set(selection)
                rows = self._every_row(keys, is_screened)
            passing = self._passing(rows)
            late = [key for key in map(key_of, rows[passing]) if key not in tried]
            if not late or not selection.has_room:
                break
            # One that the screen underrated, or that a dropped pair had hidden.
            tried.add(late[0])
            selection.reset([*selection, late[0]])
        identities = {name: at for at, name in enumerate(self._identities(keys))}
        leads = [identities[name] for name in self._identities(selection.ids)]
        rows[leads] = reported
        # Those that the null model has no room for are reported all the same.
        while len(passing):
            leads.append(passing[0])
            tags = clumping.likeness(self.panel, rows["key"][passing], rows["key"][passing[:1]])
            passing = passing[1:][tags[1:, 0] == 0]
        return rows, np.array(leads, np.int64)

    def screen_residual(self, bits: Words, rows: Ints | None = None) -> Residual:
        """What the screen sees of the null model, for SNPs whose `Panel.planes` are `bits`, or
        only for those `rows` of them."""
        null = self.selection.null
        theta = null.theta
        weights = null.scales**2
        if null.family.is_linear:
            for _ in range(2):
                limit = constants.CLIPPED * theta.std()
                theta = np.clip(theta - theta.mean(), -limit, limit)
            theta = (theta - theta.mean()) * null.theta.std() / (theta.std() or 1.0)
        theta = theta / np.sqrt(null.noise_variance * null.polygenic.lowest_ratio * weights.mean())
        values = np.stack([theta, weights / weights.mean()] if np.ptp(weights) else [theta])
        panel = self.panel
        min_group = self.options.min_group
        return Residual.of(bits, values, panel.plane_codings, min_group, panel.workers, rows)

    def screening_z(self, keys: Ints) -> Floats:
        if not len(keys):
            return np.zeros(0)
        if self.held_planes and self.held_planes[1][snps_of(keys)].min() >= 0:
            bits, rows = self.held_planes
            places = rows[snps_of(keys)]
        else:
            snps, places = np.unique(snps_of(keys), return_inverse=True)
            bits = self.panel.planes(snps)
        residual = self.screen_residual(bits, np.unique(places))
        return residual.contrasts(bits, places.reshape(-1, 2), self.panel.workers)

    def _columns(self, key: Key) -> Floats:
        """A pattern that was chosen stands for its whole table."""
        if self.chooses_pattern:
            return terms.whole_table(self.panel, key)
        term = self.term(key)
        return np.vstack([term.main_effects, term.columns])

    def _identities(self, keys: Ints) -> list[tuple[int, ...]]:
        return list(map(tuple, (snps_of(keys) if self.chooses_pattern else keys).tolist()))

    def _tables_for(self, null: NullModel) -> PairTables:
        if self._tables.null is not null:
            self._tables = PairTables(self.panel, null, self.options.min_group)
        return self._tables

    def leads_of(self, keys: Ints, leads: Ints) -> Ints:
        for key in map(tuple, leads.tolist()):
            if key not in self._strengths:
                term = self.term(key)
                self._strengths[key] = score_test(self.model.null.approximated(), term, False)["z"]
        strengths = np.array([self._strengths[key] for key in map(tuple, leads.tolist())])
        return clumping.leads_of(self.panel, keys, leads, strengths, self.linkage_distance)

    def _whole_test(self, null: NullModel, key: Key) -> tuple[np.void, Floats]:
        """With the columns of the confounders that were admitted."""
        panel = self.panel
        ids = np.array(key)
        term = self.term(key)
        projection = Projection.of(null, term)
        row = projected_test(projection, term)
        row["key"] = key
        tier = int(self.tiers(ids))
        if not row["z"] >= self.thresholds.lowest_z(len(self.selection))[tier]:
            return row, term.columns[:0]
        if (rough := self.model.rough(null)) is not null:
            projection = Projection.of(rough, term)
        rivals = confounders.neighbouring_snps(panel, snps_of(ids))
        rivals = rivals.joined(confounders.products_with(panel, null, ids, self.modifiers))
        outcome = confounders.challenge(projection, rivals, self.thresholds.usual_z[tier])
        row["z"] *= outcome.kept
        row["rival"] = outcome.strongest
        if control := self.model.genomic_control:
            explained = projection.null.solve_alone(np.vstack([term.columns, outcome.admitted]))
            features = terms.centred_features(panel, ids)
            root = np.sqrt(control.inflation(projection.null.given(explained), features))
            row["se"] *= root
            row["z"] /= root
            row["z_alone"] /= root
        return row, outcome.admitted

    def _refine(
        self, null: NullModel, rows: np.ndarray, is_open: np.ndarray, least: Floats
    ) -> Iterator[np.void]:
        """Give the whole test to the open rows that could reach the z `least` of their tier."""
        tiers = self.tiers(rows["key"])
        polygenic = null.polygenic
        reach = least[tiers] * np.sqrt(polygenic.lowest_ratio / polygenic.variance_ratio)
        order = np.flatnonzero(is_open & (rows["z"] >= reach))
        # A pair with no position could only be called linked, so its placed tags go first.
        is_unplaced = ~self.panel.is_placed(snps_of(rows["key"][order])).all(axis=1)
        order = order[np.lexsort((least[tiers[order]], -rows["z"][order].round(9), is_unplaced))]
        defeats: list[tuple[Floats, Ints]] = []

        def test(rough: np.void) -> np.void:
            row, admitted = self._whole_test(null, key_of(rough))
            if len(admitted) and row["z"] < least[self.tiers(row["key"])]:
                defeats.append((admitted, row["rival"]))
            return row

        def is_defeated(places: Ints) -> np.ndarray:
            """What explains one pair often explains many, which then need no whole test."""
            if not defeats or not len(places):
                return np.zeros(len(places), bool)
            admitted, rival = defeats.pop()
            rough = self.model.rough(null)
            beside = rough.given(rough.solve_alone(admitted))
            tables = PairTables(self.panel, beside, self.options.min_group)
            z = tables.test(rows["key"][places], choose_pattern=False)["z"]
            falls = z < reach[places]
            rows["z"][places[falls]] = z[falls]
            rows["rival"][places[falls]] = rival
            return falls

        return clumping.refine(self.panel, rows, order, tiers, test, is_defeated)

    def _every_row(self, keys: Ints, is_screened: bool) -> np.ndarray:
        """Given the reported pairs."""
        null = self.selection.null
        rows = self._tables_for(null).test(keys, self.chooses_pattern)
        best = np.argsort(-rows["z"], kind="stable")
        room = min(constants.EXACT_ROWS, constants.EXACT_CELLS // len(null.family))
        if is_screened:
            # By its own z, so that no row's figures hang on which others a screen has kept.
            expected = p_of(rows["z"]) * self.thresholds.tests[self.tiers(keys)]
            best = best[expected[best] <= room]
        best = best[rows["z"][best] > 0][: room * (constants.SPARE_ROOM if is_screened else 1)]
        is_rough = null.polygenic.h2 or not null.family.is_linear
        if len(best) and is_rough and not self.model.is_slow:
            exact = [self.term(key_of(row)) for row in rows[best]]
            chosen = rows["key"][best]
            rows[best] = list(map(projected_test, Projection.of_each(null, exact), exact))
            rows["key"][best] = chosen
        is_open = self.leads_of(keys, self.selection.ids) < 0
        least = self.thresholds.lowest_z(len(self.selection))
        near = np.sum(is_open & (rows["z"] >= least[self.tiers(keys)]))
        if self._is_listed and near > constants.MOST_NEAR_MISSES:
            least = np.minimum(self.thresholds.usual_z, self.needed_next())
        list(self._refine(null, rows, is_open, least))
        return rows

    def _passing(self, rows: np.ndarray) -> Ints:
        """The rows that tag no reported pair and would pass beside them, best first."""
        needed = self.thresholds.z(len(self.selection) + 1)[self.tiers(rows["key"])]
        places = np.flatnonzero(rows["z"] >= needed)
        places = places[self.leads_of(rows["key"][places], self.selection.ids) < 0]
        return places[np.argsort(-rows["z"][places], kind="stable")]
