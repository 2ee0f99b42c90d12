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
    image = open_image(path := one_image(path))
    keys = {side: _keys_in(part, space) for side, part in image.parts.items()}
    in_atlas = set(np.unique(np.concatenate(list(keys.values()))).tolist()) - {0}
    offsets = {side: number * 2**32 for number, side in enumerate(keys)}
    joined = np.concatenate([(keys[side] + offsets[side]) * (keys[side] > 0) for side in keys])
    members = _members(space.values_from(image.space, joined, path, resample))
    if not members:
        raise InputError(f"{path}: labels no {space.channel_word} of the data. Check the atlas.")
    table = read_labels(labels, path, in_atlas) if labels else {}
    if labels and (unnamed := sorted({code % 2**32 for code in members} - set(table))):
        note(f"{labels}: does not name the labels {listing(unnamed)}; they go by their numbers.")
    names: dict[tuple[str, int], str] = {}
    for side, part in image.parts.items():
        present = set(np.unique(keys[side]).tolist()) - {0}
        stated = table if labels else {k: n for k, n in part.label_names.items() if k in present}
        listed = [key for key in stated if key in present or not side]
        for key in (*listed, *sorted(present - set(stated))):
            names[side, key] = stated.get(key) or str(key)
    # A label that has no name and none of the data is no region, nor is a hemisphere without data.
    sides = {side for side, key in names if offsets[side] + key in members}
    names = {
        (side, key): name
        for (side, key), name in names.items()
        if side in sides and (name != str(key) or key in table or offsets[side] + key in members)
    }
    return {
        name: members.get(offsets[side] + key, np.empty(0, int))
        for (side, key), name in _made_distinct(names, labels or path).items()
    }


def _keys_in(image: Image, space: Space) -> Array:
    """One file's label at each of its own channels."""
    values = _read_for(space, image, "an atlas")[1]
    if image.label_names:
        values = _without_background(values, image)
    keys = np.rint(np.clip(values, -1, 2**31)).astype(np.int64)
    if np.abs(values - keys).max() > _ROUNDING or keys.min() < 0:
        raise InputError(
            f"{image.path}: is not an atlas: its values are not all whole numbers from 0. "
            "Resample atlases by nearest neighbour, or give --mask with --mask-threshold."
        )
    return keys


def _members(keys: Array) -> dict[int, Array]:
    """The channels of each label above 0."""
    channels = np.flatnonzero(keys)
    channels = channels[np.argsort(keys[channels], kind="stable")]
    distinct, starts = np.unique(keys[channels], return_index=True)
    return dict(zip(distinct.tolist(), np.split(channels, starts)[1:], strict=True))


def _made_distinct(names: dict[tuple[str, int], str], origin: Path) -> dict[tuple[str, int], str]:
    """The names by hemisphere and label, with these added where the names alone are not enough."""
    if len({(side, name) for (side, _), name in names.items()}) > len(set(names.values())):
        names = {(side, key): f"{side}_{name}" for (side, key), name in names.items()}
    uses = Counter(names.values())
    if max(uses.values()) > 1:
        note(f"{origin}: some labels share a name, so their numbers are added to it.")
    return {at: name if uses[name] == 1 else f"{name}_{at[1]}" for at, name in names.items()}


def _without_background(values: Array, image: Image) -> Array:
    """0 in place of the labels that the atlas itself calls unknown, or the medial wall."""
    present = set(np.unique(values).tolist())
    named = {key: name for key, name in image.label_names.items() if key in present}
    dropped = {key: name for key, name in named.items() if key <= 0 or NO_REGION.fullmatch(name)}
    if names := [name for name in dropped.values() if name.strip("?")]:
        note(f"{image.path}: these labels are not regions, and are left out: {listing(names)}.")
    return np.where(np.isin(values, [-1, *dropped]), 0, values)
