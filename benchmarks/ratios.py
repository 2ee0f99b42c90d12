"""The searchlight against release 1.0.0 and against itself on harder data, and start-up.

Each row is a ratio of whole processes that run in turns, since a machine's speed drifts.
"""

import argparse
import io
import subprocess
import tarfile
import tempfile
from functools import cached_property, partial
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measuring import report, run_command, run_wuc, save_image
from benchmarks.searchlight import N_RUNS, N_TIMES, Brain

RELEASE = "e0e2c71"  # 1.0.0
ROOT = Path(__file__).parents[1]


class Bench:
    """Inputs are made when a part first needs them."""

    def __init__(self, folder, clock, small):
        self.folder, self._clock, self._small = Path(folder), clock, small
        self._n_conditions = 8

    @cached_property
    def release(self):
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise SystemExit(f"Commit {RELEASE} is absent. Run this in a full clone of wuc.")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(self.folder / "release", filter="data")
        return self.folder / "release"

    @cached_property
    def _brain(self):
        size = ((16, 19, 16), 1200) if self._small else ((61, 73, 61), 65_000)
        return Brain(self.folder, *size, 3)

    def searchlight(self, n_conditions):
        """A function that runs the searchlight once, with any further options."""
        if n_conditions != self._n_conditions:
            self._brain.use_conditions(n_conditions)
            self._n_conditions = n_conditions
        return partial(self._brain.run, repeats=1)

    def compile(self, *runs):
        """Run each on one sphere, so that no timed run has loops to compile."""
        mask = self._brain.mask
        centre = np.zeros(mask.shape, np.uint8)
        centre[tuple(np.array(mask.shape) // 2)] = 1
        save_image(self.folder / "centre.nii", centre, 3)
        for run in runs:
            run("--centres", self.folder / "centre.nii")

    def with_a_cell_missing(self):
        """The betas, with the first run's first condition blank."""
        image = nib.load(self._brain.betas[0])
        values = image.get_fdata(dtype=np.float32)
        values[..., 0] = 0
        save_image(self.folder / "run-01_gap.nii", values, 3)
        return [self.folder / "run-01_gap.nii", *self._brain.betas[1:]]

    def designs(self):
        """A design for each run, so that each has its own Σ_K."""
        rng, size = np.random.default_rng(0), self._n_conditions
        names = "\t".join([*(f"c{index}" for index in range(size)), "constant"])
        paths = [self.folder / f"run-{run + 1:02d}_design.tsv" for run in range(N_RUNS)]
        for path in paths:
            matrix = np.c_[rng.normal(size=(N_TIMES, size)), np.ones(N_TIMES)]
            np.savetxt(path, matrix, delimiter="\t", header=names, comments="")
        return paths

    def in_turns(self, n_turns, **runs):
        """Each run's usage in each turn. Every other turn goes backwards."""
        usages = {name: [] for name in runs}
        for turn in range(n_turns):
            for name in list(runs)[:: -1 if turn % 2 else 1]:
                usages[name].append(runs[name]())
        return usages

    def ratio(self, title, usages, bases, most=None, least=None, clock=None):
        """Report the median over turns of the first time over the second."""
        times = np.array([[getattr(u, clock or self._clock) for u in us] for us in (usages, bases)])
        ratios, (first, second) = times[0] / times[1], np.median(times, axis=1)
        ratio, peak = np.median(ratios), max(usage.gigabytes for usage in usages)
        report(
            title,
            f"{ratio:.2f}× ({ratios.min():.2f} to {ratios.max():.2f} in {len(ratios)} turns); "
            f"{first:.2f} s and {peak:.2f} GB against {second:.2f} s",
            ratio <= most if most else ratio >= least,
        )


def complete(bench, n_conditions, n_turns):
    run = bench.searchlight(n_conditions)
    released = partial(run, source=bench.release)
    bench.compile(run, released)
    without_z = partial(run, "--method", "wuc", "wuc-vs-equal")
    usages = bench.in_turns(n_turns, released=released, ours=run, without_z=without_z)
    name = f"{n_conditions} conditions"
    bench.ratio(f"{name}, against 1.0.0", usages["ours"], usages["released"], 0.7)
    bench.ratio(f"{name}, against no partial WUC and z", usages["ours"], usages["without_z"], 1.1)


def harder(bench):
    run = bench.searchlight(8)
    runs = {
        "missing": partial(run, betas=bench.with_a_cell_missing()),
        "weighted": partial(run, "--design", *bench.designs(), "--weighting", "precision"),
        "sigma_k": partial(run, "--sigma-k", "data"),
    }
    bench.compile(run)
    usages = bench.in_turns(3, plain=run, **runs)
    bench.ratio("8 conditions, one cell missing", usages["missing"], usages["plain"], 1.5)
    bench.ratio("8 conditions, precision weights", usages["weighted"], usages["plain"], 1.5)
    bench.ratio("8 conditions, Σ_K from the data", usages["sigma_k"], usages["plain"], 3)


def other_runs(bench):
    run = bench.searchlight(8)
    from_betas = partial(run, "--noise", "multivariate", residuals=False)
    bench.compile(run, from_betas)
    usages = bench.in_turns(2, plain=run, from_betas=from_betas)
    bench.ratio("8 conditions, noise from other runs", usages["from_betas"], usages["plain"], 15)


def thirty_one(bench):
    run = bench.searchlight(31)
    np.save(bench.folder / "one.npy", np.load(bench.folder / "models.npy")[:1])
    kendall = partial(run, "--method", "tau-a", models="one.npy")
    bench.compile(run, kendall)
    missing = partial(run, betas=bench.with_a_cell_missing())
    usages = bench.in_turns(3, missing=missing, plain=run, kendall=kendall)
    bench.ratio("31 conditions, one cell missing", usages["missing"], usages["plain"], 2)
    bench.ratio("31 conditions, τa of one model", usages["kendall"], usages["plain"], 2)


def threads(bench):
    run = bench.searchlight(8)
    bench.compile(run)
    usages = bench.in_turns(9, one=run, two=partial(run, threads=2))
    bench.ratio("one thread against two", usages["one"], usages["two"], least=1.65, clock="seconds")


def start(bench):
    rdms = np.random.default_rng(0).random((2, 28))
    paths = [bench.folder / name for name in ("data.npy", "model.npy")]
    for path, rdm in zip(paths, rdms, strict=True):
        np.save(path, rdm)
    commands = {
        "wuc --help": partial(run_command, "--help"),
        "a small wuc compare": partial(run_wuc, "compare", paths[0], "--model", paths[1]),
    }
    for title, command in commands.items():
        runs = {
            "ours": partial(command, source=ROOT),
            "released": partial(command, source=bench.release),
        }
        bench.in_turns(1, **runs)  # Python compiles the modules
        usages = bench.in_turns(21, **runs)
        bench.ratio(f"{title}, against 1.0.0", usages["ours"], usages["released"], 1)


PARTS = {
    "start": start,
    "8": partial(complete, n_conditions=8, n_turns=7),
    "threads": threads,
    "harder": harder,
    "other-runs": other_runs,
    "31": thirty_one,
    "92": partial(complete, n_conditions=92, n_turns=2),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cpu", action="store_true", help="Use CPU time, as on a busy machine.")
    parser.add_argument("--small", action="store_true", help="Try it out on a tiny brain.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, "cpu_seconds" if options.cpu else "seconds", options.small)
        for name in options.only:
            PARTS[name](bench)


if __name__ == "__main__":
    main()
