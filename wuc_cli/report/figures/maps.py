"""Figures of brain maps. The kind of space decides how the brain is drawn."""

from collections.abc import Callable, Sequence

from wuc_cli.report.figures.guides import LegendEntry, draw_colour_bar, draw_legend
from wuc_cli.report.figures.map_view import Backdrop, MapView
from wuc_cli.report.figures.sheet import Panel, Sheet, Slot
from wuc_cli.report.figures.slices import draw_slices
from wuc_cli.report.figures.surfaces import draw_surfaces
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.structures import GrayordinateSpace, VertexSpace
from wuc_cli.spaces.volume import VolumeSpace

DRAWERS: dict[type[Space], Callable[[Sheet, Slot, MapView, Backdrop], float]] = {
    VolumeSpace: draw_slices,
    VertexSpace: draw_surfaces,
    GrayordinateSpace: draw_surfaces,
}


def map_panel(view: MapView, backdrop: Backdrop, legend: Sequence[LegendEntry] = ()) -> Panel:
    """The title, the brain, the colour bar or legend, and the caption."""

    def draw_map(sheet: Sheet, slot: Slot) -> float:
        height = sheet.title(slot, view.title)
        height += DRAWERS[type(view.space)](sheet, slot.lowered(height), view, backdrop)
        if view.label:
            height += draw_colour_bar(sheet, slot.lowered(height + 2), view.scale, view.label) + 4
        height += draw_legend(sheet, slot.lowered(height), legend)
        return height + sheet.paragraph(slot.lowered(height), view.caption)

    return draw_map
