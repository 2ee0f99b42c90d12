"""`wuc bids --cluster`, on queues that are shell scripts on this machine."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import dask
import pytest

from tests.conftest import SAMPLE

STUDY = ["bids", SAMPLE, "out", "participant", "--first-level", SAMPLE / "sub-{subject}"]
STUDY += ["-m", SAMPLE / "models/size.tsv", "--participant-label", "01", "02", "--jobs", "1"]
LOCAL = "--cluster-option host=127.0.0.1"


@pytest.fixture
def install(monkeypatch):
    """Puts scripts on the PATH, and afterwards ends the jobs that they listed in `pids`."""
    Path("bin").mkdir()
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")

    def write(**scripts):
        for name, text in scripts.items():
            Path("bin", name).write_text(f"#!/bin/bash\n{text}\n")
            Path("bin", name).chmod(0o755)

    yield write
    for pid in Path("pids").read_text().split() if Path("pids").exists() else ():
        with suppress(ProcessLookupError):
            os.killpg(int(pid), signal.SIGKILL)


@pytest.fixture
def job_script(wuc, install):
    """The script that a queue is given, which then refuses it."""
    refusal = 'cat "$@" > job.sh; echo no such queue >&2; exit 1'
    install(sbatch=refusal, qsub=refusal, bsub=refusal, lsid="echo LSF 10.1")

    def submit(queue, *options):
        result = wuc.run(STUDY, f"--cluster {queue} --threads 4", LOCAL, *options)
        assert (result.status, "cannot start" in result.err) == (2, True), result.err
        assert "no such queue" in result.err or queue == "lsf"  # whose messages Dask discards
        return Path("job.sh").read_text()

    return submit


@pytest.mark.parametrize(
    ("queue", "lines"),
    [
        ("slurm", ["-t 04:00:00", "--cpus-per-task=4", "--mem=8G"]),
        ("pbs", ["walltime=04:00:00", "ncpus=4:mem=8192MB"]),
        ("sge", ["h_rt=04:00:00", "-pe smp 4", "-l mem_free=2048M"]),
        ("lsf", ["-W 04:00\n", "-n 4", "#BSUB -M"]),
    ],
)
def test_jobs_ask_for_time_cores_and_memory(job_script, queue, lines):
    script = job_script(queue, "queue=short")
    for part in [*lines, "short", "--nthreads 4", "127.0.0.1"]:
        assert part in script


def test_the_users_choices_reach_the_script_as_typed(job_script):
    script = job_script("slurm", "account=00123 queue=007 walltime=90 nanny=false")
    for part in ("-A 00123", "-p 007", "-t 90", "--no-nanny"):
        assert part in script
    assert "--time-min" not in script
    script = job_script("sge", ["resource_spec=h_vmem=8G", "job_extra_directives=-pe threads 4"])
    assert ("-l h_vmem=8G" in script, "-pe threads 4" in script) == (True, True)
    assert ("mem_free" in script, "smp" in script) == (False, False)
    site = {"jobqueue.slurm.walltime": "01:11:00", "jobqueue.slurm.job-script-prologue": ["ml x"]}
    with dask.config.set(site):
        script = job_script("slurm")
    assert ("-t 01:11:00" in script, "\nml x\n" in script) == (True, True)


RUN_JOB = """
job=job$(cat pids 2>/dev/null | wc -l).sh; cp "$1" $job
setsid bash $job >/dev/null 2>&1 </dev/null &
echo $! | tee -a pids
"""
CANCEL = "kill -- -$1 2>/dev/null"
# Run before the worker, this kills the whole first job as soon as it works on a subject.
TIME_LIMIT = (
    "job_script_prologue=mkdir first && (until ls out/sub-*/.wuc/*lock; do sleep .02; done; "
    "kill -9 -- -$$) &"
)


def test_a_job_that_is_killed_is_replaced(wuc, install, monkeypatch):
    monkeypatch.setattr("wuc_cli.study.queue_jobs._RESTART_SECONDS", 0.5)
    install(sbatch=RUN_JOB, scancel=CANCEL)
    options = [TIME_LIMIT, "nanny=false", "worker_extra_args=--host 127.0.0.1 --no-dashboard"]
    options.append("worker_extra_args=--dashboard-address 127.0.0.1:0")
    result = wuc(STUDY, "--cluster slurm --wait 100", LOCAL, options)
    assert [row["status"] for row in result.rows] == ["done", "done"]
    assert len(Path("pids").read_text().split()) == 2


def test_jobs_that_never_reach_the_scheduler_are_not_waited_for(wuc, install):
    install(sbatch=RUN_JOB, scancel=CANCEL)
    result = wuc.run(STUDY, "--cluster slurm --wait 60", LOCAL, "python=/no/such/python")
    assert (result.status, "3 jobs in a row" in result.err) == (2, True), result.err
