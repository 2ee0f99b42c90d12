"""Whether some conditions are noisier than assumed, where a run need not hold all conditions.

`sigma_k_check` measures all of Σ_K. Scattered conditions share too few runs for that, so this
measures only their variances, from how each condition's patterns differ between its runs.
"""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.distances.sigma_k_check import MOST_CONDITIONS, Misfit
from wuc_cli.core.pairs import to_pairs

_LEAST_Z, _HARMLESS_SPREAD = 2.5, 0.15
_LEAST_SIZE = 1e-4  # keeps V well conditioned


def relative_sizes(rows: Array, conditions: Array, variances: Array, size: int) -> Array:
    """(K,) each condition's squared patterns over its assumed variance, with a mean of 1.

    They hold signal too. But unlike deviations between runs they are independent of the distances,
    and they are what the variance of a product of two patterns depends on.
    """
    n_runs = np.bincount(conditions, minlength=size)
    sizes = np.bincount(conditions, np.vecdot(rows, rows) / variances, size) / np.maximum(n_runs, 1)
    return np.where(sizes > 0, sizes / (sizes[n_runs > 0].mean() or 1), 1).clip(_LEAST_SIZE)


def variance_misfit(rows: Array, conditions: Array, variances: Array) -> Misfit | None:
    """From (n, P) patterns of runs, with their (n,) conditions and assumed noise variances.

    It is None unless the misfit is both likely and large enough to matter.
    """
    size, weights = conditions.max() + 1, 1 / variances
    n_runs = np.bincount(conditions, minlength=size)
    if (repeated := n_runs > 1).sum() < 3:
        return None
    means = np.zeros((size, rows.shape[1]))
    np.add.at(means, conditions, rows * weights[:, None])
    means /= np.maximum(np.bincount(conditions, weights, size), 1e-300)[:, None]
    deviations = rows - means[conditions]
    energies = np.vecdot(deviations, deviations) * weights
    measured = np.bincount(conditions, energies, size)[repeated] / (n_runs[repeated] - 1)
    if not measured.min() > 0:
        return None
    ratios = measured / measured.mean()
    # The squared cosine of two independent patterns averages 1 / their effective voxels.
    firsts = np.unique(conditions, return_index=True)[1][repeated[n_runs > 0]]
    sample = deviations[firsts[:MOST_CONDITIONS]]
    sample /= np.maximum(np.linalg.norm(sample, axis=1, keepdims=True), 1e-300)
    by_chance = 2 * np.mean(to_pairs(sample @ sample.T) ** 2) * np.mean(1 / (n_runs[repeated] - 1))
    spread, dof = ratios.var(ddof=1), len(ratios) - 1
    z = float(
        (np.cbrt(spread / max(by_chance, 1e-12)) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof))
    )
    excess = spread - by_chance
    if z < _LEAST_Z or excess < _HARMLESS_SPREAD**2:
        return None
    return Misfit(float(np.sqrt(excess)), z, None, of_variances=True)
