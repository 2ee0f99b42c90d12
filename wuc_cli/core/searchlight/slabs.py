"""Cutting a brain into slabs that fit a budget of memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight.layout import DEPTH, family_capacity, rounded_up
from wuc_cli.errors import InputError, byte_size
from wuc_cli.settings import RdmSettings

BATCH_VALUES = 2**19  # of one batch of spheres' results
_THREAD_BYTES = 100 * BATCH_VALUES  # a batch with its temporaries
_PROGRAM_BYTES = 260 * 2**20  # Python and its libraries, while compiling the kernels
# With less shrinkage, Σ̃ may be so ill conditioned that single precision loses the fourth digit.
_LEAST_SINGLE_PRECISION_SHRINKAGE = 0.05


def precision_for(method: str, settings: RdmSettings) -> Any:
    shrinkage = settings.shrinkage if method == "multivariate" else 1
    single = shrinkage != "auto" and shrinkage >= _LEAST_SINGLE_PRECISION_SHRINKAGE
    return np.float32 if single else np.float64


@dataclass(frozen=True)
class Slab:
    """Ranges along the last axis: of the centres, and of the voxels that their spheres may use."""

    centres: range
    voxels: range


@dataclass(frozen=True)
class Footprint:
    """An upper estimate of the bytes that a searchlight holds, fitted to measured peaks.

    `reading_bytes` are what a voxel takes in the runs that are read at once. `held_times` count the
    time points that stay in memory: none where each run's correlations are summed as it is read.
    A slab ends at a multiple of `layers_together`.
    """

    n_betas: int
    held_times: int
    reading_bytes: int
    sphere_size: int
    n_tables: int
    item_bytes: int
    n_threads: int
    other_bytes: int
    layers_together: int = 1

    @property
    def fixed(self) -> int:
        capacity = family_capacity(self.sphere_size, self.n_betas)
        # A matrix with its patterns for each level of a family, and the prewhitened patterns.
        n_levels = 2 + (DEPTH if capacity > self.sphere_size else 1)
        room = n_levels * capacity * (capacity + self.n_betas) * self.item_bytes
        return _PROGRAM_BYTES + self.other_bytes + self.n_threads * (_THREAD_BYTES + room)

    @property
    def per_voxel(self) -> float:
        # A voxel's row of tiles covers about half the ball of twice the radius, in whole blocks.
        tiles = self.n_tables * (3.9 * self.sphere_size + 50 * self.sphere_size ** (1 / 3) + 200)
        computing = self.item_bytes * (tiles + 200 * bool(self.n_tables)) + 6 * self.sphere_size
        betas = self.item_bytes * 3.3 * self.n_betas
        if self.n_tables and not self.held_times:
            return computing + max(betas, self.reading_bytes + 8 * self.n_betas) + 200
        return max(self.reading_bytes, computing) + betas + self.item_bytes * self.held_times + 200


def plan_slabs(heights: Array, depth: int, footprint: Footprint, budget: int) -> list[Slab]:
    """The fewest slabs that fit. `heights` are the voxels' places along the last axis, and `depth`
    is how far along it a sphere reaches."""
    step = footprint.layers_together
    n_slices = rounded_up(int(heights.max()) + 1, step)
    below = np.concatenate([[0], np.bincount(heights, minlength=n_slices).cumsum()])

    def slab(start: int, stop: int) -> Slab:
        return Slab(range(start, stop), range(max(start - depth, 0), min(stop + depth, n_slices)))

    def size(start: int, stop: int) -> float:
        reach = slab(start, stop).voxels
        return footprint.fixed + footprint.per_voxel * (below[reach.stop] - below[reach.start])

    least = max(size(start, start + step) for start in range(0, n_slices, step))
    if least > budget:
        raise InputError(
            f"--memory {byte_size(budget)} is too little: even the thinnest slab takes about "
            f"{byte_size(least)}. Give --memory {least / 2**20 + 1:.0f}M or more, or use fewer "
            "--threads or a smaller radius."
        )
    slabs, start = [], int(heights.min()) // step * step
    while start < n_slices:
        stop = max(end for end in range(n_slices, start, -step) if size(start, end) <= budget)
        slabs.append(slab(start, stop))
        start = stop
    return slabs
