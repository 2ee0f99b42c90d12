"""Figures of RDMs: which panels stand together, and what their distances are called."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.analysis.bias import distance_label, is_correlation_distance
from wuc_cli.analysis.models.matching import Data
from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.results import WHOLE_REGION, RdmSet
from wuc_cli.report.figures.heat_maps import RdmLook, heat_map_panel
from wuc_cli.report.figures.mds import mds_panel
from wuc_cli.report.figures.sheet import Sheet

FEW_CONDITIONS = 20
_SMALL_PANEL, _PANEL = 150, 200  # least widths in points


def distance_name(subjects: Sequence[RdmSet]) -> str:
    """What the RDMs hold, as far as their files say, and if they all hold the same."""
    names = set(map(_distance_name, subjects))
    return names.pop() if len(names) == 1 else "distance (of different kinds)"


def _distance_name(rdms: RdmSet) -> str:
    settings = rdms.provenance.get("settings", {})
    if is_correlation_distance(settings):
        return distance_label(settings)
    if rdms.provenance.get("kind") == "model":
        return "predicted distance"
    if stated := settings.get("stated_measure"):
        return f"distance ({stated})"
    if "noise" not in settings:
        return "dissimilarity"  # another tool's file, which does not say
    if settings.get("estimator") == "biased":
        return "squared distance (biased)"
    is_plain = settings["noise"] == "none"
    return "crossvalidated squared distance" if is_plain else "crossnobis distance"


def region_title(region: str) -> str:
    return "Whole mask" if region == WHOLE_REGION else region


def mean_rdm(data: Data, region: str) -> tuple[Array, str]:
    """A region's distances averaged over subjects, and a title that says so."""
    rows = [r.distances[r.regions.index(region)] for r in data.subjects if region in r.regions]
    whose = f"mean of {len(rows)} RDMs" if len(data.subjects) > 1 else data.subjects[0].name
    is_only = data.regions == [WHOLE_REGION]
    title = (
        f"{region_title(region)}, {whose}" if not is_only else whose.replace("mean of ", "Mean of ")
    )
    return known_mean(np.array(rows)), title


def least_panel_width(n_conditions: int) -> float:
    return _SMALL_PANEL if n_conditions <= FEW_CONDITIONS else _PANEL


def add_rdm(
    sheet: Sheet, distances: Array, names: Sequence[str], title: str, look: RdmLook, apart: bool
) -> Sheet:
    """The heat map and the MDS view, side by side if there is room and they are not `apart`."""
    return sheet.add(
        heat_map_panel(distances, names, title, look),
        mds_panel(distances, names, "Multidimensional scaling", look, legend=False),
        least_width=sheet.width if apart else least_panel_width(len(names)),
    )


def predictions_sheet(models: Array, titles: Sequence[str], conditions: Sequence[str]) -> Sheet:
    """Small multiples. Many conditions go unnamed, and follow the order of the data's figure."""
    look, named = RdmLook("predicted distance"), len(conditions) <= 14
    panels = [
        heat_map_panel(model, conditions, title, look, named)
        for model, title in zip(models, titles, strict=True)
    ]
    blanks = [lambda sheet, slot: 0.0] * (3 - len(panels))  # one model is no larger than three
    return Sheet().add(*panels, *blanks, least_width=_SMALL_PANEL)
