"""Correlation distances: 1 − r across voxels, between patterns averaged over runs."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.distances.patterns import VoxelNoise
from wuc_cli.core.distances.prewhitening import SINGULAR_PIVOT, Prewhitened, analytic_shrinkage
from wuc_cli.core.pairs import to_pairs

LEAST_VOXELS = 3  # any two voxels correlate at 1 or −1
MOST_WHITENED_VOXELS = 4000  # the symmetric root takes the eigenvectors of a P×P matrix
_FLAT = 1e-24  # the share of a pattern's energy under which its variation is rounding


def correlation_distances(patterns: Array, inside: Array | None = None) -> Array:
    """(…, D) 1 − r of (…, K, P) patterns, over the voxels that (…, 1, P) `inside` marks.

    It is NaN for a pattern that is the same in all voxels, and under `LEAST_VOXELS`.
    """
    inside = np.ones(patterns.shape[-1], bool) if inside is None else inside
    n_voxels = inside.sum(-1, keepdims=True)
    means = patterns.sum(-1, keepdims=True, where=inside, dtype=float) / np.maximum(n_voxels, 1)
    centred = (patterns - means) * inside
    squares = np.vecdot(centred, centred)[..., None]
    varies = (squares > _FLAT * n_voxels * means**2) & (n_voxels >= LEAST_VOXELS)
    centred /= np.sqrt(np.where(varies, squares, np.nan))
    return np.clip(1 - to_pairs(centred @ centred.mT), 0, 2)


def whiten_in_place_of_voxels(patterns: Array, noise: VoxelNoise) -> Prewhitened:
    """(K, P) patterns times the symmetric Σ̃^(−1/2), so that each column is still a voxel.

    Squared distances are the same for any root of Σ̃, but a mean over voxels is not.
    Raises `numpy.linalg.LinAlgError` where Σ̃ is singular.
    """
    if not (noise.series and noise.dof):
        return Prewhitened(patterns / np.sqrt(1 if noise.variance is None else noise.variance), 1)
    residuals = np.concatenate(noise.series, dtype=float)
    lengths = np.sqrt(np.einsum("tp,tp->p", residuals, residuals))
    residuals /= lengths
    correlations = residuals.T @ residuals
    weight = noise.shrinkage
    if weight == "auto":
        weight = analytic_shrinkage(residuals, correlations, noise.dof)
    shrunk = (1 - weight) * correlations + weight * np.eye(len(lengths))
    if np.diag(np.linalg.cholesky(shrunk)).min() ** 2 < SINGULAR_PIVOT:
        raise np.linalg.LinAlgError("voxels depend on one another")
    variances, directions = np.linalg.eigh(shrunk * np.outer(lengths, lengths) / noise.dof)
    if variances[0] <= 0:
        raise np.linalg.LinAlgError("the voxels' variances are too far apart")
    return Prewhitened(patterns @ directions / np.sqrt(variances) @ directions.T, weight)


def region_correlations(means: Array, noise: VoxelNoise, remove_mean: bool) -> tuple[Array, float]:
    """One region's (D,) distances from its (K, P) mean patterns, and the shrinkage."""
    if remove_mean:
        means = means - means.mean(-1, keepdims=True)
    whitened = whiten_in_place_of_voxels(means, noise)
    return correlation_distances(whitened.patterns), whitened.shrinkage
