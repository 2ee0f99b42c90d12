"""The z of each sphere's mean distance: the `mean_z` of a region, for batches of spheres."""

from collections.abc import Callable, Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.noise_shape import RunSums, noise_shape, sum_runs
from wuc_cli.core.distances.significance import DistanceTests


class SphereSamples:
    """Gathers one batch's sums, from each set of runs that is prewhitened alike."""

    def __init__(self, errors: ErrorStructure, tests: DistanceTests, n_voxels: Array) -> None:
        self._errors, self._tests, self._n_voxels = errors, tests, n_voxels
        self._sums: RunSums | None = None

    def add(self, patterns: Array, runs: Sequence[int]) -> None:
        """Take those runs' (spheres, runs, K, P) prewhitened patterns."""
        sums = sum_runs(patterns, self._errors, runs)
        self._sums = sums if self._sums is None else self._sums + sums

    def mean_z(self, estimate: Callable[[ErrorStructure], Array]) -> Array:
        """`estimate` gives the (spheres, D) distances by the estimator that it is handed."""
        if self._sums is None:
            return np.full(len(self._n_voxels), np.nan)
        shape = noise_shape(self._sums, self._errors, self._n_voxels)
        return self._tests.z_of_mean(estimate(self._tests.errors), self._sums, shape)
