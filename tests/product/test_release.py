"""An installed copy works outside the checkout, and files of every format version still open."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.conftest import ROOT, numbers, read_tsv
from tests.support.studies import load

FORMAT_1 = ROOT / "tests/fixtures/format-1"
FORMAT_2 = ROOT / "tests/fixtures/format-2"
MODEL = ["--model", FORMAT_1 / "model.tsv"]


def test_the_demo_runs_from_a_wheel(tmp_path):
    def run(*arguments, **options):
        return subprocess.run(
            [sys.executable, "-m", *arguments],
            check=True,
            capture_output=True,
            text=True,
            **options,
        )

    run("build", "--no-isolation", "--outdir", "dist", ROOT)  # the wheel is built from the sdist
    run(
        "pip", "install", "--no-deps", "--no-index", "--target", "site", *Path("dist").glob("*.whl")
    )
    site = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    assert "report.html" in run("wuc_cli", "demo", env=site).stdout
    assert Path("site/wuc_cli/sample_data/atlas.tsv").exists()
    assert Path("wuc-demo/results/group/report.html").exists()


@pytest.mark.parametrize("name", ["rdm.npz", "rdm.tsv", "rdm.h5", "square.tsv"])
def test_format_1_rdms(wuc, name):
    found = wuc("compare", FORMAT_1 / name, MODEL, "--method wuc pcm")
    stored = read_tsv(FORMAT_1 / "scores.tsv")
    assert_allclose(
        [found.numbers("wuc"), found.numbers("pcm")],
        [numbers(stored, "wuc"), numbers(stored, "pcm")],
    )
    assert "warning" not in found.err


def test_format_1_first_level_and_spheres(wuc):
    found = wuc("rdm", FORMAT_1 / "first-level", "--weighting precision")
    assert_allclose(found.numbers(), np.load(FORMAT_1 / "rdm.npz")["distances"][0])
    wuc("searchlight", FORMAT_1 / "spheres.npz", MODEL, "-o x")
    assert_allclose(
        load("x_model-model_stat-wuc_statmap.nii.gz"), load(FORMAT_1 / "map.nii.gz"), atol=1e-5
    )


@pytest.mark.parametrize("ending", ["npz", "tsv", "h5"])
@pytest.mark.parametrize(("kind", "method"), [("trials", "wuc"), ("correlation", "spearman")])
def test_format_2_rdms(wuc, kind, method, ending):
    found = wuc("compare", FORMAT_2 / f"{kind}.{ending}", "--model", FORMAT_2 / "model.tsv")
    stored = read_tsv(FORMAT_2 / f"{kind}-scores.tsv")
    assert_allclose(found.numbers(method), numbers(stored, method))


def test_format_2_spheres(wuc):
    wuc("searchlight", FORMAT_2 / "spheres.npz", "--model", FORMAT_2 / "model.tsv", "-o x")
    assert_allclose(
        load("x_model-model_stat-wuc_statmap.nii.gz"), load(FORMAT_2 / "map.nii.gz"), atol=1e-5
    )


def test_a_newer_format_is_refused(wuc):
    with np.load(FORMAT_1 / "rdm.npz") as stored:
        np.savez("new.npz", **{**stored, "format_version": 99})
    wuc.refuses("compare new.npz", MODEL, saying=["version 99", "Upgrade"])
    Path("new.tsv").write_bytes((FORMAT_1 / "rdm.tsv").read_bytes())
    Path("new.json").write_text(json.dumps({"format_version": 99}))
    wuc.refuses("compare new.tsv", MODEL, saying=["version 99", "Upgrade"])
