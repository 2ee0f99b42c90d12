"""Unbiased distances from pairs of trials, for conditions that are scattered over runs."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.pairs import moment_to_distances


def paired_trial_distances(rows: Array, errors: TrialErrors) -> Array:
    """(…, D) distances from stacked (…, rows, P) patterns, prewhitened and divided by √P.

    d_ij = G_ii + G_jj − 2·G_ij, where G_ij is the mean of x_a·x_b over all trials a of i and b of
    j that lie in different runs. The mean of all trials must have been subtracted, since a pattern
    that they share would add variance.
    """
    size = errors.n_conditions
    sums = np.zeros((*rows.shape[:-2], size, rows.shape[-1]))
    within_runs = np.zeros((*rows.shape[:-2], size, size))
    for run in errors.run_rows:
        held = errors.row_conditions[run]
        run_sums = rows[..., run, :] * errors.row_counts[run, None]
        sums[..., held, :] += run_sums
        within_runs[..., held[:, None], held] += run_sums @ run_sums.mT
    moment = (sums @ sums.mT - within_runs) * errors.pair_shares
    return np.where(errors.estimable, moment_to_distances(moment), np.nan)
