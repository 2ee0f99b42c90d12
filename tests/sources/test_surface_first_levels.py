"""SPM's first levels on GIFTI, and the HCP's on grayordinates."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import packages, textbook
from tests.support import surfaces as s


def frames_of(path):
    """A NIfTI image as (volumes, 120). The file is deleted."""
    values = nib.load(path, mmap=False).get_fdata().reshape(120, -1).T
    path.unlink()
    return values


def write_spm_on_gifti(experiment, residuals):
    scans = packages.Structs({"fname": f"scan{t}.gii", "n": np.array([1, 1])} for t in range(90))
    betas = packages.Structs({"fname": f"beta_{index:04d}.gii"} for index in range(1, 16))
    change = {"Vbeta": betas, "VResMS": {"fname": "ResMS.gii"}, "xY": {"VY": scans}}
    folder = packages.write_spm(experiment, residuals=residuals, filtered=True, change=change)
    for path in list(folder.glob("*.nii")):
        s.save_external_gifti(path.with_suffix(".gii"), frames_of(path))
    for number, scan in enumerate(() if residuals else np.vstack(experiment.scans)):
        s.save_external_gifti(folder / f"scan{number}.gii", scan)
    return folder


@pytest.mark.parametrize("residuals", [True, False])
def test_spm_on_the_surface(wuc, residuals):
    experiment = packages.Experiment()
    folder = write_spm_on_gifti(experiment, residuals)
    assert_allclose(wuc("rdm", folder).numbers(), experiment.expected(), rtol=2e-3)
    s.save_mesh("mesh.gii", *s.sheet(12, 10)[:2], "R")
    wuc("searchlight", folder, "--surface mesh.gii --voxels 120 -o m")
    means = s.load_values("m_hemi-R_stat-meandistance_statmap.func.gii")
    assert_allclose(means, experiment.expected().mean(), rtol=2e-3)
    shutil.copytree(folder.rename("glm_left"), "glm_right")
    wuc.refuses("rdm glm_left glm_right", saying="models of the two hemispheres")


def test_the_hcps_first_levels(wuc):
    experiment, axis = packages.Experiment(), s.grayordinates(47)
    for feat in packages.write_feat(experiment).iterdir():
        shutil.copytree(feat / "stats", feat / "StandardVolumeStats")
        stats = (feat / "stats").rename(feat / "GrayordinatesStats")
        for path in list(stats.glob("*.nii.gz")):
            s.save_cifti(str(path).replace(".nii.gz", ".dtseries.nii"), frames_of(path), axis)
        for path in list(feat.glob("*.nii.gz")):
            path.unlink()
    for source, read in (("fsl", "pe2.dtseries.nii"), ("fsl/*/StandardVolumeStats", "pe2.nii.gz")):
        assert Path(wuc("inspect", source).rows[0]["path"]).name == read
        assert_allclose(wuc("rdm", source).numbers(), experiment.expected(), rtol=1e-4)


def test_glmsingle_takes_its_vertices_from_a_reference(wuc):
    experiment = packages.Experiment()
    (path,) = packages.write_glmsingle(experiment, "npy").glob("TYPED*")
    betas = np.load(path, allow_pickle=True).item()["betasmd"].reshape(120, 1, 1, -1)
    np.save(path, {"betasmd": betas})
    s.save_gifti("reference.func.gii", np.ones(120))
    s.save_freesurfer_label("lh.a.label", range(30))
    options = "--conditions names.txt --reference reference.func.gii --mask lh.a.label --noise none"
    expected = textbook.crossnobis(experiment.betas[:, :3, :30], np.eye(30))
    assert_allclose(wuc("rdm glmsingle", options).numbers(), expected, rtol=1e-4)
