"""Models' scores, gathered by region in the form that the figures draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import (
    has_correlation_distances,
    structure_column,
    suits_correlation_distances,
)
from wuc_cli.analysis.caveats import bias_may_pass_for_structure
from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import PARTIAL, column_name
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.results import Table
from wuc_cli.errors import counted, in_words

Row = dict[str, Any]


@dataclass(frozen=True)
class Estimates:
    """One measure of several models: (models, subjects) `points`, their means and intervals."""

    points: Array
    means: Array
    intervals: Array | None = None  # (models, 2)


@dataclass(frozen=True)
class RegionScores:
    """`explains` marks the models with significant structure. `better` has (winner, loser) pairs.

    `equal` is the score of equal distances.
    """

    region: str
    scores: Estimates
    partial: Estimates | None
    explains: Array
    better: Sequence[tuple[int, int]] = ()
    ceiling: tuple[float, float] = (np.nan, np.nan)
    equal: float = np.nan
    falls_short: Array | None = None  # of the noise ceiling, significantly


@dataclass(frozen=True)
class ScoreSet:
    """`rule` says in words what makes a mark significant, and is empty where nothing was tested.

    `record` is the provenance of the scores.
    """

    models: Sequence[str]
    method: str
    regions: dict[str, RegionScores]
    record: Mapping[str, Any]
    rule: str = ""
    pairs_tested: bool = False

    @property
    def alpha(self) -> float:
        return float(self.record["settings"].get("alpha", 0.05))

    @property
    def claim(self) -> str:
        """What a significant model does. Biased distances allow only the weaker claim."""
        is_biased = has_correlation_distances(self.record["settings"])
        return "correlates with the distances" if is_biased else "explains structure"

    @property
    def remark(self) -> str:
        settings = self.record["settings"]
        sentences = [f"A mark means {self.rule}."] * bool(self.rule)
        if settings.get("controls"):
            sentences.append(f"The scores are controlled for {in_words(settings['controls'])}.")
        if _is_misled(self.record, self.method):
            sentences.append("Noise alone can give these scores, since the distances are biased.")
        return " ".join(sentences)


def _is_misled(record: Mapping[str, Any], method: str) -> bool:
    return has_correlation_distances(record["settings"]) and (
        not suits_correlation_distances(method) or bias_may_pass_for_structure(dict(record))
    )


def rows_by_region(table: Table) -> dict[str, list[Row]]:
    regions: dict[str, list[Row]] = {}
    for row in table.records():
        regions.setdefault(row["region"], []).append(row)
    return regions


def _rule(alpha: float, correction: str, n_models: int, n_regions: int) -> str:
    if n_models * n_regions == 1:
        return f"p ≤ {alpha:g}"
    method = "the false discovery rate" if correction == "fdr" else "Holm's method"
    regions = f" in {n_regions:,} regions" * (n_regions > 1)
    return f"p ≤ {alpha:g}, corrected by {method} for {counted(n_models, 'model')}{regions}"


def _columns(rows: Sequence[Row], *names: str) -> Array:
    return np.array([[row.get(name) for row in rows] for name in names], float)


def group_scores(corrected: GroupResult) -> ScoreSet:
    """From a result whose p values `over_all_regions` has corrected, as the findings' are."""
    settings = corrected.provenance["settings"]
    names, alpha = list(dict.fromkeys(corrected.models.column("model"))), settings["alpha"]
    subjects, pairs = rows_by_region(corrected.subjects), rows_by_region(corrected.pairs)
    record, test, regions = corrected.provenance, structure_column(settings), {}
    pairs_tested = len(names) > 1 and not _is_misled(record, settings["method"])
    for region, rows in rows_by_region(corrected.models).items():
        points = _columns(subjects.get(region, ()), "score", "score_partial")
        points = points.reshape(2, -1, len(names)).swapaxes(1, 2)
        means = _columns(rows, "mean", "mean_partial")
        p_corrected = _columns(rows, f"{test}_adjusted")[0]  # NaN if there is no test
        better = []
        for pair in pairs.get(region, ()):
            if pairs_tested and pair["p_adjusted"] <= alpha:
                a, b = names.index(pair["model_a"]), names.index(pair["model_b"])
                better.append((a, b) if pair["difference"] > 0 else (b, a))
        partial_intervals = _columns(rows, "ci_partial_lower", "ci_partial_upper").T
        regions[region] = RegionScores(
            region,
            Estimates(points[0], means[0], _columns(rows, "ci_lower", "ci_upper").T),
            Estimates(points[1], means[1], partial_intervals) if test == "p_partial" else None,
            p_corrected <= alpha,
            better,
            (rows[0]["ceiling_lower"], rows[0]["ceiling_upper"]),
            float(known_mean(means[0] - _columns(rows, "mean_vs_equal")[0])),
            None
            if _is_misled(record, settings["method"])
            else _columns(rows, "p_vs_ceiling_adjusted")[0] <= alpha,
        )
    rule = _rule(alpha, settings["correction"], len(names), len(regions))
    rule += ", or for all their pairs" * pairs_tested
    return ScoreSet(names, settings["method"], regions, record, rule if test else "", pairs_tested)


def compared_scores(
    table: Table, method: str, corrected_p: Mapping[tuple[str, str], float] | None = None
) -> ScoreSet:
    """From the table of `wuc compare`, with any permutation tests by region and model."""
    settings, names = table.provenance["settings"], list(dict.fromkeys(table.column("model")))
    alpha, regions = settings.get("alpha", 0.05), {}
    is_biased = has_correlation_distances(settings)
    has_partial = PARTIAL in settings["methods"] and not is_biased
    corrected_p = None if is_biased and not suits_correlation_distances(method) else corrected_p

    def estimates(rows: list[Row], column: str) -> Estimates:
        points = _columns(rows, column).reshape(-1, len(names))
        return Estimates(points.T, known_mean(points))

    for region, rows in rows_by_region(table).items():
        p = np.array([(corrected_p or {}).get((region, name), np.nan) for name in names])
        wuc, lead = _columns(rows, "wuc", "wuc_vs_equal")
        regions[region] = RegionScores(
            region,
            estimates(rows, column_name(method)),
            estimates(rows, column_name(PARTIAL)) if has_partial else None,
            p <= alpha,
            equal=float(known_mean(wuc - lead)) if method == "wuc" else np.nan,
        )
    rule = _rule(alpha, "holm", len(names), len(regions)) if corrected_p else ""
    return ScoreSet(names, method, regions, table.provenance, rule)
