"""A triangle mesh of the cortex."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted

LEFT, RIGHT, UNSTATED = "CortexLeft", "CortexRight", ""
HEMISPHERE_LABELS = {LEFT: "L", RIGHT: "R"}
MAX_VERTICES = 2**21
MAX_TRIANGLES_AT_A_VERTEX = 100
_FARTHEST_MM = 1e5


def structure_in_words(structure: str) -> str:
    words = {LEFT: "the left hemisphere", RIGHT: "the right hemisphere"}
    return words.get(structure, structure or "an unstated hemisphere")


@dataclass(frozen=True, eq=False)
class Mesh:
    """One hemisphere, or any other sheet of triangles.

    Attributes
    ----------
    structure
        GIFTI's name for it, such as `CortexLeft`; empty where nothing says which it is.
    points : (V, 3)
        The vertices' positions in millimetres.
    triangles : (T, 3)
        The vertices at each triangle's corners.
    white_to_pial : (V, 3)
        Where the mesh is the mean of a white and a pial surface, the step from one to the other.
    is_cortex : (V,) bool
        Which vertices may lie in a disc. Paths may cross the others.
    given_areas : (V,)
        Areas in mm² that replace the mesh's own.
    """

    structure: str
    points: Array
    triangles: Array
    origin: Path
    white_to_pial: Array | None = field(default=None, repr=False)
    is_cortex: Array | None = field(default=None, repr=False)
    given_areas: Array | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _area_vectors(self) -> Array:
        """(T, 3): each triangle's normal, as long as its area."""
        first, second, third = self.points[self.triangles.T]
        return np.cross(second - first, third - first) / 2

    def _summed_at_corners(self, per_triangle: Array) -> Array:
        return np.bincount(self.triangles.ravel(), np.repeat(per_triangle, 3), len(self))

    @cached_property
    def areas(self) -> Array:
        """(V,) mm². A vertex owns a third of each of its triangles."""
        if self.given_areas is not None:
            return self.given_areas
        return self._summed_at_corners(np.linalg.norm(self._area_vectors, axis=1) / 3)

    @cached_property
    def normals(self) -> Array:
        """(V, 3) unit vectors, 0 at a vertex that has no triangle."""
        sums = np.column_stack([self._summed_at_corners(axis) for axis in self._area_vectors.T])
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-30)

    @cached_property
    def edges(self) -> Array:
        """(E, 2) pairs of adjacent vertices, each in both directions, in rising order."""
        starts, ends = self.triangles.ravel().astype(np.int64), self.triangles[:, [1, 2, 0]].ravel()
        codes = np.sort(
            np.concatenate([starts * len(self) + ends, ends * np.int64(len(self)) + starts])
        )
        codes = codes[np.diff(codes, prepend=-1) > 0]
        return np.column_stack(np.divmod(codes, len(self)))

    @cached_property
    def spacing(self) -> float:
        """The mean length of the triangles' sides, in millimetres."""
        corners = self.points[self.triangles]
        return float(np.linalg.norm(corners - corners[:, [1, 2, 0]], axis=2).mean())


def checked_mesh(structure: str, points: Array, triangles: Array, origin: Path) -> Mesh:
    """The mesh, less any triangle that names a vertex twice. Refuses what cannot be a surface."""

    def damaged(cause: str) -> InputError:
        return InputError(f"{origin}: is not a usable mesh, since {cause}. Export it again.")

    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or triangles.dtype.kind not in "iu":
        raise damaged("its vertices and triangles are not lists of three numbers")
    if len(points) > MAX_VERTICES or len(triangles) > 3 * MAX_VERTICES:
        raise InputError(
            f"{origin}: has {counted(len(points), 'vertex')} and {len(triangles):,} triangles. The "
            f"limit is {MAX_VERTICES:,} vertices. Resample the data to a coarser mesh."
        )
    if not (np.abs(points) < _FARTHEST_MM).all():
        raise damaged("some positions are not finite or lie far outside any head")
    if triangles.size and not 0 <= triangles.min() <= triangles.max() < len(points):
        raise damaged(f"its triangles name vertices outside 0 to {len(points) - 1:,}")
    triangles = triangles[(triangles != triangles[:, [1, 2, 0]]).all(1)].astype(np.int32)
    if not len(triangles):
        raise damaged("it has no triangle")
    if np.bincount(triangles.ravel()).max() > MAX_TRIANGLES_AT_A_VERTEX:
        raise damaged(f"over {MAX_TRIANGLES_AT_A_VERTEX} triangles meet at one vertex")
    mesh = Mesh(structure, np.array(points, float, order="C"), triangles.copy("C"), origin)
    if not mesh.spacing > 1e-6:
        raise damaged("all its vertices lie in one place")
    return mesh
