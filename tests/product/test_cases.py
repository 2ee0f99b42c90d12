"""Inputs like those in public bug reports, which a script beside the real data writes."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.conftest import numbers, read_tsv
from tests.support.studies import write_rows


@pytest.fixture(scope="module")
def cases(real, tmp_path_factory):
    script, folder = real.parent / "cases/make_cases.py", tmp_path_factory.mktemp("cases")
    if not script.exists():
        pytest.skip(f"no {script}")
    subprocess.run([sys.executable, script, folder], check=True)
    return folder


def true_mean():
    """The mean distance that the case's README states."""
    return float(re.search(r"distance near (\d+\.\d+)", Path("README").read_text())[1])


def subject_result(ending):
    (path,) = Path("out").glob(f"sub-01/*{ending}")
    return path


def warnings(result):
    return "\n".join(line for line in result.err.splitlines() if line.startswith("warning"))


def refusal(wuc, command):
    result = wuc.run(command)
    assert result.status == 2, result.err
    assert not list(Path().glob("out/*/*_rdm.*"))
    return result.err


def own_files(wuc, command):
    before = Path("mask.nii.gz").read_bytes()
    wuc.refuses(command, saying=["mask.nii.gz", "did not write it"])
    assert Path("mask.nii.gz").read_bytes() == before
    Path("mask.nii.gz").rename("mine.nii.gz")
    wuc(command)


def bare_model(wuc, command):
    assert "accident" in warnings(wuc(command))
    assert "accident" not in wuc(command, "--order", write_rows("names.txt", "12345678")).err
    assert numbers(read_tsv(subject_result("_scores.tsv")), "wuc")[0] > 0.95


def same_scan_twice(wuc, command):
    said = refusal(wuc, command)
    assert "acq-moco" in said
    assert "acq-raw" in said
    wuc(command, "--filter acq=moco")


def unaligned(wuc, command):
    assert "align" in refusal(wuc, command)


def finds_the_true_distance(wuc, command):
    wuc(command)
    assert_allclose(np.load(subject_result("_rdm.npz"))["distances"].mean(), true_mean(), rtol=0.1)


def inherited_tr(wuc, command):
    finds_the_true_distance(wuc, command)
    assert json.loads(subject_result("_glm/betas.json").read_text())["settings"]["tr"] == [0.8] * 3


def unfetched_sidecar(wuc, command):
    assert "datalad get" in refusal(wuc, command)


def no_confounds(wuc, command):
    assert "confound" in refusal(wuc, command)


def doubled_events(wuc, command):
    assert re.search(r"events\.tsv.*repeat|repeat.*events\.tsv", warnings(wuc(command)))


def residual_scale(wuc, command):
    assert re.search(r"run[- ]3", warnings(wuc(command)), re.IGNORECASE)


def labels_from_zero(wuc, command):
    wuc.refuses(command, saying="count from 0")
    write_rows("labels.tsv", [["index", "name"], *enumerate(["first", "second", "x", "y"], 1)])
    known = {row["region"] for row in wuc(command).rows if row["distance"] != "n/a"}
    assert known == {"first", "second"}


def atlas_labels(wuc, command):
    assert [row["region"] for row in wuc(command).rows] == ["left"] * 6 + ["right"] * 6


def bzip2(wuc, command):
    assert_allclose(wuc(command).numbers().mean(), true_mean(), atol=0.005)


def mat_with_pictures(wuc, command):
    found, squared = wuc(command), read_tsv("m.tsv")
    for number, name in zip("1234", "abcd", strict=True):
        assert_allclose(found.numbers(number) ** 2, numbers(squared, name))


CHECKS = {
    "own-files": own_files,
    "bare-model": bare_model,
    "same-scan-twice": same_scan_twice,
    "unaligned": unaligned,
    "inherited-tr": inherited_tr,
    "unfetched-sidecar": unfetched_sidecar,
    "volume-timing": finds_the_true_distance,
    "no-confounds": no_confounds,
    "doubled-events": doubled_events,
    "echo": finds_the_true_distance,
    "residual-scale": residual_scale,
    "labels-from-zero": labels_from_zero,
    "atlas-labels": atlas_labels,
    "bzip2": bzip2,
    "mat-with-pictures": mat_with_pictures,
}


@pytest.mark.parametrize("name", CHECKS)
def test_case(wuc, cases, name):
    shutil.copytree(cases / name, ".", symlinks=True, dirs_exist_ok=True)
    CHECKS[name](wuc, Path("README").read_text().splitlines()[0].removeprefix("wuc "))


def test_every_case_has_a_check(cases):
    assert {folder.name for folder in cases.iterdir()} == set(CHECKS)
