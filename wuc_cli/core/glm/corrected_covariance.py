"""The covariance of betas, allowing for the autocorrelation that their regressors hide.

Regressors take the slow part of the noise, so residuals show too small a ρ. With one for each
trial, ρ is often negative, and (X̃ᵀX̃)⁻¹ then understates the variances severalfold, and unevenly.

So ρ* is sought, the coefficient of AR(1) noise whose OLS residuals would on average show the ρ that
the voxels do. With V the covariance of that noise, W the whitening that was really used, H the
estimator and M̃ what leaves the whitened residuals, the betas' covariance over the residuals'
variance is

    H·WVWᵀ·Hᵀ / (tr(M̃·WVWᵀ) / dof)
"""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.glm.autoregression import STEPS, LinearModel, neighbour_sums, whiten

_LARGEST_COEFFICIENT = 0.9


def _noise_covariance(coefficient: float, n_times: int) -> Array:
    from scipy.linalg import toeplitz

    return np.asarray(toeplitz(coefficient ** np.arange(n_times)))


def _expected_autocorrelation(coefficient: float, basis: Array) -> float:
    """The mean of Σ r_t·r_{t−1} / Σ r_t² to second order, for residuals r from a (T, p) basis."""
    covariance = _noise_covariance(coefficient, len(basis))
    covariance -= basis @ (basis.T @ covariance)
    covariance -= covariance @ basis @ basis.T
    lagged, squares = neighbour_sums(covariance) / 2, np.trace(covariance)
    ratio = np.trace(lagged) / squares
    return float(ratio - 2 * np.vdot(lagged - ratio * covariance, covariance) / squares**2)


def true_coefficient(steps: Array, basis: Array) -> float:
    """ρ*, from the (P,) steps of ρ that the voxels' residuals from the (T, p) basis show."""
    from scipy.optimize import brentq

    n_times = len(basis)
    shown = np.mean(steps + np.sign(steps) / 2) / STEPS * (n_times - 1) / n_times

    def excess(coefficient: float) -> float:
        return _expected_autocorrelation(coefficient, basis) - float(shown)

    if excess(_LARGEST_COEFFICIENT) <= 0:
        return _LARGEST_COEFFICIENT
    if excess(-_LARGEST_COEFFICIENT) >= 0:
        return -_LARGEST_COEFFICIENT
    return float(brentq(excess, -_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT, xtol=1e-4))


def corrected_covariance(model: LinearModel, steps: Array) -> Array:
    """(betas, betas), in units of the residuals' variance, given the voxels' (P,) steps of ρ."""
    used = float(steps.mean()) / STEPS
    noise = _noise_covariance(true_coefficient(steps, model.basis), len(model.basis))
    whitened = whiten(whiten(noise, used).T, used)
    fitted, estimators = np.linalg.qr(whiten(model.basis, used))[0], model.estimators(used)
    variance = (np.trace(whitened) - np.vdot(fitted, whitened @ fitted)) / model.dof
    return np.asarray(estimators.T @ whitened @ estimators / variance)
