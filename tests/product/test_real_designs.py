"""Correlation distances, pairs of trials and the Bures similarity on published data."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rsatoolbox.rdm import RDMs, compare
from scipy.spatial.distance import pdist

import wuc_cli
from tests.support.scattered import write_trials


@pytest.fixture(scope="module")
def haxby(real):
    """(runs, conditions, voxels) betas."""
    mask = nib.load(real / "haxby/mask.nii.gz").get_fdata() > 0
    paths = sorted(real.glob("haxby/glm/run-*_betas.nii.gz"))
    return np.array([nib.load(path).get_fdata()[mask].T for path in paths])


def test_haxby_s_correlation_distances(wuc, real, haxby):
    source = real / "haxby/glm/betas.tsv", "--mask", real / "haxby/mask.nii.gz"
    found = wuc("rdm", *source, "--distance correlation")
    assert_allclose(found.numbers(), pdist(haxby.mean(0), "correlation"), 1e-6)
    assert "warning" not in found.err


def test_haxby_s_blocks_scattered_over_runs_average_to_the_complete_design(rng, haxby):
    def mean_distance(held, pairing):
        run, condition = np.nonzero(held)
        path = write_trials("p.npz", haxby[held], condition, run)
        return wuc_cli.compute_rdms(
            path, settings=wuc_cli.RdmSettings(pairing=pairing)
        ).distances.mean()

    draws = [mean_distance(rng.random((12, 8)).argsort(0) < 4, "trials") for _ in range(60)]
    complete = mean_distance(np.ones((12, 8), bool), "runs")
    assert abs(np.mean(draws) - complete) < 3 * np.std(draws) / np.sqrt(60) < 0.5 * complete


def test_glmsingle_s_trials(wuc, real):
    fit = real / "fits/glmsingle-npy"
    assert_allclose(wuc("rdm", fit, "--pairing trials").numbers(), wuc("rdm", fit).numbers(), 1e-6)


def test_the_92_images_bures_similarity(real):
    data = wuc_cli.read_rdms(real / "images92/92_brainRDMs.mat")[0]
    models = wuc_cli.read_rdms(real / "images92/92_modelRDMs.mat")
    predicted = RDMs(np.vstack([model.distances for model in models]))
    expected = compare(predicted, RDMs(data.distances), "bures")[:, 0]
    assert_allclose(wuc_cli.compare_rdms(data, models, "bures").column("bures"), expected, 1e-4)
