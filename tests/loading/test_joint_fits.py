"""Models of several runs: shared regressors, nearly empty ones, and what their designs show."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ttest_1samp

from tests.support import textbook
from tests.support.joint_fits import JointFit
from tests.support.packages import save_brik
from tests.support.studies import load
from wuc_cli import RdmSettings, compute_rdms

both_packages = pytest.mark.parametrize("write", [JointFit.write_afni, JointFit.write_spm])


@both_packages
def test_a_negligible_bias_is_noted_and_left(wuc, write):
    fit = JointFit()
    result = wuc("rdm", write(fit))
    assert_allclose(result.numbers(), fit.joint(), atol=1e-5)
    assert [row["condition_b"] for row in result.rows] == ["big_house", "cat", "cat"]
    assert result.err.count("warning") == result.err.count("press has one beta across runs") == 1


@both_packages
def test_a_bias_that_matters_is_removed(wuc, write):
    fit = JointFit(overlap=2)
    folder = write(fit)
    for noise, shrinkage in (("multivariate", 0.4), ("univariate", 1), ("none", None)):
        result = wuc("rdm", folder, "--noise", noise)
        assert_allclose(result.numbers(), fit.separate(shrinkage), atol=1e-5)
    wuc("searchlight", folder, "--radius 20mm -o x")
    assert_allclose(load("x_stat-meandistance_statmap.nii.gz"), fit.separate().mean(), atol=1e-4)


def test_pure_noise_then_averages_zero():
    fits = [JointFit(overlap=2, seed=seed) for seed in range(30)]
    assert ttest_1samp([fit.joint().mean() for fit in fits], 0).statistic > 10
    means = [compute_rdms(fit.write_afni()).distances.mean() for fit in fits]
    assert abs(ttest_1samp(means, 0).statistic) < 2.5


@both_packages
def test_a_bias_that_cannot_be_removed_is_refused(wuc, write):
    folder = write(JointFit(overlap=2), residuals=False)
    wuc.refuses("rdm", folder, saying=["shared across runs", "Fit each run apart"])
    assert "negligible" in wuc("rdm", folder, "--select big_house cat").err


def test_whitened_residuals_cannot_remove_it_but_the_plain_ones_can(wuc):
    fit = JointFit(overlap=2)
    folder = fit.write_afni(residuals=False)
    save_brik("x/wherr", fit.residuals)
    save_brik("x/errts", fit.residuals)
    wuc.refuses("rdm", folder, "--residuals x/wherr+tlrc.HEAD", saying="-Rerrts")
    result = wuc("rdm", folder, "--residuals x/errts+tlrc.HEAD")
    assert_allclose(result.numbers(), fit.separate(), atol=1e-5)


@both_packages
def test_a_beta_that_can_hardly_be_estimated_is_missing(wuc, write):
    fit = JointFit(late=True)
    result = wuc("rdm", write(fit), "--noise none")
    betas = fit.betas[:9].reshape(3, 3, -1)
    expected = [textbook.crossnobis(betas)[0], *textbook.crossnobis(betas[[0, 2]])[1:]]
    assert_allclose(result.numbers(), expected, atol=1e-5)
    assert "hardly be estimated are treated as missing: cat" in result.err
    assert "in run 2" in wuc("inspect", write(fit)).err


@both_packages
def test_the_baselines_show_runs_that_are_not_aligned(wuc, write):
    folder = write(JointFit(shifts=(0, 0, 1)))
    wuc.refuses("rdm", folder, saying=["run 3", "1.0 voxels apart", "--assume-aligned"])
    assert "not aligned" in wuc("rdm", folder, "--assume-aligned").err


@both_packages
def test_the_same_order_in_every_run(wuc, write):
    assert "the same order in every run" in wuc("rdm", write(JointFit(orders=[[1, 0, 2]] * 3))).err


@both_packages
def test_the_same_scans_twice_in_one_model(wuc, write):
    fit = JointFit()
    fit.scans[2] = fit.scans[0]
    fit.fit()
    wuc.refuses("rdm", write(fit), saying=["Runs 1 (", ") and 3 (", "not independent"])


def test_names_with_runs_can_be_renamed_and_selected_either_way(wuc):
    folder = JointFit().write_spm()
    for options in ("face_run*=a cat=b --select a b", "face=a --select a cat_run?"):
        assert [row["condition_a"] for row in wuc("rdm", folder, "--rename", options).rows] == ["a"]


def test_a_response_that_reaches_into_the_next_run_stays_with_its_own(wuc):
    fit = JointFit()
    fit.matrix[34:43, 2] = 1
    fit.fit()
    rows = wuc("inspect", fit.write_spm()).rows
    assert [row["run"] for row in rows if row["condition"] == "cat"] == ["1", "2", "3"]


def test_spm_under_eeg_defaults(wuc):
    fit = JointFit()
    assert_allclose(wuc("rdm", fit.write_spm(added=1e-3)).numbers(), fit.joint(), atol=1e-5)
    wuc.refuses("rdm", fit.write_spm(added=1e-2), saying="do not match")


@pytest.mark.parametrize("formula", ["TENT(0,9,4)", "TRIG(0,9,4)", "UNKNOWN"])
def test_afni_basis_sets_can_be_left_out(wuc, formula):
    fit = JointFit()
    folder = fit.write_afni(formula=formula)
    wuc.refuses("rdm", folder, saying=["press has several basis functions", "--select"])
    wuc.refuses("rdm", folder, "--select face p*", saying="several basis functions")
    assert_allclose(wuc("rdm", folder, "--select face big* cat").numbers(), fit.joint(), atol=1e-5)


def test_afni_columns_that_do_not_fit_their_basis(wuc):
    wuc.refuses("rdm", JointFit().write_afni(formula="SPMG3"), saying="does not fit the 3")


def test_afni_matrices_that_were_not_fitted_are_passed_over(wuc):
    fit = JointFit()
    folder = fit.write_afni()
    for name in ("X.nocensor", "X.stim", "X.uncensored", "X.full"):
        shutil.copy(folder / "X.xmat.1D", folder / f"{name}.xmat.1D")
    (folder / "X.motion.xmat.1D").write_text("1 2\n3 4\n")
    for source in (folder, folder / "b+tlrc.HEAD"):
        assert_allclose(wuc("rdm", source).numbers(), fit.joint(), atol=1e-5)


def test_afni_residuals_of_another_fit(wuc):
    fit = JointFit()
    folder = fit.write_afni()
    save_brik("own", fit.residuals)
    save_brik(folder / "errts", np.vstack(fit.scans - fit.scans.mean(1, keepdims=True)))
    wuc.refuses("rdm", folder, saying=["errts+tlrc.HEAD", "another fit", "--residuals"])
    result = wuc("rdm", folder, "--residuals own+tlrc.HEAD")
    assert_allclose(result.numbers(), fit.joint(), atol=1e-5)
    history = "3dDeconvolve -input blurred.nii -x1D X.xmat.1D"
    with Path(folder / "errts+tlrc.HEAD").open("a") as file:
        file.write(f"\ntype = string-attribute\nname = HISTORY_NOTE\ncount = 47\n'{history}~\n")
    assert "its history shows" in wuc("rdm", folder).err


@pytest.mark.parametrize(
    ("source", "face_house", "cat_face", "mean", "dof", "warning"),
    [
        ("spm26dev", 0.13515372, 0.08927591, 0.04131023, 204, None),
        ("fast2", 0.13323106, 0.04759272, 0.04434583, 188, None),
        ("late", 0.10420653, 0.05680366, 0.04579723, 424, "cat in run 2"),
        ("rest", 0.17365950, 0.09263444, 0.03086527, 314, None),
        ("concat2", 0.18382413, 0.11065536, 0.05070480, 210, None),
        ("afni/perrun", 0.20647685, 0.11231310, 0.07038088, 200, None),
        ("afni/perrun/*/betas+orig.HEAD", 0.20647685, 0.11231310, 0.07038088, 200, None),
        ("afni/labels_nii", 0.15591678, 0.06923207, 0.05241313, 417, None),
        ("afni/im_spmg", 80.93293618, 54.47944532, 25.70588490, None, None),
        ("afni/im_end", 76.55750089, 46.34839576, 23.35400530, None, "cat#4"),
        ("fsl", 0.15673874, np.nan, 0.07325993, 198, "n/a for 7 distances"),
    ],
)
def test_real_fits(real, source, face_house, cat_face, mean, dof, warning):
    rdms = compute_rdms(real / "fits" / source)
    first, second = (np.array(rdms.conditions)[i] for i in np.triu_indices(8, 1))
    distance = dict(
        zip(map(frozenset, zip(first, second, strict=True)), rdms.distances[0], strict=True)
    )
    pairs = [distance[frozenset(("face", other))] for other in ("house", "cat")]
    assert_allclose([*pairs, np.nanmean(rdms.distances)], [face_house, cat_face, mean], atol=1e-8)
    assert rdms.provenance["settings"]["total_dof"] == pytest.approx(dof)
    assert [warning in text for text in rdms.provenance["warnings"]] == [True] * bool(warning)


@pytest.mark.parametrize("noise", ["auto", "none"])
def test_real_white_noise_with_a_shared_regressor(real, noise):
    rdms = compute_rdms(real / "fits/afni/null_press", None, RdmSettings(noise=noise), stats=True)
    assert abs(rdms.arrays["mean_z"][0]) < 2
