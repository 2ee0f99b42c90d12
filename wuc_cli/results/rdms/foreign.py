"""RDMs in other programs' binary files: NumPy, MATLAB and rsatoolbox's HDF5."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import count_conditions, count_pairs
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.hdf5 import read_dataset
from wuc_cli.formats.numpy_files import as_names, real_numbers
from wuc_cli.formats.tables.reading import unique_names
from wuc_cli.record import note
from wuc_cli.results.rdms.choosing import Candidate
from wuc_cli.results.rdms.squares import Square, checked_vector

_CONDITION_KEYS = ("conditions", "condition", "conds", "cond", "labels", "condition_names")
_NAME_KEYS = ("name", "names", "model", "models", "region", "regions", "subj", "subject")
_RDM_KEYS = ("rdm", "rdms", "distances", "dissimilarities")
_MEASURE_KEY = "dissimilarity_measure"
_UNBIASED = re.compile(r"crossnobis|.*_cv|cross.?validated.*|ldc", re.IGNORECASE)
_BIASED = re.compile(r"euclid|correl|mahalanobis|poisson|cosine|sqrt|rank", re.IGNORECASE)


def _is_pair_count(count: int) -> bool:
    return count > 0 and count_pairs(count_conditions(count)) == count


def split_array(array: Array, origin: object) -> list[Array]:
    """The square matrices or condensed vectors in an array that is one, or a stack of them."""
    values = np.atleast_1d(real_numbers(array, origin).squeeze())
    if values.ndim == 1:
        return [checked_vector(values, origin)]
    if values.ndim == 2 and values.shape[0] == values.shape[1]:
        return [values]
    if values.ndim == 2 and _is_pair_count(values.shape[1]) and 0 < len(values) < values.shape[1]:
        note(f"{origin}: each of its {len(values)} rows is read as one condensed RDM.")
        return [checked_vector(row, origin) for row in values]
    if values.ndim == 3 and values.size:
        for stack in (values, np.moveaxis(values, 2, 0)):
            square = stack.shape[1] == stack.shape[2]
            if square and (
                len(set(values.shape)) > 1 or np.allclose(stack, stack.mT, equal_nan=True)
            ):
                return list(stack)
    raise InputError(
        f"{origin}: has the shape {array.shape}, which is neither a square matrix nor a condensed "
        "vector. For a table of features, use `wuc model`."
    )


def _labelled(values: Array, names: list[str] | None, path: Path) -> Square:
    size = Square(None, values).size
    if names is not None and len(names) != size:
        raise InputError(
            f"{path}: has {len(names)} condition names for a matrix of {size} conditions. Give "
            "one name per condition."
        )
    return Square(None if names is None else unique_names(names, path), values)


def _numbered(name: str, count: int, names: list[str] | None = None) -> list[str]:
    if names is not None and len(names) == count:
        return names
    return [name] if count == 1 else [f"{name}-{i + 1}".lstrip("-") for i in range(count)]


def _first(fields: Mapping[str, Any], keys: tuple[str, ...]) -> str | None:
    lowered = {key.lower(): key for key in fields}
    return next((lowered[key] for key in keys if key in lowered), None)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _names(value: Any) -> list[str] | None:
    """Names from a text array, a char matrix, or a cell of texts or numbers."""
    if isinstance(value, list):
        flat = all(isinstance(i, str) or (_is_numeric(i) and i.size == 1) for i in value)
        return [name for item in value for name in as_names(item)] if flat else None
    return None if value is None else as_names(value)


def squares_in(
    value: Any,
    path: Path,
    name: str = "",
    conditions: list[str] | None = None,
    *,
    declared: bool = False,
) -> Iterator[Candidate]:
    """What may be an RDM in an array, a dict of arrays, or MATLAB's nested structs and cells."""
    if _is_numeric(value):
        incidental = not (declared or "rdm" in name.lower())
        yield from _squares_in_array(value, path, name, conditions, incidental)
    elif isinstance(value, list):
        for own, item in zip(_numbered(name, len(value)), value, strict=True):
            yield from squares_in(item, path, own, conditions)
    elif isinstance(value, dict):
        yield from _squares_in_fields(value, path, name, conditions)


def _squares_in_array(
    array: Array, path: Path, name: str, conditions: list[str] | None, incidental: bool
) -> Iterator[Candidate]:
    origin = f"{path} ({name})" if name else path
    try:
        matrices = split_array(array, origin)
        # One colour of a picture may be flat, and pass for an RDM, so all are judged together.
        has_colours = array.dtype == np.uint8 and array.ndim == 3 and array.shape[2] in (3, 4)
        if has_colours and any(np.diag(matrix).any() for matrix in matrices):
            raise InputError(f"{origin}: is a picture. Give a square matrix of dissimilarities.")
    except InputError as error:
        yield Candidate(name, error, incidental=incidental)
        return
    for label, matrix in zip(_numbered(name, len(matrices)), matrices, strict=True):
        try:
            yield Candidate(label, _labelled(matrix, conditions, path), incidental=incidental)
        except InputError as error:
            is_other = incidental and Square(None, matrix).has_diagonal
            yield Candidate(label, error, incidental=is_other)


def _squares_in_fields(
    fields: dict[str, Any], path: Path, name: str, conditions: list[str] | None
) -> Iterator[Candidate]:
    fields = dict(fields)
    if (key := _first(fields, _CONDITION_KEYS)) and (found := _names(fields[key])):
        conditions = found
        del fields[key]
    rdm_key, name_key = _first(fields, _RDM_KEYS), _first(fields, _NAME_KEYS)
    lists = {} if conditions else _lists_of_names(fields)
    if rdm_key and _is_numeric(fields[rdm_key]):
        conditions = conditions or _names_for(rdm_key, lists, path)
        stack = list(squares_in(fields[rdm_key], path, name, conditions, declared=True))
        names = _numbered(name, len(stack), _names(fields[name_key]) if name_key else None)
        yield from (replace(rdm, name=own) for rdm, own in zip(stack, names, strict=True))
        return
    unusable = [
        key for key, value in fields.items() if _is_numeric(value) and not _may_be_rdm(value)
    ]
    if unusable:
        note(f"{path}: {listing(unusable)} cannot be an RDM by its shape, and is left out.")
    for key, value in fields.items():
        is_nested = isinstance(value, list) and _names(value) is None
        if key in unusable or not (_is_numeric(value) or is_nested):
            continue
        try:
            named = conditions or _names_for(key, lists, path)
        except InputError as error:
            yield Candidate(key, error)
            continue
        yield from squares_in(value, path, key, named)


def _names_for(key: str, lists: dict[str, list[str]], path: Path) -> list[str] | None:
    """Of several lists, an RDM's own ends as it does: Meadows has rdmutv_RATER, stimuli_RATER."""
    rater = key.partition("_")[2]
    fitting = [name for name in lists if rater and name.partition("_")[2] == rater] or list(lists)
    if len({tuple(lists[name]) for name in fitting}) > 1:
        raise InputError(
            f"{path}: {listing(fitting)} could each name the conditions. Call one `conditions`."
        )
    if fitting:
        source = fitting[0] if len(lists) == 1 else "the list that belongs to each RDM"
        note(f"{path}: the conditions' names are taken from {source}.")
    return lists[fitting[0]] if fitting else None


def _lists_of_names(fields: dict[str, Any]) -> dict[str, list[str]]:
    """Text under any other key that has one name for each condition of the RDMs beside it."""
    arrays = [v for v in fields.values() if _is_numeric(v) and _may_be_rdm(v)]
    sizes = {
        size
        for array in arrays
        for size in (*array.squeeze().shape[-2:], count_conditions(array.size))
    }
    stacks = {
        array.squeeze().shape[i]
        for array in arrays
        if len(set(array.squeeze().shape)) == 2
        for i in (0, -1)
    }
    texts = {
        key: _names(value) or []
        for key, value in fields.items()
        if not _is_numeric(value) and not isinstance(value, dict)
    }
    return {
        key: names
        for key, names in texts.items()
        if len(names) > 2
        and len(names) in sizes
        and not (key.lower() in _NAME_KEYS and len(names) in stacks)
    }


def _may_be_rdm(value: Array) -> bool:
    shape = value.squeeze().shape
    return value.size > 1 and (len(set(shape)) < len(shape) or _is_pair_count(shape[-1]))


def rsatoolbox_squares(root: Any, path: Path) -> Iterator[Candidate]:
    if "dissimilarities" not in root:
        raise InputError(
            f"{path}: holds no `dissimilarities`. Give a file saved by rsatoolbox's RDMs.save."
        )
    vectors = np.atleast_2d(real_numbers(read_dataset(root["dissimilarities"], path), path))
    size = count_conditions(vectors.shape[1])
    conditions = _descriptor(root, "pattern_descriptors", size, _CONDITION_KEYS, path)
    names = _descriptor(root, "rdm_descriptors", len(vectors), _NAME_KEYS, path)
    for name, vector in zip(_numbered("", len(vectors), names), vectors, strict=True):
        yield Candidate(name, _labelled(checked_vector(vector, path), conditions, path))


def stated_measure(fields: Mapping[str, Any]) -> str:
    """rsatoolbox's name for the distances, among a file's variables or attributes."""
    value = fields.get(_MEASURE_KEY)
    return "" if _is_numeric(value) else " ".join(_names(value) or ())[:100]


def measure_settings(measure: str, distances: Array) -> dict[str, str]:
    """The stated measure, with the estimator where that follows from it."""
    settings = {"stated_measure": measure}
    if _UNBIASED.fullmatch(measure):
        settings["estimator"] = "unbiased"
    elif _BIASED.search(measure) and not (distances < 0).any():  # it may yet be crossvalidated
        settings["estimator"] = "biased"
    return settings


def _descriptor(
    root: Any, group_name: str, count: int, preferred: tuple[str, ...], path: Path
) -> list[str] | None:
    """The descriptor that gives each of `count` items a name of its own."""
    if group_name not in root:
        return None
    group = root[group_name]
    found = {key: as_names(value) for key, value in group.attrs.items()}
    for key, node in group.items():
        items = [node[str(i)] for i in range(len(node))] if hasattr(node, "keys") else [node]
        found[key] = [name for item in items for name in as_names(read_dataset(item, path))]
    usable = {k: v for k, v in found.items() if k != "index" and len(set(v)) == len(v) == count}
    key = _first(usable, preferred)
    if key is None and usable:
        key = next(iter(usable))
        note(f"{path}: names are taken from {group_name}/{key}.")
    return usable[key] if key else None
