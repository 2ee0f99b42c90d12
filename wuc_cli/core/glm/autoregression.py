"""Least squares with AR(1) noise, for all voxels at once, though each has its own coefficient.

The model is nilearn's. A voxel's coefficient ρ is the autocorrelation of its OLS residuals, cut to
two decimals. With L the delay by one volume, data and design are whitened by W = I − ρL.

Let Q be an orthonormal basis of the design in which Qᵀ(L + Lᵀ)Q = diag(λ), and q its last row. Then

    G = QᵀWᵀWQ = diag(1 + ρ² − ρλ) − ρ²·qqᵀ

is inverted by the Sherman–Morrison formula, so that no voxel needs a matrix of its own.
"""

from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_rank

STEPS = 100  # a coefficient is a whole number of steps of 1 / STEPS


def coefficient_steps(squares: Array, lagged: Array, n_times: int) -> Array:
    """ρ in whole steps towards 0, from Σ r_t² and Σ r_t·r_{t−1} of OLS residuals."""
    ratio = lagged / np.where(squares > 0, squares, np.inf)
    return np.asarray(ratio.clip(-1, 1) * (STEPS * n_times / (n_times - 1))).astype(np.int16)


def neighbour_sums(series: Array) -> Array:
    """(L + Lᵀ)·x for (T, n) series: the sum of the volumes before and after each."""
    sums = np.zeros(series.shape)
    sums[1:] = series[:-1]
    sums[:-1] += series[1:]
    return sums


def whiten(series: Array, coefficient: Array | float) -> Array:
    """W·x for (T, n) series, with one ρ or one for each."""
    whitened = series.copy()
    whitened[1:] -= coefficient * series[:-1]
    return whitened


@dataclass(frozen=True)
class BlockFit:
    """Of n voxels: (betas, n) estimates, (T, n) whitened residuals, and (n,) steps of ρ."""

    betas: Array
    residuals: Array
    steps: Array


class LinearModel:
    """The (T, K) `regressors` whose betas are wanted, beside (T, p) `nuisance` of any rank.

    The nuisance must hold a constant. Without `autoregressive`, ρ is 0 throughout.
    """

    block_values = 2**16  # of the series at once, to stay in the cache

    def __init__(self, regressors: Array, nuisance: Array, *, autoregressive: bool) -> None:
        self.autoregressive = autoregressive
        lengths = np.maximum(np.linalg.norm(nuisance, axis=0), 1e-300)
        directions = np.linalg.svd(nuisance / lengths, full_matrices=False)[0]
        design = np.hstack([directions[:, : design_rank(nuisance)], regressors])
        basis, triangle = np.linalg.qr(design)
        self._spectrum, rotation = np.linalg.eigh(basis.T @ neighbour_sums(basis))
        self.basis = basis @ rotation
        self._neighbours = neighbour_sums(self.basis)
        # The last rows of a triangle's inverse need only its last block.
        wanted = slice(design.shape[1] - regressors.shape[1], None)
        self._to_betas = np.linalg.solve(triangle[wanted, wanted], rotation[wanted])
        self.n_betas = regressors.shape[1]
        self.dof = design.shape[0] - design.shape[1]

    def fit(self, series: Array) -> BlockFit:
        """Fit (T, n) series, which are overwritten."""
        return self._finish(*self._least_squares(series))

    def estimators(self, coefficient: float) -> Array:
        """Hᵀ, (T, betas), where H gives the betas from series that this ρ has whitened."""
        return whiten(self.basis, coefficient) @ self._solve(self._to_betas.T, coefficient)

    def _least_squares(self, series: Array) -> tuple[Array, Array]:
        """The OLS weights of the basis, and the residuals, which take the place of `series`."""
        weights = self.basis.T @ series
        series -= self.basis @ weights
        return weights, series

    def _solve(self, targets: Array, coefficients: Array | float) -> Array:
        """G⁻¹·x for the (basis, n) columns x, with one ρ or one for each."""
        last, squared = self.basis[-1], coefficients**2
        inverse_diagonal = 1 / (1 + squared - self._spectrum[:, None] * coefficients)
        solved = targets * inverse_diagonal
        gain = squared * (last @ solved) / (1 - squared * (last**2 @ inverse_diagonal))
        return np.asarray(solved + inverse_diagonal * last[:, None] * gain)

    def _finish(self, weights: Array, residuals: Array) -> BlockFit:
        """From the OLS fit to the whitened one, whose weights are larger by G⁻¹·QᵀWᵀW·r."""
        if not self.autoregressive:
            return BlockFit(self._to_betas @ weights, residuals, np.zeros(weights.shape[1], int))
        steps = coefficient_steps(*lag_products(residuals), len(residuals))
        coefficients = steps / STEPS
        pull = self._neighbours.T @ residuals
        pull += self.basis[-1][:, None] * (coefficients * residuals[-1])
        change = self._solve(-coefficients * pull, coefficients)
        residuals -= self.basis @ change
        residuals[1:] -= coefficients * residuals[:-1]
        return BlockFit(self._to_betas @ (weights + change), residuals, steps)


def lag_products(series: Array) -> tuple[Array, Array]:
    """Σ x_t² and Σ x_t·x_{t−1} of each column of (T, n) series."""
    return np.einsum("tn,tn->n", series, series), np.einsum("tn,tn->n", series[1:], series[:-1])
