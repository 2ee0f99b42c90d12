"""Moving between K×K matrices and their D = K(K−1)/2 pairs, in upper-triangle order."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from wuc_cli.core.arrays import Array

# From here on, working row by row is faster than looking each pair up in an array of indices.
MANY_CONDITIONS = 400
_TILE = 128  # rows that are transposed at once, to stay in the cache


@lru_cache(maxsize=16)
def pair_indices(n_conditions: int) -> tuple[Array, Array]:
    first, second = np.triu_indices(n_conditions, 1)
    return first, second


def count_pairs(n_conditions: int) -> int:
    return n_conditions * (n_conditions - 1) // 2


def count_conditions(n_pairs: int) -> int:
    """The largest K with at most `n_pairs` pairs."""
    return (1 + math.isqrt(1 + 8 * n_pairs)) // 2


def pair_rows(n_conditions: int) -> Iterator[tuple[int, slice]]:
    """Each condition but the last, and where its pairs with all later ones lie among the D."""
    start = 0
    for first in range(n_conditions - 1):
        stop = start + n_conditions - 1 - first
        yield first, slice(start, stop)
        start = stop


def mirrored_strips(square: Array) -> Iterator[tuple[Array, Array]]:
    """Views of (…, K, K) that cover its upper triangle, each with its mirror image below."""
    for start in range(0, square.shape[-1], _TILE):
        rows = slice(start, start + _TILE)
        yield square[..., rows, start:], square[..., start:, rows].mT


def identity(n_conditions: int) -> Array:
    """The K×K identity; for many conditions, a read-only view that takes no memory."""
    if n_conditions < MANY_CONDITIONS:
        return np.eye(n_conditions)
    spike = np.eye(1, 2 * n_conditions - 1, n_conditions - 1)[0]
    return np.lib.stride_tricks.sliding_window_view(spike, n_conditions)[::-1]


def is_symmetric(square: Array) -> bool:
    """Whether a K×K matrix equals its transpose exactly, and so has no NaN."""
    return all(np.array_equal(upper, lower) for upper, lower in mirrored_strips(square))


@lru_cache(maxsize=16)
def _flat_positions(n_conditions: int) -> tuple[Array, Array]:
    """Each pair's place in a flattened square, and each place's pair, for one fast `take`."""
    first, second = pair_indices(n_conditions)
    pair_of = np.zeros((n_conditions, n_conditions), int)
    pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
    return first * n_conditions + second, pair_of


def to_square(pairs: Array) -> Array:
    """(…, D) to symmetric (…, K, K) with a zero diagonal."""
    size = count_conditions(pairs.shape[-1])
    if size < MANY_CONDITIONS:
        square = pairs.take(_flat_positions(size)[1], axis=-1)
        np.einsum("...ii->...i", square)[...] = 0
        return square
    square = np.zeros((*pairs.shape[:-1], size, size), pairs.dtype)
    for first, row in pair_rows(size):
        square[..., first, first + 1 :] = pairs[..., row]
    for upper, lower in mirrored_strips(square):
        lower += upper
    return square


def to_pairs(square: Array) -> Array:
    """(…, K, K) to its upper triangle, (…, D)."""
    size = square.shape[-1]
    if size >= MANY_CONDITIONS:
        return np.concatenate([square[..., i, i + 1 :] for i in range(size - 1)], axis=-1)
    return square.reshape(*square.shape[:-2], size * size).take(_flat_positions(size)[0], axis=-1)


def to_laplacian(weights: Array) -> Array:
    """Cᵀ·diag(x)·C, (…, K, K), for weights x of the pairs, (…, D)."""
    laplacian = to_square(-weights)
    np.einsum("...ii->...i", laplacian)[...] = -laplacian.sum(-1)
    return laplacian


def moment_to_distances(moment: Array) -> Array:
    """d_ij = G_ii + G_jj − G_ij − G_ji, for G of shape (…, K, K), symmetric or not."""
    diagonal, size = np.einsum("...ii->...i", moment), moment.shape[-1]
    if size < MANY_CONDITIONS:
        gaps = diagonal[..., None] - moment
        return to_pairs(gaps + gaps.mT)
    rows, start = [], 0
    for upper, lower in mirrored_strips(moment):
        stop = start + upper.shape[-2]
        strip = (diagonal[..., start:stop, None] - upper) + (diagonal[..., None, start:] - lower)
        rows += [strip[..., i, i + 1 :] for i in range(stop - start)]
        start = stop
    return np.concatenate(rows, axis=-1)


def distances_to_moment(distances: Array) -> Array:
    """G = −½·H·squareform(d)·H, the second moment of the centred patterns."""
    moment = -0.5 * to_square(distances)
    moment -= moment.mean(-1, keepdims=True)
    return moment - moment.mean(-2, keepdims=True)


def pairs_within(conditions: Array) -> Array:
    """Which pairs have both their conditions in the boolean (…, K) array."""
    if conditions.shape[-1] >= MANY_CONDITIONS:
        return to_pairs(conditions[..., None] & conditions[..., None, :])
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
    if len(order) >= MANY_CONDITIONS:
        square = to_square(pairs.astype(float, copy=False)).take(order, -2).take(order, -1)
        square[..., (order[:, None] == order) | (order[:, None] < 0) | (order < 0)] = np.nan
        return to_pairs(square)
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
