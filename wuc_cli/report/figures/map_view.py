"""What a figure of a map shows, whatever kind of space the map lies in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.clusters import ranked_clusters
from wuc_cli.report.figures.colours import Scale, ScaleChoice
from wuc_cli.settings import PathLike
from wuc_cli.spaces.space import Space

# No part of it is black, white or grey, as the anatomy under it is.
_HEAT = LinearSegmentedColormap.from_list("heat", ["#B2182B", "#F0651D", "#FFE93B"])
MOST_PEAKS = 3


@dataclass(frozen=True)
class Backdrop:
    """What maps are drawn on.

    Attributes
    ----------
    background
        An anatomical image, `mni` or `none`. None takes the template where the space is MNI.
    sources
        The files that the maps came from, whose names may say which space they are in.
    has_option
        Whether the command takes --background, so that a note can suggest it.
    """

    background: PathLike | None = None
    sources: Sequence[str] = ()
    has_option: bool = False


@dataclass(frozen=True, eq=False)
class MapView:
    """One map, ready to be drawn. Each array has an entry for every channel of the space.

    Attributes
    ----------
    values
        NaN where there is no result.
    label
        What the colour bar says. Without one, no bar is drawn.
    shown
        The channels that get a colour. The others that have a value are shaded.
    outlined
        The channels to draw a line around.
    peaks
        The channels to cut through, each with its heading. Without any, cuts are spread over all.
    """

    space: Space
    values: Array
    title: str
    label: str
    scale: Scale
    shown: Array
    outlined: Array | None = None
    peaks: Mapping[int, str] = field(default_factory=dict)
    caption: str = ""

    def colours(self) -> Array:
        """(channels, 4) red, green, blue and opacity, which is 0 where nothing is shown."""
        colours = np.zeros((len(self.values), 4), np.float32)
        colours[self.shown] = self.scale.colours(self.values[self.shown])
        return colours


def whole_view(
    space: Space,
    values: Array,
    title: str,
    label: str,
    choice: ScaleChoice | None = None,
    outlined: Array | None = None,
    caption: str = "",
) -> MapView:
    """Every value in colour, cut through the highest."""
    known = np.isfinite(values)
    peaks = {int(np.where(known, values, -np.inf).argmax()): "Highest value"} if known.any() else {}
    scale = (choice or ScaleChoice()).scale_for(values)
    return MapView(space, values, title, label, scale, known, outlined, peaks, caption)


def thresholded_view(
    space: Space,
    values: Array,
    passed: Array,
    title: str,
    label: str,
    rule: str,
    choice: ScaleChoice | None = None,
    heights: Array | None = None,
) -> MapView:
    """Only the channels that `passed` the `rule` in colour, cut through the largest clusters.

    A cluster's peak is where `heights`, by default the values, are farthest from 0.
    """
    passed = passed & np.isfinite(values)
    scale = (choice or ScaleChoice()).scale_for(values[passed], _HEAT)
    if not passed.any():
        peaks = whole_view(space, values if heights is None else heights, title, label).peaks
        caption = f"Nothing is in colour, because there is no place where {rule}."
        return MapView(space, values, title, "", scale, passed, None, peaks, caption)
    all_peaks = _cluster_peaks(space, passed, values if heights is None else heights)
    caption = f"Colour marks where {rule}."
    if len(all_peaks) > MOST_PEAKS and not space.on_sheets(values):
        caption += f" The cuts go through the {MOST_PEAKS} largest of {len(all_peaks):,} clusters."
    peaks = {peak: f"Peak of cluster {n}" for n, peak in enumerate(all_peaks[:MOST_PEAKS], 1)}
    return MapView(space, values, title, label, scale, passed, None, peaks, caption)


def _cluster_peaks(space: Space, passed: Array, heights: Array) -> list[int]:
    """The highest channel of each cluster, in the order of the cluster table: largest first."""
    channels = np.flatnonzero(passed)
    clusters = ranked_clusters(
        space.adjacency(channels), np.arange(len(channels)), heights[channels]
    )
    return [int(channels[members[0]]) for members in clusters]
