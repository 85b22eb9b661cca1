"""Branch bounds: what no pair of a branch can score more than, without scanning it.

If every pair of branch x scores at most m against a reference dual r, then against theta it
scores at most eta = |alpha| m + zeta(theta - alpha r, x), for any alpha (the paper's Lemma 3.1).
zeta(v, x) is the larger of the sums of the positive and of the negative entries of v * x.
"""

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.packed.bits import WORD_BITS
from whinter_cli.packed.masked_sums import add_plane_scores, masked_sum, write_positive_shorts
from whinter_cli.runtime.jit import helper, kernel

#: Samples enough to tell where one dual lies from two others. Only speed depends on that.
JUDGED_SAMPLES = 8192


@helper
def _zeta(branch: Words, theta: Floats, dual: Floats, alpha: float) -> float:
    """zeta(theta - alpha dual, branch)."""
    signed = absolute = 0.0
    for plane in range(branch.shape[0]):
        for word in range(branch.shape[1]):
            flags = branch[plane, word]
            at = word * WORD_BITS
            now = theta[at:]
            then = dual[at:]
            for bit in range(WORD_BITS):
                value = now[bit] - alpha * then[bit]
                value = value if flags & (np.uint64(1) << np.uint64(bit)) else 0.0
                signed += value
                absolute += abs(value)
    return (absolute + abs(signed)) / (2 * branch.shape[0])


@helper
def _alpha_l2(branch: Words, crossed: Floats, squared: Floats) -> float:
    """The alpha that minimises |(theta - alpha r) * x|_2, from theta * r and r * r."""
    along = length = 0.0
    for plane in range(branch.shape[0]):
        # x^2 is 1/4 on the first of two planes, and 3/4 more on the second.
        row = branch[plane]
        share = 1 + 2 * plane
        along += share * masked_sum(row, row, crossed)
        length += share * masked_sum(row, row, squared)
    return along / length if length > 0 else 0.0


@helper
def _nearest(first: Floats, second: Floats, target: Floats) -> tuple[float, float]:
    aa = ab = bb = at = bt = 0.0
    for sample in range(len(target)):
        a = first[sample]
        b = second[sample]
        t = target[sample]
        aa = aa + a * a
        ab = ab + a * b
        bb = bb + b * b
        at = at + a * t
        bt = bt + b * t
    scale = aa + bb
    if scale == 0.0:
        return 0.0, 0.0
    # The ridge keeps the weights small when the two are parallel, or one is zero.
    aa = aa / scale + 1e-6
    ab = ab / scale
    bb = bb / scale + 1e-6
    at = at / scale
    bt = bt / scale
    return (bb * at - ab * bt) / (aa * bb - ab * ab), (aa * bt - ab * at) / (aa * bb - ab * ab)


@helper
def _largest_size(values: Floats) -> float:
    # Sizes order as their bits do, and only a maximum of integers vectorises.
    largest = np.int64(0)
    for at in range(len(values)):
        largest = max(largest, np.float64(abs(values[at])).view(np.int64))
    return np.int64(largest).view(np.float64)


@kernel("f8(f8[::1], f8[::1], f8[::1])")
def distance_from_span(first: Floats, second: Floats, target: Floats) -> float:
    """|target - a first - b second|_1, at the least-squares a and b."""
    a, b = _nearest(first, second, target)
    total = 0.0
    for sample in range(len(target)):
        total += abs(target[sample] - a * first[sample] - b * second[sample])
    return total


@helper
def _write_drift(
    theta: Floats, one: Floats, other: Floats, a: float, b: float, drift: Floats
) -> tuple[float, float]:
    """drift = theta - a one - b other. Returns its sum, and that of its absolute values."""
    signed = absolute = 0.0
    for sample in range(len(drift)):
        value = drift[sample] = theta[sample] - a * one[sample] - b * other[sample]
        signed = signed + value
        absolute = absolute + abs(value)
    return signed, absolute


@kernel(
    "void(u8[:,:,::1], i8[::1], f8[::1], f8[:,::1], i4[:,::1], f8[:,::1], i8, f8, f8[::1],"
    " i2[::1], i8[:,::1], f8[:,::1], f8[::1])"
)
def bound_between(
    bits: Words,
    branches: Ints,
    theta: Floats,
    duals: Floats,
    slots: np.ndarray,
    maxima: Floats,
    limit: int,
    enough: float,
    room: Floats,
    part: np.ndarray,
    listed: Ints,
    sums: Floats,
    result: Floats,
) -> None:
    """The bound from both of a branch's references, weighted so that their sum is nearest theta.

    Neighbours in `branches` with the same references share the drift. It is taken in blocks that
    fit `room`, and each sign's `part` of a block is rounded up to int16 of at most `limit`.
    A branch gets the whole drift, unmasked, if its bound is then still under `enough`.
    """
    stop = 0
    planes = bits.shape[1]
    while stop < len(branches):
        first = stop
        behind = slots[branches[stop], 0]
        ahead = slots[branches[stop], 1]
        one = duals[behind]
        other = duals[ahead]
        a, b = _nearest(one, other, theta[:JUDGED_SAMPLES])
        signed = whole = 0.0
        for start in range(0, len(theta), len(room)):
            drift = room[: len(theta) - start]
            more = _write_drift(theta[start:], one[start:], other[start:], a, b, drift)
            signed = signed + more[0]
            whole = whole + more[1]
        whole = (whole + abs(signed)) / 2
        count = 0
        for branch in branches[first:]:
            if slots[branch, 0] != behind or slots[branch, 1] != ahead:
                break
            result[stop] = abs(a) * maxima[branch, 0] + abs(b) * maxima[branch, 1]
            if result[stop] + whole > enough:
                listed[0, count] = branch << 32 | branch
                listed[1, count] = stop
                sums[0, count] = sums[1, count] = 0.0
                count += 1
            else:
                result[stop] += whole
            stop += 1
        for start in range(0, len(theta) if count else 0, len(room)):
            drift = room[: len(theta) - start]
            if len(theta) > len(room):
                _write_drift(theta[start:], one[start:], other[start:], a, b, drift)
            step = max(_largest_size(drift) / limit, 1e-300)
            word = start // WORD_BITS
            for sign in range(2):
                write_positive_shorts(drift, (1 - 2 * sign) / step, part)
                for plane in range(planes):
                    block = part[: len(drift)]
                    terms = listed[0, :count]
                    add_plane_scores(bits, terms, plane, plane, word, block, step, sums[sign])
        for at in range(count):
            result[listed[1, at]] += max(sums[0, at], sums[1, at]) / planes


@kernel("void(u8[:,:,::1], i8[::1], f8[::1], f8[::1], f8[::1], f8[:,::1], b1, f8[::1])")
def bound_fixed(
    bits: Words,
    branches: Ints,
    theta: Floats,
    dual: Floats,
    maxima: Floats,
    products: Floats,
    fit_alpha: bool,
    result: Floats,
) -> None:
    """eta from one reference, at alpha = 1 or at the least-squares alpha."""
    for at in range(len(branches)):
        branch = bits[branches[at]]
        alpha = _alpha_l2(branch, products[0], products[1]) if fit_alpha else 1.0
        result[at] = abs(alpha) * maxima[at] + _zeta(branch, theta, dual, alpha)


@kernel("void(u8[:,:,::1], i8[::1], f8[::1], f8[::1], f8[::1], i8[::1], f8[::1], f8[::1])")
def bound_least(
    bits: Words,
    branches: Ints,
    theta: Floats,
    dual: Floats,
    maxima: Floats,
    order: Ints,
    kinks: Floats,
    result: Floats,
) -> None:
    """The least eta over alpha.

    eta is convex and piecewise linear. It bends at alpha = 0, at each theta_i / r_i, and where
    the positive and negative sums are equal. The middle ones are the same for every branch:
    `kinks` lists them in ascending order, and `order` their samples.
    """
    for at in range(len(branches)):
        branch = bits[branches[at]]
        most = maxima[at]
        sum_theta = sum_dual = 0.0
        for plane in range(len(branch)):
            sum_theta += masked_sum(branch[plane], branch[plane], theta) / len(branch)
            sum_dual += masked_sum(branch[plane], branch[plane], dual) / len(branch)
        # Up to a constant, sum |theta - alpha r| x rises by alpha * slope - offset between kinks.
        slope = offset = 0.0
        for place in range(len(order)):
            size = _value(branch, order[place]) * abs(dual[order[place]])
            slope -= size
            offset -= size * kinks[place]
        best_alpha = 0.0
        best = np.inf
        for place in range(len(order)):
            alpha = kinks[place]
            twice_zeta = alpha * slope - offset + abs(sum_theta - alpha * sum_dual)
            eta = abs(alpha) * most + twice_zeta / 2
            if eta < best:
                best_alpha = alpha
                best = eta
            size = _value(branch, order[place]) * abs(dual[order[place]])
            slope += 2 * size
            offset += 2 * size * alpha
        result[at] = np.inf
        for alpha in (best_alpha, 0.0, sum_theta / sum_dual if sum_dual != 0.0 else 0.0):
            result[at] = min(result[at], abs(alpha) * most + _zeta(branch, theta, dual, alpha))


@helper
def _value(branch: Words, sample: int) -> float:
    count = 0
    for plane in range(len(branch)):
        count += branch[plane, sample >> 6] & (np.uint64(1) << np.uint64(sample & 63)) != 0
    return count / len(branch)


def eta(
    kind: str, bits: Words, branches: Ints, theta: Floats, dual: Floats, maxima: Floats
) -> Floats:
    """One of the paper's three bounds, for branches that share the reference `dual`."""
    result = np.empty(len(branches))
    if kind == "min":
        samples = np.flatnonzero(dual)
        kinks = theta[samples] / dual[samples]
        order = np.argsort(kinks, kind="stable")
        bound_least(bits, branches, theta, dual, maxima, samples[order], kinks[order], result)
    else:
        products = np.stack([theta * dual, dual * dual])
        bound_fixed(bits, branches, theta, dual, maxima, products, kind == "l2", result)
    return result
