"""Regressors that were fitted across runs, which correlate the runs' betas.

The bias of a distance with contrast c is the mean over runs m ≠ n of cᵀCov(b_m, b_n)c. With X_m a
run's rows of the design and r_m its residuals, b_m + X_m⁺r_m are the betas of a separate fit of
that run, which are independent of the other runs'.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_rank
from wuc_cli.core.results import positions_of
from wuc_cli.errors import InputError
from wuc_cli.loading.checks.weak_betas import find_weak_betas
from wuc_cli.record import note, warn
from wuc_cli.sources.first_level import Design, FirstLevel, Fit, Run

# Biases as shares of a distance's noise variance in one run. The limit on their mean falls with
# the square root of the number of conditions, as the standard error of the mean distance does.
_MEAN_LIMIT, _SINGLE_LIMIT = 0.03, 0.1
_BEARABLE = 2  # up to this many times the limits, a bias that cannot be removed is only warned of


def separate_runs(level: FirstLevel) -> FirstLevel:
    """The first level, with runs to be fitted apart wherever their shared regressors matter."""
    fits = [run.share.fit for run in level.runs if run.share]
    joint = [fit for fit in dict.fromkeys(fits) if fits.count(fit) > 1 and _links_runs(level, fit)]
    if not joint:
        return level
    bias = _relative_bias(level)
    if not len(bias):
        return level
    mean, largest = bias.mean(), np.abs(bias).max()
    excess = max(
        abs(mean) * np.sqrt(len(level.conditions) - 1) / _MEAN_LIMIT, largest / _SINGLE_LIMIT
    )
    cause = (
        f"{joint[0].path}: regressors that are shared across runs bias the distances by "
        f"{mean:.2%} of one run's noise variance on average, and by {largest:.1%} at most"
    )
    if excess <= 1:
        note(f"{cause}, which is negligible.")
        return level
    if all(run.residuals and not run.residuals.voxelwise_whitened for run in level.runs):
        note(f"{cause}. To remove this, each run is fitted apart, from its betas and residuals.")
        runs = (
            _separated(run) if run.share and run.share.fit in joint else run for run in level.runs
        )
        return replace(level, runs=tuple(runs))
    problem = (
        f"{cause}. Fit each run apart, or give each run its own copy of those regressors. With "
        "the fit's residuals, wuc removes the bias itself (from 3dREMLfit it needs -Rerrts, not "
        f"-Rwherr). {level.more_noise}"
    )
    if excess > _BEARABLE:
        raise InputError(problem)
    warn(problem)
    return level


def _links_runs(level: FirstLevel, fit: Fit) -> bool:
    parts = [run.share.matrix.any(0) for run in level.runs if run.share and run.share.fit is fit]
    return bool(np.sum(parts, 0).max() > 1)


def _relative_bias(level: FirstLevel) -> Array:
    """Each estimable distance's bias, over its noise variance in one run."""
    size = len(level.conditions)
    weights, spreads, present = [], [], []
    for run, weak in zip(level.runs, find_weak_betas(level), strict=True):
        share, held = run.share, np.zeros((size, len(run.betas)))
        conditions = positions_of([beta.condition for beta in run.betas], level.conditions)
        held[conditions, np.arange(len(run.betas))] = ~weak
        held /= np.maximum(held.sum(1, keepdims=True), 1)
        weights.append(held)
        present.append(np.outer(held.any(1), held.any(1)))
        spreads.append(held @ share.fit.covariance[list(share.columns)] if share else None)

    def distance_terms(first: int, second: int) -> Array:
        one, other = level.runs[first].share, level.runs[second].share
        if not (one and other and one.fit is other.fit):
            return np.zeros((size, size))
        moment = spreads[first][:, list(other.columns)] @ weights[second].T  # type: ignore[index]
        return np.add.outer(np.diag(moment), np.diag(moment)) - moment - moment.T

    variances = [distance_terms(index, index) for index in range(len(level.runs))]
    bias, variance = np.zeros((2, size, size))
    for first, second in combinations(range(len(level.runs)), 2):
        both = present[first] & present[second]
        bias += both * distance_terms(first, second)
        variance += both * (variances[first] + variances[second]) / 2
    estimable = np.triu(variance > 0, 1)
    return bias[estimable] / variance[estimable]


def _separated(run: Run) -> Run:
    share, residuals = run.share, run.residuals
    if not (share and residuals):
        return run
    active = np.flatnonzero(share.matrix.any(0))
    columns = tuple(np.searchsorted(active, share.columns).tolist())
    design = Design(share.fit.path, share.matrix[:, active], columns)
    return replace(
        run,
        design=design,
        covariance=None,
        dof=len(design.matrix) - design_rank(design.matrix) - share.n_filtered,
        residuals=replace(residuals, refit=design),
    )
