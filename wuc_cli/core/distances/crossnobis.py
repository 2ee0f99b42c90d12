"""Distances from prewhitened patterns, through K×K second moments."""

from collections.abc import Callable

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.null_covariance import PrecisionWeighted, null_covariance
from wuc_cli.core.pairs import (
    MANY_CONDITIONS,
    count_pairs,
    moment_to_distances,
    pair_rows,
    pairs_within,
)

_STRIP_ROWS = 256


def centre_runs(betas: Array, present: Array) -> Array:
    """Remove each run's mean pattern from (…, M, K, P) betas, and zero the absent conditions.

    No distance changes, and a large baseline no longer costs precision.
    """
    held = present[:, :, None]
    counts = np.maximum(held.sum(1, keepdims=True), 1)
    centred = betas - betas.sum(-2, keepdims=True, where=held) / counts
    centred[..., ~present, :] = 0
    return centred


def cross_distances(first: Array, second: Array) -> Array:
    """δ·δ′ of each pair of conditions, from two (…, K, P) sets of patterns."""
    return moment_to_distances(first @ second.mT)


def estimate_distances(patterns: Array, errors: ErrorStructure) -> Array:
    """(…, D) distances from (…, M, K, P) patterns, already prewhitened and divided by √P."""
    if not errors.complete or errors.precision_weighted:
        return combine_runs(
            lambda m, n: cross_distances(patterns[..., m, :, :], patterns[..., n, :, :]), errors
        )
    total = patterns.sum(-3)
    if errors.n_conditions >= MANY_CONDITIONS:
        own_runs = list(np.moveaxis(patterns, -3, 0)) if errors.estimator == "unbiased" else []
        return mean_of_products(_distances_in_strips(total, own_runs), errors)
    moment = total @ total.mT
    if errors.estimator == "unbiased":
        for run in np.moveaxis(patterns, -3, 0):
            moment -= run @ run.mT
    return mean_of_products(moment_to_distances(moment), errors)


def _distances_in_strips(total: Array, runs: list[Array]) -> Array:
    """(…, D) distances of the moment SSᵀ − Σ_m B_mB_mᵀ, of which only a strip is held at a time."""
    size = total.shape[-2]
    diagonal = np.vecdot(total, total) - sum(np.vecdot(run, run) for run in runs)
    distances = np.empty((*total.shape[:-2], count_pairs(size)))
    for first, pairs in pair_rows(size):
        if (row := first % _STRIP_ROWS) == 0:
            rows, later = slice(first, first + _STRIP_ROWS), slice(first, None)
            strip = total[..., rows, :] @ total[..., later, :].mT
            for run in runs:
                strip -= run[..., rows, :] @ run[..., later, :].mT
        squares = diagonal[..., first, None] + diagonal[..., first + 1 :]
        distances[..., pairs] = squares - 2 * strip[..., row, row + 1 :]
    return distances


def mean_of_products(total: Array, errors: ErrorStructure) -> Array:
    if errors.present.all() and errors.products_per_pair[0]:
        return np.asarray(total / np.float64(errors.products_per_pair[0]))
    return total / np.where(errors.estimable, errors.products_per_pair, np.nan)


def combine_runs(products: Callable[[int, int], Array], errors: ErrorStructure) -> Array:
    """Average the estimates of all pairs of runs, each over the cells that both runs hold.

    `products(m, n)` gives δ_m·δ_n for every pair of conditions, (…, D).
    """
    covariance = null_covariance(errors)
    if isinstance(covariance, PrecisionWeighted):
        weighted = np.asarray(
            sum(covariance.weigh(runs, products(*runs)) for runs in errors.run_pairs())
        )
        distances = covariance.multiply(weighted.reshape(-1, weighted.shape[-1]))
        return np.where(errors.estimable, distances.reshape(weighted.shape), np.nan)
    cells = pairs_within(errors.present)
    total = sum(2 * (cells[m] & cells[n]) * products(m, n) for m, n in errors.run_pairs())
    if errors.estimator == "biased":
        total += sum(cells[m] * products(m, m) for m in range(errors.n_runs))
    return mean_of_products(np.asarray(total), errors)
