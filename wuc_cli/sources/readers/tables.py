"""A betas table, and patterns without images as a table or NPZ."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.hemispheres import is_there
from wuc_cli.formats.images.pairing import joint_names
from wuc_cli.formats.images.reading import ArrayVolumes, open_image
from wuc_cli.formats.numpy_files import as_names, read_npz, real_numbers
from wuc_cli.formats.paths import ending, plain_label, refuse_mixed_subjects
from wuc_cli.formats.tables.numbers import is_missing, is_number
from wuc_cli.formats.tables.reading import TextTable, is_identifier, read_table
from wuc_cli.record import note, warn
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import Beta, FirstLevel, Run
from wuc_cli.sources.naming import with_order_origin
from wuc_cli.sources.reader import Reader
from wuc_cli.spaces.bare import BareSpace

_BINARY_ENDINGS = (".npy", ".mat", ".h5", ".hdf5", ".pkl")
_PATTERN_KEYS = ["patterns", "run", "condition"]


def read(path: Path) -> FirstLevel:
    table = read_table(path, ["run", "condition"])
    return _read_betas(table) if table.has("path") else _read_patterns(table)


def _runs(table: TextTable) -> list[str]:
    """Each row's run, told apart by its session where there are several."""
    for column in filter(table.has, ("subject", "sub", "participant", "participant_id")):
        if len(subjects := dict.fromkeys(table.texts(column, allow_empty=True))) > 1:
            raise InputError(
                f"{table.path}: has the subjects {listing(subjects, 4)}. Give one subject's rows; "
                "`wuc group` combines subjects."
            )
    runs = table.texts("run")
    for column in filter(table.has, ("session", "ses")):
        sessions = [plain_label(name.removeprefix("ses-")) for name in table.texts(column)]
        if len(set(zip(sessions, runs, strict=True))) > len(set(runs)):
            return [f"ses-{s}_run-{plain_label(r)}" for s, r in zip(sessions, runs, strict=True)]
    return runs


def by_run(package: str, origin: Path, labels: Sequence[str], betas: Sequence[Beta]) -> FirstLevel:
    members: dict[str, list[Beta]] = {}
    for row, (label, beta) in enumerate(zip(labels, betas, strict=True)):
        if is_missing(label) or not beta.condition:
            raise InputError(f"{origin}: row {row + 1} has no run or no condition. Fill it in.")
        members.setdefault(plain_label(label), []).append(beta)
    runs = tuple(Run(label, tuple(own)) for label, own in members.items())
    order = tuple(dict.fromkeys(beta.condition for beta in betas))
    return with_order_origin(FirstLevel(package, origin, runs, order=order, named_runs=True))


def _read_betas(table: TextTable) -> FirstLevel:
    paths = [_beside(table.path, name) for name in table.texts("path")]
    refuse_mixed_subjects(paths)
    volumes = _volumes(table, paths)
    betas = [Beta(*row) for row in zip(table.texts("condition"), paths, volumes, strict=True)]
    repeated = [
        key for key, count in Counter(zip(paths, volumes, strict=True)).items() if count > 1
    ]
    if repeated:
        raise InputError(
            f"{table.path}: lists volume {repeated[0][1]} of {repeated[0][0]} more than once. "
            "Give each beta one row."
        )
    return by_run("a betas table", table.path, *_both_hemispheres(_runs(table), betas, table.path))


def _both_hemispheres(
    runs: list[str], betas: list[Beta], table: Path
) -> tuple[list[str], list[Beta]]:
    """The rows, with those of a beta's left and right file as one."""
    names = joint_names(list(dict.fromkeys(beta.path for beta in betas)))
    if not names:
        return runs, betas
    rows = Counter(
        (plain_label(run), replace(beta, path=names.get(beta.path, beta.path)))
        for run, beta in zip(runs, betas, strict=True)
    )
    for (run, beta), count in rows.items():
        if count != 2:
            raise InputError(
                f"{table}: lists {beta.condition} of run {run} for one hemisphere only "
                f"({beta.path}). Give each beta a row for each, with the same run and condition."
            )
    return [run for run, _ in rows], [beta for _, beta in rows]


def _beside(table: Path, name: str) -> Path:
    path = table.parent / name
    return table.parent / name.replace("\\", "/") if "\\" in name else path


def _volumes(table: TextTable, paths: list[Path]) -> list[int]:
    given = table.numbers("volume") if table.has("volume") else np.full(len(paths), np.nan)
    for row, value in zip(table.rows, given, strict=True):
        if not np.isnan(value) and not (0 <= value < 2**31 and value % 1 == 0):
            raise InputError(
                f"{table.path}, line {row.line}: the volume is {value:g}. Count volumes from 0."
            )
    rows_of: dict[Path, list[int]] = {}
    for index, path in enumerate(paths):
        rows_of.setdefault(path, []).append(index)
    unlisted, in_order = [], False
    for path, rows in rows_of.items():
        count = open_image(path).count if is_there(path) else len(rows)
        if np.isnan(given[rows]).any():
            if count != len(rows) or not np.isnan(given[rows]).all():
                raise InputError(
                    f"{table.path}: has {counted(len(rows), 'row')} for {path}, which has "
                    f"{counted(count, 'volume')}. Give each volume a row, or fill a "
                    "`volume` column."
                )
            given[rows] = range(count)
            in_order |= count > 1
        elif count > len(rows):
            unlisted.append(f"{len(rows)} of the {count} volumes of {path}")
    if in_order:
        note(f"{table.path}: has no volume numbers, so rows follow the order of the volumes.")
    if unlisted:
        warn(f"{table.path}: lists only {listing(unlisted, 2)}; the others are left out.")
    return [int(volume) for volume in given]


def _read_patterns(table: TextTable) -> FirstLevel:
    labels = {table.position("run"), table.position("condition")}
    others = [i for i in table.named_positions() if i not in labels]
    extras = [
        i
        for i in others
        if is_identifier(table.header[i])
        or not any(is_number(row.cells[i]) or is_missing(row.cells[i]) for row in table.rows)
    ]
    channels = [i for i in others if i not in extras]
    if not channels:
        raise InputError(
            f"{table.path}: has neither a `path` column nor columns of numbers. Its columns are "
            f"{listing(table.header)}. Add `path` for images, or one column per channel."
        )
    if extras:
        note(
            f"{table.path}: these columns are not taken as channels: "
            f"{listing(table.header[i] for i in extras)}."
        )
    values = table.matrix(channels)
    with np.errstate(invalid="ignore"):
        whole = (values % 1 == 0).all(0) & values.any(0)
    if 0 < whole.sum() < len(whole) / 2:
        names = listing(table.header[i] for i in np.array(channels)[whole])
        warn(
            f"{table.path}: {names} holds whole numbers, unlike most columns, but is taken as "
            "a channel."
        )
    return _patterns(table.path, values, _runs(table), table.texts("condition"))


def read_npz_patterns(path: Path) -> FirstLevel:
    arrays = read_npz(path, [*_PATTERN_KEYS, "distances"])
    if absent := [key for key in _PATTERN_KEYS if key not in arrays]:
        cure = "It holds RDMs: give it to `wuc compare`." if "distances" in arrays else ""
        raise InputError(
            f"{path}: has no {listing(absent)}. "
            f"{cure or 'Save `patterns` (rows × channels), `run` and `condition`.'}"
        )
    values = real_numbers(arrays["patterns"], path)
    runs, conditions = as_names(arrays["run"]), as_names(arrays["condition"])
    if values.ndim != 2 or not values.size or not len(values) == len(runs) == len(conditions):
        raise InputError(
            f"{path}: `patterns` has the shape {values.shape}, `run` has {len(runs)} values and "
            f"`condition` {len(conditions)}. Give one run and condition for each row of patterns."
        )
    return _patterns(path, values, runs, conditions)


def _patterns(path: Path, values: Array, runs: list[str], conditions: list[str]) -> FirstLevel:
    finite = values[np.isfinite(values)]
    counts = bool((finite % 1 == 0).all())
    if counts and not values.any(1).all():
        note(f"{path}: holds whole numbers, so its rows of zeros are counts, not missing data.")
    volumes = ArrayVolumes(path, BareSpace((values.shape[1], 1, 1), path), values, not counts)
    betas = [Beta(name, path, row) for row, name in enumerate(conditions)]
    level = by_run("patterns", path, runs, betas)
    return replace(level, open_betas=lambda _: volumes, zero_is_padding=False, more_noise="")


def _recognises(paths: list[Path], source: Source) -> bool:
    return len(paths) == 1 and not paths[0].is_dir() and ending(paths[0]) not in _BINARY_ENDINGS


def _read_any(paths: list[Path], source: Source) -> FirstLevel:
    return read_npz_patterns(paths[0]) if ending(paths[0]) == ".npz" else read(paths[0])


READER = Reader(_recognises, _read_any)
