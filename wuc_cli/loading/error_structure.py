"""The error structure of a first level: which runs hold which conditions, and with what Σ_K."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.loading.betas import RunBetas
from wuc_cli.loading.other_distances import mean_errors, suggest_other_distances, trial_errors
from wuc_cli.record import note, warn
from wuc_cli.settings import SIGMA_K_KEYWORDS, RdmSettings
from wuc_cli.sources.first_level import FirstLevel
from wuc_cli.sources.naming import merging_advice
from wuc_cli.sources.run_designs import design_sigma_k, read_sigma_k

_WORTH_WEIGHTING = 1.2  # variance under equal weights, over that under the best


def check_runs(level: FirstLevel, n_runs: int, settings: RdmSettings) -> None:
    if n_runs < (2 if settings.crossvalidated else 1):
        alone = (
            " For one run alone, add --estimator biased or --distance correlation; the distances "
            "then hold the noise as well."
        )
        raise InputError(
            f"{level.origin}: has {counted(n_runs, 'run')} with two or more conditions, and "
            "crossvalidation needs at least 2 runs. Give the betas of all runs, each fitted apart."
            + alone
            * n_runs
        )


def build_errors(
    level: FirstLevel,
    betas: Sequence[RunBetas],
    kept: Sequence[Array | None],
    settings: RdmSettings,
) -> tuple[ErrorStructure, list[int], str]:
    """The error structure, the runs that it covers, and where Σ_K came from.

    `kept` marks each run's uncensored volumes, where they are known.
    """
    blank = [f"{beta.condition} in {beta.path}" for run in betas for beta in run.blank]
    if blank:
        note(f"Betas that are all zero or NaN are treated as missing: {listing(blank, 4)}.")
    least = 2 if settings.pairs_runs else 1
    covered = [index for index, run in enumerate(betas) if np.count_nonzero(run.counts) >= least]
    idle = [run.run for index, run in enumerate(betas) if index not in covered]
    if resting := [run.label for run in idle if not (run.betas or run.n_unselected)]:
        note(f"Run {listing(resting)} has no conditions, so it can only inform about the noise.")
    if lacking := [run.label for run in idle if run.label not in resting]:
        too_few = "under two conditions" if least == 2 else "no usable beta"
        warn(f"Run {listing(lacking)} has {too_few}, and adds to no distance.")
    check_runs(level, len(covered), settings)
    betas, kept = [betas[i] for i in covered], [kept[i] for i in covered]
    counts = np.array([run.counts for run in betas])
    present = counts > 0
    if not settings.pairs_runs:
        blocks, origin = _held_sigma_k(level, betas, kept, settings)
        if settings.pairing == "trials":
            return trial_errors(level, counts, blocks), covered, origin
        return mean_errors(level, present, blocks, settings.keep_same_run), covered, origin
    if settings.crossvalidated:
        suggest_other_distances(level, present)
    run_sigma_k, origin = _run_sigma_k(level, betas, kept, settings)
    if all(np.allclose(other, run_sigma_k[0], rtol=1e-12, atol=0) for other in run_sigma_k[1:]):
        run_sigma_k = run_sigma_k[:1]
    errors = ErrorStructure(np.array(run_sigma_k), present, settings.estimator, settings.weighting)
    _report_missing(level, errors, [run.run.label for run in betas])
    _suggest_weighting(errors)
    return errors, covered, origin


def _run_sigma_k(
    level: FirstLevel,
    betas: Sequence[RunBetas],
    kept: Sequence[Array | None],
    settings: RdmSettings,
) -> tuple[list[Array], str]:
    """Each run's K×K Σ_K, or one for all, and where they come from."""
    origin = _sigma_k_origin(level, betas, settings)
    if origin == "design":
        matrices = [np.eye(len(level.conditions)) for _ in betas]
        for matrix, run, block in zip(matrices, betas, _design_blocks(betas, kept), strict=True):
            matrix[np.ix_(run.counts > 0, run.counts > 0)] = block
    elif origin == "trial counts":
        variances = 1 / np.maximum([run.counts for run in betas], 1)
        are_alike = (variances == variances[0]).all()
        matrices = list(map(np.diag, variances[:1] if are_alike else variances))
    else:
        matrices = [_given_sigma_k(level, settings)]
    return matrices, "data" if settings.sigma_k == "data" else origin


def _held_sigma_k(
    level: FirstLevel,
    betas: Sequence[RunBetas],
    kept: Sequence[Array | None],
    settings: RdmSettings,
) -> tuple[list[Array], str]:
    """Each run's Σ_K of only the conditions that it holds, and where they come from."""
    origin = _sigma_k_origin(level, betas, settings)
    if origin == "design":
        return _design_blocks(betas, kept), origin
    if origin == "trial counts":
        return [np.diag(1 / run.counts[run.counts > 0]) for run in betas], origin
    given = _given_sigma_k(level, settings)
    if origin != "identity" and np.linalg.eigvalsh(given)[0] < -1e-9 * given.max():
        raise InputError(
            f"{settings.sigma_k}: has a negative eigenvalue. With these distances, the noise that "
            "conditions share matters too, so give their full covariance."
        )
    return [given[np.ix_(run.counts > 0, run.counts > 0)] for run in betas], origin


def _sigma_k_origin(level: FirstLevel, betas: Sequence[RunBetas], settings: RdmSettings) -> str:
    choice = settings.sigma_k
    if choice not in SIGMA_K_KEYWORDS:
        return f"file {choice}"
    if choice == "identity":
        return "identity"
    if all(run.run.design or run.run.covariance is not None for run in betas):
        return "design"
    if choice == "design":
        raise InputError(
            f"{level.origin}: has no design to take Σ_K from. Give --design, one table per run."
        )
    if choice != "data" and any(run.counts.max() > 1 for run in betas):
        note("Trials are averaged within runs. With no design, Σ_K is 1 / the number of trials.")
    elif choice != "data":
        note("With no design and one beta per condition, Σ_K is the identity.")
    return "trial counts"


def _design_blocks(betas: Sequence[RunBetas], kept: Sequence[Array | None]) -> list[Array]:
    return [
        np.asarray(design_sigma_k(run.run, volumes, run.averaging[run.counts > 0]))
        for run, volumes in zip(betas, kept, strict=True)
    ]


def _given_sigma_k(level: FirstLevel, settings: RdmSettings) -> Array:
    if settings.sigma_k == "identity":
        return np.eye(len(level.conditions))
    warn_of_other_subjects(Path(settings.sigma_k), [level.origin])
    return read_sigma_k(Path(settings.sigma_k), level.conditions, level.unselected)


def _report_missing(level: FirstLevel, errors: ErrorStructure, labels: list[str]) -> None:
    absent = [
        f"{name} (run {listing(np.array(labels)[~held], 4)})"
        for name, held in zip(level.conditions, errors.present.T, strict=True)
        if not held.all()
    ]
    if not errors.estimable.any():
        advice = merging_advice(level.conditions)
        raise InputError(
            f"{level.origin}: no two runs share a pair of conditions, so there is no distance. "
            "For items that are each shown only once, use --distance correlation. Otherwise "
            f"give a condition the same name in every run; they are {listing(level.conditions)}. "
            + (f"If the numbers count trials or runs, add {advice}" if advice else "Use --rename.")
        )
    if absent:
        note(
            f"Some runs lack these conditions: {listing(absent, 6)}. Each pair uses the runs that "
            "hold both."
        )
    if not errors.estimable.all():
        rare = np.array(level.conditions)[errors.present.sum(0) < 2]
        warn(
            f"The result is n/a for {counted(int((~errors.estimable).sum()), 'distance')}, "
            "since fewer than two runs hold both "
            f"conditions{f' ({listing(rare)})' if len(rare) else ''}."
        )


def _suggest_weighting(errors: ErrorStructure) -> None:
    if errors.weighting != "equal" or errors.estimator != "unbiased" or len(errors.run_sigma_k) < 2:
        return
    variances = errors.run_variances[:, errors.estimable]
    precisions = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0)
    equal, best = (each.sum(0) ** 2 - (each**2).sum(0) for each in (variances, precisions))
    ratio = float(np.mean(equal * best / errors.products_per_pair[errors.estimable] ** 2))
    if ratio > _WORTH_WEIGHTING:
        note(
            "The runs differ much in precision: --weighting precision would lower the distances' "
            f"variance by about {1 - 1 / ratio:.0%}."
        )
