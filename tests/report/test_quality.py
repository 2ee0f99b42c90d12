"""What reports show of the data themselves: regions, reliability and the runs' agreement."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import wuc_cli
from tests.conftest import ROOT, SAMPLE
from tests.support.studies import write_square
from wuc_cli.core.distances.run_agreement import run_agreement
from wuc_cli.results.rdms.region_layout import RegionLayout, layout_arrays, read_layout
from wuc_cli.spaces.volume import VolumeSpace

REGIONS = ["--atlas", SAMPLE / "atlas.nii.gz", "--labels", SAMPLE / "atlas.tsv"]


def test_agreement_is_the_correlation_with_the_other_runs(rng):
    patterns = rng.normal(size=(5, 7)) + rng.normal(size=(4, 5, 7)) + 9
    present = np.ones((4, 5), bool)
    present[1, 2] = present[1:, 4] = False
    held = np.where(present[..., None], patterns, np.nan)[:, :4]
    expected = []
    for run in range(4):
        both = np.array([held[run], np.nanmean(np.delete(held, run, 0), 0)])[:, present[run, :4]]
        expected.append(np.corrcoef((both - both.mean(1, keepdims=True)).reshape(2, -1))[0, 1])
    assert_allclose(run_agreement(patterns, present), expected)
    noise = [run_agreement(rng.normal(size=(4, 5, 7)), present) for _ in range(500)]
    assert np.abs(np.mean(noise, 0)).max() < 0.03


def test_a_run_with_wrong_labels_stands_out(wuc, drawn):
    shutil.copytree(SAMPLE / "sub-01", "sub-01")
    image = nibabel.load("sub-01/run-03_betas.nii.gz")
    mixed = nibabel.Nifti1Image(np.roll(image.get_fdata(), 3, -1), image.affine, image.header)
    mixed.to_filename("sub-01/run-03_betas.nii.gz")
    wuc("rdm sub-01", REGIONS, "-o r.npz r.tsv r.h5 --report")
    from_npz, *others = (wuc_cli.read_rdms(f"r.{end}")[0] for end in ("npz", "tsv", "h5"))
    signal = from_npz.arrays["run_agreement"][from_npz.regions.index("signal")]
    assert signal[2] < 0 < np.delete(signal, 2).min()
    for rdms in others:
        assert_array_equal(rdms.arrays["run_agreement"], from_npz.arrays["run_agreement"])
    for figure in drawn:
        figure.check_legible()
    regions, reliability, agreement = drawn[-3:]
    assert {"L", "R", "signal", "noise"} <= set(regions.words)
    assert "Reliability" in reliability.words
    cell = agreement.box_of(f"{signal[2]:.2f}".replace("-", "−"))
    assert agreement.box_of("run 3").x0 < np.mean(cell.intervalx) < agreement.box_of("run 3").x1


def test_the_file_keeps_the_regions_voxels(wuc):
    wuc("rdm", SAMPLE / "sub-01", REGIONS, "-o r.npz")
    layout, atlas = read_layout(wuc_cli.read_rdms("r.npz")[0].layout), nibabel.load(REGIONS[1])
    assert_allclose(layout.space.affine, atlas.affine)
    for label, voxels in enumerate(layout.regions.values(), 1):
        assert_array_equal(voxels, np.flatnonzero(atlas.get_fdata().ravel("F") == label))
    arrays = dict(np.load("r.npz"))
    np.savez("bad.npz", **{**arrays, "layout_spans": arrays["layout_spans"] * 10**6})
    wuc.refuses("compare bad.npz --report -m", SAMPLE / "models/size.tsv", saying="bad.npz")


@given(st.lists(st.sets(st.integers(0, 23)), min_size=1, max_size=4))
def test_any_regions_come_back_from_their_spans(sets):
    regions = {f"r{n}": np.array(sorted(voxels), int) for n, voxels in enumerate(sets)}
    back = read_layout(layout_arrays(RegionLayout(VolumeSpace((2, 3, 4), np.eye(4)), regions)))
    assert [set(voxels) for voxels in back.regions.values()] == sets


def test_files_of_the_first_release_still_give_reports(wuc, drawn):
    old = ROOT / "tests/fixtures/format-1/rdm.npz"
    model = write_square("m.tsv", np.arange(1.0, 7), wuc_cli.read_rdms(old)[0].conditions)
    wuc("compare", old, "--model", model, "--report old.html")
    assert "Quality checks" in Path("old.html").read_text("utf-8")
    assert len(drawn) == 1


def test_a_group_of_old_and_new_files_shows_what_there_is(wuc, drawn):
    for n in (1, 2, 3):
        wuc("rdm", SAMPLE / f"sub-0{n}", REGIONS, f"-o sub-0{n}.npz")
    arrays = np.load("sub-01.npz")
    kept = {key: arrays[key] for key in arrays if not key.startswith(("layout", "run_agreement"))}
    np.savez("sub-01.npz", **kept)
    wuc("group sub-*.npz -o g --model", SAMPLE / "models/*.tsv")
    regions, reliability, agreement = drawn[-3:]
    assert "The regions of sub-02" in regions.prose
    assert len(reliability.marks("subject")) == 6
    assert [word for word in agreement.words if "sub-" in word] == ["sub-02", "sub-03"]


def test_warnings_stand_beside_the_finding(wuc):
    write_square("r.tsv", np.arange(1.0, 7), "abcd")
    wuc("compare r.tsv --model r.tsv --report r.html")
    finding = Path("r.html").read_text("utf-8").split("<section")[1]
    assert all(part in finding for part in ("the highest score", "no distance is negative"))


def test_a_bad_background_is_refused_before_the_work(wuc):
    wuc.refuses("rdm", SAMPLE / "sub-01", "--background mni", saying="Add --report")
    wuc.refuses("rdm", SAMPLE / "sub-01", "--report --background t1.nii", saying="t1.nii")
