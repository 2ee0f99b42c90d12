"""NumPy files, read without pickle and with their sizes checked first."""

import math
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, byte_size, reading
from wuc_cli.formats.paths import require
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.record import record_input
from wuc_cli.threads import cgroup_memory_limits, granted_threads


def machine_memory() -> int:
    """Bytes of memory on this machine, or what a container or queue grants where that is less."""
    limits = (
        [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")] if os.name == "posix" else []
    )
    limits += cgroup_memory_limits()
    granted = os.environ.get("SLURM_MEM_PER_NODE", "")
    if granted.isdecimal() and int(granted):
        limits.append(int(granted) * 2**20)
    elif (each := os.environ.get("SLURM_MEM_PER_CPU", "")).isdecimal() and int(each):
        limits.append(int(each) * granted_threads() * 2**20)
    return min(limits, default=2**36)


def check_fits(n_bytes: float, what: str, cure: str) -> None:
    if n_bytes > machine_memory():
        raise InputError(
            f"{what} would take {byte_size(n_bytes)} of memory, and there is "
            f"{byte_size(machine_memory())}. {cure}"
        )


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Shape, Fortran order and type, leaving the file at the start of the data."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _read_array(file: IO[bytes], stored_bytes: int, name: str) -> Array:
    shape, _, dtype = npy_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name}: holds pickled Python objects, which are never loaded. Save plain arrays; "
            "for names, use numpy.array(names, dtype=str)."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > stored_bytes:
        raise InputError(f"{name}: is cut short for its shape {shape}. Copy or save it again.")
    check_fits(stored_bytes, name, "Save a smaller array.")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(path: Path) -> Array:
    record_input(require(path))
    with reading(path, "a NumPy array"), path.open("rb") as file:
        return _read_array(file, path.stat().st_size, str(path))


def npz_keys(path: Path) -> list[str]:
    with reading(require(path), "an NPZ file"), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_npz(path: Path, keys: list[str] | None = None) -> dict[str, Array]:
    """All arrays of an NPZ file, or those of `keys` that it has."""
    record_input(require(path))
    arrays = {}
    with reading(path, "an NPZ file"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            key = member.filename.removesuffix(".npy")
            if keys is None or key in keys:
                with archive.open(member) as file:
                    arrays[key] = _read_array(file, member.file_size, f"{path} (key {key})")
    return arrays


def real_numbers(values: Any, name: object) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}: holds {array.dtype} values. Save real numbers.")
    return array.astype(float, copy=False)


def as_names(values: Any) -> list[str]:
    """Labels of any type as text; 1.0 becomes `1`."""

    def as_name(value: Any) -> str:
        if isinstance(value, bytes):
            value = value.decode("utf-8", errors="replace")
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return clean_name(str(value))

    return [as_name(value) for value in np.ravel(values).tolist()]
