"""Distances in batches of spheres. `estimate_region` is the simple form of this."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.pcm import sufficient_statistics
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.sigma_k_from_data import complete_sigma_ks
from wuc_cli.core.distances.crossnobis import (
    centre_runs,
    combine_runs,
    estimate_distances,
)
from wuc_cli.core.distances.patterns import Patterns
from wuc_cli.core.distances.region import (
    RegionEstimate,
    RunProducts,
    estimate_from_products,
    estimate_from_whitened,
    products_by_run_pair,
)
from wuc_cli.core.distances.significance import DistanceTests
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.searchlight.correlations import Correlations
from wuc_cli.core.searchlight.mean_z import SphereSamples
from wuc_cli.core.searchlight.neighbours import Neighbours
from wuc_cli.core.searchlight.other_runs import LowRankDistances
from wuc_cli.core.searchlight.prewhitening import SphereNoise, SpherePatterns
from wuc_cli.core.searchlight.results import SphereRdms
from wuc_cli.core.searchlight.slabs import BATCH_VALUES
from wuc_cli.core.searchlight.sums import SphereSums
from wuc_cli.settings import RdmSettings

_MOST_SPHERES = 1024


def _sums_for(errors: ErrorStructure, settings: RdmSettings, dtype: Any) -> SphereSums | None:
    """The sums that give these distances, or None where the prewhitened patterns are needed."""
    if settings.sigma_k != "data":
        return SphereSums(errors, dtype) if SphereSums.suit(errors) else None
    # One Σ_K for all runs of a complete design makes all pairs of runs weigh the same.
    equal = replace(errors, weighting="equal")
    return SphereSums(equal, dtype, with_own=True) if errors.present.all() else None


class SphereEstimator:
    """Prepares the noise once, then estimates any batch of the spheres, from any thread.

    `advance` is told of each share of the preparation that is done; it is half the work, if any.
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
        stats: bool = False,
    ) -> None:
        self._spheres, self._settings, self._dtype, self._pcm = spheres, settings, dtype, pcm
        errors = self._errors = patterns.errors
        self._by_run_pair = patterns if patterns.noise.origin == "other runs" else None
        self._tests = DistanceTests(errors) if stats else None
        self._sums = (
            None if pcm or stats or self._by_run_pair else _sums_for(errors, settings, dtype)
        )
        values = count_pairs(errors.n_conditions)
        if self._by_run_pair:
            values = values * errors.n_runs**2 // 4 + errors.n_conditions * spheres.slots.shape[1]
        elif self._sums:
            values = max(values, self._sums.plan.size // 4)
        else:
            values += errors.present.size * spheres.slots.shape[1]
        if stats:
            side = min(errors.present.size, spheres.slots.shape[1])
            values += errors.present.size * (spheres.slots.shape[1] + errors.n_conditions) + side**2
        self.batch_size = int(np.clip(BATCH_VALUES // values, 1, _MOST_SPHERES))
        self.work_per_sphere = 1 if patterns.noise.series or correlations else 2
        self._low_rank, most = None, spheres.slots.shape[1]
        if self._by_run_pair and not stats and LowRankDistances.suit(patterns, most, settings):
            self._low_rank = LowRankDistances(patterns, most, dtype)
            self.batch_size = self._low_rank.batch_size
        if self._by_run_pair is None:
            betas = patterns.betas
            rows = self._sums.rows(betas) if self._sums else centre_runs(betas, errors.present)
            noise = SphereNoise(patterns.noise, spheres, dtype, advance, correlations)
            self._patterns = SpherePatterns(rows, noise, spheres.slot_of, settings.remove_mean)

    def __call__(self, batch: slice) -> SphereRdms:
        spheres, errors = self._spheres.take(batch), self._errors
        if self._sums:
            return self._from_sums(self._sums, self._patterns.sums(spheres, self._sums.plan))
        if self._low_rank:
            return SphereRdms(self._low_rank(spheres))
        samples = SphereSamples(errors, self._tests, spheres.counts) if self._tests else None
        estimate_by: Callable[[ErrorStructure], Array]
        if self._by_run_pair:
            by_pair = self._products_by_run_pair(self._by_run_pair, spheres, samples)
            rdms, estimate_by = self._from_products(by_pair), partial(combine_runs, by_pair)
        else:
            whitened = self._patterns.whitened(spheres)
            rdms, estimate_by = self._from_whitened(whitened), partial(estimate_distances, whitened)
            if samples:
                samples.add(whitened, range(errors.n_runs))
        return replace(rdms, mean_z=samples.mean_z(estimate_by)) if samples else rdms

    def _from_sums(self, planned: SphereSums, sums: Array) -> SphereRdms:
        distances, errors = planned.distances(sums), self._errors
        if self._settings.sigma_k != "data":
            return SphereRdms(distances)
        sigma_ks, valid = complete_sigma_ks(planned.own_distances(sums))
        distances[~valid] = np.nan
        design = errors.present, errors.estimator, errors.weighting
        sphere_errors = [
            ErrorStructure(sigma_k, *design) if is_valid else errors
            for sigma_k, is_valid in zip(sigma_ks[:, None], valid.tolist(), strict=True)
        ]
        return SphereRdms(distances, sphere_errors)

    def _from_whitened(self, whitened: Array) -> SphereRdms:
        errors = self._errors
        if self._settings.sigma_k != "data":
            pcm = sufficient_statistics(whitened, errors) if self._pcm else None
            return SphereRdms(estimate_distances(whitened, errors), None, pcm)
        found = self._one_by_one(
            lambda index: estimate_from_whitened(whitened[index], errors, self._settings),
            len(whitened),
        )
        if self._pcm and found.own_errors:
            moments, totals = zip(
                *map(sufficient_statistics, whitened, found.own_errors), strict=True
            )
            return replace(found, pcm=(np.array(moments), np.array(totals)))
        return found

    def _products_by_run_pair(
        self, patterns: Patterns, spheres: Neighbours, samples: SphereSamples | None
    ) -> RunProducts:
        spheres, voxels = spheres.compact()
        patterns = patterns.take(voxels)
        betas = centre_runs(patterns.betas, self._errors.present)

        def whiten(runs: tuple[int, int]) -> Array:
            noise = SphereNoise(patterns.noise_without(runs), spheres, self._dtype)
            both = SpherePatterns(
                betas[list(runs)], noise, spheres.slot_of, self._settings.remove_mean
            )
            whitened = both.whitened(spheres)
            if samples:
                samples.add(whitened, runs)
            return whitened

        return products_by_run_pair(whiten, self._errors)

    def _from_products(self, products: RunProducts) -> SphereRdms:
        if self._settings.sigma_k != "data":
            return SphereRdms(combine_runs(products, self._errors))
        return self._one_by_one(
            lambda index: estimate_from_products(products.of(index), self._errors, self._settings),
            len(products.own),
        )

    def _one_by_one(self, estimate: Callable[[int], RegionEstimate], count: int) -> SphereRdms:
        distances = np.full((count, count_pairs(self._errors.n_conditions)), np.nan)
        errors = [self._errors] * count
        for index in range(count):
            try:
                found = estimate(index)
            except np.linalg.LinAlgError:
                continue
            distances[index], errors[index] = found.distances, found.errors
        return SphereRdms(distances, errors)
