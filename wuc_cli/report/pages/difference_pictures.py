"""The figures of a group's clearest effects and differences."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.analysis.group.tables import Row
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import PARTIAL, method_title
from wuc_cli.core.results import Table, region_in_words
from wuc_cli.report.figures.differences import LEAST_WIDTH, slope_panel, strips_panel
from wuc_cli.report.figures.sheet import Panel, Sheet
from wuc_cli.report.pages.difference_findings import decisive_kind
from wuc_cli.report.pages.page import Picture

_MOST_PANELS = 6


def difference_pictures(result: GroupResult) -> Iterator[Picture]:
    settings = result.provenance["settings"]
    kind, effect = decisive_kind(settings), settings["effect"]
    measure = "difference in " * bool(settings["minus"])
    measure += method_title(PARTIAL if kind else settings["method"])
    scores: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for row in result.subjects.records():
        if not np.isnan(score := row[f"score{kind}"]):
            scores[row["region"], row["model"]][row["rdm"]] = score

    def in_region(row: Row) -> tuple[str, dict[str, float], Array]:
        by_subject = scores[row["region"], row["model"]]
        title = f"{row['model']} in {region_in_words(row['region'])}"
        return title, by_subject, np.array(list(by_subject.values()))

    def of_effect(row: Row) -> Panel:
        title, by_subject, values = in_region(row)
        numbers = np.array([effect["values"][name] for name in by_subject])
        if effect["groups"]:
            groups = [values[numbers == 0], values[numbers == 1]]
            return strips_panel(title, measure, effect["groups"], groups)
        return slope_panel(title, measure, effect["name"], numbers, values, row[f"estimate{kind}"])

    def of_regions(row: Row) -> Panel:
        names = row["region_a"], row["region_b"]
        first, second = (scores[name, row["model"]] for name in names)
        pairs = np.array([(first[name], second[name]) for name in first if name in second])
        return strips_panel(row["model"], measure, names, list(pairs.T), joined=True)

    def of_change(row: Row) -> Panel:
        title, _, values = in_region(row)
        return strips_panel(title, measure, ["first less second"], [values])

    def clearest(table: Table | None, column: str) -> list[Row]:
        rows = [row for row in table.records() if not np.isnan(row[column])] if table else []
        return sorted(rows, key=lambda row: row[column])[:_MOST_PANELS]

    changes = result.models if settings["minus"] else None
    for subject, draw, rows in (
        ("effects", of_effect, clearest(result.effects, f"p{kind}")),
        ("differences between regions", of_regions, clearest(result.regions, f"p{kind}")),
        ("paired differences", of_change, clearest(changes, f"p{kind}_two_sided")),
    ):
        if not rows:
            continue
        caption = (
            f"The {subject} with the smallest p, whether significant or not. Each point is a "
            "subject, and each blue line a mean or the fitted slope."
        )
        if draw is of_effect and effect["covariates"]:
            caption += " The points and means are not adjusted for the covariates."
        yield Picture.of(Sheet().add(*map(draw, rows), least_width=LEAST_WIDTH), caption)
