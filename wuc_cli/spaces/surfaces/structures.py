"""Channels that are named by a brain structure and a vertex or voxel, as in GIFTI and CIFTI."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency, Family
from wuc_cli.errors import InputError, counted, in_words
from wuc_cli.record import note
from wuc_cli.settings import SphereSettings
from wuc_cli.spaces.neighbourhoods import Neighbourhoods
from wuc_cli.spaces.smoothing import smoothed_on_mesh
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.mesh import (
    HEMISPHERE_LABELS,
    MAX_VERTICES,
    UNSTATED,
    Mesh,
    checked_mesh,
    structure_in_words,
)
from wuc_cli.spaces.volume import VolumeSpace, face_neighbours

_RESAMPLE = "Resample one to the other's mesh, with wb_command or mri_surf2surf."


@dataclass(frozen=True, eq=False)
class Structure:
    """The channels of one hemisphere, or of one subcortical structure.

    Attributes
    ----------
    indices
        Each channel's vertex, or its voxel's number in the space's grid.
    n_vertices
        The size of the whole mesh; 0 for voxels.
    size_is_known
        False for a FreeSurfer label, which lists vertices and does not say how many its mesh has.
    """

    name: str
    indices: Array
    n_vertices: int = 0
    mesh: Mesh | None = None
    size_is_known: bool = True

    def __len__(self) -> int:
        return len(self.indices)

    def describe(self) -> str:
        share = "" if len(self) == self.n_vertices else f"{len(self):,} of "
        whole = counted(self.n_vertices, "vertex") if self.size_is_known else "the vertices"
        return f"{share}{whole} of {structure_in_words(self.name)}"


@dataclass(frozen=True, eq=False)
class SurfaceSpace(Space):
    """Channels are numbered one structure after another."""

    structures: tuple[Structure, ...]
    origin: Path | None = field(default=None, repr=False)
    grid: VolumeSpace | None = None

    @cached_property
    def starts(self) -> Array:
        """Each structure's first channel, and last the number of channels."""
        return np.cumsum([0, *map(len, self.structures)])

    @property
    def shape(self) -> tuple[int]:  # type: ignore[override]
        return (int(self.starts[-1]),)

    @property
    def sheets(self) -> list[Structure]:
        """The structures that are made of vertices."""
        return [structure for structure in self.structures if structure.n_vertices]

    def split(self, channels: Array) -> list[tuple[Structure, Array, Array]]:
        """Each structure among `channels`, with its positions there and its `indices`."""
        owners = np.searchsorted(self.starts, channels, side="right") - 1
        return [
            (structure, positions, structure.indices[channels[positions] - self.starts[number]])
            for number, structure in enumerate(self.structures)
            if len(positions := np.flatnonzero(owners == number))
        ]

    def voxel_grid(self) -> VolumeSpace:
        if self.grid is None:
            raise ValueError("it has voxels but no grid")
        return self.grid

    def describe(self) -> str:
        parts = [sheet.describe() for sheet in self.sheets]
        if self.grid and (n_voxels := self.size - sum(map(len, self.sheets))):
            parts.append(f"{n_voxels:,} subcortical voxels of {self.grid.describe()}")
        return in_words(parts)

    def _counterpart(self, structure: Structure, other: "SurfaceSpace") -> int | None:
        """The number of the same structure in `other`. A lone hemisphere may be unnamed."""
        lone = len(self.sheets) == len(other.sheets) == 1 and structure.n_vertices
        for number, theirs in enumerate(other.structures):
            if bool(theirs.n_vertices) == bool(structure.n_vertices) and (
                theirs.name == structure.name
                or (lone and UNSTATED in (theirs.name, structure.name))
            ):
                return number
        return None

    def _order_in(self, other: Space) -> Array | None:
        """Each of our channels' number in `other`; None unless both have the same channels."""
        if not isinstance(other, SurfaceSpace) or other.size != self.size:
            return None
        order = []
        for structure in self.structures:
            if (number := self._counterpart(structure, other)) is None:
                return None
            theirs, indices = other.structures[number], structure.indices
            if (theirs.n_vertices, len(theirs)) != (structure.n_vertices, len(structure)):
                return None
            if not structure.n_vertices:
                if not self.voxel_grid().holds(other.voxel_grid()):
                    return None
                indices = self.voxel_grid().channels_in(other.voxel_grid(), indices)
            positions = positions_among(indices, theirs.indices)
            if (positions < 0).any():
                return None
            order.append(other.starts[number] + positions)
        return np.concatenate(order)

    def holds(self, other: Space) -> bool:
        return self._order_in(other) is not None

    def is_ordered_like(self, other: Space) -> bool:
        order = self._order_in(other)
        return order is not None and np.array_equal(order, np.arange(self.size))

    def channels_in(self, other: Space, channels: Array) -> Array:
        if (order := self._order_in(other)) is None:
            raise ValueError("the spaces differ")
        return order[channels]

    def check_holds(self, other: Space, path: Path, ours: object, cure: str) -> None:
        if not self.holds(other):
            cure = "All files must hold the same hemispheres, on meshes of the same size."
            raise self._mismatch(other, path, ours, f"{cure} Give the same ones of each.")

    def _mismatch(self, other: Space, path: Path, ours: object, cure: str) -> InputError:
        return InputError(
            f"{path}: does not lie on the same surface as {ours}.\n"
            f"  {path}: {other.describe()}\n  {ours}: {self.describe()}\n{cure}"
        )

    def values_from(self, other: Space, values: Array, path: Path, resample: bool) -> Array:
        matched, uncovered = np.zeros(self.size, values.dtype), []
        in_volume = self._in_grid(other, values, path, resample)
        for start, structure in zip(self.starts, self.structures, strict=False):
            whole = (
                self._on_sheet(structure, other, values, path)
                if structure.n_vertices
                else in_volume
            )
            if whole is None:
                uncovered.append(structure)
            else:
                matched[start : start + len(structure)] = whole[structure.indices]
        if len(uncovered) == len(self.structures):
            cure = (
                "Give a file of the same hemisphere. Where a file does not state its hemisphere, "
                "put hemi-L or hemi-R in its name."
                if isinstance(other, SurfaceSpace)
                else "Project it onto the data's mesh first, with wb_command or mri_vol2surf."
            )
            raise self._mismatch(other, path, "the data", cure)
        if uncovered:
            names = (
                structure_in_words(s.name) if s.n_vertices else "the subcortex" for s in uncovered
            )
            note(f"{path}: does not cover {in_words(list(dict.fromkeys(names)))} of the data.")
        return matched

    def _on_sheet(self, sheet: Structure, other: Space, values: Array, path: Path) -> Array | None:
        """`other`'s values at every vertex of the sheet's mesh; None if it lacks the hemisphere."""
        if not isinstance(other, SurfaceSpace):
            return None
        if (number := self._counterpart(sheet, other)) is None:
            return None
        theirs = other.structures[number]
        if theirs.n_vertices > sheet.n_vertices or (
            theirs.size_is_known and theirs.n_vertices != sheet.n_vertices
        ):
            cure = "" if theirs.size_is_known else f"It names vertex {theirs.n_vertices - 1:,}. "
            raise self._mismatch(other, path, "the data", cure + _RESAMPLE)
        if not theirs.size_is_known:
            note(f"{path}: does not say which mesh it was drawn on; it is taken to be the data's.")
        if theirs.name != sheet.name:
            note(f"{path}: is taken to be of the data's hemisphere, which only one of them states.")
        whole = np.zeros(sheet.n_vertices, values.dtype)
        whole[theirs.indices] = values[other.starts[number] : other.starts[number + 1]]
        return whole

    def _in_grid(self, other: Space, values: Array, path: Path, resample: bool) -> Array | None:
        """`other`'s values at every voxel of our grid; None where either has no voxels."""
        if self.grid and isinstance(other, SurfaceSpace) and other.grid:
            values, other = other.at_voxels(values, 0), other.grid
            if not values.any():
                return None
        if self.grid and isinstance(other, VolumeSpace):
            return self.grid.values_from(other, values, path, resample)
        return None

    def at_voxels(self, values: Array, fill: Any) -> Array:
        """One value a channel as one value for every voxel of the grid."""
        whole = np.full(self.voxel_grid().size, fill, values.dtype)
        for structure, positions, voxels in self.split(np.arange(self.size)):
            if not structure.n_vertices:
                whole[voxels] = values[positions]
        return whole

    def on_meshes(self, meshes: Sequence[Mesh]) -> "SurfaceSpace":
        offered, structures, taken = VertexSpace.of_meshes(meshes), [], set()
        for structure in self.structures:
            if (number := self._counterpart(structure, offered)) is not None:
                mesh = meshes[number]
                if len(mesh) != structure.n_vertices:
                    raise InputError(
                        f"{mesh.origin}: has {counted(len(mesh), 'vertex')}, but {self.origin} "
                        f"lies on a mesh of {structure.n_vertices:,}. Give the data's own mesh."
                    )
                if mesh.structure != structure.name:
                    note(
                        f"{mesh.origin}: is taken to be of the data's hemisphere, which only one "
                        "of them states."
                    )
                structure = replace(structure, name=structure.name or mesh.structure, mesh=mesh)
                taken.add(number)
            structures.append(structure)
        for mesh in (mesh for number, mesh in enumerate(meshes) if number not in taken):
            if len(taken) < len(self.sheets):
                raise InputError(
                    f"{mesh.origin}: is a mesh of {structure_in_words(mesh.structure)}, but "
                    f"{self.origin} has {self.describe()}. Give one mesh for each hemisphere of "
                    "the data. Where a file does not state its hemisphere, put hemi-L or hemi-R in "
                    "its name."
                )
            note(f"The mesh of {structure_in_words(mesh.structure)} is not used: it has no data.")
        return replace(self, structures=tuple(structures))

    def mesh_of(self, sheet: Structure, needed_by: str) -> Mesh:
        if sheet.mesh is None:
            raise InputError(
                f"{self.origin}: has {sheet.describe()}, and {needed_by} needs their mesh. Give "
                "--surface MESH…, with the midthickness surface of each hemisphere."
            )
        return sheet.mesh

    def neighbourhoods(
        self, settings: SphereSettings, meshes: Sequence[Mesh] = ()
    ) -> Neighbourhoods:
        from wuc_cli.spaces.surfaces.discs import Discs  # which imports this module

        return Discs(self.on_meshes(meshes) if meshes else self, settings)

    def adjacency(self, channels: Array) -> Adjacency:
        """Subcortical voxels touch only within their structure."""
        size, links = len(channels), []
        extents, is_vertex = np.empty(size), np.zeros(size, bool)
        for structure, positions, indices in self.split(channels):
            if structure.n_vertices:
                mesh = self.mesh_of(structure, "a cluster")
                position_of = np.full(len(mesh), size)
                position_of[indices] = positions
                links.append(position_of[mesh.edges])
                extents[positions], is_vertex[positions] = mesh.areas[indices], True
            else:
                grid = self.voxel_grid()
                touching = np.append(positions, size)[face_neighbours(grid.coordinates(indices))]
                links.append(np.column_stack([np.repeat(positions, 6), touching.ravel()]))
                extents[positions] = abs(np.linalg.det(grid.affine))
        families = (
            Family(is_vertex, "area_mm2", tfce_exponent=1.0),
            Family(~is_vertex, "volume_mm3", tfce_exponent=0.5),
        )
        return Adjacency(
            _as_table(np.concatenate(links), size),
            extents,
            np.where(is_vertex, extents, 1.0),
            tuple(family for family in families if family.members.any()),
        )

    def smoothed(self, values: Array, channels: Array, fwhm: float) -> Array:
        """Each structure by itself."""
        smoothed = np.empty(values.shape)
        for structure, positions, indices in self.split(channels):
            part = values[:, positions]
            smoothed[:, positions] = (
                smoothed_on_mesh(part, indices, self.mesh_of(structure, "smoothing"), fwhm)
                if structure.n_vertices
                else self.voxel_grid().smoothed(part, indices, fwhm)
            )
        return smoothed

    def place_of(self, channel: int) -> dict[str, Any]:
        ((structure, _, (index,)),) = self.split(np.array([channel]))
        if not structure.n_vertices:
            return {
                "structure": structure.name,
                "vertex": None,
                **self.voxel_grid().place_of(index),
            }
        position = self.mesh_of(structure, "a position").points[index].round(3).tolist()
        named = {"structure": structure.name or None, "vertex": int(index)}
        return named | dict(zip("xyz", position, strict=True))

    def on_grid(self, values: Array) -> tuple[Array, Array] | None:
        return self.grid.on_grid(self.at_voxels(values, np.nan)) if self.grid else None

    def on_sheets(self, values: Array) -> dict[str, tuple[Array, Mesh | None]]:
        sheets = {}
        for structure, positions, vertices in self.split(np.arange(self.size)):
            if structure.n_vertices:
                whole = np.full(structure.n_vertices, np.nan, values.dtype)
                whole[vertices] = values[positions]
                label = HEMISPHERE_LABELS.get(structure.name, structure.name)
                sheets[label] = whole, structure.mesh
        return sheets

    def stored(self, channels: Array) -> dict[str, Array]:
        arrays = {
            "centres": channels,
            "structures": np.array([structure.name for structure in self.structures]),
            "structure_starts": self.starts,
            "structure_indices": np.concatenate([each.indices for each in self.structures]),
            "mesh_sizes": np.array([structure.n_vertices for structure in self.structures]),
            "image_ending": np.array(self.image_ending),
        }
        for number, structure in enumerate(self.structures):
            if structure.mesh:
                arrays[f"points_{number}"] = structure.mesh.points
                arrays[f"triangles_{number}"] = structure.mesh.triangles
        grid = self.grid.stored(channels[:0]) if self.grid else {}
        return arrays | {f"grid_{key}": values for key, values in grid.items()}

    @staticmethod
    def from_stored(arrays: Mapping[str, Array]) -> tuple[Space, Array]:
        of_grid = {key[5:]: arrays[key] for key in arrays if key.startswith("grid_")}
        grid = VolumeSpace.from_stored(of_grid)[0] if of_grid else None
        indices = np.split(arrays["structure_indices"], arrays["structure_starts"][1:-1])
        structures = []
        for number, (name, members, size) in enumerate(
            zip(arrays["structures"].tolist(), indices, arrays["mesh_sizes"].tolist(), strict=True)
        ):
            structures.append(Structure(name, members, size))
            if f"points_{number}" in arrays:
                geometry = arrays[f"points_{number}"], arrays[f"triangles_{number}"]
                mesh = checked_mesh(name, *geometry, Path("The stored mesh"))
                structures[-1] = replace(structures[-1], mesh=mesh)
        kinds = {kind.image_ending: kind for kind in (VertexSpace, GrayordinateSpace)}
        space = kinds[str(arrays["image_ending"])](tuple(structures), grid=grid)
        space.check_indices()
        return space, np.arange(space.size)[arrays["centres"]].reshape(-1)

    def check_indices(self) -> None:
        """Raise `ValueError` unless each channel is a distinct vertex or voxel that exists."""
        if len({(each.name, bool(each.n_vertices)) for each in self.structures}) < len(
            self.structures
        ):
            raise ValueError("it lists a structure twice")
        for structure in self.structures:
            if not 0 <= structure.n_vertices <= MAX_VERTICES:
                raise ValueError(f"the limit is {MAX_VERTICES:,} vertices per hemisphere")
            limit, indices = structure.n_vertices or self.voxel_grid().size, structure.indices
            steps = np.diff(np.sort(indices), prepend=-1, append=limit)
            if not len(indices) or indices.dtype.kind != "i" or (steps <= 0).any():
                raise ValueError(f"the list of channels in {structure.name} is damaged")
            if structure.mesh and len(structure.mesh) != structure.n_vertices:
                raise ValueError(f"the mesh of {structure.name} has another size")


class VertexSpace(SurfaceSpace):
    """The vertices of one hemisphere or of both, which have a file each."""

    image_ending = ".func.gii"
    channel_word = "vertex"

    @classmethod
    def of_size(cls, structure: str, n_vertices: int, origin: Path) -> "VertexSpace":
        if not 0 < n_vertices <= MAX_VERTICES:
            raise InputError(
                f"{origin}: claims {n_vertices:,} vertices, and the limit is {MAX_VERTICES:,}. If "
                "the file is damaged, export it again."
            )
        return cls((Structure(structure, np.arange(n_vertices), n_vertices),), origin)

    @classmethod
    def of_meshes(cls, meshes: Sequence[Mesh]) -> "VertexSpace":
        sheets = (
            Structure(mesh.structure, np.arange(len(mesh)), len(mesh), mesh) for mesh in meshes
        )
        return cls(tuple(sheets), meshes[0].origin)

    @property
    def hemisphere_entity(self) -> str:
        labels = [HEMISPHERE_LABELS.get(structure.name) for structure in self.structures]
        if len(labels) > 1:
            return "hemi-{L,R}_"
        return f"hemi-{labels[0]}_" if labels[0] else ""


class GrayordinateSpace(SurfaceSpace):
    """The vertices and subcortical voxels of one CIFTI file."""

    image_ending = ".dscalar.nii"
    channel_word = "grayordinate"


def positions_among(wanted: Array, listed: Array) -> Array:
    """Where each of `wanted` stands in `listed`, which has no repeats; −1 where it does not."""
    if np.array_equal(wanted, listed):
        return np.arange(len(listed))
    order = np.argsort(listed, kind="stable")
    positions = order[np.minimum(np.searchsorted(listed[order], wanted), len(listed) - 1)]
    return np.where(listed[positions] == wanted, positions, -1)


def _as_table(links: Array, size: int) -> Array:
    """(L, 2) links as `Adjacency.neighbours`. Those that name `size` are left out."""
    links = links[(links < size).all(1)]
    starts, ends = links[np.argsort(links[:, 0], kind="stable")].T
    columns = np.arange(len(starts)) - np.searchsorted(starts, starts)
    table = np.full((size, columns.max(initial=0) + 1), size, np.int32)
    table[starts, columns] = ends
    return table
