"""What explains a panel: its number line, colour bar and legend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from wuc_cli.core.arrays import Array
from wuc_cli.report.figures.colours import Scale
from wuc_cli.report.figures.lettering import LINE, number_text, text_width, wrapped
from wuc_cli.report.figures.sheet import Sheet, Slot

_BAR_HEIGHT, _BAR_LENGTH, _TICK, _SYMBOL = 6.0, 150.0, 2.0, 14.0

LegendEntry = tuple[Callable[[Sheet, float, float], None], str]
"""What draws a symbol centred on (x, y), and what the symbol means."""


@dataclass(frozen=True)
class NumberLine:
    """Puts the values from `low` to `high` at the places from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Any, start: float, end: float) -> "NumberLine":
        known = np.asarray(values, float)[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        is_point = high - low <= 1e-4 * abs(high)
        margin = (0.1 * abs(high) or 1.0) if is_point else 0.06 * (high - low)
        return cls(low - margin, high + margin, start, end)

    def __call__(self, values: Any) -> Array:
        shares = (np.asarray(values, float) - self.low) / (self.high - self.low)
        return np.asarray(self.start + shares * (self.end - self.start))

    def ticks(self, room_for: Callable[[str], float] = text_width) -> list[float]:
        """Round values, as many as have room for their labels."""
        slack, fitting = 1e-9 * (self.high - self.low), [self.low]
        for n_steps in range(1, 8):
            steps = MaxNLocator(n_steps, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
            ticks = [t for t in map(float, steps) if self.low - slack <= t <= self.high + slack]
            ticks = [0.0 if abs(tick) < slack else tick for tick in ticks]
            needed = max((room_for(number_text(tick)) for tick in ticks), default=0) + 6
            if len(ticks) > 1 and np.abs(np.diff(self(ticks))).min() < needed:
                return fitting if n_steps > 1 else ticks[:1]
            fitting = ticks or fitting
        return fitting


def draw_axis(sheet: Sheet, slot: Slot, line: NumberLine, label: str, rule: bool = True) -> float:
    """A level axis along the slot's top, whose labels stay within the slot."""
    ticks, y = line.ticks(), slot.top
    strokes = [[(x, y), (x, y + _TICK)] for x in line(ticks)]
    sheet.lines(strokes + [[(line.start, y), (line.end, y)]] * rule)
    taken_to = -np.inf
    for tick, x in zip(ticks, line(ticks), strict=True):
        half = text_width(number_text(tick)) / 2
        middle = float(np.clip(x, slot.left + half - 2, slot.right - half + 2))
        if middle - half > taken_to:
            sheet.text(middle, y + _TICK + 0.6 * LINE, number_text(tick), "center")
            taken_to = middle + half + 1
    above = _TICK + LINE + 2
    return above + sheet.paragraph(slot.lowered(above), label, "black", "center")


def draw_colour_bar(sheet: Sheet, slot: Slot, scale: Scale, label: str) -> float:
    """A level bar in the middle of the slot. An end is pointed where values lie beyond it."""
    length = min(slot.width - 2 * _BAR_HEIGHT, _BAR_LENGTH)
    start = slot.left + (slot.width - length) / 2
    ramp = scale.colours(np.linspace(scale.low, scale.high, 256))
    sheet.image(ramp[None], start, slot.top, length, _BAR_HEIGHT)
    top, bottom = slot.top, slot.top + _BAR_HEIGHT
    ends = ((start, -_BAR_HEIGHT, ramp[0]), (start + length, _BAR_HEIGHT, ramp[-1]))
    for pointed, (x, reach, colour) in zip(scale.beyond, ends, strict=True):
        if pointed:
            sheet.polygon([(x, top), (x + reach, (top + bottom) / 2), (x, bottom)], colour)
    line = NumberLine(scale.low, scale.high, start, start + length)
    return _BAR_HEIGHT + draw_axis(sheet, replace(slot, top=bottom), line, label, rule=False)


def symbol(marker: Any, size: float, colour: str, **style: Any) -> Any:
    return partial(Sheet.marks, marker=marker, size=size, colour=colour, **style)


def draw_legend(sheet: Sheet, slot: Slot, entries: Sequence[LegendEntry]) -> float:
    """The entries one after another, on as many lines as they need."""
    x, y, pitch = slot.left, slot.top, LINE + 1.5
    for draw_symbol, meaning in entries:
        lines = wrapped(meaning, slot.width - _SYMBOL) or [""]
        width = _SYMBOL + max(map(text_width, lines))
        if x > slot.left and (x + width > slot.right or len(lines) > 1):
            x, y = slot.left, y + pitch
        draw_symbol(sheet, x + _SYMBOL / 2 - 1.5, y + LINE / 2)
        for index, line in enumerate(lines):
            sheet.text(x + _SYMBOL, y + (index + 0.78) * LINE, line, va="baseline")
        x, y = slot.right if len(lines) > 1 else x + width + 8, y + (len(lines) - 1) * LINE
    return y + pitch - slot.top if entries else 0
