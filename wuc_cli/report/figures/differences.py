"""Each subject's score by group, along a number, in two regions, or as a paired difference."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from wuc_cli.core.arrays import Array
from wuc_cli.report.figures.lettering import drawable, fitted
from wuc_cli.report.figures.sheet import Panel, Sheet, Slot
from wuc_cli.report.figures.style import BLUE, GREY

LEAST_WIDTH = 150
_LEFT, _HEIGHT, _BELOW = 42, 110, 28


def _axes(sheet: Sheet, slot: Slot, title: str, measure: str) -> tuple[Axes, float]:
    """The axes under a title, and the height of the whole panel."""
    top = sheet.title(slot, title) + 4
    axes = sheet.axes(slot.left + _LEFT, slot.top + top, slot.width - _LEFT, _HEIGHT)
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    axes.set_ylabel(fitted(measure, _HEIGHT + _BELOW))
    return axes, top + _HEIGHT + _BELOW


def strips_panel(
    title: str, measure: str, names: Sequence[str], scores: Sequence[Array], joined: bool = False
) -> Panel:
    """For each name, a strip of `scores` and their mean. `joined` strips share their subjects."""

    def draw(sheet: Sheet, slot: Slot) -> float:
        axes, height = _axes(sheet, slot, title, measure)
        for place, values in enumerate(scores):
            offsets = np.linspace(-0.18, 0.18, len(values)) * (not joined)
            axes.plot(place + offsets, values, "o", color="#555555", markersize=2.5)
            axes.hlines(values.mean(), place - 0.3, place + 0.3, color=BLUE, linewidth=1.8)
        if joined:
            axes.plot(range(len(scores)), scores, color=GREY, linewidth=0.4, zorder=1)
        room = (slot.width - _LEFT) / len(names) - 4
        axes.set_xticks(range(len(names)), [fitted(name, room) for name in names])
        axes.set_xlim(-0.5, len(names) - 0.5)
        return height

    return draw


def slope_panel(
    title: str, measure: str, name: str, numbers: Array, scores: Array, slope: float
) -> Panel:
    """The scores against a number, and a line with the tested `slope` through their means."""

    def draw(sheet: Sheet, slot: Slot) -> float:
        axes, height = _axes(sheet, slot, title, measure)
        ends = np.array([numbers.min(), numbers.max()])
        axes.plot(numbers, scores, "o", color="#555555", markersize=2.5)
        axes.plot(ends, scores.mean() + slope * (ends - numbers.mean()), color=BLUE, linewidth=1.8)
        axes.set_xlabel(drawable(name))
        return height

    return draw
