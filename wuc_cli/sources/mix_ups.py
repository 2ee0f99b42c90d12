"""Files that were given in the wrong place, each with the cure that fits."""

from pathlib import Path

import numpy as np

from wuc_cli.errors import InputError
from wuc_cli.formats.hemispheres import is_there
from wuc_cli.formats.images.peeking import peek
from wuc_cli.formats.images.reading import Image, open_image
from wuc_cli.formats.paths import expand, is_image, stem
from wuc_cli.settings import Source

GLM_CURE = "Fit a GLM first, with `wuc glm BOLD… --events FILE… -o glm`, and give the folder glm."
_LEAST_SCANS = 10


def refuse_swapped_options(paths: list[Path], source: Source) -> None:
    for option, files in (("--conditions", source.conditions), ("--design", source.design)):
        if images := list(filter(is_image, expand(files))):
            swapped = "" if any(map(is_image, paths)) else f" It seems swapped with {paths[0]}."
            raise InputError(
                f"{images[0]}: is an image, but {option} takes text files.{swapped} Give the beta "
                "images first, as the SOURCE, and residual images after --residuals."
            )
    given = {path.resolve() for path in paths}
    if both := [path for path in expand(source.residuals) if path.resolve() in given]:
        raise InputError(
            f"{both[0]}: is given both as the SOURCE and with --residuals. Give only the beta "
            "images as the SOURCE."
        )


def refuse_bold(image: Image) -> None:
    """For an image that could not be read as betas."""
    if image.count >= _LEAST_SCANS and (stem(image.path).endswith("bold") or _is_scans(image)):
        raise InputError(f"{image.path}: looks like BOLD data, not betas. {GLM_CURE}")


def _is_scans(image: Image) -> bool:
    """Scans are positive, and change little from one to the next."""
    voxels = np.arange(0, image.space.size, 1 + image.space.size // 20_000)
    series = np.array(list(peek(image, range(_LEAST_SCANS), voxels)))
    series = series[:, np.isfinite(series).all(0) & series.any(0)]
    return bool(series.size and np.mean(series.mean(0) > 10 * series.std(0)) > 0.15)


def refuse_residuals(image: Image, n_names: int, source: Source) -> None:
    """For an image that has another number of volumes than there are names."""
    others = [path for path in expand(source.residuals) if is_image(path) and is_there(path)]
    if others and image.count > n_names == open_image(others[0]).count:
        raise InputError(
            f"{image.path}: has {image.count} volumes for {n_names} names, and {others[0]} has "
            f"{n_names}, so the two seem swapped. Give the betas as the SOURCE, and the residuals "
            "after --residuals."
        )


def refuse_region(image: Image) -> None:
    """For a 3-D image, which cannot be a run's betas."""
    (values,) = peek(image, [0])
    values = values[np.isfinite(values)]
    if values.any() and values.min() >= 0 and not (values % 1).any():
        raise InputError(
            f"{image.path}: has one volume of whole numbers, so it looks like a mask or an atlas. "
            "Give it after --mask or --atlas, and the betas as the SOURCE."
        )
