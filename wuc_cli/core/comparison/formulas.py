"""How measures prepare (n, cells) vectors, and the (n, m) scores of those that are no cosine."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import count_pairs


def centre(vectors: Array) -> Array:
    """Each row less its mean. A constant row becomes exactly 0, not rounding noise."""
    varies = np.ptp(vectors, axis=-1) > 1e-12 * np.abs(vectors).max(-1)
    return (vectors - vectors.mean(-1, keepdims=True)) * varies[..., None]


def centred_ranks(vectors: Array) -> Array:
    from scipy.stats import rankdata  # takes a second to import

    return centre(rankdata(vectors, axis=-1))


def rho_a(data: Array, models: Array) -> Array:
    size = data.shape[1]
    varying = np.outer(np.abs(data).max(1), np.abs(models).max(1)) > 0
    return np.where(varying, 12 * data @ models.T / (size**3 - size), np.nan)


def tau_b(data: Array, models: Array) -> Array:
    from scipy.stats import kendalltau

    return np.array([[kendalltau(row, model).statistic for model in models] for row in data])


def _untied_share(vectors: Array) -> Array:
    counts = (np.unique(vector, return_counts=True)[1] for vector in vectors)
    tied = np.array([(count * (count - 1) // 2).sum() for count in counts])
    return 1 - tied / count_pairs(vectors.shape[1])


def tau_a(data: Array, models: Array) -> Array:
    untied = np.sqrt(np.outer(_untied_share(data), _untied_share(models)))
    return tau_b(data, models) * untied
