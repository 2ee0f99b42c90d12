"""Threshold-free cluster enhancement (Smith and Nichols 2009), integrated exactly.

TFCE(v) = ∫ extent(v, h)^E · h² dh, from 0 to the channel's t. In a volume the extent counts voxels
and E is 0.5; on a mesh it is the area in mm² and E is 1. Adding channels from the highest down
builds a tree of clusters, and a cluster's extent is constant between two additions. So the integral
has no step size, and is on one scale in every flip.
"""

from collections.abc import Callable

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency
from wuc_cli.core.inference.flipped_maps import share_at_least, t_of, unit_values
from wuc_cli.core.native.loop import Loop
from wuc_cli.threads import parallel_map

_FLIPS_A_TASK = 16
_grow_clusters = Loop(f"{__package__}.tfce_loop", "grow_clusters")


def enhance(t: Array, adjacency: Adjacency) -> Array:
    """The TFCE of the positive part of a (V,) map."""
    positive = np.flatnonzero(t > 0)
    order = positive[np.argsort(-t[positive])]
    ranks, enhanced = np.full(len(t) + 1, len(t), np.int32), np.zeros(len(t))
    ranks[order] = np.arange(len(order))
    inputs = (
        t[order],
        order,
        adjacency.neighbours,
        adjacency.tfce_weights,
        adjacency.tfce_exponents,
        ranks,
    )
    room = np.empty((3, len(order)), np.int64), np.empty((2, len(order)))
    _grow_clusters(*map(np.ascontiguousarray, inputs), *room, enhanced)
    return enhanced


def family_wise_p(maxima: Array, observed: Array, adjacency: Adjacency) -> Array:
    """Each channel's p, from its (V,) TFCE and the (flips, families) largest ones under the null.

    Areas and volumes cannot be compared, so each family has its own null and an equal share of
    alpha: p = min(1, families × the share of its family's maxima that reach the channel's TFCE).
    """
    p = np.empty(len(observed))
    for null, family in zip(maxima.T, adjacency.families, strict=True):
        p[family.members] = share_at_least(null, observed[family.members])
    return np.minimum(len(adjacency.families) * np.maximum(p, 1 / len(maxima)), 1)


def tfce_test(
    values: Array, flips: Array, adjacency: Adjacency, advance: Callable[[int], None]
) -> tuple[Array, Array]:
    """Each channel's TFCE, and its family-wise p by the largest TFCE of each flip."""
    units, counts = unit_values(values)

    def run(start: int) -> list[list[float]]:
        signs = flips[start : start + _FLIPS_A_TASK]
        maps = (enhance(t_of(cosines, counts), adjacency) for cosines in signs @ units)
        maxima = list(map(adjacency.largest, maps))
        advance(len(signs))
        return maxima

    null = np.concatenate(parallel_map(run, range(0, len(flips), _FLIPS_A_TASK)))
    observed = enhance(t_of(units.sum(0), counts), adjacency)
    return observed, family_wise_p(null, observed, adjacency)
