"""Simulations with known truth: estimates are unbiased, and errors and tests mean what they say."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ttest_1samp

from tests.support import textbook
from tests.support.studies import (
    letters,
    random_model,
    save,
    save_series,
    smooth_noise,
    write_patterns,
    write_rows,
    write_square,
)
from wuc_cli import RdmSettings, RegionSettings, Source, compare_rdms, compute_rdms
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.distances.prewhitening import prewhiten
from wuc_cli.core.distances.standard_errors import distance_statistics, full_covariance
from wuc_cli.core.inference.relabelling import permutation_p


def t_of(values):
    return ttest_1samp(values, 0).statistic


def write_noise_study(rng, n_regions, n_runs, size, repeats=1, missing=False):
    """Independent regions of smooth noise, so that one call gives many simulated subjects."""
    shape = (4, 4, 3)

    def draw(count):
        return np.concatenate(smooth_noise(rng, (n_regions, count), shape), axis=-1)

    rows = [["run", "condition", "path", "volume"]]
    for run in range(1, n_runs + 1):
        save_series(f"run-{run}_betas.nii", draw(size * repeats).astype("f4"))
        save_series(f"run-{run}_residuals.nii", draw(16).astype("f4"))
        kept = [
            v for v in range(size * repeats) if not (missing and run < 5 and v % size == run % 3)
        ]
        rows += [[run, f"c{volume % size}", f"run-{run}_betas.nii", volume] for volume in kept]
    write_rows("betas.tsv", rows)
    save(
        "atlas.nii",
        np.broadcast_to(np.repeat(np.arange(1, n_regions + 1), 3), (4, 4, 3 * n_regions)).astype(
            "i2"
        ),
    )
    return write_square("model.tsv", random_model(size, rng), letters(size))


@pytest.mark.parametrize(
    ("residuals", "repeats", "options"),
    [
        (True, 1, {}),
        (True, 1, {"shrinkage": "auto", "remove_mean": True}),
        (True, 1, {"noise": "univariate", "weighting": "precision"}),
        (True, 1, {"sigma_k": "data"}),
        (False, 1, {"noise": "none", "sigma_k": "data", "weighting": "precision"}),
        (False, 1, {"noise": "multivariate"}),
        (False, 1, {"noise": "univariate"}),
        (False, 1, {"noise": "multivariate", "sigma_k": "data"}),
        (False, 2, {"noise": "multivariate"}),
        (False, 2, {"noise": "univariate", "weighting": "precision"}),
    ],
)
def test_pure_noise_with_missing_cells_averages_zero(rng, residuals, repeats, options):
    by_run_pair = not residuals and repeats == 1 and options["noise"] != "none"
    model = write_noise_study(
        rng, 120 if by_run_pair else 200, 8 if by_run_pair else 12, 6, repeats, missing=True
    )
    source = Source("betas.tsv", residuals="run-*_residuals.nii" if residuals else ())
    rdms = compute_rdms(
        source,
        RegionSettings(atlas="atlas.nii"),
        RdmSettings(**options),
        stats=True,
        threads=1,
    )
    assert abs(t_of(rdms.distances.mean(1))) < 3.3
    assert abs(t_of(compare_rdms(rdms, model).column("wuc"))) < 3.3
    assert 0.035 < (rdms.arrays["p"] < 0.05).mean() < 0.065


def test_noise_from_the_betas_is_unbiased_where_the_obvious_estimators_are_not(rng):
    model = random_model(20, rng)
    write_square("model.tsv", model, letters(20))
    found = {name: [] for name in ("obvious Σ_P", "obvious Σ_K", "our Σ_P", "our Σ_K")}
    for betas in smooth_noise(rng, (60, 5, 20), (4, 4, 3)).reshape(60, 5, 20, -1):
        deviations, patterns = betas - betas.mean(0), write_patterns("p.npz", betas)
        precision = textbook.noise_precision(np.vstack(deviations), 80)
        found["obvious Σ_P"].append(textbook.crossnobis(betas, precision).mean())
        v = textbook.dense_v(np.hstack(deviations) @ np.hstack(deviations).T)
        found["obvious Σ_K"].append(textbook.whitened_cosine(textbook.crossnobis(betas), model, v))
        found["our Σ_P"].append(
            compute_rdms(patterns, None, RdmSettings(noise="multivariate")).distances.mean()
        )
        rdms = compute_rdms(patterns, None, RdmSettings(sigma_k="data"))
        found["our Σ_K"] += compare_rdms(rdms, "model.tsv").column("wuc")
    for name, values in found.items():
        assert t_of(values) > 6 if name.startswith("obvious") else abs(t_of(values)) < 3, name


def simulate_statistics(rng, errors, signal, width, count=1000, shape=(5, 5, 4)):
    size, n_voxels = errors.n_conditions, np.prod(shape)
    roots = np.linalg.cholesky(np.broadcast_to(errors.run_sigma_k, (errors.n_runs, size, size)))
    truth = np.sqrt(signal) * rng.normal(size=(size, n_voxels))
    noise = smooth_noise(rng, (count, errors.n_runs, size), shape, width).reshape(
        count, -1, size, n_voxels
    )
    residuals = smooth_noise(rng, (150,), shape, width).reshape(150, -1)
    patterns = prewhiten(truth + roots @ noise, residuals, 150, 0.4 if width < 1 else 1).patterns
    found = [distance_statistics(each, errors) for each in patterns]
    stacked = {key: np.array([each[key] for each in found]) for key in found[0]}
    return estimate_distances(patterns, errors), stacked


def designs(kind, rng):
    complete = ErrorStructure.from_sigma_k(textbook.random_covariance(5, rng), 8)
    if kind in ("unbiased", "biased"):
        return replace(complete, estimator=kind)
    present = np.ones((6, 5), bool)
    present[[0, 1, 1], [0, 0, 3]] = False
    sigmas = np.array([np.diag(1 / rng.integers(1, 5, 5)) for _ in present])
    return ErrorStructure(sigmas, present, weighting=kind)


@pytest.mark.parametrize("width", [0.8, 1.1], ids=["prewhitened", "few-effective-voxels"])
@pytest.mark.parametrize("kind", ["unbiased", "biased", "equal", "precision"])
def test_tests_of_distances_hold_their_rate(rng, kind, width):
    distances, found = simulate_statistics(rng, designs(kind, rng), 0, width, 2000)
    assert 0.035 < (found["p"] < 0.05).mean() < 0.065
    assert 0.035 < (found["mean_p"] < 0.05).mean() < 0.065
    assert_allclose((found["se"].mean(0) / distances.std(0)).mean(), 1, atol=0.1)
    assert_allclose(found["mean_se"].mean() / distances.mean(1).std(), 1, atol=0.1)


@pytest.mark.parametrize("signal", [0.03, 1])
@pytest.mark.parametrize("kind", ["unbiased", "biased", "equal", "precision"])
def test_errors_and_full_covariance_with_signal(rng, kind, signal):
    errors = designs(kind, rng)
    distances, found = simulate_statistics(rng, errors, signal, 0.8, 1500)
    assert_allclose(found["se"].mean(0), distances.std(0), rtol=0.1)
    assert_allclose(found["mean_se"].mean(), distances.mean(1).std(), rtol=0.1)
    stated = full_covariance(errors, found["noise_trace"].mean(), found["signal_moment"].mean(0))
    scale = np.outer(distances.std(0), distances.std(0))
    assert_allclose(stated / scale, np.corrcoef(distances.T), atol=0.21)  # 10% of an error


def test_precision_weights_lower_the_variance(rng):
    deviations = np.array([1, 1, 1, 3, 3])[:, None] * rng.uniform(0.7, 1.4, (5, 5))
    noise = deviations[..., None] * rng.normal(size=(4000, 5, 5, 10)) / np.sqrt(10)
    equal = ErrorStructure(deviations[:, :, None] ** 2 * np.eye(5), np.ones((5, 5), bool))
    plain, weighted = (
        estimate_distances(noise, e) for e in (equal, replace(equal, weighting="precision"))
    )
    assert (weighted.var(0) < 0.4 * plain.var(0)).all()
    assert np.abs(t_of(weighted)).max() < 3.5


def test_permutation_test_holds_its_rate(rng):
    errors = ErrorStructure.from_sigma_k(np.eye(7), 4)
    # Conditions differ, so every WUC is high, but not in the model's way.
    patterns = rng.normal(size=(3000, 1, 7, 20)) + rng.normal(size=(3000, 4, 7, 20))
    data, model = estimate_distances(patterns, errors), random_model(7, rng)[None]
    assert Scorer(model, errors, ["wuc"])(data).mean() > 0.3
    assert (
        0.035 < (permutation_p(data, model, errors, ["wuc"], None, 199, 0) <= 0.05).mean() < 0.065
    )
