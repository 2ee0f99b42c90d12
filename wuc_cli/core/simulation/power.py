"""How often each method picks the true model, in batches of simulated subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PCM
from wuc_cli.core.comparison.pcm import PcmScorer, sufficient_statistics
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.simulation.sampling import (
    NoiseSampler,
    box_shape,
    matrix_root,
    model_factor,
    true_patterns,
)
from wuc_cli.settings import NoiseSettings

_BATCH_VALUES = 2**21
_TIE = 1e-9


@dataclass(frozen=True)
class Experiment:
    """A design to simulate. Whitening and PCM are given the true `sigma_k`."""

    models: Array
    sigma_k: Array
    n_runs: int
    n_voxels: int
    noise: NoiseSettings

    @property
    def batch_size(self) -> int:
        return max(1, _BATCH_VALUES // (self.n_runs * len(self.sigma_k) * self.n_voxels))

    def draw(self, true: int, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """(count, 1, K, P) patterns of the true model at signal 1, and (count, M, K, P) noise."""
        patterns = true_patterns(self._factors[true], self.n_voxels, count, rng)
        sampler = NoiseSampler(box_shape(self.n_voxels), self.noise)
        noise = sampler.draw((count, self.n_runs, len(self.sigma_k)), rng)[..., : self.n_voxels]
        if not np.array_equal(self.sigma_k, np.eye(len(self.sigma_k))):
            noise = matrix_root(self.sigma_k) @ noise
        return patterns[:, None], noise

    @cached_property
    def _errors(self) -> ErrorStructure:
        return ErrorStructure.from_sigma_k(self.sigma_k, self.n_runs)

    @cached_property
    def _pcm(self) -> PcmScorer:
        return PcmScorer(self.models, self._errors)

    @cached_property
    def _factors(self) -> list[Array]:
        return [model_factor(model) for model in self.models]

    def scores(self, betas: Array, methods: Sequence[str]) -> Array:
        """(methods, count, models). Correlations get biased distances, and cosines unbiased."""
        scores: dict[str, Array] = {}
        for errors in (self._errors, replace(self._errors, estimator="biased")):
            biased = errors is not self._errors
            if own := [m for m in methods if m != PCM and MEASURES[m].for_biased == biased]:
                distances = estimate_distances(betas, errors)
                scores.update(zip(own, Scorer(self.models, errors, own)(distances), strict=True))
        if PCM in methods:
            scores[PCM] = self._pcm(*sufficient_statistics(betas, self._errors), self.n_voxels)
        return np.array([scores[method] for method in methods])


def wins(scores: Array, true: int) -> Array:
    """(…, models) scores to the share of rivals that the true model beats; ties count half."""
    leads = np.delete(scores[..., true : true + 1] - scores, true, axis=-1)
    outcomes = np.where(np.abs(leads) <= _TIE, 0.5, leads > 0)
    return np.where(np.isnan(leads), np.nan, outcomes).mean(-1)
