"""Our parsers on damaged copies of their inputs: each case gives a result or exit status 2.

The cases run in a process of their own, under a cap on memory and on each one's time.
WUC_MUTATIONS sets how many there are for each file.
"""

import os
import random
import re
import resource
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from tests.conftest import ROOT

MEMORY_BYTES, SECONDS = 3 * 2**30, 30
WORDS = [
    b"",
    b"-1",
    b"0",
    b"1e308",
    b"nan",
    b"inf",
    b"999999999999",
    b"n/a",
    b'"',
    b"\t",
    b"\n",
    b"\0",
    b"null",
    b"[]",
    b"..",
    b"\xff",
]


def mutated(raw, rng):
    data, at = bytearray(raw), rng.randrange(len(raw) if rng.random() < 0.5 else min(len(raw), 400))
    kind = rng.randrange(6)
    if kind == 0:
        del data[at:]
    elif kind == 1:
        del data[at : at + rng.randrange(1, 40)]
    elif kind == 2:
        data[at:at] = data[rng.randrange(len(raw)) :][: rng.randrange(1, 80)]
    elif kind == 3 or b"\0" in raw:
        data[at : at + 2] = rng.choice([b"\xff\x7f", b"\0\0", b"\xff\xff", rng.randbytes(2)])
    else:
        token = rng.choice(list(re.finditer(rb"[\w.\-]+", raw)))
        data[token.start() : token.end()] = rng.choice(WORDS)
    return bytes(data)


def prepare(family, wuc):
    """Write a family's inputs; returns each command with the files to damage for it."""
    import numpy as np
    from scipy.io import savemat

    from tests.support import packages
    from tests.support.bids_study import write_run
    from tests.support.studies import Study, write_patterns, write_rows

    study, experiment = Study().write(), packages.Experiment()
    if family == "rdms":
        wuc(f"rdm {study.arguments} --stats -o r.npz r.tsv r.h5")
        np.save("m.npy", study.model)
        savemat("m.mat", {"m": {"RDM": study.model, "name": "x"}})
        write_rows(
            "f.csv", [["condition", "kind", "x"], ["a", "u", 1], ["b", "v", 2], ["c", "u", 4]], ","
        )
        rng = np.random.default_rng(0)
        people = [[f"sub-{n}", "ab"[n % 2], 20 + n * n, "xyz"[n // 3]] for n in range(8)]
        write_rows("people.tsv", [["participant_id", "group", "age", "site"], *people])
        for person, *_ in people:
            np.save(f"{person}.npy", rng.normal(size=10))
        effect = "group sub-*.npy -m model.tsv --participants people.tsv --effect"
        return {
            f"{effect} group --covariates age site": "people.tsv",
            f"{effect} age --covariates group": "people.tsv",
            "compare r.npz r.tsv r.h5 -m model.tsv m.npy m.mat --method wuc pcm": (
                "r.npz r.tsv r.json r.h5 model.tsv m.npy m.mat"
            ),
            "model f.csv --features": "f.csv",
        }
    if family == "designs":
        import h5py

        for name in ("trials.*", "correlation.*", "spheres.npz", "model.tsv"):
            for path in (ROOT / "tests/fixtures/format-2").glob(name):
                Path(path.name).write_bytes(path.read_bytes())
        layers = dict(zip("ab", np.random.default_rng(0).random((2, 3, 2, 2)), strict=True))
        np.savez("net.npz", **layers, conditions=[*"xyz"])
        with h5py.File("net.h5", "w") as root:
            root.update(layers | {"conditions": np.array([*"xyz"], "S")})
        write_rows("net/conditions.txt", "xyz")
        np.save("net/a.npy", layers["a"])
        return {
            "compare trials.npz trials.tsv -m model.tsv --permutations 9": "trials.npz trials.json",
            "compare correlation.tsv -m model.tsv --permutations 9": "correlation.json",
            "compare correlation.tsv -m model.tsv --method bures neg-riem-dist": "correlation.tsv",
            "searchlight spheres.npz -m model.tsv -o y": "spheres.npz",
            "model net.npz --features": "net.npz",
            "model net.h5 --features --distance cosine": "net.h5",
            "model net --features --distance correlation": "net/*",
        }
    if family == "images":
        rng = np.random.default_rng(0)
        wuc(f"inspect {study.arguments} -o betas.tsv")
        write_rows("design.tsv", [study.names, *rng.random((30, 5)).round(3)])
        write_rows("dseg.tsv", [["index", "name"], [1, "a"]])
        write_patterns("p.npz", rng.random((2, 3, 2)))
        write_rows(
            "p.tsv",
            [["run", "condition", "x"], *([r, c, rng.random()] for r in (1, 2) for c in "ab")],
        )
        wuc(f"searchlight {study.arguments} --radius 1vox --save-rdms s.npz -o x")
        return {
            f"rdm {study.arguments} --design design.tsv --atlas mask.nii --labels dseg.tsv": (
                "run-1_betas.nii run-2_residuals.nii mask.nii conditions.txt design.tsv dseg.tsv"
            ),
            "rdm betas.tsv": "betas.tsv",
            "rdm p.npz": "p.npz",
            "rdm p.tsv": "p.tsv",
            "searchlight s.npz -m model.tsv -o y": "s.npz",
        }
    if family == "surfaces":
        return prepare_surfaces(wuc)
    if family == "glm":
        write_run(Path(), "sub-1", np.zeros((4, 2, 2, 2)), np.random.default_rng(0))
        func = "derivatives/fmriprep/sub-1/func"
        wuc("simulate -m model.tsv --runs 2 --voxels 8 --time-points 9 -o s")
        return {
            f"glm {func}/*bold.nii.gz --events sub-1/func/*.tsv --confounds {func}/*.tsv -o out": (
                f"sub-1/func/*.tsv {func}/*.tsv {func}/*.json"
            ),
            "rdm s/sub-01": "s/sub-01/betas.json s/sub-01/run-01_sigmak.tsv",
        }
    return {
        f"rdm {packages.write_spm(experiment)}": "spm/SPM.mat",
        f"rdm {packages.write_feat(experiment)}": (
            "fsl/run-1.feat/design.* fsl/run-1.feat/stats/dof"
        ),
        f"rdm {packages.write_afni(experiment, 'labels')}": "afni/X.xmat.1D afni/stats*.HEAD",
        f"rdm {packages.write_glmsingle(experiment, 'npy')}": "glmsingle/*",
        f"rdm {packages.write_statmaps(experiment, 'nilearn')}": (
            "nilearn/*/*run-1_design.tsv nilearn/*/*run-1_statmap.json"
        ),
    }


def prepare_surfaces(wuc):
    import numpy as np
    from nibabel import freesurfer

    from tests.support import surfaces as s
    from tests.support.studies import write_rows

    (points, triangles, _), axis = s.sheet(4, 3), s.grayordinates(12)
    keys = np.arange(12) % 2
    savers = {
        "gifti": lambda name, frames: s.save_gifti(f"{name}.func.gii", frames[:, :12]),
        "spm": lambda name, frames: s.save_external_gifti(f"{name}.gii", frames[:, :12]),
        "mgh": lambda name, frames: s.save_overlay(f"{name}.mgh", frames[:, :12]),
        "cifti": lambda name, frames: s.save_cifti(f"{name}.dtseries.nii", frames, axis),
    }
    study = s.SurfaceStudy(len(axis), n_runs=2, n_times=8)
    for folder, save in savers.items():
        for run, betas in enumerate(study.betas, 1):
            save(f"{folder}/run-{run}", betas)
    s.save_mesh("L.surf.gii", points, triangles)
    s.save_mesh("R.surf.gii", points, triangles, "R")
    footer = {"head": [2, 0, 20], "valid": "1", "filename": "x", "volume": [9] * 3, "cras": [0] * 3}
    footer |= {"voxelsize": [1] * 3, "xras": [-1, 0, 0], "yras": [0, 0, -1], "zras": [0, 1, 0]}
    freesurfer.write_geometry("lh.pial", points + np.array([0, 12, 8]), triangles, "x", footer)
    s.save_mesh("white.gii", points + np.array([0, 12, 7]), triangles)
    freesurfer.write_annot("lh.annot", keys, np.eye(2, 4, dtype=int), ["a", "b"])
    s.save_labels("a.label.gii", keys, {1: "a"})
    s.save_freesurfer_label("lh.a.label", [1, 2, 3])
    write_rows("five.txt", [[name] for name in "abcde"])
    named, discs = "--conditions conditions.txt --noise none", "--radius 3mm -o x"
    wuc(f"searchlight cifti/* {named} --surface ?.surf.gii {discs} --save-rdms discs.npz")
    return {
        f"rdm gifti/* {named} --atlas lh.annot": "gifti/run-1* lh.annot",
        f"rdm spm/*.gii {named} --atlas a.label.gii": "spm/run-1* a.label.gii",
        f"rdm mgh/* {named} --mask lh.a.label": "mgh/run-1* lh.a.label",
        f"searchlight cifti/* {named} --surface ?.surf.gii {discs}": "cifti/run-1* L.surf.gii",
        "searchlight run-*_betas.nii --conditions five.txt --noise none --white white.gii "
        f"--pial lh.pial {discs}": "lh.pial",
        "searchlight discs.npz -o y": "discs.npz",
    }


def run_family(family, count):
    import typer.main

    from wuc_cli.cli.app import build_app

    command = typer.main.get_command(build_app())
    warnings.filterwarnings("error", category=RuntimeWarning, module="wuc_cli")

    def wuc(line):
        return command.main([*line.split(), "--threads=1"], "wuc", standalone_mode=False) or 0

    cases = prepare(family, wuc)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    outcomes = set()
    for line, patterns in cases.items():
        assert wuc(line) == 0, line
        for path in sorted(path for pattern in patterns.split() for path in Path().glob(pattern)):
            original = path.read_bytes()
            for seed in range(count):
                Path("case.txt").write_text(f"wuc {line}, with {path} damaged by seed {seed}")
                path.write_bytes(mutated(original, random.Random(seed)))
                signal.alarm(SECONDS)
                outcomes.add(wuc(line))
            path.write_bytes(original)
    assert outcomes == {0, 2}, outcomes


@pytest.mark.parametrize("family", ["rdms", "designs", "images", "glm", "surfaces", "packages"])
def test_damaged_files_give_a_result_or_a_refusal(family):
    command = [sys.executable, "-m", __name__, family, os.environ.get("WUC_MUTATIONS", "25")]
    done = subprocess.run(
        command,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert done.returncode == 0, f"{Path('case.txt').read_text()}\n{done.stderr[-3000:]}"


if __name__ == "__main__":
    run_family(sys.argv[1], int(sys.argv[2]))
