"""One-sample tests of many voxels at once, by flipping subjects' signs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import TIE
from wuc_cli.threads import parallel_map

_VOXELS_A_BLOCK, _FLIPS_A_BLOCK = 512, 64  # their products stay in the cache
_FLIPS_A_TASK = 256
_LARGEST_COSINE = 1 - 1e-12  # where all subjects have one value, t would be infinite


@dataclass(frozen=True)
class FlipTest:
    """Each voxel's t, its own one-sided p, and its family-wise p by the maximum t."""

    t: Array
    p: Array
    p_family: Array


def unit_values(values: Array) -> tuple[Array, Array]:
    """(S, V) values, NaN where missing, scaled so that a signed sum is a cosine; and the counts.

    A flip leaves a voxel's sum of squares alone, so t rises with that cosine and with nothing else.
    """
    counts, known = (~np.isnan(values)).sum(0), np.ascontiguousarray(np.nan_to_num(values))
    lengths = np.sqrt(counts * (known**2).sum(0))
    return known / np.where(lengths > 0, lengths, 1), counts


def t_of(cosines: Array, counts: Array | int) -> Array:
    cosines = np.clip(cosines, -_LARGEST_COSINE, _LARGEST_COSINE)
    return cosines * np.sqrt((counts - 1) / (1 - cosines**2))


def share_at_least(null: Array, observed: Array) -> Array:
    """The share of the null's values that reach each observed one, up to rounding."""
    lowered = observed - 1e-7 * np.maximum(np.abs(observed), 1)
    return 1 - np.searchsorted(np.sort(null), lowered) / len(null)


def flip_test(values: Array, flips: Array, advance: Callable[[int], None]) -> FlipTest:
    units, counts = unit_values(values)
    observed = units.sum(0)
    blocks = []
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for voxels in np.array_split(alike, 1 + len(alike) // _VOXELS_A_BLOCK):
            blocks.append((voxels, units.take(voxels, 1), observed[voxels] - TIE, int(count)))

    def run(start: int) -> tuple[Array, Array]:
        own = flips[start : start + _FLIPS_A_TASK]
        maxima, reached = np.full(len(own), -np.inf), np.zeros(len(observed), np.uint16)
        buffer = np.empty(_FLIPS_A_BLOCK * _VOXELS_A_BLOCK)
        for voxels, block, threshold, count in blocks:
            largest, hits = np.empty(len(own)), np.zeros(len(voxels), np.uint16)
            for first in range(0, len(own), _FLIPS_A_BLOCK):
                part = own[first : first + _FLIPS_A_BLOCK]
                cosines = np.matmul(
                    part, block, out=buffer[: len(part) * len(voxels)].reshape(len(part), -1)
                )
                largest[first : first + _FLIPS_A_BLOCK] = cosines.max(1)
                hits += (cosines >= threshold).view(np.uint8).sum(0, dtype=np.uint8)
            maxima, reached[voxels] = np.maximum(maxima, t_of(largest, count)), hits
        advance(len(own))
        return maxima, reached

    maxima, reached = zip(*parallel_map(run, range(0, len(flips), _FLIPS_A_TASK)), strict=True)
    t, p = t_of(observed, counts), np.sum(reached, 0, dtype=int) / len(flips)
    return FlipTest(t, p, np.maximum(share_at_least(np.concatenate(maxima), t), p))
