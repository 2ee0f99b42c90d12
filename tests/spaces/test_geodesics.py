"""Distances, ribbons and TFCE on meshes, against geometry and published programs."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from tests.conftest import numbers, read_tsv
from tests.support.surfaces import SUB_02, ball, load_values, sheet
from wuc_cli import SphereSettings
from wuc_cli.core.inference.tfce import enhance
from wuc_cli.formats.images.reading import read_single_volume
from wuc_cli.formats.surfaces.meshes import read_ribbons
from wuc_cli.spaces.surfaces.geodesics import Geodesics
from wuc_cli.spaces.surfaces.mesh import checked_mesh
from wuc_cli.spaces.surfaces.patches import patch_slots
from wuc_cli.spaces.surfaces.structures import VertexSpace

CENTRES = np.array([25214, 21570, 5270, 31407, 30015, 18])


def mesh_of(points, triangles):
    return checked_mesh("CortexLeft", points, triangles, Path("mesh"))


def all_distances(mesh, depth, centres=None, radius=1e4):
    centres = np.arange(len(mesh)) if centres is None else centres
    counts, vertices, distances = Geodesics(mesh, depth).within(centres, radius)
    table = np.full((len(centres), len(mesh)), np.inf)
    table[np.repeat(np.arange(len(centres)), counts), vertices] = distances
    return table


@pytest.fixture(scope="module")
def sub_02(real):
    return read_ribbons(*(real / SUB_02.format(name) for name in ("white", "pial")))[0]


@given(st.integers(0, 1000), st.floats(0, 0.45), st.booleans())
def test_distances_on_a_plane_lie_just_above_the_straight_line(seed, jitter, mixed_winding):
    points, triangles, flat = sheet(8, 7, jitter=jitter, seed=seed)
    if mixed_winding:
        triangles[::3] = triangles[::3, ::-1]
    mesh, exact = mesh_of(points, triangles), cdist(flat, flat)
    along_edges, unfolded = all_distances(mesh, 0), all_distances(mesh, 3)
    graph = coo_array((exact[tuple(mesh.edges.T)], tuple(mesh.edges.T)), exact.shape)
    assert_allclose(along_edges, dijkstra(graph.toarray()), rtol=1e-6)
    assert (unfolded >= exact - 1e-5).all() and (unfolded <= along_edges + 1e-5).all()
    assert unfolded.sum() < 1.012 * exact.sum()
    assert_allclose(unfolded, unfolded.T, rtol=1e-5)


def test_distances_on_a_ball_are_its_arcs():
    points, triangles = ball(600, 20)
    arcs = 20 * np.arccos(np.clip(points @ points.T / 400, -1, 1))
    assert_allclose(all_distances(mesh_of(points, triangles), 3), arcs, rtol=0.04, atol=1e-5)


@given(st.integers(1, 70), st.floats(0.05, 1), st.integers(0, 100))
def test_a_count_takes_the_nearest_members_even_across_a_gap(count, share, seed):
    mesh = mesh_of(*sheet(8, 7, seed=seed)[:2])
    is_member = np.random.default_rng(seed).random(len(mesh)) < share
    is_member[0], vertices = True, np.arange(len(mesh))
    members = np.where(is_member, vertices, -1)[:, None]
    counts, found, distances = Geodesics(mesh).discs(vertices, members, None, count)
    nearest = np.sort(all_distances(mesh, 3)[:, is_member], axis=1)[:, :count]
    assert (counts == nearest.shape[1]).all() and is_member[found].all()
    assert_allclose(distances.reshape(nearest.shape), nearest)


@given(st.integers(1, 300))
def test_patches_give_each_channel_a_slot_of_its_own(count):
    places = np.random.default_rng(count).integers(0, 4, (count, 3))
    assert_array_equal(np.sort(patch_slots(places)), np.arange(count))


def test_distances_match_workbench_and_never_undercut_the_exact_ones(real, sub_02):
    rows = read_tsv(real / "surfaces/geodesic_reference.tsv")
    at = (
        [CENTRES.tolist().index(int(row["centre"])) for row in rows],
        [int(r["vertex"]) for r in rows],
    )
    exact, theirs = numbers(rows, "exact_mm"), numbers(rows, "workbench_mm")
    tables = [all_distances(sub_02, depth, CENTRES, 17) for depth in (0, 1, 3)]
    assert_allclose(tables[1][at][theirs >= 0], theirs[theirs >= 0], atol=3e-5)
    assert all((table[at] >= exact - 3e-5).all() for table in tables)
    assert tables[2][at].sum() < 1.008 * exact.sum()
    assert (tables[2] <= 10).sum(1).tolist() == [108, 103, 152, 150, 89, 220]
    assert sub_02.areas.sum() == pytest.approx(83_592.4, abs=0.1)


@pytest.mark.parametrize(
    ("depth", "expected"), [(3, [104, 118, 102, 118, 109]), (0, [85, 102, 91, 104, 86])]
)
def test_ribbons_have_the_reference_counts(real, sub_02, monkeypatch, depth, expected):
    monkeypatch.setattr(Geodesics.__init__, "__defaults__", (depth,))
    grid, mask = read_single_volume(real / "surfaces/sub-02_ses-s1_mask.nii", "a mask")
    ribbons = grid.neighbourhoods(SphereSettings(radius="10mm"), [sub_02])
    voxels = ribbons.usable(np.flatnonzero(mask))
    centres, discs = ribbons.around(CENTRES[:5], voxels, ribbons.slots(voxels))
    assert dict(zip(centres, discs.counts, strict=True)) == dict(
        zip(CENTRES, expected, strict=False)
    )


def test_tfce_matches_workbench(real, sub_02):
    noise, *expected = (
        a.data for a in nib.load(real / "surfaces/tfce_reference.L.func.gii").darrays
    )
    cortex = np.flatnonzero(load_values(real / "surfaces/tpl-fs32k_hemi-R_mask.label.gii"))
    for vertices, theirs in zip((np.arange(len(noise)), cortex), expected, strict=True):
        adjacency, t = (
            VertexSpace.of_meshes([sub_02]).adjacency(vertices),
            noise[vertices].astype(float),
        )
        ours = enhance(t, adjacency) - enhance(-t, adjacency)
        assert_allclose(ours, theirs[vertices], rtol=1e-4, atol=1e-4)
