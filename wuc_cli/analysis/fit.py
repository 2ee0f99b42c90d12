"""`wuc fit`: weighted sums of component models."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from wuc_cli.analysis.compare import warn_of_data
from wuc_cli.analysis.models.matching import Data, Models, RdmInputs, owner_of, read_data_and_models
from wuc_cli.analysis.subjects import region_rdms, with_shared_regions
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison import fitting
from wuc_cli.core.comparison.fitting import FitSettings, Moments
from wuc_cli.core.results import Table
from wuc_cli.errors import InputError, listing
from wuc_cli.job import job
from wuc_cli.record import note, provenance, warn
from wuc_cli.settings import CrossValidation, check_choice, check_range, check_seed
from wuc_cli.threads import parallel_map

_COLUMNS = ("rdm", "region", "component", "weight", "contribution", "wuc_cv")


def fit_components(
    rdms: RdmInputs,
    components: RdmInputs,
    *,
    ridge: float = 0.0,
    allow_negative: bool = False,
    cv: CrossValidation = "auto",
    square_model: bool = False,
    select: Sequence[str] = (),
    seed: int = 0,
    threads: int | None = None,
) -> Table:
    """Fit each RDM as a weighted sum of component models.

    The rows describe the fit, and are not for a t test. `compare_group` tests such a sum.

    Parameters
    ----------
    rdms : path, RdmSet, or a list of them
        The data RDMs. A path may hold wildcards.
    components : path, RdmSet, or a list of them
        The models to sum. A path may hold wildcards, and `{subject}` for each subject's own file.
    ridge : float
        The penalty on each weight, as a share of its component's whitened energy.
    allow_negative : bool
        Whether weights may be negative.
    cv : {"auto", "subjects", "conditions", "none"}
        What the scores are crossvalidated over.
    square_model : bool
        Whether the models hold plain distances, which are then squared.
    select : sequence of str
        The conditions to keep, in which `*` is a wildcard. By default, all.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.

    Returns
    -------
    Table
        The columns `rdm`, `region`, `component`, `weight`, `contribution` and `wuc_cv`. The last is
        the WUC of the whole sum on held-out data. `contribution` is how much such a WUC falls
        without that component, when equal distances may stand in for it.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01")
    >>> wuc.fit_components(rdms, "sample_data/models/*.tsv").column("component")
    ['animacy', 'category', 'size']
    """
    with job(threads):
        check_range("--ridge", ridge, 0, 1e6)
        check_choice("--cv", cv, get_args(CrossValidation))
        check_seed(seed)
        data, (models,) = read_data_and_models(rdms, [components], square_model, select)
        settings = FitSettings(ridge, allow_negative)
        check_components(models, settings)
        data = with_shared_regions(data)
        cv = _chosen_cv(data, cv)
        warn_of_data(data, ["wuc"])
        note(
            "These rows describe the fit, and are not for a t test: weights are chosen to fit, and "
            "crossvalidated scores depend on one another. To test the sum, use `wuc group --fit`; "
            "to test one component, use the partial WUC with the others as --control."
        )
        by_region = parallel_map(
            lambda region: _fit_region(data, region, models, settings, cv, seed), data.regions
        )
        fits = dict(zip(data.regions, by_region, strict=True))
        rows = [
            (subject.name, region, name, *values)
            for index, subject in enumerate(data.subjects)
            for region in subject.regions
            for name, values in zip(models.names, fits[region][index].tolist(), strict=True)
        ]
        if any(np.isnan(row[3]) for row in rows):
            note("Weights are n/a for an empty RDM, or where its cells cannot tell them apart.")
        if cv != "none" and any(np.isnan(row[5]) > np.isnan(row[3]) for row in rows):
            note(f"Scores are n/a in regions with too few {cv} to crossvalidate over.")
        used = {"ridge": ridge, "allow_negative": allow_negative, "cv": cv, "seed": seed}
        return Table(_COLUMNS, rows, provenance("fit", {**used, "square_model": square_model}))


def check_components(models: Models, settings: FitSettings) -> None:
    if not models.names:
        raise InputError("No component is given. Give at least one with --model.")
    for version in models.versions:
        shared = ~np.isnan(version.distances).any(0)
        if not shared.all():
            note(f"{(~shared).sum()} cells that some component lacks are left out of the fit.")
        vectors = version.distances[:, shared]
        collinear = fitting.collinear_components(vectors @ vectors.T)
        if collinear.any() and not settings.ridge:
            raise InputError(
                f"{listing(np.array(version.origins)[collinear])}: these components are collinear, "
                "so their weights are not determined. Leave one out, or add --ridge."
            )


def _chosen_cv(data: Data, cv: CrossValidation) -> CrossValidation:
    least = 2 * fitting.LEAST_FOLD_CONDITIONS
    possible = {"subjects": len(data.subjects) > 1, "conditions": len(data.conditions) >= least}
    if cv == "auto":
        cv = (
            "subjects"
            if possible["subjects"]
            else "conditions"
            if possible["conditions"]
            else "none"
        )
        note(
            f"Scores are n/a: crossvalidation needs 2 subjects or {least} conditions."
            if cv == "none"
            else f"Scores are crossvalidated over {cv}."
        )
    labels = list(filter(None, (owner_of(rdms).label for rdms in data.subjects)))
    if cv == "subjects" and len(set(labels)) < len(labels):
        warn(
            "Several RDMs have one subject's label, and help to predict each other, which inflates "
            "wuc_cv. Use --cv conditions, or `wuc group --fit --pool-sessions`."
        )
    if cv == "conditions" and possible[cv]:
        note(
            "wuc_cv comes from subsets of the conditions, in which every model scores higher "
            "than it does in all conditions: do not compare it with the scores of `wuc compare`."
        )
    if not possible.get(cv, True):
        raise InputError(
            f"{data.subjects[0].origin}: --cv {cv} needs at least "
            f"{2 if cv == 'subjects' else least} {cv}. Give more, or choose another --cv."
        )
    return cv


def _fit_region(
    data: Data, region: str, models: Models, settings: FitSettings, cv: str, seed: int
) -> Array:
    """(subjects, components, 3): weight, contribution and score."""
    size = len(models.names)
    fits = np.full((len(data.subjects), size, 3), np.nan)
    # Any component helps to fit the mere fact that conditions differ. So contributions are judged
    # with equal distances among the components, unless these already add up to them.
    with_equal = [np.vstack([v.distances, np.ones(v.distances.shape[1])]) for v in models.versions]
    complete = (components[:, ~np.isnan(components).any(0)] for components in with_equal)
    add_up = all(fitting.collinear_components(known @ known.T)[-1] for known in complete)
    given = np.arange(size)
    widened = given if add_up else np.arange(size + 1)
    subsets = [given, widened, *(np.delete(widened, i) for i in given if len(widened) > 1)]
    moments: dict[int, Moments] = {}
    for index, distances, errors in region_rdms(data, region):
        components = with_equal[index if models.by_subject else 0]
        if not (own := fitting.moments_of(distances, components, errors)):
            continue
        moments[index] = own
        if settings.ridge or not fitting.collinear_components(own.only(given).gram).any():
            fits[index, :, 0] = fitting.fit_weights(own.only(given), settings)
        if cv == "conditions":
            folds = fitting.condition_folds(distances, components, errors, seed)
            parts = ([(a.only(kept), b.only(kept)) for a, b in folds] for kept in subsets)
            scores = np.array([fitting.scores_over_folds(part, settings) for part in parts])
            fits[index, :, 1:] = _contributions(scores)
    if cv == "subjects" and moments:
        groups = ([each.only(kept) for each in moments.values()] for kept in subsets)
        scores = np.array([fitting.scores_over_subjects(group, settings) for group in groups])
        for index, own_scores in zip(moments, scores.T, strict=True):
            fits[index, :, 1:] = _contributions(own_scores[:, None])
    return fits


def _contributions(scores: Array) -> Array:
    """From each fold's scores of the given sum, the widened one, and that less each component."""
    scores = scores[:, ~np.isnan(scores[0])]
    if not scores.size:
        return np.array(np.nan)
    # A sum that predicts no distance at all in a fold explains nothing there.
    given, widened, *without = np.nan_to_num(scores).mean(1)
    return np.array([(widened - reduced, given) for reduced in without or [0]])
