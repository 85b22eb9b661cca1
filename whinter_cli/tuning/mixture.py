"""A regression on every SNP at once, whose prior on the effects is a mixture of normals.

    y = fixed columns + X b + noise,    b_j ~ sum_k share_k N(0, variance_k)

Each pass sets one effect at a time to its posterior mean, and then learns the shares and the noise.
This is variational empirical Bayes (Kim et al. 2024). With one fixed variance it is GBLUP.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Floats, Ints, Singles
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.lmm.design import whitener
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import spans

#: The prior's variances run from a third of one estimate's error to this share of the trait.
LARGEST_EFFECT = 0.05
COMPONENTS = 8
#: A fit ends once a pass moves the fitted values by less than this share of the trait's variance.
SETTLED = 2e-6
#: Genotypes that are decoded at once, to stay in the cache.
TILE_CELLS = 1 << 17


@dataclass
class Chain:
    """All that a fit's further passes depend on."""

    effects: Floats
    #: The trait less the SNPs' effects and the fixed columns.
    residual: Singles
    variances: Floats
    shares: Floats
    noise: float
    passes_left: int


class Regression:
    """A sample with a weight of 0 is held out: its residual is kept, but moves no effect."""

    def __init__(self, counts: Standardised, y: Floats, weights: np.ndarray, fixed: np.ndarray):
        self.counts = counts
        self.y = y
        self.weights = weights.astype(np.float32)
        self.fixed = fixed.astype(np.float32)
        self.samples = int(np.count_nonzero(weights))

    @cached_property
    def total(self) -> float:
        """The variance that the fixed columns leave."""
        residual = self.y - self.regress(self.y) @ self.fixed
        return float(self.weights @ residual**2 / self.samples)

    @cached_property
    def _inverse(self) -> Floats:
        gram = np.zeros((len(self.fixed), len(self.fixed)))
        for part in spans(len(self.y), 4096):
            rows = self.fixed[:, part].astype(np.float64)
            gram += (rows * self.weights[part]) @ rows.T
        mixing = whitener(gram)
        return mixing.T @ mixing

    def regress(self, values: np.ndarray) -> Floats:
        """The fixed columns' coefficients."""
        return self._inverse @ np.einsum("cs,s->c", self.fixed, self.weights * values, dtype=float)

    def start_mixture(self, passes: int) -> Chain:
        smallest = min(0.3 / self.samples, LARGEST_EFFECT)
        variances = self.total * np.r_[0, np.geomspace(smallest, LARGEST_EFFECT, COMPONENTS)]
        return self._start(variances, self.total / 2, passes)

    def start_ridge(self, h2: float, passes: int) -> Chain:
        variance = np.array([h2 * self.total / len(self.counts)])
        return self._start(variance, (1 - h2) * self.total, passes)

    def _start(self, variances: Floats, noise: float, passes: int) -> Chain:
        shares = np.full(len(variances), 1 / len(variances))
        residual = self.y.astype(np.float32)
        return Chain(np.zeros(len(self.counts)), residual, variances, shares, noise, passes)

    def resumed(self, chain: Chain, dropped: Ints, passes: int) -> Chain:
        """Another's chain, without the SNPs whose counts are among these fixed columns."""
        effects = chain.effects.copy()
        effects[dropped] = 0
        residual = (self.y - self.counts.combine(effects[None])[0]).astype(np.float32)
        return Chain(effects, residual, chain.variances, chain.shares, chain.noise, passes)

    def advance(self, chain: Chain, dropped: Ints) -> None:
        """Make one pass over the genotypes."""
        counts = self.counts
        chain.residual -= self.regress(chain.residual).astype(np.float32) @ self.fixed
        is_free = np.ones(len(counts), bool)
        is_free[dropped] = False
        memberships = np.zeros(len(chain.shares))
        sums = np.zeros(2)
        words = slice(0, counts.genotypes.bits.shape[2])
        prior = np.stack([chain.variances, np.log(chain.shares + 1e-300), memberships])
        for snps in spans(len(counts), max(TILE_CELLS // counts.samples, 4)):
            tile = counts.tile(snps, words, np.dtype(np.float32))
            arguments = (is_free[snps], chain.effects[snps], self.weights, chain.residual)
            # The tile is a view of whole words, whose rows are contiguous.
            _update(np.asarray(tile.base), *arguments, prior, chain.noise, memberships, sums)
        uncertainty, moved = sums
        if len(chain.shares) > 1 and memberships.any():
            chain.shares = memberships / memberships.sum()
            squares = self.weights @ chain.residual.astype(np.float64) ** 2
            chain.noise = float(squares + uncertainty) / self.samples
        chain.passes_left -= 1
        if moved < SETTLED * self.total * self.samples:
            chain.passes_left = 0


@helper
def _weighted_sums(row: Singles, weights: Singles, residual: Singles) -> tuple[float, float]:
    score = squares = np.float32(0)
    for sample in range(len(residual)):
        weighted = weights[sample] * row[sample]
        score += weighted * residual[sample]
        squares += weighted * row[sample]
    return float(score), float(squares)


@kernel("void(f4[:,::1], b1[::1], f8[::1], f4[::1], f4[::1], f8[:,::1], f8, f8[::1], f8[::1])")
def _update(
    tile: Singles,
    is_free: np.ndarray,
    effects: Floats,
    weights: Singles,
    residual: Singles,
    prior: Floats,
    noise: float,
    memberships: Floats,
    sums: Floats,
) -> None:
    """`prior` has rows of the variances, of the shares' logs, and of scratch.

    Given the other SNPs, a SNP's least-squares estimate b has the error variance e = noise / x'x.
    Under the component with the variance v, b is normal with the variance v + e, which gives that
    component's posterior chance. Within it, the effect has the mean k b and the variance k e, where
    k = v / (v + e).
    """
    chances = prior[2]
    for snp in range(len(tile)):
        row = tile[snp]
        score, squares = _weighted_sums(row, weights, residual)
        if squares <= 0 or not is_free[snp]:
            continue
        estimate = score / squares + effects[snp]
        error = noise / squares
        top = -np.inf
        for at in range(len(chances)):
            spread = prior[0, at] + error
            chances[at] = prior[1, at] - (np.log(spread) + estimate**2 / spread) / 2
            top = max(top, chances[at])
        total = 0.0
        for at in range(len(chances)):
            chances[at] = np.exp(chances[at] - top)
            total += chances[at]
        mean = second_moment = 0.0
        for at in range(len(chances)):
            chance = chances[at] / total
            kept = prior[0, at] / (prior[0, at] + error)
            mean += chance * kept * estimate
            second_moment += chance * kept * (error + kept * estimate**2)
            memberships[at] += chance
        step = np.float32(mean - effects[snp])
        for sample in range(len(residual)):
            residual[sample] -= step * row[sample]
        effects[snp] += step
        sums[0] += squares * (second_moment - mean**2)
        sums[1] += squares * step**2
