"""Discs of vertices, of grayordinates and of the voxels in the ribbon."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.surface import load_surf_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from tests.spaces.test_geodesics import CENTRES, all_distances, mesh_of
from tests.support import surfaces as s
from tests.support import textbook
from tests.support.studies import save, save_series, write_rows
from wuc_cli import InputError, Source, SphereSettings, run_searchlight
from wuc_cli.analysis.searchlight import sweep
from wuc_cli.core.searchlight.slabs import Slab

POINTS, TRIANGLES, _ = s.sheet()
N, MESHES = len(POINTS), "--surface R.surf.gii L.surf.gii"
SIZES = ["--radius 5mm", "--voxels 13"]


def disc(distances, is_member, size):
    order = np.argsort(distances, kind="stable")
    order = order[is_member[order]]
    return order[:13] if "voxels" in size else order[distances[order] <= 5]


def hemispheres(stat, prefix="m"):
    return np.concatenate(
        [s.load_values(f"{prefix}_hemi-{h}_stat-{stat}_statmap.func.gii") for h in "LR"]
    )


@pytest.fixture
def distances():
    """Between all vertices of two hemispheres, which have different meshes."""
    table = np.full((2 * N, 2 * N), np.inf)
    for number, side in enumerate("LR"):
        points = np.float32(s.sheet(seed=number)[0])
        s.save_mesh(f"{side}.surf.gii", points, TRIANGLES, side)
        block = slice(number * N, number * N + N)
        table[block, block] = all_distances(mesh_of(points, TRIANGLES), 3)
    return table


def assert_slabs_change_nothing(wuc, monkeypatch, *arguments):
    def thin_slabs(heights, depth, footprint, budget):
        starts = range(heights.min(), heights.max() + 1, step := 1 + np.ptp(heights) // 5)
        return [Slab(range(a, a + step), range(a - depth, a + step + depth)) for a in starts]

    monkeypatch.setattr(sweep, "plan_slabs", thin_slabs)
    wuc("searchlight", *arguments, "-o cut")
    assert json.loads(Path("cut.json").read_text())["settings"]["slabs"] > 1
    for name in json.loads(Path("cut.json").read_text())["maps"]:
        assert_allclose(s.load_values(name), s.load_values(name.replace("cut", "m")), atol=1e-5)


@pytest.mark.parametrize("size", SIZES)
def test_each_disc_equals_the_rdm_of_its_vertices(wuc, monkeypatch, distances, size):
    study, in_mask = s.SurfaceStudy(2 * N), np.arange(2 * N) % N // 9 != 4  # a wall to be crossed
    study.betas[0, 1, 20] = np.nan
    for side in "LR":
        s.save_gifti(f"mask.{side}.func.gii", in_mask[:N], side)
    arguments = study.write_hemispheres(), MESHES, size, "--mask mask.L.func.gii mask.R.func.gii"
    wuc("searchlight", *arguments, "-m model.tsv --save-rdms discs.npz -o m")
    in_mask[20] = False
    discs = [disc(row, in_mask, size) for row in distances[in_mask]]
    assert_array_equal(np.isnan(hemispheres("nvoxels")), ~in_mask)
    assert_array_equal(hemispheres("nvoxels")[in_mask], list(map(len, discs)))
    saved = np.load("discs.npz")
    ours = saved["distances"][np.argsort(saved["centres"])]
    assert_allclose(ours, [study.expected(vertices) for vertices in discs], atol=1e-4)
    s.save_freesurfer_label("rh.disc.label", discs[-1] - N)
    wuc("rdm", arguments[0], "--mask rh.disc.label -o one.npz")
    (score,) = wuc("compare one.npz -m model.tsv").numbers("wuc")
    wuc("searchlight discs.npz -m model.tsv -o again")
    for prefix in ("m", "again"):
        values = load_surf_data(f"{prefix}_hemi-R_model-model_stat-wuc_statmap.func.gii")
        assert values[-1] == pytest.approx(score, abs=1e-4)
    assert_slabs_change_nothing(wuc, monkeypatch, *arguments)


@pytest.mark.parametrize("size", SIZES)
def test_subcortical_spheres_stay_within_their_structure(wuc, monkeypatch, distances, size):
    axis = s.grayordinates(N)
    study, cortex = s.SurfaceStudy(len(axis)), np.flatnonzero(np.arange(2 * N) % N >= 5)
    source = study.write(lambda name, frames: s.save_cifti(f"{name}.dtseries.nii", frames, axis))
    wuc("searchlight", source, MESHES, size, "--save-rdms discs.npz -o m")
    table = np.where(axis.name[:, None] == axis.name, 2 * cdist(axis.voxel, axis.voxel), np.inf)
    table[: len(cortex), : len(cortex)] = distances[np.ix_(cortex, cortex)]
    discs = [disc(row, np.isfinite(row), size) for row in table]
    image = nib.load("m_stat-meandistance_statmap.dscalar.nii")
    assert image.header.get_axis(1) == axis and image.nifti_header["intent_code"] == 3006
    assert_array_equal(s.load_values("m_stat-nvoxels_statmap.dscalar.nii"), list(map(len, discs)))
    untied = len(cortex) if "voxels" in size else None  # a grid has many voxels at one distance
    expected = [study.expected(channels).mean() for channels in discs[:untied]]
    assert_allclose(image.get_fdata()[0, :untied], expected, atol=1e-4)
    again = run_searchlight("discs.npz")
    assert again.hemispheres == ("L", "R") and again.volume("stat-nvoxels").shape == (4, 3, 3)
    assert_allclose(
        again.surface("stat-meandistance", "R")[5:], expected[N - 5 : 2 * N - 10], atol=1e-4
    )
    assert_slabs_change_nothing(wuc, monkeypatch, source, MESHES, size)


def write_folded_cortex(study, shape, affine):
    """A sulcus whose pial surfaces lie 1.6 mm apart, with 2.4 mm of cortex on either side."""
    middle, triangles, _ = s.sheet(21, 7, fold=4, jitter=0.1)
    inward = 1.2 * mesh_of(middle, triangles).normals
    inward *= -np.sign(inward[0, 1] * middle[0, 1])
    s.save_mesh("white.gii", middle - inward, triangles)
    s.save_mesh("pial.gii", middle + inward, triangles)

    def write(name, frames):
        save_series(f"{name}.nii", frames.reshape(-1, *shape), affine)

    return study.write(write), middle, triangles, inward


@pytest.mark.parametrize("size", SIZES)
def test_each_ribbon_equals_the_rdm_of_its_voxels(wuc, monkeypatch, rng, size):
    shape = (7, 7, 9)
    affine = nib.affines.from_matvec(2 * nib.eulerangles.euler2mat(0.1, 0.2, 0), [-1.3, -6.1, 0.2])
    study, mask = s.SurfaceStudy(np.prod(shape)), rng.random(shape) < 0.9
    source, middle, triangles, inward = write_folded_cortex(study, shape, affine)
    cortex = np.arange(len(middle)) % 7 != 3
    save("mask.nii", np.uint8(mask), affine)
    s.save_gifti("cortex.gii", cortex)
    arguments = (
        source,
        "--white white.gii --pial pial.gii --mask mask.nii --cortex cortex.gii",
        size,
    )
    wuc("searchlight", *arguments, "-o m")
    points = middle[:, None] + np.linspace(-1, 1, 6)[:, None] * inward[:, None]
    indices = np.rint(nib.affines.apply_affine(np.linalg.inv(affine), points)).astype(int)
    beneath = [
        [
            np.ravel_multi_index(i, shape)
            for i in six
            if (i >= 0).all() and (i < shape).all() and mask[*i]
        ]
        for six in indices
    ]
    white, pial = (
        nib.load(f"{name}.gii").agg_data("pointset").astype(float) for name in ("white", "pial")
    )
    expected = np.full(len(middle), np.nan)
    for centre, row in enumerate(all_distances(mesh_of((white + pial) / 2, triangles), 3)):
        order = [
            v
            for v in np.argsort(row, kind="stable")
            if cortex[v] and ("voxels" in size or row[v] <= 5)
        ]
        voxels = list(dict.fromkeys(voxel for vertex in order for voxel in beneath[vertex]))
        if cortex[centre] and beneath[centre]:
            expected[centre] = study.expected(voxels[:13] if "voxels" in size else voxels).mean()
    assert 60 < np.isfinite(expected).sum() < cortex.sum()
    assert_allclose(
        s.load_values("m_hemi-L_stat-meandistance_statmap.func.gii"), expected, atol=1e-4
    )
    assert_slabs_change_nothing(wuc, monkeypatch, *arguments)


def test_a_signal_stays_on_its_bank_though_spheres_carry_it_across(rng):
    shape, affine = (9, 6, 13), nib.affines.from_matvec(2 * np.eye(3), [-2, -5, -4])
    study = s.SurfaceStudy(np.prod(shape))
    places = nib.affines.apply_affine(affine, np.indices(shape).reshape(3, -1).T)
    active = (places[:, 1] < 0) & (places[:, 2] > 8)
    study.betas = (
        rng.normal(size=study.betas.shape) + 2 * rng.normal(size=(4, len(places))) * active
    )
    _, middle, *_ = write_folded_cortex(study, shape, affine)
    source = Source("*betas.nii", "conditions.txt", "*residuals.nii")
    discs = run_searchlight(
        source, spheres=SphereSettings(radius="6mm", white="white.gii", pial="pial.gii")
    )
    spheres = run_searchlight(source, spheres=SphereSettings(radius="6mm"))
    on_mesh, in_volume = discs.surface("stat-meandistance"), spheres.volume("stat-meandistance")
    near, far = ((middle[:, 2] > 12) & (side * middle[:, 1] > 0) for side in (-1, 1))
    assert on_mesh[near].min() > 3 and np.abs(on_mesh[far]).max() < 0.4
    assert in_volume[1:8, 3, 9:].min() > 1.5
    for maps, call in ((discs, "volume"), (spheres, "surface")):
        with pytest.raises(InputError, match="do not lie on"):
            getattr(maps, call)("stat-nvoxels")


def test_real_surfaces_over_a_real_grid(wuc, real, rng):
    beta = nib.load(real / "surfaces/sub-02_ses-s1_run-01_reg-00_beta.nii")
    for run in (1, 2):
        noise = rng.normal(size=(2, *beta.shape))
        save_series(f"run-{run}.nii", np.float32(beta.get_fdata() + noise), beta.affine)
    Path("names.txt").write_text("a\nb\n")
    s.save_freesurfer_label("lh.centres.label", CENTRES)
    result = wuc(
        "searchlight run-?.nii --conditions names.txt --noise none --radius 10mm -o m",
        *(f"--{name} {real / s.SUB_02.format(name)}" for name in ("white", "pial")),
        f"--cortex {real}/surfaces/tpl-fs32k_hemi-R_mask.label.gii --centres lh.centres.label",
    )
    counts = s.load_values("m_hemi-L_stat-nvoxels_statmap.func.gii")
    assert counts[CENTRES[:5]].tolist() == [104, 118, 102, 118, 109]
    assert "another space" not in result.err


def test_real_grayordinates(wuc, real):
    task = nib.load(path := real / "surfaces/MSC08_task.dscalar.nii")
    rows = [[volume // 3, "abc"[volume % 3], path, volume] for volume in range(6)]
    write_rows("betas.tsv", [["run", "condition", "path", "volume"], *rows])
    axis, values = task.header.get_axis(1), task.get_fdata()[:6].reshape(2, 3, -1)
    thalamus = axis.name == "CIFTI_STRUCTURE_THALAMUS_LEFT"
    s.save_cifti("mask.dscalar.nii", thalamus | (axis.name == "CIFTI_STRUCTURE_CORTEX_LEFT"), axis)
    meshes = (f"--{name} {real / s.SUB_02.format(name)}" for name in ("white", "pial"))
    wuc("searchlight betas.tsv --noise none --mask mask.dscalar.nii --radius 6mm -o m", *meshes)
    name, centre = "m_stat-meandistance_statmap.dscalar.nii", np.flatnonzero(thalamus)[100]
    sphere = thalamus & (np.linalg.norm(axis.voxel - axis.voxel[centre], axis=1) <= 2)
    expected = textbook.crossnobis(values[..., sphere], np.eye(sphere.sum())).mean()
    assert s.load_values(name)[centre] == pytest.approx(expected, rel=1e-3)
    assert nib.load(name).header.get_axis(1) == axis
    assert "ThalamusLeft" in s.workbench("-file-information", name)


def test_workbench_opens_the_maps(wuc, distances):
    study, axis = s.SurfaceStudy(2 * N), s.grayordinates(N)
    wuc("searchlight", study.write_hemispheres(), MESHES, "--voxels 9 -o m")
    name = "m_hemi-R_stat-meandistance_statmap.func.gii"
    assert "CortexRight" in s.workbench("-file-information", name)
    theirs = s.workbench("-metric-stats", name, "-reduce", "MEAN")
    assert float(theirs) == pytest.approx(s.load_values(name).mean(), rel=1e-5)
    for path in Path().glob("hemi-*"):
        path.unlink()
    source = s.SurfaceStudy(len(axis)).write(
        lambda n, frames: s.save_cifti(f"{n}.dtseries.nii", frames, axis)
    )
    wuc("searchlight", source, MESHES, "--voxels 9 -o c")
    name = "c_stat-meandistance_statmap.dscalar.nii"
    s.workbench("-cifti-separate", name, "COLUMN", "-metric", "CORTEX_RIGHT", "r.func.gii")
    assert_allclose(s.load_values("r.func.gii")[5:], s.load_values(name)[N - 5 : 2 * N - 10])


def test_meshes_that_do_not_fit_are_refused(wuc, distances, study):
    s.save_mesh("small.surf.gii", *s.sheet(5, 5)[:2])
    for name, shift in (("far", 500), ("far_pial", 502), ("inflated", 30)):
        s.save_mesh(f"{name}.surf.gii", POINTS + shift, TRIANGLES)
    for options, saying in {
        "--surface L.surf.gii": "these data are volumes",
        "--white L.surf.gii": "go together",
        "--white L.surf.gii --pial R.surf.gii": "is of the right hemisphere",
        "--white L.surf.gii --pial small.surf.gii": "has 25",
        "--white L.surf.gii --pial inflated.surf.gii": "no cortex is so thick",
        "--white far.surf.gii --pial far_pial.surf.gii": "does not overlap",
        "--cortex mask.nii": "has no mesh",
    }.items():
        wuc.refuses("searchlight", study.arguments, "--radius 5mm -o m", options, saying=saying)
    for path in Path().glob("run-*"):
        path.unlink()
    source = s.SurfaceStudy(N).write(lambda name, frames: s.save_overlay(f"lh.{name}.mgz", frames))
    for options, saying in {
        "": "needs their mesh",
        "--surface R.surf.gii": "is a mesh of the right hemisphere",
        "--surface small.surf.gii": "has 25 vertices",
        "--surface L.surf.gii small.surf.gii": "one mesh for each hemisphere",
        "--surface model.tsv": "is not a mesh",
        "--surface L.surf.gii --radius 2vox": "in millimetres",
    }.items():
        wuc.refuses("searchlight", source, "--radius 5mm -o m", options, saying=saying)
    distorted = wuc("searchlight", source, "--radius 5mm --surface inflated.surf.gii -o m")
    assert "distances and areas are distorted" in distorted.err
