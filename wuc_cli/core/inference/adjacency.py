"""Which channels touch one another, in terms that suit any kind of space."""

from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array


@dataclass(frozen=True)
class Adjacency:
    """The graph of V channels.

    Attributes
    ----------
    neighbours : (V, most) int32
        The channels that touch each channel, and V where there are no more.
    extents : (V,)
        Each channel's volume or area.
    extent_column
        What a table calls a sum of these, with its unit.
    """

    neighbours: Array
    extents: Array
    extent_column: str

    def clusters(self, members: Array) -> Array:
        """A number for each of the `members`, the same for those that are connected among them."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        position = np.full(len(self.neighbours) + 1, -1)
        position[members] = np.arange(len(members))
        touching = position[self.neighbours[members]]
        links = np.nonzero(touching >= 0)[0], touching[touching >= 0]
        graph = coo_array((np.ones(len(links[0])), links), shape=(len(members),) * 2)
        return np.asarray(connected_components(graph, directed=False)[1])
