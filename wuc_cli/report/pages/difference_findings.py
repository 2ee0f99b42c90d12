"""A group's effects, paired differences and differences between regions, in sentences.

Each claim rests on a two-sided test of the partial WUC, corrected for all rows of its table.
For correlation distances, the chosen method takes the place of the partial WUC.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import has_correlation_distances
from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.analysis.group.tables import Row
from wuc_cli.core.comparison.measures import method_title
from wuc_cli.core.inference.subject_means import adjusted
from wuc_cli.core.results import region_in_words
from wuc_cli.errors import in_words
from wuc_cli.report.pages.page import cell_text

Settings = Mapping[str, Any]
_MOST_CLAIMS = 8
NOISE_CAVEAT = (
    "A score falls with noise as well as with a change of geometry, so this shows a difference in "
    "representation only if the data are equally good"
)


def adjusted_for(effect: Settings) -> str:
    return f", adjusted for {in_words(effect['covariates'], 20)}" * bool(effect["covariates"])


def _groups(effect: Settings, with_sizes: bool) -> list[str]:
    """The later group, and then the earlier."""
    pairs = zip(effect["groups"][::-1], effect["sizes"][::-1], strict=True)
    return [name + f" (n = {size})" * with_sizes for name, size in pairs]


def _higher(sign: float) -> str:
    return "higher" if sign > 0 else "lower"


def effect_direction(effect: Settings, sign: float, with_sizes: bool = True) -> str:
    """How a quantity behaves, as in `rises with age`."""
    if not effect["groups"]:
        return f"{'rises' if sign > 0 else 'falls'} with {effect['name']}"
    later, earlier = _groups(effect, with_sizes)
    return f"is {_higher(sign)} in the group {later} than in the group {earlier}"


def any_effect(effect: Settings) -> str:
    if not effect["groups"]:
        return f"changes with {effect['name']}"
    return f"differs between the groups {' and '.join(_groups(effect, True))}"


def difference_findings(result: GroupResult) -> list[str]:
    settings = result.provenance["settings"]
    findings = _of_effects(result.effects.records(), settings) if result.effects else []
    findings += _of_regions(result.regions.records(), settings) if result.regions else []
    return findings + (_of_changes(result.models.records(), settings) if settings["minus"] else [])


def _quantity(settings: Settings) -> str:
    beyond = f" beyond {in_words(settings['controls'])}" * bool(settings["controls"])
    return (
        method_title(settings["method"]) if not decisive_kind(settings) else "partial WUC"
    ) + beyond


def decisive_kind(settings: Settings) -> str:
    """What the names of the columns have in them on which the findings rest."""
    return "" if has_correlation_distances(settings) else "_partial"


def _of_effects(rows: list[Row], settings: Settings) -> list[str]:
    effect = settings["effect"]
    quantity = f"{'paired difference in the ' * bool(settings['minus'])}{_quantity(settings)}"

    def claim(row: Row, sign: float) -> str:
        # Where a region lacks subjects, the sizes of the whole groups would be wrong.
        direction = effect_direction(effect, sign, row["n"] == len(settings["subjects"]))
        return (
            f"In {region_in_words(row['region'])}, the {quantity} of {row['model']} "
            f"{direction}{adjusted_for(effect)}"
        )

    return _claims(
        rows,
        ("estimate", "", "difference" if effect["groups"] else "slope"),
        claim,
        f"the {quantity} of any model {any_effect(effect)}{adjusted_for(effect)}",
        _model_in_region,
        f"{NOISE_CAVEAT} in all subjects. It is an association, and does not show a cause.",
        settings["confounds"]["effects"],
        settings,
    )


def _of_regions(rows: list[Row], settings: Settings) -> list[str]:
    quantity = f"{'paired difference in the ' * bool(settings['minus'])}{_quantity(settings)}"
    regions = list(dict.fromkeys(name for pair in settings["region_pairs"] for name in pair))
    return _claims(
        rows,
        ("difference", "", "difference"),
        lambda row, sign: (
            f"The {quantity} of {row['model']} is "
            f"{_higher(sign)} in region {row['region_a']} than "
            f"in region {row['region_b']}"
        ),
        f"the {quantity} of any model differs between the regions {in_words(regions)}",
        lambda row: f"{row['model']} in {row['region_a']} less {row['region_b']}",
        f"{NOISE_CAVEAT} in both regions, and these are of like size.",
        settings["confounds"]["regions"],
        settings,
    )


def _of_changes(rows: list[Row], settings: Settings) -> list[str]:
    return _claims(
        rows,
        ("mean", "_two_sided", "difference"),
        lambda row, sign: (
            f"In {region_in_words(row['region'])}, the {_quantity(settings)} of {row['model']} is "
            f"{_higher(sign)} in the first RDMs than in the "
            "same subjects' subtracted ones"
        ),
        f"the {_quantity(settings)} of any model differs between the first RDMs and the same "
        "subjects' subtracted ones",
        _model_in_region,
        f"{NOISE_CAVEAT} on both sides.",
        settings["confounds"]["changes"],
        settings,
    )


def _model_in_region(row: Row) -> str:
    return f"{row['model']} in {region_in_words(row['region'])}"


def _claims(
    rows: list[Row],
    columns: tuple[str, str, str],
    claim: Callable[[Row, float], str],
    unproven: str,
    name_of: Callable[[Row], str],
    caveat: str,
    confounds: Sequence[str],
    settings: Settings,
) -> list[str]:
    """`columns` has the estimate's column, the end of that of its p, and the estimate's noun."""
    kind, by_fdr = decisive_kind(settings), settings["correction"] == "fdr"
    estimate, column, noun = columns[0] + kind, f"p{kind}{columns[1]}", columns[2]
    rows = sorted((row for row in rows if not np.isnan(row[column])), key=lambda row: row[column])
    if not rows:
        return [f"It could not be tested whether {unproven}."]
    corrected = adjusted(np.array([row[column] for row in rows]), "fdr" if by_fdr else "holm")

    def evidence(rank: int) -> str:
        row = rows[rank]
        statistic = f"t({row[f'df{kind}']:.3g}) = {cell_text(row[f't{kind}'])}, "
        is_t = settings["test"] not in ("wilcoxon", "sign-flip") or "effect" in row
        return (
            f"{noun} {cell_text(row[estimate])}, {100 * (1 - settings['alpha']):g}% interval "
            f"{cell_text(row[f'ci{kind}_lower'])} to {cell_text(row[f'ci{kind}_upper'])}, "
            f"{row['n']} subjects, {statistic * is_t}p = {cell_text(float(corrected[rank]))}"
        )

    scope = "The test is two-sided."
    if len(rows) > 1:
        method = "the false discovery rate" if by_fdr else "Holm's method"
        scope = (
            f"These p values are two-sided, and corrected by {method} for all {len(rows):,} such "
            "tests; the intervals are not corrected."
        )
    if (
        settings["smallest_p"]
        and "effect" not in rows[0]
        and 2 * settings["smallest_p"] * len(rows) > settings["alpha"]
    ):
        scope += f" With so few subjects, --test {settings['test']} can hardly reach significance."
    if not (n_claims := int((corrected <= settings["alpha"]).sum())):
        return [
            f"There is no clear evidence that {unproven}. The smallest p is that of "
            f"{name_of(rows[0])} ({evidence(0)}). This does not show that there is no such "
            f"difference. {scope}"
        ]
    shown = enumerate(rows[: min(n_claims, _MOST_CLAIMS)])
    findings = [f"{claim(row, row[estimate])} ({evidence(rank)})." for rank, row in shown]
    if n_claims > _MOST_CLAIMS:
        scope = f"The table has {n_claims - _MOST_CLAIMS:,} more such findings. {scope}"
    return [*findings, " ".join([scope, caveat, *confounds])]
