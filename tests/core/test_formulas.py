"""The numerical core, against dense formulas and rsatoolbox."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

from tests.support import textbook
from tests.support.studies import letters, random_model, write_patterns, write_square
from wuc_cli.core.comparison.measures import MEASURES
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance import null_covariance
from wuc_cli.core.covariance import whitener as whitening
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.distances.prewhitening import prewhiten
from wuc_cli.core.pairs import reindex_pairs

generators = st.integers(0, 2**32).map(np.random.default_rng)


@given(generators, st.integers(4, 30), st.sampled_from([0, 0.05, 0.4]))
def test_whitened_scores_equal_the_dense_formula(rng, size, missing):
    sigma_k = textbook.random_covariance(size, rng)
    data, model = rng.normal(size=(2, size * (size - 1) // 2))
    for vector in (data, model):
        vector[3:][rng.random(len(vector) - 3) < missing] = np.nan
    scorer = Scorer(model[None], ErrorStructure.from_sigma_k(sigma_k), ["wuc", "whitened-pearson"])
    expected = [textbook.whitened_cosine(data, model, textbook.dense_v(sigma_k), c) for c in (0, 1)]
    assert_allclose(scorer(data[None]).ravel(), expected, atol=1e-9)


@given(generators, st.integers(3, 8), st.floats(-200, 200))
def test_scores_ignore_order_and_scale(rng, size, exponent):
    sigma_k, order = textbook.random_covariance(size, rng), rng.permutation(size)
    errors = ErrorStructure.from_sigma_k(sigma_k)
    data, model = (random_model(size, rng)[None] for _ in range(2))
    methods = [name for name, measure in MEASURES.items() if not measure.is_distance]
    moved = Scorer(reindex_pairs(model, order), errors.reindex(order), methods)
    scores = moved(reindex_pairs(data, order) * 10**exponent)
    assert_allclose(scores, Scorer(model, errors, methods)(data), atol=1e-9)


@given(generators, st.integers(2, 40), st.integers(3, 30), st.sampled_from([0.01, 0.4, 1]))
def test_prewhitening_equals_the_inverse_covariance(rng, n_voxels, n_times, shrinkage):
    residuals = rng.normal(size=(n_times, n_voxels)) * 10 ** rng.uniform(-3, 3, n_voxels)
    patterns = rng.normal(size=(6, n_voxels)) * residuals.std(0)
    whitened = prewhiten(patterns, residuals, 7, shrinkage).patterns
    expected = patterns @ textbook.noise_precision(residuals, 7, shrinkage) @ patterns.T / n_voxels
    assert_allclose(whitened @ whitened.T, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("n_voxels", [20, 150])
def test_analytic_shrinkage_equals_rsatoolbox(rng, n_voxels):
    from rsatoolbox.data import cov_from_residuals

    residuals = rng.normal(size=(60, n_voxels)) + rng.normal(size=(60, 1))
    residuals -= residuals.mean(0)
    kept = cov_from_residuals(residuals, dof=50)[0, 1] / (residuals[:, 0] @ residuals[:, 1] / 50)
    assert_allclose(prewhiten(residuals[:2], residuals, 50, "auto").shrinkage, 1 - kept, rtol=1e-9)


def unbalanced_design(rng, size, n_runs=5, n_voxels=6):
    sigmas = np.array([textbook.random_covariance(size, rng) * (1 + m) for m in range(n_runs)])
    betas = rng.normal(size=(n_runs, size, n_voxels))
    betas[rng.random((n_runs, size)) < 0.25] = np.nan
    return betas, sigmas


@pytest.mark.parametrize("iterate", [False, True])
@pytest.mark.parametrize("weighting", ["equal", "precision"])
@pytest.mark.parametrize("seed", range(4))
def test_unbalanced_designs_equal_the_dense_formula(monkeypatch, seed, weighting, iterate):
    if iterate:
        for module in (null_covariance, whitening):
            monkeypatch.setattr(module, "dense_pays", lambda *_: False)
    rng = np.random.default_rng(seed)
    betas, sigmas = unbalanced_design(rng, 8)
    errors = ErrorStructure(sigmas, ~np.isnan(betas[:, :, 0]), weighting=weighting)
    expected, v = textbook.unbalanced(betas, sigmas, weighting)
    distances = estimate_distances(np.nan_to_num(betas) / np.sqrt(6), errors)
    assert_allclose(distances, expected, atol=1e-9)
    assert_allclose(null_covariance.null_covariance(errors).dense(), v, atol=1e-9 * v.max())
    model = random_model(8, rng)
    model[[2, 11]] = np.nan
    score = Scorer(model[None], errors, ["wuc"])(distances[None]).item()
    assert_allclose(score, textbook.whitened_cosine(expected, model, v), atol=1e-9)


def test_many_missing_cells_are_solved_by_iteration(rng):
    sigma_k, data = textbook.random_covariance(70, rng), rng.normal(size=2415)
    cells = rng.random(2415) < 0.3
    solved = Whitener(ErrorStructure.from_sigma_k(sigma_k), cells).solve(data[cells])
    assert_allclose(
        textbook.dense_v(sigma_k)[np.ix_(cells, cells)] @ solved, data[cells], atol=1e-9
    )


@pytest.mark.parametrize("weighting", ["equal", "precision"])
def test_200_unbalanced_conditions_need_no_dense_matrix(wuc, rng, weighting):
    features = rng.normal(size=(200, 4))
    betas = features @ np.linalg.qr(rng.normal(size=(40, 4)))[0].T + 0.1 * rng.normal(
        size=(4, 200, 40)
    )
    betas[rng.integers(4, size=30), rng.permutation(200)[:30]] = np.nan
    write_patterns("patterns.npz", betas)
    write_square("model.tsv", pdist(features, "sqeuclidean"), letters(200))
    tracemalloc.start()
    wuc(f"rdm patterns.npz --weighting {weighting} -o rdm.npz")
    score = wuc("compare rdm.npz --model model.tsv").numbers("wuc")[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.95
    assert peak < 19_900**2 * 8 / 20


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("wuc", "cosine_cov"),
        ("whitened-pearson", "corr_cov"),
        ("cosine", "cosine"),
        ("pearson", "corr"),
        ("spearman", "spearman"),
        ("rho-a", "rho-a"),
        ("tau-a", "tau-a"),
        ("tau-b", "tau-b"),
    ],
)
@pytest.mark.parametrize("identity", [True, False])
def test_methods_agree_with_rsatoolbox(wuc, rng, ours, theirs, identity):
    from rsatoolbox.data import Dataset
    from rsatoolbox.rdm import RDMs, calc_rdm, compare

    betas, tied = (
        rng.normal(size=(4, 7, 30)) + rng.normal(size=(7, 30)),
        random_model(7, rng).round(),
    )
    sigma_k = np.eye(7) if identity else textbook.random_covariance(7, rng)
    wuc(
        "rdm",
        write_patterns("p.npz", betas),
        "--sigma-k",
        write_square("s.tsv", sigma_k, letters(7)),
        "-o r.npz",
    )
    score = wuc("compare r.npz --model", write_square("m.tsv", tied, letters(7)), "--method", ours)
    labels = {"run": np.repeat(range(4), 7), "cond": np.tile(range(7), 4)}
    rdm = calc_rdm(
        Dataset(betas.reshape(28, 30), obs_descriptors=labels),
        "crossnobis",
        "cond",
        cv_descriptor="run",
    )
    assert_allclose(np.load("r.npz")["distances"], rdm.dissimilarities, atol=1e-12)
    expected = compare(rdm, RDMs(tied), theirs, None if identity else sigma_k).item()
    # With a full Σ_K, rsatoolbox stops its iteration at 1e-5.
    assert_allclose(
        score.numbers(ours.replace("-", "_")), expected, atol=1e-9 if identity else 1e-4
    )


def test_wuc_of_biased_distances_is_cka(wuc, rng):
    betas, features = rng.normal(size=(3, 9, 20)), rng.normal(size=(9, 4))
    wuc("rdm", write_patterns("p.npz", betas), "--estimator biased -o r.npz")
    write_square("m.tsv", squareform(pdist(features, "sqeuclidean")), letters(9))
    x, y = (each - each.mean(0) for each in (betas.mean(0), features))
    cka = np.linalg.norm(x.T @ y) ** 2 / np.linalg.norm(x.T @ x) / np.linalg.norm(y.T @ y)
    scores = wuc("compare r.npz --model m.tsv --method wuc cka")
    assert_allclose([scores.numbers("wuc"), scores.numbers("cka")], cka, atol=1e-12)
    assert "biased" in scores.err
