"""`wuc group`: which model explains a group of subjects best, in each region."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import group_method
from wuc_cli.analysis.compare import check_controls, warn_of_data
from wuc_cli.analysis.fit import check_components
from wuc_cli.analysis.group.distance_checks import check_distances, methods_in_use
from wuc_cli.analysis.group.tables import (
    FITTED,
    MODEL_COLUMNS,
    MODEL_TESTS,
    PAIR_COLUMNS,
    RegionRows,
    Row,
    corrected,
    region_rows,
)
from wuc_cli.analysis.models.matching import (
    Data,
    Models,
    RdmInputs,
    checked_methods,
    read_data_and_models,
)
from wuc_cli.analysis.subjects import region_rdms, with_shared_regions
from wuc_cli.core.comparison.fitting import FitSettings
from wuc_cli.core.comparison.measures import MEASURES, PCM
from wuc_cli.core.inference.contrasts import LEAST_CONDITIONS
from wuc_cli.core.results import Table
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.paths import subject_of
from wuc_cli.job import job
from wuc_cli.progress import Progress
from wuc_cli.record import note, provenance, warn
from wuc_cli.settings import GroupSettings, check_range
from wuc_cli.threads import parallel_map


@dataclass(frozen=True)
class GroupResult:
    """The tables `models`, `pairs` and `subjects` (each one's scores), and the `provenance`.

    `data` and `predictions`, kept for figures, are internal.
    """

    models: Table
    pairs: Table
    subjects: Table
    provenance: dict[str, Any]
    data: Data
    predictions: Models


def compare_group(
    rdms: RdmInputs,
    models: RdmInputs,
    settings: GroupSettings | None = None,
    *,
    components: RdmInputs = (),
    controls: RdmInputs = (),
    ridge: float = 0.0,
    allow_negative: bool = False,
    square_model: bool = False,
    select: Sequence[str] = (),
    threads: int | None = None,
) -> GroupResult:
    """Test the models over subjects, one `RdmSet` each, in every region.

    `p_partial` tests whether a model explains structure, and `pairs` which model is better.
    Correlation distances are compared by Spearman's ρ by default, and `p` is then the test.
    A weighted sum of `components` joins them as the model `fitted`, each subject scored with the
    weights of the others.
    """
    with job(threads):
        settings = settings or GroupSettings()
        checked_methods(settings.method)
        check_range("--ridge", ridge, 0, 1e6)
        fit = FitSettings(ridge, allow_negative)
        data, (fixed, parts, confounds) = read_data_and_models(
            rdms, [models, components, controls], square_model, select
        )
        method = checked_methods(group_method(settings.method, data.subjects))[0]
        settings = replace(settings, method=method)
        check_distances(data, fixed, settings)
        _check(data, fixed, parts, settings, fit)
        check_controls([settings.method], bool(confounds.names))
        data = with_shared_regions(data)
        _report_gaps(data, fixed, parts)
        warn_of_data(data, methods_in_use(data, settings.method))
        with Progress("Testing regions", len(data.regions)) as progress:

            def test(region: str) -> RegionRows:
                rows = region_rows(data, region, fixed, parts, confounds, settings, fit)
                progress.advance()
                return rows

            regions = parallel_map(test, data.regions)
        model_rows = corrected([each.models for each in regions], MODEL_TESTS, settings)
        pair_rows = corrected([each.pairs for each in regions], ["p"], settings)
        degenerate = max(each.degenerate for each in regions)
        _report_undefined(model_rows, degenerate, settings)
        smallest_p, underpowered = _report_smallest_p(model_rows, pair_rows, len(regions), settings)
        used = {
            **asdict(settings),
            **asdict(fit),
            "subjects": [subject.name for subject in data.subjects],
            "n_conditions": len(data.conditions),
            "components": parts.names,
            "controls": list(confounds.names),
            "personal_models": [*fixed.personal, *parts.personal, *confounds.personal],
            "square_model": square_model,
            "degenerate_draws": degenerate,
            "underpowered": underpowered,
            "smallest_p": smallest_p,
            "rdms": {each.name: each.provenance.get("settings", {}) for each in data.subjects},
        }
        record = provenance("group", used)
        scores = [row for each in regions for row in each.subjects]
        return GroupResult(
            _table(MODEL_COLUMNS, model_rows, record),
            _table(PAIR_COLUMNS, pair_rows, record),
            Table(("rdm", "region", "model", "score", "score_partial"), scores, record),
            record,
            data,
            fixed,
        )


def _table(columns: tuple[str, ...], rows: list[Row], record: dict[str, Any]) -> Table:
    return Table(
        columns, [tuple(row.get(name, np.nan) for name in columns) for row in rows], record
    )


def _check(
    data: Data, fixed: Models, parts: Models, settings: GroupSettings, fit: FitSettings
) -> None:
    first = data.subjects[0].origin
    if len(data.subjects) < (3 if parts.names else 2):
        raise InputError(
            f"{first}: a group needs at least two subjects, and three with --fit; there "
            f"{'is only one subject' if len(data.subjects) == 1 else 'are two'}. "
            "To test a model in one subject, use `wuc compare --permutations`."
        )
    if not fixed.names and not parts.names:
        raise InputError("No model is given. Give at least one with --model.")
    if settings.method == PCM or MEASURES[settings.method].above_equal:
        raise InputError(
            f"--method {settings.method} has no noise ceiling. Use wuc, whose table also has the "
            "tests against equal distances, or another cosine or correlation."
        )
    by_conditions = settings.test in ("bootstrap-conditions", "bootstrap-both")
    if len(data.conditions) < LEAST_CONDITIONS + by_conditions:
        raise InputError(
            f"{first}: has {len(data.conditions)} conditions, too few for --test {settings.test}. "
            f"Give at least {LEAST_CONDITIONS + by_conditions}."
        )
    if parts.names:
        check_components(parts, fit)
        if MEASURES[settings.method].whitening != "own" or FITTED in fixed.names:
            raise InputError(f"--fit needs a whitened --method, and no model named {FITTED}.")
    if by_conditions and len(data.conditions) < 20:
        warn("With under 20 conditions, the bootstrap over conditions is rough and conservative.")


def _report_gaps(data: Data, fixed: Models, parts: Models) -> None:
    counts = []
    for region in data.regions:
        held = [index for index, _, _ in region_rdms(data, region)]
        counts.append(len(held))
        if lacking := [s.name for index, s in enumerate(data.subjects) if index not in held]:
            outcome = f"is tested on the other {len(held)}" if len(held) > 1 else "is n/a"
            warn(f"{listing(lacking, 6)}: no distances in {region}, which {outcome}.")
    if max(counts) < 2:
        raise InputError(
            f"{data.subjects[0].origin}: no region is in two subjects' RDMs. They have "
            f"{listing(data.regions)}. Give a region the same mask name or label in every subject."
        )
    if any(np.isnan(models.distances).any() for models in (fixed, parts)):
        note("Cells that any model lacks are left out for all models, so that scores compare.")
    people = [subject_of(rdms.path) for rdms in data.subjects if rdms.path]
    if repeated := sorted(
        {f"sub-{label}" for label in people if label and people.count(label) > 1}
    ):
        warn(f"{listing(repeated)}: has several RDMs, but each counts as a subject of its own.")
    seen: dict[bytes, str] = {}
    for rdms in data.subjects:
        if (twin := seen.setdefault(rdms.distances.tobytes(), rdms.origin)) != rdms.origin:
            warn(f"{twin} and {rdms.origin} hold the same distances, but count as two subjects.")
    for key in ("noise", "estimator", "remove_mean", "transform"):
        values = {str(rdms.provenance.get("settings", {}).get(key)) for rdms in data.subjects}
        if len(values) > 1:
            warn(f"The subjects' RDMs differ in {key}: {listing(sorted(values))}.")


def _report_smallest_p(
    models: list[Row], pairs: list[Row], n_regions: int, settings: GroupSettings
) -> tuple[float | None, bool]:
    """The smallest one-sided p of a test of signs, and whether correction puts it above alpha."""
    if settings.test not in ("wilcoxon", "sign-flip"):
        return None, False
    n_subjects = min((row["n"] for row in models if row["n"] > 1), default=2)
    most = settings.resamples if settings.test == "sign-flip" else 2**1000
    one_sided, two_sided = (1 / min(2**count, most) for count in (n_subjects, n_subjects - 1))
    note(
        f"With {n_subjects} subjects, the smallest p of --test {settings.test} is "
        f"{one_sided:.2g} one-sided and {two_sided:.2g} two-sided, before correction."
    )
    least = max(one_sided, two_sided * bool(pairs))
    if settings.correction == "holm":
        families = n_regions if settings.correct_over == "region" else 1
        least = max(one_sided * len(models), two_sided * len(pairs)) / families
    if least > settings.alpha:
        more = ", more --resamples" * (most < 2**n_subjects)
        warn(
            f"With {n_subjects} subjects, --test {settings.test} cannot give a corrected p under "
            f"{min(least, 1):.2g} in every family of tests, whatever the data. Use --test t{more}, "
            "or fewer models."
        )
    return one_sided, bool(least > settings.alpha)


def _report_undefined(rows: list[Row], degenerate: int, settings: GroupSettings) -> None:
    if degenerate:
        note(
            f"Up to {counted(degenerate, 'bootstrap draw')} of {settings.resamples:,} are "
            "degenerate "
            "and left out: too few distinct conditions or subjects, or a model without variation."
        )
    tested = [row for row in rows if "mean" in row]
    if all(np.isnan(row["mean_vs_equal"]) for row in tested):
        note(f"Equal distances have no score by {settings.method}, so the lead over them is n/a.")
    elif any(row["p_vs_equal"] == row["p_partial"] < 1 for row in tested):
        note("p_vs_equal is never put below p_partial, since noise alone gives a small lead.")
    if flat := dict.fromkeys(row["model"] for row in tested if np.isnan(row["mean_partial"])):
        note(f"The partial WUC is n/a for {listing(flat)}: its distances are all equal.")
    if untestable := dict.fromkeys(row["model"] for row in tested if np.isnan(row["p"])):
        warn(f"p is n/a for {listing(untestable)}: its score is undefined, or does not vary.")
