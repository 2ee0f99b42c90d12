"""Group maps on meshes and grayordinates, and studies simulated on meshes."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.conftest import numbers, read_tsv
from tests.support import surfaces as s
from tests.support.studies import letters, random_model, write_square
from wuc_cli import compare_group_maps
from wuc_cli.analysis.simulated_layouts import mesh_smoother
from wuc_cli.core.inference.subject_means import sign_flips
from wuc_cli.core.inference.tfce import enhance, tfce_test
from wuc_cli.formats.images.reading import open_image
from wuc_cli.formats.surfaces.meshes import read_meshes

POINTS, TRIANGLES, FLAT = s.sheet(jitter=0)
N, MESHES = len(POINTS), ["L.surf.gii", "R.surf.gii"]
PATCH = (np.abs(FLAT - [10, 8]) <= 2).all(1)  # nine vertices of 4 mm² each


@pytest.fixture(autouse=True)
def _meshes(_in_empty_folder):
    for side in "LR":
        s.save_mesh(f"{side}.surf.gii", POINTS, TRIANGLES, side)


def test_a_cluster_has_its_vertex_position_and_area(wuc, rng):
    maps = rng.normal(size=(10, 2, N)) + np.outer([0, 6], PATCH)
    for (subject, number), side in zip(np.ndindex(10, 2), "LR" * 10, strict=True):
        s.save_gifti(f"sub-{subject}_hemi-{side}_x.func.gii", maps[subject, number], side)
        s.save_gifti(f"areas.{side}.shape.gii", np.full(N, 7), side)
    wuc("group-maps sub-*.gii -o g --alpha 0.01 --surface", MESHES)
    t = s.load_values("g_hemi-R_stat-t_statmap.func.gii")
    assert_allclose(t, stats.ttest_1samp(maps[:, 1], 0).statistic, atol=1e-4)
    (cluster,) = read_tsv("g_clusters.tsv")
    assert (cluster["structure"], cluster["vertex"]) == ("CortexRight", str(t.argmax()))
    assert [float(cluster[key]) for key in ("n_voxels", "area_mm2", *"xyz")] == [
        9,
        36,
        *POINTS[t.argmax()],
    ]
    wuc("group-maps sub-*.gii -o a --alpha 0.01 --vertex-areas areas.* --surface", MESHES)
    assert numbers(read_tsv("a_clusters.tsv"), "area_mm2") == [63]
    wuc.refuses("group-maps sub-*.gii -o h", saying="Give --surface")
    wuc("group-maps sub-*.gii --tfce -o g --surface", MESHES)
    s.workbench("-metric-tfce", MESHES[1], "g_hemi-R_stat-t_statmap.func.gii", "theirs.func.gii")
    theirs = np.maximum(s.load_values("theirs.func.gii"), 0)
    assert_allclose(
        s.load_values("g_hemi-R_stat-tfce_statmap.func.gii"), theirs, rtol=1e-4, atol=1e-4
    )


def test_cortex_and_subcortex_each_get_half_of_alpha(rng):
    axis = s.grayordinates(N)
    maps = np.float32(rng.normal(size=(7, len(axis))) + 4 * (axis.volume_mask | (axis.vertex > 90)))
    paths = [s.save_cifti(f"sub-{n}.dscalar.nii", row, axis) for n, row in enumerate(maps)]
    result = compare_group_maps(paths, tfce=True, surface=MESHES)
    adjacency = result.space.adjacency(np.arange(len(axis)))
    flipped = np.array(list(product((1, -1), repeat=7)))[:, :, None] * maps.astype(float)
    null = np.array(
        [enhance(t, adjacency) for t in stats.ttest_1samp(flipped, 0, axis=1).statistic]
    )
    for part in (axis.surface_mask, axis.volume_mask):
        reached = null[:, part].max(1)[:, None] >= null[0, part] * (1 - 1e-9)
        assert_allclose(result.values["stat-pfwe"][part], np.minimum(2 * reached.mean(0), 1))
    table = result.clusters
    volumes = dict(zip(table.column("structure"), table.column("volume_mm3"), strict=True))
    assert volumes == {
        "CortexLeft": None,
        "CortexRight": None,
        "ThalamusLeft": 144,
        "ThalamusRight": 144,
    }


def test_the_family_wise_rate_on_grayordinates(rng):
    space = open_image(s.save_cifti("a.dscalar.nii", np.ones(242), s.grayordinates(N))).space
    adjacency = space.on_meshes(read_meshes(MESHES)).adjacency(np.arange(space.size))
    flips, hits = sign_flips(8, 40, 0), []
    for noise in rng.normal(size=(400, 8, space.size + 1)):
        smooth = noise[:, :-1] + noise[:, adjacency.neighbours].sum(2)
        hits.append(tfce_test(smooth, flips, adjacency, lambda _: None)[1].min() <= 0.1001)
    assert np.mean(hits) == pytest.approx(0.1, abs=0.04)


def test_simulated_noise_has_its_stated_covariance():
    mixing = mesh_smoother(read_meshes(MESHES[0]), 2.0)(np.eye(N))
    covariance, spacing = mixing.T @ mixing, 2 * (2 + np.sqrt(2)) / 3
    squares = ((FLAT - FLAT[49]) ** 2).sum(1) / spacing**2
    assert_allclose(np.diag(covariance), 1)
    assert_allclose(covariance[49], np.exp(-squares / 2), atol=0.03)


def test_a_study_on_a_mesh_yields_its_truth(wuc, rng):
    write_square("model.tsv", random_model(4, rng), letters(4))
    wuc(
        "simulate -m model.tsv --voxels 60 --signal 9 --runs 12 --time-points 0 -o s --surface",
        MESHES,
    )
    rdms = wuc("rdm s/sub-01 --noise none --atlas s/*atlas.func.gii --labels s/atlas.tsv")
    assert_allclose(rdms.numbers(), numbers(read_tsv("s/truth.tsv"), "distance"), atol=0.6)
    assert Path("s/sub-01/run-01_hemi-R_betas.func.gii").exists()
    wuc.refuses("simulate -m model.tsv --voxels 60 -o t --surface L.surf.gii", saying="no room")


def test_an_effect_in_smoothed_grayordinates(rng):
    """Each structure has one value in each subject, which smoothing within it cannot change."""
    axis, is_patient = s.grayordinates(N), np.arange(10) % 2
    structures = np.unique(axis.name, return_inverse=True)[1]
    maps = np.float32(rng.normal(size=(10, 4)))[:, structures]
    paths = [s.save_cifti(f"sub-{n}.dscalar.nii", row, axis) for n, row in enumerate(maps)]
    rows = "".join(f"sub-{n}\t{code}\n" for n, code in enumerate(is_patient))
    Path("people.tsv").write_text(f"participant_id\tpatient\n{rows}")
    result = compare_group_maps(
        paths,
        tfce=True,
        permutations=40,
        surface=MESHES,
        smooth=6,
        participants="people.tsv",
        effect="patient",
    )
    welch = stats.ttest_ind(maps[1::2], maps[::2], equal_var=False)
    assert_allclose(result.values["stat-t"], welch.statistic, rtol=1e-4)
    assert result.values["stat-pfwe"].min() >= 2 / 40
