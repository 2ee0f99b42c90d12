"""Voxels on a grid, which an affine places in millimetres."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency, Family
from wuc_cli.record import note
from wuc_cli.settings import SphereSettings
from wuc_cli.spaces.neighbourhoods import Neighbourhoods
from wuc_cli.spaces.smoothing import smoothed_on_grid
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.spheres import Spheres
from wuc_cli.spaces.surfaces.mesh import Mesh

MAX_VOXELS = 2**28  # a volume of 645³
# Grids are the same where no voxel moves by more than this share of a voxel's side.
_TOLERANCE = 0.005
_ALIGNED = 2  # the NIfTI space code for "aligned to another image"


@dataclass(frozen=True, eq=False)
class VolumeSpace(Space):
    """Voxels are numbered as NIfTI stores them, the first axis fastest."""

    shape: tuple[int, int, int]
    affine: Array
    sform_code: int = _ALIGNED
    qform_code: int = 0
    qform: Array | None = field(default=None, repr=False)
    origin: Path | None = field(default=None, repr=False)
    image_ending = ".nii.gz"

    def coordinates(self, voxels: Array) -> Array:
        """(n, 3) indices of the numbered voxels."""
        return np.column_stack(np.unravel_index(voxels, self.shape, order="F"))

    def describe(self) -> str:
        rows = "; ".join(" ".join(f"{value + 0:.6g}" for value in row) for row in self.affine[:3])
        return f"{'×'.join(map(str, self.shape))} voxels, affine [{rows}]"

    def holds(self, other: Space) -> bool:
        return self._step_to(other) is not None

    def is_ordered_like(self, other: Space) -> bool:
        step = self._step_to(other)
        return step is not None and np.array_equal(step, np.eye(3, 4))

    def _step_to(self, other: Space) -> Array | None:
        """The 3×4 integer map from our voxel indices to those of the same grid stored otherwise.

        None where the two are different grids.
        """
        if not isinstance(other, VolumeSpace):
            return np.eye(3, 4, dtype=int) if other.holds(self) else None
        exact = np.linalg.solve(other.affine, self.affine)[:3]
        step = np.rint(np.clip(exact, -(2**31), 2**31)).astype(int)
        corners = np.array([(*corner, 1) for corner in product(*((0, n - 1) for n in self.shape))])
        mapped = corners @ step.T
        same = (
            np.array_equal(np.abs(step[:, :3]) @ np.abs(step[:, :3]).T, np.eye(3))
            and np.abs(exact - step).max() <= _TOLERANCE
            and np.abs(corners @ exact.T - mapped).max() <= _TOLERANCE
            and not mapped.min(0).any()
            and tuple(mapped.max(0) + 1) == other.shape
        )
        return step if same else None

    def channels_in(self, other: Space, channels: Array) -> Array:
        step = self._step_to(other)
        if step is None:
            raise ValueError("the grids differ")
        if np.array_equal(step, np.eye(3, 4)):
            return channels
        indices = self.coordinates(channels) @ step[:, :3].T + step[:, 3]
        return np.asarray(np.ravel_multi_index(tuple(indices.T), other.shape, order="F"))

    def values_from(self, other: Space, values: Array, path: Path, resample: bool) -> Array:
        voxels = np.arange(self.size)
        if self.holds(other) or not resample or not isinstance(other, VolumeSpace):
            cure = (
                "If both are in the same space, add --resample-mask; otherwise register it first."
                if isinstance(other, VolumeSpace)
                else "Project it into the volume first, with mri_label2vol or wb_command."
            )
            self.check_holds(other, path, "the data", cure)
            return values[self.channels_in(other, voxels)]
        note(f"{path}: is resampled to the data's grid, by nearest neighbour.")
        step = np.linalg.solve(other.affine, self.affine)[:3]
        nearest = np.floor(self.coordinates(voxels) @ step[:, :3].T + step[:, 3] + 0.5 + 1e-6)
        inside = ((nearest >= 0) & (nearest < other.shape)).all(1)
        resampled = np.zeros(self.size, values.dtype)
        source = np.ravel_multi_index(tuple(nearest[inside].astype(int).T), other.shape, order="F")
        resampled[inside] = values[source]
        return resampled

    def neighbourhoods(
        self, settings: SphereSettings, meshes: Sequence[Mesh] = ()
    ) -> Neighbourhoods:
        if not meshes:
            return Spheres(self, settings)
        from wuc_cli.spaces.surfaces.discs import Ribbons  # which imports this module

        return Ribbons(self, meshes, settings)

    def adjacency(self, channels: Array) -> Adjacency:
        volumes = np.full(len(channels), abs(np.linalg.det(self.affine)))
        voxels = Family(np.ones(len(channels), bool), "volume_mm3", tfce_exponent=0.5)
        neighbours = face_neighbours(self.coordinates(channels))
        return Adjacency(neighbours, volumes, np.ones(len(channels)), (voxels,))

    def smoothed(self, values: Array, channels: Array, fwhm: float) -> Array:
        return smoothed_on_grid(values, self.coordinates(channels), self.affine, fwhm)

    def place_of(self, channel: int) -> dict[str, float]:
        position = self.affine[:3] @ [*self.coordinates(np.array([channel]))[0], 1]
        return dict(zip("xyz", position.round(3).tolist(), strict=True))

    def on_grid(self, values: Array) -> tuple[Array, Array]:
        return values.reshape(self.shape, order="F"), self.affine

    def stored(self, channels: Array) -> dict[str, Array]:
        return {
            "centres": self.coordinates(channels),
            "shape": np.array(self.shape),
            "affine": self.affine,
            "qform": self.affine if self.qform is None else self.qform,
            "space_codes": np.array([self.sform_code, self.qform_code]),
        }

    @classmethod
    def from_stored(cls, arrays: Mapping[str, Array]) -> tuple["VolumeSpace", Array]:
        (x, y, z), codes = arrays["shape"].tolist(), arrays["space_codes"].tolist()
        affine, qform = (arrays[key].reshape(4, 4) for key in ("affine", "qform"))
        space = cls((x, y, z), affine, codes[0], codes[1], qform)
        if space.size > MAX_VOXELS or not np.linalg.cond([affine, qform]).max() < 1e12:
            raise ValueError("its grid is damaged")
        return space, np.asarray(
            np.ravel_multi_index(tuple(arrays["centres"].T), (x, y, z), order="F")
        )


def face_neighbours(coordinates: Array) -> Array:
    """(V, 6): the voxels that share a face with each voxel, V where there is none."""
    places = coordinates + 1
    numbers = np.full(places.max(0) + 2, len(places), np.int32)
    numbers[tuple(places.T)] = np.arange(len(places))
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    return np.column_stack([numbers[tuple((places + step).T)] for step in steps])
