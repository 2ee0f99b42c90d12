"""The compiled loop of `tfce`."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper


@helper
def grow_clusters(
    heights: Array,
    order: Array,
    neighbours: Array,
    weights: Array,
    exponents: Array,
    ranks: Array,
    links: Array,
    sizes: Array,
    out: Array,
) -> None:
    """`order` lists the voxels from the highest down, with these `heights`; `ranks` inverts it.

    `links` (3, voxels) and `sizes` (2, voxels) are room to work in.
    """
    size = len(order)
    roots, parents, tops, extents, grown = links[0], links[1], links[2], sizes[0], sizes[1]
    for rank in range(size):
        roots[rank], parents[rank], tops[rank] = rank, -1, rank
        own, extents[rank] = rank, weights[order[rank]]
        for neighbour in neighbours[order[rank]]:
            other = ranks[neighbour]
            if other >= rank:
                continue
            while roots[other] != other:
                roots[other] = roots[roots[other]]
                other = roots[other]
            if other != own:
                parents[tops[other]] = rank
                if extents[other] > extents[own]:
                    own, other = other, own
                roots[other] = own
                extents[own] += extents[other]
                tops[own] = rank
        grown[rank] = extents[own]
    for rank in range(size - 1, -1, -1):
        parent = parents[rank]
        floor, below = (heights[parent], out[order[parent]]) if parent >= 0 else (0.0, 0.0)
        exponent = exponents[order[rank]]
        support = np.sqrt(grown[rank]) if exponent == 0.5 else grown[rank] ** exponent
        out[order[rank]] = below + support * (heights[rank] ** 3 - floor**3) / 3
