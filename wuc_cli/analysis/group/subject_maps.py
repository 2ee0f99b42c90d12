"""Subjects' maps, sorted by person and read into one table."""

from pathlib import Path

import numpy as np

from wuc_cli.analysis.group.map_meaning import record_of
from wuc_cli.analysis.group.people import Measurement, by_person, paired, session_of
from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.images.reading import open_image, read_single_volume
from wuc_cli.formats.paths import entities, refuse_repeats, subject_of
from wuc_cli.formats.subject_paths import is_personal
from wuc_cli.loading.regions import read_mask
from wuc_cli.record import note, warn
from wuc_cli.settings import PathLike, as_list
from wuc_cli.spaces.space import Space

People = list[list[Path]]


def measurement(path: Path) -> Measurement:
    return Measurement(subject_of(path), str(path), session_of(path))


def people_of_maps(paths: list[Path], others: list[Path], pool: bool) -> tuple[People, People]:
    """Each person's maps, and in the same order those to subtract."""
    refuse_repeats([*paths, *others], "a map")
    for files, key in ((paths, "model"), (others, "model"), (paths + others, "stat")):
        if len(kinds := {entities(path).get(key) for path in files} - {None}) > 1:
            raise InputError(
                f"{files[0]}: the maps mix the {key}s {listing(sorted(map(str, kinds)))}. Give "
                "one map per subject, all of one model and statistic."
            )
    people, subtracted = (
        [
            [files[i] for i in person]
            for person in by_person(list(map(measurement, files)), pool, "map")
        ]
        if files
        else []
        for files in (paths, others)
    )
    if len(people) < 2:
        raise InputError(
            f"{listing(paths)}: is one subject's map, but a group test needs at least two "
            "subjects. Give one map per subject."
        )
    if not others:
        return people, []
    ours, theirs = ([measurement(files[0]) for files in side] for side in (people, subtracted))
    return people, [subtracted[position] for position in paired(ours, theirs, "map")]


def read_maps(
    people: People, subtracted: People, mask: PathLike | None
) -> tuple[Space, Array, Array]:
    """The grid, the voxels that any map covers, and (subjects, voxels) values with NaN."""
    if is_personal(mask):
        raise InputError(
            f"{mask}: a group's maps share one space, so --mask takes no {{subject}} here. Give "
            "each subject's mask to `wuc searchlight`."
        )
    paths = [path for files in (*people, *subtracted) for path in files]
    space = open_image(paths[0]).space
    cure = "Put all subjects in one standard space, on one grid."
    for path in paths:
        space.check_holds(open_image(path).space, path, paths[0], cure)
    inside = read_mask(Path(mask), space) if mask else np.arange(space.size)

    def read(path: Path) -> Array:
        map_space, values = read_single_volume(path, "a subject's map")
        if not np.isnan(values).any() and not values.all():
            note("Maps without NaN are taken to be padded with 0, so exact zeros are missing.")
            values[values == 0] = np.nan
        values = values[space.channels_in(map_space, inside)].astype(float)
        return np.where(np.isfinite(values), values, np.nan)

    def mean_of(files: list[Path]) -> Array:
        return known_mean(np.array(list(map(read, files)))) if len(files) > 1 else read(files[0])

    subjects = []
    for index, files in enumerate(people):
        values = mean_of(files) - mean_of(subtracted[index]) if subtracted else mean_of(files)
        known = np.flatnonzero(~np.isnan(values))
        if not len(known):
            raise InputError(f"{files[0]}: has no value to test. Check the map and any --mask.")
        subjects.append((known, values[known]))
    covered = np.flatnonzero(np.bincount(np.concatenate([known for known, _ in subjects])))
    table = np.full((len(people), len(covered)), np.nan)
    for row, (known, values) in zip(table, subjects, strict=True):
        row[np.searchsorted(covered, known)] = values
    return space, inside[covered], table


def controls_of_maps(paths: list[Path]) -> list[str]:
    """The control models that the searchlight partialled out of all these maps."""
    records = (record_of(path).get("settings") for path in paths)
    kinds = {
        tuple(sorted(map(str, as_list(settings.get("controls") or ()))))
        for settings in records
        if isinstance(settings, dict)
    }
    if len(kinds) > 1:
        warn(f"{paths[0]}: the maps were not all made with the same --control models.")
    return list(kinds.pop()) if len(kinds) == 1 else []
