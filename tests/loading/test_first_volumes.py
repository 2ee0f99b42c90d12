"""Twins among compressed runs under `--noise none`, where only first volumes are read at first."""

from pathlib import Path

import numpy as np
import pytest

from tests.loading.test_run_checks import VERSIONS
from tests.support.studies import save_series, write_rows
from wuc_cli.formats.images.image import Image

SHAPE, N_TIMES, N_RUNS = (20, 20, 14), 24, 4
TWINS = {
    **VERSIONS,
    "a third shared": lambda series, rng: series + 2**0.5 * rng.normal(size=series.shape),
    "first censored": lambda series, _: series * (np.arange(N_TIMES) > 0)[:, None, None, None],
    "half masked": lambda series, _: series * (np.arange(SHAPE[0]) < 10)[:, None, None],
}


@pytest.fixture
def runs(rng):
    """The (runs, volumes, …) betas and residuals of a folder of independent runs."""
    betas, residuals = (rng.normal(size=(N_RUNS, n, *SHAPE)).astype("f4") for n in (3, N_TIMES))
    rows = [[run, name, f"run-{run}_betas.nii"] for run in range(1, N_RUNS + 1) for name in "abc"]
    write_rows("betas.tsv", [["run", "condition", "path"], *rows])
    for run in range(N_RUNS):
        save_series(f"run-{run + 1}_betas.nii", betas[run])
        save_series(f"run-{run + 1}_residuals.nii.gz", residuals[run])
    return betas, residuals


def test_independent_runs_are_cleared_by_one_volume_each(wuc, runs, monkeypatch):
    asked, peek = [], Image.peek

    def recorded(image, volumes, voxels=None):
        asked.append((image.path.name, list(volumes)))
        return peek(image, volumes, voxels)

    monkeypatch.setattr(Image, "peek", recorded)
    assert "warning" not in wuc("rdm . --noise none").err
    assert asked == [(path.name, [0]) for path in sorted(Path().glob("*residuals*"))]


@pytest.mark.parametrize("version", TWINS)
def test_twins_are_not_cleared(wuc, runs, rng, version):
    save_series("run-4_residuals.nii.gz", TWINS[version](runs[1][1], rng).astype("f4"))
    wuc.refuses("rdm . --noise none", saying=["Runs 2 (", "and 4 (", "Their residuals correlate"])


def test_twins_of_one_length_that_start_a_volume_apart_show_in_their_betas(wuc, runs, rng):
    betas, residuals = runs
    save_series("run-4_residuals.nii.gz", np.roll(residuals[1], -1, 0))
    save_series("run-4_betas.nii", betas[1] + 0.2 * rng.normal(size=betas[1].shape))
    wuc.refuses("rdm . --noise none", saying="Their residuals correlate")
