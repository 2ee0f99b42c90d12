"""Whether FEAT runs are aligned to each other. FEAT fits each run in that run's own space."""

from itertools import product
from pathlib import Path

import numpy as np

from wuc_cli.errors import reading
from wuc_cli.formats.images.reading import read_single_volume
from wuc_cli.formats.paths import find_image
from wuc_cli.formats.text import read_text
from wuc_cli.record import note, warn
from wuc_cli.sources.alignment.mean_images import MeanImage, check_alignment

_CURE = (
    "Align all runs to one reference before FEAT, as fMRIPrep does, and turn FEAT's motion "
    "correction off."
)


def check_feat_alignment(folders: list[Path], assume_aligned: bool) -> None:
    """Refuse runs a voxel or more apart, by FEAT's registrations or else by their mean images."""
    images = list(filter(None, map(_mean_image, folders)))
    if len(images) < len(folders):
        warn(f"{folders[0]}: without mean_func images, the runs' alignment is not checked. {_CURE}")
        return
    shifts = {
        str(other): _registration_shift(images[0], folders[0], other) for other in folders[1:]
    }
    check_alignment(images, assume_aligned, _CURE, shifts)
    note("The FEAT runs' alignment was checked from their mean images and registrations only.")


def _mean_image(folder: Path) -> MeanImage | None:
    for name in ("mean_func", "example_func"):
        if (path := find_image(folder / name)).exists():
            return MeanImage(str(folder), *read_single_volume(path, "a mean image"))
    return None


def _registration_shift(image: MeanImage, first: Path, second: Path) -> float:
    """How far apart, in voxels, the two runs' registrations put points halfway to the edges."""
    grid = image.space.on_grid(image.values)
    for name in ("example_func2highres.mat", "example_func2standard.mat"):
        paths = [folder / "reg" / name for folder in (first, second)]
        if grid is None or not all(path.exists() for path in paths):
            continue
        with reading(paths[1], "a FLIRT matrix", "Run FEAT's registration again."):
            one, other = (np.array(read_text(path).split(), float).reshape(4, 4) for path in paths)
            between = np.linalg.solve(one, other) - np.eye(4)
        sides = np.linalg.norm(grid[1][:3, :3], axis=0)
        points = np.array(list(product((0.25, 0.75), repeat=3))) * sides * grid[0].shape
        moves = points @ between[:3, :3].T + between[:3, 3]
        return float(np.linalg.norm(moves / sides, axis=1).mean())
    return 0.0
