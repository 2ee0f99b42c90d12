"""Which channels touch one another, in terms that suit any kind of space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array


@dataclass(frozen=True)
class Family:
    """Channels whose extents can be compared: areas, or else volumes. No cluster spans two.

    Attributes
    ----------
    members : (V,) bool
    extent_column
        What a table calls a sum of their extents, with its unit.
    tfce_exponent
        The power to which TFCE raises a cluster's extent.
    """

    members: Array
    extent_column: str
    tfce_exponent: float


@dataclass(frozen=True)
class Adjacency:
    """The graph of V channels.

    Attributes
    ----------
    neighbours : (V, most) int32
        The channels that touch each channel, and V where there are no more.
    extents : (V,)
        Each channel's volume or area.
    tfce_weights : (V,)
        What each adds to a cluster's extent in TFCE: a vertex its area, and a voxel 1.
    """

    neighbours: Array
    extents: Array
    tfce_weights: Array
    families: tuple[Family, ...]

    @cached_property
    def tfce_exponents(self) -> Array:
        return np.sum([family.members * family.tfce_exponent for family in self.families], 0)

    def largest(self, values: Array) -> list[float]:
        """Each family's largest value, of values that are not negative."""
        return [values.max(initial=0, where=family.members) for family in self.families]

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
