"""The generalised least-squares fit of one pattern a condition to several runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure


@dataclass(frozen=True)
class RunFit:
    """`mean` (K, P) has the covariance `mean_covariance` ⊗ Σ_P. `deviations` (rows, P) are what is
    left of the runs' white contrasts; their scatter is Wishart with `dof`, around Σ_P."""

    mean: Array
    mean_covariance: Array
    deviations: Array
    dof: int


def _stacked(errors: ErrorStructure, runs: Sequence[int]) -> tuple[Array, int]:
    design = np.vstack([errors.run_whiteners[run] for run in runs])
    return design, int(np.linalg.matrix_rank(design, rtol=1e-8)) if design.size else 0


def deviation_dof(errors: ErrorStructure, runs: Sequence[int]) -> int:
    if not runs:
        return 0
    design, rank = _stacked(errors, runs)
    return len(design) - rank


def fit_runs(patterns: Array, errors: ErrorStructure, runs: Sequence[int]) -> RunFit:
    """Fit the (…, runs, K, P) patterns of the given runs, allowing each run its own mean."""
    design, rank = _stacked(errors, runs)
    whiteners = (errors.run_whiteners[run] for run in runs)
    contrasts = np.concatenate([w @ patterns[..., i, :, :] for i, w in enumerate(whiteners)], -2)
    inverse = np.linalg.pinv(design, rtol=1e-8)
    mean = inverse @ contrasts
    return RunFit(mean, inverse @ inverse.T, contrasts - design @ mean, len(design) - rank)


def first_deviation(errors: ErrorStructure, runs: Sequence[int]) -> Array:
    """The (M, K) weights of the betas in the first row of these runs' `deviations`."""
    design, weights = _stacked(errors, runs)[0], np.zeros(errors.present.shape)
    row = np.eye(1, len(design))[0] - design[0] @ np.linalg.pinv(design, rtol=1e-8)
    for run in runs:
        shares, row = np.split(row, [len(errors.run_whiteners[run])])
        weights[run] = shares @ errors.run_whiteners[run]
    return weights


def other_runs(n_runs: int, left_out: tuple[int, int]) -> list[int]:
    return [run for run in range(n_runs) if run not in left_out]
