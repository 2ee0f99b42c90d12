"""What wuc takes from the machine: a job's cores and memory, and the cache of compiled loops."""

import os
from pathlib import Path

import pytest

from wuc_cli import threads
from wuc_cli.formats import numpy_files as arrays


@pytest.mark.parametrize("variable", ["SLURM_CPUS_ON_NODE", "PBS_NUM_PPN", "NSLOTS"])
def test_cores_granted_without_cpu_binding(monkeypatch, variable):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cgroup_quotas", list)
    for name in threads.SCHEDULER_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, "3")
    assert threads.granted_threads() == 3


@pytest.mark.parametrize(
    ("membership", "limit", "unlimited"),
    [
        ("0::/job/step", "job/memory.max", "job/step/memory.max"),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job/step",
            "memory/job/memory.limit_in_bytes",
            "memory/memory.limit_in_bytes",
        ),
    ],
)
def test_the_memory_limit_of_the_jobs_own_cgroup(monkeypatch, membership, limit, unlimited):
    files = {"member": membership, limit: 3 * 2**20, unlimited: "max"}
    files["memory/other/memory.limit_in_bytes"] = 2**20  # not ours: we are in it for the CPU only
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{content}\n")
    limits = threads.cgroup_memory_limits
    monkeypatch.setattr(arrays, "cgroup_memory_limits", lambda: limits(Path(), Path("member")))
    assert arrays.machine_memory() == 3 * 2**20
