"""Measures on whole second-moment matrices, as rsatoolbox's `compare(model, data)` has them.

Each takes (n, D) data and (m, D) models with all the pairs of their conditions, and gives (n, m).
A is the model's centred second moment, and B the data's.
"""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import (
    conditions_of,
    contrast_basis,
    count_conditions,
    count_pairs,
    distances_to_moment,
)

_ROUNDING = 1e-12  # eigenvalues under this share of the largest are 0
_LOG_RATIOS = np.arange(-24.0, 24.1, 2)
_GOLDEN, _GOLDEN_STEPS = (np.sqrt(5) - 1) / 2, 28


def has_all_pairs(cells: Array) -> bool:
    """Whether the (D,) cells in use are all the pairs of some conditions."""
    return bool(cells.sum() == count_pairs(int(conditions_of(cells).sum())))


def _moments(distances: Array) -> Array:
    """(n, K−1, K−1) second moments in orthonormal contrasts."""
    basis = contrast_basis(count_conditions(distances.shape[-1]))
    return basis @ distances_to_moment(distances) @ basis.T


def _bures_terms(data: Array, models: Array) -> tuple[Array, Array, Array]:
    """(n, m) tr (A^½·B·A^½)^½ without its negative eigenvalues, (n, 1) tr B, and (m,) tr A."""
    measured, predicted = _moments(data), _moments(models)
    fidelities = np.empty((len(data), len(models)))
    for column, (values, directions) in enumerate(zip(*np.linalg.eigh(predicted), strict=True)):
        kept = values > _ROUNDING * np.abs(values).max()
        root = directions[:, kept] * np.sqrt(values[kept])
        products = np.linalg.eigvalsh(root.T @ measured @ root)
        # The square root of a rounding error would be large enough to show.
        real = products > _ROUNDING * np.abs(products).max(1, keepdims=True, initial=0)
        fidelities[:, column] = np.sqrt(np.where(real, products, 0)).sum(1)
    return fidelities, np.einsum("nii->n", measured)[:, None], np.einsum("mii->m", predicted)


def bures_similarity(data: Array, models: Array) -> Array:
    """tr (A^½·B·A^½)^½ / √(tr A · tr B), and NaN where a mean distance is not above 0."""
    fidelities, data_traces, model_traces = _bures_terms(data, models)
    defined = (data_traces > 0) & (model_traces > 0)
    return fidelities / np.sqrt(np.where(defined, data_traces * model_traces, np.nan))


def bures_metric(data: Array, models: Array) -> Array:
    """The squared Bures metric, tr A + tr B − 2·tr (A^½·B·A^½)^½."""
    fidelities, data_traces, model_traces = _bures_terms(data, models)
    return data_traces + model_traces - 2 * fidelities


def negative_riemannian(data: Array, models: Array) -> Array:
    """−min √Σ log² λ over a, b > 0, with λ the eigenvalues of B⁻¹(a·A + b·I).

    It is NaN where B is not positive definite. The best overall scale centres the logarithms,
    which leaves a search over b / a alone.
    """
    values, directions = np.linalg.eigh(_moments(data))
    definite = values[:, 0] > _ROUNDING * np.abs(values).max(1)
    values = values[definite] / values[definite, -1:]
    roots = directions[definite] / np.sqrt(values)[:, None]
    scores = np.full((len(data), len(models)), np.nan)
    for column, model in enumerate(_moments(models) if definite.any() else ()):
        if size := np.abs(model).max():
            least = _least_spread(roots.mT @ (model / size) @ roots, roots.mT @ roots)
            scores[definite, column] = -np.sqrt(least)
    return scores


def _least_spread(signal: Array, noise: Array) -> Array:
    """(n,) the least Σ (log λ − their mean)² of signal + t·noise, by a grid and golden sections."""

    def spread(log_ratios: Array) -> Array:
        values = np.linalg.eigvalsh(signal + np.exp(log_ratios).reshape(-1, 1, 1) * noise)
        logs = np.log(np.where(values > 0, values, 1))
        return np.where(values[:, 0] > 0, logs.var(1) * logs.shape[1], np.inf)

    grid = np.array([spread(log_ratio) for log_ratio in _LOG_RATIOS])
    centre, step = _LOG_RATIOS[grid.argmin(0)], _LOG_RATIOS[1] - _LOG_RATIOS[0]
    near, far = centre - step, centre + step
    best = near + _GOLDEN * (far - near)
    least = spread(best)
    for _ in range(_GOLDEN_STEPS):
        probe = near + far - best
        value = spread(probe)
        better = value < least
        loser, best = np.where(better, best, probe), np.where(better, probe, best)
        near, far = np.where(loser < best, loser, near), np.where(loser < best, far, loser)
        least = np.minimum(least, value)
    return np.minimum(least, grid.min(0))
