"""Every method that computes a whole path in this process."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.bench.baselines import SafePatternPruning, Trace, ZetaIL
from whinter_cli.bench.workloads import Workload
from whinter_cli.lmm.families import Gaussian
from whinter_cli.packed.bits import unpack_bits
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.settings.analysis import Bound, PathOptions
from whinter_cli.tuning.job import Job
from whinter_cli.tuning.sample_fit import Data

#: Given the workload and the number of steps after lambda_max, returns the work to time.
Method = Callable[[Workload, int], Callable[[], Trace]]
# scipy's sparse matrices, as celer takes them, count their entries in 32 bits.
MOST_ENTRIES = 2**31 - 1


def ratios(steps: int) -> Floats:
    return PathOptions.lambda_min_ratio ** (np.arange(steps + 1) / PathOptions.n_lambda)


def whinter(
    workload: Workload, steps: int, bound: Bound = "l2", look_ahead: bool = True, threads: int = 1
) -> Callable[[], Trace]:
    """With no `steps` the path ends by itself, which fixes the steps for all other methods."""
    options = PathOptions(steps, float(ratios(steps)[-1]), 10**9) if steps else PathOptions()
    options = replace(options, bound=bound, look_ahead=look_ahead)

    def run() -> Trace:
        with Workers(threads) as workers:
            none = np.zeros((len(workload.y), 0))
            job = Job(Data(workload.features, Gaussian(workload.y), none, workers), options)
            path = job.run(ThreadScanner(workers)).steps
        names = ("penalty", "objective", "opened", "scored")
        return Trace(*([getattr(step, name) for step in path] for name in names))

    return run


def zeta_il(workload: Workload, steps: int) -> Callable[[], Trace]:
    return lambda: ZetaIL(workload.features, workload.y).run(ratios(steps))


def spp(workload: Workload, steps: int, breadth_first: bool) -> Callable[[], Trace]:
    features = workload.features
    return lambda: SafePatternPruning(features, workload.y, breadth_first).run(ratios(steps))


def explicit_entries(workload: Workload) -> int:
    """The nonzeros of the pair matrix: a sample with c features set has c (c + 1) / 2."""
    features = workload.features
    counts = sum(
        unpack_bits(features.bits[at : at + 4096, 0], features.samples).sum(axis=0, dtype=np.int64)
        for at in range(0, len(features), 4096)
    )
    return int(np.sum(counts * (counts + 1.0) / 2))


def celer(workload: Workload, steps: int) -> Callable[[], Trace]:
    """celer on the explicit pair matrix. As for BLITZ in the paper, building it is not timed."""
    from celer import Lasso
    from scipy import sparse

    x = unpack_bits(workload.features.bits[:, 0], len(workload.y))
    y = workload.y - workload.y.mean()
    branches = (sparse.csr_matrix(x[first:] & x[first]) for first in range(len(x)))
    matrix = sparse.vstack([*branches]).T.astype(np.float64)

    def run() -> Trace:
        trace = Trace()
        model = Lasso(tol=1e-9, max_iter=200, warm_start=True)
        for penalty in np.abs(matrix.T @ y).max() * ratios(steps):
            weights = model.set_params(alpha=penalty / len(y)).fit(matrix, y).coef_
            used = np.flatnonzero(weights)
            residual = y - matrix[:, used] @ weights[used] - model.intercept_
            trace.lambdas.append(penalty)
            trace.objectives.append(residual @ residual / 2 + penalty * np.abs(weights).sum())
        return trace

    return run


METHODS: dict[str, Method] = {
    "whinter": whinter,
    "eta-l2": partial(whinter, bound="l2", look_ahead=False),
    "eta-one": partial(whinter, bound="one", look_ahead=False),
    "eta-min": partial(whinter, bound="min", look_ahead=False),
    "zeta-il": zeta_il,
    "spp-breadth": partial(spp, breadth_first=True),
    "spp-depth": partial(spp, breadth_first=False),
    "celer": celer,
}
