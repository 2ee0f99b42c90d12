"""Vectors together with their image under a metric, from which all cosines follow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array

Metric = Callable[[Array], Array]
SPANNED = 1e-12  # the share of a vector's energy under which other vectors explain all of it


@dataclass(frozen=True, eq=False)
class MetricVectors:
    """Rows x of `values`, (n, cells), and in `solved` each row's V⁻¹x for the metric V⁻¹."""

    values: Array
    solved: Array

    @classmethod
    def of(cls, values: Array, metric: Metric) -> "MetricVectors":
        return cls(values, metric(values))

    def __getitem__(self, rows: slice | list[int]) -> "MetricVectors":
        return MetricVectors(self.values[rows], self.solved[rows])

    @cached_property
    def energies(self) -> Array:
        """(n,) xᵀV⁻¹x."""
        return np.vecdot(self.values, self.solved)

    @cached_property
    def basis(self) -> "MetricVectors":
        """Orthonormal vectors that span the same space."""
        sizes, directions = np.linalg.eigh(self.values @ self.solved.T)
        spanning = sizes > SPANNED * sizes.max(initial=0)
        mixing = (directions[:, spanning] / np.sqrt(sizes[spanning])).T
        return MetricVectors(mixing @ self.values, mixing @ self.solved)

    def without(self, nuisance: "MetricVectors") -> "MetricVectors":
        """What is left once `nuisance` is projected out: exactly 0 where it explains everything."""
        if not len(nuisance.values):
            return self
        basis = nuisance.basis
        shares = self.values @ basis.solved.T
        values, solved = self.values - shares @ basis.values, self.solved - shares @ basis.solved
        explained = ~(self.energies - np.vecdot(shares, shares) > SPANNED * self.energies)
        values[explained] = solved[explained] = 0
        return MetricVectors(values, solved)

    def cosines(self, others: "MetricVectors") -> Array:
        """(n, m) xᵀV⁻¹y / √(xᵀV⁻¹x · yᵀV⁻¹y), and NaN where either vector is 0."""
        lengths = (np.sqrt(np.where(e > 0, e, np.nan)) for e in (self.energies, others.energies))
        return np.clip(self.values @ others.solved.T / np.outer(*lengths), -1, 1)
