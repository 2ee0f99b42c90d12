"""`wuc plot`: RDMs, and how well models explain them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
from matplotlib.figure import Figure

from wuc_cli.analysis.bias import group_method
from wuc_cli.analysis.compare import compare_rdms
from wuc_cli.analysis.group.regions import compare_group
from wuc_cli.analysis.models.matching import (
    Data,
    RdmInputs,
    gather_rdms,
    models_of,
    named_conditions,
    owner_of,
    read_data,
)
from wuc_cli.analysis.subjects import with_shared_regions
from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.results import with_conditions
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.outputs import Outputs, check_output, named_by_user
from wuc_cli.formats.paths import ending
from wuc_cli.job import job
from wuc_cli.record import note
from wuc_cli.report.figures.rdms import draw_heat_map, draw_mds, draw_rdm, panel_inches
from wuc_cli.report.figures.scores import bar_inches, draw_group, draw_scores
from wuc_cli.report.figures.style import FIGURE_ENDINGS, figure_bytes, short, styled
from wuc_cli.report.pages.group_findings import MOST_REGIONS, over_all_regions
from wuc_cli.settings import GroupSettings, PathLike, PlotKind, as_list, check_choice
from wuc_cli.sources.condition_order import in_order


def mean_rdm(data: Data, region: str) -> tuple[Array, str]:
    """A region's distances averaged over subjects, and a title that says so."""
    rows = [r.distances[r.regions.index(region)] for r in data.subjects if region in r.regions]
    whose = f"mean of {len(rows)} RDMs" if len(data.subjects) > 1 else short(data.subjects[0].name)
    return known_mean(np.array(rows)), f"{short(region)}, {whose}"


def plot_rdms(
    rdms: RdmInputs,
    output: PathLike,
    models: RdmInputs = (),
    *,
    kind: PlotKind = "all",
    regions: Sequence[str] = (),
    settings: GroupSettings | None = None,
    square_model: bool = False,
    order: PathLike | None = None,
) -> None:
    """Draw each region's mean RDM, its MDS view and the models' scores, as PNG, SVG or PDF."""
    with job(), styled(), named_by_user(output):
        path, settings = Path(output), settings or GroupSettings()
        check_output(path, FIGURE_ENDINGS)
        check_choice("--kind", kind, get_args(PlotKind))
        subjects = gather_rdms(rdms)
        found = models_of(owner_of(subjects[0]), models)
        if bool(found) != (kind == "models") and kind != "all":
            raise InputError(f"--kind {kind} {'shows no models' if found else 'needs --model'}.")
        data = with_shared_regions(
            read_data(subjects, named_conditions(found), (), report=bool(found))
        )
        if order:
            names = in_order(data.conditions, order)
            data = replace(data, subjects=[with_conditions(rdms, names) for rdms in data.subjects])
        shown = _chosen_regions(data, as_list(regions))
        group = scores = None
        if found and len(subjects) > 1:
            group = compare_group(subjects, models, settings, square_model=square_model)
            group = over_all_regions(group) if settings.correction != "none" else group
        elif found:
            settings = replace(settings, method=group_method(settings.method, subjects))
            methods = [settings.method, *["wuc-vs-equal"] * (settings.method == "wuc")]
            scores = compare_rdms(subjects, models, methods, square_model=square_model)
        side = panel_inches(len(data.conditions))
        bars = bar_inches(sum(len(model.regions) for model in found))
        sizes = {
            "all": (2.25 * side, side),
            "rdm": (1.2 * side, side),
            "mds": (side, side),
            "models": bars,
        }
        width, height = sizes[kind]
        beside = bars[0] if found and kind == "all" else 0
        figure = Figure((width + beside, height * len(shown)))
        for region, row in zip(
            shown, figure.subfigures(len(shown), 1, squeeze=False)[:, 0], strict=True
        ):
            left, right = (
                row.subfigures(1, 2, width_ratios=(width, beside)) if beside else (row, row)
            )
            distances, title = mean_rdm(data, region)
            if kind == "all":
                draw_rdm(left, distances, data.conditions, title)
            elif kind != "models":
                draw = draw_heat_map if kind == "rdm" else draw_mds
                draw(left.subplots(), distances, data.conditions, title)
            if group:
                draw_group(right.subplots(), group, region)
            elif scores:
                draw_scores(right.subplots(), scores, region, settings.method)
        with Outputs() as outputs:
            outputs.write(path, figure_bytes(figure, ending(path), dpi=150))


def _chosen_regions(data: Data, wanted: list[str]) -> list[str]:
    if unknown := [name for name in wanted if name not in data.regions]:
        raise InputError(
            f"{data.subjects[0].origin}: has no region {listing(unknown)}. "
            f"Choose from {listing(data.regions, 30)}."
        )
    regions = wanted or data.regions
    if len(regions) > MOST_REGIONS:
        note(f"Only the first {MOST_REGIONS} of {len(regions)} regions are drawn; see --region.")
    return regions[:MOST_REGIONS]
