"""The searchlight's compiled loops, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support import textbook
from wuc_cli import RdmSettings
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.core.distances.region import estimate_region
from wuc_cli.core.searchlight.distances import SphereEstimator
from wuc_cli.core.searchlight.neighbours import NO_SLOT, Neighbours

N_VOXELS = 150
RNGS = st.integers(0, 2**32).map(np.random.default_rng)


def random_spheres(rng, most, n_spheres=14):
    """Lists that overlap anywhere from not at all to wholly, in families with gaps."""
    nearness, jitter = rng.normal(size=N_VOXELS), rng.choice([0, 0.2, 100])
    lists = [
        np.sort(np.argsort(nearness + jitter * rng.normal(size=N_VOXELS))[:count])
        for count in rng.integers(rng.choice([1, most]), most + 1, n_spheres)
    ]
    slots = [np.pad(row, (0, most - len(row)), constant_values=NO_SLOT) for row in lists]
    counts, families = np.array(list(map(len, lists))), np.sort(rng.permutation(20)[:n_spheres])
    return lists, Neighbours(np.arange(N_VOXELS), np.array(slots, "i4"), counts, families)


def estimate(patterns, spheres, rdm_settings):
    arguments = patterns, spheres, rdm_settings, np.float64, False, lambda _: None, None
    return SphereEstimator(*arguments)(slice(None))


@settings(max_examples=25)
@given(RNGS, st.integers(1, 60), st.integers(2, 28))
def test_the_kernel_takes_any_neighbour_lists(rng, most, n_conditions):
    residuals = rng.normal(size=(2, 25, N_VOXELS))
    betas = rng.normal(size=(3, n_conditions, N_VOXELS))
    lists, spheres = random_spheres(rng, most)
    errors = ErrorStructure.from_sigma_k(np.eye(n_conditions), 3)
    patterns = Patterns(betas, errors, VoxelNoise("residuals", 0.4, 44, tuple(residuals)))
    rdms = estimate(patterns, spheres, RdmSettings())
    for voxels, distances in zip(lists, rdms.distances, strict=True):
        precision = textbook.noise_precision(np.vstack(residuals)[:, voxels], 44)
        assert_allclose(distances, textbook.crossnobis(betas[..., voxels], precision), atol=1e-10)


@pytest.mark.parametrize("origin", ["residuals", "other runs"])
@pytest.mark.parametrize(
    "options", [{}, {"estimator": "biased"}, {"weighting": "precision"}, {"remove_mean": True}]
)
@settings(max_examples=6)
@given(RNGS, st.integers(4, 11), st.sampled_from([0, 0.05, 0.3]))
def test_any_design_gives_the_distances_of_a_region(origin, options, rng, size, share_missing):
    if origin == "other runs":
        options = {**options, "estimator": "unbiased"}
    rdm_settings, present = RdmSettings(**options), rng.random((6, size)) >= share_missing
    present[:, :3] = True
    present[:, -1] &= rng.random() < 0.8
    roots = rng.normal(size=(6, size, 3 * size))
    errors = ErrorStructure(
        roots @ roots.mT, present, rdm_settings.estimator, rdm_settings.weighting
    )
    series = (rng.normal(size=(40, N_VOXELS)),) * (origin == "residuals")
    betas = rng.normal(size=(6, size, N_VOXELS)) * present[..., None]
    patterns = Patterns(betas, errors, VoxelNoise(origin, 0.4, 35, series))
    lists, spheres = random_spheres(rng, 30, 9)
    rdms = estimate(patterns, spheres, rdm_settings)
    for voxels, distances in zip(lists[::4], rdms.distances[::4], strict=True):
        expected = estimate_region(patterns.take(voxels), rdm_settings).distances
        assert_allclose(distances, expected, atol=1e-9, rtol=1e-7)
