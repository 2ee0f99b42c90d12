"""The reports of `wuc rdm` and `wuc compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import (
    has_correlation_distances,
    is_correlation_distance,
    suits_correlation_distances,
)
from wuc_cli.analysis.caveats import bias_may_pass_for_structure
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, column_name, method_title
from wuc_cli.core.inference.subject_means import adjusted, known_mean
from wuc_cli.core.results import RdmSet, Table, region_in_words
from wuc_cli.errors import counted, in_words
from wuc_cli.report.figures.heat_maps import RdmLook
from wuc_cli.report.figures.map_view import Backdrop
from wuc_cli.report.figures.models import models_panel, scores_title
from wuc_cli.report.figures.overviews import LEAST_OVERVIEW_WIDTH, profile_panel, scores_overview
from wuc_cli.report.figures.rdms import FEW_CONDITIONS, add_rdm, distance_name, region_title
from wuc_cli.report.figures.score_sets import ScoreSet, compared_scores
from wuc_cli.report.figures.sheet import Sheet
from wuc_cli.report.figures.style import styled
from wuc_cli.report.pages.correlation_text import caveat, no_conclusion
from wuc_cli.report.pages.group_findings import MOST_REGIONS, of_region
from wuc_cli.report.pages.methods import Methods
from wuc_cli.report.pages.page import Page, Picture, cell_text
from wuc_cli.report.pages.quality import add_rdm_checks
from wuc_cli.results.rdms.writing import region_table


def rdm_picture(distances: Array, names: Sequence[str], title: str, distance: str) -> Picture:
    apart = len(names) > FEW_CONDITIONS
    return Picture.of(
        add_rdm(Sheet(), distances, names, title, RdmLook(distance), apart),
        f"The heat map gives the {distance} between each two conditions ({title}). The "
        "multidimensional scaling puts conditions with similar patterns close together.",
    )


def overview_pictures(scores: ScoreSet) -> list[Picture]:
    """All regions in one figure, where there are too many to compare by scrolling."""
    if len(scores.regions) <= 3:
        return []
    sheet = Sheet()
    sheet.add(*scores_overview(scores, list(scores.regions)), least_width=LEAST_OVERVIEW_WIDTH)
    return [Picture.of(sheet, f"An overview of the {len(scores.regions):,} regions.")]


def scores_picture(scores: ScoreSet, region: str) -> Picture:
    caption = f"Each model's scores in {region_in_words(region)}, with the best at the top."
    if scores.regions[region].partial and scores.method != PARTIAL:
        caption += (
            " The partial WUC, on the left, says whether a model explains structure. The "
            f"{method_title(scores.method)}, on the right, says which model is best."
        )
    panel = models_panel(scores, region, scores_title(scores, region))
    return Picture.of(Sheet().add(panel), caption)


def more_regions(n_regions: int, chosen: str) -> list[str]:
    shown = f"Of {n_regions} regions, the {MOST_REGIONS} {chosen} are shown; the tables have all."
    return [shown] if n_regions > MOST_REGIONS else []


def rdm_report(rdms: RdmSet, backdrop: Backdrop | None = None, covered: Array | None = None) -> str:
    methods = Methods().distances([rdms.provenance["settings"]])
    page = Page(f"Distances of {rdms.name}", rdms.provenance, methods)
    means = known_mean(rdms.distances, axis=1)
    tested = "mean_p" in rdms.arrays
    p = adjusted(rdms.arrays["mean_p"], "holm") if tested else np.nan * means
    distance = distance_name([rdms])
    with styled():
        if len(means) > MOST_REGIONS:
            overview = profile_panel(means, f"All {len(means):,} regions", f"mean {distance}")
            page.pictures.append(Picture.of(Sheet().add(overview), "Each dot is one region."))
        for row in sorted(np.argsort(rdms.arrays["mean_p"] if tested else -means)[:MOST_REGIONS]):
            region = rdms.regions[row]
            page.findings.append(_distance_finding(rdms, row, float(means[row]), float(p[row])))
            if not np.isnan(means[row]):
                page.pictures.append(
                    rdm_picture(
                        rdms.distances[row], rdms.conditions, region_title(region), distance
                    )
                )
    chosen = "with the smallest p" if tested else "with the largest mean distance"
    page.findings += more_regions(len(rdms.regions), chosen)
    if not tested:
        page.heading = "Description"
        page.findings.append(_without_test(rdms.provenance["settings"]))
    else:
        page.methods.distance_tests()
        corrected = f" They are corrected by Holm's method for {len(p):,} regions." * (len(p) > 1)
        page.findings.append(f"The p values are one-sided, and hold for this subject.{corrected}")
    page.tables["Regions"] = region_table(rdms)
    add_rdm_checks(page, [rdms], backdrop, covered)
    return page.html()


def _without_test(settings: Mapping[str, Any]) -> str:
    if is_correlation_distance(settings):
        return (
            "These are correlation distances, 1 − r. Noise alone raises them, up to about 1, so "
            "their size does not show that conditions differ, and a noisier region has larger ones."
        )
    if settings.get("estimator") == "biased":
        return "No test was made, and noise alone raises these distances. --stats tests them."
    text = "No test was made, and noise alone gives distances above and below 0."
    if settings.get("pairing") == "trials":
        return f"{text} `wuc compare --permutations` and `wuc group` test models against them."
    return f"{text} With --stats, each distance and their mean are tested."


def _distance_finding(rdms: RdmSet, row: int, mean: float, p: float) -> str:
    place = region_in_words(rdms.regions[row])
    if np.isnan(mean):
        return f"There are no distances in {place}."
    text = (
        f"In {place}, the mean distance between the {len(rdms.conditions)} conditions is "
        f"{cell_text(mean)}"
    )
    if not np.isnan(p):
        verdict = "the conditions differ" if p <= 0.05 else "there is no evidence that they differ"
        text += f": {verdict} (p = {cell_text(p)})"
    return text + "."


def scores_report(scores: Table, subjects: Sequence[RdmSet]) -> str:
    settings = scores.provenance["settings"]
    methods = Methods().distances(list(settings["rdms"].values()))
    methods.comparison(settings["methods"], settings)
    page = Page("Model comparison", scores.provenance, methods, scores_findings(scores))
    if not _corrected_p(scores):
        page.heading = "Description"
    with styled():
        drawn = compared_scores(scores, _leading_methods(scores)[-1], _corrected_p(scores))
        page.pictures += overview_pictures(drawn)
        page.pictures += [scores_picture(drawn, region) for region in _shown_regions(scores)]
    page.tables["Scores"] = scores
    add_rdm_checks(page, subjects)
    return page.html()


def _leading_methods(scores: Table) -> list[str]:
    """The method that judges structure, and then, if it is another, the one that ranks models."""
    settings = scores.provenance["settings"]
    methods = settings["methods"]
    if has_correlation_distances(settings):
        return [next(filter(suits_correlation_distances, methods), methods[0])]
    return list(dict.fromkeys([PARTIAL if PARTIAL in methods else methods[0], methods[0]]))


def _corrected_p(scores: Table) -> dict[tuple[str, str], float]:
    """By region and model, for one RDM's permutation tests; several RDMs need a group test."""
    column = f"{column_name(_leading_methods(scores)[0])}_p"
    if column not in scores.columns or len(set(scores.column("rdm"))) > 1:
        return {}
    keys = zip(scores.column("region"), scores.column("model"), strict=True)
    return dict(zip(keys, adjusted(np.array(scores.column(column)), "holm").tolist(), strict=True))


def _shown_regions(scores: Table) -> list[str]:
    regions, least = list(dict.fromkeys(scores.column("region"))), dict[str, float]()
    for (region, _), p in _corrected_p(scores).items():
        least[region] = np.fmin(least.get(region, 1), p)
    chosen = sorted(regions, key=lambda region: least.get(region, 1))[:MOST_REGIONS]
    return [region for region in regions if region in chosen]


def scores_findings(scores: Table) -> list[str]:
    settings, p = scores.provenance["settings"], _corrected_p(scores)
    n_regions, judge = len(set(scores.column("region"))), _leading_methods(scores)[0]
    if has_correlation_distances(settings) and not suits_correlation_distances(judge):
        return [no_conclusion(judge)]
    findings = [_score_finding(scores, region, p) for region in _shown_regions(scores)]
    findings += more_regions(n_regions, "with the smallest p" if p else "first")
    if not p:
        return [
            *findings,
            "These scores describe the data, and some model scores highest even in pure noise. "
            "`wuc group` tests models over subjects, and --permutations tests them in one.",
        ]
    scope = "The p values come from permuting the conditions, and hold for this subject."
    if len(p) > 1:
        scope += f" They are corrected by Holm's method for {len(p):,} tests."
    floors = settings["smallest_p"].items()
    if hopeless := [name for name, floor in floors if floor * len(p) > settings["alpha"]]:
        scope += (
            f" For {in_words(hopeless)}, even a perfect fit could fail this test, because too few "
            "distinct permutations were tried or exist."
        )
    if has_correlation_distances(settings) and any(v <= settings["alpha"] for v in p.values()):
        findings.append(caveat(bias_may_pass_for_structure(scores.provenance)))
    return [*findings, f"{scope} The ranking of the models is not tested; `wuc group` does that."]


def _score_finding(scores: Table, region: str, p: dict[tuple[str, str], float]) -> str:
    rows, place = of_region(scores, region), region_in_words(region)
    names, methods = list(dict.fromkeys(row["model"] for row in rows)), _leading_methods(scores)

    def means(method: str) -> Array:
        values = np.array([row[column_name(method)] for row in rows])
        return known_mean(values.reshape(-1, len(names)))

    ranked, judged = means(methods[-1]), means(methods[0])
    if np.isnan(ranked).all():
        return f"In {place}, no score is defined."
    is_distance = methods[-1] in MEASURES and MEASURES[methods[-1]].is_distance
    best, n_rdms = int(np.nanargmax(-ranked if is_distance else ranked)), len(rows) // len(names)
    over = f", as the mean of {counted(n_rdms, 'RDM')}" * (n_rdms > 1)
    values = [f"{method_title(m)} {cell_text(float(means(m)[best]))}" for m in reversed(methods)]
    highest = (
        f"the {'lowest, and so best,' if is_distance else 'highest'} score is that of "
        f"{names[best]} ({', '.join(values)}{over})."
    )
    if not p:
        return f"In {place}, {highest}"
    explaining = [
        f"{name} ({method_title(methods[0])} {cell_text(score)}, p = {cell_text(p[region, name])})"
        for name, score in zip(names, judged.tolist(), strict=True)
        if p[region, name] <= scores.provenance["settings"]["alpha"]
    ]
    if has_correlation_distances(scores.provenance["settings"]):
        if not explaining:
            return f"In {place}, no model clearly correlates with the distances."
        return f"In {place}, the distances correlate with {in_words(explaining)}."
    if not explaining:
        return f"In {place}, there is no clear evidence that any model explains structure."
    return f"In {place}, there is evidence of structure for {in_words(explaining)}; {highest}"
