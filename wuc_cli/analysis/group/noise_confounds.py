"""Whether scores that differ come from data that differ in quality.

Every score is a cosine or correlation, which noise pulls towards 0. So one geometry scores lower
in the group, session or region that has fewer runs, fewer voxels or less signal for its noise.
"""

from collections.abc import Sequence

import numpy as np

from wuc_cli.analysis.bias import is_correlation_distance
from wuc_cli.analysis.group.participants import Effect
from wuc_cli.analysis.group.sample import Sample
from wuc_cli.analysis.group.tables import Row
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL
from wuc_cli.core.inference.effects import effect_test
from wuc_cli.core.inference.subject_means import Estimates, adjusted, t_test
from wuc_cli.core.results import RdmSet, region_in_words
from wuc_cli.errors import in_words
from wuc_cli.record import warn
from wuc_cli.settings import GroupSettings

_SIGNS = (
    "the number of runs",
    "the number of voxels",
    "the RDMs' split-half reliability",
    "the RDMs' agreement with other subjects",
)
_LEVEL, _MOST_PLACES = 0.05, 8


def _signs(sample: Sample, region: str) -> Array:
    """(people, signs) of quality, NaN where unknown; with `--minus`, their differences."""

    def stored(rdms: RdmSet) -> list[float]:
        row, runs = rdms.regions.index(region), rdms.provenance.get("settings", {}).get("runs")
        arrays = (rdms.arrays.get(key) for key in ("n_voxels", "reliability"))
        return [len(runs) if runs else np.nan, *(np.nan if a is None else a[row] for a in arrays)]

    members, signs = sample.members(region), np.full((sample.size, len(_SIGNS)), np.nan)
    signs[members] = 0
    for direction, positions in zip((1, -1), sample.sides(members), strict=False):
        known = np.array([stored(sample.data.subjects[position]) for position in positions], float)
        agreement = np.full(len(members), np.nan)
        if np.isnan(known[:, -1]).any():  # RDMs of few runs, or from other tools
            panel = sample.side_panel(region, positions, MEASURES[PARTIAL], None)
            agreement = panel.ceiling(np.ones((1, len(members))), leave_out=True)[0]
        signs[members] += direction * np.c_[known, agreement]
    return signs


def _findings(rows: Sequence[Row], column: str, settings: GroupSettings) -> list[Row]:
    """The rows that a report would call significant, the clearest first."""
    p = np.array([row.get(column, np.nan) for row in rows])
    p = adjusted(p, "fdr" if settings.correction == "fdr" else "holm")
    return [rows[index] for index in np.argsort(p) if p[index] <= settings.alpha]


def _differing(estimates: Estimates, direction: float) -> list[str]:
    """The signs that differ as the score does. One that differs alike in everyone has no p."""
    clear = (estimates.two_sided <= _LEVEL) | np.isnan(estimates.t)
    return [_SIGNS[i] for i in np.flatnonzero(clear & (estimates.mean * direction > 1e-9))]


def confounds(
    sample: Sample,
    effect: Effect | None,
    tables: tuple[Sequence[Row], Sequence[Row], Sequence[Row]],
    settings: GroupSettings,
) -> dict[str, list[str]]:
    """Warn of each finding in the `tables` of effects, changes and regions that quality follows.

    Returns the sentences that say so, under the name of each table.
    """
    effects, changes, regions = tables
    made_with = sample.people[0].provenance.get("settings", {})
    kind = "" if is_correlation_distance(made_with) else "_partial"  # as in the findings
    sentences: dict[str, list[str]] = {"effects": [], "changes": [], "regions": []}

    def clearest(rows: Sequence[Row], column: str, *keys: str) -> list[Row]:
        places: dict[tuple[str, ...], Row] = {}
        for row in _findings(rows, column, settings):
            places.setdefault(tuple(row[key] for key in keys), row)
        return list(places.values())[:_MOST_PLACES]

    def say(table: str, lead: str, signs: list[str], cure: str = "") -> None:
        if signs:
            sentences[table].append(
                f"{lead} with a similar difference in {in_words(signs)}. Noisier data or a weaker "
                "signal may therefore explain it, with no difference in geometry."
            )
            warn(sentences[table][-1] + cure)

    for row in clearest(effects, f"p{kind}", "region"):
        assert effect
        estimates = effect_test(_signs(sample, row["region"]), effect.design)
        say(
            "effects",
            f"In {region_in_words(row['region'])}, the effect of {row['effect']} goes",
            _differing(estimates, row[f"estimate{kind}"]),
            " Give all subjects as many runs, and add head motion or tSNR to --covariates.",
        )
    for row in clearest(changes, f"p{kind}_two_sided", "region"):
        signs = _differing(t_test(_signs(sample, row["region"])), row[f"mean{kind}"])
        say("changes", f"In {region_in_words(row['region'])}, the paired difference goes", signs)
    for row in clearest(regions, f"p{kind}", "region_a", "region_b"):
        first, second = row["region_a"], row["region_b"]
        estimates = t_test(_signs(sample, first) - _signs(sample, second))
        signs = _differing(estimates, row[f"difference{kind}"])
        say("regions", f"The difference between {first} and {second} goes", signs)
    return sentences
