"""A first look for twins, where their residuals would be unpacked for nothing else.

Unpacking is nearly all that the search for twins costs. So each run's first volume alone is
compared with the others', and only the runs that this leaves in doubt are screened in full.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.formats.images.reading import Image
from wuc_cli.loading.checks.twins import MOST_DROPPED, SMALL_GRID, share_scans, volumes_of
from wuc_cli.sources.first_level import Run
from wuc_cli.spaces.space import Space

_LEAST_RUNS = 4  # fewer are screened in full at little cost
_SAMPLE_VOXELS, _LEAST_SHARED_VOXELS = 4000, 1000
_DOUBTFUL = 0.1  # far under the correlation at which the full screening suspects twins


def clear_runs(runs: Sequence[Run], space: Space, opener: Callable[[Path], Image]) -> set[str]:
    """The labels of the runs whose first residuals are unlike those of every other run."""
    runs = [run for run in runs if run.residuals and run.betas]
    residuals = [run.residuals for run in runs if run.residuals]
    # Scans from which residuals are yet to be derived show anatomy, which all runs share.
    if len(runs) < _LEAST_RUNS or space.size <= SMALL_GRID or any(r.derive for r in residuals):
        return set()
    volumes = [volumes_of(run_residuals, opener) for run_residuals in residuals]
    if not all(volumes) or not any(opener(run[0][0]).compressed for run in volumes):
        return set()
    signs = _signs([(opener(run[0][0]), run[0][1]) for run in volumes], space)
    n_shared = np.abs(signs) @ np.abs(signs).T
    # The correlation of normal values whose signs agree this often. No loud voxel sways it.
    likeness = np.sin(np.pi / 2 * (signs @ signs.T) / np.maximum(n_shared, 1))
    cleared = {run.label for run in runs}
    for first, second in combinations(range(len(runs)), 2):
        if (
            likeness[first, second] > _DOUBTFUL
            or n_shared[first, second] < _LEAST_SHARED_VOXELS  # as where a volume is censored
            or 0 < abs(len(volumes[first]) - len(volumes[second])) <= MOST_DROPPED
            or share_scans(runs[first], runs[second])
        ):
            cleared -= {runs[first].label, runs[second].label}
    return cleared


def _signs(volumes: Sequence[tuple[Image, int]], space: Space) -> Array:
    """(runs, voxels): on which side of its volume's median each value lies; 0 outside the data."""
    image, volume = volumes[0]
    (whole,) = image.peek([volume])
    inside = np.flatnonzero(np.abs(whole) > 0)
    inside = inside[:: 1 + len(inside) // _SAMPLE_VOXELS]
    voxels, samples = image.space.channels_in(space, inside), [whole[inside]]
    for image, volume in volumes[1:]:
        samples += image.peek([volume], space.channels_in(image.space, voxels))
    signs = np.zeros((len(samples), len(voxels)), np.float32)
    for row, values in zip(signs, samples, strict=True):
        if (known := np.isfinite(values) & (values != 0)).any():
            row[known] = np.sign(values[known] - np.median(values[known]))
    return signs
