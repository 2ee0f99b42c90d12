"""Correlation distances and pairs of trials in the searchlight, and through `wuc bids`."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.conftest import read_tsv
from tests.support.bids_study import write_bids
from tests.support.scattered import scatter, write_trial_images
from tests.support.studies import letters, load, random_model, save, write_rows, write_square
from tests.support.surfaces import save_gifti, save_mesh, sheet

SHAPE, CENTRES = (5, 4, 3), [(0, 0, 0), (2, 2, 1)]
TRIALS, CORRELATION = "--pairing trials", "--distance correlation"


def write_subject(rng, once=False, with_residuals=True):
    stimulus, run = scatter(rng, 8, 5)
    stimulus = np.arange(len(run)) if once else stimulus
    size = stimulus.max() + 1
    patterns = 30 + 2 * rng.normal(size=(size, 60))[stimulus] + rng.normal(size=(len(run), 60))
    residuals = rng.normal(size=(5, 25, 60)) * rng.uniform(1, 2, 60) if with_residuals else None
    write_square("m.tsv", random_model(size, rng), letters(size))
    return write_trial_images(patterns, stimulus, run, SHAPE, residuals)


@pytest.mark.parametrize(
    ("options", "once", "with_residuals", "methods"),
    [
        (TRIALS, False, True, "wuc wuc-partial"),
        (f"{TRIALS} --noise univariate --remove-mean", False, False, "wuc"),
        (f"{TRIALS} --shrinkage auto", False, True, "wuc"),
        (CORRELATION, True, True, ""),
        (f"{CORRELATION} --noise univariate --remove-mean", False, True, "pearson"),
        (f"{CORRELATION} --noise multivariate", False, True, "pearson bures bures-metric"),
    ],
)
def test_a_sphere_is_a_region_also_when_saved(wuc, rng, options, once, with_residuals, methods):
    source, chosen = write_subject(rng, once, with_residuals), "--method " * bool(methods) + methods
    wuc("searchlight", source, options, "--radius 4mm -m m.tsv", chosen, "--save-rdms s.npz -o a")
    wuc("searchlight s.npz -m m.tsv", chosen, "-o b")
    assert np.load("s.npz")["format_version"] == 2
    for centre in CENTRES:
        inside = np.linalg.norm(np.indices(SHAPE).T - centre, axis=-1).T <= 2
        wuc("rdm", source, options, "--mask", save("s.nii", inside.astype(np.uint8)), "-o r.npz")
        scores = wuc("compare r.npz -m m.tsv", chosen)
        for method in methods.split() or ["spearman"]:
            name = f"model-m_stat-{method.replace('-', '')}_statmap.nii.gz"
            found = [load(f"{prefix}_{name}")[centre] for prefix in "ab"]
            assert_allclose(found, [scores.numbers(method.replace("-", "_"))[0]] * 2, atol=2e-5)


@pytest.mark.parametrize(("options", "method"), [(TRIALS, "wuc"), (CORRELATION, "spearman")])
def test_a_disc_on_the_surface_is_a_region(wuc, rng, options, method):
    (points, triangles, _), (stimulus, run) = sheet(6, 5), scatter(rng, 8, 5)
    for m in range(5):
        save_gifti(f"run-{m + 1}_hemi-L_betas.func.gii", rng.normal(size=((run == m).sum(), 30)))
        write_rows(f"run-{m + 1}_names.txt", [[f"c{i}"] for i in stimulus[run == m]])
    source = "run-*_betas.func.gii --conditions run-*_names.txt", options
    write_square("m.tsv", random_model(8, rng), letters(8))
    mesh = save_mesh("lh.surf.gii", points, triangles)
    wuc("searchlight", *source, "--surface", mesh, "--voxels 30 -m m.tsv --save-rdms s.npz -o a")
    wuc("searchlight s.npz -m m.tsv -o b")
    wuc("rdm", *source, "-o r.npz")
    expected = wuc("compare r.npz -m m.tsv").numbers(method)[0]
    for prefix in "ab":
        found = nib.load(f"{prefix}_hemi-L_model-m_stat-{method}_statmap.func.gii").agg_data()
        assert_allclose(found, expected, atol=2e-5)


def test_the_searchlight_refuses_tests_that_do_not_apply(wuc, rng):
    source = write_subject(rng)
    for options in (TRIALS, CORRELATION):
        for wanted in ("--stats", "--method pcm"):
            arguments = source, options, wanted, "--radius 4mm -m m.tsv -o a"
            wuc.refuses("searchlight", *arguments, saying=wanted.split()[-1])


@pytest.mark.parametrize(("options", "stat"), [(CORRELATION, "spearman"), (TRIALS, "z")])
def test_a_study_has_maps_to_test(wuc, options, stat):
    write_bids("raw")
    arguments = "--model models/true.tsv --radius 4mm", options
    wuc("bids raw out participant", *arguments)
    assert [row["steps"] for row in wuc("bids raw out group", *arguments).rows] == [
        "regions",
        "maps-true",
    ]
    assert len(list(Path("out").glob(f"sub-*/*_stat-{stat}_statmap.nii.gz"))) == 3
    assert float(read_tsv(next(Path("out").glob("group/*/models.tsv")))[0]["mean"]) > 0.3
    if options == CORRELATION:
        found = wuc("group-maps out/sub-*/*stat-meandistance_statmap.nii.gz -o x")
        assert "does not show that the conditions differ" in found.err
