"""The effect and covariates of a group's subjects, from a BIDS participants.tsv."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.effects import Design, basis_of
from wuc_cli.errors import InputError, counted, in_words, listing
from wuc_cli.formats.tables.numbers import is_missing, is_number
from wuc_cli.formats.tables.reading import TextTable, read_table, warn_of_slips
from wuc_cli.record import note, warn
from wuc_cli.settings import PathLike, as_list

_ID = "participant_id"
_LARGEST = 1e12  # no measurement of a person; squares of larger ones would lose the others
_SMALL_GROUP, _LEAST_SHARE, _HIGH_LEVERAGE = 8, 0.25, 0.5


@dataclass(frozen=True)
class Effect:
    """`groups` are the earlier and the later name where the effect is two groups, else empty."""

    name: str
    groups: tuple[str, ...]
    covariates: tuple[str, ...]
    design: Design

    @property
    def contrast(self) -> str:
        return " - ".join(reversed(self.groups)) or f"per unit of {self.name}"

    def settings(self, labels: Sequence[str]) -> dict[str, Any]:
        """What a result records of it."""
        return {
            "name": self.name,
            "contrast": self.contrast,
            "groups": list(self.groups),
            "sizes": [int(members.sum()) for members in self.design.groups],
            "covariates": list(self.covariates),
            "values": dict(zip(labels, self.design.effect.tolist(), strict=True)),
        }


def check_effect_options(
    participants: PathLike | None, effect: str | None, covariates: Sequence[str]
) -> None:
    if effect and not participants:
        raise InputError(f"--effect {effect} is a column of a table. Add --participants FILE.")
    if not effect and (participants or covariates):
        raise InputError(
            f"--{'covariates' if covariates else 'participants'} is given, but no effect to test. "
            "Add --effect COLUMN, such as the column of the groups or of age."
        )


def read_effect(
    participants: PathLike, effect: str, covariates: Sequence[str], labels: Sequence[str]
) -> Effect:
    """The design of the subjects with these `labels`. The table's other rows are not checked."""
    table = _rows_of(read_table(Path(participants), [_ID]), labels)
    effect, *covariates = (table.header[table.position(n)] for n in (effect, *as_list(covariates)))
    if len({effect, *covariates}) <= len(covariates):
        raise InputError(
            f"{table.path}: a column is given twice in --effect and --covariates "
            f"({listing([effect, *covariates])}). Give each once."
        )
    values, groups = _effect_values(table, effect)
    blocks = {name: _regressors(table, name) for name in covariates}
    design = Design(values, np.hstack([np.empty((len(labels), 0)), *blocks.values()]))
    result = Effect(effect, groups, tuple(covariates), design)
    _check_design(table, result, blocks)
    _report(table, result)
    return result


def _rows_of(table: TextTable, labels: Sequence[str]) -> TextTable:
    """One row for each label, in their order."""

    def label_of(text: str) -> str:
        return re.sub(r"^sub-", "", text, flags=re.IGNORECASE)

    def loosely(text: str) -> str:  # spreadsheets drop the zeros of 01
        return label_of(text).casefold().lstrip("0")

    ids = table.texts(_ID, allow_empty=True)
    rows, absent = [], []
    for label in labels:
        exact = [row for row, text in enumerate(ids) if label_of(text) == label]
        close = [row for row, text in enumerate(ids) if text and loosely(text) == loosely(label)]
        unrivalled = sum(loosely(other) == loosely(label) for other in labels) == 1
        matches = [table.rows[row] for row in exact or (close if unrivalled else ())]
        if other := next((row for row in matches if row.cells != matches[0].cells), None):
            raise InputError(
                f"{table.path}: lines {matches[0].line} and {other.line} are both sub-{label}, and "
                "differ. Keep one row for each subject."
            )
        if matches and not exact:
            note(f"{table.path}: some IDs match only if case and leading zeros are ignored.")
        rows += matches[:1]
        absent += [f"sub-{label}"] * (not matches)
    if absent:
        raise InputError(
            f"{table.path}: has no row for {listing(absent)}; its {_ID} has {listing(ids, 4)}. "
            "Add a row for each subject, or leave these subjects' files out."
        )
    return TextTable(table.path, table.header, rows)


def _column(table: TextTable, name: str) -> Array | list[str]:
    """A column as numbers, or else as the names of categories."""
    cells, ids = table.texts(name, allow_empty=True), table.texts(_ID)
    worded = [cell for cell in cells if not is_number(cell) and not is_missing(cell)]
    # Words with a digit first, as in 89+ or 25 y, are more likely numbers than names.
    spoilt = [cell for cell in worded if re.match(r"[^\w]*\d", cell)]
    numeric = len(set(spoilt)) > 3 or len({cell for cell in cells if is_number(cell)}) > 1
    numeric = numeric or not worded
    # Among categories, "none" is one of them, as in a column of medication.
    gaps = [is_missing(cell) and (numeric or cell.lower() != "none") for cell in cells]
    if lacking := [who for who, is_gap in zip(ids, gaps, strict=True) if is_gap]:
        raise InputError(
            f"{table.path}: {name} is n/a or empty for {listing(lacking)}. Fill it in, or leave "
            "out these subjects' files or the column."
        )
    if not numeric:
        warn_of_slips(cells, table.path)
        return cells
    values = table.matrix([table.position(name)], finite=True)[:, 0]
    if np.abs(values).max() > _LARGEST or 0 < np.ptp(values) < 1 / _LARGEST:
        raise InputError(f"{table.path}: {name} has numbers of extreme size. Rescale the column.")
    return values


def _effect_values(table: TextTable, name: str) -> tuple[Array, tuple[str, ...]]:
    column = _column(table, name)
    if not isinstance(column, list):
        if len(levels := np.unique(column)) > 2 or (len(levels) == 2 and np.ptp(levels) != 1):
            return column, ()
        groups = [f"{name} {level:g}" for level in levels]  # codes such as 0 and 1
        column = [f"{name} {value:g}" for value in column]
    else:
        groups = sorted(set(column))
    if len(groups) != 2:
        cure = "Give the files of two groups at a time." if len(groups) > 2 else "Add another's."
        raise InputError(
            f"{table.path}: these subjects form {counted(len(groups), 'group')} by {name} "
            f"({listing(groups, 6)}), but an effect is two groups or a number. {cure}"
        )
    for group in groups:
        if column.count(group) < 2:
            raise InputError(
                f"{table.path}: only {table.texts(_ID)[column.index(group)]} is in the group "
                f"{group}. A group of one has no variance: give at least two subjects in each."
            )
    return np.array([float(cell == groups[1]) for cell in column]), tuple(groups)


def _regressors(table: TextTable, name: str) -> Array:
    """(S, n): a number, or an indicator for each category but the first."""
    column = _column(table, name)
    if len(levels := sorted(set(column))) == 1:
        raise InputError(
            f"{table.path}: the covariate {name} is {levels[0]} for every subject, so it is "
            "collinear with the mean. Leave it out."
        )
    if not isinstance(column, list):
        if 2 < len(levels) < 6 and levels == list(range(int(levels[0]), int(levels[-1]) + 1)):
            note(f"The covariate {name} is taken as a number. If it has categories, use words.")
        return column[:, None]
    note(f"The covariate {name} has the categories {listing(levels, 6)}.")
    return np.array([[float(cell == level) for level in levels[1:]] for cell in column])


def _check_design(table: TextTable, effect: Effect, blocks: dict[str, Array]) -> None:
    design, n_subjects = effect.design, len(table.rows)
    if n_subjects < (least := design.covariates.shape[1] + 4):
        raise InputError(
            f"{table.path}: {n_subjects} subjects are too few to test {effect.name}"
            f"{' with these covariates' * bool(blocks)}, which takes at least {least}. Give more "
            f"subjects{', or fewer covariates' * bool(blocks)}."
        )
    blocks = {effect.name: design.effect[:, None], **blocks}

    def dependences(names: Sequence[str]) -> int:
        columns = np.hstack([np.empty((n_subjects, 0)), *(blocks[name] for name in names)])
        return int(columns.shape[1] + 1 - basis_of(columns).shape[1])

    total = dependences(list(blocks))
    involved = [name for name in blocks if dependences([n for n in blocks if n != name]) < total]
    if total or not design.share_unexplained > 1e-8:
        raise InputError(
            f"{table.path}: {in_words(involved or list(blocks))} are collinear: each follows from "
            "the rest, so their effects cannot be told apart. Leave out one of these covariates."
        )
    if not design.estimable:
        raise InputError(
            f"{table.path}: the effect of {effect.name} rests on one subject alone, and so has no "
            "error. Give more subjects, or fewer covariates."
        )


def _report(table: TextTable, effect: Effect) -> None:
    design, sizes = effect.design, [int(members.sum()) for members in effect.design.groups]
    if effect.groups:
        note(
            f"The effect of {effect.name} is {effect.groups[1]} ({sizes[1]} subjects) less "
            f"{effect.groups[0]} ({sizes[0]} subjects)."
        )
    else:
        note(f"{effect.name} is taken as a number, so its effect is the change for one unit of it.")
    if sizes and min(sizes) < _SMALL_GROUP:
        warn(
            f"One group has only {min(sizes)} subjects. Its variance is hard to estimate, so p is "
            "approximate, and can be too small if that group varies more than the other."
        )
    if design.share_unexplained < _LEAST_SHARE:
        warn(
            f"The covariates explain {1 - design.share_unexplained:.0%} of the variance of "
            f"{effect.name}. Little is left to test, and the result depends on their being linear."
        )
    leverages = design.basis[:, 0] ** 2
    if not sizes and len(leverages) >= _SMALL_GROUP and leverages.max() > _HIGH_LEVERAGE:
        warn(
            f"{table.path}: the {effect.name} of {table.texts(_ID)[leverages.argmax()]} lies far "
            "from the others', and largely decides the effect. Check that it is not a code for a "
            "missing value."
        )
