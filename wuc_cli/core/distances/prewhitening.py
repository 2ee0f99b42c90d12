"""Prewhitening by Σ̃ = h·diag(Σ̂) + (1−h)·Σ̂, with Σ̂ = RᵀR / dof."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from wuc_cli.core.arrays import Array

# A voxel of which the others leave less than this share unexplained makes Σ̃ singular.
SINGULAR_PIVOT = 1e-10


@dataclass(frozen=True)
class Prewhitened:
    """`patterns` are Z with ZZᵀ = BΣ̃⁻¹Bᵀ / P; their columns are not voxels."""

    patterns: Array
    shrinkage: float


def scale_by_variance(patterns: Array, variance: Array | float) -> Prewhitened:
    return Prewhitened(patterns / np.sqrt(variance * patterns.shape[-1]), 1.0)


def prewhiten(
    patterns: Array, residuals: Array, dof: float, shrinkage: float | Literal["auto"]
) -> Prewhitened:
    """Prewhiten (…, P) patterns by (T, P) residuals. No array is larger than these or T×T.

    Raises `numpy.linalg.LinAlgError` where Σ̃ is singular.
    """
    from scipy.linalg import cho_solve, cholesky, solve_triangular

    n_times, n_voxels = residuals.shape
    squares = np.einsum("tp,tp->p", residuals, residuals, dtype=float)
    if not (squares > 0).all():
        raise np.linalg.LinAlgError("a voxel has no noise")
    univariate = scale_by_variance(patterns, squares / dof)
    if shrinkage == 1 or n_voxels == 1:
        return univariate
    rows = univariate.patterns.reshape(-1, n_voxels)
    unit = residuals * (1 / np.sqrt(squares))
    # UᵀU is the voxels' correlation matrix; UUᵀ has the same non-zero eigenvalues.
    gram = unit.T @ unit if n_voxels <= n_times else unit @ unit.T
    weight = analytic_shrinkage(unit, gram, dof) if shrinkage == "auto" else float(shrinkage)
    if weight == 0 and n_voxels > n_times:
        raise np.linalg.LinAlgError("more voxels than time points")
    gram *= 1 - weight
    gram[np.diag_indices_from(gram)] += weight
    factor = cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    if np.diag(factor).min() ** 2 < SINGULAR_PIVOT:
        raise np.linalg.LinAlgError("voxels depend on one another")
    if n_voxels <= n_times:
        whitened = solve_triangular(factor, rows.T, lower=True, check_finite=False).T
    else:
        # Woodbury, as a sum of squares: with c the ridge fit of b on the residuals,
        # bᵀΣ̃⁻¹b = ‖b − (1−h)·Uᵀc‖² / h + (1−h)·‖c‖².
        fit = cho_solve((factor, True), unit @ rows.T, check_finite=False).T
        rest = (rows - (1 - weight) * fit @ unit) / np.sqrt(weight)
        whitened = np.hstack([rest, np.sqrt(1 - weight) * fit])
    return Prewhitened(whitened.reshape(*patterns.shape[:-1], -1), weight)


def analytic_shrinkage(unit: Array, gram: Array, dof: float) -> float:
    """Schäfer and Strimmer's h = Σ Var(r_ij) / Σ r_ij² over i ≠ j, without a P×P array.

    `unit` holds the residuals with columns of length 1, and `gram` is UᵀU or UUᵀ.
    """
    n_times, n_voxels = unit.shape
    correlation_squares = float(np.einsum("ij,ij->", gram, gram)) - n_voxels
    product_squares = 0.0
    for block in np.array_split(unit, 1 + unit.size // 2**16):
        squares = block * block
        product_squares += (squares.sum(1) ** 2).sum() - np.vdot(squares, squares)
    return float(shrinkage_from_sums(correlation_squares, product_squares, n_times, dof))


def shrinkage_from_sums(
    correlation_squares: Array | float, product_squares: Array | float, n_times: int, dof: float
) -> Array:
    """h from Σ r_ij² and Σ_t (u_ti·u_tj)², both summed over i ≠ j."""
    spread = product_squares - correlation_squares / max(n_times - 1, 1)
    # Residuals hold dof independent values, not T, so correlations vary more than they seem to.
    variance = spread * n_times * (n_times - 1) / dof**2
    ratio = np.clip(variance / np.maximum(correlation_squares, 1e-12), 0, 1)
    return np.where(np.asarray(correlation_squares) > 1e-12, ratio, 1)
