"""Grouping scattered channels in the blocks of eight that the searchlight's kernels work on."""

import numpy as np

from wuc_cli.core.arrays import Array


def patch_slots(places: Array) -> Array:
    """A slot for each of (P, D) places, such that each eight slots lie close together.

    The places are halved across their widest axis, again and again, and at a multiple of eight
    while there are more. So all blocks but the last are full, and slots that follow one another
    are near.
    """
    order, starts = np.arange(len(places)), np.array([0])
    places = places.astype(np.float32)
    while (sizes := np.diff(starts, append=len(places))).max() > 2:
        lowest, highest = np.minimum.reduceat(places, starts), np.maximum.reduceat(places, starts)
        widths, groups = highest - lowest, np.repeat(np.arange(len(starts)), sizes)
        axes = widths.argmax(1)[groups]
        along = places[np.arange(len(places)), axes] - lowest[groups, axes]
        by_place = np.argsort(groups + along / (2 * widths.max(1)[groups] + 1e-9))
        order, places = order[by_place], places.take(by_place, 0)
        halves = np.where(sizes > 8, (sizes + 7) // 16 * 8, (sizes + 1) // 4 * 2)
        starts = np.union1d(starts, starts + halves)
    slot_of = np.empty(len(order), int)
    slot_of[order] = np.arange(len(order))
    return slot_of
