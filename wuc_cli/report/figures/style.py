"""What all figures share: colours that colour-blind readers can tell apart, size, and saving."""

import io
import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure

from wuc_cli.errors import InputError
from wuc_cli.record import recording
from wuc_cli.report.figures.lettering import FONT, TITLE_SIZE, TYPE_SIZE

FIGURE_ENDINGS = (".png", ".svg", ".pdf")
# Okabe and Ito's palette
BLUE, SKY, ORANGE, GREEN, RED, PINK = (
    "#0072B2",
    "#56B4E9",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
)
GREY, DARK_GREY = "#BBBBBB", "#555555"
CATEGORY_COLOURS = (
    *(BLUE, ORANGE, GREEN, PINK, SKY, RED),
    *("#F0E442", "#332288", "#882255", "#999933", "#000000", "#88DDBB"),
)

_POINTS_IN = {"mm": 72 / 25.4, "cm": 72 / 2.54, "in": 72.0, "pt": 1.0}
PAGE_WIDTH = 180 * _POINTS_IN["mm"]  # both columns of most journals
_NARROWEST_MM, _WIDEST_MM = 50, 600
PRINT_DPI, _MOST_PIXELS = 300, 50e6

_STYLE = {
    "text.parse_math": False,  # a name with dollar signs is still a name
    "text.hinting": "no_hinting",  # so that text is as wide in a PNG as in a PDF
    "font.family": [FONT, "sans-serif"],
    "font.size": TYPE_SIZE,
    "axes.titlesize": TITLE_SIZE,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # text stays text, which an editor can change
    "svg.fonttype": "none",
    "svg.hashsalt": "wuc",
}


@contextmanager
def styled(ending: str = ".png") -> Iterator[None]:
    """Make and save figures inside this. They use no pyplot, and so no display."""
    with recording(), matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()  # the user's own settings could crop the figure or shrink its type
        matplotlib.rcParams.update(_STYLE)
        if ending in FIGURE_ENDINGS:
            matplotlib.rcParams["savefig.format"] = ending[1:]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `drawable` has said it better
        fonts = logging.getLogger("matplotlib.font_manager")  # a borrowed font may have no bold
        level = fonts.level
        fonts.setLevel(logging.ERROR)
        try:
            yield
        finally:
            fonts.setLevel(level)


def parse_width(width: str | None) -> float:
    """Points from a length such as 85mm."""
    if width is None:
        return PAGE_WIDTH
    length = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(mm|cm|in|pt)\s*", str(width).lower())
    if not length:
        raise InputError(f"--width {width}: give a number with its unit, such as 85mm or 3.5in.")
    points = float(length[1]) * _POINTS_IN[length[2]]
    if not _NARROWEST_MM <= round(points / _POINTS_IN["mm"], 6) <= _WIDEST_MM:
        raise InputError(
            f"--width {width}: give a width from {_NARROWEST_MM}mm to {_WIDEST_MM}mm. "
            f"A narrower figure has no room for type of {TYPE_SIZE:g} points."
        )
    return points


def figure_bytes(figure: Figure, ending: str = ".png", dpi: float = PRINT_DPI) -> bytes:
    width, height = figure.get_size_inches()
    dpi = min(dpi, math.sqrt(_MOST_PIXELS / (width * height)))
    dpi = (round(width * dpi) + 1e-6) / width  # a whole number of pixels then has the exact width
    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(ending)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=ending[1:], dpi=dpi, metadata=undated)
    return buffer.getvalue()
