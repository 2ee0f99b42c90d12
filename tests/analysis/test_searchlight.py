"""`wuc searchlight`, against `wuc rdm` and `wuc compare` on the same voxels."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.conftest import ROOT
from tests.support.studies import Study, load, random_model, save, write_rows, write_square
from wuc_cli import progress
from wuc_cli.core.searchlight import slabs

BETAS = "run-*_betas.nii --conditions conditions.txt"
RESIDUALS = "--residuals run-*_residuals.nii"
MAP = "--mask mask.nii --model model.tsv -o x"


def stat(name, prefix="x"):
    model = "" if name in ("nvoxels", "meandistance", "meandistancez") else "model-model_"
    return load(f"{prefix}_{model}stat-{name}_statmap.nii.gz")


def check_spheres(wuc, study, source, sphere, members, methods="wuc wuc-vs-equal wuc-partial"):
    wuc("searchlight", source, MAP, sphere, "--method", methods)
    centres = np.argwhere(study.mask)[:: study.mask.sum() // 6]
    for index, centre in enumerate(centres):
        save(f"sphere{index}.nii", members(centre).astype("u1"), study.affine)
    wuc("rdm", source, "--mask sphere?.nii -o r.npz")
    scores, where = wuc("compare r.npz --model model.tsv --method", methods), tuple(centres.T)
    for method in methods.split():
        expected = scores.numbers(method.replace("-", "_"))
        assert_allclose(stat(method.replace("-", ""))[where], expected, atol=2e-5, rtol=2e-5)
    assert_allclose(
        stat("meandistance")[where], np.load("r.npz")["distances"].mean(1), rtol=1e-4, atol=1e-6
    )
    assert_array_equal(stat("nvoxels")[where], np.load("r.npz")["n_voxels"])
    assert_array_equal(np.isnan(stat("wuc")), ~study.mask)


def ball(study, radius):
    places = np.moveaxis(np.indices(study.shape), 0, -1)
    return lambda centre: study.mask & (np.linalg.norm(places - centre, axis=-1) <= radius)


@pytest.mark.parametrize(
    "options",
    [
        RESIDUALS,
        f"{RESIDUALS} --shrinkage auto",
        f"{RESIDUALS} --shrinkage 0.001 --remove-mean",
        f"{RESIDUALS} --noise univariate --remove-mean",
        f"{RESIDUALS} --estimator biased --select face cat shoe chair",
        f"{RESIDUALS} --sigma-k data",
        "",
        "--noise multivariate",
        "--noise univariate --sigma-k data",
    ],
)
@pytest.mark.parametrize("missing", [False, True])
def test_each_sphere_equals_rdm_and_compare(wuc, options, missing):
    study = Study(n_runs=6, shape=(8, 7, 6))
    study.betas += 1000  # a baseline that single precision could not carry
    study.betas[1, 2] *= not missing
    check_spheres(wuc, study.write(), f"{BETAS} {options}", "--radius 5mm", ball(study, 2.5))


@pytest.mark.parametrize(
    "options", ["--weighting precision", "--noise multivariate", "--sigma-k data"]
)
def test_trials_and_every_method(wuc, options):
    study = Study(n_conditions=9, shape=(6, 6, 5)).write()
    names = np.random.default_rng(0).choice(study.names[:5], (4, 4))
    rows = [
        [r + 1, n, f"run-{r + 1}_betas.nii", v]
        for r in range(4)
        for v, n in enumerate([*study.names[:5], *names[r]])
    ]
    write_rows("betas.tsv", [["run", "condition", "path", "volume"], *rows])
    write_square("model.tsv", random_model(5, np.random.default_rng(0)), study.names[:5])
    check_spheres(
        wuc,
        study,
        f"betas.tsv {options}",
        "--radius 2vox",
        ball(study, 2),
        "wuc pcm whitened-pearson cosine tau-a cka",
    )


@pytest.mark.parametrize(
    "options",
    [
        RESIDUALS,
        "--estimator biased",
        "--noise multivariate",
        "--weighting precision",
        "--sigma-k data",
    ],
)
@pytest.mark.parametrize("missing", [False, True])
def test_the_z_of_the_mean_distance_equals_that_of_rdm(wuc, options, missing):
    study = Study(n_runs=5, shape=(5, 5, 4))
    study.betas[1, 2] *= not missing
    study.betas[:, 0] *= 2
    source = f"{BETAS} {options} --stats"
    check_spheres(wuc, study.write(), source, "--radius 2vox --save-rdms s.npz", ball(study, 2))
    centres = tuple(np.argwhere(study.mask)[:: study.mask.sum() // 6].T)
    assert_allclose(stat("meandistancez")[centres], np.load("r.npz")["mean_z"], atol=1e-3)
    wuc("searchlight s.npz --stats -m model.tsv -o y")
    assert_array_equal(stat("meandistancez", "y"), stat("meandistancez"))
    assert_allclose(stat("z", "y"), stat("z"), atol=1e-3)
    assert ("Cells are missing" in Path("y.json").read_text()) == missing


def test_saved_spheres_take_the_select_that_they_ask_for(wuc, study):
    kept = study.names[:4]
    write_square("part.tsv", random_model(4, np.random.default_rng(0)), kept)
    wuc("searchlight", study.arguments, "--radius 1vox --save-rdms s.npz -o all")
    wuc.refuses("searchlight s.npz -m part.tsv -o x", saying="--select")
    wuc.refuses("searchlight s.npz --stats -o x", saying="Give the SOURCE")
    wuc("searchlight s.npz -m part.tsv -o x --select", kept)
    wuc("searchlight", BETAS, RESIDUALS, "--radius 1vox -m part.tsv -o y --select", kept)
    assert_allclose(*(load(f"{p}_model-part_stat-z_statmap.nii.gz") for p in "xy"), atol=1e-3)


@pytest.mark.parametrize("shrinkage", ["0.4", "auto"])
def test_runs_of_unlike_scale_and_voxels_that_only_a_late_run_spoils(wuc, shrinkage):
    study = Study(shape=(8, 7, 6))
    study.mask[:] = True
    study.residuals[0] *= 10 ** np.random.default_rng(0).uniform(-6, 2, study.shape)
    study.residuals *= 1e-20  # squares that single precision could not carry
    study.betas *= 1e-20
    study.residuals[-1, 3, ::3, 1::2, ::2] = np.nan
    study.residuals[-1, :, :, :, 4:] = study.residuals[0, :, 1, 1, 1] = 0
    study.write()
    study.mask[::3, 1::2, ::2] = study.mask[:, :, 4:] = study.mask[1, 1, 1] = False
    source = f"{study.arguments} --shrinkage {shrinkage}"
    check_spheres(wuc, study, source, "--radius 5mm", ball(study, 2.5))


def test_many_conditions_and_large_spheres(wuc):
    study = Study(n_runs=3, n_conditions=37, shape=(9, 9, 8), n_times=200).write()
    check_spheres(wuc, study, study.arguments, "--radius 4vox", ball(study, 4))


def test_a_fixed_count_takes_the_nearest_voxels(wuc):
    study = Study(shape=(14, 6, 6))
    study.mask[4:13] = False  # so that some spheres must reach across a gap
    places = np.moveaxis(np.indices(study.shape), 0, -1)

    def nearest(centre):
        distances = np.where(study.mask, ((places - centre) ** 2).sum(-1), np.inf).ravel("F")
        return (np.argsort(np.argsort(distances, kind="stable")) < 40).reshape(
            study.shape, order="F"
        )

    check_spheres(wuc, study.write(), study.arguments, "--voxels 40", nearest)
    assert set(stat("nvoxels")[study.mask]) == {40}


@pytest.mark.parametrize(
    ("sides", "radius", "inside", "corner"),
    [
        ((2, 2, 2), "2mm", 7, 4),
        ((2, 2, 2), "4mm", 33, 11),
        ((2, 2, 4), "4mm", 15, 7),
        ((2.2, 2.2, 2.2), "2.2mm", 7, 4),
        ((2, 2, 4), "1vox", 7, 4),
    ],
)
def test_millimetres_mean_millimetres_and_edges_are_computed(wuc, sides, radius, inside, corner):
    study = Study(shape=(5, 5, 5), affine=np.diag([*sides, 1.0]))
    study.mask[:] = True
    wuc("searchlight", study.write().arguments, MAP, "--radius", radius)
    assert (stat("nvoxels")[2, 2, 2], stat("nvoxels")[0, 0, 0]) == (inside, corner)
    assert np.isfinite(stat("wuc")).all()


def test_padding_and_values_outside_the_mask_have_no_effect(wuc, study):
    wuc("searchlight", study.arguments, MAP, "--radius 4mm")
    expected = stat("wuc")
    for filler, mask in (
        (1e30, study.mask),
        (0, np.ones(study.shape)),
        (np.nan, np.ones(study.shape)),
    ):
        study.betas[..., ~study.mask] = study.residuals[..., ~study.mask] = filler
        study.write()
        save("mask.nii", mask.astype("u1"))
        wuc("searchlight", study.arguments, MAP, "--radius 4mm")
        assert_array_equal(stat("wuc"), expected)
    assert (
        json.loads(Path("x.json").read_text())["settings"]["voxels_dropped"] == (~study.mask).sum()
    )


def test_centres_least_voxels_and_space_codes(wuc, study):
    image = nib.load("run-1_betas.nii", mmap=False)
    image.set_sform(study.affine, "mni")
    image.set_qform(study.affine, "scanner")
    nib.save(image, "run-1_betas.nii")
    wuc("searchlight", study.arguments, MAP, "--radius 4mm")
    scores, counts, centres = stat("wuc"), stat("nvoxels"), np.indices(study.shape)[0] < 3
    wuc(
        "searchlight",
        study.arguments,
        MAP,
        "--radius 4mm --min-voxels 15 --centres",
        save("c.nii", centres.astype("u1")),
    )
    assert_allclose(stat("wuc"), np.where(centres & (counts >= 15), scores, np.nan), atol=1e-6)
    saved = nib.load("x_stat-nvoxels_statmap.nii.gz")
    assert (saved.header["sform_code"], saved.header["qform_code"]) == (4, 1)
    assert_array_equal(saved.affine, study.affine)


def test_a_singular_sphere_is_nan_and_counted(wuc, study):
    study.mask[:] = True
    study.residuals[..., 0, 0, 0] = study.residuals[..., 1, 0, 0]
    found = wuc("searchlight", study.write().arguments, MAP, "--radius 1vox --shrinkage 0")
    assert np.argwhere(np.isnan(stat("wuc"))).tolist() == [[0, 0, 0], [1, 0, 0]]
    assert "2 spheres cannot be factorised" in found.err


@pytest.mark.parametrize("options", ["", "--sigma-k data", "--weighting precision"])
def test_saved_rdms_are_scored_without_the_source(wuc, study, options):
    study.betas[0, 0] = 0
    wuc(
        "searchlight", study.write().arguments, MAP, "--radius 4mm --save-rdms spheres.npz", options
    )
    for path in Path().glob("run-*"):
        path.unlink()
    wuc("searchlight spheres.npz --model model.tsv -o y")
    for name in ("wuc", "wucvsequal", "meandistance", "nvoxels"):
        assert_allclose(stat(name, "y"), stat(name), atol=1e-5)
    assert np.load("spheres.npz")["distances"].shape == (study.mask.sum(), 10)
    wuc.refuses("searchlight spheres.npz --radius 4mm -o z", saying="finished RDMs")


@pytest.mark.parametrize("sphere", ["--radius 4mm", "--voxels 20"])
def test_slabs_and_threads_change_no_number(wuc, monkeypatch, sphere):
    study = Study(shape=(8, 8, 24))
    study.residuals[2, :, 3, 3, 5:20:3] = np.nan
    wuc("searchlight", study.write().arguments, MAP, sphere, "--threads 1")
    expected = stat("wuc")
    monkeypatch.setattr(slabs.Footprint, "fixed", 0)
    wuc("searchlight", study.arguments, MAP, sphere, "--threads 3 --memory 3M --save-rdms s.npz")
    assert json.loads(Path("x.json").read_text())["settings"]["slabs"] > 1
    assert_array_equal(stat("wuc"), expected)
    wuc("searchlight s.npz --model model.tsv -o y")
    assert_allclose(stat("wuc", "y"), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        ("--radius 4mm --memory 50M", ["too little", "--memory"]),
        ("--radius 4", "with its unit"),
        ("", "--radius"),
        ("--radius 4mm --voxels 9", "one of"),
        ("--radius 4mm --min-voxels 90", "no sphere has"),
        ("--radius 4mm -o map.nii.gz", "start of the maps' names"),
    ],
)
def test_searchlight_refuses(wuc, study, options, saying):
    wuc.refuses("searchlight", study.arguments, MAP, options, saying=saying)


def test_options_that_would_mislead(wuc):
    Study(n_runs=6).write()
    wuc.refuses(
        "searchlight",
        BETAS,
        MAP,
        "--radius 4mm --noise univariate --method wuc pcm",
        saying="pcm needs one prewhitening",
    )
    assert (
        "warning: The spheres: the distances are biased"
        in wuc("searchlight", BETAS, MAP, "--radius 4mm --estimator biased").err
    )


def test_progress_is_plain_lines_with_time_left(wuc, study, monkeypatch):
    ticks = iter(range(0, 10**6, 20))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    log = wuc("searchlight", study.arguments, MAP, "--radius 4mm").err
    assert "progress: Searchlight: 38%, about" in log
    assert "\r" not in log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_and_leaves_nothing(number):
    Study(n_runs=10, shape=(12, 12, 12), n_times=2).write()
    before = set(Path().iterdir())
    arguments = f"searchlight {BETAS} {MAP} --radius 3vox --noise multivariate --save-rdms s.npz"
    # The signal comes with the first spheres that are done, however fast the machine is.
    script = (
        "import os, runpy; from wuc_cli.progress import Progress; "
        "Progress.advance = lambda self, _=1: "
        f"self.title == 'Searchlight' and os.kill(os.getpid(), {int(number)}); "
        "runpy.run_module('wuc_cli', run_name='__main__')"
    )
    child = subprocess.run([sys.executable, "-c", script, *arguments.split()], capture_output=True)
    assert b"Traceback" not in child.stderr
    assert child.returncode == 128 + number
    assert set(Path().iterdir()) == before


def test_it_runs_where_neither_install_nor_home_can_hold_a_cache(study, tmp_path):
    shutil.copytree(ROOT / "wuc_cli", "site/wuc_cli", ignore=shutil.ignore_patterns("__pycache__"))
    # Files in place of folders stop root too, which permissions would not.
    for folder in [path for path in Path("site").rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    Path("home").touch()
    Path("tmp").mkdir()
    places = {"HOME": "home", "XDG_CACHE_HOME": "home", "PYTHONPATH": "site", "TMPDIR": "tmp"}
    environment = {**os.environ, **{name: str(tmp_path / place) for name, place in places.items()}}
    environment.pop("NUMBA_CACHE_DIR", None)
    arguments = f"-m wuc_cli searchlight {study.arguments} {MAP} --radius 4mm".split()
    subprocess.run([sys.executable, *arguments], env=environment, check=True)
    assert np.isfinite(stat("wuc")[study.mask]).all()
    assert list(Path("tmp").glob("wuc-cache-*/*.loop"))
