"""Patterns with a known geometry, and noise with a known covariance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import distances_to_moment
from wuc_cli.settings import NoiseSettings


def matrix_root(covariance: Array) -> Array:
    """The symmetric square root, with rounding's negative eigenvalues taken as 0."""
    values, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(values, 0)) @ directions.T


def model_factor(model: Array) -> Array:
    """(K, rank) F with FFᵀ the second moment of the model RDM scaled to unit norm."""
    values, directions = np.linalg.eigh(distances_to_moment(model / np.linalg.norm(model)))
    kept = values > 1e-10 * values[-1]
    return directions[:, kept] * np.sqrt(values[kept])


def true_patterns(factor: Array, n_voxels: int, count: int, rng: np.random.Generator) -> Array:
    """(count, K, P) random patterns U whose second moment UUᵀ/P is exactly FFᵀ."""
    draws = rng.standard_normal((count, n_voxels, factor.shape[1]))
    frames, triangles = np.linalg.qr(draws)
    frames *= np.sign(np.einsum("nii->ni", triangles))[:, None]  # QR's own signs are not random
    return np.sqrt(n_voxels) * factor @ frames.mT


def box_shape(n_voxels: int) -> tuple[int, int, int]:
    """The nearly cubic box that the voxels fill, first axis first."""
    side = math.ceil(round(n_voxels ** (1 / 3), 9))
    width = math.ceil(math.sqrt(n_voxels / side))
    return side, width, math.ceil(n_voxels / (side * width))


def white_noise(size: tuple[int, ...], settings: NoiseSettings, rng: np.random.Generator) -> Array:
    """Independent values of variance 1."""
    dof = settings.distribution_dof
    if settings.distribution == "t":
        return rng.standard_t(dof, size) * np.sqrt((dof - 2) / dof)
    if settings.distribution == "chi2":
        return (rng.chisquare(dof, size) - dof) / np.sqrt(2 * dof)
    return rng.standard_normal(size)


@dataclass(frozen=True)
class NoiseSampler:
    """Noise of variance 1 on a box of voxels, with the covariance exp(−distance² / kernel)."""

    shape: tuple[int, int, int]
    settings: NoiseSettings

    @cached_property
    def _roots(self) -> list[Array]:
        steps = (np.subtract.outer(np.arange(size), np.arange(size)) for size in self.shape)
        return [matrix_root(np.exp(-(step**2) / self.settings.spatial_kernel)) for step in steps]

    def draw(self, leading: tuple[int, ...], rng: np.random.Generator) -> Array:
        """(…, voxels) independent noise images."""
        return self.smooth(white_noise((*leading, math.prod(self.shape)), self.settings, rng))

    def smooth(self, images: Array) -> Array:
        if not self.settings.spatial_kernel:
            return images
        (nx, ny, nz), (x, y, z) = self.shape, self._roots
        smoothed = y @ (images.reshape(-1, nx) @ x).reshape(-1, ny, nx)
        return (z @ smoothed.reshape(-1, nz, ny * nx)).reshape(images.shape)
