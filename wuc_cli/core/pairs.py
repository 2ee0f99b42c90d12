"""Moving between K×K matrices and their D = K(K−1)/2 pairs, in upper-triangle order."""

import math
from functools import lru_cache

import numpy as np

from wuc_cli.core.arrays import Array


@lru_cache(maxsize=16)
def pair_indices(n_conditions: int) -> tuple[Array, Array]:
    first, second = np.triu_indices(n_conditions, 1)
    return first, second


def count_pairs(n_conditions: int) -> int:
    return n_conditions * (n_conditions - 1) // 2


def count_conditions(n_pairs: int) -> int:
    """The largest K with at most `n_pairs` pairs."""
    return (1 + math.isqrt(1 + 8 * n_pairs)) // 2


@lru_cache(maxsize=16)
def _flat_positions(n_conditions: int) -> tuple[Array, Array]:
    """Each pair's place in a flattened square, and each place's pair, for one fast `take`."""
    first, second = pair_indices(n_conditions)
    pair_of = np.zeros((n_conditions, n_conditions), int)
    pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
    return first * n_conditions + second, pair_of


def to_square(pairs: Array) -> Array:
    """(…, D) to symmetric (…, K, K) with a zero diagonal."""
    square = pairs.take(_flat_positions(count_conditions(pairs.shape[-1]))[1], axis=-1)
    np.einsum("...ii->...i", square)[...] = 0
    return square


def to_pairs(square: Array) -> Array:
    """(…, K, K) to its upper triangle, (…, D)."""
    size = square.shape[-1]
    return square.reshape(*square.shape[:-2], size * size).take(_flat_positions(size)[0], axis=-1)


def to_laplacian(weights: Array) -> Array:
    """Cᵀ·diag(x)·C, (…, K, K), for weights x of the pairs, (…, D)."""
    laplacian = to_square(-weights)
    np.einsum("...ii->...i", laplacian)[...] = -laplacian.sum(-1)
    return laplacian


def moment_to_distances(moment: Array) -> Array:
    """d_ij = G_ii + G_jj − G_ij − G_ji, for G of shape (…, K, K), symmetric or not."""
    gaps = np.einsum("...ii->...i", moment)[..., None] - moment
    return to_pairs(gaps + gaps.mT)


def distances_to_moment(distances: Array) -> Array:
    """G = −½·H·squareform(d)·H, the second moment of the centred patterns."""
    moment = -0.5 * to_square(distances)
    moment -= moment.mean(-1, keepdims=True)
    return moment - moment.mean(-2, keepdims=True)


def pairs_within(conditions: Array) -> Array:
    """Which pairs have both their conditions in the boolean (…, K) array."""
    first, second = pair_indices(conditions.shape[-1])
    return conditions[..., first] & conditions[..., second]


def conditions_of(cells: Array) -> Array:
    """Which conditions take part in any pair of the boolean (D,) array."""
    return np.asarray(to_square(cells).any(0))


def reindex_pairs(pairs: Array, order: Array) -> Array:
    """The pairs of the conditions `order`; an index of −1 stands for an absent one, giving NaN."""
    size = count_conditions(pairs.shape[-1])
    if np.array_equal(order, np.arange(size)):
        return pairs
    first, second = (order[side] for side in pair_indices(len(order)))
    low, high = np.minimum(first, second), np.maximum(first, second)
    known = (low >= 0) & (low != high)
    position = np.where(known, low * (2 * size - low - 1) // 2 + high - low - 1, 0)
    return np.where(known, pairs[..., position], np.nan)


def between_pairs(matrix: Array) -> Array:
    """C·matrix·Cᵀ, D×D, with C the matrix of pairwise contrasts."""
    first, second = pair_indices(matrix.shape[-1])
    rows = matrix[first] - matrix[second]
    return rows[:, first] - rows[:, second]


def contrast_basis(n_conditions: int) -> Array:
    """Helmert contrasts: (K−1)×K orthonormal rows that each sum to 0."""
    counts = np.arange(1, n_conditions)
    basis = np.tri(n_conditions - 1, n_conditions)
    basis[counts - 1, counts] = -counts
    return basis / np.sqrt(counts * (counts + 1))[:, None]


def contrast_whitener(sigma_k: Array) -> Array:
    """A = L⁻¹Q with LLᵀ = QΣ_KQᵀ: the (K−1)×K contrasts whose noise is white."""
    basis = contrast_basis(sigma_k.shape[-1])
    return np.linalg.solve(np.linalg.cholesky(basis @ sigma_k @ basis.T), basis)
