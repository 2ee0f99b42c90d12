"""The fits of all voxels at once, against nilearn's fit of each model."""

import numpy as np
import pytest
from nilearn.glm.first_level import run_glm
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from wuc_cli.core.glm.autoregression import LinearModel
from wuc_cli.core.glm.run_fit import fit_series
from wuc_cli.core.glm.separate_trials import SeparateTrials
from wuc_cli.threads import allowing_threads

N_TIMES = 70
CONDITION_OF = np.array([0, 1, 2, 0, 1, 0, 3, 2, 1, 0])  # one condition has a single trial
TRIALS = gaussian_filter1d(np.eye(N_TIMES)[:, 4::7], 2.5, axis=0)
CONDITIONS = TRIALS @ np.eye(4)[CONDITION_OF]
NUISANCE = np.vander(np.linspace(-1, 1, N_TIMES), 3)


def noise(coefficients, rng):
    return np.array([lfilter([1], [1, -c], rng.normal(size=N_TIMES)) for c in coefficients]).T


def nilearn_fit(series, regressors, noise_model):
    """Betas, whitened residuals, and the betas' covariance averaged over voxels."""
    size = regressors.shape[1]
    groups, results = run_glm(series, np.hstack([regressors, NUISANCE]), noise_model=noise_model)
    betas, residuals, covariance = np.empty((size, series.shape[1])), np.empty(series.shape), 0
    for group, result in results.items():
        betas[:, groups == group] = result.theta[:size]
        residuals[:, groups == group] = result.whitened_residuals
        covariance += (groups == group).mean() * result.cov[:size, :size]
    return betas, residuals, covariance


@pytest.mark.parametrize("noise_model", ["ar1", "ols"])
def test_the_fit_is_nilearns(noise_model, rng):
    series = 500 + noise(np.linspace(-1.05, 1.05, 150), rng) + 9 * TRIALS @ rng.random((10, 150))
    means = series.mean(0)
    expected = nilearn_fit(100 * (series / means - 1), TRIALS, noise_model)
    redundant = np.hstack([1e-9 * NUISANCE, NUISANCE[:, :1], 0 * NUISANCE[:, :1]])
    model = LinearModel(TRIALS, redundant, autoregressive=noise_model == "ar1")
    fit = fit_series(model, series, means)
    for ours, theirs in zip((fit.betas, fit.residuals, fit.covariance), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
    assert model.dof == N_TIMES - 13


@pytest.mark.parametrize("noise_model", ["ar1", "ols"])
def test_separate_trials_are_nilearns_fit_of_a_model_for_each(noise_model, rng):
    series = noise(np.linspace(-0.5, 0.9, 25), rng) + 9 * TRIALS @ rng.normal(size=(10, 25))
    model = SeparateTrials(TRIALS, CONDITION_OF, NUISANCE, autoregressive=noise_model == "ar1")
    fit = fit_series(model, series.copy())
    for trial, beta in enumerate(fit.betas):
        others = np.delete(TRIALS, trial, 1) @ np.eye(4)[np.delete(CONDITION_OF, trial)]
        regressors = np.hstack([TRIALS[:, [trial]], others[:, others.any(0)]])
        assert_allclose(beta, nilearn_fit(series, regressors, noise_model)[0][0], atol=1e-9)
    assert_allclose(fit.residuals, nilearn_fit(series, CONDITIONS, noise_model)[1], atol=1e-9)
    assert not model.inseparable.any()


@pytest.mark.parametrize("coefficient", [0, 0.3, 0.6])
@pytest.mark.parametrize("separate", [False, True])
def test_the_corrected_covariance_is_that_of_the_trials_errors(separate, coefficient, rng):
    trials = gaussian_filter1d(np.eye(N_TIMES)[:, 2::4], 1.3, axis=0)
    model = LinearModel(trials, NUISANCE, autoregressive=True)
    if separate:
        model = SeparateTrials(trials, np.arange(17) % 4, NUISANCE, autoregressive=True)
    series = lfilter([1], [1, -coefficient], rng.normal(size=(N_TIMES + 20, 20_000)), axis=0)[20:]
    fit = fit_series(model, series, corrected=True)
    stated = fit.covariance * (fit.residuals**2).sum(0).mean() / model.dof
    assert_allclose(eigh(np.cov(fit.betas), stated)[0], 1, atol=0.15)


def test_a_voxel_that_the_design_explains_has_finite_estimates():
    model = LinearModel(CONDITIONS, NUISANCE, autoregressive=True)
    fit = fit_series(model, np.column_stack([np.zeros(N_TIMES), 2 * CONDITIONS[:, 1]]))
    assert_allclose(fit.betas.T, [[0, 0, 0, 0], [0, 2, 0, 0]], atol=1e-9)


def test_threads_change_no_bit(rng):
    series, fits = rng.normal(size=(N_TIMES, 9000)), []
    for threads in (1, 3):
        with allowing_threads(threads):
            model = SeparateTrials(TRIALS, CONDITION_OF, NUISANCE, autoregressive=True)
            fits.append(vars(fit_series(model, series.copy())))
    assert all(np.array_equal(fits[0][key], fits[1][key]) for key in fits[0])
