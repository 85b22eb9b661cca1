"""Estimates the polygenic share of a trait's variance by restricted maximum likelihood.

With A the kinship less the fixed effects, the likelihood needs log det(I + t A) and
y'(I + t A)^-1 y. Both are sums over A's spectrum, which is found once and serves every t:
exactly for few samples, and otherwise by Lanczos quadrature from y and some random probes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.polygenic.kinship import Kinship

EXACT_SAMPLES = 800
#: Probes add 1 / PROBES to the estimate's variance. They cost more where K is not a matrix.
PROBES, PROBES_WITHOUT_MATRIX = 31, 7
SHARES = np.arange(951) / 1000
STEPS_BETWEEN_CHECKS, MOST_STEPS = 4, 200
#: The quadrature has settled once the deviance near its minimum moves by less than this.
SETTLED, NEAR_MINIMUM = 0.2, 6.0


class _Measure(NamedTuple):
    """sum(weights * f(nodes)) stands for a trace or a quadratic form in f(A)."""

    nodes: Floats
    weights: Floats


def polygenic_share(
    kinship: Kinship, response: Floats, basis: Floats, scales: Floats | None = None
) -> float:
    """h in Var(response) = h K + (1 - h) I up to a factor, given the orthonormal rows `basis`.

    With `scales`, K is D K D over the mean of D^2, and the noise has a known variance of 1.
    """
    return likeliest_share(kinship, response, basis, scales)[0]


def likeliest_share(
    kinship: Kinship, response: Floats, basis: Floats, scales: Floats | None = None
) -> tuple[float, float]:
    """As `polygenic_share`, with the deviance, by which kinships can be compared."""
    known, freedom = scales is not None, len(response) - len(basis)
    roots = np.ones(len(response)) if scales is None else scales / np.sqrt(np.mean(scales**2))

    singles = None if kinship.matrix is None else kinship.matrix.astype(np.float32, copy=False)

    def project(rows: Floats) -> Floats:
        return rows - (rows @ basis.T) @ basis

    def times(rows: Floats) -> Floats:
        scaled = (roots * rows).astype(np.float32)
        return project(roots * (kinship.times(scaled) if singles is None else scaled @ singles))

    def deviances(trace: _Measure, form: _Measure) -> Floats:
        ratios = (SHARES / (1 - SHARES))[:, None]
        spread = (1 / (1 + ratios * np.maximum(form.nodes, 0))) @ form.weights
        volume = np.log1p(ratios * np.maximum(trace.nodes, 0)) @ trace.weights
        return volume + (spread if known else freedom * np.log(spread))

    response = project(response)
    if kinship.matrix is not None and len(response) <= EXACT_SAMPLES:
        values, vectors = np.linalg.eigh(
            project(project(kinship.matrix * roots * roots[:, None]).T)
        )
        trace = _Measure(values, np.ones(len(values)))
        form = _Measure(values, (response @ vectors) ** 2)
        return _lowest(deviances(trace, form))
    count = PROBES_WITHOUT_MATRIX if kinship.matrix is None else PROBES
    probes = project(np.random.default_rng(0).choice([-1.0, 1.0], (count, len(response))))
    probes *= np.sqrt(freedom / count) / np.linalg.norm(probes, axis=1, keepdims=True)
    return _lowest(_by_lanczos(times, np.vstack([response, probes]), deviances))


def _lowest(deviances: Floats) -> tuple[float, float]:
    return float(SHARES[deviances.argmin()]), float(deviances.min())


def _by_lanczos(
    times: Callable[[Floats], Floats],
    starts: Floats,
    deviances: Callable[[_Measure, _Measure], Floats],
) -> Floats:
    lengths = np.linalg.norm(starts, axis=1)
    current, earlier = starts / lengths[:, None], np.zeros_like(starts)
    triples, link = np.zeros((len(starts), MOST_STEPS + 1, MOST_STEPS + 1)), np.zeros(len(starts))
    curve = np.full(len(SHARES), np.inf)
    for step in range(MOST_STEPS):
        image = times(current) - link[:, None] * earlier
        triples[:, step, step] = np.einsum("ij,ij->i", image, current)
        image -= triples[:, step, step, None] * current
        triples[:, step + 1, step] = link = np.linalg.norm(image, axis=1)
        current, earlier = image / np.maximum(link, 1e-100)[:, None], current
        if (step + 1) % STEPS_BETWEEN_CHECKS == 0:
            nodes, vectors = np.linalg.eigh(triples[:, : step + 1, : step + 1])
            weights = (lengths[:, None] * vectors[:, 0]) ** 2
            trace = _Measure(nodes[1:].ravel(), weights[1:].ravel())
            curve, before = deviances(trace, _Measure(nodes[0], weights[0])), curve
            # Too few steps flatter a high share, even to the top of its range twice running.
            near = curve <= curve.min() + NEAR_MINIMUM
            if np.abs(curve - before)[near].max() <= SETTLED:
                break
    return curve
