"""A sum of Hadamard products Ξ∘Ξ′ of diagonal Σ_K, applied in O(K²).

One term has the variances a and b, and covers the pairs among the conditions h. With S the square
of x, it gives the pair (i, j)

    h_i·h_j·(a_i·b_j + a_j·b_i)·x_ij + g_i·h_j + h_i·g_j,    g = a∘b∘h∘(S·h)
"""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import pair_rows, to_pairs


class DiagonalTerms:
    """Each term is its weight, and the (K,) arrays h, a and b."""

    def __init__(self, terms: Sequence[tuple[float, Array, Array, Array]]) -> None:
        weights, held, left, right = map(np.array, zip(*terms, strict=True))
        left, right = weights[:, None] * left * held, right * held
        self._own_weights = to_pairs(np.vstack([left, right]).T @ np.vstack([right, left]))
        # Terms over the same conditions share S·h.
        sets, set_of = np.unique(held, axis=0, return_inverse=True)
        self._sets = sets.astype(float)
        self._shared_weights = np.eye(len(sets))[set_of.ravel()].T @ (left * right)

    def multiply(self, vectors: Array) -> Array:
        """The sum of the terms times each row of (n, D)."""
        sets, size = self._sets, self._sets.shape[1]
        products = vectors * self._own_weights
        for vector, product in zip(vectors, products, strict=True):
            sums = np.zeros(sets.shape)
            for first, pairs in pair_rows(size):
                sums[:, first] += sets[:, first + 1 :] @ vector[pairs]
                sums[:, first + 1 :] += sets[:, first, None] * vector[pairs]
            sums *= self._shared_weights
            one, other = np.vstack([sums, sets]), np.vstack([sets, sums])
            for first, pairs in pair_rows(size):
                product[pairs] += one[:, first] @ other[:, first + 1 :]
        return products
