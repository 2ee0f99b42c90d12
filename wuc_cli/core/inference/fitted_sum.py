"""The test of a weighted sum that was fitted to the same subjects.

Crossvalidation does not pay for the choice of weights: where one component happens to fit a group
of pure noise, every fold chooses it. So t along the fitted weights is judged as the largest t of
any allowed weights, as in Scheffé's method. Where j weights are free, t² / j is F(j, subjects − 1).
"""

from functools import lru_cache

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.fitting import FitSettings, Moments, fit_weights, pooled
from wuc_cli.core.inference.subject_means import t_test

_DRAWS = 250


def fitted_p(subjects: list[Moments], settings: FitSettings) -> float:
    """The one-sided p that no allowed sum of the components has a mean score above 0."""
    from scipy.special import fdtrc

    together = pooled(subjects, np.ones(len(subjects)))
    weights = fit_weights(together, settings)
    test = t_test(np.array([[subject.cosine(weights)] for subject in subjects]))
    if not test.t[0] > 0:
        return 1.0
    rounded = np.round(together.gram / np.trace(together.gram), 6)
    chances = _chances_of_free_weights(rounded.tobytes(), len(rounded), settings.allow_negative)
    n_free = np.arange(1, len(chances))
    return float(chances[1:] @ fdtrc(n_free, test.dof[0], test.t[0] ** 2 / n_free))


@lru_cache(maxsize=64)
def _chances_of_free_weights(gram_bytes: bytes, size: int, allow_negative: bool) -> Array:
    """(size + 1,) how often a fit to pure noise has 0, 1, 2… weights that are not 0."""
    values, directions = np.linalg.eigh(np.frombuffer(gram_bytes).reshape(size, size))
    root = (directions * np.sqrt(values.clip(0)))[:, values > 1e-5]
    if allow_negative:
        return np.eye(size + 1)[root.shape[1]]
    draws = np.random.default_rng(0).standard_normal((_DRAWS, root.shape[1])) @ root.T
    fits = [Moments(root @ root.T, products, 1.0) for products in (*draws, *-draws)]
    counts = [np.count_nonzero(fit_weights(fit, FitSettings())) for fit in fits]
    return np.bincount(counts, minlength=size + 1) / len(counts)
