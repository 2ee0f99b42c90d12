"""A searchlight's discs on a mesh, over its own vertices or over the voxels beneath them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight.neighbours import NO_SLOT, Neighbours
from wuc_cli.errors import InputError
from wuc_cli.record import note, warn
from wuc_cli.settings import MAX_SPHERE_VOXELS, SphereSettings
from wuc_cli.spaces.neighbourhoods import Neighbourhoods
from wuc_cli.spaces.spheres import Ball
from wuc_cli.spaces.surfaces.geodesics import Geodesics
from wuc_cli.spaces.surfaces.mesh import Mesh
from wuc_cli.spaces.surfaces.patches import patch_slots
from wuc_cli.spaces.surfaces.structures import SurfaceSpace, VertexSpace
from wuc_cli.spaces.volume import VolumeSpace

RIBBON_POINTS = 6
_ROUNDING = 1e-6  # meshes are stored in single precision, and the radius is inclusive
_SAMPLED_DISCS = 300
_CHUNK_VALUES = 2**22
_LAYERS_A_STRUCTURE = 64
_NORMAL_MM = 4.0  # how far apart patches take the two banks of a sulcus to be, beyond their gap


@dataclass(frozen=True)
class _Sheet:
    """One mesh. At each vertex lie (V, k) `channels` of the data and a centre, or −1 for none."""

    geodesics: Geodesics
    channels: Array
    centres: Array


class _OnMeshes(Neighbourhoods):
    """What discs share, whatever lies at their vertices."""

    word = "disc"

    def __init__(self, settings: SphereSettings, sheets: list[_Sheet], n_channels: int) -> None:
        radius, unit = settings.length
        if unit != "mm":
            raise InputError(
                f"--radius {settings.radius}: a disc's radius is measured along the surface, in "
                "millimetres. Give one such as 10mm, or a count with --voxels N."
            )
        self._settings, self._sheets, self._n_channels = settings, sheets, n_channels
        self._radius = None if settings.voxels else radius * (1 + _ROUNDING)
        self.size = settings.voxels or max(map(self._sampled_size, sheets), default=1)

    def _sampled_size(self, sheet: _Sheet) -> int:
        vertices = np.flatnonzero(sheet.centres >= 0)
        sample = vertices[:: 1 + len(vertices) // _SAMPLED_DISCS]
        return int(self._search(sheet, sample, sheet.channels)[0].max(initial=1))

    def _search(self, sheet: _Sheet, vertices: Array, members: Array) -> tuple[Array, Array]:
        most = self._settings.voxels or MAX_SPHERE_VOXELS + 1
        counts, found, _ = sheet.geodesics.discs(vertices, members, self._radius, most)
        if counts.max(initial=0) > MAX_SPHERE_VOXELS:
            raise InputError(
                f"--radius {self._settings.radius}: a disc would have over {MAX_SPHERE_VOXELS:,} "
                "vertices or voxels, which is the limit. Give a smaller radius, or use `wuc rdm` "
                "with a mask."
            )
        return counts, found

    def _sets(self, centres: Array, channels: Array) -> Iterator[tuple[Array, Array, Array]]:
        """In chunks: positions in `centres`, the sets' counts, and members among `channels`."""
        position_of = np.full(self._n_channels + 1, -1, np.int32)
        position_of[channels] = np.arange(len(channels))
        for sheet in self._sheets:
            vertex_of = np.full(self.centre_space.size + 1, -1)
            vertex_of[sheet.centres] = np.arange(len(sheet.centres))
            rows, members = np.flatnonzero(vertex_of[centres] >= 0), position_of[sheet.channels]
            for part in np.array_split(rows, 1 + len(rows) * self.size // _CHUNK_VALUES):
                yield part, *self._search(sheet, vertex_of[centres[part]], members)

    def _group(self, centre_keys: Array, channel_keys: Array, vertex_layers: Array) -> None:
        """Fix the patches for the whole space, so that no result depends on the cut into slabs.

        A centre takes the layer of its patch, which lies `_spread` layers from its own at most.
        """
        self._centre_keys, self._channel_keys = centre_keys, channel_keys
        patches, has_layer = centre_keys // 8, vertex_layers >= 0
        sums = np.bincount(patches, vertex_layers * has_layer)
        means = np.rint(sums / np.maximum(np.bincount(patches, has_layer), 1))
        self._centre_layers = means.astype(int)[patches]
        self._spread = int(np.abs(self._centre_layers - vertex_layers)[has_layer].max(initial=0))

    def centre_layers(self, centres: Array) -> Array:
        return self._centre_layers[centres]

    def slots(self, channels: Array) -> Array:
        blocks, places = np.divmod(self._channel_keys[channels], 8)
        return np.unique(blocks, return_inverse=True)[1] * 8 + places

    def depth(self, channels: Array, centres: Array) -> int:
        layers, centre_layers, depth = self.layers(channels), self.centre_layers(centres), 0
        for rows, counts, members in self._sets(centres, channels):
            steps = layers[members] - np.repeat(centre_layers[rows], counts)
            depth = max(depth, int(np.abs(steps).max(initial=0)))
        return depth

    def around(self, centres: Array, channels: Array, slot_of: Array) -> tuple[Array, Neighbours]:
        centres = centres[np.argsort(self._centre_keys[centres])]
        short_slots = slot_of.astype(np.int32)
        chunks = list(self._sets(centres, channels))
        all_counts = np.zeros(len(centres), int)
        for rows, counts, _ in chunks:
            all_counts[rows] = counts
        slots = np.empty((len(centres), all_counts.max()), np.int32)
        while chunks:
            rows, counts, members = chunks.pop()
            padded = np.full((len(rows), slots.shape[1]), NO_SLOT, np.int32)
            padded[np.arange(slots.shape[1]) < counts[:, None]] = short_slots[members]
            padded.sort(axis=1)
            slots[rows] = padded
        return centres, Neighbours(slot_of, slots, all_counts, self._centre_keys[centres])


class Discs(_OnMeshes):
    """Discs of vertices, and spheres that stay within each subcortical structure.

    Layers are coronal slices, and each structure has its own.
    """

    def __init__(self, space: SurfaceSpace, settings: SphereSettings) -> None:
        self.centre_space = self._space = space
        places, self._usable = np.zeros((space.size, 6)), np.ones(space.size, bool)
        sheets, parts = [], space.split(np.arange(space.size))
        for structure, channels, indices in parts:
            if not structure.n_vertices:
                grid = space.voxel_grid()
                places[channels, :3] = grid.coordinates(indices) @ grid.affine[:3, :3].T
            elif mesh := structure.mesh:
                places[channels] = _places_on(mesh)[indices]
                if mesh.is_cortex is not None:
                    self._usable[channels] = mesh.is_cortex[indices]
                channel_at = np.full(len(mesh), -1)
                channel_at[indices] = channels
                sheets.append(_Sheet(Geodesics(mesh), channel_at[:, None], channel_at))
        super().__init__(settings, sheets, space.size)
        if space.grid:
            self._ball = Ball(settings, space.grid.affine[:3, :3], space.grid.shape)
            self.size = max(self.size, self._ball.size)
        heights = [places[channels, 1] for _, channels, _ in parts]
        self._layer_mm = max(max(map(np.ptp, heights)) / _LAYERS_A_STRUCTURE, 1e-3)
        self._layers, keys = np.empty(space.size, int), np.empty(space.size, np.int64)
        first_layer = first_key = 0
        for (_, channels, _), height in zip(parts, heights, strict=True):
            self._layers[channels] = first_layer + (height - height.min()) // self._layer_mm
            keys[channels] = first_key + patch_slots(places[channels])
            first_layer, first_key = (
                self._layers[channels].max() + 1,
                keys[channels].max() // 8 * 8 + 8,
            )
        self._group(keys, keys, self._layers)

    def usable(self, channels: Array) -> Array:
        for structure, _, _ in self._space.split(channels):
            if structure.n_vertices:
                self._space.mesh_of(structure, "a searchlight")
        if not self._usable[channels].any():
            raise InputError(
                f"{self._settings.mask}: has no vertex within the --cortex mask. Check both files."
            )
        return channels[self._usable[channels]]

    def layers(self, channels: Array) -> Array:
        return self._layers[channels]

    def depth(self, channels: Array, centres: Array) -> int:
        if self._radius is None:
            return super().depth(channels, centres)
        return (
            int(min(1.001 * self._radius / self._layer_mm, _LAYERS_A_STRUCTURE)) + 1 + self._spread
        )

    def _sets(self, centres: Array, channels: Array) -> Iterator[tuple[Array, Array, Array]]:
        yield from super()._sets(centres, channels)
        for structure, positions, voxels in self._space.split(channels):
            if structure.n_vertices or not len(
                rows := np.flatnonzero(np.isin(centres, channels[positions]))
            ):
                continue
            coordinates = self._space.voxel_grid().coordinates(voxels)
            in_structure = np.searchsorted(channels[positions], centres[rows])
            spheres = self._ball.neighbours(coordinates, in_structure, positions)
            yield rows, spheres.counts, spheres.slots[spheres.slots != NO_SLOT]


class Ribbons(_OnMeshes):
    """For each disc, the voxels that lie between the white and the pial surface beneath it.

    Layers are the slices along the grid's last axis, as for spheres.
    """

    def __init__(self, grid: VolumeSpace, meshes: Sequence[Mesh], settings: SphereSettings) -> None:
        self._grid, self._meshes = grid, meshes
        self.centre_space = space = VertexSpace.of_meshes(meshes)
        sheets = [
            _Sheet(Geodesics(mesh), _voxels_beneath(mesh, grid), start + np.arange(len(mesh)))
            for start, mesh in zip(space.starts, meshes, strict=False)
        ]
        super().__init__(settings, sheets, grid.size)
        self._beneath = np.concatenate([sheet.channels for sheet in sheets])
        places = np.concatenate([_places_on(mesh) for mesh in meshes])
        # A voxel takes the place of one of its vertices, so that its block follows the cortex.
        voxels, firsts = np.unique(self._beneath, return_index=True)
        voxel_keys = np.zeros(grid.size + 1, np.int32)
        voxel_keys[voxels] = patch_slots(places[firsts // RIBBON_POINTS])
        self._group(patch_slots(places), voxel_keys, self.layers(self._beneath.max(1)))

    def usable(self, channels: Array) -> Array:
        channels = np.intersect1d(channels, self._beneath)
        self.check_covered(channels)
        return channels

    def check_covered(self, channels: Array) -> None:
        """Space codes in meshes mislead, so only the overlap shows a mesh from another space."""
        for mesh, sheet in zip(self._meshes, self._sheets, strict=True):
            covered = int(np.isin(sheet.channels, channels).any(1).sum())
            n_cortex = len(mesh) if mesh.is_cortex is None else int(mesh.is_cortex.sum())
            if not covered:
                raise InputError(
                    f"{mesh.origin}: does not overlap the data in the mask. It must be in the "
                    f"space of {self._grid.origin}. Give a first level in the subject's own "
                    "space, such as fMRIPrep's T1w, and only the hemispheres that it covers."
                )
            if covered < n_cortex / 2:
                warn(
                    f"{mesh.origin}: over half of its vertices lie outside the data or their "
                    "mask. Unless these cover only part of the brain, the surfaces are in another "
                    "space, and the maps are wrong. View the surfaces over one of the images."
                )
            if mesh.is_cortex is None:
                note("With no --cortex mask, the medial wall counts as cortex.")

    def centres_over(self, channels: Array) -> Array:
        return np.flatnonzero(np.isin(self._beneath, channels).any(1))

    def layers(self, channels: Array) -> Array:
        return channels // (self._grid.shape[0] * self._grid.shape[1])

    def depth(self, channels: Array, centres: Array) -> int:
        if self._radius is None:
            return super().depth(channels, centres)
        # No voxel is farther than the radius, half of two thicknesses, and the rounding.
        slices_a_mm = np.linalg.inv(self._grid.affine)[2, :3]
        thickness = max(np.abs(_steps(mesh) @ slices_a_mm).max() for mesh in self._meshes)
        reach = self._radius * np.linalg.norm(slices_a_mm) + thickness
        return int(min(reach, self._grid.shape[2])) + 1 + self._spread


def _places_on(mesh: Mesh) -> Array:
    """(V, 6) positions and scaled normals, which are close only for vertices on the same bank."""
    return np.hstack([mesh.points, _NORMAL_MM * mesh.normals])


def _steps(mesh: Mesh) -> Array:
    if mesh.white_to_pial is None:
        raise InputError(
            f"{mesh.origin}: --surface is for data on the surface, but these data are volumes. "
            "Give the subject's --white MESH… and --pial MESH…, between which the voxels are taken."
        )
    return mesh.white_to_pial


def _voxels_beneath(mesh: Mesh, grid: VolumeSpace) -> Array:
    """(V, 6): the voxels nearest to evenly spaced points from white to pial; −1 for none."""
    depths = np.linspace(-0.5, 0.5, RIBBON_POINTS)[:, None]
    points, to_grid = (
        mesh.points[:, None] + depths * _steps(mesh)[:, None],
        np.linalg.inv(grid.affine),
    )
    nearest = np.floor(points @ to_grid[:3, :3].T + to_grid[:3, 3] + 0.5).astype(int)
    inside = ((nearest >= 0) & (nearest < grid.shape)).all(2)
    if mesh.is_cortex is not None:
        inside &= mesh.is_cortex[:, None]
    return np.where(inside, nearest @ [1, grid.shape[0], grid.shape[0] * grid.shape[1]], -1)
