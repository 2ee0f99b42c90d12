"""Kendall's τ of many spheres. `core.comparison.formulas` is the simple form of this."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight import kernels

KENDALL = ("tau-a", "tau-b")


class KendallScorer:
    """Each RDM meets each of the (m, D) models on those of the `cells` that both hold."""

    def __init__(self, models: Array, cells: Array, methods: Sequence[str]) -> None:
        self._methods, self._ranks = methods, np.zeros(models.shape, np.int32)
        for model, ranks in zip(models, self._ranks, strict=True):
            known = cells & ~np.isnan(model)
            ranks[known] = np.unique(model[known], return_inverse=True)[1] + 1

    def __call__(self, data: Array) -> Array:
        """(n, D) distances to (methods, n, models) scores, NaN where either side is constant."""
        data = np.ascontiguousarray(data, float)
        orders, counts = np.argsort(data, axis=1), np.empty((len(self._ranks), len(data), 4))
        for ranks, model_counts in zip(self._ranks, counts, strict=True):
            scratch = np.empty((2, ranks.max() + 1), np.int32)
            kernels.count_concordant(data, orders, ranks, scratch, model_counts)
        balance, n_pairs, data_ties, model_ties = counts.T
        untied = np.sqrt((n_pairs - data_ties) * (n_pairs - model_ties))
        divisors = {"tau-a": n_pairs, "tau-b": untied}
        return np.array([balance / np.where(untied, divisors[m], np.nan) for m in self._methods])
