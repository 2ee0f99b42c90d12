"""What reports and messages claim, and a small seeded part of `make calibration`."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from benchmarks.calibration import maps, regions, scenarios, table
from tests.conftest import SAMPLE
from tests.support.studies import Study, letters, load, write_patterns, write_square
from wuc_cli import RdmSettings, compare_group, compare_rdms
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.core.distances.region import estimate_region
from wuc_cli.report.pages.group_findings import group_findings
from wuc_cli.report.pages.subject import rdm_report, scores_findings


def too_high(found):
    return [key for key, p in found.items() if table.is_too_high(p) and key[0] != maps.WARNED]


@pytest.mark.parametrize("null", [scenarios.MISSING, scenarios.UNEQUAL])
def test_one_subjects_tests_hold_their_rate(rng, null):
    found = regions.one_subject(null, 250, rng)
    assert not too_high(found)
    assert sum(map(table.rejections, found.values())) > 0.02 * 250 * len(found)


def test_group_tests_hold_their_rate_where_distances_are_equal(rng):
    assert not too_high(regions.group(scenarios.EQUAL, 80, rng, other_tests={}))


def test_noise_that_the_runs_show_changes_only_the_test_of_a_close_pair(rng):
    scenario = scenarios.Scenario(scenarios.UNEQUAL, 8, (4, 4, 4), 0)
    subjects = [regions.simulate_rdms(scenario, 20, rng, f"sub-{n}") for n in range(8)]
    shown, assumed = (
        np.reshape(compare_group(group, scenarios.models(8)).models.column("p_partial"), (-1, 3))
        for group in (subjects, [replace(rdms, arrays={}) for rdms in subjects])
    )
    assert_allclose(shown[:, :2], assumed[:, :2])
    assert shown[:, 2].mean() > assumed[:, 2].mean()


def test_maps_hold_their_rate_and_find_a_true_model(rng):
    assert not too_high(maps.group_maps(scenarios.EQUAL, 20, rng))
    assert (
        maps.group_maps("categories", 2, rng, 0.2)["`group-maps --tfce` on z", "categories"].max()
        < 0.05
    )


def test_a_rate_of_a_tenth_would_fail(rng):
    assert table.is_too_high(rng.random(500) / 2)
    assert not table.is_too_high(rng.random(500))


def simulated_group(rng, n_regions, signal, n_subjects=10):
    """Where `signal` is above 0, conditions differ but have no arrangement."""
    errors = ErrorStructure.from_sigma_k(np.eye(6), 3)
    betas = rng.normal(size=(n_subjects, n_regions, 3, 6, 20))
    betas += signal * rng.normal(size=(n_subjects, n_regions, 1, 6, 20))
    return [
        scenarios.as_rdms(str(n), estimate_distances(own, errors)) for n, own in enumerate(betas)
    ]


def test_400_regions_of_noise_give_no_finding(rng):
    subjects = simulated_group(rng, 400, 0)
    result = compare_group(subjects, scenarios.models(6))
    assert min(result.models.column("p_partial_adjusted")) < 0.01  # within its own region
    findings = " ".join(group_findings(result))
    assert "In none of the 400 regions" in findings
    assert "scores highest" not in findings
    scores = compare_rdms(subjects[0], scenarios.models(6)[1], permutations=719)
    assert min(scores.column("wuc_partial_p")) < 0.01
    assert "there is evidence" not in " ".join(scores_findings(scores))


def test_one_subjects_report_allows_for_its_regions(rng):
    rdms = regions.simulate_rdms(
        scenarios.Scenario("white noise", 4, (3, 3, 3)), 60, rng, stats=True
    )
    rdms.provenance.update(settings={}, warnings=[], notes=[], versions={}, command=None)
    assert rdms.arrays["mean_p"].min() < 0.05
    assert ": the conditions differ" not in rdm_report(rdms)


def test_equal_distances_have_a_best_model_but_no_winner_is_named(rng):
    result = compare_group(simulated_group(rng, 1, 1), scenarios.models(6))
    assert min(result.pairs.column("p_adjusted")) < 0.001
    findings = " ".join(group_findings(result))
    assert "no clear evidence" in findings
    assert "better than" not in findings


def test_a_fitted_sum_pays_for_its_choice_of_weights(rng):
    components = [scenarios.as_rdms(str(n), pdist(np.eye(6)[:, [n]])[None]) for n in range(4)]
    result = compare_group(simulated_group(rng, 250, 0, 6), (), components=components, threads=1)
    for column in ("p", "p_partial", "p_vs_equal"):
        assert np.mean(np.array(result.models.column(column)) <= 0.05) < 0.065
    assert np.mean(np.array(result.models.column("p_partial")) <= 0.2) > 0.05


def test_the_smallest_p_is_stated(wuc, rng):
    wuc("rdm", write_patterns("p.npz", rng.normal(size=(4, 6, 20))), "-o r.npz")
    for name, model in zip(("halves", "line"), scenarios.model_distances(6), strict=False):
        write_square(f"{name}.tsv", model, letters(6))
    found = wuc("compare r.npz -m halves.tsv line.tsv --permutations 1000 -o s.tsv")
    floors = json.loads(Path("s.json").read_text())["settings"]["smallest_p"]
    assert_allclose([floors["halves"], floors["line"]], [72 / 720, 2 / 720])
    assert "cannot reach p ≤ 0.05: the smallest p is 0.1 for halves." in found.err
    assert "wuc_vs_equal_p only repeats wuc_p" in found.err
    assert Path("s.tsv").read_text().split("\n")[0].split("\t")[3:] == [
        *("wuc", "whitened_pearson", "wuc_vs_equal", "wuc_p", "whitened_pearson_p"),
        *("wuc_vs_equal_p", "wuc_partial", "wuc_partial_p"),
    ]
    assert (
        "cannot reach" not in wuc("compare r.npz -m halves.tsv --permutations 999 --alpha .2").err
    )
    assert "not for a t test" in wuc("fit r.npz -m halves.tsv line.tsv").err


def test_unequal_noise_is_said_and_the_warning_travels(wuc):
    study, said = Study(n_runs=6, shape=(6, 6, 5)), "noise is not as the assumed Σ_K says"
    source = "run-*_betas.nii --conditions conditions.txt"
    study.write()
    assert "Σ_K says" not in wuc("rdm", source).err
    study.betas[:, :2] *= 2
    study.write()
    assert said in wuc("rdm", source, "--stats -o r.npz r.tsv --save-v v.npz --full-covariance").err
    with np.load("r.npz") as stored:
        assert_allclose(np.diag(np.load("v.npz")["v"]), stored["se"][0] ** 2)
        assert_allclose(stored["se"][0, 0] / stored["se"][0, -1], 4, rtol=0.35)
    assert said in wuc("compare r.tsv -m model.tsv --permutations 50 --select c* face").err
    for subject in "12":
        options = f"--radius 1vox -m model.tsv --save-rdms s.npz -o sub-{subject}"
        assert said in wuc("searchlight", source, options).err
    assert said in wuc("searchlight s.npz -m model.tsv -o again").err
    maps = [load(f"{prefix}_model-model_stat-z_statmap.nii.gz") for prefix in ("sub-1", "again")]
    assert_allclose(*maps, atol=1e-3)
    assert said in wuc("group-maps sub-?_model-model_stat-z_statmap.nii.gz -o g").err
    assert said not in wuc("rdm", source, "--sigma-k data").err


def test_a_fast_design_does_not_hide_its_voxels(rng):
    """Neighbouring trials share noise, and each run shows them in a new order."""
    trials = np.linalg.cholesky(np.linalg.inv(0.8 ** np.abs(np.subtract.outer(*[range(10)] * 2))))
    errors, found = ErrorStructure.from_sigma_k(np.eye(10), 6), []
    for _ in range(60):
        betas = np.array([rng.permutation(trials) for _ in range(6)]) @ rng.normal(
            size=(6, 10, 800)
        )
        arrays = estimate_region(
            Patterns(betas, errors, VoxelNoise("none")), RdmSettings(), True
        ).arrays
        found.append((arrays["effective_voxels"], arrays["mean_z"]))
    voxels, z = np.transpose(found)
    assert voxels.mean() > 600
    assert 0.75 < z.std() < 1.25


def test_group_maps_name_the_maps_to_use(wuc):
    for n in (1, 2, 3):
        models = [SAMPLE / f"models/{name}.tsv" for name in ("category", "size")]
        wuc("searchlight", SAMPLE / f"sub-0{n}", "--radius 1vox -m", models, f"-o sub-{n}")

    def said(stat, minus=""):
        pattern = f"sub-?_model-{{}}_stat-{stat}_statmap.nii.gz"
        more = f"--minus {pattern.format(minus)}" * bool(minus)
        return wuc("group-maps", pattern.format("category"), more, "--alpha 0.2 -o g").err

    for found in (said("wuc"), said("wucvsequal"), said("wucpartial"), said("wuc", "size")):
        assert "warning" in found
        assert "sub-1_model-category_stat-z_statmap.nii.gz" in found
    assert "warning" not in said("z") + said("z", "size")
    assert "the smallest p is 1/8" in said("z")
