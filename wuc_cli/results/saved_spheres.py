"""A searchlight's RDMs as an NPZ file, written and read a batch at a time."""

import math
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.searchlight.results import SphereRdms
from wuc_cli.errors import InputError, byte_size, reading
from wuc_cli.formats.numpy_files import as_names, npy_header, npz_keys, read_npz
from wuc_cli.formats.outputs import Outputs, check_output, npz_provenance, writing
from wuc_cli.formats.paths import ending
from wuc_cli.results.rdms.other_errors import check_described, with_format
from wuc_cli.results.rdms.squares import check_count
from wuc_cli.results.rdms.stored import CURE, error_arrays, stored_errors, stored_provenance
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.stored import read_stored

KIND = "searchlight-rdms"
_PER_SPHERE = {"distances": "<f4", "sphere_sigma_k": "<f8", "mean_z": "<f4"}
_BATCH_VALUES = 2**20


def holds_sphere_rdms(path: Path) -> bool:
    return ending(path) == ".npz" and path.is_file() and "centres" in npz_keys(path)


class SphereRdmWriter:
    """Takes batches in any order and from any thread, and keeps them on disk until the end."""

    def __init__(self, path: Path, stack: ExitStack, n_spheres: int, n_conditions: int) -> None:
        check_output(path, (".npz",))
        self._path, self._stack, self._lock = path, stack, threading.Lock()
        self._shapes = {
            "distances": (n_spheres, count_pairs(n_conditions)),
            "sphere_sigma_k": (n_spheres, n_conditions, n_conditions),
            "mean_z": (n_spheres,),
        }
        self._spools: dict[str, IO[bytes]] = {}
        self._folder = next(folder for folder in path.absolute().parents if folder.exists())
        needed, free = (
            8 * math.prod(self._shapes["distances"]),
            shutil.disk_usage(self._folder).free,
        )
        if needed > free:
            raise InputError(
                f"{path}: writing it takes {byte_size(needed)} of disk, and {byte_size(free)} are "
                "free. Choose another place, or drop --save-rdms."
            )

    def add(self, first: int, rdms: SphereRdms) -> None:
        """Keep the RDMs of the spheres numbered from `first`."""
        arrays = {"distances": rdms.distances}
        if rdms.own_errors:
            arrays["sphere_sigma_k"] = np.array([errors.sigma_k for errors in rdms.own_errors])
        if rdms.mean_z is not None:
            arrays["mean_z"] = rdms.mean_z
        with self._lock, writing(self._path):
            for key, values in arrays.items():
                if key not in self._spools:
                    spool = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                    self._spools[key] = self._stack.enter_context(spool)
                rows = np.ascontiguousarray(values, _PER_SPHERE[key])
                self._spools[key].seek(first * rows[0].nbytes)
                self._spools[key].write(rows.data)

    def stage(
        self,
        outputs: Outputs,
        space: Space,
        centres: Array,
        n_voxels: Array,
        conditions: Sequence[str],
        errors: ErrorStructure,
        z_sigma_k: Array | None,
        provenance: dict[str, Any],
    ) -> None:
        arrays = {
            **space.stored(centres),
            "n_voxels": n_voxels,
            "conditions": np.array(conditions),
            "sigma_k": errors.sigma_k,
            **error_arrays(errors),
            **({} if z_sigma_k is None else {"z_sigma_k": z_sigma_k}),
            **npz_provenance(with_format({**provenance, "kind": KIND}, errors)),
        }
        with outputs.open(self._path) as file, zipfile.ZipFile(file, "w") as archive:
            for key, values in arrays.items():
                with archive.open(f"{key}.npy", "w") as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
            for key, spool in self._spools.items():
                shape = (len(centres), *self._shapes[key][1:])
                header = {"descr": _PER_SPHERE[key], "fortran_order": False, "shape": shape}
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, member, 2**22)


class SavedSpheres:
    """A file from `--save-rdms`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        keys = npz_keys(path)
        arrays = self._arrays = read_npz(path, [key for key in keys if key not in _PER_SPHERE])
        self._has_own_errors, self.has_stats = "sphere_sigma_k" in keys, "mean_z" in keys
        self.provenance = stored_provenance(arrays, path)
        with reading(path, "a searchlight's RDMs", CURE):
            self.conditions = tuple(as_names(arrays["conditions"]))
            check_count(len(self.conditions), path)
            self.errors = stored_errors(arrays, arrays["sigma_k"], len(self.conditions))
            check_described(self.errors, self.provenance.get("settings", {}))
            self.z_sigma_k = None
            if "z_sigma_k" in arrays:
                self.z_sigma_k = stored_errors(
                    {}, arrays["z_sigma_k"], len(self.conditions)
                ).sigma_k
            self.space, self.centres = read_stored(arrays)
            self.n_voxels = arrays["n_voxels"].reshape(len(self.centres))

    def _rows(self, key: str, shape: tuple[int, ...], step: int) -> Iterator[Array]:
        with (
            reading(self.path, "a searchlight's RDMs", CURE),
            zipfile.ZipFile(self.path) as archive,
            archive.open(f"{key}.npy") as member,
        ):
            stored, fortran, dtype = npy_header(member)
            if stored != (len(self.centres), *shape) or fortran or dtype.kind != "f":
                raise ValueError(f"{key} has the shape {stored}")
            for first in range(0, len(self.centres), step):
                count = min(step, len(self.centres) - first)
                raw = member.read(count * math.prod(shape) * dtype.itemsize)
                yield np.frombuffer(raw, dtype).reshape(count, *shape).astype(float)

    def batches(self) -> Iterator[tuple[int, SphereRdms]]:
        """The number of each batch's first sphere, and its RDMs."""
        size = len(self.conditions)
        step = max(1, _BATCH_VALUES // size**2)
        sigma_ks = self._rows("sphere_sigma_k", (size, size), step)
        mean_zs = self._rows("mean_z", (), step)
        shared = {key: value for key, value in self._arrays.items() if key != "run_sigma_k"}
        for index, distances in enumerate(self._rows("distances", (count_pairs(size),), step)):
            own = None
            if self._has_own_errors:
                with reading(self.path, "a searchlight's RDMs", CURE):
                    own = [stored_errors(shared, sigma_k, size) for sigma_k in next(sigma_ks)]
            mean_z = next(mean_zs) if self.has_stats else None
            yield index * step, SphereRdms(distances, own, mean_z=mean_z)
