"""An RDM as a heat map, with as many names as have room, and marks for categories."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from matplotlib.colors import to_rgba

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import to_square
from wuc_cli.report.figures.colours import ScaleChoice
from wuc_cli.report.figures.guides import LegendEntry, draw_colour_bar, draw_legend, symbol
from wuc_cli.report.figures.lettering import LINE, TYPE_SIZE, fitted_names, text_width
from wuc_cli.report.figures.sheet import Panel, Sheet, Slot
from wuc_cli.report.figures.style import CATEGORY_COLOURS, GREY

_NAME_PITCH = 1.08 * TYPE_SIZE
_NAME_SHARE, _WIDEST_NAME, _WIDEST_CELL = 0.27, 110.0, 40.0
_BAND, _TICK = 4.5, 2.0
_SPARSE_PITCH = 18.0  # where most names are left out anyway, the rest are spaced out


@dataclass(frozen=True)
class RdmLook:
    """How RDMs are shown. `categories` gives the category of each condition that has one."""

    distance_name: str = "squared distance"
    scale: ScaleChoice = field(default_factory=ScaleChoice)
    rank: bool = False
    categories: Mapping[str, str] = field(default_factory=dict)

    @property
    def category_colours(self) -> dict[str, str]:
        return dict(zip(dict.fromkeys(self.categories.values()), CATEGORY_COLOURS, strict=False))

    def category_legend(self) -> list[LegendEntry]:
        return [(symbol("s", 6, colour), name) for name, colour in self.category_colours.items()]


def percentile_ranks(distances: Array) -> Array:
    """(D,) ranks from 0 to 100, with ties at their mean rank, and NaN kept."""
    ordered = np.sort(distances[~np.isnan(distances)])
    first, past_last = ordered.searchsorted(distances), ordered.searchsorted(distances, "right")
    ranks = 100 * (first + past_last - 1) / 2 / max(len(ordered) - 1, 1)
    return np.where(np.isnan(distances), np.nan, ranks)


def heat_map_panel(
    distances: Array, names: Sequence[str], title: str, look: RdmLook, named: bool = True
) -> Panel:
    values = percentile_ranks(distances) if look.rank else distances
    scale = look.scale.scale_for(values, trim=not look.rank)
    label = f"percentile of the {look.distance_name}" if look.rank else look.distance_name
    square = to_square(values)
    colours = scale.colours(square)
    colours[np.isnan(square)] = to_rgba(GREY)
    colours[np.diag_indices(len(names))] = 1  # 0 by definition, so it would only stretch the scale

    def draw_heat_map(sheet: Sheet, slot: Slot) -> float:
        top = slot.top + sheet.title(slot, title)
        labels = fitted_names(names, min(_NAME_SHARE * slot.width, _WIDEST_NAME)) if named else []
        band = _BAND * bool(look.categories)
        margin = band + (max(map(text_width, labels)) + _TICK + 2 if labels else 0)
        side = min(slot.width - margin - 1, max(_WIDEST_CELL * len(names), 120))
        matrix = Slot(slot.left + margin, top, side)
        # Cells smaller than a pixel are averaged; picking some would drop whole conditions.
        blending = "nearest" if side / len(names) > 1 else "hanning"
        sheet.image(colours, matrix.left, top, side, side, blending)
        if look.categories:
            _draw_categories(sheet, matrix, names, look)
        level = bool(labels) and max(map(text_width, labels)) + 2 < side / len(names)
        remark = _draw_names(sheet, matrix, labels, band, level) if labels else ""
        height = top - slot.top + side + (band + LINE + _TICK if level else margin) + 5
        height += draw_colour_bar(sheet, Slot(matrix.left, slot.top + height, side), scale, label)
        legend = look.category_legend()
        legend += [(symbol("s", 6, GREY), "no distance")] * bool(np.isnan(distances).any())
        height += draw_legend(sheet, slot.lowered(height + 2), legend) + 2
        return height + sheet.paragraph(slot.lowered(height), remark)

    return draw_heat_map


def _draw_names(sheet: Sheet, matrix: Slot, labels: list[str], band: float, level: bool) -> str:
    """Name rows and columns, and return what the reader must be told of any names left out.

    The matrix is symmetric, so where only every other name fits, the columns take the rest.
    """
    cell = matrix.width / len(labels)
    step = math.ceil(_NAME_PITCH / cell)
    step = step if step <= 4 else math.ceil(_SPARSE_PITCH / cell)
    rows, columns = range(0, len(labels), step), range(step // 2, len(labels), step)
    left, bottom = matrix.left - band, matrix.top + matrix.width + band
    ticks, upright = [], {"rotation": 90, "rotation_mode": "anchor"}
    for row in rows:
        y = matrix.top + (row + 0.5) * cell
        sheet.text(left - _TICK - 1, y, labels[row], "right")
        ticks.append([(left - _TICK, y), (left, y)])
    for column in columns:
        x = matrix.left + (column + 0.5) * cell
        if level:
            sheet.text(x, bottom + _TICK + 0.7 * LINE, labels[column], "center", va="baseline")
        else:
            sheet.text(x, bottom + _TICK + 1, labels[column], "right", **upright)
        ticks.append([(x, bottom), (x, bottom + _TICK)])
    if step == 1:
        return ""
    sheet.lines(ticks, width=0.4)
    if step == 2:
        return "Rows and columns are in the same order, and are named in turn."
    return f"Of the {len(labels):,} conditions, {len(rows) + len(columns)} are named."


def _draw_categories(sheet: Sheet, matrix: Slot, names: Sequence[str], look: RdmLook) -> None:
    """Coloured bands beside the rows and under the columns, and lines between their blocks."""
    cell, bottom = matrix.width / len(names), matrix.top + matrix.width
    colours, start, starts = look.category_colours, 0.0, []
    for category, members in groupby(names, look.categories.get):
        length, thickness = cell * len(list(members)), _BAND - 1
        if category is not None:
            sheet.box(matrix.left - _BAND, matrix.top + start, thickness, length, colours[category])
            sheet.box(matrix.left + start, bottom + 1, length, thickness, colours[category])
        starts.append(start)
        start += length
    if len(starts) <= len(colours) + (len(look.categories) < len(names)):  # each is one block
        level = [[(matrix.left, matrix.top + at), (matrix.right, matrix.top + at)] for at in starts]
        upright = [[(matrix.left + at, matrix.top), (matrix.left + at, bottom)] for at in starts]
        sheet.lines(level[1:] + upright[1:], "white", 0.7)
