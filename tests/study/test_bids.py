"""`wuc bids` on one machine and on Dask, and the example pipelines."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.conftest import ROOT, SAMPLE, WUC, numbers, read_tsv
from tests.support.bids_study import write_bids

PARTICIPANT, GROUP = (
    f"bids raw out {level} --model models/*.tsv" for level in ("participant", "group")
)
WITH_WUC = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


@pytest.fixture
def raw():
    return write_bids("raw")


def steps(result):
    return [row["steps"] for row in result.rows]


def distances(folder="out"):
    return np.array(
        [np.load(path)["distances"] for path in sorted(Path(folder).glob("sub-*/*_rdm.npz"))]
    )


def test_from_derivatives_to_the_group_equals_the_single_commands(wuc, raw):
    assert steps(wuc(PARTICIPANT, "--searchlight --dry-run")) == ["glm rdm compare searchlight"] * 3
    assert not Path("out").exists()
    wuc(PARTICIPANT, "--radius 4mm")
    func = "raw/derivatives/fmriprep/sub-02/func"
    wuc(
        f"glm {func}/*_bold.nii.gz --events raw/sub-02/func/*.tsv --confounds {func}/*.tsv --mask "
        f"{func}/*_mask.nii.gz -o glm"
    )
    assert_array_equal(wuc("rdm glm").numbers(), distances()[1, 0])
    description = json.loads(Path("out/dataset_description.json").read_text())
    assert (description["DatasetType"], description["GeneratedBy"][0]["Name"]) == (
        "derivative",
        "wuc",
    )
    assert steps(wuc(GROUP, "--searchlight")) == ["regions", "maps-rival", "maps-true"]
    rows = read_tsv("out/group/task-x_space-T1w/models.tsv")
    assert [(row["region"], row["model"]) for row in rows] == [
        ("brain", "rival"),
        ("brain", "true"),
    ]
    assert numbers(rows, "mean")[1] > 0.9 > numbers(rows, "mean")[0]
    assert wuc(GROUP).rows[0]["status"] == "up to date"


def test_a_rerun_does_only_what_changed(wuc, raw):
    wuc(PARTICIPANT)
    assert steps(wuc(PARTICIPANT, "--threads 1")) == [""] * 3
    Path("models/true.tsv").touch()
    next(raw.glob("sub-01/func/*")).touch()
    next(Path("out/sub-02").glob("*_rdm.npz")).unlink()
    assert steps(wuc(PARTICIPANT)) == ["glm rdm compare", "rdm compare", "compare"]
    assert (
        steps(wuc(PARTICIPANT, "--shrinkage 0.2 --participant-label sub-01 03"))
        == ["rdm compare"] * 2
    )


def test_a_failing_subject_is_reported_and_the_others_finish(wuc, raw):
    wuc(PARTICIPANT, "--participant-label 01")
    next(raw.glob("derivatives/fmriprep/sub-01/func/*_bold.nii.gz")).write_bytes(b"broken")
    found = wuc.run(PARTICIPANT)
    assert (found.status, [row["status"] for row in found.rows]) == (2, ["failed", "done", "done"])
    assert "sub-01 failed" in found.err
    assert "left out of the group: participant 01" in wuc(GROUP).err
    assert read_tsv("out/group/task-x_space-T1w/models.tsv")[0]["n"] == "2"


def test_copies_of_a_run_are_not_crossvalidated(wuc, raw):
    bold = next(raw.glob("derivatives/fmriprep/sub-01/func/*_bold.nii.gz"))
    for name in (bold.stem, f"._{bold.name}"):
        bold.with_name(name).touch()
    wuc(PARTICIPANT, "--dry-run")
    shutil.copy(bold, str(bold).replace("_run-", "_rec-norm_run-"))
    assert "versions of one run" in wuc.run(PARTICIPANT, "--dry-run").err


def test_selection_by_session_task_and_space(wuc):
    runs = [f"ses-{s}_task-{t}_run-{r}" for s in "ab" for t in "xy" for r in (1, 2)]
    raw = write_bids("raw", 1, runs)
    for path in list(raw.glob("derivatives/**/*space-T1w*")):
        shutil.copy(path, str(path).replace("space-T1w", "space-MNI_res-2"))
    wuc.refuses(PARTICIPANT, saying=["x, y", "--task"])
    wuc.refuses(PARTICIPANT, "--task x", saying=["MNI:res-2, T1w", "--space"])
    wuc.refuses(PARTICIPANT, "--participant-label 07", saying="no participant 07")
    wuc.refuses("bids raw raw participant -m models/true.tsv", saying="another dataset")
    wuc(PARTICIPANT, "--task y --space MNI:res-2")
    wuc(PARTICIPANT, "--task x --space T1w --session-label b")
    counts = {path.name: len(np.load(path)["present"]) for path in Path("out/sub-01").glob("*.npz")}
    assert counts == {
        "sub-01_task-y_space-MNI_res-2_rdm.npz": 4,
        "sub-01_ses-b_task-x_space-T1w_rdm.npz": 2,
    }


def test_existing_first_levels_with_an_atlas(wuc):
    options = [
        "--first-level",
        SAMPLE / "sub-{subject}",
        "--atlas",
        SAMPLE / "atlas.nii.gz",
        "-m",
        SAMPLE / "models/*.tsv",
    ]
    assert steps(wuc("bids", SAMPLE, "out participant", options)) == ["rdm compare"] * 6
    wuc("bids", SAMPLE, "out group", options)
    assert len(read_tsv("out/group/models.tsv")) == 6


def test_the_array_scripts_jobs_share_one_folder(wuc, raw):
    script = [
        "bash",
        ROOT / "examples/slurm_array.sh",
        "raw",
        "out",
        "--model",
        "models/true.tsv",
        "-q",
    ]
    jobs = [
        subprocess.Popen(
            script, env={**WITH_WUC, "SLURM_ARRAY_TASK_ID": task}, stdout=subprocess.PIPE
        )
        for task in "1223"
    ]
    assert sum(b"glm" in job.communicate()[0] for job in jobs) == 3
    assert [job.returncode for job in jobs] == [0] * 4
    wuc(PARTICIPANT.replace("out", "alone"))
    assert_array_equal(distances(), distances("alone"))


def test_the_example_makefile():
    shutil.copytree(SAMPLE, "sample_data", ignore=shutil.ignore_patterns("sub-0[3-6]"))

    def make():
        environment = {key: value for key, value in WITH_WUC.items() if not key.startswith("MAKE")}
        done = subprocess.run(
            ["make", "-j2", "-f", ROOT / "examples/Makefile"],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return sorted(
            line.split()[-1] for line in done.stdout.splitlines() if line.startswith("wuc")
        )

    assert len(make()) == 6
    assert make() == []
    Path("sample_data/models/size.tsv").touch()
    assert make() == ["results/group", "results/scores/size.tsv"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def start():
    """Starts a Dask process on the loopback address, and ends it with the test."""
    with ExitStack() as stack:

        def begin(kind, *arguments):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *arguments, *local]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        yield begin


def start_scheduler(start):
    start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
    wait_for(
        lambda: Path("scheduler.json").exists() and Path("scheduler.json").read_text().endswith("}")
    )
    return json.loads(Path("scheduler.json").read_text())["address"]


def test_dask_gives_the_local_results_even_when_a_worker_is_killed(wuc, start):
    write_bids("raw", 5)
    address = start_scheduler(start)
    wuc(PARTICIPANT.replace("out", "local"))
    first = start("worker", address, "--nthreads", "1", "--no-nanny")
    with subprocess.Popen(
        [*WUC, *PARTICIPANT.split(), "--scheduler", address], stdout=subprocess.PIPE, text=True
    ) as client:
        wait_for(lambda: len(list(Path("out").glob("sub-*/.wuc/*lock"))) == 2)
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        first.kill()  # within its second subject
        assert len(distances()) < 5
        assert client.communicate(timeout=200)[0].count("done") == 5
    assert client.returncode == 0
    assert_array_equal(distances(), distances("local"))
    assert not list(Path("out").rglob("*.part"))


def test_a_scheduler_that_is_unreachable_or_has_no_workers(wuc, raw, start, monkeypatch):
    with socket.socket() as closed, monkeypatch.context() as patch:
        # Only here: on a busy machine, a scheduler that has just started may take longer.
        patch.setattr("wuc_cli.study.cluster._CONNECT_SECONDS", 2)
        closed.bind(("127.0.0.1", 0))
        found = wuc.run(PARTICIPANT, f"--scheduler tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert (found.status, "cannot be reached" in found.err) == (2, True)
    found = wuc.run(PARTICIPANT, "--wait 1 --scheduler", start_scheduler(start))
    assert (found.status, "no worker for 1 s" in found.err) == (2, True), found.err
