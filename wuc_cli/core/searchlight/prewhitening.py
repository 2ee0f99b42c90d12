"""Prewhitening in every sphere, by the compiled kernels."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.distances.patterns import VoxelNoise
from wuc_cli.core.distances.prewhitening import SINGULAR_PIVOT, shrinkage_from_sums
from wuc_cli.core.searchlight import kernels
from wuc_cli.core.searchlight.correlations import Correlations
from wuc_cli.core.searchlight.layout import (
    BLOCK,
    DEPTH,
    FAMILY,
    PANEL,
    STRIP,
    Products,
    SlotPatterns,
    Spheres,
    Table,
    TileScratch,
    Workspace,
    aligned,
    family_capacity,
    rounded_up,
)
from wuc_cli.core.searchlight.neighbours import Neighbours
from wuc_cli.core.searchlight.sums import no_products
from wuc_cli.threads import parallel_map

_VOXELS_A_TASK = 1024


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
        self.dtype, self._dof = dtype, noise.dof or 1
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

    def table(self) -> Table:
        if self._correlations:
            return self._correlations.table()
        return Table(np.zeros(0, self.dtype), np.zeros(1, np.int64), np.zeros(0, np.int32))

    def scratch(self, most: int) -> TileScratch:
        tile_of = np.zeros(self._correlations.n_blocks if self._correlations else 0, np.int64)
        firsts, places = np.empty((2, most + 1), np.int64)
        return TileScratch(tile_of, firsts, places, np.zeros(most + BLOCK, np.int32))

    @property
    def shrinks_alike(self) -> bool:
        return self._correlations is None or self._shrinkage != "auto"

    def shrinkages(self, spheres: Neighbours) -> Array:
        if self._correlations is None:
            return np.ones(len(spheres.counts))
        if self._shrinkage != "auto":
            return np.full(len(spheres.counts), self._shrinkage)
        side, sums = spheres.slots.shape[1] + BLOCK, np.empty((2, len(spheres.counts)))
        work, scratch = np.empty(side * side, self.dtype), self.scratch(side)
        for index, power in enumerate((2, 1)):
            table = self._correlations.table(index)
            kernels.sum_tiles(
                spheres.slots, spheres.counts, table, power, work, side, scratch, sums[index]
            )
        return shrinkage_from_sums(sums[0], sums[1], self._correlations.n_times, self._dof)


class SpherePatterns:
    """(M, rows, P) patterns, laid out so that any sphere's can be prewhitened."""

    def __init__(self, betas: Array, noise: SphereNoise, slot_of: Array, remove_mean: bool) -> None:
        self._noise, self._rooms = noise, threading.local()
        self._shape = n_runs, per_run = len(betas), betas.shape[1]
        width = rounded_up(n_runs * per_run, STRIP)
        by_slot = aligned(len(noise.scales) * width, noise.dtype)
        self._patterns = SlotPatterns(by_slot, noise.scales, width, remove_mean)
        rows, by_voxel = by_slot.reshape(-1, width), betas.reshape(n_runs * per_run, -1).T

        def fill(start: int) -> None:
            part = slice(start, start + _VOXELS_A_TASK)
            rows[slot_of[part], : by_voxel.shape[1]] = by_voxel[part]

        parallel_map(fill, range(0, len(slot_of), _VOXELS_A_TASK))

    def sums(self, spheres: Neighbours, plan: Products) -> Array:
        """(spheres, `plan.size`) means over voxels of the planned products; NaN where singular."""
        sums = np.empty((len(spheres.counts), plan.size), self._noise.dtype)
        sums[self._run(spheres, plan, sums, np.empty((0, 0, 0)))] = np.nan
        return sums

    def whitened(self, spheres: Neighbours) -> Array:
        """(spheres, M, rows, most voxels) prewhitened patterns over √P; NaN where singular.

        Only their sums of products have a meaning: the columns are not the voxels in their order.
        """
        n_spheres, most, dtype = len(spheres.counts), int(spheres.counts.max()), self._noise.dtype
        whitened = np.zeros((n_spheres, most, self._shape[0] * self._shape[1]))
        plan, sums = no_products(*self._shape, dtype), np.empty((n_spheres, 0), dtype)
        whitened[self._run(spheres, plan, sums, whitened)] = np.nan
        return whitened.mT.reshape(n_spheres, *self._shape, most)

    def _run(self, spheres: Neighbours, plan: Products, sums: Array, whitened: Array) -> Array:
        """Which spheres are singular."""
        noise, (n_spheres, most) = self._noise, spheres.slots.shape
        capacity, families = family_capacity(most, self._patterns.width), spheres.families
        # A sphere's own mean or shrinkage enters every entry, which leaves nothing to share.
        if (
            families is None
            or capacity == most
            or self._patterns.remove_mean
            or not noise.shrinks_alike
        ):
            capacity, families = most, FAMILY * np.arange(n_spheres)
        weights, pivots = (1 - noise.shrinkages(spheres)).astype(noise.dtype), np.empty(n_spheres)
        # Each thread keeps its room, since fresh memory takes as long as a small batch's work.
        rooms, key = vars(self._rooms), (most, capacity, plan.size)
        if rooms.get("key") != key:
            rooms.update(key=key, workspace=self._workspace(most, capacity, plan))
        kernels.whiten_spheres(
            Spheres(spheres.slots, spheres.counts, families, weights),
            noise.table(),
            self._patterns,
            plan,
            rooms["workspace"],
            noise.scratch(capacity),
            sums,
            whitened,
            pivots,
        )
        return ~(pivots >= SINGULAR_PIVOT)

    def _workspace(self, most: int, capacity: int, plan: Products) -> Workspace:
        dtype, width = self._noise.dtype, self._patterns.width
        n_levels, padded = 1 + (DEPTH if capacity > most else 1), capacity + 2 * PANEL
        white_stride = rounded_up(plan.total_row + plan.side, 32) + 16

        def levels(size: int) -> Array:
            size = rounded_up(size, 16)
            return aligned(n_levels * size, dtype).reshape(n_levels, size)

        return Workspace(
            capacity=capacity,
            marks=np.zeros(len(self._noise.scales), np.uint8),
            united=np.empty(FAMILY * most, np.int32),
            holders=np.empty((n_levels, capacity), np.uint8),
            sources=np.empty(padded, np.int32),
            chunks=np.empty((3, padded), np.int64),
            lanes=np.zeros(padded, np.int32),
            nodes=np.zeros((n_levels, 5), np.int64),
            pivots=np.empty(n_levels),
            matrices=levels(padded * (padded + STRIP + 32)),
            strips=levels(padded * width),
            inverses=np.empty(padded, dtype),
            mean=aligned(width, dtype),
            white=aligned(most * white_stride, dtype),
            white_stride=white_stride,
            sums=levels(plan.size),
        )
