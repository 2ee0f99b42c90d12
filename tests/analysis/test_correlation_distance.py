"""`--distance correlation`: its values, its defaults, and what is concluded from it."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr

import wuc_cli
from tests.conftest import numbers, read_tsv
from tests.support import textbook
from tests.support.scattered import in_stimulus_order, write_trials
from tests.support.studies import letters, random_model, save, write_patterns, write_square

CORRELATION = "--distance correlation"


@pytest.fixture
def subjects(wuc, rng):
    """Five subjects' RDMs that follow true.tsv."""
    features = rng.normal(size=(8, 5))
    write_square("true.tsv", pdist(features, "cosine"), letters(8))
    write_square("rival.tsv", random_model(8, rng), letters(8))
    for subject in range(5):
        betas = features @ rng.normal(size=(5, 60)) + rng.normal(size=(3, 8, 60))
        wuc("rdm", write_patterns("p.npz", betas), CORRELATION, f"-o sub-{subject}.npz")
    return "sub-*.npz -m true.tsv rival.tsv"


@pytest.mark.parametrize("noise", ["auto", "univariate", "multivariate"])
def test_it_is_1_less_r_between_the_means_over_runs(wuc, study, noise):
    study.betas += 1000 * study.mask
    found = wuc("rdm", study.write().arguments, CORRELATION, "--noise", noise)
    means = study.betas.mean(0).reshape(5, -1)
    if noise != "auto":
        weight = 1 if noise == "univariate" else 0.4
        means = means @ sqrtm(
            textbook.noise_precision(study.residuals.reshape(120, -1), 100, weight)
        )
    assert_allclose(found.numbers(), pdist(means, "correlation"), 1e-6)
    assert "biased" in found.err


def test_one_set_of_betas_is_enough(wuc, study):
    found = wuc("rdm run-1_betas.nii --conditions conditions.txt", CORRELATION)
    assert_allclose(found.numbers(), pdist(study.betas[0].reshape(5, -1), "correlation"))
    assert "one and the same run" in found.err


def test_pairs_of_single_items_within_a_run_are_left_out(wuc, rng):
    item, run = np.array([*range(9), 8]), np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 0])
    patterns = rng.normal(size=(10, 30))
    write_trials("p.npz", patterns, item, run)
    full = pdist(np.vstack([patterns[:8], patterns[8:].mean(0)]), "correlation")
    same_run = pdist(np.append(run[:8], 9)[:, None]) == 0

    def distances(*options):
        wuc("rdm p.npz", CORRELATION, *options, "-o r.npz")
        return in_stimulus_order(wuc_cli.read_rdms("r.npz")[0])[0]

    assert_allclose(distances("--keep-same-run"), full)
    assert_allclose(distances(), np.where(same_run, np.nan, full))
    model = random_model(9, rng)
    found = wuc("compare r.npz -m", write_square("m.tsv", model, letters(9))).numbers("spearman")
    assert_allclose(found, spearmanr(full[~same_run], model[~same_run]).statistic)


def test_single_items_are_permuted_within_their_runs(wuc, rng):
    run = np.repeat(np.arange(4), 6)
    drift = np.cumsum(rng.normal(size=(4, 200)), 0)[run]
    write_trials("p.npz", drift + rng.normal(size=(24, 200)), np.arange(24), run)
    wuc("rdm p.npz", CORRELATION, "-o r.npz")
    write_square("half.tsv", pdist(run[:, None] // 2), letters(24))
    found = wuc("compare r.npz -m half.tsv --permutations 200")
    assert found.numbers("spearman") > 0.2
    assert found.numbers("spearman_p") == 1
    assert "the smallest p is 1 for half" in found.err


@pytest.mark.parametrize("name", ["r.npz", "r.tsv", "r.h5"])
def test_ranks_are_the_default_and_the_wuc_gets_a_warning(wuc, study, name):
    wuc("rdm", study.arguments, CORRELATION, "-o", name)
    (rdms,) = wuc_cli.read_rdms(name)
    assert (rdms.provenance["settings"]["estimator"], rdms.provenance["format_version"]) == (
        "biased",
        2,
    )
    found = wuc("compare", name, "-m model.tsv")
    assert list(found.rows[0]) == ["rdm", "region", "model", "spearman"]
    assert_allclose(found.numbers("spearman"), spearmanr(rdms.distances[0], study.model).statistic)
    assert "warning" not in found.err
    for command in ("compare --method wuc", "compare --method wuc-partial", "fit"):
        verb, *method = command.split()
        assert "correlation distances are biased" in wuc(verb, name, "-m model.tsv", method).err


def test_a_group_is_judged_by_its_rank_correlations(wuc, subjects):
    found = wuc("group", subjects, "-o g")
    scores = wuc("compare", subjects).numbers("spearman").reshape(5, 2)
    assert_allclose(numbers(read_tsv("g/models.tsv"), "mean"), scores.mean(0))
    assert "the distances correlate with true (Spearman correlation" in found.err
    assert "warning" not in found.err
    page = Path("g/report.html").read_text()
    assert "Distances were 1 − r" in page
    for untruth in ("Read the partial WUC", "quared distance", "its partial WUC was above 0"):
        assert untruth not in page
    from_python = wuc_cli.compare_group("sub-*.npz", "true.tsv", wuc_cli.GroupSettings(alpha=0.01))
    assert from_python.provenance["settings"]["method"] == "spearman"
    assert "warning" not in wuc("plot", subjects, "-o all.svg").err
    assert "warning" not in wuc("plot sub-1.npz -m true.tsv -o one.svg").err
    for figure in ("all.svg", "one.svg"):
        assert "Spearman" in Path(figure).read_text()


def test_nothing_is_concluded_from_their_wuc(wuc, subjects):
    found = wuc("group", subjects, "--method wuc -o g")
    assert "No conclusion is drawn" in found.err
    assert "correlation distances are biased" in found.err
    wuc("compare sub-1.npz -m true.tsv --method wuc --permutations 99 --report r.html")
    assert "No conclusion is drawn" in Path("r.html").read_text()


def test_a_known_uneven_bias_is_no_evidence(wuc, rng):
    item = np.tile(np.repeat(np.arange(6), [1, 1, 1, 8, 8, 8]), 2)
    write_square(
        "rare.tsv",
        3 - np.add.outer(*[np.arange(6) > 2] * 2, dtype=int)[np.triu_indices(6, 1)],
        letters(6),
    )
    for subject in range(5):
        patterns = rng.normal(size=20) + rng.normal(size=(54, 20))
        write_trials("p.npz", patterns, item, np.repeat([0, 1], 27))
        assert "more precisely" in wuc("rdm p.npz", CORRELATION, f"-o sub-{subject}.npz").err
    found = wuc("group sub-*.npz -m rare.tsv -o g")
    assert "correlate with rare" in found.err
    assert "no evidence of structure by itself" in found.err


def test_noisier_conditions_are_found_in_the_data(wuc, rng):
    betas = rng.normal(size=(6, 8, 100))
    assert "warning" not in wuc("rdm", write_patterns("p.npz", betas), CORRELATION).err
    betas[:, :2] *= 1.6
    assert "vary more between runs" in wuc("rdm", write_patterns("p.npz", betas), CORRELATION).err


def test_what_it_cannot_do_is_refused(wuc, study):
    for option in ("--stats", "--pairing trials", "--weighting precision", "--sigma-k data"):
        wuc.refuses("rdm", study.arguments, CORRELATION, option, saying=option)
    wuc.refuses("rdm", study.arguments, "--keep-same-run", saying=CORRELATION)
    save("two.nii", (np.arange(60) < 2).reshape(study.shape).astype(np.uint8))
    wuc.refuses("rdm", study.arguments, CORRELATION, "--mask two.nii", saying="3 voxels")
    wuc("rdm", study.arguments, CORRELATION, "-o a.npz")
    wuc("rdm", study.arguments, "-o b.npz b.tsv")
    assert json.loads(Path("b.json").read_text())["format_version"] == 1
    wuc.refuses("compare a.npz -m model.tsv --method pcm", saying=CORRELATION)
    wuc.refuses("group a.npz b.npz -m model.tsv", saying="same --distance")
