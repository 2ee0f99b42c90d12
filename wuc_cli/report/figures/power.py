"""The figure of `wuc power`."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wuc_cli.core.comparison.measures import method_title
from wuc_cli.core.results import Table
from wuc_cli.report.figures.lettering import text_width
from wuc_cli.report.figures.style import BLUE, GREEN, GREY, ORANGE, PAGE_WIDTH, PINK, RED, SKY
from wuc_cli.settings import PAPER_METHODS

_LEAST_PANEL, _PANEL_HEIGHT, _LEGEND_LINE, _LEGEND_SYMBOL = 150, 150, 12, 36  # points


def draw_power(axes: Axes, rows: list[dict[str, Any]], along: str) -> None:
    styles = dict(
        zip(
            PAPER_METHODS, zip((ORANGE, RED, SKY, BLUE, "black"), "sDvo^", strict=True), strict=True
        )
    )
    spare = cycle(zip((GREEN, PINK) * 3, "PX<>hd", strict=True))
    for method in dict.fromkeys(row["method"] for row in rows):
        colour, marker = styles.get(method) or next(spare)

        curve = sorted(
            (row[along], row["accuracy"], row["se"]) for row in rows if row["method"] == method
        )
        label = "PCM" if method == "pcm" else method_title(method)
        axes.errorbar(
            *np.array(curve).T,
            color=colour,
            marker=marker,
            markersize=4,
            linewidth=1.2,
            label=label,
        )
    axes.axhline(0.5, color=GREY, linestyle=":", label="chance")
    axes.set(xlabel=along, ylabel="accuracy")


def power_figure(table: Table, width: float = PAGE_WIDTH) -> Figure:
    """Accuracy along whichever of signal, runs and voxels has most values; a panel for the rest."""
    rows, factors = table.records(), ["signal", "runs", "voxels"]
    along = max(factors, key=lambda name: len(set(table.column(name))))
    factors.remove(along)
    panels = list(dict.fromkeys(tuple(row[name] for name in factors) for row in rows))
    n_columns = max(1, min(len(panels), int(width / _LEAST_PANEL)))
    n_rows = -(-len(panels) // n_columns)
    figure, first = Figure(), None
    for index, values in enumerate(panels):
        axes = figure.add_subplot(n_rows, n_columns, index + 1, sharey=first)
        first = first or axes
        draw_power(axes, [r for r in rows if tuple(r[name] for name in factors) == values], along)
        axes.set_title(
            ", ".join(f"{name} {value:g}" for name, value in zip(factors, values, strict=True))
        )
    symbols, labels = figure.axes[0].get_legend_handles_labels()
    per_line = max(1, int(width / (max(map(text_width, labels)) + _LEGEND_SYMBOL)))
    figure.legend(symbols, labels, loc="outside lower center", ncols=per_line)
    height = _PANEL_HEIGHT * n_rows + _LEGEND_LINE * (len(labels) // per_line + 2)
    figure.set_size_inches(width / 72, height / 72)
    return figure
