"""One region's rows of the group's tables, and their correction for multiple tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from wuc_cli.analysis.models.matching import Data, Models
from wuc_cli.analysis.subjects import region_rdms
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.fitting import FitSettings
from wuc_cli.core.comparison.measures import MEASURES
from wuc_cli.core.inference.contrasts import Contrasts, estimate_contrasts
from wuc_cli.core.inference.panel import EQUAL, LOWER_CEILING, Panel, interned
from wuc_cli.core.inference.subject_means import Estimates, adjusted, known_mean
from wuc_cli.core.pairs import count_pairs
from wuc_cli.errors import listing
from wuc_cli.record import warn
from wuc_cli.settings import GroupSettings

FITTED = "fitted"
MODEL_COLUMNS = (
    *("region", "model", "mean", "sem", "p", "ceiling_lower", "ceiling_upper", "n"),
    *("mean_vs_equal", "p_vs_equal", "p_vs_equal_adjusted", "p_vs_ceiling"),
    *("p_adjusted", "mean_partial", "p_partial", "p_partial_adjusted"),
    *("t", "df", "ci_lower", "ci_upper", "p_vs_ceiling_adjusted"),
    *("ci_partial_lower", "ci_partial_upper"),
)
PAIR_COLUMNS = (
    *("region", "model_a", "model_b", "difference", "t", "p", "p_adjusted"),
    *("df", "ci_lower", "ci_upper"),
)
MODEL_TESTS = ("p", "p_partial", "p_vs_equal", "p_vs_ceiling")
Row = dict[str, Any]


@dataclass(frozen=True)
class RegionRows:
    models: list[Row]
    pairs: list[Row]
    subjects: list[tuple[str, str, str, float, float]]
    degenerate: int = 0


def region_rows(
    data: Data,
    region: str,
    fixed: Models,
    parts: Models,
    controls: Models,
    settings: GroupSettings,
    fit: FitSettings,
) -> RegionRows:
    names = [*fixed.names, *[FITTED] * bool(parts.names)]
    pairs = list(combinations(range(len(names)), 2))
    found = list(region_rdms(data, region))
    model_rows: list[Row] = [{"region": region, "model": name, "n": len(found)} for name in names]
    pair_rows: list[Row] = [
        {"region": region, "model_a": names[a], "model_b": names[b]} for a, b in pairs
    ]
    if len(found) < 2:
        return RegionRows(model_rows, pair_rows, [])
    members, distances, errors = zip(*found, strict=True)
    n_pairs = count_pairs(len(data.conditions))

    def stacked(models: Models) -> Array:
        if models.by_subject:
            return np.array([models.by_subject[member].distances for member in members])
        return models.distances.reshape(-1, n_pairs)

    panel = Panel(
        np.array(distances),
        interned(errors),
        stacked(fixed),
        stacked(parts),
        MEASURES[settings.method],
        fit,
        stacked(controls),
    )
    everyone = np.ones((1, len(members)))
    scores = panel.scores(everyone)[0]
    tests = [
        test
        for m in range(len(names))
        for test in ((m, None), (panel.partial_column(m), None), (m, EQUAL), (LOWER_CEILING, m))
    ]
    estimates, degenerate = estimate_contrasts(panel, scores, Contrasts([*tests, *pairs]), settings)
    ceilings = {
        "ceiling_lower": float(known_mean(scores[:, LOWER_CEILING])),
        "ceiling_upper": float(known_mean(panel.ceiling(everyone, leave_out=False)[0])),
    }
    intervals = estimates.intervals(settings.alpha).tolist()
    for row, first in zip(model_rows, range(0, len(tests), 4), strict=True):
        row |= ceilings | _model_tests(estimates, first) | _spread(estimates, first, intervals)
        row["ci_partial_lower"], row["ci_partial_upper"] = intervals[first + 1]
    for index, row in enumerate(pair_rows, len(tests)):
        row |= {"difference": float(estimates.mean[index]), "p": float(estimates.two_sided[index])}
        row |= _spread(estimates, index, intervals)
    for row, undefined in zip(model_rows, np.isnan(scores).T, strict=False):
        row["n"] = int((~undefined).sum())
        if 0 < row["n"] < len(members):
            lost = (data.subjects[members[index]].name for index in np.flatnonzero(undefined))
            warn(f"{listing(lost)}: has an undefined score in {region}, and is left out of it.")
    subjects = [
        (data.subjects[member].name, region, name, own[column], own[panel.partial_column(column)])
        for member, own in zip(members, scores.tolist(), strict=True)
        for column, name in enumerate(names)
    ]
    return RegionRows(model_rows, pair_rows, subjects, int(degenerate.max()))


def _model_tests(estimates: Estimates, first: int) -> Row:
    mean, partial, lead, _ = estimates.mean[first : first + 4].tolist()
    p, p_partial, p_lead, p_vs_ceiling = estimates.greater[first : first + 4].tolist()
    return {
        "mean": mean,
        "sem": float(estimates.error[first]),
        "p": p,
        "mean_partial": partial,
        "p_partial": p_partial,
        "mean_vs_equal": lead,
        # The lead averages above 0 on pure noise, but a real one has a partial WUC above 0 too.
        "p_vs_equal": p_partial if p_partial > p_lead else p_lead,
        "p_vs_ceiling": p_vs_ceiling,
    }


def _spread(estimates: Estimates, index: int, intervals: list[list[float]]) -> Row:
    return {
        "t": float(estimates.t[index]),
        "df": int(estimates.dof[index]),
        "ci_lower": intervals[index][0],
        "ci_upper": intervals[index][1],
    }


def corrected(regions: list[list[Row]], tests: Sequence[str], settings: GroupSettings) -> list[Row]:
    """All rows, with an adjusted p for each of the `tests`, each of which is a family."""
    rows = [row for region in regions for row in region]
    for family in regions if settings.correct_over == "region" else [rows]:
        for column in tests:
            p = adjusted(np.array([row.get(column, np.nan) for row in family]), settings.correction)
            for row, value in zip(family, p.tolist(), strict=True):
                row[f"{column}_adjusted"] = value
    return rows
