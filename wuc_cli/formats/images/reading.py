"""Images, read one volume at a time so that only the wanted voxels stay in memory."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, byte_size, counted, reading
from wuc_cli.formats.paths import ending, require
from wuc_cli.record import note, record_input, warn
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.volume import MAX_VOXELS, VolumeSpace

_BEST_COMPRESSION = 1032  # the most that gzip can shrink data
_GZIP_SUFFIXES, _OTHER_COMPRESSIONS = (".gz", ".mgz"), (".bz2", ".zst")
_UNITS = {1: ("metres", 1e3), 3: ("microns", 1e-3)}  # by NIfTI's code, with their size in mm
_PLAUSIBLE_VOXEL_MM = (0.02, 100)
_NOT_IMAGES = {
    ".mat": "is a MATLAB file, not an image. If it is a MarsBaR ROI, export it as an image in "
    "MarsBaR (ROI definition, Export), with one of your betas as the space.",
    ".voi": "is a BrainVoyager region, not an image. Export it as a NIfTI mask.",
    ".label": "is a FreeSurfer label, not an image. Convert it with mri_label2vol.",
}
_CIFTI_INTENTS = range(3000, 3100)


class Volumes(Protocol):
    """A numbered series of volumes on one grid."""

    @property
    def path(self) -> Path: ...
    @property
    def space(self) -> Space: ...
    @property
    def count(self) -> int: ...
    @property
    def read_as(self) -> np.dtype[Any]: ...

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        """(volumes, voxels) values, and which volumes are blank: 0 or NaN in the whole image."""


def _is_blank(values: Array) -> bool:
    return not ((values != 0) & (values == values)).any()


@dataclass(frozen=True, eq=False)
class ArrayVolumes:
    """Volumes that are in memory, as (volumes, voxels).

    Where they hold only some of the grid, `columns` has each voxel's column, and −1 for none.
    """

    path: Path
    space: Space
    values: Array
    zero_is_blank: bool = True
    columns: Array | None = None

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def read_as(self) -> np.dtype[Any]:
        return self.values.dtype

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        rows = [self.values[volume] for volume in volumes]
        blank = [_is_blank(row) if self.zero_is_blank else np.isnan(row).all() for row in rows]
        columns = voxels if self.columns is None else self.columns[voxels]
        values = np.array([row[columns] for row in rows])
        values[..., columns < 0] = 0
        return values, np.array(blank)


@dataclass(frozen=True, eq=False)
class Image:
    """A NIfTI, Analyze, AFNI or MGH image, of which only the header has been read."""

    path: Path
    space: VolumeSpace
    count: int
    header: Any
    data_path: Path
    offset: int
    dtype: np.dtype[Any]
    slopes: Array
    intercept: float

    @property
    def compressed(self) -> bool:
        return self.data_path.suffix.lower() in (*_GZIP_SUFFIXES, *_OTHER_COMPRESSIONS)

    @property
    def _gzipped(self) -> bool:
        return self.data_path.suffix.lower() in _GZIP_SUFFIXES

    @property
    def _unscaled(self) -> bool:
        return self.intercept == 0 and bool((self.slopes == 1).all())

    @property
    def read_as(self) -> np.dtype[Any]:
        """The narrowest float type that holds the values exactly."""
        return np.result_type(self.dtype, np.float32) if self._unscaled else np.dtype(float)

    def check_size(self) -> None:
        """Refuse a header that claims more data than its file can hold."""
        needed = self.offset + self.count * self.space.size * self.dtype.itemsize
        stored = require(self.data_path).stat().st_size
        best = _BEST_COMPRESSION if self._gzipped else 2**26 if self.compressed else 1
        if needed > stored * best:
            raise InputError(
                f"{self.data_path}: is truncated or its header is damaged: the header claims "
                f"{needed:,} bytes, and the file has {stored:,}. Copy or export the image again."
            )

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from isal import igzip
        from nibabel.openers import ImageOpener

        self.check_size()
        with reading(self.data_path, "an image; it is truncated or damaged"):
            opener: Any = igzip.open if self._gzipped else ImageOpener
            with opener(self.data_path, "rb") as file:
                yield file
                # The checksum stands at the end, and only reading that far tests it.
                while self.compressed and file.read(2**20):
                    pass

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        values = np.empty((len(volumes), len(voxels)), self.read_as)
        blank = np.zeros(len(volumes), bool)
        as_stored = self._unscaled and values.dtype == self.dtype
        start, stop = 0, self.space.size
        if len(voxels) and not self.compressed:
            start, stop = int(voxels.min()), int(voxels.max()) + 1
        with self._open() as file:
            stored, wanted = np.empty(stop - start, self.dtype), voxels - start
            previous = None
            for row in np.argsort(volumes, kind="stable"):
                volume = volumes[row]
                if volume != previous:
                    self._fill(file, stored, volume, start)
                previous = volume
                if as_stored:
                    stored.take(wanted, mode="clip", out=values[row])
                else:
                    values[row] = self._scaled(stored.take(wanted), volume)
                if not (len(voxels) and abs(values[row, 0]) > 0) and _is_blank(values[row]):
                    whole = stored
                    if len(stored) < self.space.size:
                        whole = self._fill(file, np.empty(self.space.size, self.dtype), volume, 0)
                    blank[row] = _is_blank(self._scaled(whole, volume))
        return values, blank

    def _fill(self, file: IO[bytes], buffer: Array, volume: int, start: int) -> Array:
        position = self.offset + (volume * self.space.size + start) * self.dtype.itemsize
        if file.tell() != position:
            file.seek(position)
        if file.readinto(buffer.view(np.uint8).data) != buffer.nbytes:  # type: ignore[attr-defined]
            raise EOFError(f"it ends within volume {volume}")
        return buffer

    def _scaled(self, stored: Array, volume: int) -> Array:
        values = stored * self.slopes[volume % len(self.slopes)] + self.intercept
        if self.intercept and self.dtype.kind in "iu":
            # Scaled integers cannot hold an exact 0; the level nearest to it stands for 0.
            values[np.abs(values) <= np.abs(self.slopes).max() * 0.5001] = 0
        return values


def open_image(path: Path) -> Image:
    """Read and check an image's header."""
    import nibabel

    _refuse_surfaces(path)
    if ending(path) in _NOT_IMAGES:
        raise InputError(f"{require(path)}: {_NOT_IMAGES[ending(path)]}")
    if brik := re.search(r"\.brik(\.gz|\.bz2|\.zst)?$", path.name, re.IGNORECASE):
        path = path.with_name(f"{path.name[: brik.start()]}.HEAD")
    record_input(require(path))
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    _check_compression(path)
    with reading(path, "an image"), np.errstate(all="ignore"):
        image = nibabel.load(path, mmap=False)
        if isinstance(image, nibabel.Cifti2Image):
            _refuse_surfaces(path, cifti=True)
        proxy, header = image.dataobj, image.header
        if not isinstance(proxy, nibabel.arrayproxy.ArrayProxy) or proxy.order != "F":
            raise InputError(f"{path}: this image format is not supported. Convert it to NIfTI.")
        space, count = _checked_space(image, path)
        scaling = getattr(proxy, "scaling", None)  # AFNI scales each volume
        opened = Image(
            path=path,
            space=space,
            count=count,
            header=header,
            data_path=Path(proxy.file_like),
            offset=int(proxy.offset),
            dtype=np.dtype(proxy.dtype),
            slopes=np.atleast_1d(np.asarray(proxy.slope if scaling is None else scaling, float)),
            intercept=float(proxy.inter),
        )
    _check_compression(opened.data_path)
    if opened.dtype.kind not in "iuf":
        raise InputError(f"{path}: holds {opened.dtype} values. Save it with real numbers.")
    for holder in image.file_map.values():
        if Path(holder.filename).exists():
            record_input(Path(holder.filename))
    if opened.data_path.exists():
        opened.check_size()
    return opened


def _check_compression(path: Path) -> None:
    """Refuse what nibabel would take for raw bytes, or cannot unpack here."""
    from nibabel.openers import ImageOpener

    if path.suffix.lower() == ".z":
        raise InputError(f"{path}: this compression is not read. Unpack it with `uncompress`.")
    if path.suffix.lower() == ".zst":
        cure = "Unpack it with `unzstd`, or run `pip install 'nibabel[zstd]'`."
        with reading(path, "a Zstandard file", cure), ImageOpener(path) as file:
            file.read(1)


def _refuse_surfaces(path: Path, *, cifti: bool = False) -> None:
    name = path.name.lower()
    kinds = ("dscalar", "dtseries", "dlabel", "pscalar", "ptseries")
    cifti = cifti or any(name.endswith(f".{kind}.nii") for kind in kinds)
    if cifti or name.endswith((".gii", ".gii.gz", ".gii.dset")):
        raise InputError(
            f"{path}: {'CIFTI' if cifti else 'GIFTI'} files are not supported. Give volume images, "
            "or save a region's vertices as an NPZ with `patterns`, `run` and `condition`."
        )


def _checked_space(image: Any, path: Path) -> tuple[VolumeSpace, int]:
    shape = (*(int(size) for size in image.shape), 1, 1, 1)[: max(len(image.shape), 3)]
    is_nifti = hasattr(image.header, "get_sform")
    if is_nifti and int(image.header["intent_code"]) in _CIFTI_INTENTS:
        _refuse_surfaces(path, cifti=True)
    if min(shape) < 1 or math.prod(shape[:3]) > MAX_VOXELS or math.prod(shape[3:]) > 2**24:
        size = byte_size(abs(math.prod(shape)) * image.dataobj.dtype.itemsize)
        raise InputError(
            f"{path}: its header claims the shape {shape} ({size}). The limit is "
            f"{counted(MAX_VOXELS, 'voxel')} a volume. If the header is damaged, export it again."
        )
    if sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(f"{path}: has the shape {shape}. Give a 3-D or 4-D image.")
    affine = np.asarray(image.affine, float)
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e6:
        raise InputError(f"{path}: its affine is singular or not finite. Mend the header.")
    fields: dict[str, Any] = {"origin": path}
    if is_nifti:
        qform, qform_code = image.header.get_qform(coded=True)
        to_mm = np.diag([*[_unit_in_mm(image.header, affine)] * 3, 1])
        affine = to_mm @ affine
        fields |= {
            "sform_code": int(image.header["sform_code"]),
            "qform_code": int(qform_code),
            "qform": None if qform is None else to_mm @ qform,
        }
    return VolumeSpace((shape[0], shape[1], shape[2]), affine, **fields), math.prod(shape[3:])


def _unit_in_mm(header: Any, affine: Array) -> float:
    """Messages name no file, since all of a first level's images would repeat them."""
    unit, size = _UNITS.get(int(header["xyzt_units"]) & 0x07, ("millimetres", 1.0))
    if size == 1:
        return size
    side = float(np.linalg.norm(affine[:3, :3], axis=0).min())
    if not _PLAUSIBLE_VOXEL_MM[0] <= side * size <= _PLAUSIBLE_VOXEL_MM[1]:
        warn(
            f"An image's header gives voxels of {side:.3g} {unit}, which no scanner has, so they "
            "are taken to be millimetres. Mend the header's xyzt_units."
        )
        return 1.0
    note(f"Images whose headers are in {unit} are converted to millimetres.")
    return size


def read_single_volume(path: Path, what: str) -> tuple[Space, Array]:
    """A 3-D image's grid, and its values by voxel number."""
    image = open_image(path)
    if image.count != 1:
        raise InputError(
            f"{path}: has {image.count} volumes, but {what} has one. Give a 3-D image."
        )
    return image.space, image.read([0], np.arange(image.space.size))[0][0]
