"""What fixes V where trials are paired: each run's trial counts, and the Σ_K of what it holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import pairs_within


@dataclass(frozen=True, eq=False, kw_only=True)
class TrialErrors(ErrorStructure):
    """The error structure of `--pairing trials`. Make one with `TrialErrors.of`.

    A run holds few of the conditions, so nothing here has the size M×K×K. Patterns that go with it
    are stacked as rows, one for each condition that a run holds, run after run.

    Attributes
    ----------
    counts : (M, K) int
        The trials of each condition in each run.
    blocks : M arrays, each (conditions held, conditions held)
        The noise covariance of each run's mean patterns.
    """

    counts: Array
    blocks: tuple[Array, ...]

    @classmethod
    def of(cls, counts: Array, blocks: Sequence[Array]) -> "TrialErrors":
        present = counts > 0
        total, n_runs = _scattered_sum(blocks, present), np.maximum(present.sum(0), 1)
        average = total / np.sqrt(np.outer(n_runs, n_runs)) + np.diag(~present.any(0))
        return cls(average[None], present, counts=counts, blocks=tuple(blocks))

    @cached_property
    def row_conditions(self) -> Array:
        """(rows,) the condition of each stacked row."""
        return np.nonzero(self.present)[1]

    @cached_property
    def row_counts(self) -> Array:
        """(rows,) the number of trials that each stacked row is the mean of."""
        return self.counts[self.present].astype(float)

    @cached_property
    def run_rows(self) -> list[slice]:
        ends = np.cumsum(self.present.sum(1)).tolist()
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def sum_blocks(self) -> list[Array]:
        """S^m, the noise covariance of each run's sums over trials."""
        counts = (self.row_counts[rows] for rows in self.run_rows)
        return [block * np.outer(n, n) for block, n in zip(self.blocks, counts, strict=True)]

    @cached_property
    def sum_covariance(self) -> Array:
        """(K, K) S = Σ_m S^m."""
        return _scattered_sum(self.sum_blocks, self.present)

    @cached_property
    def pair_shares(self) -> Array:
        """(K, K) 1 / the number of ordered pairs of trials in different runs, or 0 for none."""
        counts = self.counts.astype(float)
        n_pairs = np.outer(counts.sum(0), counts.sum(0)) - counts.T @ counts
        return 1 / np.where(n_pairs > 0, n_pairs, np.inf)

    @cached_property
    def independent_trials(self) -> bool:
        return all(np.count_nonzero(b) == np.count_nonzero(np.diag(b)) for b in self.blocks)

    @property
    def repeated(self) -> Array:
        """(K,) which conditions are in two runs or more."""
        return np.asarray(self.present.sum(0) >= 2)

    @cached_property
    def estimable(self) -> Array:
        return pairs_within(self.repeated)

    @cached_property
    def averaged(self) -> bool:
        return False

    @property
    def solves_directly(self) -> bool:
        return self.independent_trials

    @cached_property
    def pooled_sigma_k(self) -> Array:
        n_trials = np.maximum(self.counts.sum(0), 1)
        return self.sum_covariance / np.outer(n_trials, n_trials)

    def sigma_k_of(self, run: int) -> Array:
        return _scattered_sum([self.blocks[run]], self.present[[run]])

    def reindex(self, order: Array) -> "TrialErrors":
        if np.array_equal(order, np.arange(self.n_conditions)):
            return self
        counts, places = self.counts[:, order] * (order >= 0), np.cumsum(self.present, 1) - 1
        rows = (place[order[held]] for place, held in zip(places, counts > 0, strict=True))
        blocks = [block[np.ix_(kept, kept)] for block, kept in zip(self.blocks, rows, strict=True)]
        return TrialErrors.of(counts, blocks)

    def with_variances(self, variances: Array) -> "TrialErrors":
        """The same with each condition's noise rescaled, so that `sigma_k` has this diagonal."""
        scales = np.sqrt(variances / np.diag(self.sigma_k))
        in_runs = (np.outer(scales[held], scales[held]) for held in self.present)
        return TrialErrors.of(self.counts, list(map(np.multiply, self.blocks, in_runs)))

    def quadratic_form(self, laplacian: Array) -> Array:
        """(rows, rows) W·Σ, where xᵀWx is the sum of distances with this Laplacian of weights."""
        form = (laplacian * self.pair_shares)[np.ix_(self.row_conditions, self.row_conditions)]
        form *= np.outer(self.row_counts, self.row_counts)
        for rows, block in zip(self.run_rows, self.blocks, strict=True):
            form[rows, rows] = 0
            form[:, rows] = form[:, rows] @ block
        return form


def _scattered_sum(blocks: Sequence[Array], present: Array) -> Array:
    total = np.zeros((present.shape[1],) * 2)
    for block, held in zip(blocks, present, strict=True):
        total[np.ix_(held, held)] += block
    return total
