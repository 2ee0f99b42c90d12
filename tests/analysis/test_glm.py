"""`wuc glm`, on simulated BOLD with known effects."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.conftest import read_tsv
from tests.support.bids_study import NAMES, write_run
from tests.support.studies import load, write_rows

FUNC = "derivatives/fmriprep/sub-01/func/sub-01_task-x_run-1"
BOLD, SIDECAR = (Path(f"{FUNC}_space-T1w_desc-preproc_bold.{end}") for end in ("nii.gz", "json"))
EVENTS = Path("sub-01/func/sub-01_task-x_run-1_events.tsv")
GLM = f"glm {BOLD} --events {EVENTS} --confounds {FUNC}_desc-confounds_timeseries.tsv -o out"


@pytest.fixture
def truth(rng):
    patterns = rng.normal(size=(4, 10, 10, 8))
    write_run(Path(), "sub-01_task-x_run-1", patterns, rng, n_times=300)
    return patterns


def test_betas_residuals_and_sigma_k_mean_what_they_say(wuc, truth):
    notes = wuc(GLM).err
    assert all(part in notes for part in ("1 row had n/a", "1 non-steady volume", "StartTime"))
    order = [NAMES.index(row["condition"]) for row in read_tsv("out/betas.tsv")]
    errors = np.moveaxis(load("out/run-01_betas.nii.gz"), -1, 0).reshape(4, -1) - truth[
        order
    ].reshape(4, -1)
    residuals = load("out/run-01_residuals.nii.gz").reshape(800, 299)
    assert abs((residuals[:, 1:] * residuals[:, :-1]).mean() / residuals.var()) < 0.06  # was 0.5
    dof = json.loads(Path("out/betas.json").read_text())["runs"][0]["dof"]
    design = np.loadtxt("out/run-01_design.tsv", skiprows=1)
    assert dof == 299 - design.shape[1]
    sigma_k = np.loadtxt("out/run-01_sigmak.tsv", skiprows=1, usecols=range(1, 5))
    assert_allclose(errors.var(1), np.diag(sigma_k) * (residuals**2).sum() / (800 * dof), rtol=0.25)
    # Residuals hold no signal: a voxel's effect does not show in their fit to the design.
    leak = residuals @ np.linalg.pinv(design)[0]
    assert abs(np.corrcoef(leak, truth[order[0]].ravel())[0, 1]) < 0.12


@pytest.mark.parametrize(
    ("step", "unit", "saying"),
    [
        (1, "unknown", "no repetition time"),
        (2000, "sec", "not plausible"),
        (0.5, "sec", "check the TR"),
        (2000, "msec", None),
        (2, "unknown", None),
    ],
)
def test_the_tr_from_the_header(wuc, truth, step, unit, saying):
    SIDECAR.unlink()
    image = nib.load(BOLD)
    image.header.set_zooms((2, 2, 2, step))
    image.header.set_xyzt_units("mm", unit)
    nib.save(image, BOLD)
    if saying:
        wuc.refuses(GLM, saying=[saying, "--tr"])
    wuc(GLM, "--tr 2" if saying else "")
    assert json.loads(Path("out/betas.json").read_text())["settings"]["tr"] == [2]


def test_an_impulse_has_the_area_of_one_second(wuc, truth):
    write_rows(EVENTS, [["onset", "duration", "trial_type"], [20, 0, "a"], [400, 1, "b"]])
    found = wuc(GLM)
    assert (found.out, "as much as an event of 1 s" in found.err) == ("", True)
    assert_allclose(np.loadtxt("out/run-01_design.tsv", skiprows=1)[:, :2].sum(0) * 2, 1, rtol=0.06)


def test_glm_refuses(wuc, truth):
    wuc.refuses(GLM, "--confound-columns csf", saying=["no column csf", "trans_x"])
    write_rows("short.txt", np.eye(6), " ")
    wuc.refuses(
        "glm",
        BOLD,
        "--events",
        EVENTS,
        "--confounds short.txt -o out",
        saying=["6 rows", "300 volumes"],
    )
    write_rows(EVENTS, [["onset", "duration", "kind"], [10, 4, "a"], [10, 4, "b"], [500, 4, "c"]])
    wuc.refuses(GLM, saying=["--condition-column", "kind"])
    wuc.refuses(GLM, "--condition-column kind", saying="cannot separate a, b")
    write_rows(EVENTS, [["onset", "duration", "trial_type"], [10, 4000, "a"]])
    wuc.refuses(GLM, saying="durations in seconds")
