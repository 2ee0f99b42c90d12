"""What `wuc group` refuses, and what it says of its input and its tests."""

import numpy as np

from wuc_cli.analysis.compare import check_controls
from wuc_cli.analysis.fit import check_components
from wuc_cli.analysis.group.participants import Effect
from wuc_cli.analysis.group.sample import Sample
from wuc_cli.analysis.group.tables import FITTED, Row
from wuc_cli.analysis.models.matching import Data
from wuc_cli.core.comparison.fitting import FitSettings
from wuc_cli.core.comparison.measures import MEASURES, PCM
from wuc_cli.core.inference.contrasts import LEAST_CONDITIONS
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.record import note, warn
from wuc_cli.settings import GroupSettings


def check_group(
    sample: Sample, settings: GroupSettings, fit: FitSettings, differences: bool
) -> None:
    """`differences` says that an effect or a pair of regions is to be tested."""
    data, fixed, parts = sample.data, sample.models, sample.components
    first = data.subjects[0].origin
    if sample.size < (3 if parts.names else 2):
        raise InputError(
            f"{first}: a group needs at least two subjects, and three with --fit; there "
            f"{'is only one subject' if sample.size == 1 else 'are two'}. "
            "To test a model in one subject, use `wuc compare --permutations`."
        )
    if not fixed.names and not parts.names:
        raise InputError("No model is given. Give at least one with --model.")
    if settings.method == PCM or MEASURES[settings.method].above_equal:
        raise InputError(
            f"--method {settings.method} has no noise ceiling. Use wuc, whose table also has the "
            "tests against equal distances, or another cosine or correlation."
        )
    check_controls([settings.method], bool(sample.controls.names))
    if parts.names and (sample.is_paired or (differences and not fixed.names)):
        raise InputError(
            "--fit scores each subject with the weights of the others, so its scores cannot be "
            "tested with --minus, --effect or --compare-regions. Give fixed models with --model."
        )
    if parts.names and differences:
        note("The fitted model is not tested for an effect or between regions.")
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


def report_gaps(sample: Sample) -> None:
    data, counts = sample.data, []
    for region in data.regions:
        held = sample.members(region)
        counts.append(len(held))
        if lacking := [s.name for index, s in enumerate(sample.people) if index not in held]:
            outcome = f"is tested on the other {len(held)}" if len(held) > 1 else "is n/a"
            warn(f"{listing(lacking, 6)}: no distances in {region}, which {outcome}.")
    if max(counts) < 2:
        raise InputError(
            f"{data.subjects[0].origin}: no region is in two subjects' RDMs. They have "
            f"{listing(data.regions)}. Give a region the same mask name or label in every subject."
        )
    predictions = sample.models, sample.components, sample.controls
    if any(np.isnan(v.distances).any() for models in predictions for v in models.versions):
        note(
            "Cells that any model lacks are left out for all models, so that their scores can be "
            "compared."
        )


def report_design(sample: Sample, effect: Effect | None, settings: GroupSettings) -> None:
    if sample.is_paired:
        note(
            "Every score is that of the subject's RDM less that of the one in --minus. p and "
            "p_partial test for a rise; the columns that end in two_sided test for any change."
        )
    elif sample.models.personal or sample.components.personal:
        note(
            "The noise ceiling only bounds models that all subjects share. A subject's own model "
            "can exceed it."
        )
    if effect:
        note("The tables of models and pairs are of all subjects together, without covariates.")
    if effect and settings.test != "t":
        note(f"--test {settings.test} does not apply to the effect, which always has a t test.")


def report_mixtures(data: Data) -> None:
    """RDMs that are the same, or that were not made in the same way."""
    seen: dict[bytes, str] = {}
    for rdms in data.subjects:
        if (twin := seen.setdefault(rdms.distances.tobytes(), rdms.origin)) != rdms.origin:
            warn(f"{twin} and {rdms.origin} hold the same distances, but count as two subjects.")
    for key in ("noise", "estimator", "remove_mean", "transform"):
        values = {str(rdms.provenance.get("settings", {}).get(key)) for rdms in data.subjects}
        if len(values) > 1:
            warn(f"The subjects' RDMs differ in {key}: {listing(sorted(values))}.")


def report_smallest_p(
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


def report_undefined(
    rows: list[Row], degenerate: int, settings: GroupSettings, is_paired: bool
) -> None:
    if degenerate:
        note(
            f"Up to {counted(degenerate, 'bootstrap draw')} of {settings.resamples:,} are "
            "degenerate "
            "and left out: too few distinct conditions or subjects, or a model without variation."
        )
    tested = [row for row in rows if "mean" in row]
    if not is_paired and all(np.isnan(row["mean_vs_equal"]) for row in tested):
        note(f"Equal distances have no score by {settings.method}, so the lead over them is n/a.")
    elif any(row["p_vs_equal"] == row["p_partial"] < 1 for row in tested):
        note(
            "Noise alone gives a model a small lead over equal distances. So the p of that lead "
            "(p_vs_equal) is never put below the p of the partial WUC (p_partial)."
        )
    if flat := dict.fromkeys(row["model"] for row in tested if np.isnan(row["mean_partial"])):
        note(
            f"The partial WUC is n/a for {listing(flat)}: its distances are all equal, "
            "or any controls explain it."
        )
    if untestable := dict.fromkeys(row["model"] for row in tested if np.isnan(row["p"])):
        warn(f"p is n/a for {listing(untestable)}: its score is undefined, or does not vary.")
