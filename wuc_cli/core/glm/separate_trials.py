"""Least squares separate (LSS): each trial's beta from a model of its own, without fitting each.

Trial j's model has its regressor x_j, the other trials summed by condition, and the nuisance. That
spans the ordinary design X and one more direction, u_j, the part of x_j that X leaves. With a tilde
for what is whitened, c the trial's condition, and ũ_j the part of x̃_j that X̃ leaves,

    β_j = h_jᵀỹ,    h_j = X̃⁺_c + (1 − X̃⁺_c·x̃_j) · ũ_j / ‖ũ_j‖²

As in nilearn, each model has its own ρ, from its OLS residuals r − u_j·u_jᵀr for a u_j of length 1.
The residuals that are returned are those of X.
"""

from dataclasses import replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.glm.autoregression import (
    STEPS,
    BlockFit,
    LinearModel,
    coefficient_steps,
    lag_products,
    neighbour_sums,
    whiten,
)

_DEPENDENT = 1e-7  # the share of a regressor's length under which others explain all of it


class SeparateTrials(LinearModel):
    """(T, J) regressors of `trials`, each with its condition's number in `condition_of`, (J,).

    `inseparable` marks the trials whose own model cannot tell them from its other regressors.
    """

    block_values = 2**19  # more, so that many voxels share each ρ

    def __init__(
        self, trials: Array, condition_of: Array, nuisance: Array, *, autoregressive: bool
    ) -> None:
        members = condition_of[:, None] == np.arange(condition_of.max() + 1)
        conditions = trials @ members
        super().__init__(conditions, nuisance, autoregressive=autoregressive)
        self.n_betas, self._condition_of = trials.shape[1], condition_of
        self._trials = trials
        self._has_others = members.sum(0)[condition_of] > 1
        rest = trials - self.basis @ (self.basis.T @ trials)
        lengths = np.linalg.norm(rest, axis=0)
        others = conditions[:, condition_of] - trials
        smaller = np.minimum(*(np.linalg.norm(part, axis=0) for part in (trials, others)))
        self.inseparable = self._has_others & (lengths <= _DEPENDENT * smaller)
        self._directions = rest / np.where(self._has_others & (lengths > 0), lengths, np.inf)
        self._direction_neighbours = neighbour_sums(self._directions)
        self._direction_lags = lag_products(self._directions)[1]
        self._filters: dict[int, Array] = {}

    def fit(self, series: Array) -> BlockFit:
        by_voxel = series.T.copy()
        weights, residuals = self._least_squares(series)
        steps = self._trial_steps(residuals)
        betas = np.empty(steps.shape)
        # A voxel's trials have only a few different ρ, so all trials are filtered with each.
        lowest, highest = steps.min(1), steps.max(1)
        for step in range(lowest.min(), highest.max() + 1):
            if len(voxels := np.flatnonzero((lowest <= step) & (step <= highest))):
                filtered = by_voxel[voxels] @ self._filter(step)
                betas[voxels] = np.where(steps[voxels] == step, filtered, betas[voxels])
        return replace(self._finish(weights, residuals), betas=betas.T)

    def _trial_steps(self, residuals: Array) -> Array:
        """(n, J) steps of ρ in each trial's model, from the (T, n) OLS residuals of X."""
        if not self.autoregressive:
            return np.zeros((residuals.shape[1], self.n_betas), int)
        squares, lagged = (sums[:, None] for sums in lag_products(residuals))
        shares = residuals.T @ self._directions
        overlap = residuals.T @ self._direction_neighbours - shares * self._direction_lags
        return coefficient_steps(squares - shares**2, lagged - shares * overlap, len(residuals))

    def estimators(self, coefficient: float) -> Array:
        basis, trials = whiten(self.basis, coefficient), whiten(self._trials, coefficient)
        inverse = self._solve(basis.T, coefficient)
        ordinary = (self._to_betas @ inverse)[self._condition_of].T
        rest = trials - basis @ (inverse @ trials)
        energies = np.where(self._has_others, (rest**2).sum(0), np.inf)
        return np.asarray(ordinary + rest * (1 - (ordinary * trials).sum(0)) / energies)

    def _filter(self, step: int) -> Array:
        """WᵀHᵀ, (T, J), which gives the betas from the series as they are."""
        if step not in self._filters:
            reversed_in_time = self.estimators(step / STEPS)[::-1]
            self._filters[step] = whiten(reversed_in_time, step / STEPS)[::-1].copy()
        return self._filters[step]
