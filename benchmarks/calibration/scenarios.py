"""The simulated subjects: one kind for each null hypothesis, and those with a true model."""

from dataclasses import dataclass
from functools import cache

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import pdist
from scipy.stats import gamma

from benchmarks.measuring import real_data
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.core.results import RdmSet
from wuc_cli.core.simulation.sampling import model_factor

WHITE, SMOOTH, EQUAL = "white noise", "smooth noise", "equal distances"
MISSING, UNEQUAL, HAXBY = "missing cells", "unequal noise", "Haxby's residuals"
NULLS = (WHITE, SMOOTH, EQUAL, MISSING, UNEQUAL, HAXBY)
MODELS = ("categories", "continuum", "close pair")
N_RUNS, _N_TIMES, _SMOOTHING, _TR = 6, 120, 0.7, 2.5


@cache
def model_distances(n_conditions):
    """(3, pairs), in the order of `MODELS`."""
    places = np.arange(n_conditions)[:, None]
    close_pair = np.append(0, np.ones(n_conditions * (n_conditions - 1) // 2 - 1))
    return np.array([pdist(places < n_conditions // 2), pdist(places) ** 2, close_pair])


def as_rdms(name, distances, errors=None, regions=None, **more):
    """(regions, pairs) distances as wuc holds them in memory."""
    size = (1 + int(np.sqrt(1 + 8 * distances.shape[1]))) // 2
    return RdmSet(
        name=name,
        conditions=tuple(f"c{index}" for index in range(size)),
        regions=tuple(regions or map(str, range(len(distances)))),
        distances=distances,
        errors=tuple(errors or [_white_errors(size)] * len(distances)),
        provenance={"kind": "rdm"},
        **more,
    )


def models(n_conditions):
    pairs = zip(MODELS, model_distances(n_conditions), strict=True)
    return [as_rdms(name, distances[None]) for name, distances in pairs]


@cache
def _white_errors(n_conditions, missing=False):
    present = np.ones((N_RUNS, n_conditions), bool)
    if missing:
        present[[0, 1, 2, 2, 3], [0, 0, 0, 3, n_conditions - 1]] = False
    return ErrorStructure(np.eye(n_conditions)[None], present)


@dataclass(frozen=True)
class Scenario:
    """`truth` is one of `NULLS`, or one of `MODELS` at the strength `signal` in smooth noise."""

    truth: str
    n_conditions: int
    shape: tuple[int, int, int]
    signal: float = 0.0

    def coordinates(self):
        """(voxels, 3) places of the voxels that `subject` fills."""
        if self.truth == HAXBY:
            return _haxby(int(np.prod(self.shape)))[0]
        return np.argwhere(np.ones(self.shape))

    def subject(self, rng):
        if self.truth == HAXBY:
            return self._on_haxby(rng)
        size, errors = self.n_conditions, _white_errors(self.n_conditions, self.truth == MISSING)
        betas = self._noise((N_RUNS, size), rng)
        if self.truth == UNEQUAL:  # betas alone, so nothing says that two conditions are noisier
            betas[:, :2] *= np.sqrt(3)
            return Patterns(betas, errors, VoxelNoise("none"))
        if self.truth == EQUAL:
            betas += 0.4 * self._noise((size,), rng)
        elif self.truth in MODELS:
            factor = model_factor(model_distances(size)[MODELS.index(self.truth)])
            betas += np.sqrt(self.signal) * factor @ self._noise((factor.shape[1],), rng)
        noise = VoxelNoise("residuals", 0.4, _N_TIMES, (self._noise((_N_TIMES,), rng),))
        return Patterns(betas * errors.present[..., None], errors, noise)

    def _noise(self, leading, rng):
        noise = rng.standard_normal((*leading, *self.shape), np.float32)
        if self.truth != WHITE:
            noise = gaussian_filter(noise, _SMOOTHING, axes=(-3, -2, -1), mode="wrap", truncate=3)
        return (noise / noise.std()).reshape(*leading, -1).astype(float)

    def _on_haxby(self, rng):
        """An OLS fit of new random block designs to real residuals."""
        runs, size = _haxby(int(np.prod(self.shape)))[1], self.n_conditions
        times = np.arange(runs.shape[1])
        drifts = np.cos(np.pi * np.outer(times + 0.5, np.arange(5)) / len(times))
        betas, sigma_k, residuals = [], [], []
        for series in runs[rng.permutation(len(runs))[:N_RUNS]]:
            starts = np.linspace(0, len(times) - 12, 2 * size).astype(int) + rng.integers(3)
            blocks = _block_response(len(times))[(times[:, None] - starts).clip(0)]
            labels = np.eye(size)[rng.permutation(2 * size) % size]
            design = np.hstack([blocks @ labels, drifts])
            covariance = np.linalg.inv(design.T @ design)
            fit = covariance @ (design.T @ series)
            betas.append(fit[:size])
            sigma_k.append(covariance[:size, :size])
            residuals.append(series - design @ fit)
        errors = ErrorStructure(np.array(sigma_k), np.ones((N_RUNS, size), bool))
        dof = N_RUNS * (len(times) - design.shape[1])
        return Patterns(np.array(betas), errors, VoxelNoise("residuals", 0.4, dof, (*residuals,)))


@cache
def _block_response(n_times, seconds=10):
    def step(lag):
        return gamma.cdf(lag, 6) - gamma.cdf(lag, 16) / 6

    return step(_TR * np.arange(n_times)) - step(_TR * np.arange(n_times) - seconds)


@cache
def _haxby(n_voxels):
    """The places of the voxels nearest to the slice's middle, and their (12, times, voxels)."""
    places = np.argwhere(nib.load(real_data("haxby/mask.nii.gz")).get_fdata())
    places = places[np.argsort(np.linalg.norm(places - places.mean(0), axis=1))[:n_voxels]]
    paths = sorted(real_data("haxby/glm").glob("run-*_residuals.nii.gz"))
    return places, np.array([nib.load(path).get_fdata()[tuple(places.T)].T for path in paths])
