"""Figures for judging the data: where the regions lie, reliability, and the runs' agreement."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.report.figures.colours import Scale
from wuc_cli.report.figures.guides import draw_axis, draw_legend, symbol
from wuc_cli.report.figures.map_view import MOST_PEAKS, Backdrop, MapView
from wuc_cli.report.figures.maps import map_panel
from wuc_cli.report.figures.models import draw_estimates, points_legend, row_names, rows_height
from wuc_cli.report.figures.overviews import MOST_ROWS, draw_coloured_table, profile_panel
from wuc_cli.report.figures.score_sets import Estimates
from wuc_cli.report.figures.sheet import Panel, Sheet, Slot
from wuc_cli.report.figures.style import CATEGORY_COLOURS
from wuc_cli.results.rdms.region_layout import RegionLayout

# Partly transparent, so that the anatomy shows through.
_REGION_COLOURS = [f"{colour}A6" for colour in CATEGORY_COLOURS if colour != "#000000"]
_RELIABILITY = "WUC between the RDMs of the odd and the even runs"


def regions_panel(
    layout: RegionLayout, title: str, backdrop: Backdrop, covered: Array | None = None
) -> Panel:
    """Each region in a colour, the smaller on top, and in grey the channels with data."""
    space, n_colours = layout.space, len(_REGION_COLOURS)
    values = np.full(space.size, np.nan, np.float32)
    values[slice(None) if covered is None else covered] = -1
    regions = [(name, voxels) for name, voxels in layout.regions.items() if len(voxels)]
    for index in np.argsort([-len(voxels) for _, voxels in regions], kind="stable"):
        values[regions[index][1]] = index % n_colours
    peaks = {}
    for name, voxels in regions if len(regions) <= MOST_PEAKS else ():
        indices = np.column_stack(np.unravel_index(voxels, space.shape, order="F"))
        middle = voxels[np.square(indices - indices.mean(0)).sum(1).argmin()]
        peaks[int(middle)] = f"Middle of {name}"
    scale = Scale(-0.5, n_colours - 0.5, ListedColormap(_REGION_COLOURS))
    named = len(regions) <= n_colours
    legend = [
        (symbol("s", 6, colour), name)
        for (name, _), colour in zip(regions, _REGION_COLOURS, strict=False)
    ]
    caption = "" if named else f"There are {len(regions):,} regions, so the colours repeat."
    view = MapView(space, values, title, "", scale, values >= 0, None, peaks, caption)
    return map_panel(view, backdrop, legend * named)


def reliability_panel(reliabilities: Array, regions: Sequence[str]) -> Panel:
    """From (regions, subjects) values."""
    means = known_mean(reliabilities, axis=1)
    if len(regions) > MOST_ROWS:
        mean = ", as the mean of the subjects" * (reliabilities.shape[1] > 1)
        return profile_panel(means, "Reliability", _RELIABILITY + mean)

    def draw_reliability(sheet: Sheet, slot: Slot) -> float:
        height = sheet.title(slot, "Reliability")
        room = row_names(sheet, slot.lowered(height), regions)
        estimates, order = Estimates(reliabilities, means), np.arange(len(regions))
        line = draw_estimates(sheet, room, estimates, order, [0, 1], room.right)
        tall = rows_height(len(regions))
        height += tall + draw_axis(sheet, room.lowered(tall), line, _RELIABILITY)
        legend = points_legend(reliabilities.shape[1])
        return height + draw_legend(sheet, slot.lowered(height), legend)

    return draw_reliability


def agreement_panel(agreements: Array, rows: Sequence[str], runs: Sequence[str]) -> Panel:
    """From (rows, runs) values, where a row is a region or a subject."""

    def draw_agreement(sheet: Sheet, slot: Slot) -> float:
        height = sheet.title(slot, "Each run's agreement with the others")
        label = "correlation of a run's patterns with the mean of the other runs'"
        names = [f"run {run}" if run.isdigit() and len(runs) <= 12 else run for run in runs]
        below = slot.lowered(height)
        return height + draw_coloured_table(sheet, below, agreements, rows, names, label)

    return draw_agreement
