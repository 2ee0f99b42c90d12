"""What the noise of a set of distances depends on: the runs, their Σ_K, and the estimator."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.contrast_precision import ContrastPrecision, positive_diagonal
from wuc_cli.core.pairs import (
    contrast_basis,
    contrast_whitener,
    count_pairs,
    moment_to_distances,
    pairs_within,
)
from wuc_cli.settings import Estimator, Weighting

# Where Σ_K averaged over runs gives every distance's variance within this share, V is built from
# that average, as in the paper.
AVERAGING_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class ErrorStructure:
    """Everything that fixes V.

    Attributes
    ----------
    run_sigma_k : (M, K, K), or (1, K, K) where all runs share it
        Noise covariance across conditions. Rows of conditions that a run lacks are ignored.
    present : (M, K) bool
        Which conditions each run holds.
    """

    run_sigma_k: Array
    present: Array
    estimator: Estimator = "unbiased"
    weighting: Weighting = "equal"

    @classmethod
    def from_sigma_k(cls, sigma_k: Array, n_runs: int = 2) -> "ErrorStructure":
        """A complete design in which every run has this Σ_K."""
        return cls(sigma_k[None], np.ones((n_runs, len(sigma_k)), bool))

    @property
    def n_runs(self) -> int:
        return len(self.present)

    @property
    def n_conditions(self) -> int:
        return int(self.present.shape[1])

    def sigma_k_of(self, run: int) -> Array:
        """One run's Σ_K, with zeros for the conditions that it lacks."""
        held = self.present[run]
        return self.run_sigma_k[run % len(self.run_sigma_k)] * np.outer(held, held)

    @cached_property
    def sigma_k(self) -> Array:
        """Σ_K averaged over runs, in a way that stays positive definite where cells are missing."""
        if len(self.run_sigma_k) == 1:
            return self.run_sigma_k[0]
        counts = self.present.sum(0)
        total = sum(self.sigma_k_of(run) for run in range(self.n_runs))
        scale = np.maximum(counts, 1)
        return total / np.sqrt(np.outer(scale, scale)) + np.diag(counts == 0)

    @cached_property
    def pooled_sigma_k(self) -> Array:
        """Σ_K of the best mean over runs, up to its scale: a condition in few runs is noisier."""
        if self.averaged:
            return self.sigma_k
        precision = sum(whitener.T @ whitener for whitener in self.run_whiteners)
        return np.linalg.pinv(precision, rtol=1e-10, hermitian=True)

    @property
    def held(self) -> Array:
        """Which conditions any run holds."""
        return np.asarray(self.present.any(0))

    @cached_property
    def runs_per_pair(self) -> Array:
        if self.present.all():  # a view that takes no memory
            return np.broadcast_to(self.n_runs, count_pairs(self.n_conditions))
        return pairs_within(self.present).sum(0)

    @cached_property
    def products_per_pair(self) -> Array:
        """How many ordered pairs of runs each distance averages over."""
        runs = self.runs_per_pair[: 1 if self.present.all() else None]
        products = runs * (runs - (self.estimator == "unbiased"))
        return np.broadcast_to(products, self.runs_per_pair.shape)

    @property
    def estimable(self) -> Array:
        return self.products_per_pair > 0

    @cached_property
    def complete(self) -> bool:
        """Whether all runs hold the same conditions."""
        return bool((self.present == self.present[0]).all())

    @cached_property
    def run_variances(self) -> Array:
        """(M, D): the diagonal of each run's Ξ, 0 for the pairs that it lacks."""
        return moment_to_distances(self.run_sigma_k) * pairs_within(self.present)

    @cached_property
    def averaged(self) -> bool:
        """Whether V is Ξ∘Ξ of the average Σ_K, and all pairs of runs weigh the same."""
        if not self.complete:
            return False
        if len(self.run_sigma_k) == 1 or self.estimator == "biased":
            return True
        if self.weighting == "precision":
            return False
        variances = self.run_variances[:, self.estimable]
        error = variances.var(0) / (self.n_runs - 1) / variances.mean(0) ** 2
        return bool(error.max(initial=0) <= AVERAGING_TOLERANCE)

    @property
    def solves_directly(self) -> bool:
        """Whether V⁻¹·x needs neither iteration nor a dense matrix."""
        return self.averaged

    @property
    def exchangeable(self) -> Array:
        """(K,) a label for each set of conditions that a permutation test may shuffle, else −1."""
        return np.where(self.held, 0, -1)

    @property
    def precision_weighted(self) -> bool:
        return self.weighting == "precision" and not self.averaged

    def run_pairs(self) -> list[tuple[int, int]]:
        """Unordered pairs of different runs that share at least one pair of conditions."""
        return [
            (first, second)
            for first, second in combinations(range(self.n_runs), 2)
            if (self.present[first] & self.present[second]).sum() >= 2
        ]

    @cached_property
    def run_whiteners(self) -> list[Array]:
        """For each run, the (conditions held − 1)×K contrasts whose noise is white."""
        if self.complete and len(self.run_sigma_k) == 1:
            return [subset_whitener(self.sigma_k, self.present[0])] * self.n_runs
        return [subset_whitener(self.sigma_k_of(m), held) for m, held in enumerate(self.present)]

    @cached_property
    def run_precisions(self) -> list[ContrastPrecision]:
        """For each run, the precision of the contrasts among the conditions that it holds."""
        if self.complete and len(self.run_sigma_k) == 1:
            return [ContrastPrecision(self.sigma_k, self.present[0])] * self.n_runs
        return [
            ContrastPrecision(self.run_sigma_k[run % len(self.run_sigma_k)], held)
            for run, held in enumerate(self.present)
        ]

    def reindex(self, order: Array) -> "ErrorStructure":
        """The same for the conditions `order`; an index of −1 is a condition that no run holds."""
        if np.array_equal(order, np.arange(self.n_conditions)):
            return self
        known = order >= 0
        sigma_k = self.run_sigma_k.take(order, 1).take(order, 2)
        if not known.all():
            sigma_k = sigma_k * np.outer(known, known) + np.diag(~known)
        return replace(self, run_sigma_k=sigma_k, present=self.present[:, order] & known)


def subset_whitener(sigma_k: Array, held: Array) -> Array:
    """`contrast_whitener` of the conditions `held`, with zero columns for the others."""
    whitener = np.zeros((max(int(held.sum()) - 1, 0), len(held)))
    if len(whitener):
        whitener[:, held] = contrast_whitener(sigma_k[np.ix_(held, held)])
    return whitener


def is_valid_sigma_k(sigma_k: Array) -> bool:
    """Whether every contrast of conditions has a positive variance."""
    diagonal = positive_diagonal(sigma_k)
    if diagonal is not None and diagonal.min() > 1e-10 * diagonal.max():
        return True  # the contrasts' variances lie between these two
    if not np.isfinite(sigma_k).all():
        return False
    if len(sigma_k) < 2:
        return True
    basis = contrast_basis(len(sigma_k))
    variances = np.linalg.eigvalsh(basis @ sigma_k @ basis.T)
    return bool(variances[0] > 1e-10 * abs(variances[-1]))
