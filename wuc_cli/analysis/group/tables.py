"""One region's rows of the group's tables, and their correction for multiple tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from wuc_cli.analysis.group.sample import Sample
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.fitting import FitSettings
from wuc_cli.core.comparison.measures import MEASURES
from wuc_cli.core.inference.contrasts import Contrasts, estimate_contrasts
from wuc_cli.core.inference.panel import EQUAL, LOWER_CEILING
from wuc_cli.core.inference.subject_means import Estimates, adjusted, known_mean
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
PARTIAL_SPREAD = ("t_partial", "df_partial", "ci_partial_lower", "ci_partial_upper")
# With --minus, a score may fall as well as rise.
CHANGE_TESTS = ("p_two_sided", "p_partial_two_sided")
CHANGE_COLUMNS = (
    *(p + end for p in CHANGE_TESTS for end in ("", "_adjusted")),
    "t_partial",
    "df_partial",
)
Row = dict[str, Any]


@dataclass(frozen=True)
class RegionRows:
    """`scores` is (members, 2, models): by the chosen method, and by the partial WUC."""

    models: list[Row]
    pairs: list[Row]
    subjects: list[tuple[str, str, str, float, float]]
    degenerate: int = 0
    members: Sequence[int] = ()
    scores: Array | None = None


def region_rows(
    sample: Sample, region: str, settings: GroupSettings, fit: FitSettings
) -> RegionRows:
    names = [*sample.models.names, *[FITTED] * bool(sample.components.names)]
    pairs, members = list(combinations(range(len(names)), 2)), sample.members(region)
    model_rows: list[Row] = [{"region": region, "model": name, "n": len(members)} for name in names]
    pair_rows: list[Row] = [
        {"region": region, "model_a": names[a], "model_b": names[b]} for a, b in pairs
    ]
    if len(members) < 2:
        return RegionRows(model_rows, pair_rows, [])
    panel = sample.panel(region, members, MEASURES[settings.method], fit)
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
        if sample.is_paired:
            row |= zip(CHANGE_TESTS, estimates.two_sided[first : first + 2].tolist(), strict=True)
            partial = _spread(estimates, first + 1, intervals)
            row["t_partial"], row["df_partial"] = partial["t"], partial["df"]
        row["ci_partial_lower"], row["ci_partial_upper"] = intervals[first + 1]
    for index, row in enumerate(pair_rows, len(tests)):
        row |= {"difference": float(estimates.mean[index]), "p": float(estimates.two_sided[index])}
        row |= _spread(estimates, index, intervals)
    for row, undefined in zip(model_rows, np.isnan(scores).T, strict=False):
        row["n"] = int((~undefined).sum())
        if 0 < row["n"] < len(members):
            lost = (sample.people[members[index]].name for index in np.flatnonzero(undefined))
            warn(f"{listing(lost)}: has an undefined score in {region}, and is left out of it.")
    both = scores[:, :EQUAL].reshape(len(members), 2, len(names))
    subjects = [
        (sample.people[member].name, region, name, score, partial)
        for member, (main, partials) in zip(members, both.tolist(), strict=True)
        for name, score, partial in zip(names, main, partials, strict=True)
    ]
    return RegionRows(model_rows, pair_rows, subjects, int(degenerate.max()), members, both)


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
        "df": estimates.dof[index].item(),
        "ci_lower": intervals[index][0],
        "ci_upper": intervals[index][1],
    }


def two_sided_tests(estimates: Estimates, main: int, partial: int, name: str, alpha: float) -> Row:
    """The columns of a difference called `name`, by the chosen method and by the partial WUC."""
    intervals = estimates.intervals(alpha).tolist()
    return {
        name: float(estimates.mean[main]),
        "p": float(estimates.two_sided[main]),
        **_spread(estimates, main, intervals),
        f"{name}_partial": float(estimates.mean[partial]),
        "p_partial": float(estimates.two_sided[partial]),
        **dict(zip(PARTIAL_SPREAD, _spread(estimates, partial, intervals).values(), strict=True)),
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
