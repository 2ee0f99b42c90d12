"""The two hemispheres' files under one name.

GIFTI and FreeSurfer keep each hemisphere in a file of its own. wuc treats the two as one image, and
names it as a shell would: `run-1_hemi-{L,R}_bold.func.gii` or `{lh,rh}.aparc.annot`.
"""

import os
import re
from pathlib import Path

_SIDES = (("L", "R"), ("lh", "rh"), ("LH", "RH"), ("left", "right"), ("Left", "Right"))
_WORDS = "|".join(word for sides in _SIDES for word in sides)
_ANY_SIDE = re.compile(rf"(?<![A-Za-z0-9])({_WORDS})(?![A-Za-z0-9])")
_BOTH_SIDES = re.compile(r"\{(" + "|".join(map(",".join, _SIDES)) + r")\}")
# A bare "left" or "L" may as well be a hand, so only these forms name a hemisphere by themselves.
_HEMISPHERE = re.compile(
    r"(?:(?<=hemi-)[LR]|(?<![A-Za-z0-9-])(?:[lr]h|[LR]H))(?![A-Za-z0-9])|(?<![^.])[LR](?=\.)"
)


def side_in_name(path: Path, *, loosely: bool = False) -> str | None:
    """`L` or `R`, where the name of the file or else of its folder says so."""
    for name in (path.name, path.parent.name):
        if words := _HEMISPHERE.findall(name) or (loosely and _ANY_SIDE.findall(name)):
            return str(words[-1][0].upper())
        loosely = False
    return None


def hemisphere_files(path: Path) -> list[Path]:
    """The left and the right file that a name stands for; any other name stands for itself."""
    if not _BOTH_SIDES.search(str(path)) or os.path.lexists(path):
        return [path]
    pieces = _BOTH_SIDES.split(str(path))
    return [
        Path("".join(p.split(",")[side] if i % 2 else p for i, p in enumerate(pieces)))
        for side in (0, 1)
    ]


def is_there(path: Path) -> bool:
    return all(file.exists() for file in hemisphere_files(path))


def without_sides(path: Path) -> str:
    """What the names of a left and a right file have in common."""
    return _ANY_SIDE.sub("\0", str(path))


def joint_name(first: Path, second: Path) -> Path | None:
    """One name for two files whose names differ only in left and right; otherwise None."""
    if first == second or without_sides(first) != without_sides(second):
        return None
    for left, right in ((first, second), (second, first)):
        pieces = list(zip(_ANY_SIDE.split(str(left)), _ANY_SIDE.split(str(right)), strict=True))
        if all(one == other or (one, other) in _SIDES for one, other in pieces):
            return Path("".join(a if a == b else f"{{{a},{b}}}" for a, b in pieces))
    return None
