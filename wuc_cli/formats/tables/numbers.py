"""Numbers from a table's cells, with a decimal point or comma."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError
from wuc_cli.record import note

MISSING_WORDS = frozenset({"", "n/a", "na", "nan", "#n/a", "<na>", "null", "none", "-", "–", "."})
_NUMBER = re.compile(r"[+\-−]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+\-−]?[0-9]+)?|[iI]nf(inity)?)")
_THOUSANDS = re.compile(r"[+\-−]?[1-9][0-9]{0,2},[0-9]{3}")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def parse_numbers(cells: Sequence[str], path: Path, place: Callable[[int], str]) -> Array:
    """The cells as floats, NaN where missing. `place(i)` says where cell i stands, for errors."""
    try:
        if "_" not in "".join(cells):  # Python would read 1_0 as 10
            return np.array([float(cell) for cell in cells])
    except ValueError:
        pass
    for index, cell in enumerate(cells):
        if not is_value(cell):
            raise InputError(
                f"{path}, {place(index)}: {cell[:60]!r} is not a number. Write plain numbers, "
                "without units or thousands separators, and n/a where one is missing."
            )
    _check_commas(cells, path, place)
    plain = str.maketrans(",−", ".-")
    return np.array([np.nan if is_missing(c) else float(c.translate(plain)) for c in cells])


def _check_commas(cells: Sequence[str], path: Path, place: Callable[[int], str]) -> None:
    commas = [index for index, cell in enumerate(cells) if "," in cell]
    if not commas:
        return
    points = any("." in cell and not is_missing(cell) for cell in cells)
    if points or all(_THOUSANDS.fullmatch(cells[index]) for index in commas):
        raise InputError(
            f"{path}, {place(commas[0])}: the comma in {cells[commas[0]]!r} could mark decimals or "
            "thousands. Write all numbers with a decimal point and no thousands separator."
        )
    note(f"{path}: commas in numbers are read as decimal marks.")
