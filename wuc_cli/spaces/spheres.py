"""A searchlight's spheres on a voxel grid."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight.neighbours import NO_SLOT, Neighbours
from wuc_cli.errors import InputError
from wuc_cli.settings import MAX_SPHERE_VOXELS, SphereSettings
from wuc_cli.spaces.neighbourhoods import Neighbourhoods
from wuc_cli.threads import parallel_map

if TYPE_CHECKING:
    from wuc_cli.spaces.volume import VolumeSpace

_CHUNK_VALUES = 2**19
_BAND_CUBES = 8
_ROUNDING = 1e-5  # affines are stored in single precision, and the radius is inclusive


class Spheres(Neighbourhoods):
    """Their layers are the slices along the last axis, which lie together in a file."""

    layers_together = 2

    def __init__(self, space: "VolumeSpace", settings: SphereSettings) -> None:
        self.centre_space = self._space = space
        self._ball = Ball(settings, space.affine[:3, :3], space.shape)
        self.size = self._ball.size

    def layers(self, channels: Array) -> Array:
        return channels // (self._space.shape[0] * self._space.shape[1])

    def depth(self, channels: Array, centres: Array) -> int:
        positions = np.flatnonzero(np.isin(channels, centres))
        return self._ball.depth(self._space.coordinates(channels), positions)

    def slots(self, channels: Array) -> Array:
        return cube_slots(self._space.coordinates(channels))

    def around(self, centres: Array, channels: Array, slot_of: Array) -> tuple[Array, Neighbours]:
        positions = np.flatnonzero(np.isin(channels, centres))
        positions = positions[np.argsort(slot_of[positions])]
        neighbours = self._ball.neighbours(self._space.coordinates(channels), positions, slot_of)
        # The spheres around the eight voxels of a cube are a family.
        return channels[positions], replace(neighbours, families=slot_of[positions])


def cube_slots(coordinates: Array) -> Array:
    """Slots in which each 2×2×2 cube of the grid is one block.

    Cubes are numbered band by band, so that their neighbours stay in the cache in any brain.
    """
    x, y, z = (coordinates // 2).T
    places = np.array([y // _BAND_CUBES, z, y % _BAND_CUBES, x])
    numbers = np.ravel_multi_index(tuple(places), tuple(places.max(1) + 1))
    return np.unique(numbers, return_inverse=True)[1] * 8 + (coordinates % 2) @ [1, 2, 4]


class Ball:
    """Finds the spheres of a grid whose axes are the columns of `axes`, in millimetres."""

    def __init__(self, settings: SphereSettings, axes: Array, shape: tuple[int, int, int]) -> None:
        radius, unit = settings.length
        self._axes = np.eye(3) if unit == "vox" else axes
        self._shape, self._count = np.array(shape), settings.voxels
        self._offsets = self._within(radius, 64 * MAX_SPHERE_VOXELS)
        self.size = self._count or len(self._offsets)
        if not 0 < self.size <= MAX_SPHERE_VOXELS:
            raise InputError(
                f"--radius {settings.radius}: a sphere would have over {MAX_SPHERE_VOXELS:,} "
                "voxels, which is the limit. Give a smaller radius, or use `wuc rdm` with a mask."
            )

    def _lengths(self, offsets: Array) -> Array:
        return np.linalg.norm(offsets @ self._axes.T, axis=-1)

    def _nearest_first(self, offsets: Array) -> Array:
        """The order by distance; among equals, as given."""
        return np.argsort(np.round(self._lengths(offsets), 4), kind="stable")

    def _within(self, radius: float, most: float = np.inf) -> Array:
        """The offsets within a radius, nearest first; none if their box holds over `most`."""
        radius *= 1 + _ROUNDING
        reach = radius * np.linalg.norm(np.linalg.inv(self._axes), axis=1)
        reach = np.minimum(reach, self._shape - 1).astype(int)
        if np.prod(2.0 * reach + 1) > most:
            return np.empty((0, 3), int)
        offsets = np.indices(2 * reach[::-1] + 1).reshape(3, -1)[::-1].T - reach
        offsets = offsets[self._lengths(offsets) <= radius]
        return offsets[self._nearest_first(offsets)]

    def depth(self, coordinates: Array, centres: Array) -> int:
        """How far any sphere reaches from its centre along the last axis, in voxels."""
        if self._count is None:
            return int(self._offsets[:, 2].max())
        depth, slot_of = 0, cube_slots(coordinates)
        for part in np.array_split(centres, 1 + len(centres) * self.size // (16 * _CHUNK_VALUES)):
            found = self.neighbours(coordinates, part, slot_of)
            heights = coordinates[found.voxel_of(), 2][found.slots[:, : found.counts[0]]]
            depth = max(depth, int(np.abs(heights - coordinates[part, 2:]).max()))
        return depth

    def neighbours(self, coordinates: Array, centres: Array, slot_of: Array) -> Neighbours:
        """The spheres around the voxels `centres`, among the voxels at these (P, 3) indices."""
        slots = np.full((len(centres), self.size), NO_SLOT, np.int32)
        pending = np.arange(len(centres))
        if self._count is None:
            self._fill(slots, pending, coordinates, centres, slot_of, self._offsets)
        else:
            radius = np.cbrt(self._count * abs(np.linalg.det(self._axes)) * 3 / (4 * np.pi))
            for growth in (1.15, 1.6, 2.4):
                offsets = self._within(growth * radius)
                self._fill(slots, pending, coordinates, centres, slot_of, offsets)
                pending = pending[slots[pending, -1] == NO_SLOT]
            for sphere in pending:  # in thin or scattered parts of the mask
                order = self._nearest_first(coordinates - coordinates[centres[sphere]])
                slots[sphere, : len(order)] = np.sort(slot_of[order[: self._count]])
        return Neighbours(slot_of, slots, (slots != NO_SLOT).sum(1))

    def _fill(
        self,
        slots: Array,
        spheres: Array,
        coordinates: Array,
        centres: Array,
        slot_of: Array,
        offsets: Array,
    ) -> None:
        margin = np.abs(offsets).max(0)
        places = coordinates - coordinates.min(0) + margin
        shape = places.max(0) + margin + 1
        strides = np.array([1, shape[0], shape[0] * shape[1]])
        volume = np.full(shape.prod(), NO_SLOT, np.int32)
        numbers, steps = places @ strides, offsets @ strides
        volume[numbers] = slot_of

        def fill(part: Array) -> None:
            found = volume.take(numbers[centres[part], None] + steps)
            if self._count:
                found[np.cumsum(found != NO_SLOT, axis=1) > self._count] = NO_SLOT
            found.sort(axis=1)
            slots[part, : len(steps)] = found[:, : self.size]

        parallel_map(fill, np.array_split(spheres, 1 + len(spheres) * len(steps) // _CHUNK_VALUES))
