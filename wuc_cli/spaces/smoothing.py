"""Gaussian smoothing that takes in only the channels that have a value.

Each value becomes Σ w·x / Σ w over the known channels, so none leaks out of a mask, and none is
pulled towards 0 at its edge.
"""

from collections.abc import Callable

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError
from wuc_cli.spaces.surfaces.mesh import Mesh
from wuc_cli.threads import parallel_map

_SIGMAS_A_WIDTH = 1 / np.sqrt(8 * np.log(2))
_MESH_REACH, _GRID_REACH = 3.0, 4.0  # in standard deviations
_CENTRES_AT_ONCE = 2048
_MOST_SHEAR = 0.02  # the cosine of the angle between two axes


def _normalised(blur: Callable[[Array], Array], values: Array) -> Array:
    totals, weights = blur(np.nan_to_num(values)), blur((~np.isnan(values)).astype(float))
    return totals / np.where(weights > 0, weights, np.nan)


def smoothed_on_grid(values: Array, coordinates: Array, affine: Array, fwhm: float) -> Array:
    """(maps, V) values at the (V, 3) voxel `coordinates`, smoothed by `fwhm` millimetres."""
    from scipy.ndimage import gaussian_filter

    sides = np.linalg.norm(affine[:3, :3], axis=0)
    axes = affine[:3, :3] / sides
    if np.abs(axes.T @ axes - np.eye(3)).max() > _MOST_SHEAR:
        raise InputError("--smooth needs a grid with right angles. Resample the maps to one.")
    places = coordinates - coordinates.min(0)
    box, sigmas = places.max(0) + 1, fwhm * _SIGMAS_A_WIDTH / sides
    radii = np.minimum(np.ceil(_GRID_REACH * sigmas), box).astype(int).tolist()

    def blur(row: Array) -> Array:
        volume = np.zeros(box)
        volume[tuple(places.T)] = row
        return gaussian_filter(volume, sigmas, mode="constant", radius=radii)[tuple(places.T)]

    smoothed = np.array(parallel_map(lambda row: _normalised(blur, row), values))
    return np.where(np.isnan(values), np.nan, smoothed)


def smoothed_on_mesh(values: Array, vertices: Array, mesh: Mesh, fwhm: float) -> Array:
    """(maps, V) values at the `vertices`, weighted by their areas and distances along the mesh."""
    from scipy.sparse import csr_array

    from wuc_cli.spaces.surfaces.geodesics import Geodesics

    sigma, geodesics = fwhm * _SIGMAS_A_WIDTH, Geodesics(mesh)
    members = np.full((len(mesh), 1), -1)
    members[vertices, 0] = np.arange(len(vertices))
    # A vertex of no triangle has no area, and keeps its value.
    areas, smoothed = np.maximum(mesh.areas[vertices], 1e-12), np.empty(values.shape)
    known = np.c_[np.nan_to_num(values).T, ~np.isnan(values).T]
    for start in range(0, len(vertices), _CENTRES_AT_ONCE):
        centres = vertices[start : start + _CENTRES_AT_ONCE]
        counts, near, distances = geodesics.discs(
            centres, members, _MESH_REACH * sigma, len(vertices)
        )
        weights = np.exp(-0.5 * (distances / sigma) ** 2) * areas[near]
        kernel = csr_array(
            (weights, near, np.r_[0, counts.cumsum()]), (len(centres), len(vertices))
        )
        totals, shares = np.split((kernel @ known).T, 2)
        smoothed[:, start : start + len(centres)] = totals / np.where(shares > 0, shares, np.nan)
    return np.where(np.isnan(values), np.nan, smoothed)
