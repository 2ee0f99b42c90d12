"""The z of the partial WUC: a score that is symmetric around 0 where a model explains nothing.

With r the partial WUC, q the dimensions left to it, k = K − 1, and Â and Ĝ the whitened k×k second
moments of data and model, each without its trace and at norm 1:

    z₀ = the normal score of t = r·√((q−1)/(1−r²)), on q − 1 degrees of freedom
    γ  = 4k√q / ((k−2)(k+4)) · tr Â³ · tr Ĝ³
    z  = z₀ with the skewness γ removed

γ is the skewness of r over all rotations of Â, which leave the distribution of noise as it is.
Where runs lack conditions, rotations no longer do, and tr Ĝ³ is replaced by the third cumulant that
the model's weighted sum of distances really has.
"""

from functools import lru_cache

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.metric_vectors import MetricVectors
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.normal_scores import correlation_score, without_skew
from wuc_cli.core.pairs import conditions_of, moment_to_distances, pairs_within, to_laplacian

_LARGEST_COSINE = 1 - 1e-12
_N_PROBES, _MOST_BETAS = 6, 1200  # the exact cumulant takes the cube of a betas × betas matrix
_BATCH_VALUES = 2**17  # of K×K matrices at once, to stay in the cache


def partial_z(
    data: MetricVectors, models: MetricVectors, whitener: Whitener, n_removed: int
) -> Array:
    """(n, m) z of data and models from which `n_removed` dimensions have been projected out."""
    q, k = data.values.shape[1] - n_removed, int(conditions_of(whitener.cells).sum()) - 1
    r = data.cosines(models)
    if q < 2 or k < 3:
        return z_of_partial(r, 0 * r, q, k)
    errors = whitener.errors
    n_betas = errors.present.sum() if isinstance(errors, TrialErrors) else errors.present.size
    if errors.complete or errors.precision_weighted or n_betas > _MOST_BETAS:
        model_cubes = _traceless_cubes(models.solved, whitener, k)
    else:
        model_cubes = _exact_cubes(whitener, models.solved.tobytes(), k)
    cubes = np.outer(_traceless_cubes(data.solved, whitener, k), model_cubes)
    return z_of_partial(r, cubes, q, k)


def z_of_partial(r: Array, cubes: Array, q: int, k: int) -> Array:
    """z from the partial WUC `r`, and `cubes` = tr Â³ · tr Ĝ³ of the same shape."""
    if q < 2:
        return np.nan * r
    scores = correlation_score(np.clip(r, -_LARGEST_COSINE, _LARGEST_COSINE), q - 1)
    if k < 3:
        return scores
    return without_skew(scores, 4 * k * np.sqrt(q) / ((k - 2) * (k + 4)) * cubes)


@lru_cache(maxsize=8)
def _exact_cubes(whitener: Whitener, solved_bytes: bytes, k: int) -> Array:
    """(m,) each model's exact skewness, on the scale that tr Ĝ³ has for models of one dimension."""
    size, cells = whitener.errors.n_conditions, whitener.cells
    features = np.random.default_rng(0).standard_normal((_N_PROBES, size, 1))
    probes = MetricVectors.of(moment_to_distances(features @ features.mT)[:, cells], whitener.solve)
    probes = probes.without(MetricVectors.of(np.ones((1, cells.sum())), whitener.solve))
    cubes = _traceless_cubes(probes.solved, whitener, k)
    scale = cubes @ [_skewness(weights, whitener) for weights in probes.solved]
    models = np.frombuffer(solved_bytes).reshape(-1, cells.sum())
    if not scale > 1e-9:  # with two runs, distances have no skew
        return np.zeros(len(models))
    return np.array([_skewness(weights, whitener) for weights in models]) * (cubes @ cubes) / scale


def _skewness(weights: Array, whitener: Whitener) -> float:
    """tr W³ / (tr W²)^1.5 of Σ weights·d̃, a quadratic form in the betas with the matrix W.

    The block of W for runs m ≠ n is the Laplacian of the weights that both hold, times Σ_K of n.
    """
    errors, shares = whitener.errors, np.zeros(len(whitener.cells))
    if isinstance(errors, TrialErrors):
        shares[whitener.cells] = weights
        form = errors.quadratic_form(to_laplacian(shares))
    else:
        shares[whitener.cells] = weights / errors.products_per_pair[whitener.cells]
        held, others = pairs_within(errors.present), 1 - np.eye(errors.n_runs)[..., None]
        sigma_k = np.array([errors.sigma_k_of(run) for run in range(errors.n_runs)])
        blocks = to_laplacian(shares * held[:, None] * held * others) @ sigma_k
        form = blocks.swapaxes(1, 2).reshape(errors.present.size, -1)
    squared = form @ form
    return float(np.vdot(squared, form.T) / np.trace(squared) ** 1.5) if weights.any() else 0.0


def _traceless_cubes(solved: Array, whitener: Whitener, k: int) -> Array:
    """(n,) tr Â³, from (n, cells) V⁻¹x.

    In a complete design, the Laplacian of V⁻¹x times Σ_K has the eigenvalues of the whitened second
    moment. That product also exists where cells are missing, which then carry no weight.
    """
    sigma_k, cubes = whitener.errors.pooled_sigma_k, np.empty(len(solved))
    step = max(1, _BATCH_VALUES // len(sigma_k) ** 2)
    for start in range(0, len(solved), step):
        weights = solved[start : start + step]
        if not whitener.cells.all():
            weights = np.zeros((len(weights), len(whitener.cells)))
            weights[:, whitener.cells] = solved[start : start + step]
        moments = (to_laplacian(weights).reshape(-1, len(sigma_k)) @ sigma_k).reshape(
            -1, *sigma_k.shape
        )
        squared = moments @ moments
        first, second = np.einsum("nii->n", moments), np.einsum("nii->n", squared)
        third = np.einsum("nij,nji->n", squared, moments)
        cubes[start : start + step] = cubes_without_trace(first, second, third, k)
    return cubes


def cubes_without_trace(first: Array, second: Array, third: Array, k: int) -> Array:
    """tr Â³ from tr W, tr W² and tr W³, where Â is the k×k W less its trace, at norm 1."""
    spread = second - first**2 / k
    centred = third - first * (3 * second - 2 * first**2 / k) / k
    spread = np.where(spread > 1e-12 * second, spread, np.inf)
    return centred / (spread * np.sqrt(spread))
