"""Tracing the contrast in a map's file name back to its design column.

Both packages reduce a name to letters and digits in camel case. nilearn spells `+`, `-`, `<` and
`>` out, so `CS+` becomes `csPlus`; FitLins drops them, so `trial_type.CS+` becomes `trialTypeCs`.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.sources.first_level import is_surely_nuisance

_SIGNS = str.maketrans({"-": " Minus ", "+": " Plus ", ">": " Gt ", "<": " Lt "})


def contrast_of(path: Path) -> str:
    """Unlike a BIDS label, it may hold letters of any alphabet."""
    return clean_name(path.name.partition("contrast-")[2].rpartition("_stat-")[0].split("_")[0])


def condition_of(column: str) -> str:
    return column.removeprefix("trial_type.")


def names_nuisance(contrast: str) -> bool:
    """Whether this is a regressor of no interest, perhaps in camel case: `transX`, `aCompCor00`."""
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[a-z])(?=\d)", "_", contrast)
    return is_surely_nuisance(contrast) or is_surely_nuisance(words)


def _alphanumeric(name: str) -> str:
    return "".join(filter(str.isalnum, name))


def _as_in_nilearn(name: str) -> str:
    first, *others = re.split("[ _]", name.translate(_SIGNS))
    return _alphanumeric(first.lower() + "".join(word.title() for word in others))


def _signs_spelt(name: str) -> str:
    return _alphanumeric(name.translate(_SIGNS)).lower()


def _signs_dropped(name: str) -> str:
    return _alphanumeric(name).lower()


def _ascii_only(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def columns_of(
    contrasts: Sequence[str], columns: Sequence[str], design: Path, fitlins: bool
) -> dict[str, int]:
    """The position in `columns` of each contrast that is one of them."""
    # The package's own spelling is tried first; the others serve contrasts that were named by hand.
    spellings: list[Callable[[str], str]] = (
        [_signs_dropped, _ascii_only, _signs_spelt]
        if fitlins
        else [_as_in_nilearn, _signs_spelt, _signs_dropped, _ascii_only]
    )
    positions: dict[str, int] = {}
    for spell in spellings:
        free: dict[str, list[int]] = {}
        for position in sorted(set(range(len(columns))) - set(positions.values())):
            for spelling in {spell(columns[position]), spell(condition_of(columns[position]))}:
                free.setdefault(spelling, []).append(position)
        for contrast in (name for name in contrasts if name not in positions):
            matches = free.get(contrast if spell is _as_in_nilearn else contrast.lower(), [])
            if len(matches) > 1:
                raise InputError(
                    f"{design}: the columns {listing(columns[i] for i in matches)} all give the "
                    f"contrast name {contrast}, so one map has overwritten another. Rename the "
                    "conditions so that they differ in the letters a to z or in digits, and refit."
                )
            if matches and matches[0] not in positions.values():
                positions[contrast] = matches[0]
    return positions
