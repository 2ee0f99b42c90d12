"""What all figures share: colours that colour-blind readers can tell apart, and saving."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure

FIGURE_ENDINGS = (".png", ".svg", ".pdf")
DIVERGING = "RdBu_r"
# Okabe and Ito's palette
BLUE, SKY, ORANGE, GREEN, RED, PINK = (
    "#0072B2",
    "#56B4E9",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
)
GREY = "#BBBBBB"
_LONGEST_LABEL = 28

_STYLE = {
    "text.parse_math": False,  # a name with dollar signs is still a name
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,
    "svg.hashsalt": "wuc",
}


@contextmanager
def styled() -> Iterator[None]:
    """Make and save figures inside this. They use no pyplot, and so no display."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def short(name: str) -> str:
    text = " ".join(name.split())
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def figure_bytes(figure: Figure, ending: str = ".png", dpi: int = 130) -> bytes:
    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(ending)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=ending[1:], dpi=dpi, metadata=undated)
    return buffer.getvalue()
