"""Square matrices from typed tables: labelled or bare, whole or one triangle."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import count_conditions, count_pairs, is_symmetric, to_square
from wuc_cli.core.results import positions_of
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.tables.cells import Row
from wuc_cli.formats.tables.numbers import is_missing, is_number, is_value, parse_numbers
from wuc_cli.formats.tables.reading import drop_titles, unique_names
from wuc_cli.record import note

MAX_CONDITIONS = 5000
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Square:
    """`values` are K×K, or (D,) if saved condensed. `names` is None where the file has none."""

    names: tuple[str, ...] | None
    values: Array

    @property
    def size(self) -> int:
        return len(self.values) if self.values.ndim == 2 else count_conditions(len(self.values))

    @property
    def has_diagonal(self) -> bool:
        """Whether any condition differs from itself."""
        return self.values.ndim == 2 and bool(np.nan_to_num(np.diag(self.values)).any())

    def cell(self, row: int, column: int) -> str:
        first, second = (self.names[i] if self.names else i + 1 for i in (row, column))
        return f"({first}, {second}) is {self.values[row, column]:g}"


def check_count(n_conditions: int, origin: object) -> None:
    if not 2 <= n_conditions <= MAX_CONDITIONS:
        raise InputError(
            f"{origin}: the number of conditions is {n_conditions:,}. "
            f"Give from 2 to {MAX_CONDITIONS:,}."
        )


def checked_vector(vector: Array, origin: object) -> Array:
    """A condensed RDM, refused unless it has a value for each pair of some conditions."""
    size = count_conditions(len(vector))
    if count_pairs(size) != len(vector):
        raise InputError(
            f"{origin}: has {len(vector):,} values, but {size} conditions have "
            f"{count_pairs(size):,} pairs and {size + 1} have {count_pairs(size + 1):,}. Give one "
            "value per pair, or a square matrix."
        )
    check_count(size, origin)
    return vector


def square_from_rows(rows: list[Row], path: Path) -> Square:
    rows = drop_titles(rows, path)
    if all(len(row.cells) == 1 for row in rows) or len(rows) == 1:
        named = len(rows) > 1 and not is_value(rows[0].cells[0])
        return Square(None, to_square(checked_vector(_numbers(rows[named:], path).ravel(), path)))
    rows = _tidied(rows, path)
    has_header, has_labels = _find_labels(rows, path)
    body = rows[has_header:]
    if has_header and has_labels and not set(rows[0].cells) & {row.cells[0] for row in body}:
        raise InputError(
            f"{path}: its columns ({listing(rows[0].cells[1:], 4)}) are not its rows' conditions. "
            "Give both the same names; for a table of features or categories, use `wuc model`."
        )
    values = _numbers([Row(row.line, row.cells[has_labels:]) for row in body], path)
    header = list(rows[0].cells) if has_header else []
    while header and not header[-1]:
        header.pop()
    labels = [row.cells[0] for row in body] if has_labels else []
    if has_header and has_labels:
        is_corner = len(header) > len(labels) or header[0] not in labels
        return _by_labels(labels, header[is_corner:], values, path)
    names = unique_names(header or labels, path) if header or labels else None
    if names and values.shape[1] == len(names) - 1 and np.isnan(values[0]).all():
        values = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
    if values.shape[0] != values.shape[1] or (names and len(names) != len(values)):
        raise InputError(
            f"{path}: has {values.shape[0]} rows of {values.shape[1]} numbers, which is not a "
            "square matrix. Give a row and a column for each condition; for a table of features, "
            "use `wuc model`."
        )
    return Square(names, values if names else _with_diagonal(values, path))


def _tidied(rows: list[Row], path: Path) -> list[Row]:
    """A labelled square with its names first, spelt as in its rows, and without any remarks."""
    header, body = rows[0].cells, rows[1:]
    if any(len(row.cells) != len(header) for row in body):
        return rows
    columns = list(zip(*(row.cells for row in body), strict=True))
    counting = [[str(n + start) for n in range(len(body))] for start in (0, 1)]
    if not header[0] and list(columns[0]) in counting and set(header[1:]) != set(columns[0]):
        # The row numbers of pandas or R, which calls nameless columns V1, V2, …
        nameless = header[1:] == [f"V{n}" for n in counting[1]]
        return [Row(row.line, row.cells[1:]) for row in rows[nameless:]]
    titles = {name.casefold() for name in header}
    for position, labels in enumerate(columns):
        spelling = {name.casefold(): name for name in labels}
        if (
            len(spelling) == len(labels)
            and set(spelling) <= titles
            and not all(map(is_value, labels))
        ):
            named = [
                i for i, name in enumerate(header) if name.casefold() in spelling and i != position
            ]
            others = sorted(set(range(len(header))) - {position, *named})
            if len(named) != len(labels) or any(is_number(c) for i in others for c in columns[i]):
                break
            if others:
                note(
                    f"{path}: these are not conditions, and are left out: "
                    f"{listing(header[i] for i in others)}."
                )
            top = Row(rows[0].line, ["condition", *(spelling[header[i].casefold()] for i in named)])
            return [
                top,
                *(Row(row.line, [row.cells[i] for i in (position, *named)]) for row in body),
            ]
    return rows


def _find_labels(rows: list[Row], path: Path) -> tuple[bool, bool]:
    """Whether the first row and the first column hold names, which may look like numbers."""
    top, side = rows[0].cells, [row.cells[0] for row in rows]
    width = max(len(row.cells) for row in rows)

    def wordy(cells: list[str]) -> bool:
        return 2 * sum(not is_value(cell) for cell in cells) >= max(len(cells), 1)

    if len(rows) == width and len(top) == width - 1 and set(top) == set(side[1:]):
        return True, True
    shared = len(set(top[1:]) & set(side[1:])) >= max(len(rows) - 2, 1)
    if shared and not is_number(top[0]) and not all(map(is_value, top[1:] + side[1:])):
        return True, True
    if wordy(top[1:]) or wordy(side[1:]):
        return wordy(top[1:]), wordy(side[1:])
    mirrored = set(top[1:]) - {""} == set(side[1:]) and len(set(side[1:])) == len(rows) - 1
    if mirrored and not is_value(top[0]):
        return True, True
    if mirrored and is_missing(top[0]):
        diagonal = [row.cells[i] for i, row in enumerate(rows) if 0 < i < len(row.cells)]
        if not all(map(is_missing, diagonal)):
            return True, True
        if all(cell.isdecimal() for cell in side[1:]):
            raise InputError(
                f"{path}: its first row and column could be names or distances. Write "
                "`condition` in the corner if they are names, or else 0 on the diagonal."
            )
    return (
        len(rows) == width + 1 and len(set(top)) == len(top),
        len(rows) == width - 1 and len(set(side)) == len(side),
    )


def _numbers(rows: list[Row], path: Path) -> Array:
    """The rows as a rectangle. Short rows are allowed only as the steps of a triangle."""
    lengths = [len(row.cells) for row in rows]
    width, steps = max(lengths), set(np.diff(lengths).tolist())
    if len(rows) * width > (MAX_CONDITIONS + 1) ** 2:
        check_count(max(len(rows), width), path)
    if not (steps <= {0} or steps in ({1}, {-1})):
        short = rows[int(np.argmin(lengths))]
        raise InputError(
            f"{path}, line {short.line}: has {len(short.cells)} values where others have {width}. "
            "Give every row the same number, with n/a for missing ones."
        )
    cells = []
    for row in rows:
        padding = [""] * (width - len(row.cells))
        cells += padding + row.cells if steps == {-1} else row.cells + padding
    values = parse_numbers(cells, path, lambda index: f"line {rows[index // width].line}")
    return values.reshape(len(rows), width)


def _by_labels(labels: list[str], header: list[str], values: Array, path: Path) -> Square:
    unique_names(labels, path)
    names = unique_names(header, path)
    if set(labels) != set(header):
        # A triangle without its diagonal may leave out the first row and the last column.
        lower, upper = labels[:-1] == header[1:], labels[1:] == header[:-1]
        empty = np.isnan(values[np.triu_indices_from(values, 1) if lower else (slice(None), 0)])
        trimmed = len(values) == values.shape[1] and (lower or upper) and empty[1:].all()
        if not trimmed and labels not in (header[1:], header[:-1]):
            raise InputError(
                f"{path}: its rows and columns name different conditions: "
                f"{listing(sorted(set(labels) ^ set(header)))}. Give both the same names; "
                "for a table of features, use `wuc model`."
            )
        names = tuple(dict.fromkeys(header + labels if lower else labels[:1] + header))
        names = tuple(header) if set(labels) < set(header) else names
    check_count(len(names), path)
    if not np.isnan(values[:, len(header) :]).all():
        raise InputError(f"{path}: has more columns of numbers than names. Name every column.")
    values = values[:, : len(header)]
    square = np.full((len(names), len(names)), np.nan)
    lengths = (~np.isnan(values)).sum(1)
    ragged_upper = values.shape[1] < len(header) and lengths[0] > lengths[-1]
    columns = header[-values.shape[1] :] if ragged_upper else header[: values.shape[1]]
    square[np.ix_(positions_of(labels, names), positions_of(columns, names))] = values
    return Square(names, square)


def _with_diagonal(values: Array, path: Path) -> Array:
    """A bare triangle with the diagonal put back, where it was left out."""
    diagonal = np.diag(values)
    above, below = values[np.triu_indices_from(values, 1)], values[np.tril_indices_from(values, -1)]
    lower, upper = np.isnan(above).all(), np.isnan(below).all()
    if lower == upper or not np.nan_to_num(diagonal).any():
        return values
    if (diagonal == np.nanmax(values)).all():  # more likely a similarity matrix
        return values
    note(f"{path}: is read as one triangle without the diagonal.")
    return np.pad(values, ((1, 0), (0, 1)) if lower else ((0, 1), (1, 0)), constant_values=np.nan)


def symmetric(square: Square, origin: object) -> Array:
    """The matrix with either triangle filled in from the other. An asymmetric one is refused."""
    values = square.values
    check_count(len(values), origin)
    if np.isinf(values).any():
        place = square.cell(*np.argwhere(np.isinf(values))[0])
        raise InputError(f"{origin}: {place}. Give finite numbers, and n/a for missing ones.")
    if is_symmetric(values):
        return values
    known = np.nan_to_num(values)
    sides = np.triu(known, 1).any(), np.tril(known, -1).any()
    if sides[0] != sides[1]:
        note(f"{origin}: only its {'upper' if sides[0] else 'lower'} triangle is filled and used.")
        upper = values if sides[0] else values.T
        return np.where(np.tri(len(values), dtype=bool), upper.T, upper)
    with np.errstate(over="ignore"):
        gaps = np.nan_to_num(np.abs(values - values.T))
    if gaps.max() > _ROUNDING * np.abs(known).max():
        row, column = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        raise InputError(
            f"{origin}: is not symmetric: {square.cell(row, column)}, but "
            f"{square.cell(column, row)}. Average it with its transpose, or give one triangle."
        )
    filled = np.where(np.isnan(values), values.T, values)
    return np.where(filled == filled.T, filled, filled / 2 + filled.T / 2)


def dissimilarities(square: Square, origin: object) -> Array:
    """The symmetric matrix or condensed vector, refused unless its diagonal is 0 or empty."""
    if square.values.ndim == 1:
        if not np.isinf(square.values).any():
            return square.values
        square = Square(square.names, to_square(square.values))  # to name the cell
    values = symmetric(square, origin)
    diagonal = np.abs(np.nan_to_num(np.diag(values)))
    if diagonal.any() and diagonal.max() > _ROUNDING * np.abs(np.nan_to_num(values)).max():
        worst = int(diagonal.argmax())
        raise InputError(
            f"{origin}: its diagonal is not 0 ({square.cell(worst, worst)}), so it looks like a "
            "similarity matrix. Give dissimilarities: 1 − r for correlations, or "
            "G_ii + G_jj − 2·G_ij for a covariance."
        )
    return values
