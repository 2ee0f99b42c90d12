"""The forms that take over from a few hundred conditions, against the plain matrix formulas."""

import numpy as np
import pytest
from scipy.linalg import helmert
from scipy.spatial.distance import pdist, squareform

from wuc_cli.core import pairs
from wuc_cli.core.comparison.pcm import sufficient_statistics
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure, is_valid_sigma_k
from wuc_cli.core.covariance.null_covariance import NullCovariance
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.distances.crossnobis import estimate_distances

SIZE = pairs.MANY_CONDITIONS + 13


def white_contrasts(sigma_k):
    basis = helmert(len(sigma_k))
    return np.linalg.solve(np.linalg.cholesky(basis @ sigma_k @ basis.T), basis)


def random_rdms(count, rng):
    return np.array([pdist(rng.normal(size=(SIZE, 4)), "sqeuclidean") for _ in range(count)])


def test_pairs_and_squares_convert_row_by_row():
    rng = np.random.default_rng(0)
    vectors, moment = random_rdms(2, rng), rng.normal(size=(2, SIZE, SIZE))
    first, second = np.triu_indices(SIZE, 1)
    squares = pairs.to_square(vectors)
    assert np.array_equal(squares[1], squareform(vectors[1]))
    assert np.array_equal(pairs.to_pairs(squares), vectors)
    assert pairs.is_symmetric(squares[0])
    squares[0, -1, 200] += 1e-9
    assert not pairs.is_symmetric(squares[0])
    assert np.array_equal(pairs.identity(SIZE), np.eye(SIZE))
    own = moment[:, first, first] + moment[:, second, second]
    expected = own - moment[:, first, second] - moment[:, second, first]
    np.testing.assert_allclose(pairs.moment_to_distances(moment), expected, atol=1e-13)
    held = rng.random((2, SIZE)) < 0.8
    assert np.array_equal(pairs.pairs_within(held), held[:, first] & held[:, second])
    order = np.r_[rng.permutation(SIZE), -1, 3]
    a, b = (order[side] for side in np.triu_indices(len(order), 1))
    expected = np.where((a < 0) | (b < 0) | (a == b), np.nan, squareform(vectors[0])[a, b])
    np.testing.assert_array_equal(pairs.reindex_pairs(vectors, order)[0], expected)


@pytest.mark.parametrize("estimator", ["unbiased", "biased"])
def test_distances_and_pcm_statistics_are_the_plain_ones(estimator):
    rng = np.random.default_rng(1)
    patterns, sigma_k = rng.normal(size=(3, SIZE, 5)), np.diag(rng.uniform(0.2, 3, SIZE))
    errors = ErrorStructure(sigma_k[None], np.ones((3, SIZE), bool), estimator)
    first, second = np.triu_indices(SIZE, 1)
    gaps = patterns[:, first] - patterns[:, second]
    runs = [(m, n) for m in range(3) for n in range(3) if m != n or estimator == "biased"]
    expected = np.mean([np.vecdot(gaps[m], gaps[n]) for m, n in runs], 0)
    np.testing.assert_allclose(estimate_distances(patterns, errors), expected, atol=1e-12)
    white = white_contrasts(sigma_k)
    projected = white.T @ white @ patterns.sum(0)
    moment, total = sufficient_statistics(patterns, errors)
    np.testing.assert_allclose(moment, projected @ projected.T, atol=1e-9)
    assert total == pytest.approx(((white @ patterns) ** 2).sum())


@pytest.mark.parametrize("n_controls", [0, 2])
@pytest.mark.parametrize("correlation", [0, 0.1])
def test_scores_are_the_cosines_of_whitened_moments(correlation, n_controls):
    rng = np.random.default_rng(2)
    sigma_k = np.diag(rng.uniform(0.5, 3, SIZE)) + correlation * np.eye(SIZE, k=1)
    sigma_k += sigma_k.T
    models, controls = random_rdms(2, rng), random_rdms(n_controls + 1, rng)[1:]
    data = 1e-200 * (50 + models[0] + random_rdms(2, rng))
    equal, white = np.ones((1, data.shape[1])), white_contrasts(sigma_k)

    def whiten(vectors):
        return np.array([(white @ squareform(v) @ white.T).ravel() for v in vectors])

    def centre(vectors):
        return vectors - vectors.mean(1, keepdims=True)

    def cosines(transform, others=models, nuisance=controls):
        sides = [transform(1e200 * data), transform(others)]
        if len(nuisance):
            basis = np.linalg.qr(transform(nuisance).T)[0]
            sides = [side - side @ basis @ basis.T for side in sides]
        one, other = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in sides)
        return one @ other.T

    expected = {
        "wuc": cosines(whiten),
        "wuc-partial": cosines(whiten, nuisance=np.vstack([controls, equal])),
        "wuc-vs-equal": cosines(whiten) - cosines(whiten, equal),
        "whitened-pearson": cosines(lambda vectors: whiten(centre(vectors))),
        "cosine": cosines(np.asarray),
        "pearson": cosines(centre),
    }
    errors = ErrorStructure.from_sigma_k(sigma_k)
    scores = Scorer(np.vstack([models, 0.3 * equal]), errors, list(expected), controls)(data)
    np.testing.assert_allclose(scores[:, :, :2], list(expected.values()), atol=1e-10)
    assert np.isnan(scores[:, 0, 2]).tolist() == [False, True, False, True, False, True]


def test_missing_cells_get_the_inverse_of_their_block_of_v():
    rng = np.random.default_rng(3)
    sigma_k, rdm = np.diag(rng.uniform(0.5, 3, SIZE)), random_rdms(1, rng)
    cells = (rng.random(rdm.size) > 0.002) & pairs.pairs_within(np.arange(SIZE) != 5)
    solved = np.zeros(rdm.size)
    solved[cells] = Whitener(ErrorStructure.from_sigma_k(sigma_k), cells).solve(rdm[:, cells])[0]
    laplacian = np.diag(squareform(solved).sum(0)) - squareform(solved)
    moment = sigma_k @ laplacian @ sigma_k
    product = squareform(np.diag(moment)[:, None] + np.diag(moment) - 2 * moment, checks=False)
    np.testing.assert_allclose(product[cells], rdm[0, cells], atol=1e-7)


def test_a_diagonal_sigma_k_may_have_one_zero_but_not_two():
    assert is_valid_sigma_k(np.diag([0.0, 1, 2]))
    assert not is_valid_sigma_k(np.diag([1e-15, 1e-15, 2]))
    assert not is_valid_sigma_k(np.diag([np.inf, 1, 2]))


@pytest.mark.parametrize("estimator", ["unbiased", "biased"])
def test_unequal_diagonal_runs_have_the_v_of_their_matrices(estimator):
    rng = np.random.default_rng(4)
    sigma_k = np.array([np.diag(1 / rng.integers(1, 4, SIZE)) for _ in range(4)])
    present = np.ones((4, SIZE), bool)
    present[0, :9] = present[1, 5:12] = present[2, 6] = False
    nearly = sigma_k + 1e-20  # no longer diagonal, so it takes the products of matrices
    fast, plain = (NullCovariance(ErrorStructure(s, present, estimator)) for s in (sigma_k, nearly))
    vectors = rng.normal(size=(2, pairs.count_pairs(SIZE)))
    np.testing.assert_allclose(fast.multiply(vectors), plain.multiply(vectors), atol=1e-11)
