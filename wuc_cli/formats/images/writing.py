"""Writing gzipped NIfTI images, one volume at a time."""

from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.formats.outputs import Outputs
from wuc_cli.spaces.volume import Grid


def stage_image(
    outputs: Outputs, path: Path, grid: Grid, voxels: Array, values: Array, fill: float = np.nan
) -> None:
    """Write (voxels,) or (volumes, voxels) values as float32, with `fill` elsewhere."""
    import nibabel
    from isal import igzip

    shape = (*grid.shape, *values.shape[:-1])
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape)
    header.set_xyzt_units("mm")
    header.set_qform(grid.affine if grid.qform is None else grid.qform, grid.qform_code)
    # With neither code set, readers would ignore the affine.
    uncoded = not (grid.sform_code or grid.qform_code)
    header.set_sform(grid.affine, Grid.sform_code if uncoded else grid.sform_code)
    volume = np.full(grid.size, fill, np.float32)
    with outputs.open(path) as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as zipped:
        header.write_to(zipped)
        for row in np.atleast_2d(values):
            volume[voxels] = row
            zipped.write(volume.data)
