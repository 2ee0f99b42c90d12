"""The report of `wuc group`, and the folder that holds it."""

from pathlib import Path

import numpy as np

from wuc_cli.analysis.bias import has_correlation_distances
from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.core.comparison.measures import PARTIAL, method_title
from wuc_cli.core.results import Table
from wuc_cli.formats.authorship import is_listed
from wuc_cli.formats.outputs import Outputs
from wuc_cli.formats.tables.writing import stage_table
from wuc_cli.output_names import GROUP_TABLES, OPTIONAL_GROUP_TABLES, REPORT
from wuc_cli.record import warn
from wuc_cli.report.figures.rdms import distance_name, mean_rdm, predictions_sheet
from wuc_cli.report.figures.score_sets import group_scores, rows_by_region
from wuc_cli.report.figures.style import styled
from wuc_cli.report.pages.difference_pictures import difference_pictures
from wuc_cli.report.pages.group_findings import group_findings, over_all_regions, shown_regions
from wuc_cli.report.pages.methods import Methods
from wuc_cli.report.pages.page import Page, Picture
from wuc_cli.report.pages.quality import add_rdm_checks
from wuc_cli.report.pages.subject import overview_pictures, rdm_picture, scores_picture
from wuc_cli.settings import PathLike

_MOST_MODEL_PICTURES = 9


def _question(result: GroupResult) -> str:
    settings = result.provenance["settings"]
    if settings["effect"]:
        return f"Do the models' scores depend on {settings['effect']['name']}?"
    if settings["minus"]:
        return "Do the models' scores differ within subjects?"
    return "Which model explains the group?"


def group_report(result: GroupResult) -> str:
    settings, data, models = result.provenance["settings"], result.data, result.predictions
    methods = Methods().distances(list(settings["rdms"].values()))
    also = [] if has_correlation_distances(settings) else [PARTIAL]
    methods.comparison(list(dict.fromkeys([settings["method"], *also])), settings)
    methods.group(settings, len(data.regions))
    page = Page(_question(result), result.provenance, methods, group_findings(result))
    scores, distance = group_scores(over_all_regions(result)), distance_name(data.subjects)
    with styled():
        page.pictures += difference_pictures(result)
        page.pictures += [] if settings["minus"] else overview_pictures(scores)
        for region in () if settings["minus"] else shown_regions(result):
            distances, title = mean_rdm(data, region)
            page.pictures.append(scores_picture(scores, region))
            page.pictures.append(rdm_picture(distances, data.conditions, title, distance))
        if 0 < len(models.names) <= _MOST_MODEL_PICTURES:
            caption = "The distances that the models predict."
            caption += " Subjects' own models are shown as their mean." * bool(models.personal)
            sheet = predictions_sheet(models.distances, models.names, data.conditions)
            page.pictures.append(Picture.of(sheet, caption))
    tables = {
        "The models in brief, with p corrected as in the finding": _in_brief(result),
        "Effects": result.effects,
        "Pairs of regions": result.regions,
        "Paired differences" if settings["minus"] else "Models": result.models,
        "Pairs of models": result.pairs,
    }
    page.tables = {title: table for title, table in tables.items() if table}
    add_rdm_checks(page, data.subjects)
    return page.html()


def _in_brief(result: GroupResult) -> Table | None:
    """The columns that answer the two questions, the clearest region and best model first."""
    settings = result.provenance["settings"]
    if settings["minus"] or has_correlation_distances(settings):
        return None
    headings = {
        "region": "region",
        "model": "model",
        "mean_partial": "mean partial WUC",
        "p_partial_adjusted": "p for structure",
        "mean": f"mean {method_title(settings['method'])}",
        "ci_lower": "interval from",
        "ci_upper": "interval to",
        "ceiling_lower": "noise ceiling from",
        "ceiling_upper": "noise ceiling to",
        "n": "subjects",
    }
    regions = list(rows_by_region(over_all_regions(result).models).values())
    regions.sort(key=lambda rows: np.fmin.reduce([2, *(row["p_partial"] for row in rows)]))
    rows = [region[n] for region in regions for n in np.argsort([-row["mean"] for row in region])]
    return Table(tuple(headings.values()), [tuple(row[key] for key in headings) for row in rows])


def write_group(result: GroupResult, folder: PathLike) -> None:
    """Write a group's tables with their sidecars, and last its report.

    The tables are subjects.tsv, pairs.tsv and models.tsv, with effects.tsv and regions.tsv where
    the result has them. The report is report.html.

    Parameters
    ----------
    result : GroupResult
        What `compare_group` returned.
    folder : path
        The folder to write. Files in it that wuc did not write are never replaced.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> subjects = [wuc.compute_rdms(f"sample_data/sub-0{n}") for n in range(1, 7)]
    >>> group = wuc.compare_group(subjects, "sample_data/models/*.tsv")
    >>> wuc.write_group(group, "group")
    """
    report = group_report(result)
    with Outputs() as outputs:
        for name in (*OPTIONAL_GROUP_TABLES, *GROUP_TABLES):
            path = Path(folder) / f"{name}.tsv"
            if table := getattr(result, name):
                stage_table(outputs, table, path)
            elif is_listed(path) and path.exists():
                warn(f"{path}: is left from an earlier run, and does not belong to these results.")
        outputs.write(Path(folder) / REPORT, report)
