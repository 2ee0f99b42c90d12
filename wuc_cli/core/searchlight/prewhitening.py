"""Prewhitening in every sphere, by the compiled kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.distances.patterns import VoxelNoise
from wuc_cli.core.distances.prewhitening import SINGULAR_PIVOT, shrinkage_from_sums
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.searchlight import kernels
from wuc_cli.core.searchlight.correlations import Correlations, aligned
from wuc_cli.core.searchlight.kernels import BLOCK, STRIP
from wuc_cli.core.searchlight.neighbours import Neighbours
from wuc_cli.threads import parallel_map

_VOXELS_A_TASK = 1024


def _rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class SphereNoise:
    """The voxels' noise for a set of spheres: each voxel's scale, and the tiles of correlations.

    `correlations` stand for the noise's series, where these were summed as they were read.
    """

    def __init__(
        self,
        noise: VoxelNoise,
        neighbours: Neighbours,
        dtype: Any,
        advance: Callable[[float], None] = lambda _: None,
        correlations: Correlations | None = None,
    ) -> None:
        self.dtype, self._most, self._dof = dtype, neighbours.slots.shape[1], noise.dof or 1
        self._shrinkage, self._correlations = noise.shrinkage, correlations
        variance = noise.variance
        if variance is None and noise.series:
            squares = [np.einsum("tp,tp->p", s, s, dtype=float) for s in noise.series]
            variance = np.sum(squares, 0) / self._dof
        self.scales = np.zeros(neighbours.n_slots, dtype)
        self.scales[neighbours.slot_of] = 1 if variance is None else variance**-0.5
        if variance is None or noise.shrinkage == 1:
            return
        lengths = np.sqrt(variance * self._dof)
        if correlations:
            correlations.rescale(neighbours.slot_of, lengths)
        elif noise.series:
            self._correlations = Correlations(neighbours, lengths, dtype, noise.shrinkage == "auto")
            for run in noise.series:
                self._correlations.add(run)
                advance(1 / len(noise.series))

    def table(self) -> kernels.Table:
        if self._correlations:
            return self._correlations.table()
        return np.zeros(0, self.dtype), np.zeros(1, np.int64), np.zeros(0, np.int32)

    def scratch(self) -> kernels.Scratch:
        tile_of = np.empty(self._correlations.n_blocks if self._correlations else 0, np.int64)
        firsts, places = np.empty((2, self._most + 1), np.int64)
        return tile_of, firsts, places, np.zeros(self._most + BLOCK, np.int32)

    def shrinkages(self, spheres: Neighbours) -> Array:
        if self._correlations is None:
            return np.ones(len(spheres.counts))
        if self._shrinkage != "auto":
            return np.full(len(spheres.counts), self._shrinkage)
        side, sums = spheres.slots.shape[1] + BLOCK, np.empty((2, len(spheres.counts)))
        work, scratch = np.empty(side * side, self.dtype), self.scratch()
        for index, power in enumerate((2, 1)):
            table = self._correlations.table(index)
            kernels.sum_tiles(
                spheres.slots, spheres.counts, table, power, work, side, scratch, sums[index]
            )
        return shrinkage_from_sums(sums[0], sums[1], self._correlations.n_times, self._dof)


class SpherePatterns:
    """(M, rows, P) patterns, laid out so that any sphere's can be prewhitened."""

    def __init__(self, betas: Array, noise: SphereNoise, slot_of: Array, remove_mean: bool) -> None:
        self._noise, self._remove_mean = noise, remove_mean
        self._shape = n_runs, per_run = betas.shape[:2]
        self._width = _rounded_up(n_runs * per_run, BLOCK)
        self._by_slot = aligned(len(noise.scales) * self._width, noise.dtype)
        rows = self._by_slot.reshape(-1, self._width)
        by_voxel = betas.reshape(n_runs * per_run, -1).T

        def fill(start: int) -> None:
            part = slice(start, start + _VOXELS_A_TASK)
            rows[slot_of[part], : by_voxel.shape[1]] = by_voxel[part]

        parallel_map(fill, range(0, len(slot_of), _VOXELS_A_TASK))

    def products(self, spheres: Neighbours, unbiased: bool) -> Array:
        """(spheres, pairs) of Σ δ_m·δ_n / P, for rows that are differences from one condition."""
        products = np.empty((len(spheres.counts), count_pairs(self._shape[1] + 1)))
        singular = self._run(spheres, unbiased, products, np.empty((0, 0, 0)))
        products[singular] = np.nan
        return products

    def whitened(self, spheres: Neighbours) -> Array:
        """(spheres, M, rows, most voxels) prewhitened patterns over √P; NaN where singular."""
        n_spheres, most = len(spheres.counts), int(spheres.counts.max())
        whitened = np.zeros((n_spheres, most, self._shape[0] * self._shape[1]))
        whitened[self._run(spheres, False, np.empty((0, 0)), whitened)] = np.nan
        return whitened.mT.reshape(n_spheres, *self._shape, most)

    def _run(self, spheres: Neighbours, unbiased: bool, products: Array, whitened: Array) -> Array:
        dtype, side = self._noise.dtype, _rounded_up(self._shape[1], BLOCK)
        n_columns = _rounded_up(spheres.slots.shape[1], BLOCK)
        # An odd number of cache lines a column spreads the columns over the whole cache.
        stride = _rounded_up(n_columns + self._width + side + STRIP, 32) + 16
        pivots = np.empty(len(spheres.counts))
        kernels.whiten_spheres(
            spheres.slots,
            spheres.counts,
            self._noise.table(),
            (1 - self._noise.shrinkages(spheres)).astype(dtype),
            self._by_slot,
            self._noise.scales,
            self._shape,
            self._remove_mean,
            unbiased,
            aligned(n_columns * stride, dtype),
            stride,
            self._noise.scratch(),
            (
                np.empty(self._width, dtype),
                np.empty(n_columns, dtype),
                np.empty(side * side, dtype),
            ),
            products,
            whitened,
            pivots,
        )
        return ~(pivots >= SINGULAR_PIVOT)
