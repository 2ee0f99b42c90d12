"""Making a space again from the arrays that `Space.stored` gave."""

from collections.abc import Mapping

from wuc_cli.core.arrays import Array
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.structures import SurfaceSpace
from wuc_cli.spaces.volume import VolumeSpace

# Each kind of space, under a key that only its arrays have.
_READERS = {"affine": VolumeSpace.from_stored, "structures": SurfaceSpace.from_stored}


def read_stored(arrays: Mapping[str, Array]) -> tuple[Space, Array]:
    """The space and its channels. Raises `ValueError` or `KeyError` where arrays are damaged."""
    for key, read in _READERS.items():
        if key in arrays:
            return read(arrays)
    raise ValueError("it does not say where its spheres lie")
