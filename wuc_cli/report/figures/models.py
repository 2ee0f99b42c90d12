"""One region's models, a row each: does it explain structure, and which of them is best?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, method_title
from wuc_cli.core.results import WHOLE_REGION, region_in_words
from wuc_cli.report.figures.guides import LegendEntry, NumberLine, draw_axis, draw_legend, symbol
from wuc_cli.report.figures.lettering import LINE, fitted_names, text_width, wrapped
from wuc_cli.report.figures.score_sets import Estimates, RegionScores, ScoreSet
from wuc_cli.report.figures.sheet import Panel, Sheet, Slot
from wuc_cli.report.figures.style import BLUE, DARK_GREY, RED

MOST_MODELS = 40
_ROW, _BETWEEN, _STAR_ROOM = 18.0, 9.0, 10.0
_LEAST_STRIP, _ARROW_PITCH, _LEAST_ARROW_PITCH = 55.0, 6.5, 3.0
_STRIPE, _CEILING, _POINT = "#F4F4F4", "#C9C9C9", "#666666BF"
_DASHES = (0, (3, 2))
STAR = symbol("*", 8.5, "black")
_SHORT = symbol("<", 4.5, DARK_GREY, markerfacecolor="none", markeredgewidth=0.7)


def models_panel(scores: ScoreSet, region: str, title: str) -> Panel:
    own = scores.regions[region]
    lower_is_better = scores.method in MEASURES and MEASURES[scores.method].is_distance
    order = np.argsort(own.scores.means * (1 if lower_is_better else -1), kind="stable")
    order = order[:MOST_MODELS]
    row_of = {model: row for row, model in enumerate(order.tolist())}
    better = [(row_of[a], row_of[b]) for a, b in own.better if a in row_of and b in row_of]

    def draw_models(sheet: Sheet, slot: Slot) -> float:
        height = sheet.title(slot, title)
        if np.isnan(own.scores.means).all():
            return height + sheet.paragraph(slot.lowered(height), "No model has a score here.")
        labels = fitted_names([scores.models[model] for model in order], 0.27 * slot.width)
        room = slot.indented(max(map(text_width, labels)) + 5)
        n_winners = len({winner for winner, _ in better})
        arrow_pitch = min(_ARROW_PITCH, 0.22 * room.width / max(n_winners, 1))
        arrows = better if arrow_pitch >= _LEAST_ARROW_PITCH else []
        room = replace(room, width=room.width - (arrow_pitch * n_winners + 2) * bool(arrows))
        for strips in _arranged(scores, own, room):
            questions = [wrapped(question, strip.width) for strip, question, _ in strips]
            top = slot.top + height + LINE * max(map(len, questions)) + 2
            rows = top + _ROW * (np.arange(len(order)) + 0.5)
            for label, y in zip(labels, rows, strict=True):
                sheet.text(room.left - 5, y, label, "right")
            bottoms = []
            for strip, question, method in strips:
                sheet.paragraph(replace(strip, top=slot.top + height), question, "black", "center")
                strip = replace(strip, top=top)
                bottoms.append(top + _draw_strip(sheet, strip, scores, own, method, order))
            height = max(bottoms) - slot.top + 4
        _draw_arrows(sheet, room.right + 2, arrow_pitch, rows, arrows)
        height += draw_legend(sheet, slot.lowered(height), _legend(scores, own, bool(arrows)))
        remarks = [scores.remark]
        if better and not arrows:
            remarks.append(f"There is no room to mark the {len(better)} pairs that differ.")
        elif scores.pairs_tested and not own.better:
            remarks.append("No two models differ significantly.")
        if own.partial and not all(own.explains[order[winner]] for winner, _ in arrows):
            remarks.append(
                "A model without a star may win only by being nearer to equal distances."
            )
        if len(order) < len(scores.models):
            remarks.append(f"These are the best {len(order)} of {len(scores.models):,} models.")
        return height + sheet.paragraph(slot.lowered(height), " ".join(remarks))

    return draw_models


def _arranged(scores: ScoreSet, own: RegionScores, room: Slot) -> list[list[tuple[Slot, str, str]]]:
    """Rows of strips, each with its place, its question and its measure."""
    structure = "Does it explain structure?", PARTIAL
    best = "Which is best?" if len(scores.models) > 1 else "How well does it fit?", scores.method
    if scores.method == PARTIAL or own.partial is None:
        return [[(room, *(structure if scores.method == PARTIAL else best))]]
    half = replace(room, width=(room.width - _BETWEEN) / 2)
    if half.width < _LEAST_STRIP:
        return [[(room, *structure)], [(room, *best)]]
    return [[(half, *structure), (replace(half, left=half.right + _BETWEEN), *best)]]


def _draw_strip(
    sheet: Sheet, slot: Slot, scores: ScoreSet, own: RegionScores, method: str, order: Array
) -> float:
    is_score = method == scores.method
    has_stars = bool(scores.rule) and (method == PARTIAL or own.partial is None)
    estimates = own.scores if is_score or own.partial is None else own.partial
    landmarks = [*own.ceiling, own.equal] if is_score else []
    landmarks += [0.0] * bool(method == PARTIAL or np.isnan(own.equal))
    short = _short_rows(own, order) if is_score else np.empty(0)
    stars_at = slot.right - _STAR_ROOM * bool(len(short))
    end, tall = stars_at - _STAR_ROOM * has_stars, _ROW * len(order)
    line = draw_estimates(sheet, slot, estimates, order, landmarks, end)
    if is_score and not np.isnan(own.ceiling).any():
        lower, upper = np.sort(line(own.ceiling))
        sheet.box(lower, slot.top, max(upper - lower, 0.8), tall, _CEILING, zorder=0.5)
    if is_score and method != PARTIAL and not np.isnan(own.equal):
        x = float(line(own.equal))
        sheet.lines([[(x, slot.top), (x, slot.top + tall)]], RED, 0.9, linestyles=[_DASHES])
    if has_stars:
        starred = slot.top + _ROW * (np.flatnonzero(own.explains[order]) + 0.5)
        STAR(sheet, stars_at - _STAR_ROOM / 2, starred, gid="explains")
    _SHORT(sheet, slot.right - _STAR_ROOM / 2, slot.top + _ROW * (short + 0.5), gid="short")
    return tall + draw_axis(sheet, slot.lowered(tall), line, method_title(method))


def _short_rows(own: RegionScores, order: Array | slice) -> Array:
    """The rows of the models that fall significantly short of the noise ceiling."""
    return np.flatnonzero([] if own.falls_short is None else own.falls_short[order])


def draw_estimates(
    sheet: Sheet,
    slot: Slot,
    estimates: Estimates,
    order: Array,
    landmarks: Sequence[float],
    end: float,
) -> NumberLine:
    """A row for each of `order`: the subjects' points, and under them the mean and its interval."""
    points, means = estimates.points[order], estimates.means[order]
    intervals = np.empty((0, 2)) if estimates.intervals is None else estimates.intervals[order]
    line = NumberLine.around([*points.flat, *means, *intervals.flat, *landmarks], slot.left, end)
    rows, n_subjects = slot.top + _ROW * (np.arange(len(order)) + 0.5), points.shape[1]
    for y in rows[::2]:
        sheet.box(slot.left, y - _ROW / 2, slot.width, _ROW, _STRIPE)
    if line.low < 0 < line.high:
        sheet.lines([[(line(0), slot.top), (line(0), rows[-1] + _ROW / 2)]], DARK_GREY, 0.5)
    if n_subjects > 1:
        heights = rows[:, None] + np.linspace(-6.5, -1.5, n_subjects)
        size = 2.6 if n_subjects <= 30 else 1.6
        sheet.marks(line(points).ravel(), heights.ravel(), "o", size, _POINT, gid="subject")
        rows = rows + 3.8
    spans = zip(line(intervals), rows, strict=False)
    sheet.lines(
        [[(low, y), (high, y)] for (low, high), y in spans if low < high], BLUE, 1.5, gid="interval"
    )
    sheet.marks(line(means), rows, "o", 5, BLUE, zorder=4)
    for y in rows[np.isnan(means)]:
        sheet.text((slot.left + end) / 2, y, "n/a", "center", color=DARK_GREY)
    return line


def row_names(sheet: Sheet, slot: Slot, names: Sequence[str]) -> Slot:
    """Name the rows of `draw_estimates`, and return the room that is left for it."""
    labels = fitted_names(names, 0.3 * slot.width)
    room = slot.indented(max(map(text_width, labels)) + 5)
    for row, label in enumerate(labels):
        sheet.text(room.left - 5, slot.top + _ROW * (row + 0.5), label, "right")
    return room


def rows_height(n_rows: int) -> float:
    return _ROW * n_rows


def _draw_arrows(
    sheet: Sheet, left: float, pitch: float, rows: Array, better: Sequence[tuple[int, int]]
) -> None:
    """From each winner's dot, a line with an arrowhead at each model that it beats."""
    for column, winner in enumerate(sorted({winner for winner, _ in better})):
        x, losers = left + pitch * (column + 0.5), rows[[b for a, b in better if a == winner]]
        reach = [*losers, rows[winner]]
        sheet.lines([[(x, min(reach)), (x, max(reach))]], width=0.7)
        sheet.marks(x, rows[winner], "o", min(3.6, pitch), gid="winner")
        for head, ends in (("v", losers > rows[winner]), ("^", losers < rows[winner])):
            sheet.marks(x, losers[ends], head, min(4.8, pitch), gid="loser")


def _interval_symbol(sheet: Sheet, x: float, y: float) -> None:
    sheet.lines([[(x - 5, y), (x + 5, y)]], BLUE, 1.5)
    sheet.marks(x, y, "o", 5, BLUE)


def _equal_symbol(sheet: Sheet, x: float, y: float) -> None:
    sheet.lines([[(x, y - 4), (x, y + 4)]], RED, 0.9, linestyles=[_DASHES])


def _arrow_symbol(sheet: Sheet, x: float, y: float) -> None:
    sheet.lines([[(x - 4, y), (x + 3, y)]], width=0.7)
    sheet.marks(x - 4, y, "o", 3.6)
    sheet.marks(x + 3, y, ">", 4.8)


def points_legend(n_subjects: int) -> list[LegendEntry]:
    entries = [(symbol("o", 2.6, _POINT), "one subject"), (symbol("o", 5, BLUE), "mean")]
    return entries * (n_subjects > 1)


def _legend(scores: ScoreSet, own: RegionScores, has_arrows: bool) -> list[LegendEntry]:
    entries = points_legend(own.scores.points.shape[1])
    if own.scores.intervals is not None:
        entries[1:] = [(_interval_symbol, f"mean and {100 * (1 - scores.alpha):g}% interval")]
    if not np.isnan(own.ceiling).any():
        entries.append((symbol("s", 7, _CEILING), "noise ceiling"))
    if not np.isnan(own.equal) and scores.method != PARTIAL:
        entries.append((_equal_symbol, "score of equal distances"))
    entries += [(STAR, scores.claim)] * bool(scores.rule)
    entries += [(_SHORT, "is below the ceiling")] * bool(len(_short_rows(own, slice(None))))
    return entries + [(_arrow_symbol, "is better than")] * has_arrows


def scores_title(scores: ScoreSet, region: str) -> str:
    n_subjects = scores.regions[region].scores.points.shape[1]
    place = "" if list(scores.regions) == [WHOLE_REGION] else f" in {region_in_words(region)}"
    return f"The models{place}" + f" ({n_subjects} subjects)" * (n_subjects > 1)
