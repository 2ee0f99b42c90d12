"""The right reading of real SPM, FEAT, AFNI, fMRIPrep and BIDS files."""

import re
import shutil
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.studies import load
from wuc_cli import GlmSettings, Source, inspect_source
from wuc_cli.formats.images.reading import open_image
from wuc_cli.loading.residuals import read_residuals
from wuc_cli.sources.bold.tables import read_confounds, read_events
from wuc_cli.sources.readers.afni.datasets import brick_labels, find_bucket
from wuc_cli.sources.readers.afni.xmat import read_xmat
from wuc_cli.sources.recognition import read_first_level

WORDS = [f"{kind}_corr_{n}" for kind in ("Abstract", "Concrete") for n in (1, 2, 3)]


@pytest.fixture
def files(real):
    return real / "first-level"


def first_level(path):
    return read_first_level(Source(path), for_analysis=False)


def columns_of(run):
    return [int(re.search(r"\d+", beta.path.name)[0]) for beta in run.betas]


@pytest.mark.parametrize(
    ("folder", "names", "columns", "scans", "dof", "variance", "n_others"),
    [
        (
            "msc05_4sess_pmod",
            WORDS,
            [[c + 18 * run for c in range(1, 12, 2)] for run in range(4)],
            121,
            98,
            0.470265,
            13,
        ),
        ("flanker_2sess", ["Inc", "Con"], [[1, 2], [3, 4]], 146, 139, 0.559632, 1),
        ("nidm_1sess_newline_name", ["to", "task001 co"], [[1, 3]], 104, 96, 0.119203, 3),
        ("tapping_1sess_images", ["tapping"], [[1]], 90, 86, 0.315233, 1),
    ],
)
def test_spm(wuc, files, folder, names, columns, scans, dof, variance, n_others):
    level = first_level(files / "spm" / folder)
    assert list(level.conditions) == names
    assert [columns_of(run) for run in level.runs] == columns
    assert {(run.length, run.dof) for run in level.runs} == {(scans, dof)}
    assert_allclose(level.runs[0].covariance[0, 0], variance, atol=1e-6)
    assert len(level.left_out) == n_others
    assert len(wuc("inspect", files / "spm" / folder / "SPM.mat").rows) == np.size(columns)


def test_spm_images_reproduce_its_t_map(files):
    folder = files / "spm/tapping_1sess_images"
    (run,) = first_level(folder).runs
    image = open_image(run.betas[0].path)
    betas = image.read([0], np.arange(image.space.size))[0][0].reshape(image.space.shape, order="F")
    inside = np.isfinite(betas)
    assert (image.space.shape, inside.sum()) == ((43, 51, 41), 35_387)
    t = betas / np.sqrt(load(run.variance) * run.covariance[0, 0])
    assert_allclose(t[inside], load(folder / "spmT_0001.nii")[inside], atol=1e-4)


@pytest.mark.parametrize(
    ("folder", "pes", "shape", "dof"),
    [
        ("realdata", {"visual": 1, "auditory": 3}, (45, 4), 41),
        ("deriv_motion", {"visual": 1, "auditory": 3}, (45, 10), 35),
        ("voxelwise_ev", {"visual": 1, "auditory": 3}, (45, 11), 34),
        ("nidm_motion24", {"tone_counting": 1, "tone_counting_probe": 2}, (104, 26), 78),
    ],
)
def test_feat(files, folder, pes, shape, dof):
    level = first_level(files / f"fsl/{folder}.feat")
    (run,) = level.runs
    assert dict(zip(level.conditions, columns_of(run), strict=True)) == pes
    assert (run.design.matrix[:, :-1].shape, run.dof) == (shape, dof)
    assert ("vox" in level.left_out) == (folder == "voxelwise_ev")


def test_feat_residuals_saved_and_recomputed(files):
    def variance(folder):
        (run,) = first_level(folder).runs
        space = open_image(run.betas[0].path).space
        return (
            read_residuals(run.residuals, open_image, space, np.arange(80), None).squares / run.dof
        )

    folder = files / "fsl/realdata.feat"
    stated = load(folder / "stats/sigmasquareds.nii.gz").ravel("F")
    assert_allclose(variance(folder), stated, rtol=1e-5)
    shutil.copytree(folder, "copy.feat", ignore=shutil.ignore_patterns("res4d*"))
    assert "recomputed" in inspect_source("copy.feat").provenance["settings"]["residuals"][0]
    assert 0.9 < np.median(variance("copy.feat") / stated) < 1.2  # OLS, not prewhitened


def test_afni(files):
    demo, tent = (
        read_xmat(files / f"afni/{name}/X.xmat.1D") for name in ("qcdemo_3runs", "nidm_tent")
    )
    assert (demo.matrix.shape, demo.n_full, list(demo.run_starts), demo.dof) == (
        (444, 32),
        450,
        [0, 150, 300],
        412,
    )
    assert sorted(set(range(450)) - set(demo.good)) == [41, 42, 43, 44, 265, 266]
    assert [(s.label, list(s.columns)) for s in demo.stimuli] == [("vis", [12]), ("aud", [13])]
    assert (tent.matrix.shape, tent.n_full, tent.dof) == ((92, 24), 104, 68)
    assert [(s.label, s.columns) for s in tent.stimuli] == [
        ("tone_counting", range(3, 10)),
        ("probe", range(10, 18)),
    ]
    bucket = find_bucket(demo, ["vis#0", "aud#0"], [], shared=False)
    assert (bucket.space.shape, bucket.count) == ((77, 92, 77), 13)
    assert [i for i, label in enumerate(brick_labels(bucket)) if label.endswith("_Coef")] == [
        1,
        4,
        7,
        10,
    ]
    assert open_image(files / "afni/qcdemo_3runs/errts.sub-002+tlrc.HEAD").count == 450
    mask = open_image(path := files / "afni/qcdemo_3runs/mask_epi_anat.sub-002+tlrc.HEAD")
    assert_allclose(mask.read([0], np.arange(mask.space.size))[0][0], load(path).ravel("F"))


@pytest.mark.parametrize(
    ("path", "saying"),
    [
        ("spm/reject_unestimated_spm8", "not estimated"),
        ("spm/reject_second_level", "second-level"),
        ("spm/generic_v73_not_spm/testfile1.mat", "no variable SPM"),
        ("afni/qcdemo_3runs", ["one beta across all 3 runs", "-stim_times_IM"]),
        ("afni/qcdemo_3runs/X.nocensor.xmat.1D", "not the design that was fitted"),
        ("afni/nidm_tent", "TENT"),
        ("afni/reject_no_coef", "no _Coef"),
        ("afni/reject_no_coef/Decon+tlrc.HEAD", "no _Coef"),
        ("fsl/realdata.feat", "at least 2 runs"),
    ],
)
def test_refusals(wuc, files, path, saying):
    wuc.refuses("rdm", files / path, saying=saying)


@pytest.mark.parametrize(
    ("name", "rows", "columns", "cosines", "non_steady", "outliers"),
    [("test-v21", 30, 84, 1, 3, 23), ("sub-01_task-auditory", 84, 99, 8, 0, 0)],
)
def test_fmriprep_confounds(files, name, rows, columns, cosines, non_steady, outliers):
    def read(*patterns):
        path = files / f"fmriprep/{name}_desc-confounds_timeseries.tsv"
        return read_confounds(path, rows, GlmSettings(confound_columns=patterns))

    assert read().matrix.shape == (rows, 6)
    assert (~read().steady).sum() == non_steady
    assert read("*").matrix.shape == (rows, columns - non_steady)
    assert np.isfinite(read("*").matrix).all()
    assert len(read("a_comp_cor_00").names) == 1 + cosines
    assert len(read("motion_outlier*").names) == outliers


def test_bids_events(files):
    (balloon,), (faces,) = (files.glob(f"fmriprep/events/*{task}*") for task in ("balloon", "face"))
    counts = {
        "pumps_demean": 87,
        "control_pumps_demean": 52,
        "explode_demean": 10,
        "cash_demean": 9,
    }
    assert Counter(read_events(balloon, "trial_type").conditions) == counts
    assert Counter(read_events(faces, "stim_type").conditions) == {
        "SCRAMBLED": 32,
        "FAMOUS": 31,
        "UNFAMILIAR": 30,
    }
    with pytest.raises(ValueError, match=r"--condition-column.*stim_type"):
        read_events(faces, "trial_type")
