"""Dense CIFTI-2 files: dtseries, dscalar and dlabel."""

import io
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, reading
from wuc_cli.formats.surfaces.frames import MAX_FRAMES, Frames
from wuc_cli.record import record_input
from wuc_cli.spaces.surfaces.structures import GrayordinateSpace, Structure, SurfaceSpace
from wuc_cli.spaces.volume import MAX_VOXELS, VolumeSpace

CIFTI_INTENTS = range(3000, 3100)
_NAME = re.compile(r"\.[dp](scalar|tseries|label|conn)\.nii(\.gz)?$", re.IGNORECASE)
_EXTENSION_CODE, _NIFTI2_BYTES = 32, 540
_PREFIX = "CIFTI_STRUCTURE_"
_BATCH_BYTES, _CHUNK_BYTES = 2**26, 2**21
_KIND = "a CIFTI file; it is truncated or damaged"


def is_cifti(path: Path) -> bool:
    """By its name, or else by the intent in a NIfTI-2 header."""
    if _NAME.search(path.name):
        return True
    if path.suffix.lower() == ".nii":
        with suppress(OSError, struct.error), path.open("rb") as file:
            start = file.read(508)
            for byte_order in "<>":
                size, intent = struct.unpack(f"{byte_order}i500xi", start)
                if size == _NIFTI2_BYTES and intent in CIFTI_INTENTS:
                    return True
    return False


def open_cifti(path: Path) -> Frames:
    record_input(path)
    with reading(path, _KIND), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        header, matrix = _read_header(path)
        count, size = (int(size) for size in header["dim"][5:7])
        along_rows, along_columns = matrix.get_index_map(0), matrix.get_index_map(1)
        if not list(along_columns.brain_models) or list(along_rows.brain_models):
            raise InputError(
                f"{path}: holds parcels or connections, not a value at each vertex. Give a "
                "dtseries, dscalar or dlabel file."
            )
        space = _space_of(along_columns, path)
        if header["dim"][0] != 6 or size != space.size or not 0 < count <= MAX_FRAMES:
            raise ValueError(f"its shape {count} × {size} does not fit its list of grayordinates")
        dtype, offset = header.get_data_dtype(), int(header["vox_offset"])
        if dtype.kind not in "iuf" or offset < _NIFTI2_BYTES:
            raise ValueError("its values are not real numbers")
        slope, intercept = header.get_slope_inter()
        tables = [named.label_table for named in along_rows.named_maps if named.label_table]
        names = {int(key): label.label for key, label in tables[0].items()} if tables else {}
        step = None
        if along_rows.series_unit == "SECOND" and along_rows.series_step:
            step = float(along_rows.series_step * 10.0 ** (along_rows.series_exponent or 0))
    if (stored := path.stat().st_size) < (needed := offset + count * size * dtype.itemsize):
        raise InputError(
            f"{path}: is truncated: its header claims {needed:,} bytes, and the file has "
            f"{stored:,}. Copy or export it again."
        )
    is_scaled = slope not in (None, 1) or bool(intercept)

    def read(frames: Sequence[int]) -> Iterator[Array]:
        """A grayordinate's frames lie together, so each batch takes a pass through the file."""
        n_frames = max(1, _BATCH_BYTES // (size * dtype.itemsize))
        n_rows = max(1, _CHUNK_BYTES // (count * dtype.itemsize))
        for first in range(0, len(frames), n_frames):
            wanted = list(frames[first : first + n_frames])
            batch = np.empty((len(wanted), size), dtype.newbyteorder("="))
            with reading(path, _KIND), path.open("rb") as file:
                file.seek(offset)
                for row in range(0, size, n_rows):
                    chunk = np.fromfile(file, dtype, min(n_rows, size - row) * count)
                    batch[:, row : row + n_rows] = chunk.reshape(-1, count).take(wanted, 1).T
            for frame in batch:
                yield frame.astype(float) * slope + (intercept or 0) if is_scaled else frame

    return Frames(space, count, np.dtype(float) if is_scaled else dtype, read, names, step)


def _read_header(path: Path) -> tuple[Any, Any]:
    """The NIfTI-2 header and CIFTI's matrix. `nibabel.load` refuses common atlases' zero pixdim."""
    from nibabel import Nifti2Header
    from nibabel.cifti2.parse_cifti2 import Cifti2Parser

    with path.open("rb") as file:
        start = file.read(_NIFTI2_BYTES + 12)
        if start[:2] == b"\x1f\x8b":
            raise InputError(f"{path}: CIFTI files may not be compressed. Unpack it with `gunzip`.")
        is_nifti2 = Nifti2Header.may_contain_header(start)
        xml = b""
        if is_nifti2:
            header = Nifti2Header(start[:_NIFTI2_BYTES], check=False)
            file.seek(_NIFTI2_BYTES + 4)
            code = None
            while code != _EXTENSION_CODE:
                n_bytes, code = struct.unpack(f"{header.endianness}ii", file.read(8))
                if not 8 <= n_bytes <= min(header["vox_offset"], path.stat().st_size):
                    raise ValueError("its list of grayordinates is missing or cut short")
                xml = file.read(n_bytes - 8).rstrip(b"\0")
    if re.search(rb"<CIFTI[^>]*Version=[\"']1", xml or start):
        raise InputError(
            f"{path}: is CIFTI-1, which is not read. Convert it with "
            "`wb_command -file-convert -cifti-version-convert OLD 2 NEW`."
        )
    if not is_nifti2 or b"<!ENTITY" in xml:
        raise ValueError("it has no CIFTI-2 header")
    parser = Cifti2Parser()
    parser.parse(fptr=io.BytesIO(xml))
    return header, parser.header.matrix


def _space_of(mapping: Any, path: Path) -> GrayordinateSpace:
    models = sorted(mapping.brain_models, key=lambda model: model.index_offset)
    grid, structures = None, []
    for model in models:
        name = model.brain_structure.removeprefix(_PREFIX).title().replace("_", "")
        if model.model_type == "CIFTI_MODEL_TYPE_SURFACE":
            n_vertices = int(model.surface_number_of_vertices)
            structures.append(Structure(name, np.array(list(model.vertex_indices)), n_vertices))
        else:
            grid = grid or _grid_of(mapping.volume, path)
            voxels = np.array(list(model.voxel_indices_ijk)).reshape(-1, 3)
            numbers = np.ravel_multi_index(tuple(voxels.T), grid.shape, order="F")
            structures.append(Structure(name, np.asarray(numbers)))
    space = GrayordinateSpace(tuple(structures), path, grid)
    space.check_indices()
    if [model.index_offset for model in models] != space.starts[:-1].tolist():
        raise ValueError("its structures overlap or leave gaps")
    return space


def _grid_of(volume: Any, path: Path) -> VolumeSpace:
    transform = volume.transformation_matrix_voxel_indices_ijk_to_xyz
    affine = np.array(transform.matrix, float).reshape(4, 4)
    affine[:3] *= 10.0 ** (transform.meter_exponent + 3)
    x, y, z = map(int, volume.volume_dimensions)
    if not (0 < x * y * z <= MAX_VOXELS and np.linalg.cond(affine) < 1e9):
        raise ValueError("its voxel grid is damaged")
    return VolumeSpace((x, y, z), affine, origin=path)


def write_cifti(file: IO[bytes], space: SurfaceSpace, values: Array, name: str) -> None:
    """(maps, grayordinates) values as a dscalar file."""
    from nibabel import cifti2

    names = [name] if len(values) == 1 else [f"{name} {n}" for n in range(len(values))]
    matrix = cifti2.Cifti2Matrix()
    matrix.append(cifti2.ScalarAxis(names).to_mapping(0))
    mapping = cifti2.Cifti2MatrixIndicesMap([1], "CIFTI_INDEX_TYPE_BRAIN_MODELS")
    if space.grid:
        transform = cifti2.Cifti2TransformationMatrixVoxelIndicesIJKtoXYZ(-3, space.grid.affine)
        mapping.volume = cifti2.Cifti2Volume(space.grid.shape, transform)
    for start, structure in zip(space.starts.tolist(), space.structures, strict=False):
        cifti_name = _PREFIX + re.sub(r"(?<=.)(?=[A-Z])", "_", structure.name).upper()
        model = cifti2.Cifti2BrainModel(start, len(structure), brain_structure=cifti_name)
        if structure.n_vertices:
            model.model_type = "CIFTI_MODEL_TYPE_SURFACE"
            model.surface_number_of_vertices = structure.n_vertices
            model.vertex_indices = cifti2.Cifti2VertexIndices(structure.indices.tolist())
        else:
            model.model_type = "CIFTI_MODEL_TYPE_VOXELS"
            voxels = space.voxel_grid().coordinates(structure.indices)
            model.voxel_indices_ijk = cifti2.Cifti2VoxelIndicesIJK(voxels.tolist())
        mapping.append(model)
    matrix.append(mapping)
    image = cifti2.Cifti2Image(values.astype(np.float32, copy=False), cifti2.Cifti2Header(matrix))
    image.nifti_header.set_intent("NIFTI_INTENT_CONNECTIVITY_DENSE_SCALARS", name="ConnDenseScalar")
    image.to_stream(file)
