"""Tail probabilities as normal deviates z with the same two-sided p, which never underflow."""

from statistics import NormalDist

import numpy as np

from whinter_cli.arrays import Floats


def z_of(p: float) -> float:
    return -NormalDist().inv_cdf(min(max(p / 2, 1e-300), 0.5))


def p_of(z: Floats) -> Floats:
    from scipy.special import ndtr

    return 2 * ndtr(-z)


def neglog10_p(z: Floats) -> Floats:
    from scipy.special import log_ndtr

    return np.abs(log_ndtr(-z) + np.log(2)) / np.log(10)


def student_deviate(t: Floats, residual_df: np.ndarray) -> Floats:
    from scipy.special import ndtri, stdtr

    tail = stdtr(residual_df, -np.abs(t))
    far = np.sqrt((residual_df - 0.5) * np.log1p(t**2 / residual_df))
    return np.where(tail > 1e-300, np.abs(ndtri(np.maximum(tail, 1e-300))), far)


def chi_deviate(chi: Floats, df: np.ndarray, residual_df: np.ndarray | None = None) -> Floats:
    """For the root of a chi-square, whose variance is known or has `residual_df`.

    Where the tail underflows, z^2 is about x - (df - 1) log(1 + x / df) for the chi-square x, from
    the leading term of both tails. An F is first turned into its likelihood ratio.
    """
    from scipy.special import chdtrc, fdtrc, ndtri

    if np.all(df <= 1):
        return chi if residual_df is None else student_deviate(chi, residual_df)
    df = np.maximum(df, 1)
    squares = chi**2
    if residual_df is None:
        tail = chdtrc(df, squares)
    else:
        tail = fdtrc(df, residual_df, squares / df)
        squares = residual_df * np.log1p(squares / residual_df)
    far = np.sqrt(np.maximum(squares - (df - 1) * np.log1p(squares / df), 0))
    return np.where(tail > 1e-300, np.abs(ndtri(np.maximum(tail, 1e-300) / 2)), far)


def lod(z: Floats) -> Floats:
    """The log10 likelihood ratio of a test with one degree of freedom."""
    return z**2 / (2 * np.log(10))


def deviates(p: Floats) -> Floats:
    from scipy.special import ndtri

    return np.abs(ndtri(np.minimum(p, 1.0) / 2))


def chi_square(z: Floats, df: np.ndarray) -> Floats:
    """The one with that deviate, on so many degrees of freedom."""
    from scipy.special import chdtri

    p, df = np.broadcast_arrays(p_of(z), df)
    squares = np.array(z**2)
    # The inverse is slow, and one degree of freedom needs none.
    is_inverted = (df > 1) & (p > 1e-300)
    squares[is_inverted] = chdtri(df[is_inverted], p[is_inverted])
    return squares
