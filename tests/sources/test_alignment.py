"""Runs that are not aligned are found from their mean images."""

import re

import numpy as np
import pytest
from scipy import ndimage

from tests.support.studies import AFFINE, load, smooth_noise
from wuc_cli.errors import InputError
from wuc_cli.record import Record, provenance, recording
from wuc_cli.sources.alignment.mean_images import MeanImage, check_alignment
from wuc_cli.spaces.volume import VolumeSpace


def warnings_on(*volumes, assume_aligned=True):
    grid = VolumeSpace(volumes[0].shape, AFFINE)
    images = [MeanImage(f"run {n}", grid, v.ravel("F")) for n, v in enumerate(volumes, 1)]
    with recording(Record(silent=True)):
        check_alignment(images, assume_aligned)
        return provenance("", {})["warnings"]


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shift", [(0.5, 0, 0), (0, 1, 0), (0, 0, -1), (3, -4, 0)])
def test_the_shift_of_a_slab_is_measured(rng, shift, masked):
    head = 100 + 20 * smooth_noise(rng, (), (40, 40, 20), 1.5)
    slabs = [v[8:-8, 8:-8, 7:-7].copy() for v in (head, 1.1 * ndimage.shift(head, shift))]
    for slab in slabs if masked else ():
        slab[:6, :9] = np.nan
    (warning,) = warnings_on(*slabs)
    assert abs(float(re.search(r"lie (\S+) voxels", warning)[1]) - np.linalg.norm(shift)) < 0.11
    if np.linalg.norm(shift) >= 1:
        with pytest.raises(InputError, match="run 2: is not aligned to run 1"):
            warnings_on(*slabs, assume_aligned=False)


def test_images_that_match_at_no_shift_get_a_warning(rng):
    assert "correlate at only" in warnings_on(*100 + 20 * smooth_noise(rng, (2,), (20, 20, 9)))[0]


def test_images_with_little_to_go_by_raise_no_alarm(rng):
    stripes = 100 + 20 * rng.normal(size=(9, 1, 1))
    for anatomy in (1000, 0, stripes):
        for _ in range(20):
            assert not warnings_on(*anatomy + rng.normal(size=(3, 9, 4, 3)))


@pytest.mark.parametrize("pattern", ["haxby/bold/*_bold.nii.gz", "fits/func/*.nii"])
def test_real_runs(real, pattern):
    means = [load(path).mean(3) for path in sorted(real.glob(pattern))]
    assert not warnings_on(*means)
    assert re.search(r"lie 1\.[01] voxels", warnings_on(means[0][1:], means[1][:-1])[0])
