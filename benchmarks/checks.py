"""What the checks on runs cost, and how often the check of the order warns by chance.

python -m benchmarks.checks
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from benchmarks.measuring import report
from wuc_cli import RdmSettings, RegionSettings, compute_rdms
from wuc_cli.loading.checks.run_checks import RunChecks
from wuc_cli.loading.checks.same_order import check_order
from wuc_cli.record import Record, recording
from wuc_cli.sources.first_level import Beta, FirstLevel, Run

SHAPE, N_RUNS, N_TIMES, N_CONDITIONS = (64, 64, 36), 8, 150, 12


def write_subject(folder: Path) -> None:
    rng = np.random.default_rng(0)
    radius = np.sum(
        [((a - n / 2) / (0.42 * n)) ** 2 for a, n in zip(np.indices(SHAPE), SHAPE, strict=True)], 0
    )

    def save(name: str, values: np.ndarray) -> None:
        nibabel.save(nibabel.Nifti1Image(values.astype("f4"), np.eye(4)), folder / name)

    rows = ["run\tcondition\tpath"]
    for run in range(1, N_RUNS + 1):
        for kind, count in (("betas", N_CONDITIONS), ("residuals", N_TIMES)):
            save(
                f"run-{run}_{kind}.nii.gz",
                rng.normal(size=(*SHAPE, count)) * (radius < 1)[..., None],
            )
        rows += [f"{run}\tc{index}\trun-{run}_betas.nii.gz" for index in range(N_CONDITIONS)]
    (folder / "betas.tsv").write_text("\n".join(rows))
    save("mask.nii.gz", radius < 0.05)


def checking_seconds(folder: Path, settings: RdmSettings) -> float:
    spent = [0.0]

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            start = time.process_time()
            result = method(*arguments)
            spent[0] += time.process_time() - start
            return result

        return run

    methods = {n: getattr(RunChecks, n) for n in ("__init__", "without_weak_betas", "check_loaded")}
    for name, method in methods.items():
        setattr(RunChecks, name, timed(method))
    compute_rdms(folder, RegionSettings(masks=folder / "mask.nii.gz"), settings, threads=1)
    for name, method in methods.items():
        setattr(RunChecks, name, method)
    return spent[0]


def command_seconds(folder: Path, noise: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    options = ["--mask", str(folder / "mask.nii.gz"), "--noise", noise, "--threads", "1"]
    command = [sys.executable, "-m", "wuc_cli", "rdm", str(folder), *options]
    subprocess.run(command, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def chance_of_warning(n_runs: int, n_conditions: int, n_trials: int, n_draws: int = 2000) -> float:
    rng, n_warned = np.random.default_rng(0), 0
    trials = np.repeat(range(n_conditions), n_trials)
    for _ in range(n_draws):
        runs = (
            Run("", tuple(Beta(str(trial), Path()) for trial in rng.permutation(trials)))
            for _ in range(n_runs)
        )
        with recording(Record(silent=True)) as record:
            check_order(FirstLevel("", Path(), tuple(runs), chronological=True))
        n_warned += bool(record.messages)
    return n_warned / n_draws


def main() -> None:
    with tempfile.TemporaryDirectory() as name, recording(Record(silent=True)):
        write_subject(folder := Path(name))
        for noise in ("multivariate", "none"):
            checks = min(checking_seconds(folder, RdmSettings(noise=noise)) for _ in range(3))
            whole = min(command_seconds(folder, noise) for _ in range(3))
            text = f"{checks:.3f} of {whole:.2f} CPU s, {checks / whole:.1%}"
            report(f"checks under --noise {noise}", text, checks < 0.05 * (whole - checks))
    print("runs, conditions, trials of each: share of random orders that warn")
    for design in ((12, 8, 1), (2, 8, 1), (12, 2, 1), (6, 4, 6), (2, 2, 12), (2, 4, 1), (2, 2, 1)):
        print(f"{design}: {chance_of_warning(*design):.2%}")


if __name__ == "__main__":
    main()
