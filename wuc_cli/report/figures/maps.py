"""Figures of brain maps."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from wuc_cli.core.arrays import Array
from wuc_cli.report.figures.style import DIVERGING
from wuc_cli.results.maps import Maps

_SLICES, _COLUMNS = 12, 6
_VIEWS = ("x", "y", "z")


def _mosaic(tiles: list[Array], n_columns: int, gap: int, fill: float) -> Array:
    """Equal (width, height) tiles as one picture, in rows from the top, each with a gap above."""
    padded = [
        np.pad(t.T[::-1].astype(float), ((gap, 0), (0, 1)), constant_values=fill) for t in tiles
    ]
    padded += [np.full_like(padded[0], fill)] * (-len(tiles) % n_columns)
    return np.block(
        [padded[start : start + n_columns] for start in range(0, len(padded), n_columns)]
    )


def _outline(inside: Array) -> list[Array]:
    """The edges between marked and unmarked pixels, as line segments."""
    inside = np.pad(inside, 1)
    upright = np.argwhere(np.diff(inside, axis=1))[:, None, ::-1] + [(-0.5, -1.5), (-0.5, -0.5)]
    level = np.argwhere(np.diff(inside, axis=0))[:, None, ::-1] + [(-1.5, -0.5), (-0.5, -0.5)]
    return [*upright, *level]


def slices_figure(maps: Maps, name: str, label: str, outlined: Array | None = None) -> Figure:
    """Evenly spaced slices, one through the peak, with the subject's right on the right.

    `outlined` is a boolean volume, such as the significant voxels.
    """
    orientation = io_orientation(maps.affine)
    volume = apply_orientation(maps.volume(name), orientation)
    affine = maps.affine @ inv_ornt_aff(orientation, maps.space.shape)
    known = np.argwhere(~np.isnan(volume))
    low, high = known.min(0), known.max(0) + 1
    axis = int(np.argmin(high - low)) if (high - low).min() < 3 else 2  # thin data are seen flat
    cuts = np.unique(np.linspace(low[axis], high[axis], _SLICES + 2)[1:-1].astype(int))
    peak = np.unravel_index(np.nanargmax(volume), volume.shape)[axis]
    cuts[np.abs(cuts - peak).argmin()] = peak
    windows = [
        tuple(cut if a == axis else slice(low[a], high[a]) for a in range(3)) for cut in cuts
    ]
    (width, height), sides = (
        np.delete(high - low, axis),
        np.delete(np.linalg.norm(affine[:3, :3], axis=0), axis),
    )
    n_columns, gap, aspect = min(len(cuts), _COLUMNS), max(1, height // 6), sides[1] / sides[0]
    # One picture for all slices draws several times faster than an axes for each.
    picture = _mosaic([volume[window] for window in windows], n_columns, gap, np.nan)
    inches = max(1.5 * n_columns, 4)
    figure = Figure(
        (inches + 1.2, float(np.clip(inches * aspect * len(picture) / picture.shape[1], 1.5, 7)))
    )
    figure.set_layout_engine("none")
    share = inches / figure.get_figwidth()
    axes = figure.add_axes((0, 0, share, 1), facecolor="#E4E4E4", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    limit, is_count = (
        float(np.nanmax(np.abs(volume))) or 1.0,
        name in ("stat-nvoxels", "stat-coverage"),
    )
    colours, least = ("viridis", 0) if is_count else (DIVERGING, -limit)
    image = axes.imshow(
        picture, colours, vmin=least, vmax=limit, aspect=aspect, interpolation="nearest"
    )
    if outlined is not None:
        marked = apply_orientation(outlined, orientation)
        inside = _mosaic([marked[window] for window in windows], n_columns, gap, 0) > 0
        axes.add_collection(LineCollection(_outline(inside), colors="black", linewidths=0.9), False)
    for position, cut in enumerate(cuts):
        middle = affine[:3] @ [*np.where(np.arange(3) == axis, cut, (low + high - 1) / 2), 1]
        title = f"{_VIEWS[axis]} = {middle[axis]:.0f} mm"
        title = f"L    {title}    R" if position == 0 and axis != 0 else title
        row, column = divmod(position, n_columns)
        place = column * (width + 1) + (width - 1) / 2, row * (height + gap) + (gap - 1) / 2
        axes.text(*place, title, ha="center", va="center", fontsize=8)
    figure.colorbar(image, cax=figure.add_axes((share + 0.02, 0.12, 0.015, 0.76)), label=label)
    return figure
