"""The terms that an additive fit has missed: pairs, and SNPs that act by dominance."""

import logging
from collections.abc import Iterator

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.pair.first_look import FirstLook, Scan, describe
from whinter_cli.association.pair.scan import Harvest
from whinter_cli.association.testing.tails import p_of, z_of
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.packed import scratch
from whinter_cli.packed.features import Features
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.contrast import Residual
from whinter_cli.scan.rounding import COUNTED_SAMPLES
from whinter_cli.scan.screen import BOTH_SIDES, Screen
from whinter_cli.scan.tiles import Scanner

log = logging.getLogger(__name__)

#: Cost limits, since every term is a column over all of the samples.
MOST_PAIRS = 60
MOST_SINGLES = 100
MOST_CANDIDATES = 5000
#: For prediction, a false term is a small price for the true ones that come with it.
FALSE_PAIRS = 1.0
FALSE_SHARE_OF_SINGLES = 0.2
MIN_GROUP = 10
#: The scan keeps pairs from this far under the threshold, for the samples of a fold to choose from.
MARGIN = 0.5


def pair_threshold(features: Features) -> float:
    return float(z_of(min(2 * FALSE_PAIRS / len(features) ** 2, 0.01)))


def _as_residual(
    features: Features, residual: Floats, weights: Floats, workers: Workers
) -> Residual:
    noise = weights @ residual**2 / np.count_nonzero(weights)
    relative = weights / weights.mean()
    theta = weights * residual / np.sqrt(noise * weights.mean())
    values = np.stack([theta, relative] if np.ptp(weights) else [theta])
    codings = np.array([[[1.0], [1.0]]] if features.planes == 1 else [[[0.5, 0.5], [1.0, 0.0]]])
    return Residual.of(features.bits, values, codings, MIN_GROUP, workers)


class PairScan:
    """One screen of all pairs, which can stop after any tile. `ranks` are the samples'."""

    def __init__(
        self, features: Features, residual: Floats, weights: Floats, ranks: Ints, workers: Workers
    ):
        assert features.samples >= COUNTED_SAMPLES
        self._features = features
        screened = _as_residual(features, residual, weights, workers)
        sides = np.full(len(features), BOTH_SIDES, np.uint8)
        order = np.arange(len(features))
        floor = pair_threshold(features) - MARGIN
        kept = min(8, len(features))
        scan = Scan(len(features) * (len(features) - 1) // 2, is_counted=True)
        first = FirstLook(features.bits, sides, screened, ranks, scan, workers)
        look = first.plan(pair_threshold(features))
        log.info("%s", describe(look))
        self._screen = Screen.of(
            features.bits, screened, sides, order, floor, kept, workers, True, look
        )
        self.tiles = self._screen.tiles(np.arange(1, len(features)))

    def run(self, scanner: Scanner, waiting: Ints, harvest: Harvest) -> Iterator[int]:
        """Yields the number of each tile once its pairs are in the harvest."""
        scanner.load(self._features.bits, self._features.samples)
        for at, found in scanner.scan(self._screen, [self.tiles[each] for each in waiting]):
            harvest.add(found, MOST_CANDIDATES)
            yield int(waiting[at])
        scanner.load(self._features.bits[:0], self._features.samples)


def passing_pairs(
    features: Features, candidates: Ints, residual: Floats, weights: Floats, workers: Workers
) -> Ints:
    """Takes the best pair and then its table's means out of the residual, while any passes."""
    least = pair_threshold(features)
    used, places = np.unique(candidates, return_inverse=True)
    involved = Features(scratch.rows_of(features.bits, used), features.samples)
    places = np.unique(np.sort(places.reshape(-1, 2), axis=1), axis=0)
    chosen: list[Ints] = []
    while len(places) and len(chosen) < MOST_PAIRS:
        screened = _as_residual(involved, residual, weights, workers)
        sizes = screened.contrasts(involved.bits, places, workers)
        if not sizes.max() >= least:
            break
        best = places[sizes.argmax()]
        chosen.append(used[best])
        cells = (involved.values(best).T @ [6, 2]).astype(np.int64)
        means = np.bincount(cells, weights * residual) / (np.bincount(cells, weights) + 1e-12)
        residual = residual - means[cells]
        places = places[(sizes >= least - MARGIN) & (places != best).any(axis=1)]
    return np.array(chosen, np.int64).reshape(-1, 2)


def dominant_snps(counts: Standardised, effects: Floats, residual: Floats, weights: Floats) -> Ints:
    """Those whose heterozygotes are not halfway. The SNPs with clear effects are few, and are
    tested at a false discovery rate of their own."""
    shares = counts.genotypes.tallies() / counts.samples
    # This contrast is orthogonal to the allele count, whatever the genotypes' shares.
    values = np.array([-1.0, 2.0, -1.0]) / np.maximum(shares, 1e-12)
    is_testable = shares.min(axis=1) * counts.samples >= MIN_GROUP
    values *= (is_testable / np.sqrt(np.vecdot(shares, values**2)))[:, None]
    theta = weights * residual
    scores = counts.recoded(np.pad(values, [(0, 0), (0, 1)])).dot(theta[None])[0]
    p = p_of(np.abs(scores) / np.linalg.norm(theta))
    is_clear = is_testable & (np.abs(effects) * weights.sum() > 3 * np.linalg.norm(theta))
    ordered = np.sort(p[is_clear])
    limits = FALSE_SHARE_OF_SINGLES * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)
    level = ordered[ordered <= limits].max(initial=0.0)
    passing = np.flatnonzero((is_clear & (p <= level)) | (p * len(p) <= FALSE_SHARE_OF_SINGLES))
    return passing[np.argsort(p[passing], kind="stable")[:MOST_SINGLES]]
