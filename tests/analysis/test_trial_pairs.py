"""`--pairing trials`, against the dense quadratic forms that define it."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.distance import pdist
from scipy.stats import ttest_1samp

import wuc_cli
from tests.support import textbook
from tests.support.scattered import (
    in_stimulus_order,
    paired_trials,
    scatter,
    trial_covariance,
    write_trial_images,
    write_trials,
)
from tests.support.studies import letters, random_model, save, write_rows, write_square
from wuc_cli.core.covariance.null_covariance import null_covariance
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.distances.trial_pairs import paired_trial_distances
from wuc_cli.core.pairs import pairs_within

SHAPE = 4, 3, 2
TRIALS = "--pairing trials"


def stored_distances(path):
    return in_stimulus_order(wuc_cli.read_rdms(path)[0])


@pytest.fixture
def design(rng):
    return scatter(rng, 9, 6)


@pytest.fixture
def patterns(rng, design):
    return 50 + rng.normal(size=(9, 24))[design[0]] + rng.normal(size=(27, 24))


@pytest.mark.parametrize("noise", ["none", "univariate", "multivariate"])
def test_distances_are_the_mean_products_of_trials(wuc, rng, design, patterns, noise):
    residuals = rng.normal(size=(6, 20, 24)) @ rng.normal(size=(24, 24))
    source = write_trial_images(patterns, *design, SHAPE, residuals)
    wuc("rdm", source, TRIALS, "--dof 15 --noise", noise, "-o r.npz")
    weight = {"none": None, "univariate": 1, "multivariate": 0.4}[noise]
    precision = weight and textbook.noise_precision(np.vstack(residuals), 90, weight)
    assert_allclose(stored_distances("r.npz")[0], paired_trials(patterns, *design, precision))


def test_a_complete_design_gives_the_usual_distances_and_v(wuc, study):
    usual = wuc("rdm", study.arguments, "--save-v a.npz")
    paired = wuc("rdm", study.arguments, TRIALS, "--save-v b.npz")
    assert_allclose(paired.numbers(), usual.numbers())
    assert_allclose(np.load("b.npz")["v"], np.load("a.npz")["v"], atol=1e-12)


@given(st.integers(0, 10**6), st.integers(4, 9), st.booleans())
def test_v_and_its_inverse_hold_for_any_noise_and_cells(seed, size, correlated):
    rng = np.random.default_rng(seed)
    stimulus, run = scatter(rng, size, 5)
    run = np.unique(run, return_inverse=True)[1]
    counts = np.zeros((run.max() + 1, size), int)
    np.add.at(counts, (run, stimulus), 1)
    noises = [textbook.random_covariance(n, rng) for n in counts.sum(1)]
    blocks = []
    for m, row in enumerate(counts):
        noises[m] = noises[m] if correlated else np.diag(np.diag(noises[m]))
        averaging = (np.flatnonzero(row)[:, None] == stimulus[run == m]) / row[row > 0, None]
        blocks.append(averaging @ noises[m] @ averaging.T)
    errors, v = TrialErrors.of(counts, blocks), trial_covariance(stimulus, run, block_diag(*noises))
    assert_allclose(null_covariance(errors).dense(), v, atol=1e-10)
    cells = (rng.random(len(v)) < 0.8) | (np.arange(len(v)) < 2)
    vector = rng.normal(size=(1, len(v))) * cells
    expected = np.linalg.solve(v[np.ix_(cells, cells)], vector[0, cells])
    assert_allclose(null_covariance(errors).solve_block(cells, vector)[0, cells], expected, 1e-6)
    assert_allclose(Whitener(errors, cells).solve(vector[:, cells])[0], expected, 1e-6)
    kept = np.arange(size) != rng.integers(size)
    fewer, within = errors.reindex(np.flatnonzero(kept)), pairs_within(kept)
    assert_allclose(null_covariance(fewer).dense(), v[np.ix_(within, within)], atol=1e-10)


def test_the_estimate_is_unbiased_and_v_is_its_covariance(rng):
    counts = rng.permuted(np.tile([2, 1, 1, 0, 0, 0], (30, 1)), axis=1).T
    errors = TrialErrors.of(counts, [np.diag(1 / row[row > 0]) for row in counts])
    truth, weights = rng.normal(size=(30, 10)), errors.row_counts[:, None]
    noise = rng.normal(size=(1500, 90, 10)) / np.sqrt(weights)

    def estimates(rows):
        return paired_trial_distances(rows - (rows * weights).sum(1, keepdims=True) / 120, errors)

    found = estimates(100 + truth[errors.row_conditions] + noise)
    assert np.abs(ttest_1samp(found - pdist(truth, "sqeuclidean"), 0).statistic).max() < 4.5
    root = np.linalg.inv(np.linalg.cholesky(null_covariance(errors).dense()))
    assert (estimates(noise) @ root.T).var() * 6 * 5 / 2 / 10 == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(
    ("options", "n_showings", "origin"),
    [
        ("--noise none", 3, "none"),
        ("--noise univariate --remove-mean", 3, "trials"),
        ("--noise univariate", 6, "repeats"),
        ("--noise multivariate", 6, "repeats"),
        ("--noise multivariate --shrinkage auto", 3, "repeats"),
        ("--noise multivariate", 3, "residuals"),
    ],
)
def test_every_noise_option_averages_0_on_pure_noise(wuc, rng, options, n_showings, origin):
    stimulus, run = scatter(rng, 52, 8, n_showings)
    shape, mixing = (200, 8, 1), rng.normal(size=(8, 8))
    noise = (rng.normal(size=(len(run), 200, 8)) + rng.normal(size=(8, 200, 8))[run]) @ mixing
    residuals = rng.normal(size=(8, 50, 200, 8)) @ mixing if origin == "residuals" else None
    source = write_trial_images(noise + 20 * rng.random((200, 8)), stimulus, run, shape, residuals)
    save("atlas.nii", np.repeat(np.arange(1, 201), 8).reshape(shape).astype(np.int16))
    wuc("rdm", source, TRIALS, options, "--atlas atlas.nii -o r.npz")
    (rdms,) = wuc_cli.read_rdms("r.npz")
    assert rdms.provenance["settings"]["noise_from"] == origin
    assert abs(ttest_1samp(rdms.distances.mean(1), 0).statistic) < 3


@pytest.mark.parametrize("name", ["r.npz", "r.tsv", "r.h5"])
def test_compare_and_fit_use_the_stored_v(wuc, rng, design, patterns, name):
    wuc("rdm", write_trials("p.npz", patterns, *design), TRIALS, "-o", name)
    models = [random_model(9, rng) for _ in range(2)]
    models[0][3] = np.nan
    files = [write_square(f"m{n}.tsv", model, letters(9)) for n, model in enumerate(models)]
    data, v = paired_trials(patterns, *design), trial_covariance(*design)
    scores = wuc("compare", name, "-m", files)
    assert_allclose(scores.numbers("wuc"), [textbook.whitened_cosine(data, m, v) for m in models])
    partial = [textbook.partial_cosine(data, model, v) for model in models]
    assert_allclose(scores.numbers("wuc_partial"), partial)
    solved = np.linalg.solve(v, models[1])
    weight = wuc("fit", name, "-m m1.tsv --cv none").numbers("weight")
    assert_allclose(weight, data @ solved / (models[1] @ solved))


def test_a_group_has_each_subject_s_own_v(wuc, rng):
    model, expected = random_model(9, rng), []
    for subject in range(3):
        design, patterns = scatter(rng, 9, 6), rng.normal(size=(27, 12))
        wuc("rdm", write_trials("p.npz", patterns, *design), TRIALS, f"-o sub-{subject}.npz")
        data, v = paired_trials(patterns, *design), trial_covariance(*design)
        expected.append(textbook.whitened_cosine(data, model, v))
    found = wuc("group sub-*.npz -m", write_square("m.tsv", model, letters(9)))
    assert_allclose(found.numbers("mean"), np.mean(expected))


def test_v_follows_the_designs(wuc, rng, design, patterns):
    (stimulus, run), noises = design, []
    source = write_trial_images(patterns, *design, SHAPE)
    for m in range(6):
        matrix = rng.random((25, (run == m).sum()))
        write_rows(f"run-{m + 1}_design.tsv", [[f"c{i}" for i in stimulus[run == m]], *matrix])
        noises.append(np.linalg.inv(matrix.T @ matrix))
    wuc("rdm", source, "--design run-*_design.tsv", TRIALS, "-o r.tsv")
    model, v = random_model(9, rng), trial_covariance(*design, block_diag(*noises))
    found = wuc("compare r.tsv -m", write_square("m.tsv", model, letters(9))).numbers("wuc")
    assert_allclose(found, textbook.whitened_cosine(paired_trials(patterns, *design), model, v))
    assert json.loads(Path("r.json").read_text())["format_version"] == 2


def test_permutations_allow_for_noisier_stimuli(wuc, rng):
    stimulus, run = scatter(rng, 12, 6)
    noise = rng.normal(size=(36, 150, 60)) * np.where(stimulus < 2, 2, 1)[:, None, None]
    save("atlas.nii", np.repeat(np.arange(1, 151), 60).reshape(150, 60, 1).astype(np.int16))
    source = write_trial_images(noise, stimulus, run, (150, 60, 1))
    assert "not as the assumed" in wuc("rdm", source, TRIALS, "--atlas atlas.nii -o r.npz").err
    model = write_square("m.tsv", np.append(0, np.ones(65)), letters(12))
    p = wuc("compare r.npz --method wuc-partial --permutations 99 -m", model).numbers(
        "wuc_partial_p"
    )
    assert (p <= 0.05).mean() < 0.11


def test_it_is_suggested_where_many_distances_are_missing(wuc, design, patterns, study):
    assert "Add --pairing trials" in wuc("rdm", write_trials("p.npz", patterns, *design)).err
    assert "--pairing" not in wuc("rdm", study.arguments).err
    write_trials("apart.npz", patterns[:6], np.array([0, 1, 1, 2, 2, 0]), np.repeat([0, 1, 2], 2))
    wuc.refuses("rdm apart.npz", saying="--pairing trials")
    assert np.isfinite(wuc("rdm apart.npz", TRIALS).numbers()).all()


def test_a_stimulus_in_one_run_has_no_distances(wuc, design, patterns):
    stimulus = np.where(np.arange(27) == 0, 9, design[0])
    found = wuc("rdm", write_trials("p.npz", patterns, stimulus, design[1]), TRIALS)
    assert "must appear in two runs: c9" in found.err
    assert all(("c9" in row.values()) == (row["distance"] == "n/a") for row in found.rows)
    write_trials("once.npz", patterns, np.arange(27), design[1])
    wuc.refuses("rdm once.npz", TRIALS, saying="--distance correlation")


def test_what_it_cannot_do_is_refused(wuc, rng):
    stimulus, run = np.tile(np.arange(6), 2), np.repeat(np.arange(4), 3)
    write_trials("p.npz", rng.normal(size=(12, 9)), stimulus, run)
    for option in ("--estimator biased", "--weighting precision", "--sigma-k data", "--stats"):
        wuc.refuses("rdm p.npz", TRIALS, option, saying=[option, TRIALS])
    wuc.refuses("rdm p.npz --noise multivariate", TRIALS, saying="--noise univariate")
    wuc("rdm p.npz", TRIALS, "-o r.npz")
    model = write_square("m.tsv", random_model(6, rng), letters(6))
    wuc.refuses("compare r.npz --method pcm -m", model, saying=["pcm", TRIALS])
    with np.load("r.npz") as stored:
        np.savez("cut.npz", **{key: stored[key] for key in stored if key != "trial_counts"})
    wuc.refuses("compare cut.npz -m m.tsv", saying="trial_counts")
