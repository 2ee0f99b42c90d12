"""Distances along a mesh.

A path along the edges zigzags, and is about 12% too long. So two vertices are also linked by a
straight line wherever one sees the other inside a strip of triangles that is unfolded into the
plane. A distance is the shortest path over these links. Each link is a real path on the mesh, so no
distance falls below the exact one.
"""

from itertools import chain

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.native.loop import Loop
from wuc_cli.spaces.surfaces.mesh import Mesh
from wuc_cli.threads import parallel_map

UNFOLDED_EDGES = 3  # 0 gives paths along the edges, and 1 gives Connectome Workbench's distances
_CENTRES_A_TASK = 1024
_MOST_BUCKETS, _MEMBERS_A_CALL = 4096, 2**19
_link = Loop(f"{__package__}.geodesic_loops", "link")
_fill_discs = Loop(f"{__package__}.geodesic_loops", "fill_discs")


class Geodesics:
    """The links of a mesh, across at most `depth` edges each, and searches over them."""

    def __init__(self, mesh: Mesh, depth: int = UNFOLDED_EDGES) -> None:
        corner_vertices = mesh.triangles.ravel()
        corners = np.argsort(corner_vertices, kind="stable")
        first_corner = np.searchsorted(corner_vertices[corners], np.arange(len(mesh) + 1))
        facing = _facing_corners(mesh.triangles, len(mesh))
        most = len(corners) * (2**depth + 1)
        first_link = np.zeros(len(mesh) + 1, np.int64)
        ends, lengths = np.empty(most, np.int32), np.empty(most, np.float32)
        _link(
            np.ascontiguousarray(mesh.points, float),
            (corner_vertices, facing, corners, first_corner),
            depth,
            (first_link, ends, lengths),
            (np.empty((depth + 2, 4), np.int64), np.empty((depth + 2, 4), complex)),
        )
        self._links = first_link, ends[: first_link[-1]].copy(), lengths[: first_link[-1]].copy()
        self._spacing, self._n_vertices = mesh.spacing, len(mesh)

    def discs(
        self, centres: Array, members: Array, radius: float | None, most: int
    ) -> tuple[Array, Array, Array]:
        """The members that lie within `radius` of each centre, or without one the nearest `most`.

        Parameters
        ----------
        members : (V, k)
            The numbers of whatever lies at each vertex, such as its voxels; −1 for nothing. A
            member of several vertices counts once, at the distance of the nearest.
        most
            No disc has more members than this.

        Returns
        -------
        counts : (centres,)
        members, distances : (sum of counts,)
            One disc after another. Without a radius, each has its nearest member first.
        """
        members = np.ascontiguousarray(members, np.int32)
        n_members, size = int(members.max()) + 1, self._n_vertices
        millimetres = np.array([self._spacing, -1 if radius is None else radius], float)

        def search(part: Array) -> list[tuple[Array, Array, Array]]:
            rings = np.arange(size + _MOST_BUCKETS, dtype=np.uint32)
            work = rings, rings.copy(), np.zeros(size, np.uint8), np.full(size, np.inf)
            results: list[tuple[Array, Array, Array]] = []
            while len(part) or not results:
                counts, room = np.full(len(part), -1), most + _MEMBERS_A_CALL
                out = counts, np.empty(room, np.int32), np.empty(room, np.float32)
                lists = np.empty(size, np.uint32), np.zeros(n_members, np.int64)
                _fill_discs(self._links, millimetres, part, members, most, (*work, *lists), out)
                part, counts = part[counts < 0], counts[counts >= 0]
                results.append((counts, out[1][: counts.sum()], out[2][: counts.sum()]))
            return results

        parts = np.array_split(centres.astype(np.int64), 1 + len(centres) // _CENTRES_A_TASK)
        counts, found, distances = zip(*chain(*parallel_map(search, parts)), strict=True)
        return np.concatenate(counts), np.concatenate(found), np.concatenate(distances)

    def within(self, centres: Array, radius: float) -> tuple[Array, Array, Array]:
        """As `discs`, where the members are the vertices themselves."""
        return self.discs(centres, np.arange(self._n_vertices)[:, None], radius, self._n_vertices)


def _facing_corners(triangles: Array, n_vertices: int) -> Array:
    """For corner 3t + i, the corner that faces it across its opposite edge; −1 at a border."""
    ends = triangles[:, [1, 2, 0]].ravel(), triangles[:, [2, 0, 1]].ravel()
    edges = np.minimum(*ends).astype(np.int64) * n_vertices + np.maximum(*ends)
    order = np.argsort(edges, kind="stable")
    shared = np.flatnonzero(np.diff(edges[order]) == 0)
    facing = np.full(len(edges), -1)
    facing[order[shared]], facing[order[shared + 1]] = order[shared + 1], order[shared]
    return facing
