"""One-sided tests of each distance, and of their mean, against 0.

Without signal, a weighted sum of distances has the variance 2·Σ_{m≠n} tr(L·S_m·L·S_n) divided by
the effective voxels, with L the Laplacian of its weights and S_m = B_mB_mᵀ. Since S_m is measured
in each run, the tests hold even where the assumed Σ_K is wrong.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.null_covariance import PrecisionWeighted, null_covariance
from wuc_cli.core.distances.noise_shape import NoiseShape, RunSums
from wuc_cli.core.normal_scores import normal_score, without_skew
from wuc_cli.core.pairs import contrast_basis, moment_to_distances, pairs_within, to_laplacian


class DistanceTests:
    """The tests for one error structure.

    They take unbiased distances, those of `errors` here, since biased ones exceed 0 without signal.
    """

    def __init__(self, errors: ErrorStructure) -> None:
        biased = errors.estimator == "biased"
        self.errors = replace(errors, estimator="unbiased") if biased else errors

    def z_of_pairs(self, distances: Array, sums: RunSums, shape: NoiseShape) -> Array:
        """(D,) from one region's (D,) distances."""
        errors, covariance = self.errors, null_covariance(self.errors)
        assumed = errors.run_variances
        measured = moment_to_distances(sums.run_moments) * (assumed > 0)
        if errors.precision_weighted:  # there, a run adds to the variance by its precision
            precisions = 1 / np.where(assumed > 0, assumed, np.inf)
            assumed, measured = precisions, measured * precisions**2
        totals = [runs.sum(0) ** 2 - (runs**2).sum(0) for runs in (measured, assumed)]
        ratios = totals[0] / np.where(errors.estimable, totals[1], np.nan)
        variances = 2 * ratios * covariance.variances() / covariance.n_products
        return _z(distances, variances, 1, errors.runs_per_pair, self._pair_skewness, shape)

    def z_of_mean(self, distances: Array, sums: RunSums, shape: NoiseShape) -> Array:
        """(…) from (…, D) distances."""
        errors, moments = self.errors, sums.run_moments
        if errors.complete and not errors.precision_weighted:
            # For centred patterns, the Laplacian of equal weights only scales.
            weight = errors.held.sum() / errors.estimable.sum() / errors.products_per_pair.max()
            products = (moments.sum(-3) ** 2).sum((-2, -1)) - (moments**2).sum((-3, -2, -1))
            traces = np.einsum("...ii->...", moments)
            variance = 2 * weight**2 * products
            largest = 2 * weight**2 * (traces.sum(-1) ** 2 - (traces**2).sum(-1))
        else:
            variance, largest = np.zeros((2, *distances.shape[:-1]))
            for runs in errors.run_pairs():
                laplacian = to_laplacian(self._mean_weights(*runs))
                left, right = (laplacian @ moments[..., run, :, :] for run in runs)
                variance += 4 * np.einsum("...ij,...ji->...", left, right)
                largest += 4 * np.einsum("...ii,...jj->...", left, right)
        return _z(
            distances[..., errors.estimable].mean(-1),
            variance,
            largest / np.where(variance > 0, variance, np.nan),
            errors.runs_per_pair[errors.estimable].mean(),
            self._mean_skewness,
            shape,
        )

    def _mean_weights(self, first: int, second: int) -> Array:
        """(D,) how δ_m·δ_n of one ordered pair of runs enters the mean distance."""
        errors, covariance = self.errors, null_covariance(self.errors)
        if isinstance(covariance, PrecisionWeighted):
            return covariance.weigh((first, second), self._v_times_mean) / 2
        cells = pairs_within(errors.present[first] & errors.present[second])
        return cells / np.maximum(errors.products_per_pair, 1) / errors.estimable.sum()

    @cached_property
    def _v_times_mean(self) -> Array:
        mean = self.errors.estimable / self.errors.estimable.sum()
        return null_covariance(self.errors).multiply(mean[None])[0]

    @cached_property
    def _pair_skewness(self) -> Array:
        """(D,) each distance's skewness where one voxel holds all the noise."""
        p1, p2, p3 = ((self.errors.run_variances**power).sum(0) for power in (1, 2, 3))
        spread = np.where(self.errors.estimable, 2 * (p1**2 - p2), np.nan)
        return 8 * (p1**3 - 3 * p1 * p2 + 2 * p3) / spread**1.5

    @cached_property
    def _mean_skewness(self) -> Array:
        basis = contrast_basis(self.errors.n_conditions)
        values = np.linalg.eigvalsh(basis @ self.errors.sigma_k @ basis.T)
        return np.nanmean(self._pair_skewness) * ((values / np.linalg.norm(values)) ** 3).sum()


def _z(
    values: Array,
    variances: Array,
    n_contrasts: Array | int,
    n_runs: Array,
    skewness: Array,
    shape: NoiseShape,
) -> Array:
    """The normal score of sums of distances, given their variances for one effective voxel.

    Over its largest possible value, such a sum is the intraclass correlation of the runs. With
    equal voxels that has an exact F test, whose normal score is Paulson's. Unequal voxels add
    skew, and t allows for the uncertain number of effective voxels.
    """
    n_runs, dof = np.maximum(n_runs, 2), np.maximum(shape.effective_voxels * n_contrasts, 1)
    largest = np.where(variances > 0, variances, np.nan) * n_contrasts * n_runs * (n_runs - 1) / 2
    correlation = np.minimum(values / np.sqrt(largest), 1 - 1e-12)
    root = np.cbrt((1 + (n_runs - 1) * correlation) / (1 - correlation))
    top, bottom = 2 / (9 * dof), 2 / (9 * dof * (n_runs - 1))
    scores = ((1 - bottom) * root - (1 - top)) / np.sqrt(top + bottom * root**2)
    further_skew = skewness * (shape.lopsidedness - shape.effective_voxels**-0.5)
    return normal_score(without_skew(scores, np.clip(further_skew, 0, 2)), shape.variance_dof)
