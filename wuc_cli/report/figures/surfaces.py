"""Maps on the cortex: lateral and medial views of each hemisphere, and slices of any subcortex."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.record import note
from wuc_cli.report.figures.lettering import LINE
from wuc_cli.report.figures.map_view import Backdrop, MapView
from wuc_cli.report.figures.sheet import Sheet, Slot
from wuc_cli.report.figures.slices import draw_slices
from wuc_cli.spaces.surfaces.mesh import LEFT, RIGHT, structure_in_words
from wuc_cli.spaces.surfaces.structures import SurfaceSpace

if TYPE_CHECKING:
    from wuc_cli.report.figures.mesh_views import MeshView

_GAP, _LEAST_WIDTH, _MOST_WIDTH = 6.0, 100.0, 190.0  # points, of one view
_GYRUS, _SULCUS, _NO_RESULT = 0.86, 0.70, 0.62
# Each view's heading, and whether it is seen from the right.
_VIEWS = {
    LEFT: (("Left, lateral", 0), ("Left, medial", 1)),
    RIGHT: (("Right, lateral", 1), ("Right, medial", 0)),
}
_UNSTATED_VIEWS = (("From the left", 0), ("From the right", 1))


def draw_surfaces(sheet: Sheet, slot: Slot, view: MapView, backdrop: Backdrop) -> float:
    """Draw the brain of a map on vertices or grayordinates, and return the height used."""
    from wuc_cli.report.figures.mesh_views import side_views

    space = view.space
    assert isinstance(space, SurfaceSpace)
    colours, pictures, has_subcortex = view.colours(), [], False
    for structure, channels, indices in space.split(np.arange(space.size)):
        has_result = bool(np.isfinite(view.values[channels]).any())
        if not structure.n_vertices:
            has_subcortex |= has_result
        elif not structure.mesh and any(other.mesh for other in space.structures):
            note(f"The figure leaves out {structure_in_words(structure.name)}, which has no mesh.")
        elif has_result or structure.mesh:
            channel_at = np.full(structure.n_vertices + 1, -1)
            channel_at[indices] = channels
            sides = side_views(space.mesh_of(structure, "a figure"))
            pictures += [
                (heading, _picture(sides[side], channel_at, view, colours))
                for heading, side in _VIEWS.get(structure.name, _UNSTATED_VIEWS)
            ]
    height = _place(sheet, slot, pictures) if pictures else 0.0
    if has_subcortex:
        height += draw_slices(sheet, slot.lowered(height), _in_subcortex(view, space), backdrop)
    return height


def _picture(side: "MeshView", channel_at: Array, view: MapView, colours: Array) -> Array:
    """(rows, columns, 4) colours. Cortex without a result, such as the medial wall, is darker."""
    channels = channel_at[side.vertices]
    has_result = (channels >= 0) & np.isfinite(view.values)[channels]
    grey = np.where(side.in_sulcus, _SULCUS, _GYRUS) * np.where(has_result, 1, _NO_RESULT)
    paint = colours[channels] * has_result[..., None]
    # Colours get less shading than the anatomy, so that they can still be read off the bar.
    coloured = paint[..., :3] * (0.6 + 0.4 * side.light[..., None])
    picture = paint[..., 3:] * coloured + (1 - paint[..., 3:]) * (grey * side.light)[..., None]
    if view.outlined is not None:
        from scipy.ndimage import binary_dilation

        inside = view.outlined[channels] & (channels >= 0)
        picture[binary_dilation(inside, iterations=3) & ~inside] = 0
    picture[side.vertices < 0] = 1
    return np.dstack([picture, side.vertices >= 0])


def _place(sheet: Sheet, slot: Slot, pictures: list[tuple[str, Array]]) -> float:
    """In one row where there is room, and otherwise a row for each hemisphere."""
    n_columns = len(pictures) if slot.width >= _LEAST_WIDTH * len(pictures) else 2
    pitch = min((slot.width + _GAP) / n_columns, _MOST_WIDTH)
    scale = (pitch - _GAP) / max(max(picture.shape[:2]) for _, picture in pictures)
    row_height = scale * max(len(picture) for _, picture in pictures) + LINE + _GAP
    for number, (heading, picture) in enumerate(pictures):
        row, column = divmod(number, n_columns)
        middle, top = slot.left + column * pitch + (pitch - _GAP) / 2, slot.top + row * row_height
        width, height = scale * picture.shape[1], scale * picture.shape[0]
        sheet.text(middle, top + LINE / 2, heading, "center")
        sheet.image(picture, middle - width / 2, top + LINE + 2, width, height, "antialiased")
    return row_height * -(-len(pictures) // n_columns)


def _in_subcortex(view: MapView, space: SurfaceSpace) -> MapView:
    """The same map on the grid of its voxels, cut through the peaks that lie there."""
    channel_at = space.at_voxels(np.arange(space.size), -1)
    values, shown = (
        space.at_voxels(view.values.astype(float), np.nan),
        space.at_voxels(view.shown, False),
    )
    peaks = {
        int(voxel): heading
        for channel, heading in view.peaks.items()
        for voxel in np.flatnonzero(channel_at == channel)
    }
    if view.peaks and not peaks:
        heights = np.where(shown, values, np.nan) if shown.any() else values
        peaks = {int(np.nanargmax(heights)): "Highest subcortical value"}
    outlined = None if view.outlined is None else space.at_voxels(view.outlined, False)
    return replace(
        view, space=space.voxel_grid(), values=values, shown=shown, outlined=outlined, peaks=peaks
    )
