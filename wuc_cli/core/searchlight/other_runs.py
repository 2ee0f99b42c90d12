"""Distances where each pair of runs is prewhitened by the other runs, and these have few dof.

`products_by_run_pair` is the simple form of this.
"""

from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import centre_runs, combine_runs
from wuc_cli.core.distances.patterns import Patterns
from wuc_cli.core.distances.run_deviations import fit_runs, other_runs
from wuc_cli.core.pairs import moment_to_distances
from wuc_cli.core.searchlight import kernels
from wuc_cli.core.searchlight.layout import (
    BLOCK,
    DEPTH,
    FAMILY,
    PANEL,
    STRIP,
    SharedSums,
    aligned,
    rounded_up,
)
from wuc_cli.core.searchlight.neighbours import NO_SLOT, Neighbours
from wuc_cli.core.searchlight.slabs import BATCH_VALUES
from wuc_cli.settings import RdmSettings

_MOST_SPHERES = 4096  # a batch prepares all voxels that its spheres reach, so large ones pay
_LEAST_SHRINKAGE = 0.1  # the identity subtracts numbers that are 1/h times its result


def shared_sums(spheres: Neighbours) -> tuple[SharedSums, Array]:
    """The tree of these spheres' sums, and the voxels that its members count."""
    n_spheres = len(spheres.counts)
    keys = FAMILY * np.arange(n_spheres) if spheres.families is None else spheres.families
    sphere_of, columns = np.nonzero(spheres.slots != NO_SLOT)
    slots, members = np.unique(spheres.slots[sphere_of, columns], return_inverse=True)
    # A node is named by its first sphere and its level. A voxel goes to the highest that has it in
    # all spheres, and the first of these spheres lists it.
    nodes, named = np.full(len(members), -1), []
    for depth in range(DEPTH):
        branches = keys // (FAMILY >> depth)
        firsts = np.searchsorted(branches, branches)
        sizes = np.bincount(firsts)[firsts]
        named.append(np.unique(firsts) * DEPTH + depth)
        left = np.flatnonzero(nodes < 0)
        cells = firsts[sphere_of[left]] * len(slots) + members[left]
        _, cells, n_holders = np.unique(cells, return_inverse=True, return_counts=True)
        shared = left[n_holders[cells] == sizes[sphere_of[left]]]
        nodes[shared] = firsts[sphere_of[shared]] * DEPTH + depth
    listed = np.flatnonzero(nodes // DEPTH == sphere_of)
    listed = listed[np.argsort(nodes[listed], kind="stable")]
    names = np.sort(np.concatenate(named))
    starts = np.append(np.searchsorted(nodes[listed], names), len(listed))
    tree = SharedSums(1 + names % DEPTH, names % DEPTH == DEPTH - 1, starts, members[listed])
    return tree, spheres.voxel_of()[slots]


def _noise_contrasts(errors: ErrorStructure, runs: tuple[int, int]) -> Array:
    """(dof, M·K) contrasts of the other runs' betas whose scatter is that of their deviations."""
    others = other_runs(errors.n_runs, runs)
    units = np.eye(errors.present.size).reshape(*errors.present.shape, -1)
    fit = fit_runs(units[others], errors, others)
    _, lengths, directions = np.linalg.svd(fit.deviations, full_matrices=False)
    return (lengths[:, None] * directions)[: fit.dof]


class LowRankDistances:
    """The distances of any batch of spheres, by Woodbury's identity."""

    def __init__(self, patterns: Patterns, n_voxels: int, dtype: Any) -> None:
        errors = self._errors = patterns.errors
        self._dtype, self._shrinkage = dtype, float(patterns.noise.shrinkage)
        self._betas = patterns.betas
        self.batch_size = max(
            1, min(BATCH_VALUES // max(2 * errors.n_conditions**2, n_voxels), _MOST_SPHERES)
        )
        self._noise = {runs: _noise_contrasts(errors, runs) for runs in errors.run_pairs()}

    @staticmethod
    def suit(patterns: Patterns, n_voxels: int, settings: RdmSettings) -> bool:
        """Whether the identity holds its digits here, and is the cheaper way."""
        shrinkage, errors = patterns.noise.shrinkage, patterns.errors
        if shrinkage == "auto" or not _LEAST_SHRINKAGE <= shrinkage < 1:
            return False
        if settings.remove_mean or settings.sigma_k == "data":
            return False
        return (errors.n_runs - 1) * errors.n_conditions <= 1.5 * n_voxels

    def __call__(self, spheres: Neighbours) -> Array:
        errors, (tree, voxels) = self._errors, shared_sums(spheres)
        betas = centre_runs(self._betas.take(voxels, axis=2).astype(float), errors.present)
        betas = np.ascontiguousarray(betas.transpose(2, 0, 1))

        def products(*runs: int) -> Array:
            contrasts = self._noise[runs[0], runs[1]]
            moments = self._moments(betas, runs, contrasts, tree, len(spheres.counts))
            return moment_to_distances(moments) * len(contrasts)

        return combine_runs(products, errors) / (self._shrinkage * spheres.counts[:, None])

    def _moments(
        self,
        betas: Array,
        runs: tuple[int, ...],
        contrasts: Array,
        tree: SharedSums,
        n_spheres: int,
    ) -> Array:
        """(spheres, K, K) h·B_nΣ̃⁻¹B_mᵀ / dof of these two runs, from (voxels, M, K) betas."""
        n_noise, n_rows = rounded_up(len(contrasts), PANEL), 2 * betas.shape[2]
        size = rounded_up(n_noise + n_rows, BLOCK)
        deviations = betas.reshape(len(betas), -1) @ contrasts.T
        scales = np.vecdot(deviations, deviations)[:, None] ** -0.5
        rows = aligned(len(betas) * size, self._dtype).reshape(-1, size)
        np.multiply(deviations, scales, out=rows[:, : len(contrasts)])
        rows[:, n_noise : n_noise + n_rows] = betas[:, runs].reshape(-1, n_rows) * scales
        stride = rounded_up(size + STRIP - 16, 32) + 16
        levels = aligned((1 + DEPTH) * size * stride, self._dtype).reshape(1 + DEPTH, -1)
        levels[0, : n_noise * (stride + 1) : stride + 1] = self._shrinkage / (1 - self._shrinkage)
        moments, inverses = (
            np.empty((n_spheres, n_rows // 2, n_rows // 2)),
            np.empty(size, self._dtype),
        )
        kernels.eliminate_noise(rows, tree, n_noise, stride, levels, inverses, moments)
        return moments
