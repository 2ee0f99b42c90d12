"""Figures of RDMs: heat maps and multidimensional scaling."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.pairs import conditions_of, distances_to_moment, to_square
from wuc_cli.report.figures.style import BLUE, DIVERGING, GREY, short

_FEW, _MOST_LABELS = 20, 100


def panel_inches(n_conditions: int) -> float:
    """A side that leaves each name at least 6 points of height."""
    return float(np.clip(2.2 + 0.085 * n_conditions, 3.8, 10.5))


def draw_heat_map(axes: Axes, distances: Array, names: Sequence[str], title: str) -> None:
    limit = float(np.abs(np.nan_to_num(distances)).max()) or 1.0
    colours = matplotlib.colormaps[DIVERGING].with_extremes(bad=GREY)
    image = axes.imshow(
        to_square(distances), colours, vmin=-limit, vmax=limit, interpolation="none"
    )
    ticks = range(0, len(names), -(-len(names) // _MOST_LABELS))
    labels, size = [short(names[tick]) for tick in ticks], 9 if len(ticks) <= _FEW else 6
    axes.set_xticks(ticks, labels, rotation=90, fontsize=size)
    axes.set_yticks(ticks, labels, fontsize=size)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.set_title(title)
    axes.figure.colorbar(
        image, cax=axes.inset_axes((1.03, 0.15, 0.035, 0.7)), label="squared distance"
    )


def draw_mds(axes: Axes, distances: Array, names: Sequence[str], title: str) -> None:
    """Classical scaling: the two main axes of the second moment, which takes negative distances."""
    held = conditions_of(~np.isnan(distances))
    filled = np.where(np.isnan(distances), known_mean(distances), distances)
    if held.sum() < 2:
        axes.set_axis_off()
        return
    kept = to_square(filled)[np.ix_(held, held)][np.triu_indices(held.sum(), 1)]
    values, directions = np.linalg.eigh(distances_to_moment(kept))
    values = np.maximum(values[::-1], 0)
    points = directions[:, ::-1][:, :2] * np.sqrt(values[:2])
    axes.scatter(points[:, 0], points[:, 1], color=BLUE, s=24 if len(points) <= _FEW else 10)
    shares = values[:2] / (values.sum() or 1)
    axes.set(xticks=[], yticks=[], title=title)
    axes.set(xlabel=f"first axis ({shares[0]:.0%})", ylabel=f"second axis ({shares[1]:.0%})")
    reach = 1.35 * (float(np.abs(points).max()) or 1)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    if len(points) <= 2 * _MOST_LABELS:
        labels = [short(name) for name, shown in zip(names, held, strict=True) if shown]
        _label_points(axes, points, labels, reach, panel_inches(len(names)))


def _label_points(
    axes: Axes, points: Array, labels: list[str], reach: float, inches: float
) -> None:
    """Put each name at the first of several places around its point that is still free."""
    size = 9 if len(points) <= _FEW else 6
    places = points * (0.8 * inches * 72) / (2 * reach)  # in typographic points
    taken = [(x, y, 3.0, 3.0) for x, y in places]
    for point, (x, y), label in zip(points, places, labels, strict=True):
        width, height = 0.31 * size * len(label), 0.6 * size
        offsets = [(0, 1), (0, -1), (1, 0), (-1, 0), (0, 2.2), (0, -2.2), (0, 3.4), (0, -3.4)]
        options = [(right * (width + 4), up * (height + 3.5)) for right, up in offsets]
        dx, dy = min(
            options,
            key=lambda o: sum(
                abs(x + o[0] - a) < width + w and abs(y + o[1] - b) < height + h
                for a, b, w, h in taken
            ),
        )
        taken.append((x + dx, y + dy, width, height))
        axes.annotate(
            label,
            point,
            (dx, dy),
            textcoords="offset points",
            ha="center",
            va="center",
            size=size,
            arrowprops={"arrowstyle": "-", "color": GREY, "shrinkA": 0}
            if abs(dy) > 2 * height
            else None,
        )


def draw_rdm(
    figure: Figure | SubFigure, distances: Array, names: Sequence[str], title: str
) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(1.15, 1))
    draw_heat_map(left, distances, names, title)
    draw_mds(right, distances, names, "MDS")


def rdm_figures(distances: Array, names: Sequence[str], title: str) -> list[Figure]:
    """The heat map and the MDS view for a page: side by side, or apart where they are large."""
    side = panel_inches(len(names))
    if len(names) <= _FEW:
        draw_rdm(both := Figure((2.25 * side, side)), distances, names, title)
        return [both]
    figures = [Figure((1.2 * side, side)), Figure((side, side))]
    for figure, draw in zip(figures, (draw_heat_map, draw_mds), strict=True):
        draw(figure.subplots(), distances, names, title)
    return figures


def models_figure(models: Array, titles: Sequence[str], names: Sequence[str]) -> Figure:
    """Small multiples. Many conditions go unnamed, and follow the order of the data's figure."""
    side, n_columns = panel_inches(0), min(len(models), 3)
    n_rows = -(-len(models) // n_columns)
    figure = Figure((1.1 * side * n_columns, 0.8 * side * n_rows))
    for index, (model, title) in enumerate(zip(models, titles, strict=True)):
        axes = figure.add_subplot(n_rows, n_columns, index + 1)
        draw_heat_map(axes, model, names, short(title))
        if len(names) > _FEW:
            axes.set(xticks=[], yticks=[])
    return figure
