"""Scattered stimuli against a complete design, and the memory that a network's layers take."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from scipy.spatial.distance import squareform

from benchmarks.measuring import Usage, random_models, report, run_wuc

N_STIMULI, N_SHOWINGS, N_VOXELS, N_FEATURES = 1000, 3, 1000, 100_000
NAMES = np.array([f"c{index}" for index in range(N_STIMULI)])
_MOST_RATIO, _MOST_LAYERS = 3, 1.5


def _through_rdm_and_compare(folder, runs, rng, *options):
    """`runs` are (stimuli, showings)."""
    patterns = rng.standard_normal((runs.size, N_VOXELS), np.float32)
    source, rdm = folder / "patterns.npz", folder / "rdm.npz"
    np.savez(source, patterns=patterns, run=runs.ravel() + 1, condition=NAMES.repeat(N_SHOWINGS))
    steps = [
        run_wuc("rdm", source, *options, "-o", rdm, repeats=3),
        run_wuc("compare", rdm, "--model", folder / "models.npz", repeats=3),
    ]
    if np.isnan(np.load(rdm)["distances"]).any():
        raise SystemExit("Some distances are missing.")
    return Usage(sum(step.seconds for step in steps), max(step.gigabytes for step in steps))


def scattered_stimuli(folder, rng):
    models = {f"m{n}": squareform(m) for n, m in enumerate(random_models(3, N_STIMULI, rng))}
    np.savez(folder / "models.npz", conditions=NAMES, **models)
    complete = _through_rdm_and_compare(folder, np.tile(range(N_SHOWINGS), (N_STIMULI, 1)), rng)
    report(f"{N_STIMULI:,} stimuli in each of {N_SHOWINGS} runs", str(complete))
    for n_runs in (12, 48, 120):
        runs = np.argsort(rng.random((N_STIMULI, n_runs)))[:, :N_SHOWINGS]
        usage = _through_rdm_and_compare(folder, runs, rng, "--pairing", "trials")
        time, memory = usage.seconds / complete.seconds, usage.gigabytes / complete.gigabytes
        report(
            f"The same, scattered over {n_runs} runs",
            f"{usage}: {time:.1f}× the time and {memory:.1f}× the memory",
            max(time, memory) <= _MOST_RATIO,
        )


def network_layers(folder, rng):
    layer, names = rng.random((N_STIMULI // 2, N_FEATURES), np.float32), ("conv1", "conv2", "conv3")
    np.save(folder / "tiny.npy", layer[:3, :3])
    idle = run_wuc("model", folder / "tiny.npy", "--features", "-o", folder / "m.npz").gigabytes
    np.savez(folder / "net.npz", **dict.fromkeys(names, layer))
    with h5py.File(folder / "net.h5", "w") as root:
        root.update(dict.fromkeys(names, layer))
    (folder / "net").mkdir()
    for name in names:
        np.save(folder / "net" / f"{name}.npy", layer)
    size = layer.nbytes / 2**30
    for source, distance in (
        ("net.npz", "squared-euclidean"),
        ("net.h5", "correlation"),
        ("net", "cosine"),
    ):
        usage = run_wuc(
            "model", folder / source, "--features", "--distance", distance, "-o", folder / "m.npz"
        )
        share = (usage.gigabytes - idle) / size
        report(
            f"Three layers of {size:.2f} GB in {source}, {distance}",
            f"{usage}: {share:.2f} layers above the {idle:.2f} GB of a tiny model",
            share <= _MOST_LAYERS,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for benchmark in (scattered_stimuli, network_layers):
            benchmark(Path(temporary), np.random.default_rng(0))
