"""HDF5 files, with sizes checked before anything is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, reading
from wuc_cli.formats.numpy_files import check_fits
from wuc_cli.formats.paths import require
from wuc_cli.record import record_input

HDF5_ENDINGS = (".h5", ".hdf5")


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    record_input(require(path))
    # Locks fail on many cluster file systems, and reading needs none.
    with reading(path, "an HDF5 file"), h5py.File(path, "r", locking=False) as root:
        yield root


def read_dataset(dataset: Any, path: Path) -> Array:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path}: keeps {dataset.name} in other files. Save it as one file.")
    check_fits(2 * dataset.nbytes, f"{path}: {dataset.name}", "Save a smaller array.")
    return np.asarray(dataset[()])
