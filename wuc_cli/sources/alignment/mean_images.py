"""Whether runs are aligned to each other, judged by their mean images.

Equal grids prove nothing: a run that was only corrected for motion lies on its own reference.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError
from wuc_cli.record import note, warn
from wuc_cli.spaces.space import Space

CURE = "Align all runs to one reference before the GLM, such as fMRIPrep's T1w space."
_REFUSED_VOXELS, _WARNED_VOXELS = 1.0, 0.25
_LIKE_IMAGES = 0.9  # the least correlation of two aligned runs' mean images
_MATCHING_IMAGES = 0.6  # under this correlation, the best shift is no match at all
_LEAST_CONTRAST = 0.03  # spread over mean; tissues differ by several times as much
_SAMPLE_VOXELS, _LEAST_VOXELS = 3000, 20
_STEPS = np.eye(3, dtype=int)


@dataclass(frozen=True)
class MeanImage:
    """A run's mean over time, one value for each voxel of `grid`, and NaN where it is not known."""

    name: str
    space: Space
    values: Array


def check_alignment(
    images: Sequence[MeanImage],
    assume_aligned: bool,
    cure: str = CURE,
    known_shifts: Mapping[str, float] | None = None,
) -> None:
    """Refuse runs that lie a voxel or more from the first, and warn from a quarter of a voxel.

    `known_shifts` are distances in voxels from the first run, by name, that registrations show.
    """
    if len(images) < 2:
        return
    space = images[0].space
    if not all(space.holds(image.space) for image in images):
        return  # the check of the spaces refuses these, and shows both
    reference = _anatomy(images[0], space)
    for image in images[1:]:
        anatomy, shift, likeness = _anatomy(image, space), 0.0, 1.0
        if reference is None or anatomy is None:
            note("The mean images show no anatomy, so they cannot show whether runs are aligned.")
        else:
            shift, likeness = _image_shift(reference, anatomy)
        shift = max(shift, (known_shifts or {}).get(image.name, 0.0))
        problem = (
            f"{image.name}: is not aligned to {images[0].name}: they lie {shift:.1f} voxels apart."
        )
        if shift >= _REFUSED_VOXELS and not assume_aligned:
            raise InputError(f"{problem} {cure} To go on regardless, add --assume-aligned.")
        if shift >= _WARNED_VOXELS:
            warn(f"{problem} {cure}")
        elif likeness < _LIKE_IMAGES:
            warn(
                f"{image.name}: may not be aligned to {images[0].name}: their mean images "
                f"correlate at only {likeness:.2f}. {cure}"
            )


def _anatomy(image: MeanImage, space: Space) -> Array | None:
    """The image on `grid` in 3-D; None where scaling or centring has removed the anatomy."""
    values = image.values
    if not space.is_ordered_like(image.space):
        values = values[space.channels_in(image.space, np.arange(space.size))]
    sample = values[_sample(space.size, 2 * _SAMPLE_VOXELS)].astype(float)
    sample = sample[np.isfinite(sample)]
    if len(sample) < _LEAST_VOXELS or sample.std() <= _LEAST_CONTRAST * sample.mean():
        return None
    is_intensity = sample.mean() > 0.9 * np.abs(sample).mean()
    grid = space.on_grid(values)
    return grid[0] if grid and is_intensity else None


@cache
def _sample(size: int, most: int) -> Array:
    if size <= most:
        return np.arange(size)
    return np.sort(np.random.default_rng(0).integers(size, size=most))


def _image_shift(first: Array, second: Array) -> tuple[float, float]:
    """The translation in voxels that matches two images best, and their correlation as they lie."""
    known = np.flatnonzero(np.isfinite(first.ravel("F")))
    points = np.unravel_index(known[_sample(len(known), _SAMPLE_VOXELS)], first.shape, order="F")
    values = first[points].astype(float)

    @cache
    def correlation(*shift: int) -> float:
        moved = [axis + step for axis, step in zip(points, shift, strict=True)]
        inside = np.all([(a >= 0) & (a < n) for a, n in zip(moved, first.shape, strict=True)], 0)
        others = second[tuple(axis[inside] for axis in moved)]
        pair = np.stack([values[inside], others]).compress(np.isfinite(others), axis=1)
        if pair.shape[1] < max(_LEAST_VOXELS, len(values) / 3) or not np.ptp(pair, axis=1).all():
            return np.nan
        return float(np.corrcoef(pair)[0, 1])

    # A shift must remove more of the mismatch than chance does with so many voxels.
    share = min(0.8, np.exp(-8 / np.sqrt(len(values))))

    def is_better(new: Array, old: Array) -> bool:
        return bool(1 - correlation(*new) < share * (1 - correlation(*old)) - 1e-9)

    def climb(peak: Array) -> Array:
        while better := [peak + s for s in (*_STEPS, *-_STEPS) if is_better(peak + s, peak)]:
            peak = max(better, key=lambda shift: correlation(*shift))
        return peak

    likeness, peak = correlation(0, 0, 0), climb(np.zeros(3, int))
    if correlation(*peak) < _LIKE_IMAGES:
        distant = climb(_best_circular_shift(first, second))
        peak = distant if is_better(distant, peak) else peak
    top = correlation(*peak)
    if not top >= _MATCHING_IMAGES:
        return 0.0, likeness
    shift = peak + np.array(
        [_vertex(correlation(*(peak - step)), top, correlation(*(peak + step))) for step in _STEPS]
    )
    return round(float(np.linalg.norm(shift)), 1), likeness


def _vertex(low: float, top: float, high: float) -> float:
    """Where the parabola through three neighbouring correlations peaks."""
    curvature, mismatch = 2 * top - low - high, max(1 - top, 0)
    if not curvature > max(mismatch, 1e-9):  # along an axis without detail, noise would decide
        return 0.0
    furthest = min(1, np.sqrt(2 * mismatch / curvature))  # no correlation exceeds 1
    return float(np.clip((high - low) / (2 * curvature), -furthest, furthest))


def _best_circular_shift(first: Array, second: Array) -> Array:
    spectra = []
    for image in (first, second):
        known = np.isfinite(image)
        spectra.append(np.fft.rfftn(np.where(known, image - image[known].mean(), 0)))
    products = np.fft.irfftn(spectra[0].conj() * spectra[1], first.shape, axes=(0, 1, 2))
    sizes = np.array(first.shape)
    return (np.unravel_index(products.argmax(), first.shape) + sizes // 2) % sizes - sizes // 2
