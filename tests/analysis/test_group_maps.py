"""`wuc group-maps`."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from tests.conftest import read_tsv
from tests.support.studies import AFFINE, load, save, smooth_noise
from wuc_cli.core.inference.flipped_maps import flip_test
from wuc_cli.core.inference.subject_means import adjusted, sign_flips
from wuc_cli.core.inference.tfce import enhance, tfce_test
from wuc_cli.spaces.volume import VolumeSpace

SHAPE = (7, 6, 5)
ADJACENCY = VolumeSpace(SHAPE[::-1], np.eye(4)).adjacency(np.arange(np.prod(SHAPE)))


def write_maps(maps, name="a"):
    for subject, values in enumerate(maps, 1):
        save(f"sub-{subject}_{name}.nii", values)
    return f"sub-*_{name}.nii"


def stat(name):
    return load(f"g_stat-{name}_statmap.nii.gz")


@pytest.fixture
def maps(rng):
    values = smooth_noise(rng, (6,), SHAPE)
    values[:, 1:3, 2:4, 1:3] += 15
    return values


def test_six_subjects_one_lacking_five_voxels(wuc, maps):
    maps[2, 6, 0, :5] = np.nan
    found = wuc("group-maps", write_maps(maps), "-o g")
    flipped = [
        stats.ttest_1samp(maps * np.reshape(s, (6, 1, 1, 1)), 0).statistic
        for s in product((1, -1), repeat=6)
    ]
    t, null = flipped[0], np.nanmax(flipped, axis=(1, 2, 3))
    assert_allclose(stat("t"), t, rtol=1e-5)
    assert_allclose(stat("pfwe"), (null >= t[..., None]).mean(-1) + 0 * t)
    assert_allclose(stat("p"), np.mean(flipped >= t, 0) + 0 * t)
    assert_allclose(
        stat("pfdr")[~np.isnan(t)],
        stats.false_discovery_control(stat("p")[~np.isnan(t)]),
        rtol=1e-6,
    )
    assert np.nanmin(stat("pfwe")) == 1 / 64
    assert_array_equal(stat("coverage"), np.isfinite(maps).sum(0))
    assert "All 64 sign flips" in found.err
    (cluster,) = read_tsv("g_clusters.tsv")
    peak = AFFINE[:3] @ [*np.unravel_index(np.nanargmax(t), SHAPE), 1]
    assert [float(cluster[name]) for name in ("n_voxels", "volume_mm3", "x", "y", "z")] == [
        8,
        64,
        *peak,
    ]
    wuc("group-maps sub-*_a.nii --min-subjects 5 -o g")
    assert_allclose(stat("t"), stats.ttest_1samp(maps, 0, nan_policy="omit").statistic, rtol=1e-5)


def test_paired_maps_are_matched_by_subject(wuc, maps, rng):
    others = rng.normal(size=maps.shape)
    write_maps(others, "b")
    wuc(
        "group-maps",
        write_maps(maps),
        "--minus",
        sorted(Path().glob("*_b.nii"), reverse=True),
        "-o g",
    )
    assert_allclose(stat("t"), stats.ttest_rel(maps, others).statistic, rtol=1e-5)
    wuc.refuses("group-maps sub-[1-5]_a.nii --minus sub-[2-6]_b.nii -o h", saying="do not pair")


def test_tfce_equals_its_integral(rng):
    t, step = 2 * smooth_noise(rng, (), SHAPE), 0.002
    expected = np.zeros(SHAPE)
    for height in np.arange(step / 2, t.max(), step):
        labels = ndimage.label(t >= height)[0]
        expected += (labels > 0) * np.sqrt(np.bincount(labels.ravel()))[labels] * height**2 * step
    assert_allclose(enhance(t.ravel(), ADJACENCY), expected.ravel(), rtol=3e-3, atol=2e-3)


def test_results_do_not_depend_on_threads(wuc, rng):
    pattern, found = write_maps(0.4 + smooth_noise(rng, (12,), SHAPE)), []
    for options in ("--threads 1", "--threads 3", "--seed 1"):
        wuc("group-maps", pattern, "--tfce --permutations 700 -o g", options)
        found.append(stat("pfwe").tobytes() + stat("p").tobytes())
    assert found[0] == found[1] != found[2]


def test_family_wise_and_false_discovery_rates(rng):
    flips, hits = sign_flips(6, 200, 0), []
    for values in smooth_noise(rng, (800, 6), SHAPE).reshape(800, 6, -1):
        test = flip_test(values, flips, lambda _: None)
        by_tfce = tfce_test(values, flips, ADJACENCY, lambda _: None)[1]
        hits.append([p.min() <= 0.0501 for p in (test.p_family, by_tfce, adjusted(test.p, "fdr"))])
    assert_allclose(np.mean(hits, 0)[:2], 3 / 64, atol=0.02)
    assert np.mean(hits, 0)[2] < 0.07


def test_group_maps_refuses(wuc, maps):
    pattern = write_maps(maps)
    wuc.refuses("group-maps sub-1_a.nii -o g", saying="at least two")
    save("sub-4_a.nii", maps[3], AFFINE + np.eye(4, k=3))
    wuc.refuses("group-maps", pattern, "-o g", saying=["sub-4_a.nii", "another grid"])
    write_maps(maps[:2], "model-x_stat-wuc")
    write_maps(maps[:2], "model-y_stat-wuc")
    wuc.refuses("group-maps sub-*wuc.nii -o g", saying="mix the models x, y")
