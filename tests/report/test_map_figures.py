"""Figures of brain maps: the side, the threshold and the anatomy."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine

import wuc_cli
from tests.conftest import read_tsv
from tests.support.studies import write_rows
from wuc_cli.analysis.group.cluster_regions import regions_of_clusters
from wuc_cli.report.figures.anatomy import is_mni
from wuc_cli.spaces.volume import VolumeSpace

SHAPE, PEAK = (18, 22, 18), (40, -48, 32)
AFFINE = np.array([[8.0, 0, 0, -64], [0, 8, 0, -96], [0, 0, 8, -56], [0, 0, 0, 1]])
MILLIMETRES = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
BRAIN = (np.square((MILLIMETRES - (0, -16, 12)) / (68, 84, 64)).sum(-1) < 1).astype("f4")
BLOB = np.exp(-np.square(MILLIMETRES - PEAK).sum(-1) / 260)


def save(name, values, code=4, axes=((0, 1), (1, 1), (2, 1))):
    image = nibabel.Nifti1Image(np.float32(values), AFFINE).as_reoriented(np.array(axes))
    image.set_sform(image.affine, code)
    image.set_qform(None, 0)
    image.to_filename(name)
    return name


def in_colour(figure, cut):
    """The places of a cut's coloured pixels, as shares of its width and height."""
    box = figure.images[cut]
    pixels = figure.pixels[int(box.y0) : int(box.y1), int(box.x0) : int(box.x1)]
    return np.argwhere(np.ptp(pixels, axis=-1) > 60)[:, ::-1] / (box.width, box.height)


@pytest.mark.parametrize("axes", [((0, 1), (1, 1), (2, 1)), ((2, -1), (0, -1), (1, -1))])
def test_the_right_side_is_on_the_right_however_the_file_is_stored(wuc, drawn, axes):
    result = wuc("plot", save("m.nii", BLOB, axes=axes), "--threshold 0.5 --width 85mm -o f.svg")
    figure = drawn[0]
    figure.check_legible()
    assert "MNI152 template" in result.err
    assert "(40, −48, 32) mm" in figure.prose
    assert [word for word in figure.words if len(word) == 1 and word.isupper()] == list("PALRLR")
    # The peak lies on the right, at the back, and above the middle.
    sides = [np.sign(in_colour(figure, cut).mean(0) - 0.5).tolist() for cut in range(3)]
    assert sides == [[-1, 1], [1, 1], [1, -1]]
    assert figure.colour_at(figure.images[2], 0.35, 0.55).min() > 80  # brain
    assert not figure.colour_at(figure.images[2], 0.05, 0.05).any()


@pytest.fixture
def group(wuc, rng):
    for n in range(8):
        values = np.where(BRAIN, 9 * BLOB + rng.normal(size=SHAPE), np.nan)
        save(f"sub-{n}_model-m_stat-z_statmap.nii.gz", values)
    return sorted(Path().glob("sub-*"))


def test_a_group_map_shows_exactly_the_significant_voxels(wuc, drawn, group):
    result = wuc_cli.compare_group_maps(group, alpha=0.02)
    wuc_cli.write_maps(result, "g")
    peak = read_tsv("g_clusters.tsv")[0]
    level = round((float(peak["z"]) + 56) / 8)
    p = result.volume("stat-pfwe")[..., level]
    wuc("plot g_stat-mean_statmap.nii.gz --background none -o f.svg")
    wuc("plot g_stat-t_statmap.nii.gz --background none --alpha 0.5 -o f.svg")
    wuc_cli.plot_maps(result, "f.svg", background="none")
    known = np.argwhere(BRAIN)
    n_cells = np.prod(np.ptp(known, axis=0)[:2] + 3)  # with a margin of one voxel
    counts = []
    for figure, alpha in zip(drawn, (0.02, 0.5, 0.02), strict=True):
        assert f"p ≤ {alpha} after family-wise correction by maximum t" in figure.prose
        assert ", ".join(peak[axis][:-2] for axis in "xyz").replace("-", "−") in figure.prose
        share = len(in_colour(figure, 2)) / np.prod(figure.images[2].size)
        counts.append(int((p <= alpha).sum()))
        assert share * n_cells == pytest.approx(counts[-1], abs=0.5)
    assert counts[1] > counts[0] > 0
    wuc("plot g_stat-t_statmap.nii.gz --alpha 0.001 -o f.svg")
    assert not len(in_colour(drawn[-1], 2))
    assert "Nothing is in colour" in drawn[-1].prose
    Path("g_stat-pfwe_statmap.nii.gz").unlink()
    assert "no corrected threshold" in wuc("plot g_stat-t_statmap.nii.gz -o f.svg").err


def test_an_atlas_names_the_clusters_in_a_last_column(wuc, group):
    x, y, _ = np.moveaxis(MILLIMETRES, -1, 0)
    save("atlas.nii", np.select([x < 0, y < -48], [1, 2], 3), axes=((0, -1), (1, 1), (2, 1)))
    write_rows("dseg.tsv", [["index", "name"], [1, "left"], [2, "right back"], [3, "right front"]])
    wuc_cli.write_maps(wuc_cli.compare_group_maps(group), "plain")
    wuc("group-maps", group, "--atlas atlas.nii --labels dseg.tsv -o named")
    plain, named = (read_tsv(f"{prefix}_clusters.tsv")[0] for prefix in ("plain", "named"))
    assert list(named.items())[:-1] == list(plain.items())
    expected = ["right front", "right back"][:: -1 if float(named["y"]) < -48 else 1]
    assert named["regions"] == "; ".join(expected)
    assert f"in regions {' and '.join(expected)}." in Path("named_report.html").read_text("utf-8")
    wuc.refuses("group-maps", group, "--labels dseg.tsv -o g", saying="Add --atlas")


def test_an_effect_of_either_sign_is_cut_through_the_tables_peak(wuc, drawn, rng):
    rows = [["participant_id", "age"], *([f"sub-{n}", n] for n in range(10))]
    for n in range(10):
        save(f"sub-{n}_stat-z_statmap.nii.gz", rng.normal(size=SHAPE) - 5 * n * BLOB)
    ages = {"participants": write_rows("p.tsv", rows), "effect": "age", "permutations": 100}
    wuc_cli.write_maps(wuc_cli.compare_group_maps("sub-*.nii.gz", **ages), "g")
    wuc("plot g_stat-effect_statmap.nii.gz -o f.svg")
    peak = read_tsv("g_clusters.tsv")[0]
    assert float(peak["peak_t"]) < 0
    place = ", ".join(peak[axis][:-2] for axis in "xyz").replace("-", "−")
    assert all(part in drawn[0].prose for part in (f"1, at ({place})", "on age", "family-wise"))
    Path("g.json").write_text(Path("g.json").read_text().replace('"alpha": 0.05', '"alpha": []'))
    wuc.refuses("plot g_stat-t_statmap.nii.gz -o t.svg", saying="g.json")


def test_clusters_outside_the_atlas_and_small_shares():
    atlas = {"a": np.arange(10), "b": np.array([10]), "c": np.arange(11, 16)}
    clusters = [np.arange(15, -1, -1), np.arange(20, 30), np.arange(30, 14, -1)]
    assert regions_of_clusters(clusters, atlas, 31) == ["c; a", "n/a", "c"]


def test_anatomy_is_used_only_where_it_belongs(wuc, drawn):
    own = save("own.nii", np.where(BRAIN, BLOB, np.nan), code=1)
    assert "without anatomy" in wuc("plot", own, "-o f.svg").err
    assert "No threshold" in drawn[0].prose
    left = save("left.nii", BRAIN * (MILLIMETRES[..., 0] < -20), axes=((0, -1), (1, 1), (2, 1)))
    assert "lie outside" in wuc("plot", own, "--threshold 0.9 -o f.svg --background", left).err
    greys = [drawn[1].colour_at(drawn[1].images[2], right, 0.55)[0] for right in (0.2, 0.7)]
    assert greys[0] > 200 > 10 > greys[1]
    wuc.refuses("plot", own, "--background absent.nii -o g.svg", saying="absent.nii")
    wuc.refuses("plot", own, "--alpha 0.01 -o g.svg", saying="no family-wise p")
    wuc.refuses("plot", own, "--rank -o g.svg", saying="is for RDMs")
    wuc.refuses("plot", save("empty.nii", BLOB * np.nan), "-o g.svg", saying="no value")


def test_mni_space_is_known_by_name_code_or_grid():
    spm = np.array([[-2.0, 0, 0, 78], [0, 2, 0, -112], [0, 0, 2, -70], [0, 0, 0, 1]])
    assert is_mni(VolumeSpace((79, 95, 79), spm))
    assert not is_mni(VolumeSpace(SHAPE, AFFINE))
    assert is_mni(VolumeSpace(SHAPE, AFFINE), ("sub-1_space-MNI152NLin6Asym_bold.nii",))
    assert not is_mni(VolumeSpace(SHAPE, AFFINE, 4), ("sub-1_space-MNIInfant_bold.nii",))


def test_a_header_without_orientation_gets_no_sides(wuc, drawn):
    assert "not marked" in wuc("plot", save("m.nii", BLOB, code=0), "-o f.svg").err
    assert not {"L", "R"} & set(drawn[0].words)
