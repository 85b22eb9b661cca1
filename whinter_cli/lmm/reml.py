"""Estimates h2 in Var(y) = h2 K + (1 - h2) I, up to a factor, by restricted maximum likelihood.

With A the kinship less the fixed effects and t = h2 / (1 - h2), the deviance is

    log det(I + t A) + df log y'(I + t A)^-1 y

Both are sums over A's spectrum, which is found once and serves every t: exactly for few samples,
and otherwise by Lanczos quadrature from y and some random probes (Border and Becker 2019).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.genetics.standardised import ROUGH
from whinter_cli.lmm import costs
from whinter_cli.lmm.kinship import Kinship

GRID = np.arange(951) / 1000
#: A step without K's matrix costs more than a check, and so has one of its own.
STEPS_BETWEEN_CHECKS = 3
MOST_STEPS = 201
#: The quadrature has settled once the deviance moves by less than SETTLED in so many steps,
#: wherever it is within NEAR_MINIMUM of its minimum.
SETTLED = 0.2
NEAR_MINIMUM = 6.0
#: Any seed that a simulated covariate is unlikely to share.
PROBE_SEED = 0x7E31


class _Measure(NamedTuple):
    """sum(weights * f(nodes)) stands for a trace or a quadratic form in f(A)."""

    nodes: Floats
    weights: Floats


class Reml(NamedTuple):
    h2: float
    #: By which kinships can be compared.
    deviance: float


def reml(
    kinship: Kinship,
    response: Floats,
    basis: Floats,
    scales: Floats,
    is_noise_known: bool,
    precision: float = 0.0,
) -> Reml:
    """Given the orthonormal rows `basis`. K is D K D over the mean of D^2, for D = `scales`.

    With a `precision`, the quadrature ends once h2 moves by less than that.
    """
    samples = len(response)
    residual_df = samples - len(basis)
    roots = scales / np.sqrt(np.mean(scales**2))
    if kinship.matrix is not None and samples > costs.DECOMPOSED_SAMPLES:
        kinship = kinship.with_matrix(kinship.matrix.astype(np.float32, copy=False))

    def project(rows: Floats) -> Floats:
        return rows - (rows @ basis.T) @ basis

    def times(rows: Floats) -> Floats:
        # A random probe's rounding is just more noise, and too little to matter.
        digits = np.r_[ROUGH, np.ones(len(rows) - 1, np.int64)]
        return project(roots * kinship.times((roots * rows).astype(np.float32), digits))

    def deviances(trace: _Measure, form: _Measure) -> Floats:
        ratios = (GRID / (1 - GRID))[:, None]
        spread = (1 / (1 + ratios * np.maximum(form.nodes, 0))) @ form.weights
        volume = np.log1p(ratios * np.maximum(trace.nodes, 0)) @ trace.weights
        return volume + (spread if is_noise_known else residual_df * np.log(spread))

    response = project(response)
    if kinship.matrix is not None and samples <= costs.DECOMPOSED_SAMPLES:
        reduced = project(project(kinship.matrix * roots * roots[:, None]).T)
        values, vectors = np.linalg.eigh(reduced)
        trace = _Measure(values, np.ones(len(values)))
        curve = deviances(trace, _Measure(values, (response @ vectors) ** 2))
    else:
        count = costs.random_probes(samples)
        probes = project(np.random.default_rng(PROBE_SEED).choice([-1.0, 1.0], (count, samples)))
        probes *= np.sqrt(residual_df / count) / np.linalg.norm(probes, axis=1, keepdims=True)
        between = STEPS_BETWEEN_CHECKS if kinship.matrix is not None else 1
        curve = _by_lanczos(times, np.vstack([response, probes]), deviances, precision, between)
    return Reml(float(GRID[curve.argmin()]), float(curve.min()))


def _by_lanczos(
    times: Callable[[Floats], Floats],
    starts: Floats,
    deviances: Callable[[_Measure, _Measure], Floats],
    precision: float,
    between: int,
) -> Floats:
    """The deviance on the grid of h2, which is checked every `between` steps.

    Lanczos's recurrence from a vector v gives a tridiagonal matrix whose eigenvalues, weighted by
    the squares of their vectors' first entries, approximate v'f(A) v for any smooth f. The
    response's gives the quadratic form, and the random probes' together give the trace.
    """
    lengths = np.linalg.norm(starts, axis=1)
    current = starts / lengths[:, None]
    earlier = np.zeros_like(starts)
    tridiagonals = np.zeros((len(starts), MOST_STEPS + 1, MOST_STEPS + 1))
    link = np.zeros(len(starts))
    curve = np.full(len(GRID), np.inf)
    for step in range(MOST_STEPS):
        image = times(current) - link[:, None] * earlier
        tridiagonals[:, step, step] = np.vecdot(image, current)
        image -= tridiagonals[:, step, step, None] * current
        link = np.linalg.norm(image, axis=1)
        tridiagonals[:, step + 1, step] = link
        earlier = current
        current = image / np.maximum(link, 1e-100)[:, None]
        if (step + 1) % between or not step:
            continue
        nodes, vectors = np.linalg.eigh(tridiagonals[:, : step + 1, : step + 1])
        weights = (lengths[:, None] * vectors[:, 0]) ** 2
        before = curve
        trace = _Measure(nodes[1:].ravel(), weights[1:].ravel())
        form = _with_node_at_zero(tridiagonals[0, : step + 2, : step + 2], lengths[0])
        curve = deviances(trace, form)
        near = curve <= curve.min() + NEAR_MINIMUM
        moved = abs(GRID[curve.argmin()] - GRID[before.argmin()])
        pace = STEPS_BETWEEN_CHECKS / between
        is_close = pace * moved < precision and np.isfinite(before).all()
        if is_close or pace * np.abs(curve - before)[near].max() <= SETTLED:
            break
    return curve


def _with_node_at_zero(tridiagonal: Floats, length: float) -> _Measure:
    """The Gauss-Radau rule, from a lower triangle that lacks its last entry.

    Gauss's own rule is slow to find what lies outside the span of the SNPs, and until then
    flatters a high h2."""
    values, vectors = np.linalg.eigh(tridiagonal[:-1, :-1])
    whole = tridiagonal.copy()
    whole[-1, -1] = whole[-1, -2] ** 2 * np.sum(vectors[-1] ** 2 / np.maximum(values, 1e-9))
    nodes, vectors = np.linalg.eigh(whole)
    return _Measure(nodes, (length * vectors[0]) ** 2)
