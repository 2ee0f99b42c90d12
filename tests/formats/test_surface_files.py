"""GIFTI, CIFTI and FreeSurfer files, as people really have them."""

import gzip
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel import freesurfer, gifti
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import surfaces as s
from tests.support.studies import AFFINE, Study, save, write_rows
from wuc_cli.formats.hemispheres import hemisphere_files, joint_name
from wuc_cli.formats.images.reading import open_image
from wuc_cli.formats.surfaces.meshes import read_meshes
from wuc_cli.loading.regions import read_atlas, read_mask

N = 108


def everything(path):
    image = open_image(Path(path))
    return image.read(range(image.count), np.arange(image.space.size))[0]


def one_array(name, frames, order):
    array = gifti.GiftiDataArray(np.float32(frames.T), ordering=order)
    nib.save(gifti.GiftiImage(darrays=[array]), f"{name}.gii")


def with_node_index(name, frames):
    order = np.random.default_rng(len(frames)).permutation(N)
    image = nib.load(s.save_gifti(f"{name}.gii", frames[:, order]))
    image.darrays.insert(0, gifti.GiftiDataArray(np.int32(order), "node index"))
    nib.save(image, f"{name}.gii")


def zipped(name, frames):
    path = s.save_gifti(f"{name}.gii", frames)
    Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes().replace(b"\n", b"\r\n")))
    path.unlink()


FORMS = {
    "ascii": lambda name, frames: s.save_gifti(f"{name}.func.gii", frames, encoding="ASCII"),
    "base64": lambda name, frames: s.save_gifti(f"{name}.func.gii", frames, encoding="B64BIN"),
    "columns": lambda name, frames: s.save_gifti(f"{name}.gii", frames[..., None], None),
    "row-major": lambda name, frames: one_array(name, frames, "C"),
    "column-major": lambda name, frames: one_array(name, frames, "F"),
    "external": lambda name, frames: s.save_external_gifti(f"{name}.gii", frames),
    "node index": with_node_index,
    "gzipped": zipped,
    "mgz": lambda name, frames: s.save_overlay(f"lh.{name}.mgz", frames),
    "nifti": lambda name, frames: save(f"lh.{name}.nii", frames.T[:, None, None]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_textbook_distances(wuc, form):
    study, region = s.SurfaceStudy(N), np.arange(10, 40)
    s.save_freesurfer_label("lh.roi.label", region)
    result = wuc("rdm", study.write(FORMS[form]), "--mask lh.roi.label")
    assert_allclose(result.numbers(), study.expected(region), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("left", "right", "joint"),
    [
        ("a_hemi-L_x.gii", "a_hemi-R_x.gii", "a_hemi-{L,R}_x.gii"),
        ("lh/lh.x.mgz", "rh/rh.x.mgz", "{lh,rh}/{lh,rh}.x.mgz"),
        ("LR_L.a.L.gii", "LR_L.a.R.gii", "LR_L.a.{L,R}.gii"),
        ("lh.x.mgz", "rh.y.mgz", None),
        ("L_R.gii", "R_L.gii", None),
    ],
)
def test_two_hemispheres_have_one_name(left, right, joint):
    assert joint_name(Path(right), Path(left)) == (joint and Path(joint))
    assert not joint or hemisphere_files(Path(joint)) == [Path(left), Path(right)]


def test_two_hemispheres_with_an_atlas_that_names_itself(wuc):
    study, keys = s.SurfaceStudy(2 * N), np.arange(N) % 3
    source = study.write_hemispheres()
    colours = np.array([[25, 5, 25, 0], [1, 2, 3, 0], [4, 5, 6, 0]])
    freesurfer.write_annot("lh.a.annot", keys, colours, ["unknown", "V1", "M1"])
    freesurfer.write_annot("rh.a.annot", keys[::-1], colours, ["unknown", "V1", "M1"])
    for side, labels in (("L", keys), ("R", keys[::-1])):
        names = {7: "Medial_wall", 8: "V1", 9: "M1"}
        s.save_labels(f"a.{side}.label.gii", labels + 7, names, side)
    regions = [
        first + np.flatnonzero(k == key)
        for first, k in ((0, keys), (N, keys[::-1]))
        for key in (1, 2)
    ]
    for atlas in ("rh.a.annot lh.a.annot", "?h.a.annot", "a.L.label.gii --atlas a.R.label.gii"):
        result = wuc("rdm", source, "--atlas", atlas)
        assert [row["region"] for row in result.rows[::6]] == ["L_V1", "L_M1", "R_V1", "R_M1"]
        assert_allclose(result.numbers(), np.ravel([*map(study.expected, regions)]), atol=1e-5)
    right = wuc("rdm", source, "--atlas rh.a.annot")
    assert right.rows[0]["region"] == "V1" and "does not cover the left" in right.err
    wuc("inspect", source, "-o betas.tsv")
    rows = [
        [run, name, f"hemi-{side}_run-{run}_betas.func.gii"]
        for side in "RL"
        for run in (1, 2, 3)
        for name in study.names
    ]
    write_rows("mine.tsv", [["run", "condition", "path"], *rows])
    for table in ("betas.tsv", "mine.tsv"):
        result = wuc("rdm", table, "--residuals *residuals*")
        assert_allclose(result.numbers(), study.expected(), atol=1e-5)


def test_cifti_is_matched_by_structure_and_place(wuc):
    axis = s.grayordinates(N)
    study = s.SurfaceStudy(len(axis))
    backwards = s.grayordinates(N)[::-1]
    backwards.voxel[backwards.volume_mask, 0] = 3 - backwards.voxel[backwards.volume_mask, 0]
    backwards.affine = AFFINE @ [[-1, 0, 0, 3], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]

    def write(name, frames):
        stored = (frames[:, ::-1], backwards) if "2" in name else (frames, axis)
        path = s.save_cifti(f"{name}.dtseries.nii", *stored)
        raw = path.read_bytes()
        path.write_bytes(raw[:112] + bytes(56) + raw[168:])  # a pixdim of zeros

    s.save_gifti("right.func.gii", np.arange(N) < 30, "R")
    save("deep.nii", np.uint8(np.indices((4, 3, 3))[0] == 3))
    result = wuc("rdm", study.write(write), "--mask right.func.gii deep.nii")
    right = (axis.name == "CIFTI_STRUCTURE_CORTEX_RIGHT") & (axis.vertex < 30)
    expected = [study.expected(right), study.expected(axis.voxel[:, 0] == 3)]
    assert_allclose(result.numbers(), np.ravel(expected), atol=1e-5)


def test_files_that_do_not_fit_are_refused(wuc):
    study = s.SurfaceStudy(N)
    source = study.write(FORMS["base64"])
    s.save_gifti("other.func.gii", np.ones(N), "R")
    s.save_gifti("long.func.gii", np.ones(N + 1))
    s.save_freesurfer_label("lh.far.label", [1, N])
    s.save_mesh("mesh.surf.gii", *s.sheet()[:2])
    s.save_external_gifti("lost.gii", np.ones(N)).with_suffix(".dat").unlink()
    s.save_external_gifti("short.gii", np.ones(N)).with_suffix(".dat").write_bytes(bytes(9))
    Path("cut.func.gii").write_bytes(Path("long.func.gii").read_bytes()[:-60])
    cifti = s.save_cifti("a.dscalar.nii", np.ones(242), s.grayordinates(N)).read_bytes()
    Path("cut.dscalar.nii").write_bytes(cifti[:-8])
    Path("old.dscalar.nii").write_bytes(cifti.replace(b'Version="2', b'Version="1'))
    save("volume.nii", np.ones((3, 6, 6), "u1"))
    for name, saying in {
        "other.func.gii": "108 vertices of the right hemisphere",
        "long.func.gii": "109 vertices",
        "lh.far.label": "It names vertex 108",
        "mesh.surf.gii": "is a mesh",
        "lost.gii": "lost.dat, which is missing",
        "short.gii": "short.dat: is truncated",
        "cut.func.gii": "truncated",
        "cut.dscalar.nii": "truncated",
        "old.dscalar.nii": "CIFTI-1",
        "volume.nii": "Project it onto",
    }.items():
        wuc.refuses("rdm", source, "--mask", name, "-o out.tsv", saying=[name, saying])
    s.save_gifti("run-2_betas.func.gii", study.betas[1], "R")
    wuc.refuses("rdm", source, saying="does not lie on the same surface")
    volumes = Study().write().arguments
    wuc.refuses("rdm", volumes, "--mask lh.far.label", saying="mri_label2vol")


def test_real_files_have_their_known_values(real):
    folder = real / "surfaces"
    for name in ("task.func.gii", "example4D.shape.gii", "tfce_reference.L.func.gii"):
        theirs = np.column_stack([array.data for array in nib.load(folder / name).darrays])
        assert_array_equal(everything(folder / name), theirs.T)
    assert everything(folder / "lh.curv.fwhm10.fsaverage.mgz").mean() == pytest.approx(
        -0.024156, abs=1e-6
    )
    task = open_image(folder / "MSC08_task.dscalar.nii")
    left = task.space.on_sheets(everything(task.path)[2])["L"][0]
    assert (np.nanargmin(left), np.nanmin(left)) == (8192, pytest.approx(-14.909, abs=1e-3))
    series = open_image(folder / "sub-MSC01_test.dtseries.nii")
    assert (series.count, series.space.size, series.time_step) == (5, 65_890, 1)
    assert series.space.on_sheets(everything(series.path)[0])["L"][0][5270] == pytest.approx(
        1.0577, abs=1e-5
    )


def test_real_atlases_bring_their_names(real):
    def regions(name, data=None, **options):
        space = open_image(real / "surfaces" / (data or name)).space
        return read_atlas(real / "surfaces" / name, None, space, **options)

    aparc = regions("lh.aparc.annot")
    assert len(aparc["precentral"]) == 675 and sum(map(len, aparc.values())) == 10_242 - 840
    assert "bankssts" in regions("rh.aparc.annot.gii") and "unknown" not in aparc
    networks = regions("ColeAnticevic.dlabel.nii")
    assert (len(networks), sum(map(len, networks.values()))) == (12, 91_282)
    on_msc = regions("ColeAnticevic.dlabel.nii", "MSC08_task.dscalar.nii", resample=True)
    assert all(
        np.array_equal(v[v < 59_412], networks[k][networks[k] < 59_412]) for k, v in on_msc.items()
    )
    space = open_image(real / "surfaces/ColeAnticevic.dlabel.nii").space
    thalamus = [structure.name for structure in space.structures].index("ThalamusLeft")
    assert space.starts[thalamus : thalamus + 2].tolist() == [88_746, 88_746 + 1288]
    assert len(read_mask(real / "surfaces/tpl-fs32k_hemi-R_mask.label.gii", space)) > 29_000


@pytest.mark.parametrize("told_by", ["footer", "subject's folder", "mris_convert"])
def test_freesurfer_surfaces_are_moved_to_the_scanner(real, told_by):
    brain = nib.load(real / "surfaces/brain.mgz")
    points = np.loadtxt(real / "surfaces/lh.entorhinal_exvivo.label", skiprows=2)[:, 1:4]
    triangles, header, path = np.arange(1083).reshape(-1, 3), brain.header, Path("surf/lh.white")
    path.parent.mkdir()
    if told_by == "mris_convert":
        image = nib.load(path := s.save_mesh("lh.white.gii", points, triangles))
        image.darrays[0].meta.update(
            {f"VolGeomC_{a}": str(c) for a, c in zip("RAS", header["Pxyz_c"], strict=True)}
        )
        nib.save(image, path)
    elif told_by == "footer":
        footer = {"head": [2, 0, 20], "valid": "1", "filename": "x", "volume": brain.shape}
        footer |= {"voxelsize": header["delta"], "cras": header["Pxyz_c"]}
        footer |= dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True))
        freesurfer.write_geometry(path, points, triangles, volume_info=footer)
    else:
        freesurfer.write_geometry(path, points, triangles)
        Path("mri").mkdir()
        shutil.copy(real / "surfaces/brain.mgz", "mri")
    (mesh,) = read_meshes(path, placed=True)
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(brain.affine), mesh.points)).astype(int)
    assert np.asarray(brain.dataobj)[tuple(voxels.T)].mean() == pytest.approx(87.67, abs=0.05)
