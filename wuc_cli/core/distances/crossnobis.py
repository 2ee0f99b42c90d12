"""Distances from prewhitened patterns, through K×K second moments."""

from collections.abc import Callable

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.null_covariance import PrecisionWeighted, null_covariance
from wuc_cli.core.pairs import moment_to_distances, pairs_within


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
    moment = total @ total.mT
    if errors.estimator == "unbiased":
        for run in np.moveaxis(patterns, -3, 0):
            moment -= run @ run.mT
    return mean_of_products(moment_to_distances(moment), errors)


def mean_of_products(total: Array, errors: ErrorStructure) -> Array:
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
