"""`wuc rdm` and `wuc compare` against rsatoolbox, and their memory at large sizes."""

import tempfile
from pathlib import Path

import numpy as np
import rsatoolbox

from benchmarks.measuring import random_models, report, run_wuc, timed, write_names, write_runs
from benchmarks.searchlight import rsatoolbox_rdm
from wuc_cli import RdmSettings, compare_rdms
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.core.distances.region import estimate_region


def write_comparison(folder, size, rng):
    """An RDM with a full Σ_K, and five models."""
    factor = rng.normal(size=(size, 2 * size))
    np.save(folder / "sigma_k.npy", factor @ factor.T / (2 * size))
    np.save(folder / "models.npy", random_models(5, size, rng))
    patterns = np.tile(rng.normal(size=(size, 200)), (4, 1)) + rng.normal(size=(4 * size, 200))
    labels = {"run": np.repeat(range(4), size), "condition": np.tile(range(size), 4)}
    np.savez(folder / "patterns.npz", patterns=patterns, **labels)
    run_wuc(
        "rdm",
        folder / "patterns.npz",
        "--sigma-k",
        folder / "sigma_k.npy",
        "-o",
        folder / "rdm.npz",
        folder / "rdm.tsv",
    )
    return folder / "rdm.npz", folder / "models.npy"


def comparing(folder, rng):
    rdm, models = write_comparison(folder, 92, rng)
    ours = run_wuc("compare", rdm, "--model", models, repeats=5)
    data, theirs = (
        rsatoolbox.rdm.RDMs(np.load(rdm)["distances"]),
        rsatoolbox.rdm.RDMs(np.load(models)),
    )
    peer, scores = timed(
        lambda: rsatoolbox.rdm.compare(data, theirs, "cosine_cov", np.load(rdm)["sigma_k"])
    )
    error = np.abs(scores - compare_rdms(rdm, models).column("wuc")).max()
    ratio = peer / ours.seconds
    report(
        "compare, 92 conditions",
        f"{ours}; rsatoolbox {peer:.1f} s, {ratio:.0f}×; difference {error:.0e}",
        ratio >= 20,
    )
    rdm, models = write_comparison(folder, 1000, rng)
    for path in (rdm, rdm.with_suffix(".tsv")):
        usage = run_wuc("compare", path, "--model", models)
        report(f"compare, 1,000 conditions from {path.suffix}", usage, usage.gigabytes < 1)


def many_conditions(folder, rng):
    """Four runs of 200 voxels, three models, and the diagonal Σ_K of unequal numbers of trials."""
    usage = {}
    for size in (500, 5000):
        shown = np.r_[np.arange(size), np.arange(0, size, 5)]
        labels = {"run": np.repeat(range(4), len(shown)), "condition": np.tile(shown, 4)}
        signal = rng.normal(size=(size, 200))[labels["condition"]]
        patterns, rdm, models = (folder / name for name in ("many.npz", "rdm.npz", "models.npy"))
        np.savez(patterns, patterns=signal + rng.normal(size=signal.shape), **labels)
        np.save(models, random_models(3, size, rng))
        usage["rdm", size] = run_wuc("rdm", patterns, "--noise", "none", "-o", rdm, repeats=3)
        usage["compare", size] = run_wuc("compare", rdm, "--model", models, repeats=3)
    for command in ("rdm", "compare"):
        few, many = usage[command, 500], usage[command, 5000]
        ratio = many.seconds / few.seconds
        text = f"{many}; 500 conditions {few}; {ratio:.0f}× the time"
        report(f"{command}, 5,000 conditions", text, ratio <= 30)


def estimating(folder, rng):
    betas, residuals = (
        rng.normal(size=(12, 8, 1000)),
        rng.normal(size=(1440, 1000)) + rng.normal(size=(1440, 1)),
    )
    residuals -= residuals.mean(0)
    peer, expected = timed(lambda: rsatoolbox_rdm(betas, residuals).dissimilarities[0], 3)
    for shrinkage in (0.4, "auto"):
        noise = VoxelNoise("residuals", shrinkage, 1344, (residuals,))
        patterns = Patterns(betas, ErrorStructure.from_sigma_k(np.eye(8), 12), noise)
        ours, found = timed(lambda patterns=patterns: estimate_region(patterns, RdmSettings()), 15)
        text = f"{ours * 1e3:.0f} ms; rsatoolbox {peer:.1f} s, {peer / ours:.0f}×"
        if shrinkage == "auto":
            text += f"; difference {np.abs(found.distances - expected).max():.0e}"
        report(f"noise and RDM of 1,000 voxels, shrinkage {shrinkage}", text, peer / ours >= 50)
    mask = np.ones((50, 40, 25), bool)
    usage = run_wuc(
        *(
            "rdm",
            *write_runs(folder, "betas", mask, 8, rng),
            "--conditions",
            write_names(folder / "names.txt", 8),
        ),
        *("--residuals", *write_runs(folder, "residuals", mask, 120, rng)),
    )
    report("rdm, 50,000 voxels", usage, usage.gigabytes < 2.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        estimating(Path(scratch), np.random.default_rng(0))
        comparing(Path(scratch), np.random.default_rng(0))
        many_conditions(Path(scratch), np.random.default_rng(0))
