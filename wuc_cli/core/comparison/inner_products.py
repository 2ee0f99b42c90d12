"""Long vectors reduced to their inner products, which are all that a cosine needs.

Each vector x is split into its plain mean μ and the rest, x = x̃ + μ·1. With Γ the inner products
of all x̃ and of 1, a vector is its coefficients c over these, and its image under the metric is Γc.
Each x̃ is whitened once, for centred and plain measures alike, and only one is kept at a time.
"""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.metric_vectors import Metric, MetricVectors


class InnerProducts:
    """Those of (n, cells) `data`, (m, cells) `fixed` vectors and equal distances, in a metric.

    The products of different data vectors with one another are never needed, and stay 0.
    """

    def __init__(self, data: Array, fixed: Array, metric: Metric) -> None:
        vectors, self._n_data = [*data, *fixed], len(data)
        self._means = np.array([vector.mean() for vector in vectors])
        self._products = np.zeros((len(vectors) + 1,) * 2)
        varies = np.array([np.ptp(v) > 1e-12 * max(v.max(), -v.min()) for v in vectors])
        fixed_rows = slice(self._n_data, len(vectors))
        for row in np.flatnonzero(varies):
            centred = vectors[row] - self._means[row]
            solved = metric(centred[None])[0]
            with_equal = solved.sum()
            with_fixed = fixed @ solved - self._means[fixed_rows] * with_equal
            with_fixed *= varies[fixed_rows]
            self._products[row, fixed_rows] = self._products[fixed_rows, row] = with_fixed
            self._products[row, -1] = self._products[-1, row] = with_equal
            self._products[row, row] = centred @ solved
        self._products[-1, -1] = metric(np.ones((1, data.shape[1]))).sum()

    def vectors(self, *, centred: bool) -> tuple[MetricVectors, MetricVectors]:
        """The data, and the fixed vectors followed by equal distances, as coefficients."""
        coefficients = np.eye(len(self._products))
        coefficients[:, -1] = 0 if centred else [*self._means, 1]
        every = MetricVectors(coefficients, coefficients @ self._products)
        return every[: self._n_data], every[self._n_data :]
