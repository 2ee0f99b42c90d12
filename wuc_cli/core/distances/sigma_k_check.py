"""Whether the conditions' noise is as Σ_K says, judged by how the runs deviate from their mean.

The Σ_K of `sigma_k_misfit` correlates with the distances, so it must never whiten the plain WUC.
It serves warnings, standard errors and permutation tests of the partial WUC.
"""

from dataclasses import dataclass, replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.sigma_k_from_data import errors_from_data
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.distances.crossnobis import centre_runs, cross_distances
from wuc_cli.core.distances.noise_shape import LEAST_DEVIATION_DOF, noise_shape, sum_runs
from wuc_cli.core.distances.run_deviations import deviation_dof, fit_runs
from wuc_cli.core.pairs import moment_to_distances

MOST_CONDITIONS, MOST_VOXELS = 128, 1000  # past these, an evenly spaced sample is checked
_LEAST_Z = 2.5
_HARMLESS_SPREAD = 0.15


@dataclass(frozen=True)
class Misfit:
    """`spread` is the standard deviation of the contrasts' true variances over those assumed.

    `z` says how sure the misfit is. `sigma_k` is the K×K covariance that the runs show, or None
    where only a sample of the conditions was checked, or only their variances (`of_variances`).
    """

    spread: float
    z: float
    sigma_k: Array | None
    of_variances: bool = False


def sigma_k_misfit(patterns: Array, errors: ErrorStructure) -> Misfit | None:
    """From (M, K, P) patterns; None unless the misfit is both likely and large enough to matter."""
    repeated = np.flatnonzero(errors.present.sum(0) >= 2)
    checked = repeated[:: -(-len(repeated) // MOST_CONDITIONS) or 1]
    if len(checked) < 3:
        return None
    sample, runs = errors.reindex(checked), range(errors.n_runs)
    if deviation_dof(sample, runs) < LEAST_DEVIATION_DOF:
        return None
    patterns = _some_voxels(patterns)[:, checked]
    shape = noise_shape(sum_runs(patterns, sample, runs), sample, patterns.shape[-1])
    if np.isnan(shape.first):
        return None
    root, relative = _relative_noise(patterns, sample)
    if (k := len(relative)) < 2:
        return None
    # John's statistic of sphericity, which is χ² once it is scaled.
    found, dof = np.vdot(relative, relative) / k - 1, k * (k + 1) / 2 - 1
    by_chance = 2 * dof / k * np.mean(1 / (sample.present.sum(0) - 1)) / shape.effective_voxels
    z = float((np.cbrt(found / by_chance) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof)))
    excess = found - by_chance
    if z < _LEAST_Z or excess < _HARMLESS_SPREAD**2:
        return None
    if len(checked) < len(repeated):
        return Misfit(float(np.sqrt(excess)), z, None)
    # Shrunk to stay invertible, but by less than chance explains: the full share would leave the
    # noisiest conditions too quiet, and their tests would reject 7% of the time.
    values, directions = np.linalg.eigh(
        np.eye(k) + (relative - np.eye(k)) * (excess / found) ** 0.25
    )
    change = directions * (np.sqrt(values) - 1) @ directions.T
    transform = np.eye(errors.n_conditions)
    transform[np.ix_(checked, checked)] += root.T @ change @ np.linalg.pinv(root).T
    return Misfit(float(np.sqrt(excess)), z, transform @ errors.sigma_k @ transform.T)


def pooled_over_voxels(betas: Array, errors: ErrorStructure) -> Misfit | None:
    """The misfit in (M, K, P) betas of a whole mask, with a Σ_K that is safe to whiten by.

    That is Σ_m B_mB_mᵀ. It holds signal too, but little of it over a whole mask.
    """
    patterns = evenly_scaled(betas, errors)
    misfit = sigma_k_misfit(patterns, errors)
    if misfit is None or misfit.sigma_k is None:
        return misfit
    try:
        safe = errors_from_data(cross_distances(patterns, patterns), errors)
    except np.linalg.LinAlgError:
        return replace(misfit, sigma_k=None)
    return replace(misfit, sigma_k=safe.sigma_k)


def evenly_scaled(betas: Array, errors: ErrorStructure) -> Array:
    """A sample of (M, K, P) betas with all voxels at one size, for want of a prewhitening."""
    centred = centre_runs(_some_voxels(betas).astype(float), errors.present)
    sizes = np.sqrt(np.einsum("mkp,mkp->p", centred, centred))
    return centred / np.where(sizes > 0, sizes, 1)


def _some_voxels(patterns: Array) -> Array:
    return patterns[..., :: -(-patterns.shape[-1] // MOST_VOXELS)]


def _relative_noise(patterns: Array, errors: ErrorStructure) -> tuple[Array, Array]:
    """A k×K root of the assumed covariance of contrasts, and the k×k measured one in its units."""
    fit = fit_runs(patterns, errors, range(errors.n_runs))
    starts = np.cumsum([len(whitener) for whitener in errors.run_whiteners])[:-1]
    measured, expected = np.zeros((2, errors.n_conditions, errors.n_conditions))
    for whitener, rows in zip(errors.run_whiteners, np.split(fit.deviations, starts), strict=True):
        weighted, precision = whitener.T @ rows, whitener.T @ whitener
        measured += weighted @ weighted.T
        expected += precision - precision @ fit.mean_covariance @ precision
    values, directions = np.linalg.eigh(expected)
    kept = values > 1e-8 * values[-1]
    root = (directions[:, kept] / np.sqrt(values[kept])).T
    relative = root @ measured @ root.T
    return root, relative * len(relative) / np.trace(relative)


def as_measured(errors: ErrorStructure, sigma_k: Array | None) -> ErrorStructure:
    """`errors` with the Σ_K that the runs showed, if any. Each run keeps its overall size."""
    if sigma_k is None:
        return errors
    if isinstance(errors, TrialErrors):
        return errors.with_variances(np.diag(sigma_k))
    sizes = np.ones(1)
    if len(errors.run_sigma_k) > 1:
        variances = errors.run_variances
        sizes = variances.sum(1) / ((variances > 0) @ moment_to_distances(errors.sigma_k))
    return replace(errors, run_sigma_k=sizes[:, None, None] * sigma_k)
