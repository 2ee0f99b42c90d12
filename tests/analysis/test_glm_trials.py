"""`wuc glm --trials`: its betas against nilearn, and its folder as a SOURCE."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from tests.conftest import read_tsv
from tests.support.bids_study import write_bids
from tests.support.studies import load, save_series, write_rows
from wuc_cli import GlmSettings, InputError, RdmSettings, compute_rdms, fit_glm, read_rdms

N_TIMES, NAMES = 100, ["face", "house", "cat", "shoe"]
GLM = "glm run-*_bold.nii --events run-*_events.tsv --tr 2 -o out"
METHODS = ["lsa", "lss", "lss-pooled"]


def write_noise(rng, n_runs, shape, n_trials=24):
    """Runs of AR(1) noise, with trials about 7 s apart."""
    for run in range(1, n_runs + 1):
        noise = lfilter([1], [1, -0.3], rng.normal(size=(N_TIMES, *shape)), axis=0)
        save_series(f"run-{run}_bold.nii", 1000 + 10 * noise)
        onsets = np.linspace(4, 170, n_trials) + rng.uniform(0, 2, n_trials)
        names = rng.permutation(np.resize(NAMES, n_trials))
        rows = zip(onsets, [1.5] * n_trials, names, strict=True)
        write_rows(f"run-{run}_events.tsv", [["onset", "duration", "trial_type"], *rows])


def square(path):
    return pd.read_csv(path, sep="\t", index_col=0)


def nilearn_betas(events, names):
    image = nib.load("run-1_bold.nii")
    mask = nib.Nifti1Image(np.ones(image.shape[:3], "u1"), image.affine)
    model = FirstLevelModel(t_r=2, hrf_model="spm", high_pass=1 / 128, mask_img=mask)
    model.fit(image, events)
    columns = model.design_matrices_[0].columns
    contrasts = (1.0 * (columns == name) for name in names)
    return [model.compute_contrast(c, output_type="effect_size").get_fdata() for c in contrasts]


@pytest.mark.filterwarnings("ignore:.*[Mm]ask")
@pytest.mark.parametrize("method", METHODS)
def test_trial_betas_are_nilearns(wuc, rng, method):
    write_noise(rng, 1, (3, 2, 2), n_trials=9)
    wuc(GLM, "--trials", method)
    events = pd.read_csv("run-1_events.tsv", sep="\t")
    table = pd.read_csv("out/betas.tsv", sep="\t")
    assert list(table.condition) == list(events.trial_type)
    assert_allclose(table[["onset", "duration"]], events[["onset", "duration"]])
    betas = np.moveaxis(load("out/run-01_betas.nii.gz"), -1, 0)
    if method == "lsa":
        names = [f"t{row}" for row in events.index]
        assert_allclose(betas, nilearn_betas(events.assign(trial_type=names), names), atol=1e-5)
        return
    others = events.trial_type if method == "lss" else "others"
    for row in (0, 4, 8):
        own_model = events.assign(trial_type=np.where(events.index == row, "this", others))
        assert_allclose(betas[row], nilearn_betas(own_model, ["this"])[0], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_pure_noise_has_the_stated_covariance_and_no_distance(wuc, rng, method):
    write_noise(rng, 4, (20, 20, 10))
    fit_glm("run-*_bold.nii", "run-*_events.tsv", "out", settings=GlmSettings(tr=2, trials=method))
    dof = json.loads(Path("out/betas.json").read_text())["runs"][0]["dof"]
    assert dof == N_TIMES - 4 - {"lsa": 24, "lss": 4, "lss-pooled": 1}[method]
    variance = (load("out/run-01_residuals.nii.gz") ** 2).sum(-1).mean() / dof
    stated = variance * square("out/run-01_trialcov.tsv").to_numpy()
    scale = np.sqrt(np.outer(np.diag(stated), np.diag(stated)))
    observed = np.cov(load("out/run-01_betas.nii.gz").reshape(-1, 24).T)
    assert_allclose(observed / scale, stated / scale, atol=0.12)
    wuc("rdm out --noise univariate --stats -o noise.npz")
    (rdms,) = read_rdms("noise.npz")
    assert rdms.provenance["settings"]["sigma_k_from"] == "design"
    assert abs(rdms.arrays["mean_z"][0]) < 3
    by_trials = compute_rdms("out", settings=RdmSettings(noise="univariate", pairing="trials"))
    assert_allclose(by_trials.distances, rdms.distances, atol=1e-9)
    sigma_k = [square(f"out/run-0{run}_sigmak.tsv") for run in range(1, 5)]
    order = list(rdms.conditions)
    assert_allclose(rdms.sigma_k, np.mean([run.loc[order, order] for run in sigma_k], 0))


def test_the_betas_table_may_drop_and_relabel_trials(wuc, rng):
    write_noise(rng, 2, (4, 4, 3))
    wuc(GLM, "--trials lsa")
    table = pd.read_csv("out/betas.tsv", sep="\t", dtype={"run": str})
    table = table[table.volume % 3 > 0].assign(condition=lambda t: np.array(NAMES)[t.volume % 4])
    table[::-1].to_csv("out/betas.tsv", sep="\t", index=False)
    rdms = compute_rdms("out", settings=RdmSettings(noise="none"))
    volumes = np.arange(24)
    weights = np.array(
        [(volumes % 3 > 0) & (volumes % 4 == NAMES.index(c)) for c in rdms.conditions]
    )
    covariance = sum(square(f"out/run-0{run}_trialcov.tsv").to_numpy() for run in (1, 2)) / 2
    assert_allclose(rdms.sigma_k, weights @ covariance @ weights.T / 16, atol=1e-12)
    lines = Path("out/run-01_trialcov.tsv").read_text().splitlines()
    Path("out/run-01_trialcov.tsv").write_text("\n".join(lines[:-1]))
    wuc.refuses("rdm out", saying=["run-01_trialcov.tsv", "23 rows for 24 trials"])


def test_late_trials_are_missing_and_the_order_holds(wuc, rng):
    write_noise(rng, 3, (4, 4, 3))
    with Path("run-2_events.tsv").open("a") as file:
        file.write("\n197.0\t1\tcat\n230\t1\tface\n")
    Path("order.txt").write_text("\n".join(NAMES))
    assert "face_trial-26 has no response" in wuc(GLM, "--trials lss --order order.txt").err
    assert len(read_tsv("out/betas.tsv")) == 3 * 24 + 1
    assert "missing: cat_trial-25 in run" in wuc("rdm out -o x.npz --report x.html").err
    assert read_rdms("x.npz")[0].conditions == tuple(NAMES)
    assert "least squares separate" in Path("x.html").read_text()


def test_the_checks_on_runs_see_trials(wuc, rng):
    write_noise(rng, 3, (4, 4, 3))
    for run in (2, 3):
        Path(f"run-{run}_events.tsv").write_text(Path("run-1_events.tsv").read_text())
    wuc(GLM, "--trials lss")
    assert "same order in every run" in wuc("rdm out").err
    save_series("run-3_bold.nii", np.moveaxis(load("run-1_bold.nii"), -1, 0) + 1)
    wuc(GLM, "--trials lsa")
    wuc.refuses("rdm out", saying="not independent")


def test_trials_that_cannot_be_fitted_get_a_cure_that_works(wuc, rng):
    write_noise(rng, 2, (4, 4, 3), n_trials=130)
    wuc.refuses(GLM, "--trials lsa", saying=["130 trials", "--trials lss"])
    wuc(GLM, "--trials lss")
    assert np.isfinite(wuc("rdm out").numbers()).all()
    for run in (1, 2):
        events = pd.read_csv(f"run-{run}_events.tsv", sep="\t")
        items = events.assign(trial_type=[f"item{n}" for n in rng.permutation(130)])
        items.to_csv(f"run-{run}_events.tsv", sep="\t", index=False)
    wuc.refuses(GLM, "--trials lss", saying=["130 conditions", "--trials lss-pooled"])
    wuc(GLM, "--trials lss-pooled")
    with pytest.raises(InputError, match="--trials"):
        GlmSettings(trials="all")


def test_bids_fits_trials(wuc):
    write_bids("raw", n_subjects=1)
    command = "bids raw out participant --model models/true.tsv"
    distances = []
    for options in ("", "--trials lss"):
        wuc(command, options)
        distances.append(read_rdms(next(Path("out").glob("sub-01/*rdm.npz")))[0].distances[0])
    assert len(read_tsv(next(Path("out").glob("sub-01/*glm/betas.tsv")))) == 3 * 12
    assert_allclose(*distances, atol=0.05 * distances[0].max())
