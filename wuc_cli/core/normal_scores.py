"""Turning statistics into normal scores."""

import numpy as np

from wuc_cli.core.arrays import Array


def normal_score(t: Array, dof: Array | float) -> Array:
    """The z with the same one-sided p as t has on these degrees of freedom."""
    from scipy.special import ndtri, stdtr

    tail = stdtr(dof, -np.abs(t))
    # Beyond z = 37 the tail is too small to store, and its leading term is close enough.
    far = np.sqrt(np.maximum(dof * np.log1p(t**2 / dof), 37.0**2))
    return np.sign(t) * np.where(tail > 1e-300, -ndtri(tail), far)


def without_skew(scores: Array, skewness: Array) -> Array:
    """Wilson and Hilferty's cube root, (6/γ)·(∛(1 + γx/2) − 1) + γ/6, written to hold at γ = 0."""
    root = np.cbrt(1 + skewness * scores / 2)
    return 3 * scores / (root**2 + root + 1) + skewness / 6
