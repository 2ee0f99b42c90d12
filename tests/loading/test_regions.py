"""Masks, atlases and their label tables, and images in their rarer forms."""

import bz2
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from tests.support.studies import AFFINE, load, save, write_rows
from wuc_cli.formats.images.reading import open_image

FSL = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas><header><name>Two</name><type>{}</type></header><data>{}</data></atlas>"""
SHIPPED = {
    "order.txt": "1\tleft\t120\t18\t131\t0\n2\tright\t120\t18\t132\t0\n",
    "info.txt": "left\n1 120 18 131 255\nright\n2 120 18 132 255\n",
    "eyes.lut": "1 0.47 0.07 0.51 left\n2 0.47 0.07 0.52 right\n",
    "LUT.txt": "#$Id: LUT.txt,v 1.7 $\n\n#No. Label Name:   R G B A\n\n0   Unknown   0 0 0 0\n"
    "1   left   70  130 180 0\n# a remark\n2\tright   245 245\t245 0  # was 3\n"
    "3   absent  1 2 3 0\n3   twice  1 2 3 0\n",
    "aal.nii.txt": "1 left 2001\r\n2 right 2002\r\n\r\n",
    "codes.txt": "LG\tleft\t1\nRD\tright\t2\n",
    "snap.label": '0 0 0 0 0 0 0 "Clear Label"\n1 255 0 0 1 1 1 "left"\n2 0 255 0 1 1 1 "right"\n',
    "centroids.csv": "ROI Label,ROI Name,R,A,S\n1,left,-26,-34,-17\n2,right,26,-34,-17\n",
    "names.txt": "Background\nleft\nright\n",
    "maxprob.xml": FSL.format(
        "Probabilistic", '<label index="0" x="1">left</label><label index="1">right</label>'
    ),
    "label.xml": FSL.format(
        "Label",
        '<label index="0">Unclassified</label><label index="1">left</label>'
        '<label index="2">right</label>',
    ),
    "spm.xml": FSL.format(
        "Label",
        "<label><index>1</index><name>left</name></label>"
        "<label><index>2</index><name>right</name></label>",
    ),
}


def regions(result):
    return list(dict.fromkeys(row["region"] for row in result.rows))


@pytest.mark.parametrize("name", SHIPPED)
def test_label_tables_as_they_are_shipped(wuc, study, name):
    save("atlas.nii", (2 - study.mask).astype("i2"))
    Path(name).write_text(SHIPPED[name])
    found = wuc("rdm", study.arguments, "--atlas atlas.nii --labels", name)
    assert regions(found) == ["left", "right"]
    assert_allclose(found.numbers()[:10], study.expected(study.mask))
    assert "warning" not in found.err


def test_aals_list_serves_the_image_with_its_codes_too(wuc, study):
    save("atlas.nii", (2002 - study.mask).astype("i2"))
    Path("aal.txt").write_text(SHIPPED["aal.nii.txt"])
    found = wuc("rdm", study.arguments, "--atlas atlas.nii --labels aal.txt")
    assert regions(found) == ["left", "right"]


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("7 a 1 2 3 0\n8 b 1 2 3 0\n", "names only 0 of the 2 labels"),
        ("0 left 1 2 3 0\n1 right 1 2 3 0\n", "count from 0"),
        ("left\nmiddle\nright\n", "3 names without numbers"),
        ("1 left\n1 right\n", "each once"),
        ("1 left\n2 3 4\n", "line 2"),
    ],
)
def test_label_tables_that_do_not_fit(wuc, study, text, saying):
    save("atlas.nii", (2 - study.mask).astype("i2"))
    Path("labels.txt").write_text(text)
    wuc.refuses("rdm", study.arguments, "--atlas atlas.nii --labels labels.txt", saying=saying)


def test_masks_and_atlases_are_checked_before_they_are_cropped(wuc, study):
    layers = np.broadcast_to(np.array([1, 1, 2, 3, 4], "i2"), (5, 4, 5))
    save("atlas.nii", layers)
    command = f"rdm {study.arguments} --resample-mask --atlas atlas.nii --labels labels.tsv"
    write_rows("labels.tsv", [["index", "name"], *enumerate("abcd")])
    wuc.refuses(command, saying=["count from 0", "Number its rows"])
    save("slab.nii", layers[..., :3])
    assert "neighbour's name" in wuc(command.replace("atlas.nii", "slab.nii")).err
    write_rows("labels.tsv", [["index", "name"], *enumerate("abcd", 1)])
    assert_allclose(wuc(command).numbers()[10:20], study.expected(layers[..., :3] == 2))
    save("graded.nii", np.maximum(layers, 2) / 4)
    command = f"rdm {study.arguments} --resample-mask --mask graded.nii"
    wuc.refuses(command, saying=["not binary", "--mask-threshold"])
    assert_allclose(wuc(command, "--mask-threshold 0.3").numbers(), study.expected())


@pytest.mark.parametrize(
    "use", ["rdm {} --mask", "rdm {} --atlas", "searchlight {} --radius 1vox -o x --mask"]
)
def test_another_subjects_mask_is_noticed(wuc, study, use):
    folder = Path("sub-study/sub-02/first/level")
    folder.mkdir(parents=True)
    for path in list(Path().glob("run-*")):
        path.rename(folder / path.name)
    command = use.format(study.arguments.replace("run-*", f"{folder}/run-*"))
    for name in ("sub-01_vt", "sub-02_vt", "sub-2_vt", "sub-all_vt", "vt"):
        said = wuc(command, save(f"sub-study/masks/{name}.nii", study.mask.astype("u1"))).err
        assert ("named after" in said) == (name == "sub-01_vt")
        assert ("masks/sub-{subject}_vt.nii" in said) == (name == "sub-01_vt")


def test_a_marsbar_roi_gets_its_own_cure(wuc, study):
    savemat("vt_roi.mat", {"roi": {"XYZ": np.ones((3, 4))}})
    wuc.refuses("rdm", study.arguments, "--mask vt_roi.mat", saying=["MarsBaR", "as an image"])


@pytest.mark.parametrize("ending", ["nii.bz2", "NII.BZ2", "img.bz2", "nii.zst", "mgz", "img.gz"])
def test_any_compression_reads_as_in_nibabel(rng, ending):
    if ending.endswith("zst") and not nib._compression.HAVE_ZSTD:
        pytest.skip("nibabel has no Zstandard here")
    values = rng.normal(size=(4, 3, 2, 5)).astype("f4")
    path = save(f"x.{ending}", values)
    found = open_image(path).read([3, 1], np.arange(5, 20))[0]
    assert_array_equal(found, values.reshape(24, 5, order="F")[5:20, [3, 1]].T)


def test_a_cut_bzip2_file_is_refused(wuc, study):
    Path("mask.nii.bz2").write_bytes(bz2.compress(Path("mask.nii").read_bytes()[:-9]))
    wuc.refuses("rdm", study.arguments, "--mask mask.nii.bz2", saying="truncated")


@pytest.mark.parametrize(
    ("unit", "per_mm", "saying"),
    [("meter", 1e-3, "converted"), ("micron", 1e3, "converted"), ("meter", 1, "no scanner")],
)
def test_spatial_units(wuc, study, unit, per_mm, saying):
    command = f"searchlight {study.arguments} --mask mask.nii --radius 3mm -o"
    wuc(command, "mm")
    for path in list(Path().glob("run-*.nii")):
        image = nib.Nifti1Image(np.array(load(path)), np.diag([per_mm] * 3 + [1]) @ AFFINE)
        image.header.set_xyzt_units(unit)
        image.to_filename(path)
    assert wuc(command, "other").err.count(saying) == 1
    ours, plain = (nib.load(f"{x}_stat-meandistance_statmap.nii.gz") for x in ("other", "mm"))
    assert_allclose(ours.get_fdata(), plain.get_fdata())
    assert_allclose(ours.affine, plain.affine, atol=1e-5)
