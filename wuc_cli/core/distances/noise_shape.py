"""The shape of the voxel covariance Σ that is left after prewhitening, measured from the runs.

The residuals that made the prewhitening look whiter than new data are, so they cannot tell this.
All arrays may have leading axes, one entry a sphere.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import centre_runs
from wuc_cli.core.distances.run_deviations import deviation_dof, fit_runs

LEAST_DEVIATION_DOF = 3
_BOUND_Z = 2.33  # the bound from products between runs holds 99 times in 100


@dataclass(frozen=True)
class RunSums:
    """Sums over sets of runs that were prewhitened alike. Those of several sets add up.

    Attributes
    ----------
    traces : (…, 3)
        `dof` times the estimates of tr Σ, tr Σ² and tr Σ³ from how runs deviate from their mean.
    within : (…, M, K, K)
        Σ B_mB_mᵀ of each run's centred patterns.
    between : (…, K, K), between_squares : (…)
        Σ B_mB_nᵀ and Σ ‖B_mB_nᵀ‖², over m ≠ n.
    together : (M, M)
        How many of the sets hold both runs.
    """

    traces: Array
    dof: int
    within: Array
    between: Array
    between_squares: Array
    together: Array

    def __add__(self, other: "RunSums") -> "RunSums":
        return RunSums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def run_moments(self) -> Array:
        """(…, M, K, K) B_mB_mᵀ. Without signal, it is run m's true Σ_K times tr Σ."""
        return self.within / np.maximum(np.diag(self.together), 1)[:, None, None]


def _squares(matrices: Array) -> Array:
    return np.einsum("...ij,...ij->...", matrices, matrices)


def _smaller_scatter(rows: Array) -> Array:
    return rows @ rows.mT if rows.shape[-2] <= rows.shape[-1] else rows.mT @ rows


def sum_runs(patterns: Array, errors: ErrorStructure, runs: Sequence[int]) -> RunSums:
    """From those runs' (…, runs, K, P) prewhitened patterns."""
    runs, (*leading, _, size, n_columns) = list(runs), patterns.shape
    centred, fit = centre_runs(patterns, errors.present[runs]), fit_runs(patterns, errors, runs)
    within, together = (
        np.zeros((*leading, errors.n_runs, size, size)),
        np.zeros((errors.n_runs,) * 2),
    )
    within[..., runs, :, :], together[np.ix_(runs, runs)] = centred @ centred.mT, 1
    total = centred.sum(-3)
    all_squares = _squares(_smaller_scatter(centred.reshape(*leading, -1, n_columns)))
    dof = fit.dof * (fit.dof >= LEAST_DEVIATION_DOF)
    return RunSums(
        dof * _wishart_traces(fit.deviations, dof) if dof else np.zeros((*leading, 3)),
        dof,
        within,
        total @ total.mT - within.sum(-3),
        all_squares - _squares(within).sum(-1),
        together,
    )


def _wishart_traces(rows: Array, n: int) -> Array:
    """(…, 3) unbiased tr Σ, tr Σ² and tr Σ³, from rows whose scatter is Wishart with n dof."""
    scatter = _smaller_scatter(rows)
    t1, t2 = np.einsum("...ii->...", scatter), _squares(scatter)
    t3 = np.einsum("...ij,...ij->...", scatter @ scatter, scatter)
    second = (t2 - t1**2 / n) / ((n - 1) * (n + 2))
    third = (n * t3 - 3 * t2 * t1 + 2 * t1**3 / n) / ((n - 1) * (n - 2) * (n + 2) * (n + 4))
    return np.stack([t1 / n, second, third], axis=-1)


@dataclass(frozen=True)
class NoiseShape:
    """Estimates of tr Σ, tr Σ² and tr Σ³, which rest on `dof`. NaN where the runs do not differ."""

    first: Array
    second: Array
    third: Array
    dof: int

    @property
    def effective_voxels(self) -> Array:
        return np.maximum(self.first**2 / self.second - 2 / self.dof, 1)

    @property
    def lopsidedness(self) -> Array:
        """tr Σ³ / (tr Σ²)^1.5, to which the skewness of any distance is proportional."""
        return self.third / self.second**1.5

    @property
    def variance_dof(self) -> Array:
        """The degrees of freedom of a χ² that is as uncertain as `second`."""
        return 2 / (4 / self.dof**2 + 8 * self.lopsidedness**2 / self.dof)


def noise_shape(sums: RunSums, errors: ErrorStructure, n_voxels: Array | int) -> NoiseShape:
    first, second, third = np.moveaxis(sums.traces, -1, 0) / max(sums.dof, 1)
    energy = np.einsum("...mii->...", sums.run_moments)
    differ = first * np.trace(errors.sigma_k) > 1e-24 * energy
    first = np.where(differ, first, np.nan)
    white = first**2 / n_voxels
    second = np.maximum(second, white)
    third = np.clip(third, second**2 / first, second**1.5)
    bounded = np.maximum(np.minimum(second, first**2 * _correlation_bound(sums, errors)), white)
    third = np.minimum(third * (bounded / second) ** 2, bounded**1.5)
    return NoiseShape(first, bounded, third, deviation_dof(errors, range(errors.n_runs)))


def _correlation_bound(sums: RunSums, errors: ErrorStructure) -> Array:
    """An upper bound of tr Σ² / (tr Σ)² that holds whatever each run's true Σ_K is.

    The deviations' scatter mistakes any error in Σ_K for correlation between voxels, the more so
    the more voxels there are: neighbouring trials of a fast design can look like a hundred times
    fewer voxels. How the products between runs vary around their mean does not depend on Σ_K.
    """
    paired = sums.together * (1 - np.eye(errors.n_runs))
    counts = errors.present.T @ paired @ errors.present
    shares = 1 / np.where(counts > 0, counts, np.inf)
    signal = sums.between * shares
    held = errors.present[:, :, None] & errors.present[:, None, :]
    noise = sums.run_moments - signal[..., None, :, :] * held
    variances, flat = np.einsum("...ii->...i", noise), noise.reshape(*noise.shape[:-2], -1)
    each_product = variances.mT @ paired @ variances
    with_transpose = (flat * (paired @ flat)).sum(-2).reshape(each_product.shape)
    expected = (each_product - (each_product + with_transpose) * shares).sum((-2, -1))
    spread = sums.between_squares - (sums.between * signal).sum((-2, -1))
    contrasts = np.maximum(errors.present.sum(1) - 1, 0)
    dof = max((contrasts @ paired @ contrasts - contrasts.max() * (contrasts.max() + 1)) / 2, 0.1)
    low_quantile = max(1 - 2 / (9 * dof) - _BOUND_Z * np.sqrt(2 / (9 * dof)), 1e-6) ** 3
    usable = (expected > 0) & (spread > 0) & (dof >= LEAST_DEVIATION_DOF)
    return np.where(usable, spread / np.where(usable, expected, 1) / low_quantile, np.inf)
