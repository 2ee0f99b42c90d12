"""What holds for every command: clear errors, whole outputs, threads and imports."""

import gzip
import os
import pty
import resource
import signal
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import WUC, spawn
from tests.support.studies import Study, save, write_patterns
from wuc_cli import threads


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ("run-1_betas.nii --conditions conditions.txt", ["1 run", "at least 2 runs"]),
        ("run-*_betas.nii", "--conditions"),
        ("run-1_betas.nii run-1_betas.nii --conditions conditions.txt", "more than once"),
        ("nothing-*.nii", "no file matches"),
        ("nothing.tsv", "no such file"),
        (".", "holds no first level"),
        ("model.tsv", "no column 'run'"),
        ("{} --mask empty.nii", ["empty.nii", "empty"]),
        ("{} --mask run-1_betas.nii", "3-D"),
        ("{} --mask conditions.txt", "cannot be read as an image"),
        ("{} --mask mask.nii --atlas mask.nii", "Choose one"),
        ("{} --shrinkage 2", "from 0 to 1"),
        ("{} --shrinkage nan", "from 0 to 1"),
        ("{} --dof 500", "cannot have 500"),
        ("{} --dof -3", "positive"),
        ("{} --sigma-k design", "--design"),
        ("{} --sigma-k model.tsv", "positive definite"),
        ("{} --weighting precision --estimator biased", "unbiased"),
        ("{} --transform sqrt", "not in the units"),
        ("{} -o r.txt", ".tsv"),
        ("{} -o conditions.txt/r.tsv", "not a writable folder"),
        ("{} -o r.npz --save-v r.npz", "two outputs"),
        ("{} --sigma-k model.tsv -o model.tsv", "model.tsv"),
        ("{} -o taken.tsv", ["taken.json", "wuc did not write it"]),
        ("--conditions conditions.txt run-*_betas.nii", "takes every value after it"),
        ("{} --mask -o r.npz", "needs a value"),
        ("lh.func.gii", "cannot be read as a GIFTI file"),
        ("x.dscalar.nii", "cannot be read as a CIFTI file"),
    ],
)
def test_rdm_refuses(wuc, study, arguments, saying):
    save("empty.nii", np.zeros(study.shape))
    for name in ("taken.json", "lh.func.gii", "x.dscalar.nii"):
        Path(name).write_text("{}")
    wuc.refuses("rdm", arguments.format(study.arguments), saying=saying)


def test_an_input_is_never_overwritten_even_through_a_link(wuc, rng):
    before = write_patterns("p.npz", rng.normal(size=(2, 3, 4))).read_bytes()
    Path("link.npz").symlink_to("p.npz")
    for name in ("p.npz", "link.npz"):
        wuc.refuses("rdm p.npz -o", name, saying="also an input")
    assert Path("p.npz").read_bytes() == before


@pytest.mark.parametrize(
    "damage", ["cut", "cut gzip", "flipped gzip", "absurd shape", "absurd count"]
)
def test_damaged_images(wuc, study, damage):
    path = Path("run-2_residuals.nii")
    raw = bytearray(path.read_bytes())
    if damage.startswith("absurd"):
        struct.pack_into("<4h", raw, 42, *((32000,) * 4 if "shape" in damage else (5, 4, 3, 32000)))
    if "gzip" in damage:
        path.unlink()
        path, raw = path.with_suffix(".nii.gz"), bytearray(gzip.compress(raw, 0))
        raw[len(raw) // 2] ^= "flipped" in damage
    path.write_bytes(raw[: -900 if "cut" in damage else None])
    wuc.refuses("rdm", study.arguments + "*", "-o r.npz", saying=[path.name, "damaged"])


def test_pickles_are_never_loaded(wuc):
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    np.savez("p.npz", patterns=np.array([Trap()]), run=[1], condition=["a"])
    np.save("m.npy", np.array([Trap()]))
    wuc.refuses("rdm p.npz", saying="pickled")
    wuc.refuses("compare m.npy --model m.npy", saying="pickled")


def test_a_full_disk_leaves_the_old_output(study):
    Path("r.npz").write_text("old")
    before = set(Path().iterdir())
    found = spawn(
        "rdm",
        study.arguments,
        "-o r.npz",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert found.status == 2
    assert "r.npz: cannot be written" in found.err
    assert (set(Path().iterdir()), Path("r.npz").read_text()) == (before, "old")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_full_standard_output(study):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [*WUC, "rdm", *study.arguments.split()], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert done.returncode == 2
    assert done.stderr.strip().endswith("or use -o.")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_kill_while_writing_leaves_no_output(study, number):
    script = (
        f"import os; os.fsync = lambda _: os.kill(os.getpid(), {int(number)}); import runpy; "
        "runpy.run_module('wuc_cli', run_name='__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "rdm", *study.arguments.split(), "-o", "out/r.tsv"],
        capture_output=True,
    )
    assert done.returncode in (-number, 128 + number)
    assert b"Traceback" not in done.stderr
    assert [path.suffix for path in Path().glob("out/*")] == [".part"] * (number == signal.SIGKILL)


def imported_by(*arguments):
    found = spawn(*arguments, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    assert found.status == 0
    return {line.split("|")[-1].strip().split(".")[0] for line in found.err.splitlines()}


def test_commands_import_only_what_they_need(study):
    assert not imported_by("--help") & {"numpy", "scipy", "nibabel"}
    rdm, compare = (
        imported_by("rdm", study.arguments, "-o r.npz"),
        imported_by("compare r.npz -m model.tsv"),
    )
    assert "numpy" in rdm & compare
    assert not (rdm | compare) & {"nilearn", "matplotlib", "numba", "pandas"}


def test_a_terminal_gets_an_aligned_table_and_a_pipe_plain_text(wuc, study):
    leader, follower = pty.openpty()
    subprocess.run([*WUC, "rdm", *study.arguments.split()], stdout=follower, check=True)
    lines = os.read(leader, 10_000).decode().splitlines()
    assert len(lines) == 11
    assert len(set(map(len, lines))) == 1
    assert "\x1b" not in wuc("rdm", study.arguments).err
    assert wuc("rdm", study.arguments, "--quiet").err == ""
    assert "step: Reading" in wuc("rdm", study.arguments, "--verbose").err


def test_numbers_do_not_depend_on_threads(wuc):
    study = Study(shape=(12, 10, 6)).write()
    save("atlas.nii", (1 + study.mask).astype("u1"))
    outputs = {
        wuc("rdm", study.arguments, f"--atlas atlas.nii --stats --threads {n}").out
        for n in (1, 2, 5)
    }
    assert len(outputs) == 1


def test_default_threads_are_those_granted(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    quotas = threads.cgroup_quotas
    monkeypatch.setattr(threads, "cgroup_quotas", lambda: quotas(tmp_path, tmp_path / "member"))
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert threads.granted_threads() == 64
    Path("member").write_text("0::/job/step\n")
    Path("job/step").mkdir(parents=True)
    Path("job/cpu.max").write_text("350000 100000\n")
    Path("job/step/cpu.max").write_text("max 100000\n")
    assert threads.granted_threads() == 4
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert threads.granted_threads() == 2


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_a_job_allowed_two_cores_runs_two_threads_in_all():
    study = Study(shape=(24, 24, 20)).write()
    environment = {
        **os.environ,
        "SLURM_CPUS_PER_TASK": "2",
        **dict.fromkeys(threads.BLAS_VARIABLES, "64"),
    }
    arguments = f"searchlight {study.arguments} --radius 3vox -q -o x".split()
    counts = []
    with subprocess.Popen([*WUC, *arguments], env=environment) as child:
        while child.poll() is None:
            counts.append(len(list(Path(f"/proc/{child.pid}/task").iterdir())))
    assert child.returncode == 0
    assert np.quantile(counts, 0.99) <= 2  # a thread that has ended lingers for an instant
