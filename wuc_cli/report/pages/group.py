"""The report of `wuc group`, and the folder that holds it."""

from pathlib import Path

from wuc_cli.analysis.bias import has_correlation_distances
from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.core.comparison.measures import PARTIAL
from wuc_cli.formats.outputs import Outputs
from wuc_cli.formats.tables.writing import stage_table
from wuc_cli.output_names import GROUP_TABLES, REPORT
from wuc_cli.report.figures.rdms import distance_name, mean_rdm, predictions_sheet
from wuc_cli.report.figures.score_sets import group_scores
from wuc_cli.report.figures.style import styled
from wuc_cli.report.pages.group_findings import group_findings, over_all_regions, shown_regions
from wuc_cli.report.pages.methods import Methods
from wuc_cli.report.pages.page import Page, Picture
from wuc_cli.report.pages.quality import add_rdm_checks
from wuc_cli.report.pages.subject import overview_pictures, rdm_picture, scores_picture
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
    scores, distance = group_scores(over_all_regions(result)), distance_name(data.subjects)
    with styled():
        page.pictures += overview_pictures(scores)
        for region in shown_regions(result):
            distances, title = mean_rdm(data, region)
            page.pictures.append(scores_picture(scores, region))
            page.pictures.append(rdm_picture(distances, data.conditions, title, distance))
        if 0 < len(models.names) <= _MOST_MODEL_PICTURES:
            sheet = predictions_sheet(models.distances, models.names, data.conditions)
            page.pictures.append(Picture.of(sheet, "The distances that the models predict."))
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
