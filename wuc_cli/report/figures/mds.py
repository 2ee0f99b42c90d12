"""An RDM as a map of its conditions, by classical multidimensional scaling (MDS)."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.pairs import conditions_of, distances_to_moment, to_pairs, to_square
from wuc_cli.report.figures.guides import draw_legend
from wuc_cli.report.figures.heat_maps import RdmLook
from wuc_cli.report.figures.lettering import LINE, fitted_names, text_width
from wuc_cli.report.figures.sheet import Panel, Sheet, Slot
from wuc_cli.report.figures.style import BLUE, GREY

_MOST_NAMED, _FEW = 150, 20
_DIRECTIONS = np.array([(0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1)])
_REACHES = (3.0, 9.0, 17.0)  # points from a dot to its name; beyond the first, a line joins them


def principal_coordinates(distances: Array) -> tuple[Array, Array, Array]:
    """Which conditions have distances, their (n, 2) places, and each axis's share of the variance.

    The places are the two leading eigenvectors of G = −½ H D H, each times the root of its
    eigenvalue. Negative distances need no special care, and a missing one counts as the mean.
    """
    held = conditions_of(~np.isnan(distances))
    if held.sum() < 2:
        return held, np.zeros((0, 2)), np.zeros(2)
    filled = np.where(np.isnan(distances), known_mean(distances), distances)
    moment = distances_to_moment(to_pairs(to_square(filled)[np.ix_(held, held)]))
    variances, directions = np.linalg.eigh(moment)
    variances = np.where(variances > 1e-12 * np.abs(variances).max(), variances, 0)[::-1]
    places = directions[:, ::-1][:, :2] * np.sqrt(variances[:2])
    # An eigenvector's sign is arbitrary, and would differ between machines.
    places *= np.where(places[np.abs(places).argmax(0), [0, 1]] < 0, -1, 1)
    return held, places, variances[:2] / (variances.sum() or 1)


def mds_panel(
    distances: Array, names: Sequence[str], title: str, look: RdmLook, legend: bool = True
) -> Panel:
    held, places, shares = principal_coordinates(distances)
    names = [name for name, has_distances in zip(names, held, strict=True) if has_distances]

    def draw_mds(sheet: Sheet, slot: Slot) -> float:
        top = sheet.title(slot, title)
        if not shares.any():
            return top + sheet.paragraph(slot.lowered(top), "No distance is above 0.")
        width = min(slot.width, 260 + 4 * len(names))
        frame, spans = Slot(slot.left, slot.top + top, width), np.ptp(places, axis=0)
        points_per_unit = 0.8 * width / spans.max()  # the same for both axes
        tall = max(points_per_unit * spans[1] + 0.2 * width, 0.6 * width)
        centred = places - (places.max(0) + places.min(0)) / 2
        middle = np.array([frame.left + width / 2, frame.top + tall / 2])
        dots = middle + points_per_unit * centred * [1, -1]
        sheet.box(frame.left, frame.top, width, tall, "none", edgecolor=GREY, linewidth=0.6)
        size = 5 if len(names) <= _FEW else 3.5 if len(names) <= _MOST_NAMED else 2
        categories = np.array([look.categories.get(name, "") for name in names])
        plain = {"": GREY if look.categories else BLUE}
        for category, colour in (plain | look.category_colours).items():
            x, y = dots[categories == category].T
            sheet.marks(x, y, "o", size, colour)
        n_named = _name_dots(sheet, frame, tall, dots, names) if len(names) <= _MOST_NAMED else 0
        height = top + tall + 3
        height += draw_legend(sheet, slot.lowered(height), look.category_legend() * legend)
        remark = (
            f"The horizontal axis holds {shares[0]:.0%} of the variance, and the vertical one "
            f"{shares[1]:.0%}."
        )
        if 0 < n_named < len(names):
            remark += f" There is room for {n_named} of the {len(names)} names."
        return height + sheet.paragraph(slot.lowered(height), remark)

    return draw_mds


def _name_dots(sheet: Sheet, frame: Slot, tall: float, dots: Array, names: Sequence[str]) -> int:
    """Put each name in the nearest free place, or else leave it out. Returns how many found one."""
    labels = fitted_names(names, 0.35 * frame.width)
    middles, halves = dots.copy(), np.full(dots.shape, 2.0)  # of all that is in the way
    lowest, highest = np.array([frame.left, frame.top]), np.array([frame.right, frame.top + tall])
    reaches = np.repeat(_REACHES, len(_DIRECTIONS))[:, None]
    directions, leaders = np.tile(_DIRECTIONS, (len(_REACHES), 1)), []
    for dot, label in zip(dots, labels, strict=True):
        half = np.array([text_width(label) / 2 + 1, LINE / 2])
        options = dot + directions * (half + reaches)
        clashes = (np.abs(options[:, None] - middles) < half + halves).all(-1).any(-1)
        halfway = dot + directions * 0.6 * reaches  # a line should not run through a name or dot
        crosses = (np.abs(halfway[:, None] - middles) < halves + 1).all(-1).any(-1)
        clashes |= crosses & (reaches[:, 0] > _REACHES[0])
        inside = ((options - half > lowest) & (options + half < highest)).all(-1)
        if not len(free := np.flatnonzero(inside & ~clashes)):
            continue
        place = options[free[0]]
        sheet.text(place[0], place[1], label, "center", zorder=4)
        if free[0] >= len(_DIRECTIONS) // 2:
            leaders.append([dot, place - directions[free[0]] * half])
        middles, halves = np.vstack([middles, place]), np.vstack([halves, half])
    sheet.lines(leaders, GREY, 0.4)
    return len(middles) - len(dots)
