"""One experiment gives the same RDM through every package's reader."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import packages, textbook
from tests.support.packages import NAMES, Experiment, volumes
from tests.support.studies import load, save, write_rows
from wuc_cli import compute_rdms, read_rdms


@pytest.fixture
def experiment():
    return Experiment()


def check(wuc, experiment, *source, shrinkage=0.4):
    found = wuc("rdm", *source, "-o r.npz")
    (rdms,) = read_rdms("r.npz")
    assert rdms.conditions == tuple(NAMES)
    assert_allclose(rdms.distances[0], experiment.expected(shrinkage), rtol=1e-5)
    assert_allclose(rdms.sigma_k, experiment.sigma_k, rtol=1e-6)
    return found.err


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (packages.write_spm, {"version": "6"}),
        (packages.write_spm, {"version": "7"}),
        (packages.write_spm, {"version": "7.3"}),
        (packages.write_feat, {}),
        (packages.write_feat, {"residuals": False}),
        (packages.write_afni, {"layout": "fits"}),
        (packages.write_afni, {"layout": "labels"}),
        (packages.write_afni, {"layout": "trials", "save_bucket": packages.save_nifti_bucket}),
        (packages.write_statmaps, {"package": "nilearn"}),
        (packages.write_statmaps, {"package": "fitlins"}),
    ],
)
def test_the_folder_is_enough(wuc, experiment, write, options):
    folder = write(experiment, **options)
    assert "warning" not in check(wuc, experiment, folder)
    assert len(wuc("inspect", folder).rows) == 9
    wuc("searchlight", folder, "--radius 20mm -o x")
    assert_allclose(
        load("x_stat-meandistance_statmap.nii.gz"), experiment.expected().mean(), rtol=1e-4
    )


@pytest.mark.parametrize("ending", ["npy", "hdf5", "mat"])
def test_glmsingle(wuc, experiment, ending):
    folder, mask = packages.write_glmsingle(experiment, ending), experiment.anatomy > 100
    save("mask.nii", mask.astype("u1"))
    found = wuc("rdm", folder, "--conditions names.txt --reference reference.nii --mask mask.nii")
    assert_allclose(found.numbers(), textbook.crossnobis(experiment.betas[:, :3, mask.ravel()]))
    assert [row["condition_b"] for row in wuc("rdm", folder).rows] == ["2", "3", "3"]
    assert (
        "repeats of conditions within runs (9 dof)"
        in wuc("rdm", folder, "--noise multivariate").err
    )
    wuc.refuses("rdm", folder, "--mask mask.nii", saying="--reference")


def test_glmsingle_pickles_cannot_run_code_and_counts_must_fit(wuc, experiment):
    class Trap:
        def __reduce__(self):
            return open, ("ran", "w")

    folder = packages.write_glmsingle(experiment, "npy")
    np.save(folder / "DESIGNINFO.npy", {"stimorder": [0] * 17, "numtrialrun": [6, 6, 5]})
    wuc.refuses("rdm", folder, saying=["18 trial volumes", "17 trials"])
    np.save(folder / "DESIGNINFO.npy", {"stimorder": Trap()})
    wuc.refuses("rdm", folder, saying="never loaded")


@pytest.mark.parametrize("version", ["6", "7.3"])
def test_spm_residuals_recomputed_from_moved_scans(wuc, experiment, version):
    folder = packages.write_spm(experiment, version, residuals=False, filtered=True)
    assert "--remap" in check(wuc, experiment, folder, shrinkage=1)
    assert "recomputed" in check(wuc, experiment, folder, ["--remap", "C:\\old=moved"])
    shutil.move("moved/scans", "scans")  # where they stood relative to the model
    check(wuc, experiment, folder)
    shutil.copy("scans/run0.nii", "scans/run1.nii")
    wuc.refuses("rdm", folder, saying="do not match")


def test_spm_residuals_that_hold_effects_are_refused(wuc, experiment):
    folder = packages.write_spm(experiment)
    save(folder / "Res_0002.nii", volumes(3 + experiment.residuals[0, 1]))
    wuc.refuses("rdm", folder, saying=["ResMS.nii", "adjusted for a contrast"])


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        ({"nscan": np.full(6, 15)}, "concatenated"),
        ({"xBF": {"name": "Finite Impulse Response", "order": 8}}, "basis set"),
        ({"xBF": {"name": "Fourier set", "order": 1}}, "basis set"),
    ],
)
def test_spm_models_without_a_beta_for_each_run_and_condition(wuc, experiment, change, saying):
    wuc.refuses("inspect", packages.write_spm(experiment, change=change), saying=saying)


def test_spm_sessions_with_different_conditions(wuc, experiment):
    designs = experiment.designs.copy()
    folder = packages.write_spm(experiment)
    from scipy.io import loadmat, savemat

    model = loadmat(folder / "SPM.mat")["SPM"]
    model["Sess"][0, 0][0, 2]["U"][0, 2]["name"][0, 0] = np.array(["dog"])
    savemat(folder / "SPM.mat", {"SPM": model})
    rdms = compute_rdms(folder)
    assert rdms.conditions == (*NAMES, "dog")
    assert rdms.errors[0].present.sum(0).tolist() == [len(designs), 3, 2, 1]
    assert np.isnan(rdms.distances[0]).tolist() == [False, False, True, False, True, True]


def test_feat_runs_that_are_not_aligned(wuc, experiment):
    folder = packages.write_feat(experiment)
    for run, shift in ((1, 0), (2, 1), (3, 0)):
        write_rows(
            folder / f"run-{run}.feat/reg/example_func2highres.mat",
            np.eye(4) + shift * np.eye(4, k=3),
            " ",
        )
    assert "warning: fsl/run-2.feat: is not aligned" in wuc("rdm", folder).err
    save(folder / "run-3.feat/mean_func.nii.gz", np.roll(experiment.anatomy, 2, 0))
    wuc.refuses("rdm", folder, saying=["run-3.feat", "2.0 voxels apart", "--assume-aligned"])
    check(wuc, experiment, folder, "--assume-aligned")
    (folder / "run-3.feat/mean_func.nii.gz").unlink()
    assert "alignment is not checked" in wuc("rdm", folder).err
    shutil.copytree(folder / "run-1.feat", folder / "run-1+.feat")
    wuc.refuses("rdm", folder, saying="rerun")


def test_afni_takes_the_bucket_that_is_named_and_its_own_residuals(wuc, experiment):
    folder = packages.write_afni(experiment, "labels")
    for name in ("stats", "errts"):
        for ending in ("HEAD", "BRIK"):
            shutil.copy(
                folder / f"{name}.s1+tlrc.{ending}", folder / f"{name}.s1_REML+tlrc.{ending}"
            )
    wuc.refuses("rdm", folder, saying="could belong to any of")
    assert "errts.s1_REML" in wuc("inspect afni/stats.s1_REML+tlrc.HEAD").err
    check(
        wuc,
        experiment,
        "afni/X.xmat.1D afni/stats.s1+tlrc.BRIK --residuals afni/errts.s1+tlrc.HEAD",
    )


@pytest.mark.filterwarnings("ignore")
def test_nilearns_own_files_are_repaired(wuc, experiment):
    import nibabel as nib
    import pandas as pd
    from nilearn.glm import save_glm_to_bids
    from nilearn.glm.first_level import FirstLevelModel

    from tests.support.studies import save_series

    mask, betas, residuals = save("mask.nii", np.ones(packages.SHAPE, "u1")), [], []
    for run in (0, 1):
        design, scans = experiment.designs[run], experiment.scans[run]
        model = FirstLevelModel(
            mask_img=nib.load(mask), minimize_memory=False, signal_scaling=False
        )
        model.fit(
            save_series("bold.nii", volumes(scans)),
            design_matrices=pd.DataFrame(design, columns=[*NAMES, "x", "constant"]),
        )
        save_glm_to_bids(model, NAMES[:2], out_dir="out", prefix=f"sub-01_task-x_run-{run + 1}")
        betas.append(
            [
                model.compute_contrast(n, output_type="effect_size").get_fdata().ravel()
                for n in NAMES[:2]
            ]
        )
        both = np.hstack([design, np.vstack([np.zeros(5), design[:-1]])])
        residuals.append(scans - both @ np.linalg.lstsq(both, scans)[0])
    found = wuc("rdm out")
    expected = textbook.crossnobis(
        np.array(betas), textbook.noise_precision(np.vstack(residuals), 2 * 20)
    )
    assert_allclose(found.numbers(), expected, rtol=1e-4)
    assert found.rows[0]["condition_b"] == "big_house"
    save(Path("mean/sub-01_contrast-face_stat-effect_statmap.nii.gz"), experiment.anatomy)
    wuc.refuses("rdm mean", saying="averages over runs")
