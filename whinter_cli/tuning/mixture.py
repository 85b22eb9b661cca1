"""A regression on every SNP at once, whose prior on the effects is a mixture of normals.

    y = fixed columns + X b + noise,    b_j ~ sum_k share_k N(0, variance_k)

Each pass sets one effect at a time to its posterior mean, and then learns the shares and the noise.
This is variational empirical Bayes (Kim et al. 2024). With one fixed variance it is GBLUP.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Floats, Ints, Singles, Words
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.genetics.sweeps import by_lane, from_lanes, swap_snp
from whinter_cli.lmm.design import whitener
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import spans

#: The prior's variances run from a third of one estimate's error to this share of the trait.
LARGEST_EFFECT = 0.05
COMPONENTS = 8
#: A fit ends once a pass moves the fitted values by less than this share of the trait's variance.
SETTLED = 2e-6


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

    def __init__(
        self,
        counts: Standardised,
        y: Floats,
        weights: np.ndarray,
        fixed: np.ndarray,
        order: Ints | None = None,
    ):
        """A pass visits the SNPs in this `order`, on which the fit depends a little."""
        self.counts = counts
        self.order = np.arange(len(counts)) if order is None else order
        self.y = y
        self.weights = weights.astype(np.float32)
        self.fixed = fixed.astype(np.float32, copy=False)
        self.samples = int(np.count_nonzero(weights))

    @cached_property
    def total(self) -> float:
        """The variance that the fixed columns leave."""
        residual = self.y - self.regress(self.y).astype(np.float32) @ self.fixed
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
        prior = np.stack([chain.variances, np.log(chain.shares + 1e-300), memberships])
        residual = by_lane(chain.residual)
        samples = by_lane(self.weights), residual, np.zeros(8, np.float32), np.zeros(2, np.float32)
        order = self.order[is_free[self.order]]
        coded = counts.coded(slice(None), np.dtype(np.float32))
        _update(coded, order, chain.effects, samples, prior, chain.noise, memberships, sums)
        chain.residual = from_lanes(residual, counts.samples)
        uncertainty, moved = sums
        if len(chain.shares) > 1 and memberships.any():
            chain.shares = memberships / memberships.sum()
            squares = self.weights @ chain.residual.astype(np.float64) ** 2
            chain.noise = float(squares + uncertainty) / self.samples
        chain.passes_left -= 1
        if moved < SETTLED * self.total * self.samples:
            chain.passes_left = 0


@kernel(
    "void(Tuple((u8[:,:,::1], i8[::1], f4[:,::1])), i8[::1], f8[::1], UniTuple(f4[::1], 4),"
    " f8[:,::1], f8, f8[::1], f8[::1])"
)
def _update(
    coded: tuple[Words, Ints, Singles],
    order: Ints,
    effects: Floats,
    samples: tuple[Singles, Singles, Singles, Singles],
    prior: Floats,
    noise: float,
    memberships: Floats,
    sums: Floats,
) -> None:
    """`samples` has the weights and the residual by lane, and scratch. `prior` has rows of the
    variances, of the shares' logs, and of scratch.

    Given the other SNPs, a SNP's least-squares estimate b has the error variance e = noise / x'x.
    Under the component with the variance v, b is normal with the variance v + e, which gives that
    component's posterior chance. Within it, the effect has the mean k b and the variance k e, where
    k = v / (v + e).
    """
    bits, rows, values = coded
    weights, residual, both, products = samples
    chances = prior[2]
    last = 0
    step = 0.0
    # The last turn only takes the last SNP's step out of the residual.
    for turn in range(len(order) + 1):
        snp = order[turn] if turn < len(order) else 0
        for code in range(4):
            both[code] = step * values[last, code]
            both[4 + code] = values[snp, code]
        swap_snp(bits, rows[last], rows[snp], both, weights, residual, products)
        score = float(products[0])
        squares = float(products[1])
        last = snp
        step = 0.0
        if squares <= 0 or turn == len(order):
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
        step = mean - effects[snp]
        effects[snp] += step
        sums[0] += squares * (second_moment - mean**2)
        sums[1] += squares * step**2
