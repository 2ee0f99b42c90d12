"""A group's result in sentences. Every claim rests on a test that allows for all regions."""

from dataclasses import replace

import numpy as np

from wuc_cli.analysis.bias import has_correlation_distances, structure_column
from wuc_cli.analysis.caveats import bias_may_pass_for_structure
from wuc_cli.analysis.group.regions import GroupResult
from wuc_cli.analysis.group.tables import MODEL_TESTS, Row
from wuc_cli.core.comparison.measures import method_title
from wuc_cli.core.inference.subject_means import adjusted
from wuc_cli.core.results import Table, region_in_words
from wuc_cli.errors import counted, in_words
from wuc_cli.report.pages.correlation_text import caveat, no_conclusion
from wuc_cli.report.pages.difference_findings import difference_findings
from wuc_cli.report.pages.page import cell_text

MOST_REGIONS = 8


def of_region(table: Table, region: str) -> list[Row]:
    position = table.columns.index("region")
    return replace(table, rows=[row for row in table.rows if row[position] == region]).records()


def over_all_regions(result: GroupResult) -> GroupResult:
    """The result with each adjusted p corrected over all regions, whatever its tables hold."""
    correction = "fdr" if result.provenance["settings"]["correction"] == "fdr" else "holm"

    def corrected(table: Table, tests: tuple[str, ...]) -> Table:
        columns = {name: table.column(name) for name in table.columns}
        for name in tests:
            p = np.array(columns[name], float)
            columns[f"{name}_adjusted"] = adjusted(p, correction).tolist()
        return replace(table, rows=list(zip(*columns.values(), strict=True)))

    return replace(
        result,
        models=corrected(result.models, MODEL_TESTS),
        pairs=corrected(result.pairs, ("p",)),
    )


def shown_regions(result: GroupResult) -> list[str]:
    """The regions with the strongest evidence of structure, in their own order."""
    least: dict[str, float] = {}
    column = structure_column(result.provenance["settings"]) or "p_partial"
    for row in result.models.records():
        least[row["region"]] = np.fmin(least.get(row["region"], np.inf), row[column])
    chosen = sorted(least, key=least.__getitem__)[:MOST_REGIONS]
    return [region for region in least if region in chosen]


def group_findings(result: GroupResult) -> list[str]:
    """Any differences that were asked for, and then which models explain the group."""
    settings = result.provenance["settings"]
    if structure_column(settings) is None:
        return [no_conclusion(settings["method"])]
    differences = difference_findings(result)
    if settings["minus"]:
        return differences
    lead = ["The findings below take all subjects together, without covariates."] * bool(
        result.effects
    )
    return [*differences, *lead, *_model_findings(result)]


def _model_findings(result: GroupResult) -> list[str]:
    result, settings = over_all_regions(result), result.provenance["settings"]
    n_regions, rows = len(result.data.regions), result.models.records()
    if has_correlation_distances(settings):
        return _correlation_findings(result, len(rows) // n_regions, n_regions)
    with_structure = dict.fromkeys(
        row["region"] for row in rows if row["p_partial_adjusted"] <= settings["alpha"]
    )
    regions, findings = shown_regions(result), []
    if n_regions > MOST_REGIONS:
        regions = [region for region in regions if region in with_structure]
        count = f"In {len(with_structure):,} of the {n_regions:,} regions, a model explains"
        none = f"In none of the {n_regions:,} regions is there clear evidence that a model explains"
        findings.append(
            f"{count if with_structure else none} structure beyond equal distances. The figures "
            f"show the {MOST_REGIONS} regions with the smallest p, and the tables have all."
        )
    findings += [_finding(result, region) for region in regions]
    return findings + _scope(result, len(rows) // n_regions, n_regions, bool(with_structure))


def _correlation_findings(result: GroupResult, n_models: int, n_regions: int) -> list[str]:
    settings = result.provenance["settings"]
    confounded = bias_may_pass_for_structure(result.provenance)
    findings = [_correlation_finding(result, r, confounded) for r in shown_regions(result)]
    if n_regions > MOST_REGIONS:
        findings.append(
            f"Of {n_regions:,} regions, the {MOST_REGIONS} with the smallest p are shown; the "
            "tables have all."
        )
    any_claim = any(p <= settings["alpha"] for p in result.models.column("p_adjusted"))
    findings += [caveat(confounded)] * any_claim
    return findings + _scope(result, n_models, n_regions, any_claim and not confounded)


def _correlation_finding(result: GroupResult, region: str, confounded: bool) -> str:
    settings, place = result.provenance["settings"], region_in_words(region)
    rows = [row for row in of_region(result.models, region) if not np.isnan(row["mean"])]
    if not rows:
        return f"In {place}, no model could be scored in two subjects."

    def described(row: Row) -> str:
        score = f"{method_title(settings['method'])} {cell_text(row['mean'])}"
        return f"{row['model']} ({score}, p = {cell_text(row['p_adjusted'])})"

    rows.sort(key=lambda row: -row["mean"])
    fitting = [row for row in rows if row["p_adjusted"] <= settings["alpha"]]
    if np.isnan(rows[0]["p"]):
        return (
            f"In {place}, the highest score is that of {described(rows[0])}. It does not vary over "
            "subjects, so --test t cannot test it; --test sign-flip can."
        )
    if not fitting:
        return (
            f"In {place}, there is no clear evidence that the distances correlate with any model; "
            f"the highest score is that of {described(rows[0])}."
        )
    text = f"In {place}, the distances correlate with {in_words(list(map(described, fitting)))}."
    is_ranked = fitting[0] is rows[0] and not confounded
    return " ".join([text, *(_against_rivals(result, rows[0]) if is_ranked else ())])


def _scope(result: GroupResult, n_models: int, n_regions: int, any_claim: bool) -> list[str]:
    """What the p values allow for, and to what the claims extend."""
    settings, sentences = result.provenance["settings"], []
    by_fdr, floor = settings["correction"] == "fdr", settings["smallest_p"]
    if controls := settings["controls"]:
        sentences.append(
            f"All scores are of what is left of data and models after controlling for "
            f"{in_words(controls)}, which removes only what is linear in a control's distances."
        )
    if n_models * n_regions > 1:
        method = "the false discovery rate" if by_fdr else "Holm's method"
        sentences.append(
            f"These p values are corrected by {method} "
            f"for {counted(n_models, 'model')}{f' in {n_regions:,} regions' * (n_regions > 1)}, "
            "or for all their pairs."
        )
    if floor and (settings["underpowered"] or floor * n_models * n_regions > settings["alpha"]):
        sentences.append(
            f"Some of these tests cannot reach significance with {len(settings['subjects'])} "
            f"subjects and --test {settings['test']}, so the lack of a finding means little."
        )
    if any_claim:
        reach = {
            "bootstrap-conditions": "for these subjects, with new conditions of the same kind",
            "bootstrap-both": "for new subjects, with new conditions of the same kind",
        }.get(settings["test"], "for new subjects with these same conditions")
        sentences.append(f"The conclusions hold {reach}.")
    return [" ".join(sentences)] if sentences else []


def _finding(result: GroupResult, region: str) -> str:
    settings, place = result.provenance["settings"], region_in_words(region)
    rows = [row for row in of_region(result.models, region) if not np.isnan(row["mean"])]
    if not rows:
        return f"In {place}, no model could be scored in two subjects."
    explaining = [row for row in rows if row["p_partial_adjusted"] <= settings["alpha"]]
    if not explaining:
        closest = min(rows, key=lambda row: np.nan_to_num(row["p_partial"], nan=2))
        return (
            f"In {place}, there is no clear evidence that any model explains structure beyond "
            f"equal distances; the smallest p is that of {closest['model']} ({_partial(closest)})."
        )
    best = max(rows, key=lambda row: row["mean"])
    score = (
        f"{method_title(settings['method'])} {cell_text(best['mean'])}, "
        f"{100 * (1 - settings['alpha']):g}% interval {cell_text(best['ci_lower'])} to "
        f"{cell_text(best['ci_upper'])}, {best['n']} subjects"
    )
    others = [f"{row['model']} ({_partial(row)})" for row in explaining if row is not best]
    if best not in explaining:
        return (
            f"In {place}, there is evidence of structure beyond equal distances for "
            f"{in_words(others)}. There is none for {best['model']} ({_partial(best)}), so its "
            f"higher score ({score}) may only reflect that the conditions differ."
        )
    lead = "scores highest" if len(rows) > 1 else "is the only model"
    sentences = [
        f"In {place}, {best['model']} {lead} ({score}), and it explains structure beyond equal "
        f"distances ({_partial(best)})."
    ]
    if others:
        sentences.append(f"So {'does' if len(others) == 1 else 'do'} {in_words(others)}.")
    return " ".join(sentences + _against_rivals(result, best))


def _partial(row: Row) -> str:
    return (
        f"partial WUC {cell_text(row['mean_partial'])}, p = {cell_text(row['p_partial_adjusted'])}"
    )


def _against_rivals(result: GroupResult, best: Row) -> list[str]:
    alpha, name = result.provenance["settings"]["alpha"], best["model"]
    beaten: list[str] = []
    tied: list[str] = []
    for pair in of_region(result.pairs, best["region"]):
        both, p = (pair["model_a"], pair["model_b"]), pair["p_adjusted"]
        if name in both and not np.isnan(p):
            (beaten if p <= alpha else tied).append(both[both[0] == name])
    verdicts = [f"is significantly better than {in_words(beaten)}"] * bool(beaten)
    verdicts += [f"does not differ significantly from {in_words(tied)}"] * bool(tied)
    sentences = [f"The model {name} {', and '.join(verdicts)}."] if verdicts else []
    if best["p_vs_ceiling_adjusted"] <= alpha:
        sentences.append(
            "It falls short of the noise ceiling, so the subjects share structure that it misses."
        )
    elif not np.isnan(best["p_vs_ceiling"]):
        sentences.append(
            "It is not significantly below the noise ceiling, but may still be incomplete."
        )
    return sentences
