"""Binary features as lists of indices, and the paper's three scans over them."""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.runtime.jit import helper, kernel

CHECK_EVERY = 20


class IndexLists:
    """The set columns of each row of a 0/1 matrix."""

    def __init__(self, matrix: np.ndarray):
        self.starts = np.concatenate([[0], np.cumsum(matrix.sum(axis=1, dtype=np.int64))])
        self.entries = np.concatenate([np.flatnonzero(row).astype(np.uint32) for row in matrix])

    @property
    def arrays(self) -> tuple[Ints, np.ndarray]:
        return self.starts, self.entries


@kernel("void(i8[::1], u4[::1], i8[::1], u4[::1], f8[::1], i8, f8[::1])")
def inverted_list_scores(
    starts: Ints,
    samples: np.ndarray,
    list_starts: Ints,
    features: np.ndarray,
    theta: Floats,
    branch: int,
    scores: Floats,
) -> None:
    """Algorithm 3: a branch's scores with every feature, summed one sample at a time."""
    for feature in range(len(scores)):
        scores[feature] = 0.0
    for sample in samples[starts[branch] : starts[branch + 1]]:
        value = theta[sample]
        carried = features[list_starts[sample] : list_starts[sample + 1]]
        for at in range(len(carried)):
            scores[carried[at]] += value


@helper
def shared_sum(first: np.ndarray, second: np.ndarray, theta: Floats) -> tuple[float, int]:
    """theta's sum over the samples in both sorted lists, and how many those are."""
    total = 0.0
    count = 0
    a = 0
    b = 0
    while a < len(first) and b < len(second):
        one = first[a]
        other = second[b]
        if one == other:
            total += theta[one]
            count += 1
        a += one <= other
        b += other <= one
    return total, count


@kernel("f8(i8[::1], u4[::1], f8[::1], i8)")
def naive_maximum(starts: Ints, samples: np.ndarray, theta: Floats, branch: int) -> float:
    """The largest absolute score of `branch` with an earlier feature."""
    carriers = samples[starts[branch] : starts[branch + 1]]
    best = 0.0
    for partner in range(branch):
        other = samples[starts[partner] : starts[partner + 1]]
        best = max(best, abs(shared_sum(carriers, other, theta)[0]))
    return best


@kernel("f8(i8[::1], u4[::1], f8[::1], i8, f8[:,::1])")
def pruned_maximum(
    starts: Ints, samples: np.ndarray, theta: Floats, branch: int, left: Floats
) -> float:
    """MIPS1: the same, giving up on a partner that can no longer win. |theta| must descend."""
    carriers = samples[starts[branch] : starts[branch + 1]]
    best = 0.0
    left[len(carriers), 0] = left[len(carriers), 1] = 0.0
    for at in range(len(carriers) - 1, -1, -1):
        left[at, 0] = left[at + 1, 0] + max(theta[carriers[at]], 0.0)
        left[at, 1] = left[at + 1, 1] + min(theta[carriers[at]], 0.0)
    for partner in range(branch):
        other = samples[starts[partner] : starts[partner + 1]]
        total = 0.0
        a = 0
        b = 0
        while a < len(carriers) and b < len(other):
            if total + left[a, 0] <= best and total + left[a, 1] >= -best:
                break
            stop = min(a + CHECK_EVERY, len(carriers))
            while a < stop and b < len(other):
                one = carriers[a]
                another = other[b]
                if one == another:
                    total += theta[one]
                a += one <= another
                b += another <= one
        else:
            best = max(best, abs(total))
    return best
