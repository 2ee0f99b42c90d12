"""The report of `wuc group`, and the folder that holds it."""

from pathlib import Path

from matplotlib.figure import Figure

from wuc_cli.analysis.bias import has_correlation_distances
from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.core.comparison.measures import PARTIAL
from wuc_cli.core.results import region_in_words
from wuc_cli.formats.outputs import Outputs
from wuc_cli.formats.tables.writing import stage_table
from wuc_cli.output_names import GROUP_TABLES, REPORT
from wuc_cli.report.figures.rdms import models_figure
from wuc_cli.report.figures.scores import bar_inches, draw_group, of_region
from wuc_cli.report.figures.style import styled
from wuc_cli.report.pages.group_findings import group_findings, over_all_regions, shown_regions
from wuc_cli.report.pages.methods import Methods
from wuc_cli.report.pages.page import Page, Picture
from wuc_cli.report.pages.quality import add_rdm_checks
from wuc_cli.report.pages.subject import rdm_pictures
from wuc_cli.report.plot import mean_rdm
from wuc_cli.settings import PathLike

_MOST_MODEL_PICTURES = 9


def group_report(result: GroupResult) -> str:
    settings, data, models = result.provenance["settings"], result.data, result.predictions
    methods = Methods().distances(list(settings["rdms"].values()))
    also = [] if has_correlation_distances(settings) else [PARTIAL]
    methods.comparison(list(dict.fromkeys([settings["method"], *also])), settings)
    methods.group(settings, len(data.regions))
    page = Page(
        "Which model explains the group?", result.provenance, methods, group_findings(result)
    )
    corrected = over_all_regions(result)
    with styled():
        for region in shown_regions(result):
            bars = Figure(bar_inches(len(of_region(result.models, region))))
            draw_group(bars.subplots(), corrected, region)
            caption = (
                f"Each model's mean score in {region_in_words(region)}. A star marks a model that "
                "explains structure, and a bracket joins two that differ."
            )
            page.pictures.append(Picture.of(bars, caption))
            distances, title = mean_rdm(data, region)
            page.pictures += rdm_pictures(distances, data.conditions, title, region)
        if 0 < len(models.names) <= _MOST_MODEL_PICTURES:
            figure = models_figure(models.distances, models.names, data.conditions)
            page.pictures.append(Picture.of(figure, "The models' predictions."))
    page.tables = {"Models": result.models, "Pairs of models": result.pairs}
    add_rdm_checks(page, data.subjects)
    return page.html()


def write_group(result: GroupResult, folder: PathLike) -> None:
    """Write subjects.tsv, pairs.tsv, models.tsv, their sidecars, and last report.html."""
    report = group_report(result)
    with Outputs() as outputs:
        for name in GROUP_TABLES:
            stage_table(outputs, getattr(result, name), Path(folder) / f"{name}.tsv")
        outputs.write(Path(folder) / REPORT, report)
