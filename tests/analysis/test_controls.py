"""`--control` in `wuc group` and `wuc searchlight`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist

from tests.support import textbook
from tests.support.studies import letters, load, random_model, save, write_square
from wuc_cli import RdmSet, compare_group
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances


def dense_cosine(data, model, nuisance, v):
    """The cosine of what least squares on the `nuisance` leaves of both, once whitened."""
    white = np.linalg.solve(np.linalg.cholesky(v), np.column_stack([data, model, *nuisance]))
    left = white[:, :2] - white[:, 2:] @ np.linalg.lstsq(white[:, 2:], white[:, :2])[0]
    return left[:, 0] @ left[:, 1] / np.linalg.norm(left, axis=0).prod()


@pytest.fixture
def rdms(rng):
    control, model, other = (random_model(7, rng) for _ in range(3))
    data = control + 0.3 * model + 2 * rng.normal(size=(6, 21))
    for name, distances in (("control", control), ("model", model), ("other", other)):
        write_square(f"{name}.tsv", distances, letters(7))
    for subject, distances in enumerate(data):
        write_square(f"sub-{subject}.tsv", distances, letters(7))
    return data, model, control


def test_group_scores_are_those_of_a_dense_regression(wuc, rdms):
    (data, model, control), v = rdms, textbook.dense_v(np.eye(7))
    result = wuc("group sub-*.tsv -m model.tsv --control control.tsv --fit model.tsv")
    for mean, p, nuisance in (
        ("mean", "p", [control]),
        ("mean_partial", "p_partial", [control, np.ones(21)]),
    ):
        scores = [dense_cosine(distances, model, nuisance, v) for distances in data]
        assert_allclose(result.numbers(mean), np.mean(scores), rtol=1e-5)
        expected = stats.ttest_1samp(scores, 0, alternative="greater").pvalue
        assert_allclose(result.numbers(p)[0], expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["pearson", "spearman", "whitened-pearson", "cka", "cosine"])
def test_group_agrees_with_compare(wuc, rdms, method):
    options = f"sub-*.tsv -m model.tsv --control control.tsv other.tsv --method {method}"
    scores = wuc("compare", options).numbers(method.replace("-", "_"))
    group = wuc("group", options, "--test bootstrap-both --resamples 20")
    assert_allclose(group.numbers("mean"), scores.mean(), rtol=1e-5)


def test_controls_that_cannot_work_are_refused(wuc, rdms, study):
    wuc.refuses("group sub-*.tsv -m other.tsv --control control.tsv --method tau-a", saying="tau-a")
    wuc.refuses(
        "searchlight", study.arguments, "--radius 1vox --control model.tsv -o x", saying="No model"
    )


def test_a_sphere_is_scored_as_its_region(wuc, study, rng):
    write_square("control.tsv", control := random_model(5, rng), study.names)
    models = "-m model.tsv --control control.tsv"
    wuc("searchlight", study.arguments, models, "--radius 1vox --save-rdms s.npz -o fresh")
    wuc("searchlight s.npz -o saved", models)
    wuc("searchlight s.npz -o plain -m model.tsv")
    ball = np.abs(np.indices(study.shape).T - (2, 2, 1)).T.sum(0) <= 1
    save("ball.nii", ball.astype(np.uint8))
    distances, v = study.expected(ball), textbook.dense_v(np.eye(5))
    for stat, nuisance in (("wuc", [control]), ("wucpartial", [control, np.ones(10)])):
        for prefix in ("fresh", "saved"):
            value = load(f"{prefix}_model-model_stat-{stat}_statmap.nii.gz")[2, 2, 1]
            assert_allclose(value, dense_cosine(distances, study.model, nuisance, v), atol=1e-4)
    fresh, saved, plain = (
        load(f"{prefix}_model-model_stat-z_statmap.nii.gz")
        for prefix in ("fresh", "saved", "plain")
    )
    assert_allclose(fresh, saved, atol=1e-3)
    partial = load("fresh_model-model_stat-wucpartial_statmap.nii.gz")
    assert np.corrcoef(fresh.ravel(), partial.ravel())[0, 1] > 0.98
    assert np.abs(fresh - plain).max() > 0.3


def test_a_model_that_only_correlates_with_a_true_control_is_not_found(rng):
    n_studies, errors = 150, ErrorStructure.from_sigma_k(np.eye(6), 4)
    places = np.arange(6.0)[:, None]
    write_square("control.tsv", pdist(places) ** 2, letters(6))
    write_square("model.tsv", pdist(places < 3), letters(6))
    signal = 0.3 * places * rng.normal(size=(10, n_studies, 1, 1, 20))
    subjects = [
        RdmSet(
            name=f"sub-{subject}",
            conditions=tuple(letters(6)),
            regions=tuple(letters(n_studies)),
            distances=estimate_distances(betas, errors),
            errors=(errors,) * n_studies,
        )
        for subject, betas in enumerate(signal + rng.normal(size=(10, n_studies, 4, 6, 20)))
    ]
    plain, controlled = (
        np.array(compare_group(subjects, "model.tsv", controls=controls).models.column("p_partial"))
        for controls in ((), "control.tsv")
    )
    assert np.mean(plain <= 0.05) > 0.95
    assert np.mean(controlled <= 0.05) < 0.1
