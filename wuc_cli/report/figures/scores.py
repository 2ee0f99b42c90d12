"""Figures of scores: model bars, and power curves."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.core.comparison.measures import method_title
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.results import Table
from wuc_cli.report.figures.style import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, short
from wuc_cli.settings import PAPER_METHODS

_MOST_BRACKETS = 45


def of_region(table: Table, region: str) -> list[dict[str, Any]]:
    return [row for row in table.records() if row["region"] == region]


def bar_inches(n_models: int) -> tuple[float, float]:
    return float(np.clip(3.6 + 0.55 * n_models, 5.5, 16)), float(
        np.clip(3 + 0.2 * n_models, 3.6, 6)
    )


def _draw_bars(
    axes: Axes, names: Sequence[str], points: Sequence[Sequence[float]], method: str
) -> None:
    means = [known_mean(np.array(own, float)) for own in points]
    axes.bar(range(len(names)), means, 0.7, color=SKY)
    for position, own in enumerate(points):
        if len(own) > 1:
            offsets = np.linspace(-0.24, 0.24, len(own))
            label = "one subject" if position == 0 else None
            axes.scatter(
                position + offsets, own, 12, "#333333", linewidths=0, zorder=3, label=label
            )
    slanted = len(names) > 4 or max(map(len, names)) > 12
    labels = [short(name) for name in names]
    axes.set_xticks(
        range(len(names)), labels, rotation=35 * slanted, ha="right" if slanted else "center"
    )
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_ylabel(method_title(method))


def draw_scores(axes: Axes, scores: Table, region: str, method: str) -> None:
    """Each model's scores from `wuc compare`."""
    rows = of_region(scores, region)
    names = list(dict.fromkeys(row["model"] for row in rows))
    column = method.replace("-", "_")
    _draw_bars(axes, names, [[r[column] for r in rows if r["model"] == n] for n in names], method)
    axes.set_title(short(region))
    if method == "wuc" and "wuc_vs_equal" in scores.columns:
        _draw_equal(axes, float(known_mean(np.array([r["wuc"] - r["wuc_vs_equal"] for r in rows]))))
    _draw_legend(axes)


def _draw_equal(axes: Axes, score: float) -> None:
    if not np.isnan(score):
        axes.axhline(score, color=RED, linestyle="--", linewidth=1.2, label="equal distances")


def _draw_legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))


def draw_group(axes: Axes, result: GroupResult, region: str) -> None:
    """Model means with their errors, the subjects, the noise ceiling and the significant pairs."""
    settings, rows = result.provenance["settings"], of_region(result.models, region)
    names, subjects = [row["model"] for row in rows], of_region(result.subjects, region)
    points = [[s["score"] for s in subjects if s["model"] == name] for name in names]
    _draw_bars(axes, names, points, settings["method"])
    means, errors = ([row[key] for row in rows] for key in ("mean", "sem"))
    axes.errorbar(
        range(len(rows)),
        means,
        errors,
        fmt="none",
        color=BLUE,
        linewidth=2.5,
        zorder=4,
        label="standard error",
    )
    lower, upper = rows[0]["ceiling_lower"], rows[0]["ceiling_upper"]
    if not np.isnan(lower + upper):
        axes.axhspan(
            lower, upper, color=GREY, alpha=0.5, linewidth=0, zorder=0, label="noise ceiling"
        )
    _draw_equal(axes, rows[0]["mean"] - rows[0]["mean_vs_equal"])
    starred = [i for i, row in enumerate(rows) if row["p_partial_adjusted"] <= settings["alpha"]]
    if starred:
        bottom, top = axes.get_ylim()
        height = bottom - 0.03 * (top - bottom)
        label = f"explains structure, p ≤ {settings['alpha']:g}"
        axes.scatter(
            starred, [height] * len(starred), 45, "black", marker="*", linewidths=0, label=label
        )
        axes.set_ylim(bottom - 0.08 * (top - bottom), top)
    pairs = [p for p in of_region(result.pairs, region) if p["p_adjusted"] <= settings["alpha"]]
    spans = [(names.index(pair["model_a"]), names.index(pair["model_b"])) for pair in pairs]
    if len(spans) <= _MOST_BRACKETS:
        _draw_brackets(axes, spans, f"differ, p ≤ {settings['alpha']:g}")
    crowded = f", {len(spans)} differing pairs not drawn" if len(spans) > _MOST_BRACKETS else ""
    axes.set_title(f"{short(region)} ({rows[0]['n']} subjects{crowded})")
    _draw_legend(axes)


def _draw_brackets(axes: Axes, spans: list[tuple[int, int]], label: str) -> None:
    bottom, top = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if bottom <= tick <= top]
    step, levels = (top - bottom) * 0.035, list[list[tuple[int, int]]]()
    for index, (left, right) in enumerate(sorted(spans, key=lambda span: span[1] - span[0])):
        free = (n for n, own in enumerate(levels) if all(right <= a or b <= left for a, b in own))
        level = next(free, len(levels))
        levels += [[]] * (level == len(levels))
        levels[level].append((left, right))
        height, ends = top + step * (level + 0.5), [left + 0.04] * 2 + [right - 0.04] * 2
        heights = [height - step / 3, height, height, height - step / 3]
        axes.plot(ends, heights, color="black", linewidth=0.9, label=None if index else label)
    axes.set_yticks(ticks)
    axes.set_ylim(bottom, top + step * (len(levels) + 0.5))


def draw_power(axes: Axes, rows: list[dict[str, Any]], along: str) -> None:
    styles = dict(
        zip(
            PAPER_METHODS, zip((ORANGE, RED, SKY, BLUE, "black"), "sDvo^", strict=True), strict=True
        )
    )
    spare = cycle(zip((GREEN, PINK) * 3, "PX<>hd", strict=True))
    for method in dict.fromkeys(row["method"] for row in rows):
        colour, marker = styles.get(method) or next(spare)

        own = sorted(
            (row[along], row["accuracy"], row["se"]) for row in rows if row["method"] == method
        )
        label = "PCM" if method == "pcm" else method_title(method)
        axes.errorbar(
            *np.array(own).T, color=colour, marker=marker, markersize=4, linewidth=1.2, label=label
        )
    axes.axhline(0.5, color=GREY, linestyle=":", label="chance")
    axes.set(xlabel=along, ylabel="accuracy")


def power_figure(table: Table) -> Figure:
    """Accuracy along whichever of signal, runs and voxels has most values; a panel for the rest."""
    rows, factors = table.records(), ["signal", "runs", "voxels"]
    along = max(factors, key=lambda name: len(set(table.column(name))))
    factors.remove(along)
    panels = list(dict.fromkeys(tuple(row[name] for name in factors) for row in rows))
    n_columns = min(len(panels), 3)
    n_rows = -(-len(panels) // n_columns)
    figure, first = Figure((3.6 * n_columns + 2.4, 3.3 * n_rows)), None
    for index, values in enumerate(panels):
        axes = figure.add_subplot(n_rows, n_columns, index + 1, sharey=first)
        first = first or axes
        draw_power(axes, [r for r in rows if tuple(r[name] for name in factors) == values], along)
        axes.set_title(
            ", ".join(f"{name} {value:g}" for name, value in zip(factors, values, strict=True))
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure
