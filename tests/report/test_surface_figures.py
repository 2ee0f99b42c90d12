"""Maps on the cortex, in figures and reports."""

from pathlib import Path

import numpy as np
from matplotlib.image import imread

from tests.support import surfaces as s
from wuc_cli.formats.surfaces.meshes import read_meshes
from wuc_cli.report.figures.mesh_views import side_views

POINTS, TRIANGLES = s.ball(400, 40)


def test_each_view_shows_the_side_that_faces_it_the_right_way_round():
    (mesh,) = read_meshes(s.save_mesh("L.surf.gii", POINTS, TRIANGLES))
    for view, side in zip(side_views(mesh), (-1, 1), strict=True):
        rows, columns = np.nonzero(view.vertices >= 0)
        x, y, z = POINTS[view.vertices[rows, columns]].T
        assert np.mean(side * x > 0) > 0.99
        assert np.corrcoef(columns, side * y)[0, 1] > 0.98 and np.corrcoef(rows, -z)[0, 1] > 0.98


def test_a_patch_is_drawn_in_its_own_view_only(wuc):
    for side in "LR":
        s.save_mesh(f"{side}.surf.gii", POINTS, TRIANGLES, side)
        s.save_gifti(f"hemi-{side}_x.func.gii", 1 + 9 * (side == "R") * (POINTS[:, 0] < -20), side)
    wuc("plot hemi-* --threshold 5 --limits 0 10 --colormap Reds --surface ?.surf.gii -o a.png")
    picture = imread("a.png")[: -imread("a.png").shape[0] // 3]  # without the colour bar
    red = picture[..., 0] - picture[..., 1] > 0.2
    assert [bool(quarter.any()) for quarter in np.array_split(red, 4, 1)] == [False] * 3 + [True]
    wuc.refuses("plot hemi-* -o b.png", saying="needs their mesh")


def test_reports_speak_of_discs_and_areas(wuc):
    axis = s.grayordinates(len(POINTS))
    for side in "LR":
        s.save_mesh(f"{side}.surf.gii", POINTS, TRIANGLES, side)
    study = s.SurfaceStudy(len(axis))
    source = study.write(lambda name, frames: s.save_cifti(f"{name}.dscalar.nii", frames, axis))
    wuc("searchlight", source, "--surface ?.surf.gii --voxels 9 --report -o m")
    page = Path("m_report.html").read_text("utf-8")
    assert "826 discs" in page and "with 9 grayordinates was moved over the cortical" in page
    paths = [
        s.save_cifti(f"sub-{n}.dscalar.nii", row, axis) for n, row in enumerate(study.betas[0])
    ]
    wuc("group-maps", paths, "--surface ?.surf.gii --tfce -o g")
    assert "in the cortex E = 1" in Path("g_report.html").read_text("utf-8")
