"""How many chances a search has to find a false term, and so what each one's p must be.

Features in LD pass a threshold in clumps. One that passes with N others counts 1 / (N + 1), and
those shares add up to the effective number of tests (Aldous 1989). They are simulated for a sample
of SNPs. Pairs are in three tiers, by how many of their SNPs are loci. The tiers that have a pair
share alpha. That is valid because a SNP's own test is asymptotically independent of an
interaction's (Dai et al. 2012).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Bytes, Flags, Floats, Ints, Words
from whinter_cli.association import constants
from whinter_cli.association.panel import Panel
from whinter_cli.association.testing.tails import z_of
from whinter_cli.packed.bits import WORD_BITS, count_bits, unpack_bits
from whinter_cli.packed.columns import TermColumns
from whinter_cli.packed.features import Features
from whinter_cli.runtime.workers import spans
from whinter_cli.scan.screen import BOTH_SIDES, FIRST_SIDE, SECOND_SIDE
from whinter_cli.settings.analysis import EvidenceOptions

SIDES = (FIRST_SIDE, SECOND_SIDE, BOTH_SIDES)
#: The SNPs sampled, how far to each side their clumps are sought, and the draws for each.
SAMPLED_SNPS = 300
REACH = 150
DRAWS = 48
#: LD is measured in at most so many words of samples. Below this correlation it hardly clumps.
SAMPLED_WORDS = 32
CLUMPING = 0.6
#: To count the tests of single SNPs, each is compared with so many before it.
LOOKBACK = 12
#: Of alpha. Nearly all pairs have no locus, so they get half.
TIER_PARTS = np.array([2.0, 1.0, 1.0])
#: Whole tests reach this false discovery rate, whatever lower one is asked for.
USUAL_FDR = 0.2


@dataclass(frozen=True)
class Thresholds:
    """By tier, for Bonferroni's rule or Benjamini and Hochberg's."""

    tests: Floats
    options: EvidenceOptions

    def p(self, passing: int) -> Floats:
        """At which a term passes, if so many do."""
        fdr = self.options.fdr
        return (fdr * max(passing, 1) if fdr else self.options.alpha) / self.tests

    def z(self, passing: int) -> Floats:
        return _deviates(self.p(passing))

    @cached_property
    def usual_z(self) -> Floats:
        return _deviates(constants.USUAL_ALPHA / self.tests)

    def lowest_z(self, passing: int) -> Floats:
        """Below which no term passes at any alpha, or at any usual false discovery rate."""
        rate = max(self.options.fdr or 0, USUAL_FDR)
        return _deviates(max(rate * (passing + constants.STEP_UP), 1) / self.tests)


def _deviates(p: Floats) -> Floats:
    return np.array([max(z_of(each), 1e-9) for each in p])


class Clumps:
    """Simulated scores around a sample of some SNPs' features."""

    def __init__(self, panel: Panel, chosen: Flags, min_group: int):
        snps = panel.order[chosen[panel.order]]
        self._size = len(snps)
        random = np.random.default_rng(0)
        centres = np.unique(np.linspace(0, len(snps) - 1, SAMPLED_SNPS).round().astype(np.int64))
        values, carriers = panel.plane_codings.swapaxes(0, 1)
        sampled = panel.planes(snps[centres])
        sizes = count_bits(sampled) @ carriers.T
        self._is_usable = np.minimum(sizes, panel.samples - sizes) >= 2 * min_group
        self._is_testable = _testable(sampled, carriers, min_group, panel)
        words = slice(None, None, -(-sampled.shape[2] // SAMPLED_WORDS))
        everyone = Features.ones(panel.samples, 1)[0, words]
        is_present = unpack_bits(everyone, WORD_BITS * len(everyone)) > 0
        ranks = np.resize(panel.sample_ranks, (sampled.shape[2], WORD_BITS))[words].ravel()
        draws = random.standard_normal((DRAWS, is_present.sum()))
        draws = draws[:, np.argsort(np.argsort(ranks[is_present]))]
        noise = np.zeros((DRAWS, len(is_present)))
        noise[:, is_present] = draws - draws.mean(axis=1, keepdims=True)
        self._excess = random.exponential(size=DRAWS)
        windows = [np.arange(max(at - REACH, 0), min(at + REACH + 1, len(snps))) for at in centres]
        used = np.unique(np.concatenate(windows))
        blocks = (snps[used[block]] for block in panel.blocks(used))
        bits = np.concatenate([panel.planes(block)[..., words].copy() for block in blocks])
        parts = []
        for number, (centre, window) in enumerate(zip(centres, windows, strict=True)):
            near = bits[np.searchsorted(used, window)]
            place = centre - window[0]
            parts.append(_clump(number, near, place, values, noise, draws.shape[1], panel))
        joined = map(np.concatenate, zip(*parts, strict=True))
        self._owners, self._is_same_snp, self._r, self._rest = joined

    def features(self, z: float) -> float:
        """The effective number of features at the threshold z."""
        return self._size * float(self._shares(z).sum(axis=1).mean())

    def features_of_one(self, z: float) -> float:
        """The same for one common SNP taken alone."""
        return float(self._shares(z, self._is_same_snp).sum(axis=1).max())

    def testable_share(self, z: float) -> float:
        """Of the pairs of those features."""
        by_snp = self._shares(z)
        shares = by_snp.ravel()
        every = shares.sum() ** 2 - np.sum(by_snp.sum(axis=1) ** 2)
        return float(shares @ self._is_testable @ shares / every) if every > 1e-9 else 1.0

    def _shares(self, z: float, among: np.ndarray | slice = slice(None)) -> Floats:
        """(SNP, coding): the mean of 1 / (size of its clump), given that the feature passes z.

        Given that it passes, z^2 / 2 of a normal score has an exponential excess. A feature with
        the correlation r to it then scores r times as much, plus a part that is independent of it
        and was drawn once.
        """
        passing = np.sqrt(z**2 + 2 * self._excess)
        is_over = np.abs(self._r[among, None] * passing + self._rest[among]) > z
        owners = self._owners[among]
        counts = np.ones((self._is_usable.size, DRAWS))
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        counts[owners[starts]] = np.add.reduceat(is_over, starts, dtype=np.int64).clip(min=1)
        return np.mean(1 / counts, axis=1).reshape(self._is_usable.shape) * self._is_usable


def _clump(
    number: int, bits: Words, centre: int, values: Floats, noise: Floats, samples: int, panel: Panel
) -> tuple[np.ndarray, ...]:
    """For each feature of the `centre` SNP and each feature like it: the first's number, whether
    they share a SNP, their correlation, and draws of what the first leaves of the second's
    score."""
    count, planes, words = bits.shape
    ones = count_bits(bits)
    means = ones @ values.T / samples
    # A second plane lies within the first.
    within = ones[:, np.maximum.outer(np.arange(planes), np.arange(planes))]
    spreads = np.einsum("cp,spq,cq->sc", values, within, values) - samples * means**2
    units = 1 / np.sqrt(np.where(spreads > 1e-6, spreads, np.inf))
    shared = count_bits(bits[centre, :, None, None] & bits).reshape(planes, -1)
    products = (values @ shared).reshape(len(values), count, planes) @ values.T
    covariances = products - samples * means[centre, :, None, None] * means
    r = covariances * units[centre, :, None, None] * units
    first_coding, snp, coding = np.nonzero(np.abs(r) > CLUMPING)
    needed = np.union1d(snp, [centre])
    masks = TermColumns(bits[needed].reshape(-1, 1, words), noise.shape[1], panel.workers)
    scores = values @ masks.dot(noise).reshape(len(needed), planes, DRAWS) * units[needed, :, None]
    theirs = scores[np.searchsorted(needed, snp), coding]
    centres = scores[np.searchsorted(needed, centre), first_coding]
    like = r[first_coding, snp, coding]
    rest = (theirs - like[:, None] * centres).astype(np.float32)
    return number * len(values) + first_coding, snp == centre, like, rest


def _testable(bits: Words, carriers: Floats, min_group: int, panel: Panel) -> np.ndarray:
    """Whether each two features of different SNPs fill their four groups."""
    masks = np.zeros((len(bits), len(carriers), 1, bits.shape[2]), np.uint64)
    for coding, plane in zip(*np.nonzero(carriers), strict=True):
        masks[:, coding, 0] ^= bits[:, plane]
    columns = TermColumns(masks.reshape(-1, 1, bits.shape[2]), panel.samples, panel.workers)
    both = columns.cross(columns)
    sizes = columns.carriers()
    only = sizes[:, None] - both
    smallest = np.minimum(np.minimum(both, panel.samples - sizes - only), np.minimum(only, only.T))
    snps = np.arange(len(bits)).repeat(len(carriers))
    return (smallest >= min_group) & (snps[:, None] != snps)


def _crossed(one: Floats, other: Floats) -> float:
    """Searched pairs of one SNP from each of two disjoint sets, given their sizes on each side."""
    return float(one.sum() * other.sum() - one[0] * other[0] - one[1] * other[1])


def pairs_within(sizes: Floats) -> float:
    """Searched pairs among SNPs of the first side alone, the second alone, and both."""
    return max(_crossed(sizes, sizes) - float(sizes[2]), 0.0) / 2


def side_sizes(sides: Bytes) -> Floats:
    return np.array([np.sum(sides == side) for side in SIDES], float)


class TierSizes(NamedTuple):
    """Those of a search, for any trait. A list has a number for each of `SIDES`."""

    snps: list[float]
    #: The effective features at the threshold of a pair with no locus, and of a pair with one.
    features: list[float]
    features_with_locus: list[float]
    #: The effective features of one SNP, the share of the pairs that can be tested, and the
    #: patterns of a pair.
    of_one: float
    testable: float
    patterns: int

    @classmethod
    def of(cls, panel: Panel, sides: Bytes, min_group: int) -> "TierSizes":
        sizes = side_sizes(sides)
        # The counts hardly depend on the thresholds, so those of the usual alpha serve.
        z_of_pairs = z_of(constants.USUAL_ALPHA / max(pairs_within(sizes), 1))
        z_with_locus = z_of(constants.USUAL_ALPHA / 10 / max(sizes.sum(), 1))
        features = np.zeros((2, len(SIDES)))
        of_one = testable = 1.0
        for at in np.flatnonzero(sizes):
            clumps = Clumps(panel, sides == SIDES[at], min_group)
            features[:, at] = [clumps.features(z) for z in (z_of_pairs, z_with_locus)]
            of_one = max(of_one, clumps.features_of_one(z_with_locus))
            if (sides == BOTH_SIDES).all():
                testable = clumps.testable_share(z_of_pairs)
        first, second = features.tolist()
        return cls(sizes.tolist(), first, second, of_one, testable, len(panel.codings) ** 2)

    def tests(self, sides_of_loci: Bytes) -> Floats:
        """By tier, what p is multiplied by.

        A pair's score is about the product of its features', so a tier's effective tests are the
        product of the effective features on its two sides. They cannot exceed the plain count.
        Dividing by the tier's part of alpha turns them into the factor of a weighted Bonferroni
        correction.
        """
        every = np.array(self.snps)
        of_loci = side_sizes(sides_of_loci)
        others = every - of_loci
        present = [pairs_within(others), _crossed(of_loci, others), pairs_within(of_loci)]
        parts = TIER_PARTS / (TIER_PARTS @ np.sign(present))
        effective = [
            pairs_within(np.array(self.features)) * self.testable,
            _crossed(of_loci, np.array(self.features_with_locus)) * self.of_one,
            pairs_within(of_loci) * self.of_one**2,
        ]
        counted = np.array([pairs_within(every), _crossed(of_loci, every), pairs_within(of_loci)])
        return np.maximum(np.minimum(effective, self.patterns * counted) / parts, 1)


def locus_threshold(panel: Panel) -> float:
    """Each SNP counts by its chance to pass while its likest earlier neighbour does not.

    For two scores with the correlation r and a high threshold z, that chance is about erf(z sqrt(1
    - |r|) / 2). Adding those up gives Hunter's (1976) bound on the chance that any passes.
    """
    from scipy.special import erf

    # In inbred lines there is no heterozygote, and so no second test.
    level = constants.USUAL_ALPHA / (1 + bool(panel.tallies[:, 1].any()))
    snps = panel.order
    likest = np.zeros(len(panel.chrom))
    places = np.arange(1, len(snps))[:, None]
    for part in spans(len(places), 1 << 16):
        earlier = np.maximum(places[part] - np.arange(1, LOOKBACK + 1), 0)
        likest[snps[1:][part]] = panel.r2(snps[places[part]], snps[earlier]).max(axis=1)
    unlikeness = np.sqrt(np.maximum(1 - np.sqrt(likest), 0))
    return level / erf(z_of(level / len(panel)) * unlikeness / 2).sum()


def q_values(expected: Floats, reported: Ints) -> Floats:
    """Benjamini and Hochberg's, from the false signals `expected` at each row's p. Only the
    reported rows are distinct signals, so any other ranks just after them."""
    q = expected / (len(reported) + 1)
    order = reported[np.argsort(expected[reported], kind="stable")]
    ranked = expected[order] / np.arange(1, len(reported) + 1)
    q[order] = np.minimum.accumulate(ranked[::-1])[::-1]
    return np.minimum(q, 1.0)
