"""GLMsingle: single-trial betas from Python (.npy, .hdf5) or MATLAB (.mat)."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted, listing, reading
from wuc_cli.formats.hdf5 import HDF5_ENDINGS, open_hdf5, read_dataset
from wuc_cli.formats.images.reading import ArrayVolumes, Image, open_image
from wuc_cli.formats.matlab.reading import read_matlab
from wuc_cli.formats.numpy_files import real_numbers
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.formats.paths import ending, expand
from wuc_cli.formats.safe_pickle import read_pickled_dict
from wuc_cli.formats.tables.reading import read_names
from wuc_cli.record import note
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import Beta, FirstLevel, Run
from wuc_cli.sources.reader import Reader
from wuc_cli.spaces.bare import BareSpace

_ENDINGS = (*HDF5_ENDINGS, ".npy", ".mat")
_TYPES = ("TYPED_FITHRF_GLMDENOISE_RR", "TYPEC_FITHRF_GLMDENOISE", "TYPEB_FITHRF")
_CLEARLY_SMOOTHER = 0.8
_CURE = "Run GLMsingle again."


def _find(folder: Path, names: tuple[str, ...], endings: tuple[str, ...] = _ENDINGS) -> Path | None:
    options = (folder / f"{name}{end}" for name in names for end in endings)
    return next((option for option in options if option.exists()), None)


def recognises(paths: list[Path], source: Source) -> bool:
    path = paths[0]
    if path.is_dir():
        return _find(path, (*_TYPES, "TYPEA_ONOFF", "DESIGNINFO")) is not None
    return ending(path) in _ENDINGS and path.name.upper().startswith(("TYPE", "DESIGNINFO"))


def _load(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    if ending(path) == ".mat":
        return read_matlab(path, keys)
    if ending(path) == ".npy":
        return read_pickled_dict(path)
    with open_hdf5(path) as root:
        return {key: read_dataset(root[key], path) for key in keys if key in root}


def read(paths: list[Path], source: Source) -> FirstLevel:
    """One fit, or several whose runs are numbered on."""
    runs: list[Run] = []
    volumes: dict[Path, ArrayVolumes] = {}
    order: list[str] = []
    for given in paths:
        folder = given if given.is_dir() else given.parent
        named = given.name.upper().startswith("TYPE") and not given.is_dir()
        path = given if named else _find(folder, _TYPES) or folder / f"{_TYPES[0]}.npy"
        if path.name.upper().startswith("TYPEA"):
            raise InputError(f"{path}: type A has one beta for all trials. Give type B, C or D.")
        if path in volumes:
            raise InputError(f"{path}: is given more than once. Give each fit once.")
        columns, per_run, n_columns = _read_trials(folder, path)
        order = _condition_names(source, int(columns.max()) + 1, n_columns)
        if path.exists():
            volumes[path] = _read_betas(path, len(columns), source)
        for trials in np.split(np.arange(len(columns)), np.cumsum(per_run)[:-1]):
            betas = tuple(Beta(order[columns[trial]], path, int(trial)) for trial in trials)
            runs += [Run(str(len(runs) + 1), betas)] if betas else []
        if not path.name.upper().startswith("TYPEB"):
            note(
                f"{path}: types C and D are tuned on repeats across runs, so the runs are not "
                "strictly independent, and type D's distances lie slightly above 0 on pure noise. "
                "For tests against 0, use type B, or fit each run on its own."
            )
    used = {beta.condition for run in runs for beta in run.betas}
    if source.conditions and (unused := [name for name in order if name not in used]):
        note(f"{paths[0]}: has no trial of {listing(unused)}, which is left out.")
    names = [*order, *(beta.condition for run in runs for beta in run.betas)]
    return FirstLevel(
        "GLMsingle",
        paths[0],
        tuple(runs),
        order=tuple(name for name in dict.fromkeys(names) if name in used),
        more_noise="GLMsingle saves none.",
        chronological=True,
        open_betas=lambda path: volumes.get(path) or open_image(path),
    )


def _read_trials(folder: Path, betas: Path) -> tuple[Array, Array, int]:
    """Each trial's design column from 0, each run's number of trials, and the design's width."""
    endings = (".mat", ".npy") if ending(betas) == ".mat" else (".npy", ".mat")
    path = _find(folder, ("DESIGNINFO",), endings)
    if path is None:
        raise InputError(
            f"{folder}: has no DESIGNINFO file, which says what each trial is. Copy it here."
        )
    content = _load(path, ("stimorder", "numtrialrun", "condcounts"))
    with reading(path, "GLMsingle's DESIGNINFO", _CURE):
        columns = np.ravel(content["stimorder"]).astype(np.int64) - (ending(path) == ".mat")
        per_run = np.ravel(content["numtrialrun"]).astype(np.int64)
        if per_run.sum() != len(columns) or min(columns.min(), per_run.min()) < 0:
            raise ValueError(f"{len(columns)} trials in stimorder, {per_run.sum()} in numtrialrun")
        if columns.max() > 10**6:
            raise ValueError(f"stimorder names column {columns.max()}")
        n_columns = max(np.size(content.get("condcounts", ())), int(columns.max()) + 1)
    return columns, per_run, n_columns


def _condition_names(source: Source, n_used: int, n_columns: int) -> list[str]:
    """Columns after the first `n_used` have no trials, and may go without a name."""
    files = expand(source.conditions)
    if not files:
        note("GLMsingle saves no names, so conditions go by their design column, counted from 1.")
        return [str(column + 1) for column in range(n_used)]
    names = read_names(files[0], n_used)
    if len(names) != n_used:
        names = read_names(files[0], n_columns)
    if len(files) > 1 or len(names) not in (n_used, n_columns):
        raise InputError(
            f"{files[0]}: has {counted(len(names), 'name')}, but the design has "
            f"{counted(n_columns, 'column')}. Give one file, with one name for each column of the "
            "design."
        )
    return names


def _read_betas(path: Path, n_trials: int, source: Source) -> ArrayVolumes:
    content = _load(path, ("betasmd", "modelmd", "meanvol"))
    with reading(path, "GLMsingle's betas", _CURE):
        betas = np.asarray(content["betasmd"] if "betasmd" in content else content["modelmd"])
        real_numbers(betas[..., :0], path)
        if betas.ndim not in (2, 4):
            raise ValueError(f"the betas have the shape {betas.shape}")
    if betas.shape[-1] != n_trials:
        raise InputError(
            f"{path}: has {counted(betas.shape[-1], 'trial volume')}, but DESIGNINFO lists "
            f"{counted(n_trials, 'trial')}. Give the two files of the same fit."
        )
    shape = (*betas.shape[:-1], 1, 1)[:3]
    values = betas.reshape((math.prod(shape), n_trials), order="F").T
    if not source.reference:
        return ArrayVolumes(path, BareSpace((shape[0], shape[1], shape[2]), path), values)
    reference = open_image(Path(source.reference))
    warn_of_other_subjects(Path(source.reference), [path])
    space = replace(reference.space, origin=path)  # type: ignore[type-var]
    if space.shape == shape:
        return ArrayVolumes(path, space, values)
    if sorted(shape)[:2] != [1, 1]:
        raise InputError(
            f"{source.reference}: has the shape {space.shape}, but the betas in {path} have "
            f"{shape}. Give --reference an image of the runs that GLMsingle was given."
        )
    columns = _columns_of_voxels(reference, values.shape[1], content.get("meanvol"), path)
    return ArrayVolumes(path, space, values, columns=columns)


def _columns_of_voxels(reference: Image, n_voxels: int, means: Any, path: Path) -> Array:
    """Where each voxel is among flattened betas, which are all of the grid or all of a mask."""
    space = reference.space
    inside = np.ones(space.size, bool)
    if n_voxels != space.size:
        inside = np.nan_to_num(reference.read([0], np.arange(space.size))[0][0]) != 0
    if inside.sum() != n_voxels:
        raise InputError(
            f"{reference.path}: has {space.size:,} voxels, of which {inside.sum():,} are not 0, "
            f"but {path} holds a flat list of {n_voxels:,}. Give --reference the mask with which "
            "the data were flattened, or leave --reference out to take all voxels as one region."
        )
    inside = inside.reshape(space.shape, order="F")
    layouts = {"NumPy": np.full(space.shape, -1), "MATLAB": np.full(space.shape, -1)}
    layouts["NumPy"][inside] = layouts["MATLAB"].T[inside.T] = np.arange(n_voxels)
    usual, other = ("MATLAB", "NumPy") if ending(path) == ".mat" else ("NumPy", "MATLAB")
    chosen, why = usual, "the fit's language suggests"
    if isinstance(means, np.ndarray) and means.size == n_voxels and means.dtype.kind in "iuf":
        roughness = {name: _roughness(means.ravel(), layout) for name, layout in layouts.items()}
        for name, rival in ((usual, other), (other, usual)):
            if roughness[name] < _CLEARLY_SMOOTHER * roughness[rival]:
                chosen, why = name, "the smoothness of its mean image shows"
    note(
        f"{path}: its flat list of voxels is put into {reference.path} in {chosen}'s order, "
        f"as {why}."
    )
    return layouts[chosen].ravel(order="F")


def _roughness(means: Array, layout: Array) -> float:
    """The summed difference between neighbouring voxels."""
    volume = np.where(layout >= 0, means[layout].astype(float), np.nan)
    return float(sum(np.nansum(np.abs(np.diff(volume, axis=axis))) for axis in range(3)))


READER = Reader(recognises, read, ("conditions", "reference"), "GLMsingle file")
