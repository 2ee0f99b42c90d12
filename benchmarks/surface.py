"""Discs against Connectome Workbench, and the surface searchlight against the volume's.

Times are CPU seconds on one thread, so that a busy machine changes them little.
"""

import argparse
import os
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np

from benchmarks.measuring import (
    ellipsoid,
    random_models,
    real_data,
    report,
    run_wuc,
    save_image,
    write_names,
    write_runs,
)
from tests.support.surfaces import ball, load_values, save_mesh
from wuc_cli.formats.surfaces.gifti import write_gifti
from wuc_cli.formats.surfaces.meshes import read_meshes, read_ribbons
from wuc_cli.spaces.surfaces.geodesics import Geodesics
from wuc_cli.threads import allowing_threads

N_RUNS, N_TIMES, N_CONDITIONS = 8, 120, 8
RNG = np.random.default_rng(0)


def cpu_seconds(function):
    """Of this process and its children, with the call's result."""

    def now():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    start, result = now(), function()
    return now() - start, result


def write_on_mesh(folder, n_vertices):
    folder.mkdir()
    for name, count in (("betas", N_CONDITIONS), ("residuals", N_TIMES)):
        for run in range(N_RUNS):
            with (folder / f"run-{run + 1}_{name}.func.gii").open("wb") as file:
                frames = (RNG.standard_normal(n_vertices, np.float32) for _ in range(count))
                write_gifti(file, "CortexLeft", frames, count)
    return folder


def searchlight(folder, *options, repeats=1):
    """The least CPU time and the peak memory of the whole command, with three models."""
    arguments = (
        *("searchlight", folder / "run-*_betas*", "--residuals", folder / "run-*_residuals*"),
        *("--conditions", folder.parent / "conditions.txt", "-m", folder.parent / "models.npy"),
        *("-o", folder / "maps/x", *options),
    )
    runs = [cpu_seconds(lambda: run_wuc(*arguments)) for _ in range(repeats)]
    return min(seconds for seconds, _ in runs), runs[0][1].gigabytes


def against_workbench(mesh_file):
    def discs():
        (mesh,) = read_meshes(mesh_file)
        return Geodesics(mesh).within(np.arange(len(mesh)), 10)[0]

    with allowing_threads(1):
        discs()  # compiles
        ours, counts = cpu_seconds(discs)
    text = f"{len(counts):,} discs of {counts.mean():.0f} vertices in {ours:.2f} s"
    if not shutil.which("wb_command"):
        return report("Discs of 10 mm", f"{text}; wb_command is absent, so there is no peer")
    # Its only command for all discs writes a dense matrix of 4 GB.
    command = ["wb_command", "-surface-geodesic-distance-all-to-all", mesh_file]
    command += [matrix := mesh_file.with_name("all.dconn.nii"), "-limit", "10"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    subprocess.run(command, check=True, env={**os.environ, "OMP_NUM_THREADS": "1"})
    theirs = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
    matrix.unlink()
    text += f"; Workbench takes {theirs:.2f} s without the system's time for its writing"
    return report("Discs of 10 mm", text, ours < theirs)


def against_the_volume(root, mesh_file, n_vertices):
    on_mesh, in_volume = write_on_mesh(root / "mesh", n_vertices), root / "volume"
    in_volume.mkdir()
    mask = ellipsoid((38, 46, 38), n_vertices - 1)
    save_image(in_volume / "mask.nii", mask.astype(np.uint8), 3)
    for name, count in (("betas", N_CONDITIONS), ("residuals", N_TIMES)):
        write_runs(in_volume, name, mask, count, RNG, ending=".nii.gz", n_runs=N_RUNS)
    for name, discs, spheres in (
        ("By count", ("--voxels", 120), ("--voxels", 120)),
        ("By radius", ("--radius", "8.9mm"), ("--radius", "9mm")),
    ):
        ours, _ = searchlight(on_mesh, "--surface", mesh_file, *discs, repeats=2)
        theirs, _ = searchlight(in_volume, "--mask", in_volume / "mask.nii", *spheres, repeats=2)
        vertices = load_values(on_mesh / "maps/x_hemi-L_stat-nvoxels_statmap.func.gii").mean()
        voxels = np.nanmean(nibabel.load(in_volume / "maps/x_stat-nvoxels_statmap.nii.gz").dataobj)
        report(
            name,
            f"{n_vertices:,} discs of {vertices:.0f} vertices in {ours:.1f} s, and {mask.sum():,} "
            f"spheres of {voxels:.0f} voxels in {theirs:.1f} s: {ours / theirs:.2f} times",
            ours <= 1.5 * theirs,
        )


def large_meshes(root, wide):
    """On balls of a hemisphere's area."""
    seconds = {}
    for n_vertices in (40_962, 163_842):
        folder = write_on_mesh(root / str(n_vertices), n_vertices)
        options = (
            "--surface",
            save_mesh(folder / "mesh.gii", *ball(n_vertices, 82)),
            "--memory",
            "4G",
        )
        seconds[n_vertices], gigabytes = searchlight(folder, *options, "--voxels", 120)
        report(
            f"{n_vertices:,} discs of 120",
            f"{seconds[n_vertices]:.1f} s, {gigabytes:.2f} GB",
            gigabytes < 4,
        )
    growth = seconds[163_842] / seconds[40_962]
    report("Four times the vertices", f"{growth:.1f} times the time", growth < 4.6)
    if not wide:
        return
    cpu, gigabytes = searchlight(folder, *options, "--radius", "10mm")
    size = load_values(folder / "maps/x_hemi-L_stat-nvoxels_statmap.func.gii").mean()
    report(
        f"163,842 discs of 10 mm ({size:.0f} vertices)",
        f"{cpu:.0f} s, {gigabytes:.2f} GB",
        gigabytes < 4,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["workbench", "volume", "large"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--wide", action="store_true", help="add 10 mm on 164k: five minutes more")
    arguments = parser.parse_args()
    chosen = arguments.only
    names = (f"surfaces/sub-02_space-32k_hemi-L_{name}.surf.gii" for name in ("white", "pial"))
    (mesh,) = read_ribbons(*map(real_data, names))
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        mesh_file = save_mesh(root / "midthickness.surf.gii", mesh.points, mesh.triangles)
        write_names(root / "conditions.txt", N_CONDITIONS)
        np.save(root / "models.npy", random_models(3, N_CONDITIONS, RNG))
        if "workbench" in chosen:
            against_workbench(mesh_file)
        if "volume" in chosen:
            against_the_volume(root, mesh_file, len(mesh))
        if "large" in chosen:
            large_meshes(root, arguments.wide)


if __name__ == "__main__":
    main()
