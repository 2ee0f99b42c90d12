"""Colour scales, chosen from the values that they have to show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError

SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
# Negative values get a colour of their own once they reach this share of the positive ones.
_DIVERGES_FROM = 0.25
_ENOUGH_TO_TRIM, _TRIMMED_PERCENT = 200, 1


@dataclass(frozen=True)
class Scale:
    """Colours from `low` to `high`. `beyond` says whether some values lie below, and above."""

    low: float
    high: float
    colormap: Any
    beyond: tuple[bool, bool] = (False, False)

    def colours(self, values: Array) -> Array:
        """(…, 4) red, green, blue and opacity; NaN is transparent."""
        shares = np.clip((values - self.low) / (self.high - self.low), 0, 1)
        return np.asarray(matplotlib.colormaps.get_cmap(self.colormap)(shares))


@dataclass(frozen=True)
class ScaleChoice:
    """What the user asked of the scale. Whatever is None is chosen from the values."""

    limits: Sequence[float] | None = None
    colormap: str | None = None

    def __post_init__(self) -> None:
        if self.colormap is not None and self.colormap not in matplotlib.colormaps:
            raise InputError(
                f"--colormap {self.colormap}: is not known. Give one of matplotlib's names, such "
                "as viridis, magma, gray or RdBu_r."
            )
        limits = self.limits
        if limits is not None and not (len(limits) == 2 and 0 < limits[1] - limits[0] < math.inf):
            raise InputError(
                f"--limits {' '.join(map(str, limits))}: give two numbers, the lower one first."
            )

    def scale_for(self, values: Array, sequential: Any = SEQUENTIAL, trim: bool = False) -> Scale:
        """The values' range, centred on 0 only where they reach well to both sides of it.

        With `trim`, a few extreme values among many do not set the ends.
        """
        known = values[np.isfinite(values)]
        low, high = _ends_for(known, trim) if self.limits is None else self.limits
        colormap = self.colormap or (DIVERGING if low == -high else sequential)
        return Scale(low, high, colormap, (bool((known < low).any()), bool((known > high).any())))


def _ends_for(values: Array, trim: bool) -> tuple[float, float]:
    if not values.any():
        return 0, 1
    low, high = float(values.min()), float(values.max())
    if trim and len(values) >= _ENOUGH_TO_TRIM:
        ends = np.percentile(values, [_TRIMMED_PERCENT, 100 - _TRIMMED_PERCENT]).tolist()
        low, high = ends if ends[0] < ends[1] else (low, high)
    if low < -_DIVERGES_FROM * abs(high):
        return -max(-low, high), max(-low, high)
    return (low if high - low > 1e-4 * high else 0), high


def centred_scale(values: Array) -> Scale:
    """For a table of values whose sign matters: 0 is white, and black shows on every colour."""
    reach = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    paler = matplotlib.colormaps[DIVERGING](np.linspace(0.2, 0.8, 255))
    return Scale(-reach, reach, ListedColormap(paler))
