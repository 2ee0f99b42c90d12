"""Masks and atlases, as named sets of the data's voxels."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted, listing, plural
from wuc_cli.formats.images.pairing import join_hemispheres
from wuc_cli.formats.images.reading import Image, open_image, single_volume
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.formats.paths import distinct_stems, expand
from wuc_cli.formats.surfaces.freesurfer import NO_REGION
from wuc_cli.loading.atlas_labels import read_labels
from wuc_cli.record import note
from wuc_cli.settings import Paths
from wuc_cli.spaces.space import Space

Regions = dict[str, Array]
_ROUNDING = 1e-3  # of labels and masks that were stored as scaled integers


def one_image(paths: Paths) -> Path:
    """The file that an option names, or the two hemispheres' files under one name."""
    first, *others = join_hemispheres(expand(paths))
    if others:
        raise InputError(
            f"{first} and {others[0]}: are not the two hemispheres of one image. Name one file, or "
            "two whose names differ only in hemi-L and hemi-R, or lh and rh."
        )
    return first


def _read_for(space: Space, image: Image, what: str) -> tuple[Space, Array]:
    """A mask's or atlas's own grid and its values there, 0 for NaN.

    Check these, and not what is left of them on the data's grid, which may be a thin slab.
    """
    values = single_volume(image, what)
    if space.origin:
        warn_of_other_subjects(image.path, [space.origin], fills_in=True)
    return image.space, np.where(np.isnan(values), 0, values)


def read_mask(
    path: Path, space: Space, *, resample: bool = False, threshold: float | None = None
) -> Array:
    """The numbers of the voxels in a mask."""
    own_space, values = _read_for(space, open_image(one_image(path)), "a mask")
    if threshold is not None:
        note(f"{path}: {plural(space.channel_word)} above {threshold:g} form the mask.")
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
    """One region for each label above 0, named by the table, by the file, or else by its number.

    Where the files of two hemispheres share any name, all names are led by `L_` or `R_`.
    """
    parts = open_image(one_image(path)).parts
    by_side = {side: _regions_in(image, labels, space, resample) for side, image in parts.items()}
    names = [name for regions in by_side.values() for name in regions]
    is_shared = len(set(names)) < len(names)
    return {
        f"{side}_{name}" if is_shared else name: channels
        for side, regions in by_side.items()
        for name, channels in regions.items()
    }


def _regions_in(image: Image, labels: Path | None, space: Space, resample: bool) -> Regions:
    path, (own_space, values) = image.path, _read_for(space, image, "an atlas")
    if image.label_names:
        values = _without_background(values, image)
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
        raise InputError(f"{path}: labels no {space.channel_word} of the data. Check the atlas.")
    stated = {key: name for key, name in image.label_names.items() if key in in_atlas and name}
    names = read_labels(labels, path, in_atlas) if labels else stated
    unnamed = [index for index in members if index not in names]
    if labels and unnamed:
        note(f"{labels}: does not name the labels {listing(unnamed)}; they go by their numbers.")
    names |= {index: str(index) for index in unnamed}
    uses = Counter(names.values())
    if max(uses.values()) > 1:
        note(f"{labels or path}: some labels share a name, so their numbers are added to it.")
    return {
        name if uses[name] == 1 else f"{name}_{index}": members.get(index, np.empty(0, int))
        for index, name in names.items()
    }


def _without_background(values: Array, image: Image) -> Array:
    """0 in place of the labels that the atlas itself calls unknown, or the medial wall."""
    present = set(np.unique(values).tolist())
    named = {key: name for key, name in image.label_names.items() if key in present}
    dropped = {key: name for key, name in named.items() if key <= 0 or NO_REGION.fullmatch(name)}
    if names := [name for name in dropped.values() if name.strip("?")]:
        note(f"{image.path}: left out, as not regions: {listing(names)}.")
    return np.where(np.isin(values, [-1, *dropped]), 0, values)
