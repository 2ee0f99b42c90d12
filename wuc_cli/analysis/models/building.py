"""`wuc model`: a model RDM from features or categories."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from wuc_cli.analysis.models.layers import FEATURES, find_layers, holds_arrays
from wuc_cli.core.arrays import Array
from wuc_cli.core.distances.features import UnusableRowsError, feature_distances
from wuc_cli.core.pairs import to_pairs, to_square
from wuc_cli.core.results import RdmSet, plain_rdms
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.paths import expand, stem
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
from wuc_cli.settings import FeatureDistance, PathLike, as_list, check_choice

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
    distance: FeatureDistance = "squared-euclidean",
    layers: str | Sequence[str] = (),
) -> RdmSet:
    """Build a model RDM from features or categories, or take one out of a file of RDMs.

    Parameters
    ----------
    path : path
        A table with one row for each condition; with `features` also an NPY, NPZ or HDF5 file or
        a folder of a network's layers. With neither `features` nor `categories`, an RDM file.
    features : bool
        Take the `distance` between the rows.
    categories : str or sequence of str
        Columns of the table. The distance counts those in which two conditions differ.
    columns : sequence of str
        The table's features. By default, all columns of numbers.
    standardise : bool
        Give each feature the mean 0 and the variance 1 first.
    conditions : path, optional
        Names, one per line, for a file that has none.
    name : str, optional
        Which RDM to take from a file of several, or else the name to give the model.
    distance : {"squared-euclidean", "correlation", "cosine"}
        Between rows of features. The last two are 1 − r and 1 − cos.
    layers : str or sequence of str
        The layers to take, by name or wildcard. By default, all.

    Returns
    -------
    RdmSet
        The model. Several layers are its `regions`, and each counts as a model of that name.

    Raises
    ------
    InputError
        If the file cannot be read, or no two conditions differ.

    Examples
    --------
    >>> import wuc_cli
    >>> model = wuc_cli.build_model("sample_data/conditions.tsv", categories="animacy")
    >>> model.distances.shape
    (1, 15)
    """
    with job():
        path, categories, layers = Path(path), as_list(categories), as_list(layers)
        check_choice("--distance", distance, get_args(FeatureDistance))
        if features and categories:
            raise InputError("--features and --categories are both given. Choose one.")
        if (columns or standardise) and not features:
            raise InputError("--columns and --standardise apply to features. Add --features.")
        if (layers or distance != "squared-euclidean") and not features:
            raise InputError("--distance and --layers apply to features. Add --features.")
        if features and holds_arrays(path):
            if columns:
                raise InputError(f"{path}: has no columns to choose with --columns. Use --layers.")
            stored, names = find_layers(path, layers)
            size = stored[0].shape[0]
        elif layers:
            raise InputError(f"{path}: is a table, which has no layers. Use --columns.")
        else:
            stored, (names, values) = (
                [],
                _read_table_or_rdm(path, features, columns, categories, name),
            )
            size = len(values)
        if conditions:
            names = _given_names(Path(conditions), size, names, path)
        warn_of_slips(names or (), path)
        if names is None:
            note(f"{path}: names no conditions, so they are numbered. Name them with --conditions.")
        between_rows = partial(
            _between_rows, names=names, distance=distance, standardise=standardise
        )
        if stored:  # no layer is kept while the next is read
            distances = [between_rows(layer.matrix(), layer.origin) for layer in stored]
        else:
            distances = [between_rows(values, path) if features else to_pairs(values)]
        origins = [layer.origin for layer in stored] or [str(path)]
        for origin, row in zip(origins, distances, strict=True):
            if not np.nan_to_num(row).any():
                others = "layers with --layers" if len(stored) > 1 else "columns"
                raise InputError(f"{origin}: no two conditions differ. Choose other {others}.")
        layer_names = [layer.name for layer in stored]
        only_layer = layer_names[0] if len(stored) == 1 and layer_names != [FEATURES] else None
        model = plain_rdms(name or only_layer or stem(path), names, to_square(distances[0]))
        if len(stored) > 1:
            note(
                f"{path}: each of these layers is a model of {size} conditions: "
                f"{listing(layer_names)}."
            )
            errors = model.errors * len(stored)
            model = replace(
                model, regions=tuple(layer_names), distances=np.array(distances), errors=errors
            )
        settings: dict[str, object] = {
            "features": features,
            "categories": categories,
            "standardise": standardise,
        }
        if distance in ("correlation", "cosine"):
            settings["stated_measure"] = distance
        return replace(model, provenance=provenance("model", settings | {"layers": layer_names}))


def _read_table_or_rdm(
    path: Path, features: bool, columns: Sequence[str], categories: list[str], name: str | None
) -> tuple[Sequence[str] | None, Array]:
    """The conditions' names, and their (K, F) features or else their (K, K) distances."""
    if features:
        return _read_features(path, as_list(columns))
    return _from_categories(path, categories) if categories else _from_rdm(path, name)


def _between_rows(
    values: Array,
    origin: object,
    names: Sequence[str] | None,
    distance: FeatureDistance,
    standardise: bool,
) -> Array:
    if distance == "correlation" and values.shape[1] < 3:
        raise InputError(
            f"{origin}: has {counted(values.shape[1], 'feature')}, and a correlation needs at "
            "least 3. Leave --distance out, or give more features."
        )
    try:
        return feature_distances(values, distance, standardise)
    except UnusableRowsError as error:
        unusable = np.flatnonzero(error.rows).tolist()
        rows = [names[row] if names else f"row {row + 1}" for row in unusable]
        raise InputError(
            f"{origin}: has {error.reason} for {listing(rows)}, so the {distance} distance is "
            "undefined. Give finite features that vary, or leave those rows or that layer out."
        ) from None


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
    table, position = _condition_table(path, columns)
    chosen = [table.position(column) for column in columns]
    if not columns:
        others = [i for i in table.named_positions() if i != position]
        numeric = [i for i in others if any(is_number(row.cells[i]) for row in table.rows)]
        chosen = [i for i in numeric if not re.fullmatch(_COUNTER, header_key(table.header[i]))]
        note(f"{path}: the features are {listing((table.header[i] for i in chosen), 8)}.")
        filled = [i for i in others if not all(is_missing(row.cells[i]) for row in table.rows)]
        if skipped := [table.header[i] for i in filled if i not in chosen]:
            note(
                f"{path}: these columns hold text or identifiers, and are left out: "
                f"{listing(skipped)}."
            )
    if not chosen:
        raise InputError(f"{path}: has no column of numbers. For categories, use --categories.")
    return _row_names(table, position), table.matrix(chosen, finite=True)
