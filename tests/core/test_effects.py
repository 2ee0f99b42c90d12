"""The tests of an effect over subjects, against SciPy and dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from tests.support.textbook import robust_t
from wuc_cli.core.inference.effect_maps import _Block, effect_maps, estimable_voxels
from wuc_cli.core.inference.effects import Design, effect_test
from wuc_cli.core.inference.subject_means import sign_flips


def groups(first, second):
    return np.repeat([0.0, 1.0], [first, second])


@given(st.integers(2, 12), st.integers(2, 12), st.floats(0.01, 100), st.integers(0, 99))
def test_two_groups_get_welchs_test(first, second, spread, seed):
    effect = groups(first, second)
    values = np.random.default_rng(seed).normal(size=(len(effect), 3)) * spread ** effect[:, None]
    result = effect_test(values, Design(effect, np.empty((len(effect), 0))))
    welch = stats.ttest_ind(values[first:], values[:first], equal_var=False)
    assert_allclose(
        [result.t, result.dof, result.two_sided],
        [welch.statistic, welch.df, welch.pvalue],
        rtol=1e-7,
    )
    assert_allclose(result.intervals(0.05).T, welch.confidence_interval(), rtol=1e-6)


@pytest.mark.parametrize("is_number", [False, True])
def test_covariates_agree_with_the_dense_sandwich(rng, is_number):
    effect = rng.exponential(size=17) if is_number else groups(6, 11)
    covariates = rng.normal(size=(17, 2)) * [1, 1e4] + effect[:, None]
    values = rng.normal(size=(17, 2)) * (1 + effect[:, None])
    values[3, 1] = np.nan
    result = effect_test(values, Design(effect, covariates))
    for column, scores in enumerate(values.T):
        known = ~np.isnan(scores)
        expected = robust_t(scores[known], effect[known], covariates[known])
        assert_allclose([result.mean[column], result.t[column], result.dof[column]], expected)


def test_a_category_of_one_only_takes_its_subject_out(rng):
    values, effect = rng.normal(size=(12, 1)), groups(5, 7)
    result = effect_test(values, Design(effect, np.eye(12)[:, :1]))
    welch = stats.ttest_ind(values[5:], values[1:5], equal_var=False)
    assert_allclose([result.t, result.dof], [welch.statistic, welch.df])


def test_voxels_with_a_group_of_one_are_not_estimable():
    values = np.ones((8, 3))
    values[:3, 1] = values[:4, 2] = np.nan
    assert estimable_voxels(values, Design(groups(4, 4), np.empty((8, 0)))).tolist() == [1, 0, 0]


def test_the_t_of_a_flip_is_that_of_a_new_fit(rng):
    design = Design(groups(5, 9), rng.normal(size=(14, 2)))
    residuals, flips = rng.normal(size=(14, 3)), sign_flips(14, 6, 0)
    t = _Block.of(design, np.arange(14), np.arange(3), residuals).t(flips)
    expected = [
        [robust_t(signs * column, design.effect, design.covariates)[1] for column in residuals.T]
        for signs in flips
    ]
    assert_allclose(t, expected)


def test_maps_ignore_what_the_covariates_explain_and_the_effects_sign(rng):
    design = Design(groups(6, 10), rng.normal(size=(16, 1)) + groups(6, 10)[:, None])
    values, flips = rng.normal(size=(16, 30)), sign_flips(16, 100, 0)
    values[:, 0] += 9 * design.effect
    values[2, 20:] = np.nan
    plain = effect_maps(values, design, flips, None, lambda _: None)
    shifted = effect_maps(7 + 5 * design.covariates - values, design, flips, None, lambda _: None)
    assert_allclose(plain.t, effect_test(values, design).t)
    assert_allclose([-shifted.t, shifted.p, shifted.p_family], [plain.t, plain.p, plain.p_family])
    assert plain.p_family[0] <= 0.03 < plain.p_family[1:].min()
    assert (plain.p_family >= plain.p - 1e-12).all()


def test_the_family_wise_rate_holds_where_the_small_group_varies_more(rng):
    effect, smallest = groups(20, 8), []
    for study in range(300):
        design = Design(effect, rng.normal(size=(28, 1)) + effect[:, None])
        values = rng.normal(size=(28, 20)) * 3 ** effect[:, None] + design.covariates
        result = effect_maps(values, design, sign_flips(28, 40, study), None, lambda _: None)
        smallest.append(result.p_family.min())
    assert 0.02 < np.mean(np.array(smallest) <= 0.0501) < 0.08
