"""Loaded betas, with whatever their voxels' noise is estimated from."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.run_deviations import first_deviation, fit_runs, other_runs

NoiseOrigin = Literal["none", "residuals", "variance images", "repeats", "other runs", "trials"]


@dataclass(frozen=True)
class VoxelNoise:
    """`series` are (T, P) blocks whose scatter over `dof` is Σ̂, and `variance` is its diagonal.

    Univariate noise has only the variance, as has noise whose series were handed on while they were
    read. Neither is there where each pair of runs takes its noise from the other runs.
    """

    origin: NoiseOrigin
    shrinkage: float | Literal["auto"] = 1.0
    dof: float | None = None
    series: tuple[Array, ...] = ()
    variance: Array | None = None

    def take(self, voxels: Array) -> "VoxelNoise":
        variance = None if self.variance is None else self.variance[voxels]
        series = tuple(block.take(voxels, axis=1) for block in self.series)
        return replace(self, series=series, variance=variance)


@dataclass(frozen=True)
class Patterns:
    """`betas` are (M, K, P), 0 for a condition that a run lacks.

    With `TrialErrors` they are (1, stacked rows, P), and with `MeanErrors` (1, K, P).
    """

    betas: Array
    errors: ErrorStructure
    noise: VoxelNoise

    @property
    def n_voxels(self) -> int:
        return int(self.betas.shape[-1])

    def take(self, voxels: Array) -> "Patterns":
        if np.array_equal(voxels, np.arange(self.n_voxels)):
            return self
        return Patterns(self.betas.take(voxels, axis=2), self.errors, self.noise.take(voxels))

    def noise_without(self, runs: tuple[int, int]) -> VoxelNoise:
        """Noise from how the other runs deviate from their mean: independent of these two."""
        others = other_runs(self.errors.n_runs, runs)
        fit = fit_runs(self.betas[others], self.errors, others)
        return replace(self.noise, dof=fit.dof, series=(fit.deviations,))

    def varying_across_runs(self) -> Array:
        """(P,) whether a voxel has noise beyond rounding, whichever pair of runs is left out."""
        floor = 1e3 * np.finfo(float).eps * np.abs(self.betas).max((0, 1))
        varies = np.ones(self.n_voxels, bool)
        for runs in self.errors.run_pairs():
            # One deviation settles nearly every voxel, without the whole fit.
            weights = first_deviation(self.errors, other_runs(self.errors.n_runs, runs))
            first = np.einsum("mk,mkp->p", weights, self.betas)
            if len(doubtful := np.flatnonzero(~(np.abs(first) > 10 * floor))):
                deviations = self.take(doubtful).noise_without(runs).series[0]
                varies[doubtful] &= np.abs(deviations).max(0) > floor[doubtful]
        return varies
