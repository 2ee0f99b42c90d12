"""`wuc simulate` and `wuc power`."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from tests.conftest import ROOT, SAMPLE, numbers, read_tsv
from tests.support import textbook
from tests.support.studies import letters, load, random_model, write_square
from wuc_cli import NoiseSettings
from wuc_cli.core.simulation.sampling import NoiseSampler, model_factor, true_patterns


def test_true_patterns_have_exactly_the_models_distances(rng):
    model = random_model(7, rng, 5)
    for patterns in true_patterns(model_factor(model), 9, 3, rng):
        assert_allclose(pdist(patterns, "sqeuclidean") / 9, model / np.linalg.norm(model))


def test_smooth_noise_has_the_stated_covariance(rng):
    noise = NoiseSampler((4, 3, 2), NoiseSettings(spatial_kernel=3)).draw((40_000,), rng)
    places = np.indices((4, 3, 2)).reshape(3, -1, order="F").T
    assert_allclose(np.cov(noise.T), np.exp(-cdist(places, places, "sqeuclidean") / 3), atol=0.03)


@pytest.mark.parametrize(
    ("name", "law"), [("gaussian", stats.norm()), ("t", stats.t(6)), ("chi2", stats.chi2(6))]
)
def test_noise_distributions(rng, name, law):
    noise = NoiseSampler((10, 10, 10), NoiseSettings(distribution=name)).draw((30,), rng).ravel()
    assert stats.kstest(noise * law.std() + law.mean(), law.cdf).pvalue > 0.001


def test_the_written_study_holds_its_truth(wuc, rng):
    sigma_k = textbook.random_covariance(4, rng)
    write_square("s.tsv", sigma_k, letters(4))
    wuc(
        "simulate --model",
        write_square("m.tsv", random_model(4, rng), letters(4)),
        "--sigma-k s.tsv --signal 2 --voxels 3000 --runs 10 --time-points 20 -o s",
    )
    found = wuc("rdm s/sub-01 --noise none --atlas s/atlas.nii.gz --labels s/atlas.tsv --stats")
    truth = numbers(read_tsv("s/truth.tsv"), "distance")
    assert_allclose(np.linalg.norm(truth), 2)
    assert np.abs((found.numbers() - truth) / found.numbers("se")).max() < 3.5
    assert_allclose(
        np.cov(load("s/sub-01/run-01_betas.nii.gz")[load("s/atlas.nii.gz") == 2].T),
        sigma_k,
        atol=0.12,
    )
    assert "degrees of freedom are 20" in wuc("inspect s/sub-01").err


def test_the_sample_is_small_and_is_what_its_make_target_writes():
    assert sum(path.stat().st_size for path in SAMPLE.rglob("*") if path.is_file()) < 2e6
    Path("sample_data").mkdir()
    shutil.copy(SAMPLE / "conditions.tsv", "sample_data")
    make = [
        "make",
        "-f",
        ROOT / "Makefile",
        "sample-data",
        f"BIN={Path(sys.executable).parent}",
        "VENV=x",
        "-o",
        "x/.installed",
    ]
    subprocess.run(make, check=True, capture_output=True)
    assert (
        Path("sample_data/models/size.tsv").read_text() == (SAMPLE / "models/size.tsv").read_text()
    )
    name = "sub-06/run-05_residuals.nii.gz"
    assert_allclose(load(f"sample_data/{name}"), load(SAMPLE / name), atol=1e-5)


def test_power_is_chance_without_signal_and_grows_with_it(wuc):
    options = [
        "--model",
        SAMPLE / "models/*.tsv",
        "--signal",
        0,
        0.2,
        5,
        "--runs",
        3,
        8,
        "--voxels",
        30,
        "--simulations",
        300,
    ]
    found = wuc("power", options, "--plot p.png --threads 1")
    assert list(found.rows[0])[:4] == ["signal", "method", "accuracy", "se"]
    accuracy = found.numbers("accuracy").reshape(2, 3, 5)
    assert_allclose(accuracy[:, 0], 0.5, atol=0.05)
    assert (accuracy[1, 1] > accuracy[0, 1] + 0.05).all()
    assert (accuracy[:, 2] > 0.99).all()
    assert Path("p.png").stat().st_size > 10_000
    assert wuc("power", options, "--threads 3").out == found.out


def test_power_matches_the_five_finger_experiment(wuc, real):
    found = wuc(
        "power --model",
        real / "paper-models/Model_fiveFinger.mat",
        "--signal 0.3 --simulations 3000",
    )
    assert_allclose(100 * found.numbers("accuracy"), [78.2, 79.0, 78.6, 80.6, 82.0], atol=2.5)


def test_simulations_refuse(wuc, rng):
    write_square("good.tsv", random_model(4, rng), letters(4))
    write_square("bad.tsv", np.array([50.0, 1, 1, 1, 1, 1]), letters(4))
    wuc.refuses("simulate --model bad.tsv -o s", saying=["bad.tsv", "not a valid squared-distance"])
    wuc.refuses("simulate --model good.tsv --runs 1 -o s", saying="--runs 1")
    wuc.refuses("simulate --model good.tsv --voxels 2 -o s", saying="--voxels 3 or more")
    wuc.refuses("power --model good.tsv --signal 1", saying="at least two")
