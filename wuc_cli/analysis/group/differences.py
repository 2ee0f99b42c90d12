"""The tables of effects and of pairs of regions: where the same model's score differs."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np

from wuc_cli.analysis.group.participants import Effect
from wuc_cli.analysis.group.sample import Sample
from wuc_cli.analysis.group.tables import (
    PARTIAL_SPREAD,
    RegionRows,
    Row,
    corrected,
    two_sided_tests,
)
from wuc_cli.core.comparison.measures import MEASURES
from wuc_cli.core.inference.contrasts import Contrasts, estimate_contrasts
from wuc_cli.core.inference.effects import effect_test
from wuc_cli.core.inference.paired_panel import AnyPanel, PairedPanel
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.record import warn
from wuc_cli.settings import GroupSettings
from wuc_cli.sources.naming import matching_names
from wuc_cli.threads import parallel_map

_TESTS = ("t", "df", "p", "p_adjusted", "ci_lower", "ci_upper", "n")
_PARTIAL_TESTS = ("p_partial", "p_partial_adjusted", *PARTIAL_SPREAD)
EFFECT_COLUMNS = (
    *("region", "model", "effect", "estimate", *_TESTS),
    *("contrast", "estimate_partial", *_PARTIAL_TESTS),
)
REGION_COLUMNS = (
    *("model", "region_a", "region_b", "difference", *_TESTS),
    *("difference_partial", *_PARTIAL_TESTS),
)
_FAMILIES, _MOST_REGIONS = ("p", "p_partial"), 50


def effect_rows(
    sample: Sample, regions: Sequence[RegionRows], effect: Effect, settings: GroupSettings
) -> list[Row]:
    """The effect on each fixed model's score and partial WUC, in each region."""
    names = sample.models.names

    def test(region: str, scored: RegionRows) -> list[Row]:
        scores = np.full((sample.size, 2 * len(names)), np.nan)
        if scored.scores is not None:
            scores[list(scored.members)] = scored.scores[..., : len(names)].reshape(
                -1, 2 * len(names)
            )
        estimates = effect_test(scores, effect.design)
        return [
            {"region": region, "model": name, "effect": effect.name, "contrast": effect.contrast}
            | {"n": int((~np.isnan(scores[:, column])).sum())}
            | two_sided_tests(estimates, column, column + len(names), "estimate", settings.alpha)
            for column, name in enumerate(names)
        ]

    rows = corrected(list(map(test, sample.data.regions, regions)), _FAMILIES, settings)
    if untested := dict.fromkeys(row["region"] for row in rows if np.isnan(row["p"])):
        warn(
            f"The effect is n/a in {listing(untested, 6)}: too few subjects have a score there, or "
            "the scores do not vary."
        )
    return rows


def region_pairs(sample: Sample, patterns: Sequence[str]) -> list[tuple[str, str]]:
    """Each two of the regions that the `patterns` name, in that order."""
    regions, chosen = sample.data.regions, list[str]()
    for pattern in patterns:
        if not (matches := matching_names(pattern, regions)):
            raise InputError(
                f"--compare-regions {pattern}: the RDMs have no such region. Choose from "
                f"{listing(regions, 30)}."
            )
        chosen += [name for name in matches if name not in chosen]
    if patterns and not 2 <= len(chosen) <= _MOST_REGIONS:
        raise InputError(
            f"--compare-regions names {counted(len(chosen), 'region')} ({listing(chosen, 4)}). "
            f"Give from 2 to {_MOST_REGIONS}."
        )
    return list(combinations(chosen, 2))


def region_pair_rows(
    sample: Sample, pairs: Sequence[tuple[str, str]], settings: GroupSettings
) -> list[Row]:
    """Each model's score in the first region less that in the second, in those who have both."""
    names = sample.models.names

    @lru_cache(_MOST_REGIONS)
    def panel_of(region: str, members: tuple[int, ...]) -> AnyPanel:
        return sample.panel(region, members, MEASURES[settings.method], None)

    def test(pair: tuple[str, str]) -> list[Row]:
        members = tuple(sorted(set(sample.members(pair[0])) & set(sample.members(pair[1]))))
        rows: list[Row] = [
            {"model": name, "region_a": pair[0], "region_b": pair[1], "n": len(members)}
            for name in names
        ]
        if len(members) < 2:
            return rows
        panel = PairedPanel(*(panel_of(region, members) for region in pair))
        scores = panel.scores(np.ones((1, len(members))))[0]
        contrasts = Contrasts([(column, None) for column in range(2 * len(names))])
        estimates, _ = estimate_contrasts(panel, scores, contrasts, settings)
        for column, row in enumerate(rows):
            partial = panel.partial_column(column)
            row |= two_sided_tests(estimates, column, partial, "difference", settings.alpha)
            row["n"] = int((~np.isnan(scores[:, column])).sum())
        return rows

    return corrected(parallel_map(test, pairs), _FAMILIES, settings)
