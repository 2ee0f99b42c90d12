"""V, the covariance of the distances without signal, as an operator that needs no D×D matrix.

V is scaled so that it is Ξ∘Ξ in a complete design of equal runs. Vectors have all D pairs; those
that cannot be estimated have zero rows and columns.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.conjugate_gradients import conjugate_gradients
from wuc_cli.core.covariance.contrast_precision import ContrastPrecision, positive_diagonal
from wuc_cli.core.covariance.diagonal_terms import DiagonalTerms
from wuc_cli.core.covariance.error_structure import ErrorStructure, subset_whitener
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.pairs import (
    MANY_CONDITIONS,
    between_pairs,
    moment_to_distances,
    pairs_within,
    to_laplacian,
    to_pairs,
    to_square,
)

MAX_DENSE_PAIRS = 5050  # 101 conditions; 200 MB a matrix


def dense_pays(n_pairs: int, n_vectors: int) -> bool:
    """Whether building a D×D matrix costs less than iterating for each vector."""
    return n_pairs <= min(MAX_DENSE_PAIRS, max(300, 20 * n_vectors))


def hadamard_multiply(left: Array, right: Array, vectors: Array) -> Array:
    """(C·left·Cᵀ ∘ C·right·Cᵀ)·x in O(K³), through the Laplacian Cᵀ·diag(x)·C."""
    return moment_to_distances(left @ to_laplacian(vectors) @ right)


class NullCovariance:
    """V where all pairs of runs weigh the same: Σ_{m≠n} Ξ^m∘Ξ^n over the runs that hold a cell."""

    def __init__(self, errors: ErrorStructure) -> None:
        self.errors = errors
        self._unbiased = errors.estimator == "unbiased"
        self.n_products = errors.n_runs * (errors.n_runs - self._unbiased)
        products = np.maximum(errors.products_per_pair, 1)
        self._scale = errors.estimable * np.sqrt(self.n_products) / products

    @cached_property
    def average_precision(self) -> ContrastPrecision:
        return ContrastPrecision(self.errors.sigma_k)

    def _terms_of(self, run_noise: Sequence[Array]) -> list[tuple[float, Array, Array, Array]]:
        """(weight, conditions, Σ, Σ′) of each Hadamard product, from the runs' Σ_K or diagonals.

        Runs that hold the same conditions are pooled.
        """
        present = self.errors.present
        patterns, group_of = np.unique(present, axis=0, return_inverse=True)
        members = [np.flatnonzero(group_of.ravel() == group) for group in range(len(patterns))]
        sums = [np.sum([run_noise[run] for run in runs.tolist()], 0) for runs in members]
        terms = [
            (1.0 if g == h else 2.0, patterns[g] & patterns[h], sums[g], sums[h])
            for g in range(len(patterns))
            for h in range(g + 1)
        ]
        if self._unbiased:
            terms += [(-1.0, held, own, own) for held, own in zip(present, run_noise, strict=True)]
        return terms

    @cached_property
    def _terms(self) -> list[tuple[float, Array, Array, Array]]:
        """The terms, each with its cells in place of its conditions."""
        terms = self._terms_of(list(map(self.errors.sigma_k_of, range(self.errors.n_runs))))
        return [(weight, pairs_within(held), left, right) for weight, held, left, right in terms]

    @cached_property
    def _diagonal_terms(self) -> DiagonalTerms | None:
        """The same, where there are many conditions and each run's Σ_K is diagonal."""
        if self.errors.n_conditions < MANY_CONDITIONS:
            return None
        diagonals = [positive_diagonal(sigma_k) for sigma_k in self.errors.run_sigma_k]
        if any(diagonal is None for diagonal in diagonals):
            return None
        return DiagonalTerms(self._terms_of(list(np.array(diagonals) * self.errors.present)))

    def multiply(self, vectors: Array) -> Array:
        """V·x for each row of (n, D)."""
        if self.errors.averaged:
            sigma_k, cells = self.errors.sigma_k, self.errors.estimable
            return hadamard_multiply(sigma_k, sigma_k, vectors * cells) * cells
        if self._diagonal_terms:
            return self._diagonal_terms.multiply(vectors * self._scale) * self._scale
        scaled, total = vectors * self._scale, np.zeros(vectors.shape)
        for weight, cells, left, right in self._terms:
            total += weight * cells * hadamard_multiply(left, right, scaled * cells)
        return total * self._scale

    def run_xi(self, run: int) -> Array:
        """Ξ of one run, D×D, 0 for the pairs that it lacks."""
        cells = pairs_within(self.errors.present[run])
        return between_pairs(self.errors.sigma_k_of(run)) * np.outer(cells, cells)

    def dense(self) -> Array:
        errors = self.errors
        if errors.averaged:
            return between_pairs(errors.sigma_k) ** 2 * np.outer(errors.estimable, errors.estimable)
        total, squares = np.zeros((2, len(self._scale), len(self._scale)))
        for run in range(errors.n_runs):
            xi = self.run_xi(run)
            total += xi
            squares += xi**2
        return (total**2 - self._unbiased * squares) * np.outer(self._scale, self._scale)

    def variances(self) -> Array:
        """The diagonal of V."""
        per_run = self.errors.run_variances
        if self.errors.averaged:
            return per_run.mean(0) ** 2
        return (per_run.sum(0) ** 2 - self._unbiased * (per_run**2).sum(0)) * self._scale**2

    def solve_block(self, cells: Array, vectors: Array) -> Array:
        """(V[cells, cells])⁻¹·x by iteration; x and the result are 0 outside `cells`."""
        # Evens out cells that few runs hold, which the average design knows nothing of.
        average = moment_to_distances(self.errors.sigma_k)
        balance = cells * average / np.sqrt(np.where(cells, self.variances(), 1))
        return conjugate_gradients(
            lambda x: self.multiply(x) * cells,
            lambda x: self.average_precision.solve_distances(x * balance) * balance,
            vectors,
        )


class PrecisionWeighted(NullCovariance):
    """V where each pair of runs weighs by its inverse covariance: V⁻¹ is the mean precision."""

    @cached_property
    def _eigenbases(self) -> dict[tuple[int, int], tuple[Array, Array]]:
        """For each pair of runs, contrasts that diagonalise both Σ_K, and 2/(λ_i + λ_j)."""
        errors, bases = self.errors, {}
        for first, second in errors.run_pairs():
            shared = errors.present[first] & errors.present[second]
            whitener = subset_whitener(errors.sigma_k_of(first), shared)
            ratios, rotation = np.linalg.eigh(whitener @ errors.sigma_k_of(second) @ whitener.T)
            bases[first, second] = rotation.T @ whitener, 2 / np.add.outer(ratios, ratios)
        return bases

    def weigh(self, runs: tuple[int, int], vectors: Array) -> Array:
        """One pair of runs' share of V⁻¹·x, in O(K³)."""
        basis, weights = self._eigenbases[runs]
        moment = basis @ to_square(vectors) @ basis.T
        return to_pairs(basis.T @ (moment * weights) @ basis) / self.n_products

    def precision_multiply(self, vectors: Array) -> Array:
        total = np.zeros(vectors.shape)
        for runs in self._eigenbases:
            total += self.weigh(runs, vectors)
        return total

    def _solve_precision(self, cells: Array, vectors: Array) -> Array:
        """(V⁻¹[cells, cells])⁻¹·x by iteration."""
        sigma_k = self.errors.sigma_k
        return conjugate_gradients(
            lambda x: self.precision_multiply(x) * cells,
            lambda x: hadamard_multiply(sigma_k, sigma_k, x) * cells,
            vectors * cells,
        )

    @cached_property
    def _dense(self) -> Array:
        cells = self.errors.estimable
        units = np.array_split(np.eye(len(cells))[cells], 1 + len(cells) // 128)
        precision = np.concatenate([self.precision_multiply(unit) for unit in units])[:, cells]
        covariance = np.zeros((len(cells), len(cells)))
        covariance[np.ix_(cells, cells)] = np.linalg.inv(precision)
        return (covariance + covariance.T) / 2

    def dense(self) -> Array:
        return self._dense

    def variances(self) -> Array:
        return np.diag(self._dense)

    def influence(self, run: int) -> Array:
        """D×D: how the products of one run with the true patterns enter the distances."""
        if run in self._influences:
            return self._influences[run]
        pairs = [runs for runs in self._eigenbases if run in runs]
        parts = np.array_split(self._dense, 1 + len(self._dense) // 128)
        influence = np.vstack(
            [sum((self.weigh(runs, part) for runs in pairs), 0 * part) for part in parts]
        )
        if influence.nbytes < 2**22:  # then worth keeping for the next region
            self._influences[run] = influence
        return influence

    @cached_property
    def _influences(self) -> dict[int, Array]:
        return {}

    def multiply(self, vectors: Array) -> Array:
        if "_dense" in vars(self) or dense_pays(vectors.shape[1], len(vectors)):
            return vectors @ self._dense
        return self._solve_precision(self.errors.estimable, vectors)

    def solve_block(self, cells: Array, vectors: Array) -> Array:
        # The inverse of V's block is the Schur complement of the other cells in V⁻¹.
        product = self.precision_multiply(vectors)
        others = self.errors.estimable & ~cells
        if others.any():
            product -= self.precision_multiply(self._solve_precision(others, product))
        return product * cells


@lru_cache(maxsize=4)
def null_covariance(errors: ErrorStructure) -> NullCovariance:
    if isinstance(errors, TrialErrors):
        from wuc_cli.core.covariance.trial_covariance import TrialCovariance  # a subclass

        return TrialCovariance(errors)
    return PrecisionWeighted(errors) if errors.precision_weighted else NullCovariance(errors)
