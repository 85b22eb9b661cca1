"""How many chances a search has to find a false pair, and so what each pair's p must be.

Features in LD pass a threshold in clumps. One that passes with N others counts 1 / (N + 1), and
those shares add up to the number of independent tests. They are simulated for a sample of SNPs.
"""

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.tails import z_of
from whinter_cli.packed.bits import WORD_BITS, count_bits, unpack_bits
from whinter_cli.packed.columns import Columns
from whinter_cli.packed.features import Features
from whinter_cli.scan.screen import BOTH_SIDES, FIRST_SIDE, SECOND_SIDE

SIDES = (FIRST_SIDE, SECOND_SIDE, BOTH_SIDES)
#: The SNPs sampled, how far to each side their clumps are sought, and the draws for each.
SAMPLED_SNPS, REACH, DRAWS = 300, 150, 48
#: LD is measured in at most so many words of samples. Below this correlation it hardly clumps.
SAMPLED_WORDS, CLUMPING = 32, 0.6
#: Counts of tests are raised by this, as no real trait quite follows its background's model.
SAFETY = 1.5
#: And by this where there are loci and structure. How well a locus is tagged then differs among
#: families, and any SNP that tells those apart seems to change its effect.
UNEVEN_TAGS = 2.0


class Clumps:
    """Simulated scores around a sample of some SNPs' features."""

    def __init__(self, panel: Panel, snps: Ints, min_group: int):
        random, self._size = np.random.default_rng(0), len(snps)
        centres = np.unique(np.linspace(0, len(snps) - 1, SAMPLED_SNPS).round().astype(np.int64))
        values, carriers = panel.plane_codings.swapaxes(0, 1)
        sampled, samples = panel.planes(snps[centres]), panel.doses.samples
        sizes = count_bits(sampled) @ carriers.T
        self._is_usable = np.minimum(sizes, samples - sizes) >= 2 * min_group
        self._is_testable = _testable(sampled, carriers, samples, min_group, panel)
        words = slice(None, None, -(-sampled.shape[2] // SAMPLED_WORDS))
        present = (
            unpack_bits(Features.ones(samples, 1)[0, words], WORD_BITS * sampled[0, 0, words].size)
            > 0
        )
        noise = np.zeros((DRAWS, len(present)))
        draws = random.standard_normal((DRAWS, present.sum()))
        noise[:, present] = draws - draws.mean(axis=1, keepdims=True)
        self._excess = random.exponential(size=DRAWS)
        parts = []
        for at, centre in enumerate(centres):
            start = max(centre - REACH, 0)
            bits = panel.planes(snps[start : centre + REACH + 1], words)
            parts.append(_clump(at, bits, centre - start, values, noise, int(present.sum()), panel))
        self._owners, self._is_same_snp, self._r, self._rest = map(
            np.concatenate, zip(*parts, strict=True)
        )

    def features(self, z: float) -> float:
        """The number of independent features at the threshold z."""
        return self._size * float(self._shares(z).sum(axis=1).mean())

    def features_of_one(self, z: float) -> float:
        """The same for one common SNP taken alone."""
        return float(self._shares(z, self._is_same_snp).sum(axis=1).max())

    def testable_share(self, z: float) -> float:
        """Of the pairs of those features."""
        shares = self._shares(z).ravel()
        every = shares.sum() ** 2 - np.sum(self._shares(z).sum(axis=1) ** 2)
        return float(shares @ self._is_testable @ shares / every) if every > 1e-9 else 1.0

    def _shares(self, z: float, among: np.ndarray | slice = slice(None)) -> Floats:
        passing = np.sqrt(z**2 + 2 * self._excess)
        is_over = np.abs(self._r[among, None] * passing + self._rest[among]) > z
        owners, counts = self._owners[among], np.ones((self._is_usable.size, DRAWS))
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        counts[owners[starts]] = np.add.reduceat(is_over, starts, dtype=np.int64).clip(min=1)
        return np.mean(1 / counts, axis=1).reshape(self._is_usable.shape) * self._is_usable


def _clump(
    number: int,
    bits: np.ndarray,
    centre: int,
    values: Floats,
    noise: Floats,
    samples: int,
    panel: Panel,
) -> tuple[np.ndarray, ...]:
    """For each feature of the `centre` SNP and each feature like it: the first's number, whether
    they share a SNP, their correlation, and draws of what the first leaves of the second's
    score."""
    count, planes, codings = *bits.shape[:2], len(values)
    ones = count_bits(bits)
    means = ones @ values.T / samples
    # A second plane lies within the first.
    within = ones[:, np.maximum.outer(np.arange(planes), np.arange(planes))]
    spreads = np.einsum("cp,spq,cq->sc", values, within, values) - samples * means**2
    units = 1 / np.sqrt(np.where(spreads > 1e-6, spreads, np.inf))
    shared = count_bits(bits[centre, :, None, None] & bits).reshape(planes, -1)
    covariances = (values @ shared).reshape(codings, count, planes) @ values.T
    r = (
        (covariances - samples * means[centre, :, None, None] * means)
        * units[centre, :, None, None]
        * units
    )
    own, snp, coding = np.nonzero(np.abs(r) > CLUMPING)
    needed = np.union1d(snp, [centre])
    masks = Columns(bits[needed].reshape(-1, 1, bits.shape[2]), noise.shape[1], panel.workers)
    scores = values @ masks.dot(noise).reshape(len(needed), planes, DRAWS) * units[needed, :, None]
    theirs, ours = (
        scores[np.searchsorted(needed, snp), coding],
        scores[np.searchsorted(needed, centre), own],
    )
    like = r[own, snp, coding]
    return (
        number * codings + own,
        snp == centre,
        like,
        (theirs - like[:, None] * ours).astype(np.float32),
    )


def _testable(
    bits: np.ndarray, carriers: Floats, samples: int, min_group: int, panel: Panel
) -> np.ndarray:
    """Whether each two features of different SNPs fill their four groups."""
    masks = np.zeros((len(bits), len(carriers), 1, bits.shape[2]), np.uint64)
    for coding, plane in zip(*np.nonzero(carriers), strict=True):
        masks[:, coding, 0] ^= bits[:, plane]
    columns = Columns(masks.reshape(-1, 1, bits.shape[2]), samples, panel.workers)
    both, sizes = columns.cross(columns), columns.carriers()
    only = sizes[:, None] - both
    smallest = np.minimum(np.minimum(both, samples - sizes - only), np.minimum(only, only.T))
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


class Correction:
    """That of a search, for any trait. Alpha is split evenly among the tiers that have a pair."""

    def __init__(self, panel: Panel, sides: Bytes, alpha: float, min_group: int):
        self._sides, sizes = sides, side_sizes(sides)
        self._patterns = len(panel.codings) ** 2
        # The thresholds are not known yet, and the counts hardly depend on them.
        z = z_of(alpha / max(pairs_within(sizes), 1)), z_of(alpha / 10 / max(sizes.sum(), 1))
        self._features, self._of_one, self._testable = np.zeros((2, len(SIDES))), 1.0, 1.0
        for at in np.flatnonzero(sizes):
            clumps = Clumps(panel, np.flatnonzero(sides == SIDES[at]), min_group)
            self._features[:, at] = [clumps.features(each) for each in z]
            self._of_one = max(self._of_one, clumps.features_of_one(z[1]))
            if (sides == BOTH_SIDES).all():
                self._testable = clumps.testable_share(z[0])

    def factors(self, loci: Ints, has_structure: bool) -> Floats:
        """By tier, what p is multiplied by."""
        own = side_sizes(self._sides[loci])
        others = side_sizes(self._sides) - own
        present = np.array([pairs_within(others), _crossed(own, others), pairs_within(own)]) > 0
        tests = [
            pairs_within(self._features[0]) * self._testable,
            _crossed(own, self._features[1]) * self._of_one,
            pairs_within(own) * self._of_one**2,
        ]
        every = side_sizes(self._sides)
        counts = np.array([pairs_within(every), _crossed(own, every), pairs_within(own)])
        most = len(tests) * self._patterns * counts
        factors = np.maximum(np.minimum(SAFETY * present.sum() * np.array(tests), most), 1)
        return UNEVEN_TAGS * factors if has_structure and len(loci) else factors


def q_values(expected: Floats, own: Ints) -> Floats:
    """Benjamini and Hochberg's, from the false signals `expected` at each row's p. Only the
    reported rows `own` are distinct signals, so any other ranks just after them."""
    q = expected / (len(own) + 1)
    order = own[np.argsort(expected[own], kind="stable")]
    ranked = expected[order] / np.arange(1, len(own) + 1)
    q[order] = np.minimum.accumulate(ranked[::-1])[::-1]
    return np.minimum(q, 1.0)
