"""The partial WUC and its z."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist, squareform

from tests.support import textbook
from tests.support.studies import letters, random_model, write_patterns, write_square
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.normal_scores import normal_score


@pytest.mark.parametrize("weighting", ["equal", "precision"])
def test_any_sigma_k_missing_cells_and_controls(wuc, rng, weighting):
    sigma_k, betas = textbook.random_covariance(6, rng), rng.normal(size=(4, 6, 20))
    betas += rng.normal(size=(6, 20))
    betas[0, 1] = betas[2, 4] = np.nan
    model, control = random_model(6, rng), random_model(6, rng)
    model[3] = np.nan
    for name, matrix in {"s": sigma_k, "m": model, "c": control}.items():
        write_square(f"{name}.tsv", matrix, letters(6))
    wuc("rdm", write_patterns("p.npz", betas), "--sigma-k s.tsv -o r.npz --weighting", weighting)
    distances, v = textbook.unbalanced(betas, [sigma_k] * 4, weighting)
    for options, controls in (("", []), ("--control c.tsv", [control])):
        assert_allclose(
            wuc("compare r.npz --model m.tsv", options).numbers("wuc_partial"),
            textbook.partial_cosine(distances, model, v, controls),
        )


@given(st.integers(3, 9), st.integers(0, 2**32), st.floats(-3, 3))
def test_equal_distances_added_to_data_or_model_change_nothing(size, seed, constant):
    rng = np.random.default_rng(seed)
    errors = ErrorStructure.from_sigma_k(textbook.random_covariance(size, rng))
    data, models = rng.normal(size=(2, size * (size - 1) // 2)), random_model(size, rng)[None]
    assert_allclose(
        Scorer(models + constant, errors, ["wuc-partial", "z"])(data - constant),
        Scorer(models, errors, ["wuc-partial", "z"])(data),
        atol=1e-6,
    )


def dense_z(data, model):
    size = len(squareform(data))
    k, q = size - 1, size * (size - 1) // 2 - 1
    centring = np.eye(size) - 1 / size
    a, g = (-centring @ squareform(each) @ centring for each in (data, model))
    a, g = (each - np.trace(each) / k * centring for each in (a, g))
    a, g = a / np.linalg.norm(a), g / np.linalg.norm(g)
    r = np.vdot(a, g)
    z = stats.norm.isf(stats.t.sf(r * np.sqrt((q - 1) / (1 - r**2)), q - 1))
    if k == 2:
        return z
    skew = 4 * k * np.sqrt(q) / ((k - 2) * (k + 4)) * np.trace(a @ a @ a) * np.trace(g @ g @ g)
    return 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6


@pytest.mark.parametrize("size", [3, 4, 6, 20])
def test_with_white_conditions_it_is_the_whitened_correlation_and_z_is_its_formula(rng, size):
    data, model = rng.normal(1, 1, size * (size - 1) // 2), random_model(size, rng)
    methods = ["wuc-partial", "whitened-pearson", "z"]
    scorer = Scorer(model[None], ErrorStructure.from_sigma_k(np.eye(size)), methods)
    partial, pearson, z = scorer(data[None]).ravel()
    assert_allclose([partial, z], [pearson, dense_z(data, model)])


def test_a_perfect_fit_has_a_finite_z_that_still_rises():
    scores = normal_score(np.geomspace(1, 1e6, 200), 4000)
    assert np.isfinite(scores).all()
    assert (np.diff(scores) > 0).all()


@pytest.mark.parametrize("gaps", ["none", "runs", "precision", "distances", "unequal"])
def test_z_is_standard_normal_on_noise_where_the_score_is_skewed(rng, gaps):
    present, variances = np.ones((6, 6), bool), np.ones(6)
    models = np.array([pdist(np.arange(6)[:, None] // 3), np.r_[0.0, np.ones(14)]])
    if gaps in ("runs", "precision"):
        present[[0, 1, 2, 2, 3], [0, 0, 0, 3, 5]] = False
    if gaps == "distances":
        models[:, [4, 10]] = np.nan
    if gaps == "unequal":
        variances[:2] = 3
    weighting = "precision" if gaps == "precision" else "equal"
    errors = ErrorStructure(np.diag(variances)[None], present, weighting=weighting)
    noise = rng.normal(size=(12_000, 6, 6, 8)) * np.sqrt(variances * present)[..., None]
    partial, z = Scorer(models, errors, ["wuc-partial", "z"])(estimate_distances(noise, errors))
    assert np.abs(stats.skew(partial)).max() > 0.15
    assert_allclose(z.mean(0), 0, atol=0.035)
    assert stats.skew(z).min() > -0.11  # the side on which sign flips find too much
    assert np.abs(stats.skew(z)).sum() < 0.8 * np.abs(stats.skew(partial)).sum()
    assert_allclose((z > stats.norm.isf(0.05)).mean(0), 0.05, atol=0.011)
