"""`wuc compare`, `wuc fit`, `wuc model`, and non-linear fits."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.spatial.distance import pdist, squareform

from tests.support import textbook
from tests.support.studies import letters, random_model, write_patterns, write_rows, write_square
from wuc_cli import fit_nonlinear, read_rdms

NAMES = letters(6)


@pytest.fixture
def data(wuc, rng):
    """The distances in r.npz and r.tsv, and their V."""
    sigma_k = textbook.random_covariance(6, rng)
    write_patterns("p.npz", rng.normal(size=(4, 6, 20)) + rng.normal(size=(6, 20)))
    wuc("rdm p.npz --sigma-k", write_square("s.tsv", sigma_k, NAMES), "-o r.npz r.tsv")
    return np.load("r.npz")["distances"][0], textbook.dense_v(sigma_k)


def test_default_columns_and_matching_by_name(wuc, data, rng):
    (distances, v), model, order = data, random_model(6, rng), rng.permutation(6)
    write_square("m.tsv", squareform(model)[np.ix_(order, order)], [NAMES[i] for i in order])
    found = wuc("compare r.npz --model m.tsv")
    assert list(found.rows[0]) == [
        "rdm",
        "region",
        "model",
        "wuc",
        "whitened_pearson",
        "wuc_vs_equal",
        "wuc_partial",
    ]
    score, equal = (textbook.whitened_cosine(distances, m, v) for m in (model, np.ones(15)))
    assert_allclose(
        [found.numbers("wuc")[0], found.numbers("wuc_vs_equal")[0]], [score, score - equal]
    )
    np.save("plain.npy", np.sqrt(model))
    found = wuc("compare r.npz --model plain.npy --square-model")
    assert_allclose(found.numbers("wuc"), score)
    assert "follow the data's order" in found.err


def test_data_and_model_each_miss_a_cell(wuc, data, rng):
    (distances, v), model = data, random_model(6, rng)
    lines = Path("r.tsv").read_text().splitlines()
    Path("r.tsv").write_text("\n".join([lines[0], *lines[:1:-1]]))
    distances[0] = model[7] = np.nan
    found = wuc("compare r.tsv --model", write_square("m.tsv", model, NAMES))
    assert_allclose(found.numbers("wuc"), textbook.whitened_cosine(distances, model, v))
    assert "was changed" in found.err


def test_a_table_without_its_sidecar_warns(wuc, data):
    Path("r.json").unlink()
    assert "warning: r.tsv: no Σ_K" in wuc("compare r.tsv --model r.npz").err


def test_undefined_scores_are_not_zero(wuc, data):
    write_square("equal.tsv", np.full(15, 0.1), NAMES)
    write_square("zero.tsv", np.zeros(15), NAMES)
    found = wuc(
        "compare r.npz zero.tsv --model equal.tsv --method wuc whitened-pearson pearson "
        "spearman tau-b tau-a rho-a"
    )
    assert [list(row.values())[3:].count("n/a") for row in found.rows] == [6, 7]


@pytest.mark.parametrize(
    ("matrix", "names", "options", "saying"),
    [
        (np.eye(6) * 0.5 + 0.5, NAMES, "", "similarity"),
        (squareform(np.arange(1.0, 16)) + np.eye(6, k=1), NAMES, "", "not symmetric"),
        (np.zeros(15), NAMES, "", "all zero"),
        (np.full(15, np.inf), NAMES, "", "finite"),
        (np.ones(15), [*NAMES[:5], "dog"], "", ["Only in the data: c5", "Only in the model: dog"]),
        (np.ones(21), [*NAMES, "dog"], "", ["dog", "--select"]),
        (np.ones(15), [*NAMES[:5], "c0"], "", "more than once"),
        (-np.ones(15), NAMES, "--square-model", "negative"),
        (np.r_[50, np.ones(14)], NAMES, "--method pcm", "not a valid squared-distance matrix"),
    ],
)
def test_bad_models(wuc, data, matrix, names, options, saying):
    write_square("m.tsv", matrix, names)
    wuc.refuses("compare r.npz --model m.tsv", options, saying=["m.tsv", *np.atleast_1d(saying)])


def test_conditions_left_out_of_the_rdm_may_stay_in_the_model(wuc, data, rng):
    write_square("m.tsv", random_model(6, rng), NAMES)
    wuc("rdm p.npz --sigma-k s.tsv --select c0 c2 c3 c5 -o part.npz")
    part = wuc("compare part.npz --model m.tsv").numbers("wuc")
    assert_allclose(wuc("compare r.npz --model m.tsv --select c0 c2 c3 c5").numbers("wuc"), part)


def test_files_of_one_name_are_told_apart(wuc, data):
    for folder in ("a", "b"):
        wuc(f"rdm p.npz -o {folder}/rdm.npz")
    assert [row["rdm"] for row in wuc("compare */rdm.npz -m r.npz").rows] == ["a/rdm", "b/rdm"]


def test_controls_are_partialled_out_in_the_whitened_space(wuc, data, rng):
    (distances, v), model, control = data, random_model(6, rng), random_model(6, rng)
    solved = np.linalg.solve(v, control)
    rest = [each - control * (each @ solved) / (control @ solved) for each in (distances, model)]
    files = [write_square("m.tsv", model, NAMES), write_square("c.tsv", control, NAMES)]
    found = wuc("compare r.npz --model", files, "--control c.tsv")
    assert_allclose(found.numbers("wuc"), [textbook.whitened_cosine(*rest, v), np.nan])
    wuc.refuses("compare r.npz --model m.tsv --control c.tsv --method tau-a", saying="tau-a")


def test_permutations_are_exhaustive_where_few(wuc, data):
    (distances, v), model = data, pdist(np.array([[0], [0], [0], [1], [1], [2]]))
    orders = permutations(range(6))
    scores = [
        textbook.whitened_cosine(distances, squareform(squareform(model)[np.ix_(o, o)]), v)
        for o in orders
    ]
    found = wuc("compare r.npz --model", write_square("m.tsv", model, NAMES), "--permutations 1000")
    assert_allclose(found.numbers("wuc_p"), np.mean(np.array(scores) >= scores[0] - 1e-12))
    assert "exchangeable" in found.err
    sampled = {
        wuc("compare r.npz --model m.tsv --permutations 200 --seed", seed).out for seed in (1, 1, 2)
    }
    assert len(sampled) == 2


@pytest.mark.parametrize("options", ["", "--allow-negative", "--allow-negative --ridge 0.3"])
def test_weights_equal_generalised_least_squares(wuc, data, rng, options):
    (distances, v), components = data, np.array([random_model(6, rng, 1) for _ in range(5)])
    np.save("parts.npy", components)
    root = np.linalg.cholesky(np.linalg.inv(v)).T
    x, y = root @ components.T, root @ distances
    gram = x.T @ x + ("ridge" in options) * 0.3 * np.diag((x**2).sum(0))
    expected = np.linalg.solve(gram, x.T @ y) if options else nnls(x, y)[0]
    assert_allclose(
        wuc("fit r.npz --model parts.npy", options).numbers("weight"), expected, atol=1e-8
    )


def test_collinear_components_are_named(wuc, data, rng):
    a, b, c = (random_model(6, rng) for _ in range(3))
    files = [
        write_square(f"{n}.tsv", m, NAMES) for n, m in zip("abcd", (a, b, c, a + b), strict=True)
    ]
    wuc.refuses(
        "fit r.npz --model", files, saying="a.tsv, b.tsv, d.tsv: these components are collinear"
    )
    assert np.isfinite(wuc("fit r.npz --model", files, "--ridge 0.1").numbers("weight")).all()
    wuc.refuses("fit r.npz --model a.tsv --cv subjects", saying="at least 2 subjects")


@pytest.mark.parametrize("cv", ["subjects", "conditions"])
def test_a_model_that_only_correlates_contributes_nothing(wuc, rng, cv):
    a = random_model(12, rng)
    write_square("a.tsv", a, letters(12))
    write_square("b.tsv", a + 0.7 * random_model(12, rng), letters(12))
    wuc("simulate --model a.tsv --subjects 8 --runs 4 --time-points 0 --signal 3 -o study")
    for n in range(1, 9):
        wuc(
            f"rdm study/sub-0{n} --atlas study/atlas.nii.gz --labels study/atlas.tsv -o sub-{n}.npz"
        )
    own = (
        wuc("fit sub-*.npz --model a.tsv b.tsv --cv", cv)
        .numbers("contribution")
        .reshape(8, 2, 2)[:, 0]
        .mean(0)
    )
    assert own[0] > 0.03
    assert abs(own[1]) < 0.01
    plain, partial = (
        wuc("compare sub-*.npz --model b.tsv", more).numbers("wuc")[::2]
        for more in ("", "--control a.tsv")
    )
    assert plain.mean() > 0.7
    assert abs(partial.mean()) < 0.12


def test_conditions_that_merely_differ_credit_no_component(wuc, rng):
    np.save("parts.npy", [random_model(12, rng) for _ in range(2)])
    np.save("data.npy", [pdist(rng.normal(size=(12, 60)), "sqeuclidean") for _ in range(12)])
    found = wuc("fit data.npy --model parts.npy")
    assert found.numbers("wuc_cv").mean() > 0.5
    assert np.abs(found.numbers("contribution").reshape(12, 2).mean(0)).max() < 0.005


@pytest.mark.parametrize("cv", ["subjects", "conditions"])
def test_fitted_scores_are_not_the_training_fit(wuc, rng, cv):
    np.save("parts.npy", [random_model(12, rng, 1) for _ in range(8)])
    noise = [textbook.crossnobis(rng.normal(size=(2, 12, 30))) for _ in range(40)]
    scores = wuc(
        "fit",
        [np.save("noise.npy", noise) or "noise.npy"],
        "--model parts.npy --allow-negative --cv",
        cv,
    )
    assert abs(scores.numbers("wuc_cv").mean()) < 0.08  # the training fit would average 0.33


def test_a_tuning_width_is_recovered(wuc):
    def tuning(conditions, width):
        angles = np.radians([float(name) for name in conditions])
        return 2 - 2 * np.exp((np.cos(angles[:, None] - angles) - 1) / width**2)

    angles = [str(angle) for angle in range(0, 360, 30)]
    write_square("true.tsv", tuning(angles, 0.7), angles)
    wuc("simulate --model true.tsv --subjects 3 --signal 8 --time-points 0 -o study")
    for n in (1, 2, 3):
        wuc(f"rdm study/sub-0{n} --atlas study/atlas.nii.gz -o sub-{n}.npz")
    fits = fit_nonlinear("sub-*.npz", tuning, {"width": 1.5}, {"width": (0.05, 5)}).records()[:3]
    assert_allclose([row["width"] for row in fits], 0.7, atol=0.05)
    assert min(row["wuc_cv"] for row in fits) > 0.95


def test_models_from_features_and_categories(wuc, rng):
    features = rng.normal(size=(4, 3))
    rows = [
        [name, kind, *values]
        for name, kind, values in zip(["NA", "01", "1e3", "=x"], "aab ", features, strict=True)
    ]
    write_rows("t.csv", [["Condition", "kind", "f1", "f2", "f3"], *rows], ",")
    wuc("model t.csv --features -o f.tsv")
    wuc("model t.csv --categories kind -o c.tsv")
    wuc("model t.csv --features --columns f1 f3 --standardise -o s.npz")
    built = read_rdms(["f.tsv", "c.tsv", "s.npz"])
    assert {model.conditions for model in built} == {("NA", "01", "1e3", "=x")}
    assert_allclose(built[0].distances[0], pdist(features, "sqeuclidean"))
    assert_allclose(built[1].distances[0], [0, 1, np.nan, 1, np.nan, np.nan])
    assert_allclose(
        built[2].distances[0], pdist((features / features.std(0))[:, ::2], "sqeuclidean")
    )
    np.save("layer.npy", features.reshape(4, 3, 1))
    wuc("model layer.npy --features --conditions", write_rows("names.txt", "wxyz"), "-o layer.tsv")
    assert_allclose(read_rdms("layer.tsv")[0].distances, built[0].distances)
    wuc.refuses("model t.csv --categories colour", saying=["'colour'", "kind"])
