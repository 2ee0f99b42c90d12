"""V where trials are paired.

With S^m the noise covariance of run m's sums over trials, and N_ij the number of ordered pairs of
trials in different runs, the second moment G has, without signal,

    Cov(G_ij, G_kl) = Σ_{m≠n} (S^m_ik·S^n_jl + S^m_il·S^n_jk) / (N_ij·N_kl)

and d_ij = G_ii + G_jj − 2·G_ij gives V, scaled to be Ξ∘Ξ in a complete design of equal runs.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.conjugate_gradients import conjugate_gradients
from wuc_cli.core.covariance.null_covariance import NullCovariance
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.pairs import moment_to_distances, pair_indices, to_laplacian, to_pairs, to_square

_BATCH_VALUES = 2**20


class TrialCovariance(NullCovariance):
    errors: TrialErrors

    def __init__(self, errors: TrialErrors) -> None:
        self.errors, self.n_products = errors, errors.n_runs * (errors.n_runs - 1)
        self._independent_solver = lru_cache(maxsize=2)(self._woodbury)

    @cached_property
    def _moment_variances(self) -> Array:
        """(K, K) the variance of each G_ij for independent trials, and half that of each G_ii."""
        errors = self.errors
        variances = np.zeros(errors.present.shape)
        variances[errors.present] = np.concatenate([np.diag(b) for b in errors.sum_blocks])
        products = np.outer(variances.sum(0), variances.sum(0)) - variances.T @ variances
        return products * errors.pair_shares**2 * (self.n_products / 2)

    def multiply(self, vectors: Array) -> Array:
        """V·x for each row of (n, D)."""
        errors = self.errors
        weights = to_laplacian(vectors * errors.estimable)
        if errors.independent_trials:
            return moment_to_distances(2 * weights * self._moment_variances) * errors.estimable
        weights *= errors.pair_shares
        products = errors.sum_covariance @ weights @ errors.sum_covariance
        for rows, block in zip(errors.run_rows, errors.sum_blocks, strict=True):
            held = errors.row_conditions[rows]
            within = ..., held[:, None], held
            products[within] -= block @ weights[within] @ block
        products *= errors.pair_shares
        return self.n_products * moment_to_distances(products) * errors.estimable

    def dense(self) -> Array:
        n_pairs = len(self.errors.estimable)
        step = max(1, _BATCH_VALUES // self.errors.n_conditions**2)
        covariance = np.empty((n_pairs, n_pairs))
        for start in range(0, n_pairs, step):
            rows = covariance[start : start + step]
            rows[:] = self.multiply(np.eye(len(rows), n_pairs, start))
        return covariance

    def variances(self) -> Array:
        return np.diag(self.dense())

    def _woodbury(self, cell_bytes: bytes) -> Callable[[Array], Array]:
        """The inverse of V's block for independent trials, which takes O(K²) a vector.

        There V = diag(4·Var G_ij) + U·diag(Var G_ii)·Uᵀ, where U marks each pair's conditions.
        """
        cells, variances = np.frombuffer(cell_bytes, bool), self._moment_variances
        precisions = cells / np.where(cells, 4 * to_pairs(variances), 1)
        inner, own_variances = to_square(precisions), 2 * np.diag(variances)
        inner += np.diag(inner.sum(1) + 1 / np.where(self.errors.repeated, own_variances, 1))
        inverse, (first, second) = np.linalg.inv(inner), pair_indices(len(inner))

        def solve(vectors: Array) -> Array:
            effects = to_square(vectors * precisions).sum(-1) @ inverse
            return (vectors - effects[:, first] - effects[:, second]) * precisions

        return solve

    def solve_block(self, cells: Array, vectors: Array) -> Array:
        """(V[cells, cells])⁻¹·x; x and the result are 0 outside `cells`."""
        if_independent = self._independent_solver(cells.tobytes())
        if self.errors.independent_trials:
            return if_independent(vectors)
        return conjugate_gradients(lambda x: self.multiply(x) * cells, if_independent, vectors)
