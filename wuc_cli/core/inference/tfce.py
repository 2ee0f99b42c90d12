"""Threshold-free cluster enhancement (Smith and Nichols 2009), integrated exactly.

TFCE(v) = ∫ extent(v, h)^0.5 · h² dh, from 0 to the voxel's t. Adding voxels from the highest down
builds a tree of clusters, and a cluster's extent is constant between two additions. So the integral
has no step size, and is on one scale in every flip.
"""

from collections.abc import Callable

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import compiled
from wuc_cli.core.inference.flipped_maps import share_at_least, t_of, unit_values
from wuc_cli.threads import parallel_map

_FLIPS_A_TASK = 16


@compiled
def _enhance(heights: Array, order: Array, neighbours: Array, ranks: Array, out: Array) -> None:
    """`order` lists the voxels from the highest down, with these `heights`; `ranks` inverts it."""
    size = len(order)
    roots, parents = np.arange(size), np.full(size, -1)
    extents, tops = np.ones(size, np.int64), np.arange(size)
    grown = np.empty(size)
    for rank in range(size):
        own = rank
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
        out[order[rank]] = below + np.sqrt(grown[rank]) * (heights[rank] ** 3 - floor**3) / 3


def enhance(t: Array, neighbours: Array) -> Array:
    positive = np.flatnonzero(t > 0)
    order = positive[np.argsort(-t[positive])]
    ranks, enhanced = np.full(len(t) + 1, len(t), np.int32), np.zeros(len(t))
    ranks[order] = np.arange(len(order))
    _enhance(t[order], order, neighbours, ranks, enhanced)
    return enhanced


def tfce_test(
    values: Array, flips: Array, neighbours: Array, advance: Callable[[int], None]
) -> tuple[Array, Array]:
    """Each voxel's TFCE, and its family-wise p by the largest TFCE of each flip."""
    units, counts = unit_values(values)

    def run(start: int) -> list[float]:
        own = flips[start : start + _FLIPS_A_TASK]
        maxima = [enhance(t_of(cosines, counts), neighbours).max() for cosines in own @ units]
        advance(len(own))
        return maxima

    null = np.concatenate(parallel_map(run, range(0, len(flips), _FLIPS_A_TASK)))
    observed = enhance(t_of(units.sum(0), counts), neighbours)
    return observed, np.maximum(share_at_least(null, observed), 1 / len(flips))
