"""Σ_K estimated from the patterns themselves."""

from dataclasses import replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure, is_valid_sigma_k
from wuc_cli.core.pairs import contrast_basis, count_conditions, distances_to_moment, pairs_within

_LEAST_VARIANCE = 0.01  # of the mean, for contrasts that missing cells leave ill determined


def errors_from_data(own_distances: Array, errors: ErrorStructure) -> ErrorStructure:
    """`errors` with Σ_K from Σ_m B_mB_mᵀ, given each run's (M, D) distances δ_m·δ_m.

    This holds signal too. The deviations of runs from their mean would not, but they correlate
    with the crossvalidated distances and turn pure noise into a positive WUC.
    Raises `numpy.linalg.LinAlgError` where there are too few voxels to estimate it.
    """
    counts = errors.runs_per_pair
    means = (own_distances * pairs_within(errors.present)).sum(0) / np.maximum(counts, 1)
    typical = means[counts > 0].mean()
    sigma_k = distances_to_moment(np.where(counts > 0, means, typical))
    sigma_k += typical / 2 / errors.n_conditions
    if not errors.complete:
        variances, directions = np.linalg.eigh(sigma_k)
        variances = np.maximum(variances, _LEAST_VARIANCE * variances.mean())
        sigma_k = directions * variances @ directions.T
    if not is_valid_sigma_k(sigma_k):
        raise np.linalg.LinAlgError("too few voxels for Σ_K")
    return replace(errors, run_sigma_k=((sigma_k + sigma_k.T) / 2)[None])


def complete_sigma_ks(mean_distances: Array) -> tuple[Array, Array]:
    """The Σ_K of `errors_from_data` for many complete designs at once, and which of them are valid.

    `mean_distances` are (n, D) δ_m·δ_m averaged over the runs, and the matrices (n, K, K).
    """
    size = count_conditions(mean_distances.shape[1])
    sigma_ks = distances_to_moment(mean_distances)
    sigma_ks += mean_distances.mean(1)[:, None, None] / 2 / size
    sigma_ks = (sigma_ks + sigma_ks.mT) / 2
    valid, basis = np.asarray(np.isfinite(mean_distances).all(1)), contrast_basis(size)
    variances = np.linalg.eigvalsh(basis @ sigma_ks[valid] @ basis.T)
    valid[valid] = variances[:, 0] > 1e-10 * np.abs(variances[:, -1])
    return sigma_ks, valid
