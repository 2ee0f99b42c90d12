"""Many regions at a glance: a dot for each along a line, and a coloured table of the foremost."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import PARTIAL, method_title
from wuc_cli.report.figures.colours import centred_scale
from wuc_cli.report.figures.guides import (
    NumberLine,
    draw_axis,
    draw_colour_bar,
    draw_legend,
    symbol,
)
from wuc_cli.report.figures.lettering import LINE, fitted_names, text_width
from wuc_cli.report.figures.models import MOST_MODELS
from wuc_cli.report.figures.score_sets import RegionScores, ScoreSet
from wuc_cli.report.figures.sheet import Panel, Sheet, Slot
from wuc_cli.report.figures.style import BLUE, DARK_GREY, GREY

MOST_ROWS = 25
LEAST_OVERVIEW_WIDTH = 230  # points
_MOST_PROFILES, _PROFILE_HEIGHT, _SCALE_ROOM = 8, 56.0, 28.0
_CELL_HEIGHT, _WIDEST_CELL = 11.0, 62.0


def draw_profiles(
    sheet: Sheet, slot: Slot, values: Array, headings: Sequence[str], marked: Array | None = None
) -> float:
    """(profiles, regions) values as dots in the regions' order, on one scale for all profiles."""
    room, n_regions, height = slot.indented(_SCALE_ROOM), values.shape[1], 0.0
    along = NumberLine(0.5, n_regions + 0.5, room.left + 2, room.right - 2)
    x, size = along(np.arange(1, n_regions + 1)), 2.2 if n_regions > 100 else 3.2
    marked = np.ones(values.shape, bool) if marked is None else marked
    for profile, is_marked, heading in zip(values, marked, headings, strict=True):
        height += sheet.paragraph(room.lowered(height), heading, "black") + 2
        top, bottom = slot.top + height, slot.top + height + _PROFILE_HEIGHT
        upward = NumberLine.around([*values.flat, 0], bottom, top)
        ticks = upward.ticks(lambda _: LINE - 3)
        sheet.lines([[(room.left, y), (room.right, y)] for y in upward(ticks)], "#E4E4E4", 0.5)
        sheet.lines([[(room.left, upward(0)), (room.right, upward(0))]], DARK_GREY, 0.5)
        for tick, y in zip(ticks, upward(ticks), strict=True):
            sheet.text(room.left - 2, y, f"{tick:.3g}".replace("-", "−"), "right")
        sheet.marks(x[~is_marked], upward(profile[~is_marked]), "o", size, GREY)
        sheet.marks(x[is_marked], upward(profile[is_marked]), "o", size, BLUE, gid="marked")
        height += _PROFILE_HEIGHT + 5
    return height + draw_axis(sheet, room.lowered(height), along, "regions, in the data's order")


def draw_coloured_table(
    sheet: Sheet,
    slot: Slot,
    values: Array,
    rows: Sequence[str],
    columns: Sequence[str],
    label: str,
    starred: Array | None = None,
    framed: Array | None = None,
) -> float:
    """(rows, columns) values as coloured cells, with their numbers where these have room."""
    row_labels = fitted_names(rows, 0.35 * slot.width)
    room = slot.indented(max(map(text_width, row_labels)) + 4)
    cell = min(room.width / len(columns), _WIDEST_CELL)
    room = replace(room, width=cell * len(columns))
    top = slot.top + _draw_column_names(sheet, room, columns)
    scale = centred_scale(values)
    colours = np.where(np.isnan(values)[..., None], 0.8, scale.colours(values)[..., :3])
    sheet.image(colours, room.left, top, room.width, _CELL_HEIGHT * len(rows))
    x = room.left + cell * (np.arange(len(columns)) + 0.5)
    y = top + _CELL_HEIGHT * (np.arange(len(rows)) + 0.5)
    for row, row_label in enumerate(row_labels):
        sheet.text(room.left - 4, y[row], row_label, "right")
    numbers = [f"{value:.2f}".replace("-0.00", "0.00").replace("-", "−") for value in values.flat]
    star_room = 0 if starred is None else 9
    has_numbers = max(map(text_width, numbers)) + star_room + 3 <= cell and values.size <= 300
    for (row, column), number in zip(np.ndindex(values.shape), numbers, strict=True):
        if has_numbers:
            place = float(x[column]) - star_room / 2, float(y[row]) + 0.4
            sheet.text(*place, number.replace("nan", "n/a"), "center")
    if starred is not None:
        shift = max(map(text_width, numbers)) / 2 * has_numbers
        at_rows, at_columns = np.nonzero(starred)
        sheet.marks(x[at_columns] + shift, y[at_rows], "*", min(7.5, cell), gid="explains")
    for row, column in () if framed is None else np.argwhere(framed):
        frame = room.left + cell * column + 0.5, top + _CELL_HEIGHT * row + 0.5, cell - 1, 10
        sheet.box(*frame, "none", edgecolor="black", linewidth=1, zorder=2, gid="best")
    height = top - slot.top + _CELL_HEIGHT * len(rows) + 6
    bar = Slot(slot.left, slot.top + height, min(slot.width, 2 * room.left + room.width))
    return height + draw_colour_bar(sheet, bar, scale, label) + 2


def _draw_column_names(sheet: Sheet, room: Slot, names: Sequence[str]) -> float:
    """Level where they fit their cells, or else upright, and every few where cells are narrow."""
    cell, labels = room.width / len(names), fitted_names(names, 80)
    widest = max(map(text_width, labels))
    for column in range(0, len(names), int(np.ceil(LINE / cell))):
        x = room.left + cell * (column + 0.5)
        if widest <= cell - 3:
            sheet.text(x, room.top + LINE / 2, labels[column], "center")
        else:
            sheet.text(x, room.top + widest, labels[column], rotation=90, rotation_mode="anchor")
    return (LINE if widest <= cell - 3 else widest) + 2


def _clear_winner(own: RegionScores) -> Array:
    """Marks the model that explains structure and beats every other, if there is one."""
    wins = np.bincount([winner for winner, _ in own.better], minlength=len(own.explains))
    return np.asarray(own.explains & (wins == len(wins) - 1) & (wins > 0))


def _foremost_regions(values: Array, explains: Array) -> Array:
    """From (regions, models) values, each model's best regions in turn, significant ones first."""
    places = np.lexsort((-values, ~explains), axis=0).argsort(0)
    places = (places + len(values) * ~explains).min(1)
    return np.sort(np.argsort(places, kind="stable")[:MOST_ROWS])


def scores_overview(scores: ScoreSet, regions: Sequence[str]) -> list[Panel]:
    """Where each model explains structure, and which is best in the foremost regions."""
    shown = [scores.regions[region] for region in regions]
    values = np.array([(own.partial or own.scores).means for own in shown])
    measure = method_title(PARTIAL if shown[0].partial else scores.method)
    measure = f"mean {measure}" if any(own.scores.points.shape[1] > 1 for own in shown) else measure
    explains, best = np.array([own.explains for own in shown]), list(map(_clear_winner, shown))
    highest = np.nan_to_num(values, nan=-np.inf)
    by_strength = np.lexsort((-highest.max(0), -explains.sum(0)))

    def draw_all_regions(sheet: Sheet, slot: Slot) -> float:
        models = np.sort(by_strength[:_MOST_PROFILES])
        height = sheet.title(slot, f"The {measure} in all {len(shown):,} regions")
        headings = [scores.models[model] for model in models]
        if scores.rule:
            headings = [
                f"{name} {scores.claim} in {count or 'none'} of them"
                for name, count in zip(headings, explains.sum(0)[models], strict=True)
            ]
        marked = explains.T[models] if scores.rule else None
        height += draw_profiles(sheet, slot.lowered(height), values.T[models], headings, marked)
        legend = [
            (symbol("o", 3.2, BLUE), "significant"),
            (symbol("o", 3.2, GREY), "not significant"),
        ]
        height += draw_legend(sheet, slot.lowered(height), legend * bool(scores.rule))
        fewer = f"These are the foremost {len(models)} of {len(scores.models):,} models."
        return height + sheet.paragraph(slot.lowered(height), fewer * (len(models) < len(values.T)))

    def draw_foremost(sheet: Sheet, slot: Slot) -> float:
        rows, title = np.arange(len(shown)), "Which model explains which region?"
        if len(shown) > MOST_ROWS:
            rows = _foremost_regions(highest, explains)
            title = f"The {MOST_ROWS} regions in which the models score highest"
        models = np.sort(by_strength[:MOST_MODELS])
        cells, height = np.ix_(rows, models), sheet.title(slot, title)
        names = [regions[row] for row in rows.tolist()], [scores.models[model] for model in models]
        marks = explains[cells] if scores.rule else None, np.array(best)[cells]
        below = slot.lowered(height)
        height += draw_coloured_table(sheet, below, values[cells], *names, measure, *marks)
        legend = [(symbol("*", 7.5, "black"), scores.claim)] * bool(scores.rule)
        if scores.pairs_tested:
            frame = symbol("s", 7, "black", markerfacecolor="none", markeredgewidth=1)
            legend.append((frame, f"also beats every other model in {method_title(scores.method)}"))
        height += draw_legend(sheet, slot.lowered(height), legend)
        fewer = f" These are the foremost {len(models)} of {len(scores.models):,} models."
        remark = scores.remark + fewer * (len(models) < len(values.T))
        return height + sheet.paragraph(slot.lowered(height), remark)

    return [draw_all_regions, draw_foremost] if len(shown) > MOST_ROWS else [draw_foremost]


def profile_panel(values: Array, title: str, heading: str) -> Panel:
    """One value for each region."""

    def draw_profile(sheet: Sheet, slot: Slot) -> float:
        height = sheet.title(slot, title)
        return height + draw_profiles(sheet, slot.lowered(height), values[None], [heading])

    return draw_profile
