"""Writing images, in the format that their space asks for."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.formats.outputs import Outputs
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.volume import VolumeSpace


def stage_image(
    outputs: Outputs, path: Path, space: Space, voxels: Array, values: Array, fill: float = np.nan
) -> None:
    """Write (voxels,) or (volumes, voxels) values as float32, with `fill` elsewhere."""
    _WRITERS[space.image_ending](outputs, path, space, voxels, values, fill)


def _stage_nifti(
    outputs: Outputs, path: Path, space: VolumeSpace, voxels: Array, values: Array, fill: float
) -> None:
    """Gzipped, and one volume at a time."""
    import nibabel
    from isal import igzip

    shape = (*space.shape, *values.shape[:-1])
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape)
    header.set_xyzt_units("mm")
    header.set_qform(space.affine if space.qform is None else space.qform, space.qform_code)
    # With neither code set, readers would ignore the affine.
    uncoded = not (space.sform_code or space.qform_code)
    header.set_sform(space.affine, VolumeSpace.sform_code if uncoded else space.sform_code)
    volume = np.full(space.size, fill, np.float32)
    with outputs.open(path) as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as zipped:
        header.write_to(zipped)
        for row in np.atleast_2d(values):
            volume[voxels] = row
            zipped.write(volume.data)


_WRITERS: dict[str, Callable[..., None]] = {VolumeSpace.image_ending: _stage_nifti}
