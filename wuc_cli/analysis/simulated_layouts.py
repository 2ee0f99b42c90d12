"""Where a simulated study's channels lie: in boxes of voxels, or in discs on a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.simulation.sampling import NoiseSampler, box_shape, white_noise
from wuc_cli.errors import InputError, counted
from wuc_cli.formats.numpy_files import check_fits
from wuc_cli.settings import NoiseSettings
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.geodesics import Geodesics
from wuc_cli.spaces.surfaces.mesh import Mesh
from wuc_cli.spaces.surfaces.structures import VertexSpace
from wuc_cli.spaces.volume import VolumeSpace

_VOXEL_MM = 3.0


@dataclass(frozen=True)
class Layout:
    """`channels` have data, and `regions` (regions, P) are positions among them.

    `draw` gives so many independent (channels,) images of noise with variance 1.
    """

    space: Space
    channels: Array
    regions: Array
    draw: Callable[[int, np.random.Generator], Array]


def in_boxes(n_regions: int, n_voxels: int, noise: NoiseSettings) -> Layout:
    """One box of voxels on top of another."""
    nx, ny, nz = box_shape(n_voxels)
    space = VolumeSpace((nx, ny, nz * n_regions), np.diag([_VOXEL_MM] * 3 + [1.0]))
    sampler = NoiseSampler(space.shape, noise)
    channels = np.add.outer(nx * ny * nz * np.arange(n_regions), np.arange(n_voxels)).ravel()
    regions = np.arange(len(channels)).reshape(n_regions, n_voxels)
    return Layout(space, channels, regions, lambda n, rng: sampler.draw((n,), rng)[:, channels])


def on_meshes(
    meshes: Sequence[Mesh], n_regions: int, n_vertices: int, noise: NoiseSettings
) -> Layout:
    """Noise at every vertex. The regions are discs, each as far as can be from those before it."""
    space, searches = VertexSpace.of_meshes(meshes), list(map(Geodesics, meshes))
    points = np.concatenate([mesh.points for mesh in meshes])
    regions, is_free = np.empty((n_regions, n_vertices), int), np.ones(space.size, bool)
    to_nearest_region = np.full(space.size, np.inf)
    centre = int(points[:, 0].argmin())  # on the side of the brain, where figures show it
    for region in regions:
        number = int(np.searchsorted(space.starts, centre, side="right")) - 1
        channels = np.arange(*space.starts[number : number + 2])
        members = np.where(is_free[channels], channels, -1)[:, None]
        disc = searches[number].discs(np.array([centre - channels[0]]), members, None, n_vertices)[
            1
        ]
        if len(disc) < n_vertices:
            raise InputError(
                f"{meshes[number].origin}: has no room for {counted(n_regions, 'region')} of "
                f"{counted(n_vertices, 'vertex')}. Give fewer --voxels."
            )
        region[:], is_free[disc] = disc, False
        to_nearest_region = np.minimum(
            to_nearest_region, np.linalg.norm(points - points[centre], axis=1)
        )
        has_room = np.add.reduceat(is_free, space.starts[:-1], dtype=int) >= n_vertices
        centre = int(
            (to_nearest_region * is_free * has_room.repeat(np.diff(space.starts))).argmax()
        )
    smooth = mesh_smoother(meshes, noise.spatial_kernel)

    def draw(count: int, rng: np.random.Generator) -> Array:
        return smooth(white_noise((count, space.size), noise, rng))

    return Layout(space, np.arange(space.size), regions, draw)


def mesh_smoother(meshes: Sequence[Mesh], kernel: float) -> Callable[[Array], Array]:
    """Smooths (n, V) white noise, so that it keeps its variance of 1.

    With d the geodesic distance in mean edge lengths, the weights are exp(−2d² / kernel), and the
    correlations about exp(−d² / kernel).
    """
    if not kernel:
        return lambda noise: noise
    from scipy.sparse import block_diag, csr_array

    blocks = []
    for mesh in meshes:
        n_weights = len(mesh) * min(15 * kernel, len(mesh))
        check_fits(int(40 * n_weights), "Smoothing the noise", "Give a smaller --spatial-kernel.")
        reach = 2 * np.sqrt(kernel) * mesh.spacing
        counts, vertices, distances = Geodesics(mesh).within(np.arange(len(mesh)), reach)
        starts = np.concatenate([[0], counts.cumsum()])
        weights = np.exp(-2 * (distances.astype(float) / mesh.spacing) ** 2 / kernel)
        weights /= np.repeat(np.sqrt(np.add.reduceat(weights**2, starts[:-1])), counts)
        blocks.append(csr_array((weights, vertices, starts), shape=(len(mesh),) * 2))
    matrix = block_diag(blocks, format="csr")
    return lambda noise: np.asarray(matrix @ noise.T).T
