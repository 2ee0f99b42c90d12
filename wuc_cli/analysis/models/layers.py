"""A network's layers in an NPZ file, an HDF5 file or a folder, to be read one at a time."""

import math
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, listing, reading
from wuc_cli.formats.hdf5 import HDF5_ENDINGS, open_hdf5, read_dataset
from wuc_cli.formats.numpy_files import as_names, npy_header, read_npy, read_npz
from wuc_cli.formats.paths import ending, natural_key, require, stem
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.formats.tables.reading import read_names, unique_names
from wuc_cli.record import note
from wuc_cli.results.rdms.squares import check_count
from wuc_cli.sources.naming import matching_names

FEATURES, CONDITIONS = "features", "conditions"
_NAME_FILES = ("conditions.txt", "conditions.tsv", "conditions.csv", "file_names.txt")


@dataclass(frozen=True)
class StoredArray:
    """An array that has not been read yet. `origin` is how messages name it."""

    name: str
    origin: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[], Array]

    def matrix(self) -> Array:
        """(conditions, features), in the stored type and without a copy."""
        values = self.read()
        return values.reshape(len(values), -1, order="F" if values.flags.f_contiguous else "C")


def holds_arrays(path: Path) -> bool:
    return ending(path) in (".npy", ".npz", *HDF5_ENDINGS) or require(path).is_dir()


def find_layers(
    path: Path, wanted: Sequence[str]
) -> tuple[list[StoredArray], Sequence[str] | None]:
    """The layers that match `wanted`, by default all, and the names of their rows if given."""
    arrays = _stored_arrays(path)
    unique_names([array.name for array in arrays], path, "layer")
    layers = _chosen(path, [array for array in arrays if array.name != CONDITIONS], wanted)
    for layer in layers:
        if layer.dtype.kind not in "biuf" or not layer.shape or not math.prod(layer.shape):
            raise InputError(
                f"{layer.origin}: holds {layer.dtype} values in the shape {layer.shape}. "
                "Save real numbers, with one row for each condition."
            )
        if layer.shape[0] != layers[0].shape[0]:
            raise InputError(
                f"{layer.origin}: has {layer.shape[0]} rows, but {layers[0].name} has "
                f"{layers[0].shape[0]}. The first axis of every layer must be the conditions. "
                "Choose the arrays that are layers with --layers."
            )
    check_count(layers[0].shape[0], path)
    return layers, _row_names(path, arrays, layers[0].shape[0])


def _chosen(path: Path, arrays: list[StoredArray], wanted: Sequence[str]) -> list[StoredArray]:
    names = tuple(array.name for array in arrays)
    if wanted:
        matches = {pattern: matching_names(clean_name(pattern), names) for pattern in wanted}
        if unknown := [pattern for pattern, found in matches.items() if not found]:
            raise InputError(
                f"{path}: has no layer {listing(unknown)}. Choose from {listing(names, 30)}."
            )
        chosen = {name for found in matches.values() for name in found}
        if layers := [array for array in arrays if array.name in chosen and not _is_text(array)]:
            return layers
        raise _no_layers(path)
    layers = [array for array in arrays if len(array.shape) > 1 and not _is_text(array)]
    if (FEATURES in names and not path.is_dir()) or ending(path) == ".npy":
        layers = [array for array in arrays if array.name == FEATURES]
    if not layers:
        raise _no_layers(path)
    if others := [array.name for array in arrays if array not in layers]:
        note(
            f"{path}: these arrays are not taken as layers: {listing(others)}. --layers chooses "
            "them by name."
        )
    return layers


def _no_layers(path: Path) -> InputError:
    return InputError(
        f"{path}: holds no array of features. Give one for each layer, with a row for each "
        "condition; in a folder, as NPY files."
    )


def _is_text(array: StoredArray) -> bool:
    return array.dtype.kind in "SU" or "vlen" in (array.dtype.metadata or ())


def _row_names(path: Path, arrays: list[StoredArray], count: int) -> Sequence[str] | None:
    source, names = path, None
    if stored := [array for array in arrays if array.name == CONDITIONS]:
        names = as_names(stored[0].read())
    elif path.is_dir() and (files := [path / n for n in _NAME_FILES if (path / n).is_file()]):
        source, names = files[0], read_names(files[0], count)
    if names is not None and len(names) != count:
        raise InputError(
            f"{source}: has {len(names)} names of conditions, but the features have {count} rows. "
            "Give one name for each row."
        )
    return None if names is None else unique_names(names, source)


def _stored_arrays(path: Path) -> list[StoredArray]:
    if ending(path) == ".npy" and not path.is_dir():
        return [_in_npy(path, FEATURES)]
    if not path.is_dir():
        return _in_npz(path) if ending(path) == ".npz" else _in_hdf5(path)
    arrays = []
    with reading(path, "a folder of layers"):
        files = sorted([*path.iterdir(), *path.glob(f"*/{FEATURES}.npy")], key=natural_key)
    for file in (file for file in files if not file.name.startswith(".") and not file.is_dir()):
        name = clean_name(stem(file) if file.parent == path else file.parent.name)
        if ending(file) == ".npy":
            arrays.append(_in_npy(file, name))
        elif ending(file) in (".npz", ".pt", ".pth", ".pkl", ".mat", *HDF5_ENDINGS):
            note(f"{file}: is left out, because the layers in a folder must be NPY files.")
    return arrays


def _in_npy(path: Path, name: str) -> StoredArray:
    with reading(require(path), "a NumPy array"), path.open("rb") as file:
        shape, _, dtype = npy_header(file)
    if dtype.hasobject:
        read_npy(path)  # refuses it, and says why
    return StoredArray(name, str(path), shape, dtype, partial(read_npy, path))


def _in_npz(path: Path) -> list[StoredArray]:
    def read(key: str) -> Array:
        return read_npz(path, [key])[key]

    arrays = []
    with reading(require(path), "an NPZ file"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                shape, _, dtype = npy_header(file)
            key = member.removesuffix(".npy")
            origin = f"{path} (key {key})"
            arrays.append(StoredArray(clean_name(key), origin, shape, dtype, partial(read, key)))
    return arrays


def _in_hdf5(path: Path) -> list[StoredArray]:
    def read(key: str) -> Array:
        with open_hdf5(path) as root:
            return read_dataset(root[key], path)

    def visit(key: str, item: Any) -> None:
        if getattr(item, "shape", None) is not None:
            name = clean_name(key.removesuffix(f"/{FEATURES}").replace("/", "."))
            origin = f"{path} ({key})"
            arrays.append(StoredArray(name, origin, item.shape, item.dtype, partial(read, key)))

    arrays: list[StoredArray] = []
    with open_hdf5(path) as root:
        root.visititems(visit)
        if CONDITIONS in root.attrs and CONDITIONS not in root:
            names = np.array(as_names(root.attrs[CONDITIONS]))
            arrays.append(StoredArray(CONDITIONS, str(path), names.shape, names.dtype, names.copy))
    return sorted(arrays, key=lambda array: natural_key(array.name))
