"""A figure of an exact width, which grows downwards as rows of panels are added.

All places are in points from the top left. Panels measure their own text and make room for it, so
nothing is scaled afterwards, and type keeps its size at any width.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation, TransformedBbox

from wuc_cli.core.arrays import Array
from wuc_cli.report.figures.lettering import LINE, TITLE_SIZE, TYPE_SIZE, wrapped
from wuc_cli.report.figures.style import DARK_GREY, PAGE_WIDTH

MARGIN, GAP = 3.0, 12.0


@dataclass(frozen=True)
class Slot:
    """The room that a panel may use, which is open at the bottom."""

    left: float
    top: float
    width: float

    @property
    def right(self) -> float:
        return self.left + self.width

    def lowered(self, by: float) -> "Slot":
        return replace(self, top=self.top + by)

    def indented(self, by: float) -> "Slot":
        return replace(self, left=self.left + by, width=self.width - by)


Panel = Callable[["Sheet", Slot], float]
"""Draws in the slot, and returns the height that it has used."""


class Sheet:
    def __init__(self, width: float = PAGE_WIDTH) -> None:
        self.width, self._next_top = width, MARGIN
        self._figure = Figure((width / 72, 1))
        self._figure.set_layout_engine("none")
        self._placed_axes: list[tuple[Axes, tuple[float, float, float, float]]] = []
        self._points_upward = (
            Affine2D().scale(1 / 72)
            + self._figure.dpi_scale_trans
            + ScaledTranslation(0, 1, cast(Affine2D, self._figure.transFigure))
        )
        self._points = Affine2D().scale(1, -1) + self._points_upward

    def add(self, *panels: Panel, least_width: float = 0) -> "Sheet":
        """Draw panels side by side, in as many rows as it takes to give each its least width."""
        room = self.width - 2 * MARGIN + GAP
        n_columns = max(1, min(len(panels), int(room / (least_width + GAP))))
        pitch = room / n_columns
        for start in range(0, len(panels), n_columns):
            self._next_top += GAP + max(
                panel(self, Slot(MARGIN + column * pitch, self._next_top, pitch - GAP))
                for column, panel in enumerate(panels[start : start + n_columns])
            )
        return self

    def finished(self) -> Figure:
        height = max(self._next_top - GAP + MARGIN, 1)
        self._figure.set_size_inches(self.width / 72, height / 72)
        for axes, (left, top, wide, tall) in self._placed_axes:
            bottom = 1 - (top + tall) / height
            axes.set_position((left / self.width, bottom, wide / self.width, tall / height))
        return self._figure

    def text(self, x: float, y: float, text: str, ha: str = "left", **style: Any) -> None:
        """One line of text that `drawable` or `fitted` gave, by default centred on `y`."""
        style = {"va": "center", "size": TYPE_SIZE, **style}
        self._figure.text(x, y, text, ha=ha, transform=self._points, **style)

    def paragraph(self, slot: Slot, text: str, colour: str = DARK_GREY, ha: str = "left") -> float:
        lines = wrapped(text, slot.width)
        x = slot.left + slot.width / 2 * (ha == "center")
        for index, line in enumerate(lines):
            self.text(x, slot.top + (index + 0.78) * LINE, line, ha, color=colour, va="baseline")
        return len(lines) * LINE

    def title(self, slot: Slot, text: str) -> float:
        lines, pitch = wrapped(text, slot.width, TITLE_SIZE, bold=True), 1.25 * TITLE_SIZE
        for index, line in enumerate(lines):
            y = slot.top + (index + 0.78) * pitch
            self.text(slot.left, y, line, size=TITLE_SIZE, weight="bold", va="baseline")
        return len(lines) * pitch + 3 * bool(lines)

    def lines(self, lines: Any, colour: str = "black", width: float = 0.6, **style: Any) -> None:
        """Each line is a sequence of (x, y)."""
        style = {"zorder": 2, "transform": self._points, **style}
        self._figure.add_artist(LineCollection(lines, colors=colour, linewidths=width, **style))

    def marks(
        self, x: Any, y: Any, marker: Any = "o", size: float = 3, colour: str = "k", **style: Any
    ) -> None:
        style = {"markeredgewidth": 0, "zorder": 3, "transform": self._points, **style}
        x, y = np.broadcast_arrays(np.atleast_1d(x), y)
        self._figure.add_artist(Line2D(x, y, ls="", marker=marker, ms=size, color=colour, **style))

    def polygon(self, corners: Sequence[tuple[float, float]], colour: Any, **style: Any) -> None:
        style = {"linewidth": 0, "zorder": 0, "transform": self._points, **style}
        self._figure.add_artist(Polygon(corners, facecolor=colour, **style))

    def box(
        self, left: float, top: float, width: float, height: float, colour: Any, **style: Any
    ) -> None:
        right, bottom = left + width, top + height
        self.polygon([(left, top), (right, top), (right, bottom), (left, bottom)], colour, **style)

    def image(
        self,
        colours: Array,
        left: float,
        top: float,
        width: float,
        height: float,
        interpolation: str = "nearest",
    ) -> None:
        """(rows, columns, 3 or 4) colours from 0 to 1, with the first row at the top."""
        box = TransformedBbox(
            Bbox.from_bounds(left, -top - height, width, height), self._points_upward
        )
        image = BboxImage(box, interpolation=interpolation, origin="upper", zorder=1)
        image.set_data((255 * np.clip(colours, 0, 1)).round().astype(np.uint8))
        self._figure.add_artist(image)

    def axes(self, left: float, top: float, width: float, height: float, **style: Any) -> Axes:
        """Ordinary axes, for whatever the methods above cannot draw."""
        axes = self._figure.add_axes((0, 0, 1, 1), label=str(len(self._placed_axes)), **style)
        self._placed_axes.append((axes, (left, top, width, height)))
        return axes
