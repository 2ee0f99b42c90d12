"""The runs' betas and noise variances at a sample of the loaded voxels."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.loading.betas import RunBetas

LEAST_VOXELS = 32  # with fewer, chance alone makes runs look alike or unlike
_MOST_VALUES = 20_000  # of one run


def sample_of(n_voxels: int, n_betas: int) -> Array:
    """Evenly spread positions among so many voxels."""
    most = np.clip(_MOST_VALUES // max(n_betas, 1), 2 * LEAST_VOXELS, 500)
    return np.arange(0, n_voxels, max(1, n_voxels // most))


class BetaSample:
    """The runs that hold two conditions or more, each with its noise variance where it is known."""

    def __init__(
        self, betas: Sequence[RunBetas], columns: Array, variances: Sequence[Array] | None
    ) -> None:
        covered = [index for index, run in enumerate(betas) if np.count_nonzero(run.counts) > 1]
        self.runs = [betas[index].run for index in covered]
        self.held = [betas[index].counts > 0 for index in covered]
        self.means = [betas[i].means(betas[i].values[:, columns]) for i in covered]
        self.variances = [variances[index] for index in covered] if variances else None
        self.is_ample = len(columns) >= LEAST_VOXELS

    def centred(self, first: int, second: int) -> tuple[Array, Array]:
        """Two runs' patterns of the conditions that both hold, each without its mean pattern."""
        both = self.held[first] & self.held[second]
        one, other = self.means[first][both], self.means[second][both]
        return (one - one.mean(0), other - other.mean(0)) if both.sum() > 1 else (one[:0], one[:0])

    @cached_property
    def likeness(self) -> Array:
        """The cosines between the runs' centred patterns; NaN where they share too little."""
        cosines = np.full((len(self.runs),) * 2, np.nan)
        with np.errstate(all="ignore"):
            if self.runs and np.all(self.held):
                rows = np.array([(means - means.mean(0)).ravel() for means in self.means])
                rows /= np.linalg.norm(rows, axis=1, keepdims=True)
                return rows @ rows.T
            for first, second in combinations(range(len(self.runs)), 2):
                one, other = self.centred(first, second)
                cosine = np.vdot(one, other) / np.linalg.norm(one) / np.linalg.norm(other)
                cosines[first, second] = cosines[second, first] = cosine
        return cosines

    def is_copy(self, first: int, second: int) -> bool:
        if not self.likeness[first, second] > 1 - 1e-9:
            return False
        both = self.held[first] & self.held[second]
        return np.allclose(self.means[first][both], self.means[second][both], rtol=1e-6, atol=0)

    def has_same_variance(self, first: int, second: int) -> bool:
        """Whether two variance images agree better than the estimates from two runs can."""
        one, other = self.runs[first], self.runs[second]
        if not (self.variances and one.dof and other.dof) or one.variance == other.variance:
            return False
        logs = np.log([self.variances[first], self.variances[second]])
        chance = np.sqrt(2 / one.dof + 2 / other.dof)
        return bool(np.std(logs[0] - logs[1]) < chance / 2 < np.std(logs[0]))
