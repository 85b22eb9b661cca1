"""Tunes a model on more samples than a matrix over them could hold, in a bounded number of passes.

A mixture prior and GBLUP are each fitted to all samples, and to those outside a validation fold.
One search of the residual then finds the terms that they miss, and the fits go on with those terms
unpenalised. The validation weighs the two fits, calibrates risks, and chooses between step 0, which
has no terms, and step 1. A trait of cases and controls is linearised at its covariates.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association.pair.scan import Harvest
from whinter_cli.lasso.state import Step
from whinter_cli.lmm.costs import LONGEST_SIDE
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.glm import fit_glm
from whinter_cli.packed import scratch
from whinter_cli.scan.tiles import Scanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning import residual_terms
from whinter_cli.tuning.candidates import Freedom
from whinter_cli.tuning.folds import Watch
from whinter_cli.tuning.mixture import Chain, Regression
from whinter_cli.tuning.outcome import Outcome
from whinter_cli.tuning.sample_fit import Data
from whinter_cli.tuning.trials import Trial
from whinter_cli.tuning.validation import summarise

#: The most passes of a fit, and of its sequel with the terms.
PASSES = 60
FURTHER_PASSES = 12
#: The scan of the pairs counts as so many passes in the progress, for each 10,000 SNPs.
SCAN_PASSES = 40
RIDGE_SHARES = np.linspace(0, 1, 11)
#: Folds are added until they hold so many cases, or controls. That gives the calibration slope of a
#: score with an AUC of 0.7 a standard error of about 0.04.
ENOUGH_CASES = 1000
_NO_TERMS = np.zeros((0, 2), np.int64)


def suits(samples: int, options: PathOptions, freedom: Freedom) -> bool:
    """The lasso's own options, a kernel and --no-mixed all ask for the lasso's candidates."""
    is_free = freedom.pair_penalty and freedom.max_terms and not options.kernel
    return samples > LONGEST_SIDE and is_free and options.mixed is not False


def folds_needed(family: Family, folds: list[Flags]) -> list[Flags]:
    """A quantitative trait needs only one."""
    if family.is_linear:
        return folds[:1]
    is_rarer = family.y == (family.y.mean() < 0.5)
    held = np.cumsum([np.sum(is_rarer & fold) for fold in folds])
    return folds[: np.searchsorted(held, ENOUGH_CASES) + 1]


@dataclass
class LargeState:
    #: A side is the samples outside a fold, or lastly all of them. For each side: the mixture,
    #: GBLUP, and then both again with the terms.
    chains: list[Chain] = field(default_factory=list)
    harvest: Harvest = field(default_factory=Harvest)
    #: The tiles that the scan has still to do, once it has begun.
    waiting: Flags | None = None
    terms: list[Ints] = field(default_factory=list)
    share_done: float = 0.0


class _Effects(NamedTuple):
    """On the linearised scale."""

    #: The intercept and the covariates' effects.
    free: Floats
    weights: Floats
    polygenic: Floats


class LargeCohort:
    def __init__(self, data: Data, options: PathOptions, held: list[Flags], state: LargeState):
        assert data.backgrounds is not None
        self._data = data
        self._held = held
        #: The folds' samples, one fold after another.
        self._held_family = data.family.of_samples(np.concatenate([*map(np.flatnonzero, held)]))
        self._state = state
        self._counts = data.backgrounds.panel.counts
        self._ranks = data.backgrounds.panel.sample_ranks
        self._order = data.backgrounds.panel.order
        self._owners = data.backgrounds.owners
        self._options = replace(options, mixed=True, mixture=True, with_pcs=self._pcs_matter())
        self._design = self._covariate_rows(self._options.with_pcs)
        everyone = np.ones(len(data.family), bool)
        self._sides = [self._linearised(chosen) for chosen in (*map(np.invert, held), everyone)]

    def run(self, scanner: Scanner, watch: Watch, rule: str) -> tuple[Outcome, list[Trial]]:
        state = self._state
        sides = len(self._sides)
        no_terms = [_NO_TERMS] * sides
        plain = [
            Regression(self._counts, y, w, self._design, self._order) for y, w, _ in self._sides
        ]
        if not state.chains:
            state.chains += [each.start_mixture(PASSES) for each in plain]
        self._converge(plain, 0, no_terms, watch)
        if len(state.chains) == sides:
            ridges = [each.start_ridge(self._h2(each, at), PASSES) for at, each in enumerate(plain)]
            state.chains += ridges
        self._converge(plain, sides, no_terms, watch)
        if not state.terms:
            self._scan(scanner, watch)
            state.terms = [self._terms(each, state.chains[at]) for at, each in enumerate(plain)]
        stages = [(plain, 0, no_terms)]
        if len(state.terms[-1]):
            fuller = [self._with_terms(*side) for side in zip(plain, state.terms, strict=True)]
            if len(state.chains) == 2 * sides:
                given = zip(fuller * 2, state.chains, map(self._snps, state.terms * 2), strict=True)
                state.chains += [fit.resumed(c, snps, FURTHER_PASSES) for fit, c, snps in given]
            for first in (2 * sides, 3 * sides):
                self._converge(fuller, first, state.terms, watch)
            stages.append((fuller, 2 * sides, state.terms))
        return self._outcome(stages, self._h2(plain[-1], sides - 1), rule)

    def _covariate_rows(self, with_pcs: bool) -> Floats:
        rows = np.vstack([np.ones(len(self._data.family)), self._data.covariates.T])
        rows[1 : 1 + self._data.optional_pcs * (not with_pcs)] = 0
        return rows

    def _pcs_matter(self) -> bool:
        """By their likelihood ratio outside the first fold. They pay Akaike's 2 for each PC,
        and log n once as a group."""
        data = self._data
        if not data.optional_pcs:
            return True
        family = data.family.of_samples(~self._held[0])
        start = np.full(len(family), family.intercept())
        designs = (self._covariate_rows(used)[:, ~self._held[0]] for used in (False, True))
        without, with_pcs = (family.deviance(fit_glm(family, rows, start)[1]) for rows in designs)
        gain = len(family) * np.log(without / with_pcs) if family.is_linear else without - with_pcs
        return bool(gain > np.log(len(family)) + 2 * data.optional_pcs)

    def _linearised(self, chosen: Flags) -> tuple[Floats, Floats, Floats]:
        """The working trait less its covariates, its weights, and the covariates' effects."""
        family = self._data.family
        fitted = family.of_samples(chosen)
        free = fit_glm(fitted, self._design[:, chosen], np.zeros(len(fitted)))[0]
        eta = free @ self._design
        weights = np.maximum(family.curvature(eta), 1e-9)
        return chosen * family.residual(eta) / weights, chosen * weights / weights.mean(), free

    def _h2(self, regression: Regression, side: int) -> float:
        return float(np.clip(1 - self._state.chains[side].noise / regression.total, 1e-3, 0.95))

    def _snps(self, terms: Ints) -> Ints:
        return np.unique(self._owners[terms[terms >= 0]])

    def _converge(
        self, regressions: list[Regression], first: int, terms: list[Ints], watch: Watch
    ) -> None:
        chains = self._state.chains[first : first + len(regressions)]

        def advance(side: int) -> None:
            regressions[side].advance(chains[side], self._snps(terms[side]))

        while sides := [side for side, chain in enumerate(chains) if chain.passes_left]:
            list(self._data.workers.map(advance, sides))
            self._report(watch)

    def _report(self, watch: Watch) -> None:
        state = self._state
        budgets = [PASSES] * 2 * len(self._sides) + [FURTHER_PASSES] * 2 * len(self._sides)
        done = sum(budgets[at] - chain.passes_left for at, chain in enumerate(state.chains))
        scan = SCAN_PASSES * len(self._data.features) / 10_000
        waiting = state.waiting
        scanned = 0.0 if waiting is None else 1 - waiting.sum() / max(len(waiting), 1)
        state.share_done = float((done + scan * scanned) / (sum(budgets) + scan))
        watch()

    def _scan(self, scanner: Scanner, watch: Watch) -> None:
        state = self._state
        if self._options.max_order == 1:
            return
        residual = state.chains[len(self._held)].residual.astype(np.float64)
        weights = self._sides[-1][1]
        data = self._data
        scan = residual_terms.PairScan(data.features, residual, weights, self._ranks, data.workers)
        if state.waiting is None:
            state.waiting = np.ones(len(scan.tiles), bool)
        for number in scan.run(scanner, np.flatnonzero(state.waiting), state.harvest):
            state.waiting[number] = False
            self._report(watch)

    def _terms(self, regression: Regression, chain: Chain) -> Ints:
        """Rows of features. A pair comes with its two features by themselves."""
        data = self._data
        weighted = (chain.residual.astype(np.float64), regression.weights.astype(np.float64))
        candidates = self._state.harvest.pairs
        pairs = residual_terms.passing_pairs(data.features, candidates, *weighted, data.workers)
        singles = np.zeros(0, np.int64)
        if data.features.planes == 1:
            snps = residual_terms.dominant_snps(self._counts, chain.effects, *weighted)
            singles = np.union1d(pairs, np.searchsorted(self._owners, snps))
        return np.vstack([np.column_stack([singles, np.full(len(singles), -1)]), pairs])

    def _with_terms(self, plain: Regression, terms: Ints) -> Regression:
        bits = self._counts.genotypes.bits
        snps = self._snps(terms)
        shape = len(plain.fixed) + len(terms) + len(snps), len(plain.y)
        fixed = scratch.zeros(shape, np.float32, scratch.place_of(bits))
        fixed[: len(plain.fixed)] = plain.fixed
        for row, term in zip(fixed[len(plain.fixed) :], terms, strict=False):
            row[:] = self._data.features.term_values(term[None])[0]
        for row, snp in zip(fixed[len(fixed) - len(snps) :], snps, strict=True):
            row[:] = self._counts.tile(slice(snp, snp + 1), slice(0, bits.shape[2]), fixed.dtype)[0]
        return Regression(self._counts, plain.y, plain.weights, fixed, self._order)

    def _model(self, regression: Regression, chain: Chain, terms: Ints) -> _Effects:
        polygenic = chain.effects.copy()
        rest = regression.y - self._counts.combine(polygenic[None])[0]
        sizes = np.cumsum([len(self._design), len(terms)])
        free, weights, by_snps = np.split(regression.regress(rest), sizes)
        polygenic[self._snps(terms)] += by_snps
        return _Effects(free, weights, polygenic)

    def _held_out(self, model: _Effects, terms: Ints, held: Flags) -> Floats:
        values = model.free @ self._design + self._counts.combine(model.polygenic[None])[0]
        for weight, term in zip(model.weights, terms, strict=True):
            values += weight * self._data.features.term_values(term[None])[0]
        return values[held]

    def _calibrated(self, score: Floats) -> tuple[Floats, Floats]:
        """The intercept, the multiples of the covariates' part and of the score, and their eta.

        Only risks need this: they were linearised, and a posterior mean is calibrated as it is.
        """
        family = self._held_family
        by_fold = zip(self._sides, self._held, strict=False)
        base = np.concatenate([(side[2] @ self._design)[held] for side, held in by_fold])
        factors = np.array([0.0, 1.0, 1.0])
        rows = np.stack([np.ones(len(base)), base, score])
        if not family.is_linear:
            # A row that hardly varies has no slope to learn.
            varies = np.r_[True, rows[1:].std(axis=1) > 0.1]
            factors[varies] += fit_glm(family, rows[varies], base + score)[0]
        return factors, factors @ rows

    def _outcome(
        self, stages: list[tuple[list[Regression], int, list[Ints]]], h2: float, rule: str
    ) -> tuple[Outcome, list[Trial]]:
        held_family = self._held_family
        sides = len(self._sides)
        steps = []
        polygenic = []
        etas = []
        trials = []
        for regressions, first, terms in stages:
            chains = self._state.chains[first : first + 2 * sides]
            fits = zip(regressions * 2, chains, terms * 2, strict=True)
            models = [self._model(*fit) for fit in fits]
            mixture, ridge = (
                np.concatenate([*map(self._held_out, each, terms, self._held)])
                for each in (models[:sides], models[sides:])
            )
            blends = (mixture + share * (ridge - mixture) for share in RIDGE_SHARES)
            tried = list(map(self._calibrated, blends))
            best = int(np.argmin([held_family.deviance(eta) for _, eta in tried]))
            (shift, by_covariates, slope), eta = tried[best]
            share = RIDGE_SHARES[best]
            parts = zip(*models[sides - 1 :: sides], strict=True)
            free, weights, effects = (slope * (one + share * (other - one)) for one, other in parts)
            free += by_covariates * self._sides[-1][2]
            free[0] += shift
            loss = held_family.deviance(eta) / 2
            level = residual_terms.pair_threshold(self._data.features) * (1 if first else 2)
            steps.append(Step(level, terms[-1], weights, free[0], free[1:], loss, 0.0, 0, 0))
            polygenic.append(effects)
            etas.append(eta)
            if not first:
                gblup = replace(self._options, mixture=False, with_terms=False, max_order=1)
                trials.append(self._trial(gblup, [tried[-1][1]], [0]))
        sizes = [len(step.weights) for step in steps]
        if self._options.max_order > 1:
            trials.append(self._trial(replace(self._options, max_order=1), etas[:1], [0]))
        trials.append(self._trial(self._options, etas, sizes))
        curve = trials[-1].curves[0]
        outcome = Outcome(self._options, steps, 0, h2=h2, polygenic=np.array(polygenic))
        outcome = outcome.validated(curve, rule)
        has_pairs = np.any(steps[outcome.selected].pairs[:, 1] >= 0)
        pair_gain = curve.gain(outcome.selected, curve, 0) if has_pairs else None
        gblup_gain = curve.gain(outcome.selected, trials[0].curves[0], 0)
        return replace(outcome, pair_gain=pair_gain, gblup_gain=gblup_gain), trials

    def _trial(self, options: PathOptions, etas: list[Floats], sizes: list[int]) -> Trial:
        edges = np.cumsum([fold.sum() for fold in self._held])[:-1]
        curve = summarise(self._data.family, self._held, np.split(np.array(etas), edges, axis=1))
        return Trial(options, [0.0], sizes=[sizes], curves=[curve])
