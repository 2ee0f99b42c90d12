"""A mesh as pixels: inflated, lit, and seen along an axis.

matplotlib sorts and draws each triangle as a polygon, which takes seconds for every view. Here a
view is rasterised once, and any number of maps are then looked up in it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.native.loop import Loop
from wuc_cli.spaces.surfaces.mesh import Mesh

_INFLATION = 0.075  # the smoothing's standard deviation, as a share of the mesh's length
_PIXELS = 720  # along that length
_draw_triangles = Loop(f"{__package__}.mesh_loop", "draw_triangles")


@dataclass(frozen=True)
class MeshView:
    """For each pixel: its vertex or −1, its light, and whether it lies in a sulcus."""

    vertices: Array
    light: Array
    in_sulcus: Array


@lru_cache(maxsize=2)
def side_views(mesh: Mesh) -> tuple[MeshView, MeshView]:
    """From the left and from the right. A flat mesh is seen from its two faces."""
    extents = np.ptp(mesh.points, axis=0)
    n_steps = 2 * (_INFLATION * extents.max() / mesh.spacing) ** 2
    inflated = Mesh(
        mesh.structure, _diffused(mesh, mesh.points, n_steps), mesh.triangles, mesh.origin
    )
    outward = np.sign(np.vdot(inflated.normals, inflated.points - inflated.points.mean(0)))
    gently = _diffused(mesh, mesh.points, n_steps / 8)
    height = outward * np.einsum("vi,vi->v", mesh.points - gently, mesh.normals)
    axis = int(extents.argmin()) if extents.min() < 0.1 * extents.max() else 0
    views = []
    for side in (-1, 1):
        rightward, upward = np.delete(np.eye(3), axis, 0) * [[side], [1]]
        axes = np.column_stack([rightward, -upward, side * np.eye(3)[axis]])
        places = inflated.points @ axes
        places = (places - places.min(0)) * (
            _PIXELS / max(np.ptp(places[:, :2], axis=0).max(), 1e-9)
        )
        light = 0.5 + 0.5 * np.abs(inflated.normals @ axes @ [0, -0.25, 0.968])
        vertices, shades = _rasterise(places, mesh.triangles, np.column_stack([light, height]))
        views.append(MeshView(vertices, shades[..., 0], shades[..., 1] < 0))
    return views[0], views[1]


def _diffused(mesh: Mesh, values: Array, n_steps: float) -> Array:
    """exp(n (A − I)) values, where A averages each vertex's neighbours.

    Its Chebyshev series, with Bessel functions as coefficients, needs only about 4√n terms.
    """
    from scipy.sparse import csr_array
    from scipy.special import ive

    loose = np.setdiff1d(np.arange(len(mesh)), mesh.triangles)
    starts, ends = np.concatenate([mesh.edges, np.column_stack([loose, loose])]).T
    averaging = csr_array((1 / np.bincount(starts)[starts], (starts, ends)), shape=(len(mesh),) * 2)
    n_steps, mean = min(n_steps, 1e4), values.mean(0)
    previous, term = values - mean, averaging @ (values - mean)
    total = ive(0, n_steps) * previous
    for order in range(1, int(4 * np.sqrt(n_steps)) + 6):
        total += 2 * ive(order, n_steps) * term
        previous, term = term, 2 * (averaging @ term) - previous
    return np.asarray(total + mean)


def _rasterise(places: Array, triangles: Array, shades: Array) -> tuple[Array, Array]:
    """Each pixel's nearest vertex and its (V, 2) `shades`, from (V, 3) column, row and nearness."""
    shape = int(places[:, 1].max()) + 2, int(places[:, 0].max()) + 2
    vertices, nearness = np.full(shape, -1, np.int32), np.full(shape, -1.0)
    blended = np.zeros((*shape, 2), np.float32)
    inputs = map(np.ascontiguousarray, (places, triangles, shades))
    _draw_triangles(*inputs, vertices, nearness, blended)
    return vertices, blended
