"""The clusters of a thresholded map, numbered alike in tables and figures."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency


def ranked_clusters(adjacency: Adjacency, members: Array, heights: Array) -> list[Array]:
    """The connected sets among `members`, the largest first, and each with its peak first.

    `heights` has a signed value for every channel of the adjacency. No cluster holds both signs.
    """
    members = members[np.argsort(-np.abs(heights[members]), kind="stable")]
    labels = np.zeros(len(members), int)
    for number, side in enumerate((heights[members] > 0, ~(heights[members] > 0))):
        if side.any():
            labels[side] = 2 * adjacency.clusters(members[side]) + number
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    clusters = np.split(members[np.argsort(labels, kind="stable")], sizes.cumsum())
    return [clusters[index] for index in np.lexsort((firsts, -sizes))]
