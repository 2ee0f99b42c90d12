"""The precision of the contrasts between conditions, in O(K²) where Σ_K is diagonal.

With A the (K−1)×K contrasts whose noise is white, the precision is Π = AᵀA. For a diagonal Σ_K,
with w = 1 / diag(Σ_K), that is Π = diag(w) − wwᵀ / Σw, which never needs to be formed.
"""

from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import (
    MANY_CONDITIONS,
    contrast_whitener,
    pair_rows,
    to_pairs,
    to_square,
)


def positive_diagonal(sigma_k: Array) -> Array | None:
    """The (K,) diagonal of a K×K matrix, if that is positive and all else is 0."""
    diagonal = np.diagonal(sigma_k)
    is_diagonal = (diagonal > 0).all() and np.count_nonzero(sigma_k != 0) == len(diagonal)
    return diagonal if is_diagonal and np.isfinite(diagonal).all() else None


class ContrastPrecision:
    """Π of the conditions that the (K,) boolean `held` marks, by default all, for a K×K Σ_K."""

    def __init__(self, sigma_k: Array, held: Array | None = None) -> None:
        self._sigma_k = sigma_k if held is None or held.all() else sigma_k[np.ix_(held, held)]
        # With few conditions, a product of small matrices is the fastest way.
        is_large = len(self._sigma_k) >= MANY_CONDITIONS
        variances = positive_diagonal(self._sigma_k) if is_large else None
        self._weights = None if variances is None else 1 / variances

    @property
    def is_diagonal(self) -> bool:
        """Whether Π is applied through the diagonal of Σ_K, with no K×K matrix."""
        return self._weights is not None

    @cached_property
    def matrix(self) -> Array:
        if self._weights is not None:
            return np.diag(self._weights) - np.outer(self._weights, self._shares)
        whitener = contrast_whitener(self._sigma_k)
        return whitener.T @ whitener

    @cached_property
    def _shares(self) -> Array:
        assert self._weights is not None
        return np.asarray(self._weights / self._weights.sum())

    def times(self, patterns: Array) -> Array:
        """Π·B for (…, K, P) patterns."""
        if self._weights is None:
            return self.matrix @ patterns
        return self._weights[:, None] * (patterns - (self._shares @ patterns)[..., None, :])

    def solve_distances(self, vectors: Array) -> Array:
        """(Ξ∘Ξ)⁻¹·x = ½·pairs(Π·S·Π), with S the square of each x in (n, D).

        For a diagonal Σ_K, with u = w / Σw and r = S·u − ½·uᵀSu, the pair (i, j) gets
        ½·w_i·w_j·(S_ij − r_i − r_j).
        """
        if self._weights is None:
            return 0.5 * to_pairs(self.matrix @ to_square(vectors) @ self.matrix)
        weights, shares = self._weights, self._shares
        means = np.zeros((len(vectors), len(weights)))
        for first, pairs in pair_rows(len(weights)):
            means[:, first] += vectors[:, pairs] @ shares[first + 1 :]
            means[:, first + 1 :] += vectors[:, pairs] * shares[first]
        means -= (means @ shares)[:, None] / 2
        solved = np.empty(vectors.shape)
        for first, pairs in pair_rows(len(weights)):
            row = np.subtract(vectors[:, pairs], means[:, first + 1 :], out=solved[:, pairs])
            row -= means[:, first, None]
            row *= weights[first] / 2 * weights[first + 1 :]
        return solved
