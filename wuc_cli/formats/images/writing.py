"""Writing images, in the format that their space asks for."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.formats.hemispheres import hemisphere_files
from wuc_cli.formats.outputs import Outputs
from wuc_cli.formats.paths import stem
from wuc_cli.formats.surfaces.cifti import write_cifti
from wuc_cli.formats.surfaces.gifti import write_gifti
from wuc_cli.record import note
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.structures import GrayordinateSpace, VertexSpace
from wuc_cli.spaces.volume import VolumeSpace


def stage_image(
    outputs: Outputs, path: Path, space: Space, voxels: Array, values: Array, fill: float = np.nan
) -> None:
    """Write (voxels,) or (volumes, voxels) values as float32, with `fill` elsewhere.

    The name must have the space's `hemisphere_entity` and `image_ending`.
    """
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


def _stage_gifti(
    outputs: Outputs, path: Path, space: VertexSpace, channels: Array, values: Array, fill: float
) -> None:
    """A file for each hemisphere."""
    rows = np.atleast_2d(values)

    def frames(number: int) -> Iterator[Array]:
        start, stop = space.starts[number : number + 2]
        columns = np.flatnonzero((start <= channels) & (channels < stop))
        vertices = space.structures[number].indices[channels[columns] - start]
        frame = np.full(space.structures[number].n_vertices, fill, np.float32)
        for row in rows:
            frame[vertices] = row[columns]
            yield frame

    for number, name in enumerate(hemisphere_files(path)):
        if not space.structures[number].name:
            note(
                "No input states its hemisphere, so the outputs state none. Connectome Workbench "
                "needs one: put hemi-L or hemi-R in the inputs' names."
            )
        with outputs.open(name) as file:
            write_gifti(file, space.structures[number].name, frames(number), len(rows))


def _stage_cifti(
    outputs: Outputs,
    path: Path,
    space: GrayordinateSpace,
    channels: Array,
    values: Array,
    fill: float,
) -> None:
    maps = np.full((len(np.atleast_2d(values)), space.size), fill, np.float32)
    maps[:, channels] = values
    with outputs.open(path) as file:
        write_cifti(file, space, maps, stem(path))


_WRITERS: dict[str, Callable[..., None]] = {
    VolumeSpace.image_ending: _stage_nifti,
    VertexSpace.image_ending: _stage_gifti,
    GrayordinateSpace.image_ending: _stage_cifti,
}
