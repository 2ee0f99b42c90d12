"""`wuc plot`: RDMs, and how well models explain them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from wuc_cli.analysis.bias import group_method, is_correlation_distance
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
from wuc_cli.core.comparison.measures import PARTIAL
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.results import RdmSet, with_conditions
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.outputs import Outputs, check_output, named_by_user
from wuc_cli.formats.paths import ending
from wuc_cli.job import job
from wuc_cli.record import note
from wuc_cli.report import arranging
from wuc_cli.report.figures.colours import ScaleChoice
from wuc_cli.report.figures.heat_maps import RdmLook, heat_map_panel
from wuc_cli.report.figures.mds import mds_panel
from wuc_cli.report.figures.models import models_panel, scores_title
from wuc_cli.report.figures.overviews import LEAST_OVERVIEW_WIDTH, profile_panel, scores_overview
from wuc_cli.report.figures.rdms import add_rdm, distance_name, least_panel_width, mean_rdm
from wuc_cli.report.figures.score_sets import ScoreSet, compared_scores, group_scores
from wuc_cli.report.figures.sheet import Sheet
from wuc_cli.report.figures.style import FIGURE_ENDINGS, figure_bytes, parse_width, styled
from wuc_cli.report.pages.group_findings import over_all_regions
from wuc_cli.settings import GroupSettings, PathLike, PlotKind, as_list, check_choice
from wuc_cli.sources.condition_order import in_order

# The most regions that get panels of their own: by default, and when the user names them.
_MOST_DETAILED, _MOST_NAMED = 6, 12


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
    width: str | None = None,
    limits: Sequence[float] | None = None,
    colormap: str | None = None,
    rank: bool = False,
    categories: PathLike | Mapping[str, str] | None = None,
    category_column: str | None = None,
) -> None:
    """Draw each region's mean RDM, its multidimensional scaling (MDS) and the models' scores.

    Parameters
    ----------
    rdms : paths or RdmSets
        One RDM for each subject. With several, the models are tested as by `compare_group`.
    output : path
        The .png, .svg or .pdf file to write.
    models : paths or RdmSets, optional
        The models to score.
    kind : {"all", "rdm", "mds", "models"}
        Which panels to draw.
    regions : sequence of str, optional
        The regions to draw. By default all, as an overview if there are more than six.
    settings : GroupSettings, optional
        The measure and the tests. The marks are always corrected for all models and regions.
    square_model : bool
        Whether the models hold plain distances, which have to be squared.
    order : path, "cluster" or "category", optional
        A file with one condition on each line, or how to put the conditions in order.
    width : str, optional
        The figure's exact width, such as "85mm". The default is 180 mm.
    limits : two floats, optional
        The ends of the colour scale. By default they are chosen from each RDM.
    colormap : str, optional
        The name of one of matplotlib's colour maps.
    rank : bool
        Whether to colour each distance by its percentile among the others.
    categories : path or mapping, optional
        A table with the columns `condition` and `category`, or each condition's category.
    category_column : str, optional
        The table's column to use in place of `category`.

    Raises
    ------
    InputError
        If a file cannot be used, or the arguments do not fit together.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01")
    >>> wuc.plot_rdms(rdms, "rdm.pdf", kind="rdm", order="cluster", width="85mm")
    """
    path = Path(output)
    with job(), styled(ending(path)), named_by_user(output):
        check_output(path, FIGURE_ENDINGS)
        check_choice("--kind", kind, get_args(PlotKind))
        sheet, scale = Sheet(parse_width(width)), ScaleChoice(limits, colormap)
        if not categories and (category_column or str(order) == arranging.BY_CATEGORY):
            option = "--category-column" if category_column else "--order category"
            raise InputError(f"{option} needs each condition's category. Add --categories FILE.")
        subjects = gather_rdms(rdms)
        first_models = models_of(owner_of(subjects[0]), models)
        has_models = bool(first_models)
        if has_models != (kind == "models") and kind != "all":
            raise InputError(
                f"--kind {kind} {'shows no models' if has_models else 'needs --model'}."
            )
        data = with_shared_regions(
            read_data(subjects, named_conditions(first_models), (), report=has_models)
        )
        chosen = _chosen_regions(data, as_list(regions))
        look = RdmLook(distance_name(data.subjects), scale, rank)
        if categories:
            marks = arranging.categories_of(data.conditions, categories, category_column)
            look = replace(look, categories=marks)
        if order:
            names = _ordered(data, chosen, order, look)
            data = replace(data, subjects=[with_conditions(rdms, names) for rdms in data.subjects])
        scores = _scores(subjects, models, settings, square_model) if has_models else None
        if len(chosen) <= (_MOST_NAMED if as_list(regions) else _MOST_DETAILED):
            _add_regions(sheet, data, chosen, kind, look, scores)
        else:
            _add_overview(sheet, data, chosen, kind, look, scores)
        with Outputs() as outputs:
            outputs.write(path, figure_bytes(sheet.finished(), ending(path)))


def _chosen_regions(data: Data, wanted: list[str]) -> list[str]:
    if unknown := [name for name in wanted if name not in data.regions]:
        raise InputError(
            f"{data.subjects[0].origin}: has no region {listing(unknown)}. "
            f"Choose from {listing(data.regions, 30)}."
        )
    return list(dict.fromkeys(wanted)) or data.regions


def _ordered(data: Data, regions: list[str], order: PathLike, look: RdmLook) -> Sequence[str]:
    is_keyword = not Path(order).is_file()
    if is_keyword and str(order) == arranging.BY_CATEGORY:
        return arranging.order_by_category(data.conditions, look.categories)
    if not (is_keyword and str(order) == arranging.BY_CLUSTERING):
        return in_order(data.conditions, order)
    note(
        f"The conditions are ordered by clustering{' the mean of the regions' * (len(regions) > 1)}"
        ". That makes blocks even in pure noise, so the blocks are no evidence of structure."
    )
    distances = known_mean(np.array([mean_rdm(data, region)[0] for region in regions]))
    return [data.conditions[index] for index in arranging.clustered_order(distances)]


def _scores(
    subjects: list[RdmSet], models: RdmInputs, settings: GroupSettings | None, square_model: bool
) -> ScoreSet:
    settings = settings or GroupSettings()
    if len(subjects) == 1:
        methods = [group_method(settings.method, subjects)]
        if not is_correlation_distance(subjects[0].provenance.get("settings", {})):
            methods += [PARTIAL, *["wuc-vs-equal"] * (methods == ["wuc"])]
        table = compare_rdms(subjects, models, methods, square_model=square_model)
        return compared_scores(table, table.provenance["settings"]["methods"][0])
    if settings.correction == "none":
        note("A figure's marks are always corrected, so Holm's method is used for them.")
    result = compare_group(subjects, models, settings, square_model=square_model)
    return group_scores(over_all_regions(result))


def _add_regions(
    sheet: Sheet, data: Data, regions: list[str], kind: str, look: RdmLook, scores: ScoreSet | None
) -> None:
    if kind in ("rdm", "mds"):
        panel = heat_map_panel if kind == "rdm" else mds_panel
        rdms = (mean_rdm(data, region) for region in regions)
        panels = [panel(distances, data.conditions, title, look) for distances, title in rdms]
        sheet.add(*panels, least_width=least_panel_width(len(data.conditions)))
        return
    for region in regions:
        if kind == "all":
            distances, title = mean_rdm(data, region)
            add_rdm(sheet, distances, data.conditions, title, look, apart=False)
        if scores:
            sheet.add(models_panel(scores, region, scores_title(scores, region)))


def _add_overview(
    sheet: Sheet, data: Data, regions: list[str], kind: str, look: RdmLook, scores: ScoreSet | None
) -> None:
    note(f"The {len(regions):,} regions are drawn as an overview. To see some, use --region.")
    if scores:
        sheet.add(*scores_overview(scores, regions), least_width=LEAST_OVERVIEW_WIDTH)
        return
    means = np.array([known_mean(mean_rdm(data, region)[0]) for region in regions])
    title = f"All {len(regions):,} regions, and the {_MOST_DETAILED} with the largest mean"
    sheet.add(profile_panel(means, title, f"mean {look.distance_name}"))
    largest = [regions[row] for row in np.argsort(-means, kind="stable")[:_MOST_DETAILED]]
    _add_regions(sheet, data, largest, "mds" if kind == "mds" else "rdm", look, None)
