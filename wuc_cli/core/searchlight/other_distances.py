"""Correlation distances and pairs of trials, in batches of spheres."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.distances.correlation import correlation_distances, region_correlations
from wuc_cli.core.distances.patterns import Patterns
from wuc_cli.core.distances.trial_pairs import paired_trial_distances
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.searchlight.correlations import Correlations
from wuc_cli.core.searchlight.neighbours import NO_SLOT, Neighbours
from wuc_cli.core.searchlight.prewhitening import SphereNoise, SpherePatterns
from wuc_cli.core.searchlight.results import SphereRdms
from wuc_cli.core.searchlight.slabs import BATCH_VALUES
from wuc_cli.settings import RdmSettings

_MOST_SPHERES = 1024


class OtherDistances:
    """What `SphereEstimator` is for pairs of runs, with the same arguments.

    These distances have no `pcm` and no `stats`, which are refused before the work starts.
    """

    def __init__(
        self,
        patterns: Patterns,
        spheres: Neighbours,
        settings: RdmSettings,
        dtype: Any,
        pcm: bool,
        advance: Callable[[float], None],
        correlations: Correlations | None,
        stats: bool,
    ) -> None:
        if pcm or stats:
            raise ValueError("pcm and stats need pairs of runs")
        self._patterns, self._spheres, self._remove_mean = patterns, spheres, settings.remove_mean
        values = patterns.betas.shape[1] * spheres.slots.shape[1] + patterns.errors.n_conditions**2
        self.batch_size = int(np.clip(BATCH_VALUES // values, 1, _MOST_SPHERES))
        self.work_per_sphere = 2
        if isinstance(patterns.errors, TrialErrors):
            self.work_per_sphere = 1 if patterns.noise.series or correlations else 2
            noise = SphereNoise(patterns.noise, spheres, dtype, advance, correlations)
            self._trials = SpherePatterns(patterns.betas, noise, spheres.slot_of, self._remove_mean)
        else:
            self._voxel_of, self._by_voxel = spheres.voxel_of(), patterns.betas[0].T.copy()

    def __call__(self, batch: slice) -> SphereRdms:
        spheres, errors = self._spheres.take(batch), self._patterns.errors
        if isinstance(errors, TrialErrors):
            return SphereRdms(paired_trial_distances(self._trials.whitened(spheres)[:, 0], errors))
        return SphereRdms(np.where(errors.estimable, self._correlations(spheres.slots), np.nan))

    def _correlations(self, slots: Array) -> Array:
        noise, inside = self._patterns.noise, slots != NO_SLOT
        voxels = self._voxel_of[np.where(inside, slots, slots[:, :1])]
        if noise.series:
            return self._one_by_one(voxels, inside)
        means, inside = self._by_voxel[voxels].mT, inside[:, None]
        if self._remove_mean:
            means = means - means.mean(-1, keepdims=True, where=inside)
        if noise.variance is not None:
            means = means / np.sqrt(noise.variance[voxels])[:, None]
        return correlation_distances(means, inside)

    def _one_by_one(self, voxels: Array, inside: Array) -> Array:
        distances = np.full((len(voxels), count_pairs(self._by_voxel.shape[1])), np.nan)
        for row, padded, used in zip(distances, voxels, inside, strict=True):
            sphere = self._patterns.take(padded[used])
            with suppress(np.linalg.LinAlgError):
                row[:] = region_correlations(sphere.betas[0], sphere.noise, self._remove_mean)[0]
        return distances
