"""Turning statistics into normal scores."""

import math
from functools import lru_cache

import numpy as np

from wuc_cli.core.arrays import Array

_STEPS, _FARTHEST = (
    32,
    37,
)  # the table's steps for a unit of z, and where tails get too small to store


def normal_score(t: Array, dof: Array | float) -> Array:
    """The z with the same one-sided p as t has on these degrees of freedom."""
    from scipy.special import ndtri, stdtr

    tail = stdtr(dof, -np.abs(t))
    # Beyond z = 37 the tail is too small to store, and its leading term is close enough.
    far = np.sqrt(np.maximum(dof * np.log1p(t**2 / dof), 37.0**2))
    return np.sign(t) * np.where(tail > 1e-300, -ndtri(tail), far)


@lru_cache(maxsize=16)
def _score_table(dof: int) -> Array:
    """(4, steps) coefficients of the cubics that give z − u between the steps of u.

    u has the density exp(−u²/2)·u / (dof·r·B(½, dof/2)), which is integrated from the far end.
    """
    from statistics import NormalDist

    log_beta = math.lgamma(0.5) + math.lgamma(dof / 2) - math.lgamma((dof + 1) / 2)

    def density(u: Array) -> Array:
        u = np.maximum(u, 1e-100)
        return np.exp(-(u**2) / 2 - log_beta) * u / (dof * np.sqrt(-np.expm1(-(u**2) / dof)))

    nodes, weights = np.polynomial.legendre.leggauss(6)
    u = np.arange((_FARTHEST + 1) * _STEPS) / _STEPS
    masses = density(u[:, None] + (nodes + 1) / (2 * _STEPS)) @ weights
    tails = masses[::-1].cumsum()[::-1] / (2 * masses.sum())
    u, tails = (values[: _FARTHEST * _STEPS + 1] for values in (u, tails))
    z = -np.array(list(map(NormalDist().inv_cdf, tails.tolist())))
    slopes = (density(u) * np.sqrt(2 * np.pi) * np.exp(z**2 / 2) - 1) / _STEPS
    rises, left, right = np.diff(z - u), slopes[:-1], slopes[1:]
    return np.array([(z - u)[:-1], left, 3 * rises - 2 * left - right, left + right - 2 * rises])


def correlation_score(r: Array, dof: int) -> Array:
    """`normal_score` of t = r·√(dof/(1−r²)) to 1e-8, without the time that SciPy takes to import.

    u = √(−dof·log(1−r²)) is close to z, and their smooth difference is interpolated.
    """
    u, table = np.sqrt(-dof * np.log1p(-(r**2))), _score_table(dof)
    places = np.fmin(u * _STEPS, table.shape[1] - 1)
    steps = places.astype(int)
    within, (constant, linear, square, cube) = places - steps, table.take(steps, axis=1)
    return np.sign(r) * (u + constant + within * (linear + within * (square + within * cube)))


def without_skew(scores: Array, skewness: Array) -> Array:
    """Wilson and Hilferty's cube root, (6/γ)·(∛(1 + γx/2) − 1) + γ/6, written to hold at γ = 0."""
    root = np.cbrt(1 + skewness * scores / 2)
    return 3 * scores / (root**2 + root + 1) + skewness / 6
