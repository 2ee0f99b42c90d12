"""`wuc model`: a model RDM from features or categories."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import to_square
from wuc_cli.core.results import RdmSet, plain_rdms
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.numpy_files import as_names, read_npy, read_npz, real_numbers
from wuc_cli.formats.paths import ending, expand, stem
from wuc_cli.formats.tables.cells import read_rows
from wuc_cli.formats.tables.numbers import is_missing, is_number
from wuc_cli.formats.tables.reading import (
    TextTable,
    find_header,
    header_key,
    read_names,
    table_from_rows,
    unique_names,
    warn_of_slips,
)
from wuc_cli.job import job
from wuc_cli.record import note, provenance
from wuc_cli.results.rdms.reading import read_rdm_file
from wuc_cli.results.rdms.squares import check_count
from wuc_cli.settings import PathLike, as_list

_COUNTER = r"(.+_)?(id|idx|index)|no|nr"
_NAME_COLUMNS = ("condition", "conditions", "trial_type", "stimulus", "name")


def build_model(
    path: PathLike,
    *,
    features: bool = False,
    categories: str | Sequence[str] = (),
    columns: Sequence[str] = (),
    standardise: bool = False,
    conditions: PathLike | None = None,
    name: str | None = None,
) -> RdmSet:
    """A model of squared distances, from a table with one row a condition.

    With `features`, they are squared Euclidean distances over the `columns`, by default all that
    hold numbers. With `categories`, they count the columns in which two conditions differ. With
    neither, `path` is an RDM file already, and `name` picks one of several.
    """
    with job():
        path, categories = Path(path), as_list(categories)
        if features and categories:
            raise InputError("--features and --categories are both given. Choose one.")
        if (columns or standardise) and not features:
            raise InputError("--columns and --standardise apply to features. Add --features.")
        if features:
            names, square = _from_features(path, as_list(columns), standardise)
        elif categories:
            names, square = _from_categories(path, categories)
        else:
            names, square = _from_rdm(path, name)
        if conditions:
            names = _given_names(Path(conditions), len(square), names, path)
        warn_of_slips(names or (), path)
        if names is None:
            note(f"{path}: names no conditions, so they are numbered. Name them with --conditions.")
        if not np.nan_to_num(square).any():
            raise InputError(f"{path}: no two conditions differ. Choose other columns.")
        settings = {"features": features, "categories": categories, "standardise": standardise}
        model = plain_rdms(name or stem(path), names, square)
        return replace(model, provenance=provenance("model", settings))


def _given_names(file: Path, count: int, own: Sequence[str] | None, path: Path) -> Sequence[str]:
    if own is not None:
        raise InputError(f"{path}: names its conditions itself. Leave --conditions out.")
    names = unique_names(read_names(file, count), file)
    if len(names) != count:
        raise InputError(
            f"{file}: has {counted(len(names), 'name')}, but {path} has {count} conditions. "
            "Give one name for each."
        )
    return names


def _from_rdm(path: Path, name: str | None) -> tuple[Sequence[str] | None, Array]:
    found = {
        rdms.name if len(rdms.regions) == 1 else region: (rdms, row)
        for file in expand(path)
        for rdms in read_rdm_file(file, stem(file), name)
        for region, row in zip(rdms.regions, rdms.distances, strict=True)
    }
    if name not in found and (name or len(found) > 1):
        raise InputError(f"{path}: holds {listing(found, 20)}. Choose one with --name.")
    rdms, distances = found[name or next(iter(found))]
    return rdms.conditions if rdms.labelled else None, to_square(distances)


def _condition_table(path: Path, expected: Sequence[str]) -> tuple[TextTable, int | None]:
    """The table, and the position of its column of condition names."""
    rows = read_rows(path)
    column = next((name for name in _NAME_COLUMNS if find_header(rows, [name]) is not None), None)
    if column is None and not expected and all(map(is_number, rows[0].cells[1:] or rows[0].cells)):
        header = [f"column {i + 1}" for i in range(len(rows[0].cells))]
        counting = rows[0].cells[1:] in (
            [str(i + s) for i in range(len(header) - 1)] for s in (0, 1)
        )
        if not (counting and len(header) > 2) and rows[0].cells[0]:
            note(f"{path}: has no header, so its first row is taken as a condition.")
            rows = [replace(rows[0], cells=header), *rows]
    table = table_from_rows(rows, path, [column, *expected] if column else expected)
    check_count(len(table.rows), path)
    if column:
        return table, table.position(column)
    named = not table.header[0] or not all(is_number(row.cells[0]) for row in table.rows)
    return table, 0 if named else None


def _row_names(table: TextTable, position: int | None) -> Sequence[str] | None:
    if position is None:
        return None
    return unique_names([row.cells[position] for row in table.rows], table.path)


def _from_categories(path: Path, columns: list[str]) -> tuple[Sequence[str] | None, Array]:
    table, position = _condition_table(path, columns)
    square = np.zeros((len(table.rows),) * 2)
    for column in columns:
        labels = np.array(table.texts(column, allow_empty=True))
        warn_of_slips(labels.tolist(), f"{path}, column {column}")
        square += labels[:, None] != labels
        unknown = np.isin(np.char.lower(labels), ["", "n/a", "na", "nan"])
        if unknown.any():
            note(
                f"{path}: {column} is empty or NA for {counted(int(unknown.sum()), 'condition')}, "
                "whose distances are n/a."
            )
        square[unknown] = square[:, unknown] = np.nan
    return _row_names(table, position), square


def _read_features(path: Path, columns: list[str]) -> tuple[Sequence[str] | None, Array]:
    if ending(path) in (".npy", ".npz"):
        arrays = {"features": read_npy(path)} if ending(path) == ".npy" else read_npz(path)
        if "features" not in arrays or not arrays["features"].ndim or columns:
            raise InputError(
                f"{path}: give an array `features` with one row a condition, without --columns."
            )
        values = real_numbers(arrays["features"], path)
        check_count(len(values), path)
        names = (
            unique_names(as_names(arrays["conditions"]), path) if "conditions" in arrays else None
        )
        if not np.isfinite(values).all() or len(names or values) != len(values):
            raise InputError(f"{path}: give finite features, and one name for each row of them.")
        return names, values.reshape(len(values), -1)
    table, position = _condition_table(path, columns)
    chosen = [table.position(column) for column in columns]
    if not columns:
        others = [i for i in table.named_positions() if i != position]
        numeric = [i for i in others if any(is_number(row.cells[i]) for row in table.rows)]
        chosen = [i for i in numeric if not re.fullmatch(_COUNTER, header_key(table.header[i]))]
        note(f"{path}: the features are {listing((table.header[i] for i in chosen), 8)}.")
        filled = [i for i in others if not all(is_missing(row.cells[i]) for row in table.rows)]
        if skipped := [table.header[i] for i in filled if i not in chosen]:
            note(f"{path}: left out, as text or identifiers: {listing(skipped)}.")
    if not chosen:
        raise InputError(f"{path}: has no column of numbers. For categories, use --categories.")
    return _row_names(table, position), table.matrix(chosen, finite=True)


def _from_features(
    path: Path, columns: list[str], standardise: bool
) -> tuple[Sequence[str] | None, Array]:
    from scipy.spatial.distance import pdist

    names, values = _read_features(path, columns)
    if standardise:
        spread = values.std(0)
        values = values / np.where(spread > 0, spread, 1)
    return names, to_square(pdist(values, "sqeuclidean"))
