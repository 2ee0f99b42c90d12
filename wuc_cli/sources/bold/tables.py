"""The tables that a GLM needs besides the images: events and confounds."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.tables.cells import Row, read_rows
from wuc_cli.formats.tables.numbers import is_value
from wuc_cli.formats.tables.reading import (
    TextTable,
    drop_titles,
    header_key,
    read_table,
    table_from_rows,
)
from wuc_cli.record import note, warn
from wuc_cli.settings import GlmSettings, as_list

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_OLD_MOTION = ("X", "Y", "Z", "RotX", "RotY", "RotZ")  # as early versions of fMRIPrep call them
_NON_STEADY = re.compile(r"non.?steady.?state.?outlier.?\d+", re.IGNORECASE)
_COSINE = re.compile(r"cosine_?\d+", re.IGNORECASE)
_COMP_COR = re.compile(r"comp_?cor", re.IGNORECASE)
_OUTLIERS = ("motion_outlier", "non_steady_state_outlier", "NonSteadyStateOutlier")
_AMPLITUDES = ("modulation", "parametric_modulation", "amplitude", "weight")

_Trial = tuple[float, float, str]  # onset, duration and condition


@dataclass(frozen=True)
class RunFiles:
    """One run's inputs. `raw_root` is the dataset from which `bold` was made."""

    bold: Path
    events: Path
    confounds: Path | None
    raw_root: Path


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
            f"{path}: {counted(int((~kept).sum()), 'row')} had n/a as onset or {column}, and had "
            "to be left out."
        )
    onsets, durations = onsets[kept], durations[kept]
    if np.isnan(durations).any():
        note(f"{path}: durations of n/a are taken as 0, an impulse.")
    if (durations < 0).any() or np.isinf(durations).any() or np.isinf(onsets).any():
        raise InputError(f"{path}: has a negative or infinite time. Give finite seconds.")
    _report_unused_columns(table, column, kept)
    trials = list(zip(onsets, np.nan_to_num(durations), names[kept].tolist(), strict=True))
    lines = [table.rows[index].line for index in np.flatnonzero(kept)]
    distinct_onsets, distinct_durations, conditions = zip(
        *_without_repeats(trials, lines, path), strict=True
    )
    return Events(path, np.array(distinct_onsets), np.array(distinct_durations), list(conditions))


def _report_unused_columns(table: TextTable, condition_column: str, kept: Array) -> None:
    read = {table.position(name) for name in ("onset", "duration", condition_column)}
    unused = [position for position in table.named_positions() if position not in read]
    for position in unused:
        cells = {table.rows[index].cells[position] for index in np.flatnonzero(kept)}
        is_neutral = all(re.fullmatch(r"1([.,]0*)?|n/a|", cell) for cell in cells)
        if header_key(table.header[position]) in _AMPLITUDES and not is_neutral:
            warn(
                f"{table.path}: its column {table.header[position]} is not used, so every event "
                "has the same amplitude. If that is what you want, remove the column. Otherwise "
                "fit the runs with nilearn or SPM, and give that first level to wuc."
            )
    if unused:
        note(
            f"These columns of the events are not used: {listing(table.header[i] for i in unused)}."
        )


def _without_repeats(trials: list[_Trial], lines: list[int], path: Path) -> list[_Trial]:
    """An event that is listed twice would have twice the response, and so half the beta."""
    first_lines: dict[_Trial, int] = {}
    repeats = [
        f"line {line} ({trial[2]} at {trial[0]:g} s)"
        for trial, line in zip(trials, lines, strict=True)
        if first_lines.setdefault(trial, line) != line
    ]
    if repeats:
        warn(
            f"{path}: has {counted(len(repeats), 'repeated row')}, with the onset, duration and "
            f"condition of an earlier one: {listing(repeats, 8)}. Each event is counted once. "
            "Remove the duplicates, or correct their onsets."
        )
    return list(first_lines)


def _confound_table(path: Path) -> TextTable:
    rows = read_rows(path)
    if all(map(is_value, (below := drop_titles(rows, path))[0].cells)):
        names = [f"confound_{index + 1}" for index in range(len(below[0].cells))]
        return table_from_rows([Row(0, names), *below], path, names)
    return table_from_rows(below, path)


def read_confounds(path: Path | None, n_volumes: int, settings: GlmSettings) -> Confounds:
    if path is None and settings.confound_columns:
        raise InputError(
            f"--confound-columns {listing(as_list(settings.confound_columns))}: no confounds are "
            "given to choose from. Add --confounds, or leave the option out."
        )
    if path is None:
        return Confounds([], np.empty((n_volumes, 0)), np.ones(n_volumes, bool))
    table = _confound_table(path)
    if len(table.rows) != n_volumes:
        raise InputError(
            f"{path}: has {counted(len(table.rows), 'row')}, but its run has {n_volumes} volumes. "
            "Give one row per volume."
        )
    available = [table.header[position] for position in table.named_positions()]
    flags = [table.position(name) for name in available if _NON_STEADY.fullmatch(name)]
    steady = np.nansum(table.matrix(flags), 1) == 0
    if not steady.all():
        note(
            f"{path}: {counted(int((~steady).sum()), 'non-steady volume')} had to be left out of "
            "the fit."
        )
    names = _chosen_confounds(
        table, [n for n in available if not _NON_STEADY.fullmatch(n)], settings
    )
    if any(map(_COMP_COR.search, names)):
        names = list(dict.fromkeys([*names, *filter(_COSINE.fullmatch, available)]))
    if has_drifts := any(map(_COSINE.fullmatch, names)):
        _report_replaced_drifts(names, settings)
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
    return Confounds(names, matrix, steady, has_drifts)


def _report_replaced_drifts(names: list[str], settings: GlmSettings) -> None:
    if any(map(_COMP_COR.search, names)):
        note("CompCor was computed on filtered data, so fMRIPrep's cosines replace our own drifts.")
    else:
        note("The cosines among the confounds replace our own drifts.")
    if settings.high_pass != GlmSettings.high_pass and settings.high_pass:
        warn(
            f"--high-pass {settings.high_pass:g} is not used, since the confounds bring their own "
            "cosines. To use it, choose no cosine or CompCor column with --confound-columns."
        )


def _chosen_confounds(table: TextTable, available: list[str], settings: GlmSettings) -> list[str]:
    patterns = as_list(settings.confound_columns)
    if not patterns:
        motion = next((names for names in (_MOTION, _OLD_MOTION) if table.has(*names)), ())
        if motion and len(available) > len(motion):
            note("Of the confounds, the six motion parameters are used; see --confound-columns.")
            return [table.header[table.position(name)] for name in motion]
        if len(available) > len(_MOTION):
            note(f"All {len(available)} columns of the confounds are used; see --confound-columns.")
        return available
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in table.header):
            _report_absent_column(table.path, pattern, available)
    return [name for name in available if any(fnmatchcase(name, p) for p in patterns)]


def _report_absent_column(path: Path, pattern: str, available: list[str]) -> None:
    """An error, but for the columns that only a run with outliers has."""
    usual = (f"{kind}{gap}{n:02d}" for kind in _OUTLIERS for gap in ("", "_") for n in range(100))
    is_usual = any(fnmatchcase(name, pattern) for name in usual)
    if "outlier" not in pattern.lower() or not (is_usual or re.search(r"[*?\d]", pattern)):
        raise InputError(f"{path}: has no column {pattern}. Choose from {listing(available, 30)}.")
    (note if is_usual else warn)(
        f"{path}: has no column {pattern}, so the run is taken to have no such outlier."
    )
