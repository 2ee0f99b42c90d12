"""Masks and atlases, as named sets of the data's voxels."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.images.reading import read_single_volume
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.formats.paths import distinct_stems
from wuc_cli.loading.atlas_labels import read_labels
from wuc_cli.record import note
from wuc_cli.spaces.space import Space

Regions = dict[str, Array]
_ROUNDING = 1e-3  # of labels and masks that were stored as scaled integers


def _read_for(space: Space, path: Path, what: str) -> tuple[Space, Array]:
    """A mask's or atlas's own grid and its values there, 0 for NaN.

    Check these, and not what is left of them on the data's grid, which may be a thin slab.
    """
    own_space, values = read_single_volume(path, what)
    if space.origin:
        warn_of_other_subjects(path, [space.origin], fills_in=True)
    return own_space, np.where(np.isnan(values), 0, values)


def read_mask(
    path: Path, space: Space, *, resample: bool = False, threshold: float | None = None
) -> Array:
    """The numbers of the voxels in a mask."""
    own_space, values = _read_for(space, path, "a mask")
    if threshold is not None:
        note(f"{path}: voxels above {threshold:g} form the mask.")
        return np.flatnonzero(space.values_from(own_space, values > threshold, path, resample))
    levels = np.unique(values[values != 0])
    if len(levels) and not (levels[0] > 0 and levels[-1] - levels[0] <= 1e-6 * levels[0]):
        raise InputError(
            f"{path}: is not binary: besides 0 it has {counted(len(levels), 'value')}, from "
            f"{levels[0]:g} to {levels[-1]:g}. Give --mask-threshold T to keep the voxels above T, "
            "or --atlas if the values are labels."
        )
    return np.flatnonzero(space.values_from(own_space, values, path, resample))


def read_masks(
    files: Mapping[Path, Path],
    space: Space,
    *,
    resample: bool = False,
    threshold: float | None = None,
) -> Regions:
    """`files` has each mask with the path after which its region is named."""
    return {
        name: read_mask(path, space, resample=resample, threshold=threshold)
        for name, path in zip(distinct_stems(list(files.values())), files, strict=True)
    }


def read_atlas(path: Path, labels: Path | None, space: Space, *, resample: bool = False) -> Regions:
    """One region for each label above 0, named by the table or else by its number."""
    own_space, values = _read_for(space, path, "an atlas")
    whole = np.rint(np.clip(values, -1, 2**31)).astype(np.int64)
    if np.abs(values - whole).max() > _ROUNDING or whole.min() < 0:
        raise InputError(
            f"{path}: is not an atlas: its values are not all whole numbers from 0. "
            "Resample atlases by nearest neighbour, or give --mask with --mask-threshold."
        )
    in_atlas = set(np.unique(whole).tolist()) - {0}
    whole = space.values_from(own_space, whole, path, resample)
    voxels = np.flatnonzero(whole)
    voxels = voxels[np.argsort(whole[voxels], kind="stable")]
    indices, starts = np.unique(whole[voxels], return_index=True)
    members = dict(zip(indices.tolist(), np.split(voxels, starts)[1:], strict=True))
    if not members:
        raise InputError(f"{path}: labels no voxel of the data's grid. Check the atlas.")
    names = read_labels(labels, path, in_atlas) if labels else {}
    unnamed = [index for index in members if index not in names]
    if labels and unnamed:
        note(f"{labels}: does not name the labels {listing(unnamed)}; they go by their numbers.")
    names |= {index: str(index) for index in unnamed}
    uses = Counter(names.values())
    if max(uses.values()) > 1:
        note(f"{labels}: some labels share a name, so their numbers are added to it.")
    return {
        name if uses[name] == 1 else f"{name}_{index}": members.get(index, np.empty(0, int))
        for index, name in names.items()
    }
