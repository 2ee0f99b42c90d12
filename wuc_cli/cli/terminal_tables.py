"""Tables for people: rounded, aligned, and no wider than the terminal."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

_BETWEEN = "  "
_DIGITS = 3
_LEAST_TEXT_WIDTH = 8


def printable(text: str) -> str:
    """Names from files cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda control: repr(control[0])[1:-1], text)


def cell_len(text: str) -> int:
    """The columns that the text takes, two for each Chinese character."""
    if text.isascii():
        return len(text)
    from rich import cells

    return cells.cell_len(text)


def rounded(value: float) -> str:
    """Three significant digits, but all of those before the point."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0:g}"
    exponent = int(f"{value:.{_DIGITS - 1}e}".partition("e")[2])
    if not -4 <= exponent < 9:
        return f"{value:.{_DIGITS - 1}e}"
    return f"{value:.{max(_DIGITS - 1 - exponent, 0)}f}"


@dataclass(frozen=True)
class _Column:
    """`cells` begins with the heading. Text may be folded to fit `width`; numbers never are."""

    cells: list[str]
    is_text: bool
    width: int

    @classmethod
    def of(cls, name: str, values: Sequence[Any]) -> "_Column":
        known = [value for value in values if value is not None and value == value]
        is_text = any(isinstance(value, str) for value in known)
        is_whole = not is_text and all(abs(v) < 1e9 and v == int(v) for v in known)

        def text(value: Any) -> str:
            if value is None or value != value:
                return "n/a"
            if not isinstance(value, float):
                return printable(str(value)).replace("\n", " ")
            return f"{value + 0:.0f}" if is_whole else rounded(value)

        cells = list(map(text, values))
        if not is_text:  # so that the points stand under one another
            tails = [len(re.sub(r"^-?\d+|^n/a$", "", cell)) for cell in cells]
            longest = max(tails, default=0)
            cells = [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]
        cells.insert(0, printable(name).replace("\n", " "))
        return cls(cells, is_text, max(map(cell_len, cells)))

    def narrowed(self, most: int) -> "_Column":
        least = 0 if self.is_text else max(map(len, self.cells[1:]), default=0)
        return _Column(self.cells, self.is_text, min(self.width, max(most, least)))

    def lines_of(self, row: int) -> list[str]:
        cell = self.cells[row]
        if cell_len(cell) <= self.width:
            return [cell]
        from rich.cells import chop_cells

        return chop_cells(cell, self.width)

    def padded(self, text: str) -> str:
        padding = " " * (self.width - cell_len(text))
        return text + padding if self.is_text else padding + text


def _width_of(columns: Sequence[_Column]) -> int:
    return sum(column.width + len(_BETWEEN) for column in columns) - len(_BETWEEN)


def _blocks(columns: list[_Column], width: int) -> Iterator[list[_Column]]:
    """Sets of columns that fit the width. Each repeats the leading ones, which name the rows."""
    if _width_of(columns) <= width:
        yield columns
        return
    n_keys = max(1, next((n for n, c in enumerate(columns) if not c.is_text), 1))
    keys, others = columns[:n_keys], columns[n_keys:]
    widest_number = max((c.narrowed(width // 3).width for c in others if not c.is_text), default=0)
    for_keys = width - max(widest_number, width // 4) - len(_BETWEEN)
    while _width_of(keys) > for_keys and (most := max(c.width for c in keys)) > _LEAST_TEXT_WIDTH:
        if _width_of(narrower := [c.narrowed(most - 1) for c in keys]) == _width_of(keys):
            break
        keys = narrower
    room, block = max(width - _width_of(keys) - len(_BETWEEN), _LEAST_TEXT_WIDTH), list(keys)
    for column in (column.narrowed(room) for column in others):
        if len(block) > n_keys and _width_of([*block, column]) > width:
            yield block
            block = list(keys)
        block.append(column)
    yield block


def aligned_lines(names: Sequence[str], rows: Sequence[Sequence[Any]], width: int) -> Iterator[str]:
    """A table that is too wide goes on below, in further blocks of columns."""
    columns = [_Column.of(name, [row[n] for row in rows]) for n, name in enumerate(names)]
    for index, block in enumerate(_blocks(columns, width)):
        if index:
            yield "\n"
        for row in range(len(rows) + 1):
            folded = [column.lines_of(row) for column in block]
            for line in range(max(map(len, folded))):
                parts = ("".join(lines[line : line + 1]) for lines in folded)
                yield _BETWEEN.join(map(_Column.padded, block, parts)).rstrip() + "\n"
