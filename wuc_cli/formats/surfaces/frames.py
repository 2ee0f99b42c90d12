"""What every reader of data on the surface yields."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.formats.hemispheres import side_in_name
from wuc_cli.record import warn
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.mesh import LEFT, RIGHT, UNSTATED, structure_in_words

MAX_FRAMES = 2**24


@dataclass(frozen=True, eq=False)
class Frames:
    """A file's maps or time points, none of which has been read yet.

    Attributes
    ----------
    read
        Yields the frames of these numbers in turn, each with a value for every channel.
    label_names
        The name of each value, in an atlas that has its own.
    time_step
        Seconds between frames, where the file states it.
    """

    space: Space
    count: int
    dtype: np.dtype[Any]
    read: Callable[[Sequence[int]], Iterator[Array]]
    label_names: dict[int, str] = field(default_factory=dict)
    time_step: float | None = None


def structure_of(path: Path, stated: str = UNSTATED, *, loosely: bool = False) -> str:
    """The structure that a file states, or else the hemisphere in its name."""
    stated = UNSTATED if stated.lower() in ("invalid", "unknown", "other", "cortex") else stated
    stated = {LEFT.lower(): LEFT, RIGHT.lower(): RIGHT}.get(stated.lower().replace("_", ""), stated)
    side = side_in_name(path, loosely=loosely and not stated)
    named = {"L": LEFT, "R": RIGHT, None: UNSTATED}[side]
    if named and stated in (LEFT, RIGHT) and named != stated:
        warn(
            f"{path}: is named as {structure_in_words(named)}, but marked inside as {stated}. The "
            "mark counts, unless the file is given with the other hemisphere's. If the mark is "
            "wrong, mend it with `wb_command -set-structure`."
        )
    return stated or named
