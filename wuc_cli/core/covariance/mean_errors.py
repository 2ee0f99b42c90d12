"""The error structure of correlation distances, which are between patterns averaged over runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import pair_indices, pairs_within

# The words by which later commands know the warnings about these distances.
SAME_RUN = "items from one and the same run"
UNEVEN_BIAS = "noise raises some correlation distances more than others"


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanErrors(ErrorStructure):
    """One "run" of mean patterns, with their Σ_K.

    V is that of biased squared distances, which only approximates that of 1 − r.

    Attributes
    ----------
    only_run : (K,) int
        The run of each condition whose pairs within that run are left out, and −1 for the others.
    """

    only_run: Array

    @classmethod
    def of(cls, sigma_k: Array, held: Array, only_run: Array) -> "MeanErrors":
        return cls(sigma_k[None], held[None], "biased", only_run=only_run)

    @cached_property
    def estimable(self) -> Array:
        first, second = (self.only_run[side] for side in pair_indices(self.n_conditions))
        return pairs_within(self.held) & ((first != second) | (first < 0))

    @property
    def n_left_out(self) -> int:
        """How many pairs are left out because they lie within a run."""
        return int(pairs_within(self.held).sum() - self.estimable.sum())

    @property
    def exchangeable(self) -> Array:
        return np.where(self.held, self.only_run + 1, -1)

    def reindex(self, order: Array) -> "MeanErrors":
        if np.array_equal(order, np.arange(self.n_conditions)):
            return self
        plain = super().reindex(order)
        return replace(
            self,
            run_sigma_k=plain.run_sigma_k,
            present=plain.present,
            only_run=np.where(order >= 0, self.only_run[order], -1),
        )
