"""Text in figures: how wide it is, how it is shortened, and which font can show it."""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from wuc_cli.record import warn

TYPE_SIZE, TITLE_SIZE = 7.0, 8.0  # in points; journals ask for 7 or more
LINE = 1.25 * TYPE_SIZE
FONT = "DejaVu Sans"  # comes with matplotlib, so figures are alike on every machine
_LONGEST_NAME = 200
_SPARE = 1.04  # hinting can widen small type a little


@cache
def _own_font(bold: bool) -> Any:
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    font = FT2Font(str(Path(matplotlib.get_data_path(), "fonts", "ttf", name)))
    font.set_size(1000, 72)
    return font


@cache
def _advance(character: str, bold: bool) -> float:
    """A character's width as a share of the type size. Those of other fonts count as square."""
    font = _own_font(bold)
    if not font.get_char_index(ord(character)):
        return 1.0
    em_dash = font.load_char(ord("—")).linearHoriAdvance  # as wide as the type size
    return float(font.load_char(ord(character)).linearHoriAdvance / em_dash)


def text_width(text: str, size: float = TYPE_SIZE, bold: bool = False) -> float:
    """The width of one line, in points."""
    return _SPARE * size * sum(_advance(character, bold) for character in text)


@cache
def _installed_fonts() -> list[str]:
    """Looked up afresh, since matplotlib's own list misses fonts that were installed later."""

    def preference(path: str) -> tuple[bool, bool, str]:
        name = Path(path).name.lower()
        fancy = any(word in name for word in ("bold", "black", "light", "thin", "italic", "serif"))
        return fancy, not name.endswith(".ttf"), name

    paths = [path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower()]
    return sorted(paths, key=preference)


_borrowed: dict[str, Any] = {}  # the fonts that have been needed so far, by family


@cache
def _family_with(character: str) -> str | None:
    """The name of an installed font that has this character."""
    for family, font in _borrowed.items():
        if font.get_char_index(ord(character)):
            return family
    for path in _installed_fonts():
        with suppress(OSError, RuntimeError, ValueError):  # a damaged font, or one of bitmaps
            font = FT2Font(path)
            if font.scalable and font.get_char_index(ord(character)):
                font_manager.fontManager.addfont(path)
                return str(_borrowed.setdefault(font.family_name, font).family_name)
    return None


def _drawable_character(character: str) -> str:
    if not character.isprintable():
        return repr(character)[1:-1]
    if _own_font(False).get_char_index(ord(character)):
        return character
    if family := _family_with(character):
        families = matplotlib.rcParams["font.family"]
        if family not in families:
            matplotlib.rcParams["font.family"] = [*families[:-1], family, families[-1]]
        return character
    left_to_viewer = matplotlib.rcParams["savefig.format"] == "svg"
    outcome = (
        "The SVG file keeps them as text, but shows them only where there is such a font."
        if left_to_viewer
        else "The figure gives their Unicode numbers in their place, such as U+732B."
    )
    warn(
        f"Some names have characters that no installed font can show. {outcome} Install a font "
        "that has them, such as Noto Sans CJK for Chinese, Japanese and Korean."
    )
    return character if left_to_viewer else f" U+{ord(character):04X} "


def drawable(text: str) -> str:
    """The text on one line, with a font made ready for each character. Call it within `styled`."""
    plain = " ".join(unicodedata.normalize("NFC", text).split())
    if plain.isascii() and plain.isprintable():
        return plain
    return " ".join("".join(map(_drawable_character, plain)).split())


def fitted(name: str, width: float, size: float = TYPE_SIZE, bold: bool = False) -> str:
    """The name, without its middle if it is wider than `width` points."""
    text = shortened = drawable(name)
    kept = min(len(text), _LONGEST_NAME)
    while kept > 1 and text_width(shortened, size, bold) > width:
        kept -= 1
        shortened = f"{text[: kept // 2]}…{text[kept // 2 - kept :]}"
    return shortened


def fitted_names(names: Sequence[str], width: float) -> list[str]:
    """Labels no wider than `width`. Names that shortening would make alike get their numbers."""
    labels = [fitted(name, width) for name in names]
    if len(set(labels)) == len(set(names)):
        return labels
    numbers = [f" ({number})" for number in range(1, len(names) + 1)]
    return [
        fitted(name, width - text_width(number)) + number
        for name, number in zip(names, numbers, strict=True)
    ]


def wrapped(text: str, width: float, size: float = TYPE_SIZE, bold: bool = False) -> list[str]:
    """The text as lines no wider than `width` points."""
    lines: list[str] = []
    for word in drawable(text).split():
        if lines and text_width(f"{lines[-1]} {word}", size, bold) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(fitted(word, width, size, bold))
    return lines


def number_text(value: float) -> str:
    return f"{value + 0:.6g}".replace("-", "−")
