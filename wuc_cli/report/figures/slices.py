"""A map on a voxel grid, cut in three planes and laid over anatomy.

The cuts follow the map's own grid, so each coloured square is one voxel with its true value, and a
thin or tilted slab is seen whole. Only the anatomy is interpolated.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from wuc_cli.core.arrays import Array
from wuc_cli.record import warn
from wuc_cli.report.figures.anatomy import Anatomy, anatomy_for
from wuc_cli.report.figures.lettering import LINE, number_text, text_width
from wuc_cli.report.figures.map_view import Backdrop, MapView
from wuc_cli.report.figures.sheet import Sheet, Slot
from wuc_cli.spaces.volume import VolumeSpace

_SIDES = ("PA", "LR", "LR")  # the ends of each plane's level axis
_TALLEST, _SPREAD_WIDTH, _BETWEEN = 190.0, 80.0, 2.0  # points
_THINNEST = 3  # voxels; a plane in which the data are thinner is left out
_FINEST = 300  # pixels of anatomy along the longest side
_FARTHEST = 500  # voxels beyond the grid, up to which anatomy is shown
_EMPTY, _COVERED = 0.35, 0.8  # greys, where there is no anatomy
_OPAQUE_FROM = 0.6  # the share of the scale from which a whole map hides the anatomy


@dataclass(frozen=True, eq=False)
class _Volume:
    """The map with its axes running to the right, the front and the top.

    `channels` has each voxel's number. `low` and `high` bound what is drawn, in voxels, and may
    lie outside the grid.
    """

    view: MapView
    colours: Array
    channels: Array
    affine: Array
    anatomy: Anatomy | None
    low: Array
    high: Array
    planes: list[int]
    has_sides: bool

    @property
    def extent(self) -> Array:
        """The drawn box's three sides in millimetres."""
        return np.asarray((self.high - self.low) * np.linalg.norm(self.affine[:3, :3], axis=0))


def draw_slices(sheet: Sheet, slot: Slot, view: MapView, backdrop: Backdrop) -> float:
    volume, height = _upright(view, backdrop), 0.0
    for heading, cuts in _rows_of_cuts(volume, slot.width):
        height += sheet.paragraph(slot.lowered(height), heading, "black") + 1
        height += _draw_row(sheet, slot.lowered(height), volume, cuts, bool(view.peaks)) + 3
    if volume.anatomy and _is_whole(view):
        height += sheet.paragraph(
            slot.lowered(height), "Values near 0 let the anatomy show through."
        )
    return height


def _is_whole(view: MapView) -> bool:
    """Whether it is a map without a threshold, which would cover all of the anatomy."""
    return bool(view.label and view.shown.sum() == np.isfinite(view.values).sum())


def _upright(view: MapView, backdrop: Backdrop) -> _Volume:
    space = view.space
    assert isinstance(space, VolumeSpace)
    orientation = io_orientation(space.affine)
    channels = apply_orientation(space.on_grid(np.arange(space.size))[0], orientation)
    affine = space.affine @ inv_ornt_aff(orientation, space.shape)
    covered = np.argwhere(~np.isnan(view.values)[channels])
    covered = covered if len(covered) else np.array([[0, 0, 0], np.subtract(channels.shape, 1)])
    low, high = covered.min(0), covered.max(0) + 1
    thick = high - low >= _THINNEST
    planes = [axis for axis in range(3) if np.delete(thick, axis).all()]
    planes = planes or [int(np.argmin(high - low))]
    if anatomy := anatomy_for(space, backdrop):
        sample = covered[:: 1 + len(covered) // 5000] @ affine[:3, :3].T + affine[:3, 3]
        if (anatomy.at(sample) > 0).mean() < 0.5:
            warn(
                f"Most of the data lie outside {Path(anatomy.name).name}, on which they are drawn. "
                "Check that both are in the same space, or give another --background."
            )
        inverse = np.linalg.inv(affine)
        corners = anatomy.corners @ inverse[:3, :3].T + inverse[:3, 3]
        corners = np.clip(corners, -_FARTHEST, np.add(channels.shape, _FARTHEST))
        low = np.minimum(low, np.floor(corners.min(0))).astype(int)
        high = np.maximum(high, np.ceil(corners.max(0)) + 1).astype(int)
    margin = 1 + (high - low).max() // 40
    has_sides = bool(space.sform_code or space.qform_code)
    if not has_sides:
        warn("The image's header gives no orientation, so left and right are not marked.")
    box = low - margin, high + margin
    colours = view.colours()
    if anatomy and _is_whole(view):
        reach = _OPAQUE_FROM * max(abs(view.scale.low), abs(view.scale.high))
        colours[view.shown, 3] = np.minimum(np.abs(view.values[view.shown]) / reach, 1)
    return _Volume(view, colours, channels, affine, anatomy, *box, planes, has_sides)


def _rows_of_cuts(volume: _Volume, width: float) -> list[tuple[str, list[tuple[int, Array]]]]:
    """Each row's heading, and its cuts as the axis that is held fixed and a voxel to go through."""
    rows = []
    for peak, heading in volume.view.peaks.items():
        voxel = np.argwhere(volume.channels == peak)[0]
        place = ", ".join(map(_millimetres, volume.affine[:3] @ [*voxel, 1]))
        rows.append((f"{heading}, at ({place}) mm", [(axis, voxel) for axis in volume.planes]))
    if rows:
        return rows
    shown = np.argwhere(volume.view.shown[volume.channels])
    shown = shown if len(shown) else ((volume.low + volume.high) // 2)[None]
    count = max(int(width / _SPREAD_WIDTH), 2)
    middle, shares = np.median(shown, axis=0), (np.arange(count) + 0.5) / count
    for axis in volume.planes:
        levels = np.unique(np.quantile(shown[:, axis], shares, method="nearest"))
        rows.append(("", [(axis, np.where(np.arange(3) == axis, at, middle)) for at in levels]))
    in_one_row = [cut for _, cuts in rows for cut in cuts]
    return [("", in_one_row)] if len(in_one_row) <= count else rows


def _millimetres(position: float) -> str:
    return number_text(round(position))


def _draw_row(
    sheet: Sheet, slot: Slot, volume: _Volume, cuts: list[tuple[int, Array]], crossed: bool
) -> float:
    sizes = np.array([np.delete(volume.extent, axis) for axis, _ in cuts])
    room = slot.width - _BETWEEN * (len(cuts) - 1)
    points_per_mm = min(room / sizes[:, 0].sum(), _TALLEST / sizes[:, 1].max())
    sizes *= points_per_mm
    left, tallest = slot.left, float(sizes[:, 1].max())
    for (axis, voxel), (width, height) in zip(cuts, sizes, strict=True):
        sheet.box(left, slot.top, width, tallest, "black" if volume.anatomy else str(_EMPTY))
        tile = Slot(left, slot.top + (tallest - height) / 2, width)
        _draw_cut(sheet, tile, height, volume, axis, voxel, crossed)
        _label_cut(sheet, replace(tile, top=slot.top + tallest + 1), volume, axis, voxel)
        left += width + _BETWEEN
    return tallest + LINE + 1


def _label_cut(sheet: Sheet, slot: Slot, volume: _Volume, axis: int, voxel: Array) -> None:
    """Under the cut: which side is which, and where it lies, as far as there is room."""
    y, room = slot.top + LINE / 2, slot.width
    if volume.has_sides and room > 2.2 * LINE:
        sheet.text(slot.left + 2, y, _SIDES[axis][0], weight="bold")
        sheet.text(slot.right - 2, y, _SIDES[axis][1], "right", weight="bold")
        room -= 2.2 * LINE
    place = f"{'xyz'[axis]} = {_millimetres(volume.affine[axis] @ [*voxel, 1])}"
    if text_width(place) <= room:
        sheet.text(slot.left + slot.width / 2, y, place, "center")


def _draw_cut(
    sheet: Sheet, tile: Slot, height: float, volume: _Volume, axis: int, voxel: Array, crossed: bool
) -> None:
    low, high = np.delete(volume.low, axis), np.delete(volume.high, axis)
    channels = _windowed(volume.channels.take(int(voxel[axis]), axis), low, high)
    on_grid, view = channels >= 0, volume.view
    colours = volume.colours[channels] * on_grid[..., None]
    if volume.anatomy:
        zoom = max(1, int(_FINEST / (high - low).max()))
        ground = volume.anatomy.at(_pixel_positions(volume, axis, voxel, zoom))
        colours = colours.repeat(zoom, 0).repeat(zoom, 1)
    else:
        ground = np.where(on_grid & ~np.isnan(view.values[channels]), _COVERED, _EMPTY)
    opacity = colours[..., 3:]
    picture = opacity * colours[..., :3] + (1 - opacity) * ground[..., None]
    sheet.image(picture.swapaxes(0, 1)[::-1], tile.left, tile.top, tile.width, height)
    corner, step = np.array([tile.left, tile.top + height]), [tile.width, -height] / (high - low)
    if view.outlined is not None:
        sheet.lines(corner + step * _outline(view.outlined[channels] & on_grid), width=0.7)
    if crossed:
        x, y = corner + step * (np.delete(voxel, axis) - low + 0.5)
        gap, top, bottom = 4 + abs(step).max() / 2, tile.top, tile.top + height
        arms = [[(tile.left, y), (max(x - gap, tile.left), y)], [(x, top), (x, max(y - gap, top))]]
        arms += [[(min(x + gap, tile.right), y), (tile.right, y)]]
        arms += [[(x, min(y + gap, bottom)), (x, bottom)]]
        sheet.lines(arms, "white" if volume.anatomy else "black", 0.35, alpha=0.7)


def _windowed(plane: Array, low: Array, high: Array) -> Array:
    """The part of a plane of channels from `low` to `high`, with −1 outside the grid."""
    before, after = np.maximum(-low, 0), np.maximum(high - plane.shape, 0)
    padded = np.pad(plane, np.column_stack([before, after]), constant_values=-1)
    return padded[tuple(map(slice, low + before, high + before))]


def _pixel_positions(volume: _Volume, axis: int, voxel: Array, zoom: int) -> Array:
    """(width, height, 3) millimetres of a cut's pixels, with `zoom` of them along each voxel."""
    indices = [
        (np.arange(zoom * low, zoom * high) + 0.5) / zoom - 0.5
        for low, high in zip(volume.low, volume.high, strict=True)
    ]
    indices[axis] = voxel[axis : axis + 1]
    voxels = np.stack(np.meshgrid(*indices, indexing="ij"), -1).squeeze(axis)
    return np.asarray(voxels @ volume.affine[:3, :3].T + volume.affine[:3, 3])


def _outline(inside: Array) -> Array:
    """(edges, 2, 2): the ends of the edges between marked and unmarked voxels of a plane."""
    inside = np.pad(inside, 1)
    upright = np.argwhere(np.diff(inside, axis=0))[:, None] + [(0, -1), (0, 0)]
    level = np.argwhere(np.diff(inside, axis=1))[:, None] + [(-1, 0), (0, 0)]
    return np.concatenate([upright, level])
