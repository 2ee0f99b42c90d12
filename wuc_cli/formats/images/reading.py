"""Opening an image of any format, and checking its header."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, byte_size, counted, reading
from wuc_cli.formats.hemispheres import hemisphere_files
from wuc_cli.formats.images.image import ArrayVolumes, Image, Volumes
from wuc_cli.formats.images.surface_images import FramedImage, PairedImage
from wuc_cli.formats.paths import ending, require
from wuc_cli.formats.surfaces.cifti import CIFTI_INTENTS, is_cifti, open_cifti
from wuc_cli.formats.surfaces.frames import structure_of
from wuc_cli.formats.surfaces.freesurfer import is_overlay, open_annotation, open_label
from wuc_cli.formats.surfaces.gifti import is_gifti, open_gifti
from wuc_cli.record import note, record_input, warn
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.structures import VertexSpace
from wuc_cli.spaces.volume import MAX_VOXELS, VolumeSpace

__all__ = ["ArrayVolumes", "Image", "Volumes", "open_image", "read_single_volume", "single_volume"]

_UNITS = {1: ("metres", 1e3), 3: ("microns", 1e-3)}  # by NIfTI's code, with their size in mm
_PLAUSIBLE_VOXEL_MM = (0.02, 100)
_NOT_IMAGES = {
    ".mat": "is a MATLAB file, not an image. If it is a MarsBaR ROI, export it as an image in "
    "MarsBaR (ROI definition, Export), with one of your betas as the space.",
    ".voi": "is a BrainVoyager region, not an image. Export it as a NIfTI mask.",
    ".dset": "is an AFNI surface dataset. Convert it to GIFTI with `ConvertDset -o_gii`.",
}


def open_image(path: Path) -> Image:
    """Read and check an image's header. `path` may stand for the files of both hemispheres."""
    if len(files := hemisphere_files(path)) > 1:
        return PairedImage.of(path, *map(open_image, files))
    open_frames = {".annot": open_annotation, ".label": open_label}.get(ending(path))
    if (
        open_frames := open_gifti
        if is_gifti(path)
        else open_cifti
        if is_cifti(path)
        else open_frames
    ):
        return FramedImage.of(path, open_frames(require(path)))
    return _open_grid(path)


def _open_grid(path: Path) -> Image:
    import nibabel

    if ending(path) in _NOT_IMAGES:
        raise InputError(f"{require(path)}: {_NOT_IMAGES[ending(path)]}")
    if brik := re.search(r"\.brik(\.gz|\.bz2|\.zst)?$", path.name, re.IGNORECASE):
        path = path.with_name(f"{path.name[: brik.start()]}.HEAD")
    record_input(require(path))
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    _check_compression(path)
    with reading(path, "an image"), np.errstate(all="ignore"):
        image = nibabel.load(path, mmap=False)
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


def _checked_space(image: Any, path: Path) -> tuple[Space, int]:
    shape = (*(int(size) for size in image.shape), 1, 1, 1)[: max(len(image.shape), 3)]
    is_nifti = hasattr(image.header, "get_sform")
    if is_nifti and int(image.header["intent_code"]) in CIFTI_INTENTS:
        raise InputError(
            f"{path}: is marked as CIFTI, but is compressed or older than CIFTI-2. Unpack it with "
            "`gunzip`, or convert it with `wb_command -file-convert -cifti-version-convert`."
        )
    if min(shape) < 1 or math.prod(shape[:3]) > MAX_VOXELS or math.prod(shape[3:]) > 2**24:
        size = byte_size(abs(math.prod(shape)) * image.dataobj.dtype.itemsize)
        raise InputError(
            f"{path}: its header claims the shape {shape} ({size}). The limit is "
            f"{counted(MAX_VOXELS, 'voxel')} per volume. If the header is damaged, export it "
            "again."
        )
    if sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(f"{path}: has the shape {shape}. Give a 3-D or 4-D image.")
    if is_overlay(path, shape[:3]):
        space = VertexSpace.of_size(structure_of(path), math.prod(shape[:3]), path)
        return space, math.prod(shape[3:])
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
    """The space of an image that has one volume, and its values by channel."""
    image = open_image(path)
    return image.space, single_volume(image, what)


def single_volume(image: Image, what: str) -> Array:
    if image.count != 1:
        raise InputError(
            f"{image.path}: has {image.count} volumes, but {what} has one. Give a 3-D image, or a "
            "surface file with one map."
        )
    return image.read([0], np.arange(image.space.size))[0][0]
