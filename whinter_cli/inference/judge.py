"""Decides which of some pairs interact, reporting each signal once. A pair is two feature IDs."""

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints, Texts, Words
from whinter_cli.genetics.codings import CODINGS, codings_of, snps_of
from whinter_cli.inference.background import Background, Solved
from whinter_cli.inference.baseline import LEAST_FREEDOM, Baseline
from whinter_cli.inference.exact_test import OWN, pair_columns
from whinter_cli.inference.examiner import Examiner
from whinter_cli.inference.multiplicity import Correction, q_values
from whinter_cli.inference.panel import LINKED_R2
from whinter_cli.inference.tails import neglog10_p, p_of, z_of
from whinter_cli.inference.verdicts import Verdicts
from whinter_cli.scan.contrast import Residual
from whinter_cli.settings.analysis import EvidenceOptions

#: A pair is tested if its contrast is within this of the z that it must reach.
MARGIN = 1.0
FIRST_BATCH, LARGEST_BATCH = 64, 4096
#: The screen sees a residual cut at so many standard deviations, lest outliers flood it.
CLIPPED = 2.5
#: From this z, what a pair's imperfect tags leave of it can pass too, anywhere near its SNPs.
OVERWHELMING = 15.0
#: For a false discovery rate, discovery goes on as if so many more pairs had passed.
STEP_UP = 3
#: Samples x pairs for which the best rows of a table are exact, although they cannot pass.
EXACT_ROWS, EXACT_CELLS = 20, 50_000


class Judge:
    """Holds the pairs that have passed so far, which join the background."""

    def __init__(
        self,
        baseline: Baseline,
        options: EvidenceOptions,
        searched: Bytes | int,
        choose_pattern: bool,
    ):
        """`searched` is each SNP's sides in a search, or the length of a fixed list of pairs."""
        self.baseline, self.panel, self.options = baseline, baseline.panel, options
        self._choose_pattern = choose_pattern and len(self.panel.codings) > 1
        self._is_screened, once = not isinstance(searched, int), baseline.groundwork.once
        if isinstance(searched, int):
            patterns = len(self.panel.codings) ** 2 if self._choose_pattern else 1
            #: By tier, what p is multiplied by.
            self.factors = np.full(3, float(max(searched, 1) * patterns))
        else:
            given = options.fdr or options.alpha, options.min_group
            correction = once(
                (searched.tobytes(), given), lambda: Correction(self.panel, searched, *given)
            )
            self.factors = correction.factors(baseline.loci.snps, baseline.groundwork.has_structure)
        self.linkage_distance = baseline.groundwork.linkage_distance(options.linked_kb)
        # Where solving with V is slow, only the reported pairs are solved for, and only at the end.
        self._working = baseline.model.approximated() if baseline.is_slow else baseline.model
        self._alone = self._examine(self._working, choose_pattern=False)
        self._columns: dict[tuple[bool, int, int], Solved] = {}
        self.report(np.zeros((0, 2), np.int64))

    def report(self, ids: Ints) -> None:
        """Make these the reported pairs."""
        self.reported = ids
        #: For each, how far away weak LD is enough to tag its SNPs.
        self._reach = self.linkage_distance * (self._alone.quick(ids)["z"] >= OVERWHELMING)
        self.model = _extended(self._working, self._solved(ids, self._working))
        self._examiner = self._examine(self.model, self._choose_pattern)

    def thresholds(self, ahead: int = STEP_UP) -> Floats:
        """By tier, the p at which a pair passes, if so many more pairs do than are reported."""
        fdr = self.options.fdr
        return (
            fdr * max(len(self.reported) + ahead, 1) if fdr else self.options.alpha
        ) / self.factors

    def needed(self, ahead: int = STEP_UP) -> Floats:
        """The same as normal deviates."""
        return np.array([max(z_of(p), 1e-9) for p in self.thresholds(ahead)])

    def tiers(self, ids: Ints) -> Ints:
        return np.isin(snps_of(ids), self.baseline.loci.snps).sum(axis=1)

    def residual(self, bits: Words) -> Residual:
        """What the screen sees of the model, for SNPs whose `Panel.planes` are `bits`."""
        model, theta = self.model, self.model.theta
        weights = model.scales**2
        if model.odds is None:
            for _ in range(2):
                theta = np.clip(theta - theta.mean(), -CLIPPED * theta.std(), CLIPPED * theta.std())
            theta = (theta - theta.mean()) * model.theta.std() / (theta.std() or 1.0)
        theta = theta / np.sqrt(model.variance * model.least_gain * weights.mean())
        values = np.stack([theta] if model.odds is None else [theta, weights / weights.mean()])
        return Residual.of(
            bits, values, self.panel.plane_codings, self.options.min_group, self.panel.workers
        )

    def contrasts(self, ids: Ints) -> Floats:
        if not len(ids):
            return np.zeros(0)
        snps, places = np.unique(snps_of(ids), return_inverse=True)
        bits = self.panel.planes(snps)
        return self.residual(bits).contrasts(bits, places.reshape(-1, 2), self.panel.workers)

    def discover(self, candidates: Ints) -> bool:
        """Report the best of them that passes, again and again. True if there was any."""
        before = len(self.reported)
        while self._has_room():
            ids = candidates[self._lead_pairs(candidates) < 0]
            if self._is_screened:
                sizes = self.contrasts(ids)
                is_near = sizes >= self.needed()[self.tiers(ids)] - MARGIN
                ids = ids[is_near][np.argsort(-sizes[is_near], kind="stable")]
            if (best := self._best_passing(ids)) is None:
                break
            self.report(np.vstack([self.reported, best]))
        return len(self.reported) > before

    def verdicts(self, ids: Ints) -> Verdicts:
        """For these pairs, which hold the reported ones and may add to them."""
        tried, dropped = np.zeros(len(ids), bool), dict[int, np.ndarray]()
        places = {key: at for at, key in enumerate(self._keys(ids))}
        while True:
            confirmed, failed = self._confirm()
            dropped |= {places[self._keys(row["ids"])[0]]: row for row in failed}
            rows, needed = self._examiner.quick(ids), self.needed(ahead=1)[self.tiers(ids)]
            # One that the contrast underrated, or that a dropped pair had hidden.
            is_open = self._lead_pairs(ids) < 0
            is_open[list(dropped)] = False
            settled = rows[is_open]
            self._examiner.settle(settled, needed[is_open], until_one_passes=False)
            rows[is_open] = settled
            late = np.flatnonzero(is_open & (rows["z"] >= needed) & ~tried)
            if not len(late) or not self._has_room():
                break
            best = late[rows["z"][late].argmax()]
            tried[best] = True
            self.report(np.vstack([self.reported, rows["ids"][best]]))
        own = np.array([places[key] for key in self._keys(self.reported)], np.int64)
        self._sharpen(rows, (rows["z"] < needed) & (rows["rival"][:, 0] < 0), own, needed)
        for at, row in dropped.items():
            if not row["z"][0] > rows["z"][at] or row["z"][0] < needed[at]:
                rows[at] = row[0]
        rows[own] = confirmed
        return self._explain(rows, own)

    def _sharpen(self, rows: np.ndarray, is_quick: np.ndarray, own: Ints, needed: Floats) -> None:
        """Give the exact test to the rows that head the table, where that costs little."""
        if self.baseline.is_slow:
            return
        is_quick[own] = False
        order = np.flatnonzero(is_quick)[np.argsort(-rows["z"][is_quick], kind="stable")]
        order = order[: min(EXACT_ROWS, EXACT_CELLS // len(self.model.y))]
        exact = self._examiner.exact(rows[order])
        # One that passed only now would have to face its rivals, and is left as it was.
        fails = exact["z"] < needed[order]
        rows[order[fails]] = exact[fails]

    def _has_room(self) -> bool:
        return self.model.freedom > LEAST_FREEDOM + 2 * OWN.stop and not self.model.is_exact

    def _keys(self, ids: Ints) -> list[tuple[int, ...]]:
        return list(map(tuple, (snps_of(ids) if self._choose_pattern else ids).tolist()))

    def _examine(self, model: Background, choose_pattern: bool) -> Examiner:
        return Examiner(self.baseline, model, self.options.min_group, choose_pattern)

    def _solved(self, ids: Ints, model: Background) -> list[Solved]:
        """Their `pair_columns`. A pattern that was chosen stands for its whole table."""
        keys = [(model is self._working, first, second) for first, second in ids.tolist()]
        if new := [key for key in keys if key not in self._columns]:
            columns = [
                pair_columns(self.panel, np.array(key[1:]), self._choose_pattern) for key in new
            ]
            solved, size = model.solve(np.vstack(columns)), len(columns[0])
            for at, key in enumerate(new):
                self._columns[key] = solved.pick(slice(at * size, (at + 1) * size))
        return [self._columns[key] for key in keys]

    def _best_passing(self, ids: Ints) -> Ints | None:
        """The best in the first batch that has a pair that passes."""
        start, size = 0, FIRST_BATCH
        while len(batch := ids[start : start + size]):
            rows = self._examiner.quick(batch)
            best = self._examiner.settle(
                rows, self.needed()[self.tiers(batch)], until_one_passes=True
            )
            if best is not None:
                return rows["ids"][best]
            start, size = start + size, min(4 * size, LARGEST_BATCH)
        return None

    def _confirm(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Test each reported pair given all the others, and drop the worst until all pass."""
        base, failed = self.baseline.model, list[np.ndarray]()
        while len(ids := self.reported):
            solved, needed = self._solved(ids, base), self.needed(ahead=0)[self.tiers(ids)]
            rows = [
                self._given_others(ids[at], needed[at], own, solved[:at] + solved[at + 1 :])
                for at, own in enumerate(solved)
            ]
            z = np.concatenate(rows)["z"]
            if (z >= needed).all():
                return np.concatenate(rows), failed
            worst = int(np.argmax(p_of(z) * self.factors[self.tiers(ids)]))
            failed.append(rows[worst])
            self.report(np.delete(ids, worst, axis=0))
        return self._examiner.quick(ids), failed

    def _given_others(
        self, ids: Ints, needed: float, own: Solved, others: list[Solved]
    ) -> np.ndarray:
        model = _extended(self.baseline.model, others)
        if others:
            rest = model.without_fixed(own.columns)
            images = own.less(Solved.join(others).orthonormal()).images
            own = Solved(rest, images * rest.any(axis=1, keepdims=True))
        return self._examine(model, choose_pattern=False).confirmed(ids, needed, own)

    def _lead_pairs(self, ids: Ints) -> Ints:
        """The reported pair whose two SNPs each pair's own two tag, or -1."""
        if not len(self.reported) or not len(ids):
            return np.full(len(ids), -1)
        snps, places = np.unique(snps_of(ids), return_inverse=True)
        tagging = self.panel.tagging(
            snps[:, None, None], snps_of(self.reported), self._reach[:, None]
        )
        first, second = tagging[places.reshape(-1, 2).T]
        likeness = np.minimum(first, second[:, :, ::-1]).max(axis=2)
        return np.where(likeness.max(axis=1) > 0, likeness.argmax(axis=1), -1)

    def _explain(self, rows: np.ndarray, own: Ints) -> Verdicts:
        """`own` are the rows of the reported pairs."""
        ids, z, loci = rows["ids"], rows["z"], self.baseline.loci.snps
        pairs, tiers = snps_of(ids), self.tiers(ids)
        verdict: Texts = np.full(len(ids), "none", object)
        lead = np.full((len(ids), 2), -1)
        if len(loci):
            r2 = self.panel.r2(pairs[:, :, None], loci).max(axis=1)
            tags = r2.max(axis=1) >= LINKED_R2
            verdict[tags], lead[tags, 0] = "single_snp", loci[r2.argmax(axis=1)[tags]]
        leads = self._lead_pairs(ids)
        verdict[leads >= 0], lead[leads >= 0] = "proxy", snps_of(self.reported)[leads[leads >= 0]]
        verdict[np.isnan(z)], lead[np.isnan(z)], lead[own] = "untestable", -1, -1
        verdict[own] = np.where(
            self.panel.is_linked(pairs[own], self.linkage_distance), "linked", "interaction"
        )
        expected = p_of(z) * self.factors[tiers]
        return Verdicts(
            pairs=pairs,
            effect=rows["effect"],
            se=rows["se"],
            p=p_of(z),
            p_adjusted=np.minimum(expected, 1.0),
            tier=tiers,
            verdict=verdict,
            lead=lead,
            codings=np.array(CODINGS, object)[codings_of(ids)],
            neglog10_p=neglog10_p(z),
            variance=rows["variance"],
            rival=rows["rival"],
            q=q_values(expected, own) if self.options.fdr else np.full(len(ids), np.nan),
        )


def _extended(model: Background, solved: list[Solved]) -> Background:
    return model.extended(Solved.join(solved)) if solved else model
