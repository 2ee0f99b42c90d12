"""Patterns and their errors for `--pairing trials` and `--distance correlation`.

A run may hold few of the conditions, so neither keeps an array of runs × conditions × voxels.
"""

from collections.abc import Callable, Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.mean_errors import SAME_RUN, MeanErrors
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.pairs import to_pairs
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.loading.betas import RunBetas
from wuc_cli.loading.checks.uneven_bias import warn_of_uneven_design
from wuc_cli.record import note, warn
from wuc_cli.sources.first_level import FirstLevel
from wuc_cli.sources.naming import merging_advice

_MANY_MISSING = 0.1


def suggest_other_distances(level: FirstLevel, present: Array) -> None:
    """Speak up where pairing runs loses many distances, given which conditions the runs hold."""
    repeated = present[:, present.sum(0) >= 2].astype(np.float32)
    if repeated.shape[1] < 2 or repeated.all():
        return
    lost = float((to_pairs(repeated.T @ repeated) < 2).mean())
    cure = "Add --pairing trials, which needs only that each condition appears in two runs."
    if lost == 1:
        raise InputError(
            f"{level.origin}: no two runs share a pair of conditions, so there is no distance. "
            + cure
        )
    if lost >= _MANY_MISSING:
        warn(
            f"{level.origin}: the conditions are scattered over the runs, so {lost:.0%} of the "
            f"pairs share fewer than two runs, and have no distance. {cure}"
        )


def trial_errors(level: FirstLevel, counts: Array, blocks: Sequence[Array]) -> TrialErrors:
    """From (M, K) trial counts, and each run's Σ_K of the conditions that it holds."""
    errors = TrialErrors.of(counts, blocks)
    if not errors.estimable.any():
        advice = merging_advice(level.conditions)
        raise InputError(
            f"{level.origin}: fewer than two conditions appear in two runs, so there is no "
            "unbiased distance. For items that are shown only once, use --distance correlation. "
            "Otherwise give a condition the same name in every run, with "
            f"{advice or '--rename.'}"
        )
    if rare := np.array(level.conditions)[~errors.repeated].tolist():
        warn(
            f"The distances of {counted(len(rare), 'condition')} are n/a, because a condition "
            f"must appear in two runs: {listing(rare)}."
        )
    return errors


def mean_errors(
    level: FirstLevel, present: Array, blocks: Sequence[Array], keep_same_run: bool
) -> MeanErrors:
    """From the (M, K) conditions that runs hold, and each run's Σ_K of these."""
    n_runs = present.sum(0)
    held = n_runs > 0
    sigma_k = np.diag(~held).astype(float)
    for in_run, block in zip(present, blocks, strict=True):
        sigma_k[np.ix_(in_run, in_run)] += block / np.outer(n_runs[in_run], n_runs[in_run])
    if held.sum() < 2:
        raise InputError(f"{level.origin}: has betas for under two conditions. Give at least two.")
    if absent := np.array(level.conditions)[~held].tolist():
        warn(f"No run has a usable beta of {listing(absent)}, whose distances are n/a.")
    only_run = np.where(n_runs == 1, present.argmax(0), -1)
    without, with_all = (
        MeanErrors.of(sigma_k, held, runs) for runs in (only_run, np.full(len(held), -1))
    )
    n_same_run = without.n_left_out
    errors = with_all if keep_same_run or not without.estimable.any() else without
    reason = "items that are close in time share noise, which passes for similarity"
    if n_same_run and errors is without:
        note(
            f"{counted(n_same_run, 'distance')} between items that are shown in one and the same "
            f"run only are n/a, because {reason}. --keep-same-run keeps them."
        )
    elif n_same_run:
        warn(
            f"{level.origin}: {counted(n_same_run, 'distance')} are between {SAME_RUN}, "
            f"or from one set of betas. Within a run, {reason}. Unless each subject had another "
            "random order, that can look like a model's structure."
        )
    elif keep_same_run:
        note("--keep-same-run has no effect, since no two items are confined to the same run.")
    warn_of_uneven_design(level, errors, present[:, n_runs > 1])
    return errors


def stacked_patterns(
    betas: Sequence[RunBetas],
    values_of: Callable[[RunBetas], Array],
    errors: ErrorStructure,
    n_voxels: int,
    precision: type,
) -> Array:
    """(1, rows, P): each run's means less the mean of all trials, or for correlations (1, K, P)."""
    if isinstance(errors, TrialErrors):
        rows: Array = np.empty((len(errors.row_counts), n_voxels), precision)
        total = np.sum([_trials(run, values_of(run)).sum(0, dtype=float) for run in betas], 0)
        for run, place in zip(betas, errors.run_rows, strict=True):
            rows[place] = run.held_means(values_of(run)) - total / errors.counts.sum()
        return rows[None]
    n_runs = np.sum([run.counts > 0 for run in betas], 0)
    means = np.zeros((errors.n_conditions, n_voxels))
    for run in betas:
        held = run.counts > 0
        means[held] += run.held_means(values_of(run)) / n_runs[held, None]
    return means[None]


def _trials(run: RunBetas, values: Array) -> Array:
    return values[run.condition_of >= 0]


def spread_within_run(run: RunBetas, values: Array) -> Array:
    """How a run's trials deviate from their mean, which is the same if its noise changes sign."""
    trials = _trials(run, values)
    return trials - trials.mean(0, dtype=float)
