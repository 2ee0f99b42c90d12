"""The whole-brain searchlight, against rsatoolbox and a plain NumPy loop on the same spheres."""

import argparse
import gzip
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import rsatoolbox
from scipy.linalg import cholesky, solve_triangular

from benchmarks.measuring import (
    ellipsoid,
    random_models,
    report,
    run_wuc,
    save_image,
    timed,
    write_names,
    write_runs,
)

N_RUNS, N_TIMES, N_SAMPLED = 12, 120, 150


class Brain:
    def __init__(self, folder, shape, n_voxels, millimetres):
        self.folder, self.millimetres = Path(folder), millimetres
        self.rng = np.random.default_rng(0)
        self.mask = ellipsoid(shape, n_voxels)
        self.n_voxels = int(self.mask.sum())
        save_image(self.folder / "mask.nii", self.mask.astype(np.uint8), millimetres)
        self.residuals = write_runs(folder, "residuals", self.mask, N_TIMES, self.rng, millimetres)
        self.use_conditions(8)

    def use_conditions(self, count):
        self.betas = write_runs(self.folder, "betas", self.mask, count, self.rng, self.millimetres)
        write_names(self.folder / "conditions.txt", count)
        self.models = random_models(3, count, self.rng)
        np.save(self.folder / "models.npy", self.models)
        os.sync()  # so that writing the inputs does not go on while wuc is timed

    def run(self, *options, repeats=3, betas=None, models="models.npy", residuals=True, **how):
        folder = self.folder
        return run_wuc(
            *("searchlight", *(betas or self.betas), "--conditions", folder / "conditions.txt"),
            *("--residuals", *self.residuals) * residuals,
            *("--mask", folder / "mask.nii"),
            *("--radius", f"{3 * self.millimetres}mm", "--model", folder / models),
            *("-o", folder / ("released" if how.get("source") else "maps") / "x", *options),
            repeats=repeats,
            **how,
        )

    def sample(self):
        """Random centres, and each sphere's (runs, conditions, voxels) betas and residuals."""
        places = np.argwhere(self.mask)
        centres = places[self.rng.choice(len(places), N_SAMPLED, replace=False)]
        betas, residuals = (
            np.array([np.asarray(nib.load(path).dataobj)[self.mask].T for path in paths])
            for paths in (self.betas, self.residuals)
        )
        members = [np.flatnonzero(((places - centre) ** 2).sum(1) <= 9) for centre in centres]
        return centres, [
            (betas[..., m].astype(float), np.vstack(residuals[..., m]).astype(float))
            for m in members
        ]


def rsatoolbox_rdm(betas, residuals):
    n_runs, n_conditions, n_voxels = betas.shape
    labels = {
        "run": np.repeat(range(n_runs), n_conditions),
        "cond": np.tile(range(n_conditions), n_runs),
    }
    precision = rsatoolbox.data.prec_from_residuals(
        residuals, dof=len(residuals) - n_runs * n_conditions
    )
    dataset = rsatoolbox.data.Dataset(betas.reshape(-1, n_voxels), obs_descriptors=labels)
    return rsatoolbox.rdm.calc_rdm(dataset, "crossnobis", "cond", precision, "run")


def rsatoolbox_sphere(betas, residuals, models):
    return rsatoolbox.rdm.compare(
        rsatoolbox_rdm(betas, residuals), rsatoolbox.rdm.RDMs(models), "cosine_cov"
    )[0]


def numpy_sphere(betas, residuals, model_moments):
    covariance = residuals.T @ residuals
    factor = cholesky(0.6 * covariance + 0.4 * np.diag(np.diag(covariance)), lower=True)
    centred = (betas - betas.mean(1, keepdims=True)).reshape(-1, betas.shape[2])
    white = solve_triangular(factor, centred.T, lower=True).T.reshape(betas.shape)
    moment = (white.sum(0) @ white.sum(0).T - (white @ white.mT).sum(0)).ravel()
    return model_moments @ moment / np.linalg.norm(moment)


def unit_moments(models):
    squares = rsatoolbox.rdm.RDMs(models).get_matrices()
    centring = np.eye(squares.shape[1]) - 1 / squares.shape[1]
    moments = (-centring @ squares @ centring).reshape(len(models), -1)
    return moments / np.linalg.norm(moments, axis=1, keepdims=True)


def against_peers(brain, name, repeats=3):
    ours = brain.run(repeats=repeats)
    centres, spheres = brain.sample()
    moments = unit_moments(brain.models)
    peer = (
        timed(lambda: [rsatoolbox_sphere(*sphere, brain.models) for sphere in spheres])[0]
        / N_SAMPLED
    )
    loop, expected = timed(lambda: [numpy_sphere(*sphere, moments)[0] for sphere in spheres], 3)
    found = nib.load(brain.folder / "maps" / "x_model-1_stat-wuc_statmap.nii.gz").get_fdata()
    each, loop = ours.seconds / brain.n_voxels, loop / N_SAMPLED
    error = np.abs(found[tuple(centres.T)] - expected).max()
    report(
        name,
        f"{ours}, {each * 1e6:.0f} µs a sphere; rsatoolbox {peer * 1e3:.0f} ms, "
        f"{peer / each:.0f}×; "
        f"NumPy loop {loop * 1e3:.2f} ms, {loop / each:.0f}×; largest difference from it "
        f"{error:.0e}",
        peer / each >= 300 and ours.gigabytes < 1.5 if name.startswith("8") else None,
    )
    return ours


def variants(brain):
    report("univariate noise", brain.run("--noise", "univariate"))
    report("analytic shrinkage", brain.run("--shrinkage", "auto"))  # the first run compiles
    plain = brain.betas, brain.residuals
    for path in (*brain.betas, *brain.residuals):
        with path.open("rb") as source, gzip.open(f"{path}.gz", "wb", 1) as target:
            shutil.copyfileobj(source, target)
    brain.betas, brain.residuals = ([Path(f"{path}.gz") for path in paths] for paths in plain)
    report("gzipped", brain.run())
    brain.betas, brain.residuals = plain
    for count in (31, 92):
        brain.use_conditions(count)
        against_peers(brain, f"{count} conditions", repeats=1)


def in_turns(first, second, count):
    """The second's median usage, and each turn's ratio of its time to the first's.

    They run in turns, since a shared machine's speed drifts.
    """
    turns = [(first(), second()) for _ in range(count)]
    usage = sorted((later for _, later in turns), key=lambda each: each.seconds)[count // 2]
    return usage, np.array([later.seconds / earlier.seconds for earlier, later in turns])


def basics(brain):
    cold = {**os.environ, "NUMBA_CACHE_DIR": str(brain.folder / "cache")}
    report("first run, compiling", brain.run(repeats=1, env=cold))
    against_peers(brain, f"8 conditions, {brain.n_voxels:,} voxels", repeats=5)


def finer(brain):
    with tempfile.TemporaryDirectory() as folder:
        fine = Brain(folder, (91, 109, 91), 235_000, 2)
        # Both sizes repeat alike, since a virtual machine is slow to give out memory at first.
        usage, ratios = in_turns(brain.run, partial(fine.run, "--memory", "2G"), 5)
    time, voxels = np.median(ratios), fine.n_voxels / brain.n_voxels
    text = f"{usage}; {time:.2f}× the time for {voxels:.2f}× the voxels"
    report("2 mm, --memory 2G", text, time <= voxels and usage.gigabytes <= 2)


def main():
    parts = {part.__name__: part for part in (basics, finer, variants)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        brain = Brain(folder, (61, 73, 61), 65_000, 3)
        brain.run(repeats=1)  # fills the cache of compiled code
        for name in [only] if only else parts:
            parts[name](brain)


if __name__ == "__main__":
    main()
