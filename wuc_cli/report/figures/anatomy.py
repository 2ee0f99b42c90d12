"""The anatomical image under a map: the user's own, or the MNI template that nilearn ships."""

import re
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError
from wuc_cli.formats.images.reading import read_single_volume
from wuc_cli.record import note
from wuc_cli.report.figures.map_view import Backdrop
from wuc_cli.spaces.volume import VolumeSpace

_MNI_CODE = 4  # NIfTI's code for MNI152
_MNI_NAME = re.compile(r"space-(MNI152|MNI305|IXI549)")
# SPM and some other programs leave that code out. These are the lowest corners of their templates.
_MNI_CORNERS = ((-78, -112, -70), (-78, -112, -50), (-90, -126, -72), (-96, -132, -78))
_TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


@dataclass(frozen=True, eq=False)
class Anatomy:
    """`brightness` is a 3-D image from 0 to 1, and `corners` (8, 3) bound it in millimetres."""

    name: str
    brightness: Array
    affine: Array
    corners: Array

    @classmethod
    def of(cls, name: str, image: Array, affine: Array) -> "Anatomy":
        image = np.nan_to_num(image.astype(np.float32), nan=0, posinf=0, neginf=0)
        tissue = image > 0
        if not tissue.any():
            raise InputError(f"{name}: has no value above 0. Give an anatomical image.")
        values = image[tissue]
        white = np.percentile(values[:: 1 + len(values) // 100_000], 99.5)
        held = [np.flatnonzero(tissue.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        corners = np.array(list(product(*((span[0], span[-1]) for span in held))))
        # The brightest tissue stays light grey, so that the palest colours show on it.
        brightness = 0.85 * np.clip(image / white, 0, 1)
        return cls(name, brightness, affine, corners @ affine[:3, :3].T + affine[:3, 3])

    def at(self, positions: Array) -> Array:
        """The brightness at (…, 3) positions in millimetres, interpolated linearly."""
        from scipy.ndimage import map_coordinates

        inverse = np.linalg.inv(self.affine)
        indices = np.moveaxis(positions @ inverse[:3, :3].T + inverse[:3, 3], -1, 0)
        return np.asarray(map_coordinates(self.brightness, indices, order=1, mode="grid-constant"))


def is_mni(space: VolumeSpace, sources: tuple[str, ...] = ()) -> bool:
    """Whether a file's name, or else the header or the grid, says that the space is MNI."""
    names = [Path(path).name for path in (space.origin or "", *sources)]
    if named := [name for name in names if "space-" in name]:
        return all(map(_MNI_NAME.search, named))
    if (space.sform_code or space.qform_code) == _MNI_CODE:
        return True
    steps = space.affine[:3, :3]
    ends = np.array([[0, 0, 0], np.subtract(space.shape, 1)]) @ steps.T + space.affine[:3, 3]
    is_standard = np.abs(ends.min(0) - _MNI_CORNERS).max(1).min() <= 0.5
    return bool(is_standard and np.count_nonzero(steps) == 3 and ends.max(0).min() > 70)


@cache
def _template() -> Anatomy:
    """Read from nilearn's folder, since importing its datasets takes over a second."""
    import nibabel

    package = find_spec("nilearn")
    path = Path(package.origin or "").parent / _TEMPLATE if package else Path()
    if path.is_file():
        image = nibabel.load(path)
    else:
        from nilearn.datasets import load_mni152_template

        image = load_mni152_template()
    return Anatomy.of("the MNI152 template", np.asanyarray(image.dataobj), image.affine)


def anatomy_for(space: VolumeSpace, backdrop: Backdrop) -> Anatomy | None:
    if backdrop.background is not None:
        return read_background(str(backdrop.background))
    if not is_mni(space, tuple(backdrop.sources)):
        if backdrop.has_option:
            note("The brain is drawn without anatomy. To add it, give an image with --background.")
        return None
    note("The data seem to be in MNI space, so they are drawn on the MNI152 template.")
    return _template()


def read_background(background: str) -> Anatomy | None:
    if background.lower() in ("mni", "none"):
        return _template() if background.lower() == "mni" else None
    space, values = read_single_volume(Path(background), "a background")
    if (grid := space.on_grid(values)) is None:
        raise InputError(f"{background}: has no voxel grid. Give --background a 3-D image.")
    return Anatomy.of(background, *grid)
