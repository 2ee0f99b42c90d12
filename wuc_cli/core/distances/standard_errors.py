"""Standard errors and the full covariance of distances.

Var(d̃) = 2·tr(ΣΣ)/(M(M−1))·V + 4/M·Δ∘Ξ, with Σ the voxel covariance left after prewhitening, over
P.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.null_covariance import (
    PrecisionWeighted,
    hadamard_multiply,
    null_covariance,
)
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.distances.noise_shape import RunSums, noise_shape, sum_runs
from wuc_cli.core.distances.run_deviations import fit_runs
from wuc_cli.core.distances.sigma_k_check import as_measured
from wuc_cli.core.distances.significance import DistanceTests
from wuc_cli.core.pairs import (
    between_pairs,
    contrast_basis,
    distances_to_moment,
    moment_to_distances,
    pairs_within,
)

_SIGNAL_P = 0.1
PAIR_KEYS = ("se", "z", "p")
REGION_KEYS = ("effective_voxels", "mean_distance", "mean_se", "mean_z", "mean_p")


@dataclass(frozen=True)
class SignalSample:
    """What some runs tell without bias of the distances that BΣBᵀ implies, on their `cells`."""

    signal: Array
    cells: Array


class RunSamples:
    """Gathers what a region's errors and tests need, from each set of runs prewhitened alike."""

    def __init__(self, errors: ErrorStructure, n_voxels: int) -> None:
        self._errors, self._n_voxels = errors, n_voxels
        self._sums: RunSums | None = None
        self._signals: list[SignalSample] = []

    def add(self, patterns: Array, runs: Sequence[int]) -> None:
        """Take those runs' (runs, K, P) prewhitened patterns."""
        errors, sums = self._errors, sum_runs(patterns, self._errors, runs)
        self._sums = sums if self._sums is None else self._sums + sums
        if sums.dof:
            fit = fit_runs(patterns, errors, runs)
            projected, noise_trace = fit.mean @ fit.deviations.T, sums.traces[1] / sums.dof
            moment = projected @ projected.T / fit.dof - noise_trace * fit.mean_covariance
            cells = pairs_within(errors.present[list(runs)].sum(0) > 0)
            self._signals.append(SignalSample(moment_to_distances(moment), cells))

    def statistics(
        self, estimate: Callable[[ErrorStructure], Array], measured_sigma_k: Array | None = None
    ) -> dict[str, Array | float]:
        """Errors and tests under their NPZ keys; none where the runs do not differ.

        `estimate` gives the distances by the estimator that it is handed.
        """
        from scipy.special import ndtr

        errors, sums = self._errors, self._sums
        if sums is None or np.isnan((shape := noise_shape(sums, errors, self._n_voxels)).first):
            return {}
        tests = DistanceTests(errors)
        tested = estimate(tests.errors)
        z, mean_z = tests.z_of_pairs(tested, sums, shape), tests.z_of_mean(tested, sums, shape)
        # An estimate of signal is never negative, so using it on noise would inflate the errors.
        signal = np.zeros((errors.n_conditions,) * 2)
        if ndtr(-mean_z) < _SIGNAL_P:
            signal = _signal_moment(self._signals, errors.held)
        noise_trace = float(shape.second)
        variances, of_mean = _variances(as_measured(errors, measured_sigma_k), noise_trace, signal)
        smallest = np.finfo(float).tiny
        return {
            "se": np.sqrt(np.where(errors.estimable, variances, np.nan)),
            "z": z,
            "p": np.maximum(ndtr(-z), smallest),
            "mean_se": np.sqrt(of_mean),
            "mean_z": float(mean_z),
            "mean_p": np.maximum(ndtr(-mean_z), smallest),
            "effective_voxels": float(shape.effective_voxels),
            "noise_trace": noise_trace,
            "signal_moment": signal,
        }


def distance_statistics(patterns: Array, errors: ErrorStructure) -> dict[str, Array | float]:
    """Errors and tests for (M, K, P) prewhitened patterns whose Σ_K is known to be right."""
    samples = RunSamples(errors, patterns.shape[-1])
    samples.add(patterns, range(errors.n_runs))
    return samples.statistics(partial(estimate_distances, patterns))


def _signal_moment(samples: Sequence[SignalSample], held: Array) -> Array:
    """BΣBᵀ of the true patterns: the nearest valid matrix with the unbiased estimate's trace."""
    counts = np.maximum(np.sum([sample.cells for sample in samples], 0), 1)
    distances = np.sum([sample.signal * sample.cells for sample in samples], 0) / counts
    moment, basis = distances_to_moment(distances[pairs_within(held)]), contrast_basis(held.sum())
    values, directions = np.linalg.eigh(basis @ moment @ basis.T)
    thresholds = (np.cumsum(values[::-1]) - max(values.sum(), 0)) / np.arange(1, len(values) + 1)
    directions = np.eye(len(held))[:, held] @ basis.T @ directions
    return directions * np.maximum(values - thresholds.max(), 0) @ directions.T


def _run_weights(errors: ErrorStructure) -> Array:
    """(M, D): each run's share in each distance, under equal weighting."""
    return pairs_within(errors.present) * errors.estimable / np.maximum(errors.runs_per_pair, 1)


def full_covariance(errors: ErrorStructure, noise_trace: float, signal_moment: Array) -> Array:
    """The D×D covariance of the distances, given tr(ΣΣ) and BΣBᵀ."""
    covariance = null_covariance(errors)
    delta = between_pairs(signal_moment)
    total = 2 * noise_trace / covariance.n_products * covariance.dense()
    for run, share in enumerate(_run_weights(errors) if signal_moment.any() else ()):
        linear = delta * covariance.run_xi(run)
        if isinstance(covariance, PrecisionWeighted):
            influence = covariance.influence(run)
            total += influence @ linear @ influence.T
        else:
            total += 4 * linear * np.outer(share, share)
    return total


def _variances(
    errors: ErrorStructure, noise_trace: float, signal_moment: Array
) -> tuple[Array, float]:
    """The variance of each distance, and of their mean."""
    mean = errors.estimable / errors.estimable.sum()
    if errors.precision_weighted:
        full = full_covariance(errors, noise_trace, signal_moment)
        return np.diag(full), float(mean @ full @ mean)
    covariance = null_covariance(errors)
    scale = 2 * noise_trace / covariance.n_products
    each = scale * covariance.variances()
    of_mean = scale * mean @ covariance.multiply(mean[None])[0]
    shares = _run_weights(errors)
    each += 4 * moment_to_distances(signal_moment) * (shares**2 * errors.run_variances).sum(0)
    for run, weights in enumerate(shares * mean):
        of_mean += 4 * weights @ hadamard_multiply(signal_moment, errors.sigma_k_of(run), weights)
    return each, float(of_mean)
