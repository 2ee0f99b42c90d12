"""MATLAB files of any version, in one shape.

A struct is always a list of dicts and a cell a list, even with one element: libraries that squeeze
them make one session look unlike two. Text is a str, or a list of them for a char matrix.
"""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.errors import InputError, reading
from wuc_cli.formats.hdf5 import open_hdf5, read_dataset
from wuc_cli.formats.matlab.damage import MAX_DEPTH, MAX_ITEMS, check_elements
from wuc_cli.formats.paths import require
from wuc_cli.record import record_input


def read_matlab(
    path: Path, variables: Collection[str] | None = None, skip: Collection[str] = ()
) -> dict[str, Any]:
    """The named variables, by default all, less any struct fields named in `skip`."""
    record_input(require(path))
    with reading(path, "a MATLAB file", "Save it again in MATLAB, with -v7 or -v7.3."):
        with path.open("rb") as file:
            start = file.read(520)
        if b"\x89HDF" in (start[:4], start[512:516]):
            with open_hdf5(path) as root:
                names = [n for n in root if n[0] != "#" and (variables is None or n in variables)]
                reader = _Hdf5Reader(root, path, skip)
                return {name: reader.value(root[name], 0) for name in names}
        from scipy.io import loadmat

        with path.open("rb") as file:
            check_elements(file, variables)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = loadmat(str(path), variable_names=variables and list(variables))
        return {name: _classic(v, skip) for name, v in content.items() if not name.startswith("__")}


def _text(lines: list[str]) -> str | list[str]:
    return lines if len(lines) > 1 else "".join(lines)


def _checked_sparse(matrix: Any) -> Any:
    """SciPy's loops trust a sparse matrix's indices, and crash on wrong ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _classic(value: Any, skip: Collection[str]) -> Any:
    if not isinstance(value, np.ndarray):
        return _checked_sparse(value)
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return None
    if value.dtype.names:
        fields = [name for name in value.dtype.names if name not in skip]
        return [{n: _classic(item[n], skip) for n in fields} for item in value.ravel(order="F")]
    if value.dtype.kind == "O":
        return [_classic(item, skip) for item in value.ravel(order="F")]
    return _text(value.ravel().tolist()) if value.dtype.kind == "U" else value


class _Hdf5Reader:
    """Version 7.3, which is HDF5 with the axes reversed and references for nested values."""

    def __init__(self, root: Any, path: Path, skip: Collection[str]) -> None:
        self._root, self._path, self._skip = root, path, skip
        self._n_items = 0

    def value(self, node: Any, depth: int) -> Any:
        self._n_items += 1
        if depth > MAX_DEPTH or self._n_items > MAX_ITEMS:
            raise InputError(f"{self._path}: is nested without end. Save it again in MATLAB.")
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in node.attrs:
            return None
        if node.attrs.get("MATLAB_empty", 0):
            return {"char": "", "cell": [], "struct": []}.get(kind, np.empty((0, 0)))
        if "MATLAB_sparse" in node.attrs:
            return self._sparse(node)
        if hasattr(node, "keys"):
            return self._struct(node, depth)
        data = read_dataset(node, self._path)
        if data.dtype.kind == "O":
            return [self.value(self._root[item], depth + 1) for item in data.ravel()]
        if kind == "char":
            lines = np.atleast_2d(data.T).astype("<u2")
            return _text([line.tobytes().decode("utf-16-le", "replace") for line in lines])
        return data.T

    def _struct(self, group: Any, depth: int) -> list[dict[str, Any]]:
        fields = {name: group[name] for name in group if name not in self._skip}
        values = {name: self.value(node, depth + 1) for name, node in fields.items()}
        # A struct array stores each field as bare references, one an element.
        is_array = bool(fields) and all(
            "MATLAB_class" not in node.attrs and getattr(node, "dtype", None) == np.dtype("O")
            for node in fields.values()
        )
        if not is_array:
            return [values]
        return [dict(zip(values, item, strict=True)) for item in zip(*values.values(), strict=True)]

    def _sparse(self, group: Any) -> Any:
        from scipy.sparse import csc_array

        data, rows, starts = (
            read_dataset(group[name], self._path).ravel() if name in group else np.empty(0)
            for name in ("data", "ir", "jc")
        )
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        indices = rows.astype(np.int64), starts.astype(np.int64)
        return _checked_sparse(csc_array((data, *indices), shape=shape))
