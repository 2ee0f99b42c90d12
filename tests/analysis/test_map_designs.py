"""`wuc group-maps` with effects, sessions and smoothing."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from tests.conftest import numbers, read_tsv
from tests.support import textbook
from tests.support.studies import load, save, write_rows
from wuc_cli.spaces.surfaces.mesh import checked_mesh
from wuc_cli.spaces.surfaces.structures import VertexSpace

IS_PATIENT = np.repeat([0.0, 1.0], [14, 12])
EFFECT = "group-maps sub-*_ses-1.nii --permutations 200 -o out --participants people.tsv --effect"
SIGMA = 5 / np.sqrt(8 * np.log(2))


def stat(name):
    return load(f"out_stat-{name}_statmap.nii.gz")


@pytest.fixture
def maps(rng):
    """(sessions, subjects, 6, 5, 4) values, and ages. Touching blocks have opposite effects."""
    values, age = rng.normal(size=(2, 26, 6, 5, 4)), rng.normal(size=26) + IS_PATIENT
    values[0, 14:, :2, :2, :2] += 4
    values[0, 14:, 2:3, :2, :2] -= 4
    for session, subjects in enumerate(values, 1):
        for subject, volume in enumerate(subjects):
            save(f"sub-{subject}_ses-{session}.nii", volume)
    rows = [[f"sub-{n}", "CP"[int(IS_PATIENT[n])], age[n]] for n in range(26)]
    write_rows("people.tsv", [["participant_id", "group", "age"], *rows])
    return values, age


@pytest.mark.parametrize("tfce", ["", "--tfce"])
def test_both_signs_of_an_effect_are_found_apart(wuc, maps, tfce):
    said, values = wuc(EFFECT, "group", tfce).err, maps[0][0]
    welch = stats.ttest_ind(values[14:], values[:14], equal_var=False)
    assert_allclose(stat("t"), welch.statistic, atol=1e-4)
    assert_allclose(stat("effect"), values[14:].mean(0) - values[:14].mean(0), atol=1e-5)
    assert np.abs(stat("p") - welch.pvalue).max() < 0.15
    clusters = read_tsv("out_clusters.tsv")
    assert numbers(clusters, "n_voxels").tolist() == [8, 4]
    assert np.sign(numbers(clusters, "peak_effect")).tolist() == [1, -1]
    assert "is higher in the group P (n = 12)" in said
    assert "is lower in the group P (n = 12)" in said
    page = Path("out_report.html").read_text("utf-8")
    assert "Freedman D, Lane D" in page
    assert "one-sided" not in page


def test_covariates_pairs_and_partial_coverage(wuc, maps):
    values, age = maps
    for subject in range(14, 25):
        values[0, subject, 5, 4, 3] = values[0, subject, 5, 4, 2] = np.nan
        values[0, subject, 5, 4, 2] = np.nan if subject < 17 else 0.1 * subject
        save(f"sub-{subject}_ses-1.nii", values[0, subject])
    said = wuc(EFFECT, "group --covariates age --min-subjects 5 --minus sub-*_ses-2.nii").err
    for voxel in ((0, 0, 0), (5, 4, 2)):
        change = (values[0] - values[1])[(slice(None), *voxel)]
        known = ~np.isnan(change)
        expected = textbook.robust_t(change[known], IS_PATIENT[known], age[known])
        assert_allclose([stat("effect")[voxel], stat("t")[voxel]], expected[:2], rtol=1e-4)
    assert np.isnan(stat("t")[5, 4, 3])
    assert "In 1 voxel, too few subjects" in said


def test_sessions_are_averaged(wuc, maps):
    wuc("group-maps sub-*.nii --pool-sessions --permutations 50 -o out")
    assert_allclose(stat("t"), stats.ttest_1samp(maps[0].mean(0), 0).statistic, atol=1e-4)
    assert stat("coverage").max() == 26


def test_bad_designs_are_refused(wuc, maps):
    save("sub-77_ses-1.nii", maps[0][0, 0])
    wuc.refuses(EFFECT, "group", saying="no row for sub-77")
    wuc.refuses("group-maps sub-*.nii -o out --smooth -3", saying="--smooth")
    wuc.refuses("group-maps sub-*_ses-2.nii -o out --mask sub-{subject}.nii", saying="one space")


def test_smoothing_takes_in_only_the_mask(wuc, rng):
    affine, mask = np.diag([2.0, 3, 2.5, 1]), rng.random((7, 6, 5)) < 0.6
    values = np.where(mask, rng.normal(size=(3, 7, 6, 5)), 1000)
    for subject, volume in enumerate(values):
        save(f"sub-{subject}.nii", volume, affine)
    save("mask.nii", mask.astype(np.uint8), affine)
    wuc("group-maps sub-*.nii --mask mask.nii --smooth 5 -o out")
    places = np.argwhere(mask) * [2, 3, 2.5]
    weights = np.exp(-0.5 * (cdist(places, places) / SIGMA) ** 2)
    smoothed = values[:, mask] @ weights / weights.sum(0)
    assert_allclose(stat("mean")[mask], smoothed.mean(0), atol=2e-4)
    assert np.isnan(stat("mean")[~mask]).all()
    assert "5 mm full width" in Path("out_report.html").read_text("utf-8")


def test_smoothing_follows_a_folded_sheet(rng):
    """The sheet's halves lie 1 mm apart, but are as far along it as in the flat sheet."""
    along, across = np.indices((41, 12)).reshape(2, -1).astype(float)
    folded = np.c_[np.abs(along - 20.5), across, (along > 20) * 1.0]
    corners = np.arange(41 * 12).reshape(41, 12)[:-1, :-1].reshape(-1, 1)
    mesh = checked_mesh(
        "",
        folded,
        np.vstack([corners + np.array([0, 12, 1]), corners + np.array([12, 13, 1])]),
        Path("sheet"),
    )
    values = rng.normal(size=(2, len(along)))
    values[1, ::5] = np.nan
    smoothed = VertexSpace.of_meshes([mesh]).smoothed(values, np.arange(len(along)), 5)
    flat = np.c_[along, across]
    weights = np.exp(-0.5 * (cdist(flat, flat) / SIGMA) ** 2) * mesh.areas[:, None]
    expected = np.nan_to_num(values) @ weights / (~np.isnan(values) @ weights)
    assert_allclose(smoothed, np.where(np.isnan(values), np.nan, expected), atol=0.015)
