"""From patterns to distances: the same steps for a region and for a batch of spheres."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.pcm import sufficient_statistics
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.mean_errors import MeanErrors
from wuc_cli.core.covariance.sigma_k_from_data import errors_from_data
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.distances.condition_noise import relative_sizes, variance_misfit
from wuc_cli.core.distances.correlation import region_correlations
from wuc_cli.core.distances.crossnobis import (
    centre_runs,
    combine_runs,
    cross_distances,
    estimate_distances,
)
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.core.distances.prewhitening import Prewhitened, prewhiten, scale_by_variance
from wuc_cli.core.distances.run_agreement import run_agreement
from wuc_cli.core.distances.sigma_k_check import MOST_VOXELS, Misfit, evenly_scaled, sigma_k_misfit
from wuc_cli.core.distances.standard_errors import RunSamples
from wuc_cli.core.distances.trial_pairs import paired_trial_distances
from wuc_cli.settings import SIGMA_K_KEYWORDS, RdmSettings


@dataclass(frozen=True)
class RegionEstimate:
    distances: Array
    errors: ErrorStructure
    arrays: dict[str, Array | float] = field(default_factory=dict)
    misfit: Misfit | None = None


@dataclass(frozen=True)
class RunProducts:
    """δ_m·δ_n, (…, D), for each pair of runs, and δ_m·δ_m as (…, M, D)."""

    cross: dict[tuple[int, int], Array]
    own: Array

    def __call__(self, first: int, second: int) -> Array:
        return self.own[..., first, :] if first == second else self.cross[first, second]

    def of(self, index: int) -> "RunProducts":
        return RunProducts({runs: d[index] for runs, d in self.cross.items()}, self.own[index])


def products_by_run_pair(
    whiten: Callable[[tuple[int, int]], Array], errors: ErrorStructure
) -> RunProducts:
    """Products where `whiten(runs)` gives those two runs, (…, 2, K, P), prewhitened anew."""
    cross: dict[tuple[int, int], Array] = {}
    uses = np.bincount(np.ravel(errors.run_pairs()), minlength=errors.n_runs)
    for runs in errors.run_pairs():
        both = whiten(runs)
        squares = cross_distances(both, both)
        if not cross:
            own = np.zeros((*squares.shape[:-2], errors.n_runs, squares.shape[-1]))
        own[..., runs, :] += squares / uses[list(runs), None]
        cross[runs] = cross_distances(both[..., 0, :, :], both[..., 1, :, :])
    return RunProducts(cross, own)


def estimate_from_whitened(
    whitened: Array, errors: ErrorStructure, settings: RdmSettings
) -> RegionEstimate:
    if settings.sigma_k == "data":
        errors = errors_from_data(cross_distances(whitened, whitened), errors)
    return RegionEstimate(estimate_distances(whitened, errors), errors)


def estimate_from_products(
    products: RunProducts, errors: ErrorStructure, settings: RdmSettings
) -> RegionEstimate:
    if settings.sigma_k == "data":
        errors = errors_from_data(products.own, errors)
    return RegionEstimate(combine_runs(products, errors), errors)


def estimate_region(
    patterns: Patterns, settings: RdmSettings, stats: bool = False
) -> RegionEstimate:
    """One region's distances. Raises `numpy.linalg.LinAlgError` where Σ̃ or Σ_K is singular."""
    if isinstance(patterns.errors, MeanErrors):
        return _correlations(patterns, settings)
    if isinstance(patterns.errors, TrialErrors):
        return _paired_trials(patterns, patterns.errors, settings)
    betas = centre_runs(patterns.betas, patterns.errors.present)
    if settings.remove_mean:
        betas -= betas.mean(-1, keepdims=True)
    samples = RunSamples(patterns.errors, patterns.n_voxels) if stats else None
    estimate_by: Callable[[ErrorStructure], Array]
    if patterns.noise.origin == "other runs":
        products, shrinkage = _products_by_run_pair(betas, patterns, samples)
        estimate = estimate_from_products(products, patterns.errors, settings)
        estimate_by, checked = (
            partial(combine_runs, products),
            evenly_scaled(betas, patterns.errors),
        )
    else:
        whitened = _prewhitened(betas, patterns.noise)
        shrinkage, checked = whitened.shrinkage, whitened.patterns
        estimate = estimate_from_whitened(checked, patterns.errors, settings)
        moment, total = sufficient_statistics(checked, estimate.errors)
        reliability = _split_half(checked, estimate.errors)
        estimate.arrays.update(pcm_moment=moment, pcm_total=total, reliability=reliability)
        estimate_by = partial(estimate_distances, checked)
        if samples:
            samples.add(checked, range(patterns.errors.n_runs))
    estimate.arrays["shrinkage"] = shrinkage
    estimate.arrays["run_agreement"] = run_agreement(checked, patterns.errors.present)
    misfit = None if settings.sigma_k == "data" else sigma_k_misfit(checked, patterns.errors)
    # A Σ_K from the user's own file is not overruled.
    measured = misfit.sigma_k if misfit and settings.sigma_k in SIGMA_K_KEYWORDS else None
    if measured is not None:
        estimate.arrays["noise_sigma_k"] = measured
    if samples:
        estimate.arrays.update(samples.statistics(estimate_by, measured))
    return replace(estimate, misfit=misfit)


def _correlations(patterns: Patterns, settings: RdmSettings) -> RegionEstimate:
    distances, weight = region_correlations(patterns.betas[0], patterns.noise, settings.remove_mean)
    distances[~patterns.errors.estimable] = np.nan
    if np.isnan(distances).all():
        raise np.linalg.LinAlgError("no pattern varies over three voxels")
    return RegionEstimate(distances, patterns.errors, {"shrinkage": weight})


def _paired_trials(
    patterns: Patterns, errors: TrialErrors, settings: RdmSettings
) -> RegionEstimate:
    rows = patterns.betas[0]
    if settings.remove_mean:
        rows = rows - rows.mean(-1, keepdims=True)
    whitened = _prewhitened(rows, patterns.noise)
    distances = paired_trial_distances(whitened.patterns, errors)
    arrays: dict[str, Array | float] = {"shrinkage": whitened.shrinkage}
    variances = np.concatenate([np.diag(block) for block in errors.blocks])
    sample = whitened.patterns[:, :: -(-whitened.patterns.shape[1] // MOST_VOXELS)]
    misfit = variance_misfit(sample, errors.row_conditions, variances)
    if settings.sigma_k in SIGMA_K_KEYWORDS:
        sizes = relative_sizes(
            whitened.patterns, errors.row_conditions, variances, errors.n_conditions
        )
        arrays["pattern_variances"] = np.diag(errors.sigma_k) * sizes
    return RegionEstimate(distances, errors, arrays, misfit)


def _products_by_run_pair(
    betas: Array, patterns: Patterns, samples: RunSamples | None
) -> tuple[RunProducts, float]:
    """The products with noise from the other runs, and the median shrinkage."""
    shrinkages = []

    def whiten(runs: tuple[int, int]) -> Array:
        whitened = _prewhitened(betas[list(runs)], patterns.noise_without(runs))
        shrinkages.append(whitened.shrinkage)
        if samples:
            samples.add(whitened.patterns, runs)
        return whitened.patterns

    return products_by_run_pair(whiten, patterns.errors), float(np.median(shrinkages))


def _split_half(whitened: Array, errors: ErrorStructure) -> float:
    """The WUC between the unbiased RDMs of the odd and of the even runs."""
    halves = []
    for runs in (slice(0, None, 2), slice(1, None, 2)):
        half = ErrorStructure(errors.sigma_k[None], errors.present[runs])
        if not half.estimable.any():
            return np.nan
        halves.append(estimate_distances(whitened[runs], half)[None])
    average = ErrorStructure.from_sigma_k(errors.sigma_k)
    return float(Scorer(halves[0], average, ["wuc"])(halves[1]).item())


def _prewhitened(betas: Array, noise: VoxelNoise) -> Prewhitened:
    if noise.series and noise.dof:
        return prewhiten(betas, np.concatenate(noise.series), noise.dof, noise.shrinkage)
    return scale_by_variance(betas, 1.0 if noise.variance is None else noise.variance)
