"""The tables that a GLM needs besides the images: events and confounds."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from wuc_cli.core.pairs import Array
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.io.cells import Row, read_rows
from wuc_cli.io.numbers import is_value
from wuc_cli.io.tables import TextTable, drop_titles, read_table, table_from_rows
from wuc_cli.record import note
from wuc_cli.settings import GlmSettings, as_list

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_NON_STEADY = re.compile(r"non.?steady.?state.?outlier.?\d+", re.IGNORECASE)
_COSINE = re.compile(r"cosine_?\d+")


@dataclass(frozen=True)
class Events:
    path: Path
    onsets: Array
    durations: Array
    conditions: list[str]


@dataclass(frozen=True)
class Confounds:
    """`steady` marks the volumes to fit. `has_drifts` says that the file's cosines are included."""

    names: list[str]
    matrix: Array
    steady: Array
    has_drifts: bool = False


def read_events(path: Path, column: str) -> Events:
    table = read_table(path, ["onset", "duration"])
    if not table.has(column):
        raise InputError(
            f"{path}: has no column {column}. Choose the one that names the conditions with "
            f"--condition-column, from {listing(table.header, 20)}."
        )
    names = np.array(table.texts(column, allow_empty=True))
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    kept = ~np.isin(np.char.lower(names), ["", "n/a"]) & ~np.isnan(onsets)
    if not kept.any():
        raise InputError(f"{path}: has no event with an onset and a {column}. Check the table.")
    if not kept.all():
        note(
            f"{path}: {counted(int((~kept).sum()), 'row')} with n/a as onset or {column} left out."
        )
    onsets, durations = onsets[kept], durations[kept]
    if np.isnan(durations).any():
        note(f"{path}: durations of n/a are taken as 0, an impulse.")
    if (durations < 0).any() or np.isinf(durations).any() or np.isinf(onsets).any():
        raise InputError(f"{path}: has a negative or infinite time. Give finite seconds.")
    return Events(path, onsets, np.nan_to_num(durations), names[kept].tolist())


def _confound_table(path: Path) -> TextTable:
    rows = read_rows(path)
    if all(map(is_value, (below := drop_titles(rows, path))[0].cells)):
        names = [f"confound_{index + 1}" for index in range(len(below[0].cells))]
        return table_from_rows([Row(0, names), *below], path, names)
    return table_from_rows(below, path)


def read_confounds(path: Path | None, n_volumes: int, settings: GlmSettings) -> Confounds:
    if path is None:
        return Confounds([], np.empty((n_volumes, 0)), np.ones(n_volumes, bool))
    table = _confound_table(path)
    if len(table.rows) != n_volumes:
        raise InputError(
            f"{path}: has {counted(len(table.rows), 'row')}, but its run has {n_volumes} volumes. "
            "Give one row a volume."
        )
    available = [table.header[position] for position in table.named_positions()]
    flags = [table.position(name) for name in available if _NON_STEADY.fullmatch(name)]
    steady = np.nansum(table.matrix(flags), 1) == 0
    if not steady.all():
        note(f"{path}: {counted(int((~steady).sum()), 'non-steady volume')} left out of the fit.")
    names = _chosen_confounds(
        table, [n for n in available if not _NON_STEADY.fullmatch(n)], settings
    )
    if any("comp_cor" in name for name in names):
        note("CompCor was computed on filtered data, so fMRIPrep's cosines replace our own drifts.")
        names = list(dict.fromkeys([*names, *filter(_COSINE.fullmatch, available)]))
    matrix = table.matrix([table.position(name) for name in names])
    gaps = ~np.isfinite(matrix)
    # Derivatives and framewise displacement have no first row.
    if gaps[1:].any():
        row, column = np.argwhere(gaps[1:])[0]
        raise InputError(
            f"{path}, line {table.rows[row + 1].line}: {names[column]} is missing. "
            "Fill it in, or leave the column out with --confound-columns."
        )
    if gaps.any():
        note("Confounds that are n/a in their first row take their mean there.")
        matrix[0] = np.where(gaps[0], matrix[1:].mean(0), matrix[0])
    return Confounds(names, matrix, steady, any(map(_COSINE.fullmatch, names)))


def _chosen_confounds(table: TextTable, available: list[str], settings: GlmSettings) -> list[str]:
    patterns = as_list(settings.confound_columns)
    if not patterns and table.has(*_MOTION) and len(available) > len(_MOTION):
        note("Of the confounds, the six motion parameters are used; see --confound-columns.")
        return list(_MOTION)
    for pattern in patterns:
        # A run without outliers has no such columns.
        if "outlier" not in pattern and not any(fnmatchcase(name, pattern) for name in available):
            raise InputError(
                f"{table.path}: has no column {pattern}. Choose from {listing(available, 30)}."
            )
    return [name for name in available if any(fnmatchcase(name, p) for p in patterns or ["*"])]
