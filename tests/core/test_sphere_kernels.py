"""The searchlight's compiled loops, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from tests.support import textbook
from wuc_cli import RdmSettings
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.core.distances.region import estimate_region
from wuc_cli.core.normal_scores import correlation_score
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.searchlight.distances import SphereEstimator
from wuc_cli.core.searchlight.neighbours import NO_SLOT, Neighbours
from wuc_cli.core.searchlight.results import SphereRdms, SphereScorer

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
    lists, spheres = random_spheres(rng, rng.choice([12, 40]), 9)
    rdms = estimate(patterns, spheres, rdm_settings)
    for voxels, distances in zip(lists[::4], rdms.distances[::4], strict=True):
        expected = estimate_region(patterns.take(voxels), rdm_settings).distances
        assert_allclose(distances, expected, atol=1e-9, rtol=1e-7)


METHODS = ["wuc", "wuc-vs-equal", "wuc-partial", "z", "tau-a", "tau-b", "whitened-pearson"]


def scoring_case(rng, size, n_controls):
    """Data that include a singular sphere, one with a gap, and ones that the nuisance explains."""
    data, models, controls = np.split(
        rng.gamma(2, size=(10 + n_controls, count_pairs(size))), [7, 10]
    )
    data[0], data[1], data[2], data[3] = np.nan, 0, 3, models[0] + 1000
    data[4], models[1], models[2] = np.round(data[4]), np.round(models[1]), 1
    return data * rng.choice([1e-30, 1, 1e30]), models, controls


@settings(max_examples=25)
@given(RNGS, st.integers(2, 27), st.integers(0, 2), st.sampled_from([0.3, 3]))
def test_spheres_get_the_scores_of_the_general_scorer(rng, size, n_controls, spread):
    data, models, controls = scoring_case(rng, size, n_controls)
    data[5, 0] = np.nan
    root = rng.normal(size=(size, 3 * size)) * np.exp(spread * rng.uniform(-1, 1, (size, 1)))
    errors = ErrorStructure.from_sigma_k(root @ root.T)
    methods = [method for method in METHODS if not (n_controls and "tau" in method)]
    scores = SphereScorer(models, errors, methods, 7, None, controls)(SphereRdms(data), np.ones(7))
    expected = Scorer(models, errors, methods, controls)(data)
    # Where r is 1 but for rounding, z depends on that rounding.
    scores[3][np.abs(expected[2]) > 0.999] = expected[3][np.abs(expected[2]) > 0.999]
    assert_allclose(scores, expected, atol=1e-5, rtol=1e-4)


@settings(max_examples=15)
@given(RNGS, st.integers(2, 12), st.integers(0, 2))
def test_spheres_are_scored_each_by_its_own_sigma_k(rng, size, n_controls):
    data, models, controls = scoring_case(rng, size, n_controls)
    errors = [ErrorStructure.from_sigma_k(r @ r.T) for r in rng.normal(size=(7, size, 3 * size))]
    methods = [method for method in METHODS if "tau" not in method]
    scorer = SphereScorer(models, errors[0], methods, 7, None, controls)
    scores = scorer(SphereRdms(data, errors), np.ones(7))
    for index, sphere in enumerate(errors):
        expected = Scorer(models, sphere, methods, controls)(data[[index]])[:, 0]
        certain = np.abs(expected[2]) > 0.999
        scores[3, index, certain] = expected[3, certain]
        assert_allclose(scores[:, index], expected, atol=1e-6)


@settings(max_examples=20)
@given(RNGS, st.integers(3, 12))
def test_kendalls_tau_with_ties_and_gaps_on_both_sides(rng, size):
    data, models = rng.integers(0, rng.integers(2, 30), (2, 4, count_pairs(size))).astype(float)
    data[rng.random(data.shape) < 0.1] = models[rng.random(data.shape) < 0.1] = np.nan
    present = np.arange(size) < size - rng.integers(2)
    errors, methods = (
        ErrorStructure(np.eye(size)[None], np.array([present] * 2)),
        ["tau-b", "tau-a"],
    )
    scores = SphereScorer(models, errors, methods, 4)(SphereRdms(data), np.ones(4))
    assert_allclose(scores, Scorer(models, errors, methods)(data), atol=1e-12)


@pytest.mark.parametrize("dof", [1, 2, 5, 26, 4184, 10**7])
def test_the_score_of_a_correlation_is_that_of_its_t(dof):
    t = np.append(np.geomspace(1e-9, 36, 300), np.linspace(-30, 30, 301))
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    assert_allclose(correlation_score(t / np.sqrt(dof + t**2), dof), expected, atol=1e-7)
    rising = correlation_score(np.linspace(0, 1 - 1e-12, 10**4), dof)
    assert (np.diff(rising) > 0).all()
    assert np.isnan(correlation_score(np.array([np.nan]), dof)).all()
