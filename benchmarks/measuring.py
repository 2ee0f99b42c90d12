"""Timing, peak memory, and simulated inputs for the benchmarks."""

import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import pdist

# A small go-between starts wuc, since a child inherits the peak memory of a large parent.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss, usage.ru_utime + usage.ru_stime)
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Usage:
    seconds: float
    gigabytes: float
    cpu_seconds: float = float("nan")

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def run_wuc(*arguments, threads=1, **how):
    """`run_command`, quietly and on this many threads."""
    return run_command(*arguments, "-q", f"--threads={threads}", **how)


def run_command(*arguments, repeats=1, env=None, source=None):
    """The median time and the highest peak memory of the whole process.

    `source` is a folder with another version of wuc, which then runs in place of this one.
    """
    command = [
        sys.executable,
        "-c",
        _MEASURE,
        sys.executable,
        "-m",
        "wuc_cli",
        *map(str, arguments),
    ]
    runs = []
    for _ in range(repeats):
        done = subprocess.run(command, capture_output=True, text=True, env=env, cwd=source)
        if done.returncode:
            raise SystemExit(done.stderr)
        runs.append(list(map(float, done.stdout.split())))
    seconds, peaks, cpu_seconds = zip(*runs, strict=True)
    gigabytes = max(peaks) / 2 ** (30 if sys.platform == "darwin" else 20)
    return Usage(statistics.median(seconds), gigabytes, statistics.median(cpu_seconds))


def timed(function, repeats=1):
    """The median seconds of a call, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def report(name, text, met=None):
    verdict = "" if met is None else "  [target met]" if met else "  [TARGET MISSED]"
    print(f"{name}: {text}{verdict}", flush=True)


def real_data(name):
    """A file of the published data that the tests use too."""
    path = Path(os.environ.get("WUC_TEST_DATA", Path(__file__).parents[2] / "shared/data")) / name
    if not path.exists():
        raise SystemExit(f"{path} is absent. Set WUC_TEST_DATA; see docs/architecture.md.")
    return path


def random_models(n_models, n_conditions, rng):
    return np.array(
        [pdist(rng.normal(size=(n_conditions, 6)), "sqeuclidean") for _ in range(n_models)]
    )


def ellipsoid(shape, n_voxels):
    """A brain-like mask of about this many voxels."""
    axes = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in shape)]
    distance = sum(axis**2 for axis in axes)
    return distance <= np.partition(distance.ravel(), n_voxels)[n_voxels]


def save_image(path, data, millimetres):
    nib.save(nib.Nifti1Image(data, np.diag([millimetres] * 3 + [1.0])), path)


def write_runs(folder, name, mask, n_volumes, rng, millimetres=3, ending=".nii", n_runs=12):
    """Runs of spatially smooth noise inside the mask."""
    paths = [Path(folder) / f"run-{run + 1:02d}_{name}{ending}" for run in range(n_runs)]
    for path in paths:
        data = np.empty((n_volumes, *mask.shape[::-1]), np.float32)
        for volume in data:
            volume[:] = (
                gaussian_filter(rng.standard_normal(volume.shape, np.float32), 0.7, truncate=2)
                * mask.T
            )
        save_image(path, data.T, millimetres)
    return paths


def write_names(path, n_conditions):
    Path(path).write_text("".join(f"c{index}\n" for index in range(n_conditions)))
    return path
