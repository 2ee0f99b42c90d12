"""GLMsingle, nilearn and FitLins: their real output, and simulated output with its quirks."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from tests.support import textbook
from tests.support.packages import save_matlab_73
from tests.support.studies import save, write_rows

HAXBY = ["face", "house", "cat", "shoe", "bottle", "scissors", "chair", "scrambledpix"]
SHAPE = (6, 5, 4)


def conditions(result):
    pairs = ((row["condition_a"], row["condition_b"]) for row in result.rows)
    return list(dict.fromkeys(name for pair in pairs for name in pair))


@pytest.mark.parametrize(
    ("folder", "names", "first_pair", "n_conditions", "values"),
    [
        ("glmsingle-npy", HAXBY, HAXBY[:2], 8, (0.18486973, 0.11998911)),
        ("glmsingle-hdf5", HAXBY, HAXBY[:2], 8, (0.33829380, 0.09784594)),
        ("glmsingle-memmap", HAXBY, HAXBY[:2], 8, (0.46017748, 0.18759463)),
        ("glmsingle-unused-last", [*HAXBY, "never"], HAXBY[:2], 8, (0.46017748, 0.18759463)),
        ("glmsingle-unused-last", HAXBY, HAXBY[:2], 8, (0.46017748, 0.18759463)),
        ("fitlins", None, ["CS+", "Neutral-face"], 8, (0.60999543, 0.06557759)),
        ("nilearn-plus", None, ["CS+", "CS-"], 4, (0.28716217, -0.16893984)),
    ],
)
def test_real_fits(wuc, real, folder, names, first_pair, n_conditions, values):
    named = ["--conditions", write_rows("names.txt", zip(names))] if names else []
    found = wuc("rdm", real / "fits" / folder, named, "--noise none")
    pair = next(r for r in found.rows if [r["condition_a"], r["condition_b"]] == first_pair)
    assert len(conditions(found)) == n_conditions
    assert_allclose([float(pair["distance"]), found.numbers().mean()], values, rtol=1e-6)
    assert "warning" not in found.err


@pytest.fixture
def betas(rng):
    """(runs, conditions, x, y, z)."""
    return rng.normal(size=(3, *SHAPE)) + rng.normal(size=(3, 3, *SHAPE))


def expected(betas, mask=None):
    patterns = betas[..., np.ones(SHAPE, bool) if mask is None else mask]
    return textbook.crossnobis(patterns, np.eye(patterns.shape[-1]))


def write_fit(prefix, design, columns, maps, rng):
    """`maps` are the effect maps by their contrast's name."""
    for contrast, values in maps.items():
        save(f"{prefix}_contrast-{contrast}_stat-effect_statmap.nii.gz", values)
    if design:
        write_rows(f"{design}_design.tsv", [columns, *rng.normal(size=(30, len(columns)))])


@pytest.mark.parametrize(
    "names",
    [["Bär", "Bör", "Bur"], ["CS+", "CS-", "CS"], ["a>b", "a<b", "a_b"], ["face_a", "facea", "顔"]],
)
def test_nilearns_spelling_of_names(wuc, betas, rng, names):
    from nilearn.glm._base import _clean_contrast_name

    with warnings.catch_warnings(action="ignore"):
        contrasts = [_clean_contrast_name(name) for name in names]
    for run in range(3):
        prefix = f"fit/sub-01_run-{run + 1}"
        maps = dict(zip(contrasts, betas[run], strict=True))
        write_fit(prefix, prefix, [*names, "constant"], maps, rng)
    found = wuc("rdm fit --noise none")
    assert conditions(found) == names
    assert_allclose(found.numbers(), expected(betas))


FITLINS_COLUMNS = ["trial_type.CS+", "trial_type.b", "trial_type.c_1", "trans_x", "intercept"]
FITLINS_CONTRASTS = ["trialTypeCs", "trialTypeB", "trialTypeC1", "transX", "intercept"]


@pytest.mark.parametrize(
    ("maps", "design"),
    [
        ("sub-01_run-{}", "sub-01_task-x_run-{}"),
        ("sub-01_run-{}_space-T1w", "ses-a/sub-01_ses-a_task-x_run-0{}"),
        ("ses-{0}/sub-01_ses-{0}", "ses-{0}/sub-01_ses-{0}_task-x"),
        ("sub-01_task-t{}", "sub-01_task-t{}"),
        ("sub-01_run-{}", None),
    ],
)
def test_fitlins_layouts(wuc, betas, rng, maps, design):
    for run in range(3):
        values = dict(zip(FITLINS_CONTRASTS, [*betas[run], *(100 * betas[run, :2])], strict=True))
        prefix, design_prefix = (
            name and f"fit/node-run/sub-01/{name.format(run + 1)}" for name in (maps, design)
        )
        write_fit(prefix, design_prefix, FITLINS_COLUMNS, values, rng)
        write_fit(f"fit/node-session/sub-01/ses-{run}/sub-01_ses-{run}", None, [], values, rng)
    together = "fit/node-subject/sub-01/sub-01"
    write_fit(together, together, FITLINS_COLUMNS, values, rng)
    found = wuc("rdm fit --noise none")
    assert_allclose(np.sort(found.numbers()), np.sort(expected(betas)))
    assert not design or conditions(found) == ["CS+", "b", "c_1"]
    wuc.refuses("rdm fit/node-session", saying="averages over runs")


def test_names_that_fitlins_cannot_tell_apart(wuc, betas, rng):
    for run in range(3):
        prefix = f"fit/node-run/sub-01/sub-01_run-{run + 1}"
        maps = {"trialTypeCs": betas[run, 0], "trialTypeB": betas[run, 1]}
        write_fit(prefix, prefix, ["trial_type.CS-", *FITLINS_COLUMNS], maps, rng)
    wuc.refuses("rdm fit", saying=["CS-", "CS+", "overwritten"])


def write_glmsingle(trials, ending="npy", means=None, **more):
    """`trials` are (voxels…, trials), three a run."""
    shutil.rmtree("fit", ignore_errors=True)
    Path("fit").mkdir()
    info = {"stimorder": np.tile([0, 1, 2], 3) + (ending == "mat"), "numtrialrun": np.full(3, 3)}
    fit = {"betasmd": trials} | ({} if means is None else {"meanvol": means})
    for name, content in (("DESIGNINFO", info | more), ("TYPEB_FITHRF", fit)):
        (save_matlab_73 if ending == "mat" else np.save)(f"fit/{name}.{ending}", content)


def test_glmsingles_settings_and_unused_columns(wuc, betas):
    import pandas as pd

    np.save("mask.npy", np.ones(SHAPE))
    settings = {
        "mask": np.load("mask.npy", mmap_mode="r"),
        "others": [pd.DataFrame({"a": [1.0]}), Path("x"), range(3), np.ma.zeros(2)],
    }
    trials = np.moveaxis(np.vstack(betas), 0, -1)
    write_glmsingle(trials, params=settings, condcounts=[3, 3, 3, 0])
    command = "rdm fit --noise none --conditions names.txt"
    write_rows("names.txt", zip("abcde"))
    wuc.refuses(command, saying=["5 names", "4 columns"])
    write_rows("names.txt", zip("abcd"))
    found = wuc(command)
    assert "no trial of d" in found.err
    assert_allclose(found.numbers(), expected(betas))


@pytest.mark.parametrize(
    ("ending", "order", "has_means"),
    [("npy", "C", False), ("mat", "F", False), ("npy", "F", True), ("mat", "C", True)],
)
@pytest.mark.parametrize("masked", [False, True])
def test_glmsingle_on_flattened_voxels(wuc, betas, rng, ending, order, has_means, masked):
    brain = (rng.random(SHAPE) < 0.9) | (not masked)
    region = brain & (np.indices(SHAPE)[0] < 2)

    def flat(volume):
        return volume.ravel(order)[brain.ravel(order)]

    trials = np.column_stack([flat(trial) for trial in np.vstack(betas)])[:, None, None]
    means = flat(gaussian_filter(rng.normal(size=SHAPE), 1.5)) if has_means else None
    write_glmsingle(trials, ending, means)
    save("region.nii", region.astype("u1"))
    command = "rdm fit --noise none --mask region.nii --reference"
    if masked:
        wuc.refuses(command, "region.nii", saying="the mask with which the data were flattened")
    found = wuc(command, save("brain.nii", brain.astype("u1")))
    assert_allclose(found.numbers(), expected(betas, region))
