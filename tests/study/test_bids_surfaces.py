"""fMRIPrep's data on the surface, through `wuc glm` and `wuc bids`."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.conftest import numbers, read_tsv
from tests.support import surfaces as s
from tests.support.bids_study import TR, write_bids

POINTS, TRIANGLES, _ = s.sheet(6, 5)
FUNC, BIDS = Path("raw/derivatives/fmriprep/sub-01/func"), "bids raw out {} -m models/true.tsv"


@pytest.fixture
def dataset():
    """Each run's 60 voxels again, as two hemispheres in fsnative and as grayordinates in fsLR."""
    root, everywhere = write_bids("raw", 2, ("task-x_run-1", "task-x_run-2")), np.ones(30, bool)
    left, right = (
        nib.cifti2.BrainModelAxis.from_mask(everywhere, n) for n in s.STRUCTURES.values()
    )
    for path in list(root.glob("derivatives/*/*/func/*bold.nii.gz")):
        frames, run = nib.load(path).get_fdata().reshape(60, -1).T, str(path).split("_space")[0]
        names = ["space-fsLR_den-91k", "hemi-L_space-fsnative", "hemi-R_space-fsnative"]
        s.save_cifti(f"{run}_{names[0]}_bold.dtseries.nii", frames, left + right, TR)
        for number, side in enumerate("LR"):
            half = np.split(frames, 2, axis=1)[number]
            s.save_gifti(f"{run}_{names[1 + number]}_bold.func.gii", half, side)
            anat = path.parents[1] / f"anat/{path.parts[-3]}_hemi-{side}"
            for name, lift in (
                ("midthickness", 0),
                ("space-fsLR_den-32k_midthickness", 0),
                ("white", -1),
                ("pial", 1),
            ):
                s.save_mesh(
                    f"{anat}_{name}.surf.gii", POINTS + np.array([-4, 8, 8 + lift]), TRIANGLES, side
                )
            s.save_labels(f"{anat}_desc-cortex_mask.label.gii", np.arange(30) > 0, {1: "c"}, side)
        for name in names:
            shutil.copy(str(path).replace(".nii.gz", ".json"), f"{run}_{name}_bold.json")


def test_the_glm_is_the_same_in_every_format(wuc, dataset):
    distances = []
    for number, pattern in enumerate(("*bold.nii.gz", "*bold.func.gii", "*bold.dtseries.nii")):
        wuc("glm", sorted(FUNC.glob(pattern)), f"--events raw/sub-01/func/*.tsv -o glm{number}")
        distances.append(wuc(f"rdm glm{number}").numbers())
    assert_allclose(distances[1:], [distances[0]] * 2, rtol=1e-4, atol=1e-5)
    assert "Missing" not in wuc("inspect glm1").err
    for path in Path("raw").glob("**/*bold.json"):
        path.unlink()
    from_header = wuc("glm", FUNC / "*.dtseries.nii", "--events raw/sub-01/func/*.tsv -o header")
    assert "The TR is 2 s, from the image header" in from_header.err


def test_a_study_in_each_space(wuc, dataset):
    participants, group = BIDS.format("participant"), BIDS.format("group")
    for space in ("fsnative", "fsLR"):
        wuc(participants, "--radius 3mm --space", space)
    native, fs_lr = (f"out/sub-01/sub-01_task-x_space-{n}" for n in ("fsnative", "fsLR_den-91k"))
    assert_allclose(
        *(numbers(read_tsv(f"{p}_rdm.tsv"), "distance") for p in (native, fs_lr)), atol=1e-5
    )
    right = s.load_values(f"{native}_hemi-R_model-true_stat-z_statmap.func.gii")
    both = s.load_values(f"{fs_lr}_model-true_stat-z_statmap.dscalar.nii")
    assert np.isnan(right[0]) and np.allclose(right[12:], both[42:], atol=1e-3)
    assert "meshes of their own" in wuc(group, "--radius 3mm --space fsnative").err
    wuc(group, "--radius 3mm --space fsLR --surface", FUNC.parent / "anat/*32k*")
    assert len(list(Path("out/group").glob("*/model-true_stat-t_statmap.dscalar.nii"))) == 1
    surfaces = "raw/derivatives/fmriprep/sub-{{subject}}/anat/*_{}.surf.gii".format
    ribbon = f"--radius 3mm --white {surfaces('white')} --pial {surfaces('pial')}"
    wuc(participants, ribbon)  # without --space, the volumes are meant
    assert Path("out/sub-02/sub-02_task-x_space-T1w_hemi-L_stat-nvoxels_statmap.func.gii").exists()
    wuc(group, "--space T1w --radius 3mm --surface", FUNC.parent / "anat/*32k*")
    assert len(list(Path("out/group").glob("*/model-true_hemi-?_stat-t_statmap.func.gii"))) == 2
    next(FUNC.glob("*run-2_hemi-R*.gii")).unlink()
    assert "lacks its other hemisphere" in wuc.run(participants, "--space fsnative").err
    wuc(participants, "--space fsnative --filter hemi=L --participant-label 01")
