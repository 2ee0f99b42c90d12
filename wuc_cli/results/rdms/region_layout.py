"""Where an RDM file's regions lie, kept so that later reports can draw them on the brain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wuc_cli.core.arrays import Array

if TYPE_CHECKING:
    from wuc_cli.spaces.space import Space

LAYOUT_PREFIX = "layout_"


@dataclass(frozen=True, eq=False)
class RegionLayout:
    """Each region's usable channels, in rising order."""

    space: "Space"
    regions: Mapping[str, Array]


def layout_arrays(layout: RegionLayout) -> dict[str, Array]:
    """`layout_spans` has a row for each stretch of channels: its region, start and length.

    There are no arrays for a space without a voxel grid, on which no report draws regions.
    """
    if layout.space.on_grid(np.empty(layout.space.size, bool)) is None:
        return {}
    spans = []
    for number, channels in enumerate(layout.regions.values()):
        starts = np.flatnonzero(np.diff(channels, prepend=-2) != 1)
        lengths = np.diff(starts, append=len(channels))
        spans.append(np.column_stack([np.full(len(starts), number), channels[starts], lengths]))
    arrays = {
        **layout.space.stored(np.empty(0, int)),
        "regions": np.array(list(layout.regions)),
        "spans": np.vstack(spans).astype(np.int32),
    }
    return {LAYOUT_PREFIX + key: values for key, values in arrays.items()}


def read_layout(stored: Mapping[str, Array]) -> RegionLayout:
    """The inverse of `layout_arrays`. Raises an exception where the arrays are damaged."""
    arrays = {key.removeprefix(LAYOUT_PREFIX): values for key, values in stored.items()}
    from wuc_cli.spaces.stored import read_stored  # most files of RDMs need no space

    space, _ = read_stored(arrays)
    numbers, firsts, lengths = arrays["spans"].astype(np.int64).T
    if (firsts < 0).any() or (lengths < 1).any() or (firsts + lengths > space.size).any():
        raise ValueError("its regions lie outside their grid")

    def channels(number: int) -> Array:
        starts, counts = firsts[numbers == number], lengths[numbers == number]
        if counts.sum() > space.size:
            raise ValueError("a region is larger than its grid")
        return np.arange(counts.sum()) + np.repeat(starts - counts.cumsum() + counts, counts)

    regions = {str(name): channels(number) for number, name in enumerate(arrays["regions"])}
    return RegionLayout(space, regions)
