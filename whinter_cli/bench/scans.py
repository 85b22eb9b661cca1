"""Times each scan alone, on one thread: the largest absolute score in some branches."""

import logging
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import ThreadpoolController

from whinter_cli.arrays import Floats, Ints
from whinter_cli.bench import sparse
from whinter_cli.bench.workloads import Workload
from whinter_cli.errors import WhinterError
from whinter_cli.io.results.columns import Columns
from whinter_cli.packed.bits import unpack_bits
from whinter_cli.packed.features import BLOCK_CELLS, Features
from whinter_cli.scan.rounding import COARSE, FINE, round_dual
from whinter_cli.scan.tiles import Query, ScanMatrix, scan_tile

log = logging.getLogger(__name__)

MOST_CELLS = 16 * BLOCK_CELLS
DENSE_BRANCHES = 2048
SPARSE_WORK = 1e8
REPEATS = 7

#: Returns each branch's maximum, and the number of pairs scored for it.
Scorer = Callable[[], tuple[Floats, int]]


def _scans(features: Features, theta: Floats, dense: Ints, few: Ints) -> dict[str, Scorer]:
    matrix = ScanMatrix(features.bits, features.samples)
    x = unpack_bits(features.bits[:, 0], features.samples)
    singles = x.astype(np.float32)
    lists = sparse.IndexLists(x)
    inverted = sparse.IndexLists(x.T)
    order = np.argsort(-np.abs(theta))
    ordered = sparse.IndexLists(x[:, order])
    left = np.empty((len(theta) + 1, 2))
    scores = np.empty(len(x))
    weighted = singles[dense] * theta.astype(np.float32)
    product = np.zeros((len(dense), len(x)), np.float32)

    def table(lane_bits: int) -> tuple[Floats, int]:
        query = Query(round_dual(theta, 1, lane_bits), np.inf, 1)
        return scan_tile(matrix, query, dense).rest, int(dense.sum())

    def blas() -> tuple[Floats, int]:
        np.matmul(weighted, singles.T, out=product)
        maxima = [np.abs(product[branch - dense[0], :branch]).max() for branch in few]
        return np.array(maxima), product.size

    def inverted_maximum(branch: int) -> float:
        sparse.inverted_list_scores(*lists.arrays, *inverted.arrays, theta, branch, scores)
        return float(np.abs(scores[:branch]).max())

    def pruned_maximum(branch: int) -> float:
        return sparse.pruned_maximum(*ordered.arrays, theta[order], branch, left)

    def naive_maximum(branch: int) -> float:
        return sparse.naive_maximum(*lists.arrays, theta, branch)

    def each(maximum: Callable[[int], float], pairs: int) -> Scorer:
        return lambda: (np.array([maximum(branch) for branch in few.tolist()]), pairs)

    return {
        "table-8bit": lambda: table(COARSE),
        "table-16bit": lambda: table(FINE),
        "blas-float32": blas,
        "inverted-lists": each(inverted_maximum, len(few) * len(x)),
        "mips1": each(pruned_maximum, int(few.sum())),
        "naive": each(naive_maximum, int(few.sum())),
    }


def time_scans(workload: Workload) -> Columns:
    """Median rates of interleaved repeats, in 10^9 samples x pairs a second."""
    samples = workload.features.samples
    features = Features(workload.features.bits[: max(MOST_CELLS // samples, 64)], samples)
    if len(features) < 2:
        return {}
    # On the 8-bit grid, as a fit's references are, every scan has the same exact answer.
    theta = round_dual(workload.y - workload.y.mean(), 1, COARSE).snapped().theta
    branches = min(DENSE_BRANCHES, 2 * MOST_CELLS // len(features))
    dense = np.arange(max(len(features) - branches, 1), len(features))
    few = dense[-max(int(SPARSE_WORK / (samples * len(features))), 1) :]
    scans = _scans(features, theta, dense, few)
    # A BLAS that falls back to an older CPU's kernel would flatter the ratios.
    for blas in ThreadpoolController().select(user_api="blas").info():
        log.info("Scans: %s uses its %s kernel", blas["internal_api"], blas.get("architecture"))
    expected = scans["naive"]()[0]
    rates = {name: np.zeros(REPEATS + 1) for name in scans}
    for repeat in range(REPEATS + 1):
        for name, scan in scans.items():
            start = time.perf_counter()
            maxima, pairs = scan()
            rates[name][repeat] = pairs * samples / (time.perf_counter() - start) / 1e9
            # Unchecked, a table scan returns a bound, which its rounding slack may raise.
            error = round_dual(theta, 1, COARSE if "8" in name else FINE).error
            slack = 2 * np.abs(error).sum() * name.startswith("table")
            tolerance = slack + 1e-5 * np.abs(theta).max()
            if not np.allclose(maxima[-len(few) :], expected, rtol=1e-4, atol=tolerance):
                raise WhinterError(
                    f"{workload.name}: the {name} scan disagrees with the naive one."
                )
    # The first repeat compiles.
    medians = {name: float(np.median(measured[1:])) for name, measured in rates.items()}
    return {
        "workload": [workload.name] * len(scans),
        "method": list(scans),
        "scan_rate": list(medians.values()),
        "times_blas": [rate / medians["blas-float32"] for rate in medians.values()],
    }
