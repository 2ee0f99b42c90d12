"""`wuc group`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist, squareform

from tests.conftest import numbers, read_tsv
from tests.support import textbook
from tests.support.studies import letters, random_model, write_patterns, write_square
from wuc_cli import GroupSettings, RdmSet, compare_group
from wuc_cli.core.comparison.fitting import FitSettings
from wuc_cli.core.comparison.measures import MEASURES
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.inference.panel import LOWER_CEILING, Panel
from wuc_cli.core.inference.subject_means import adjusted
from wuc_cli.core.pairs import reindex_pairs

GROUP = "group sub-*.npz --model a.tsv b.tsv"


@pytest.fixture
def subjects(wuc, rng):
    """Seven subjects with their own Σ_K and order of conditions; their scores.

    These are the WUC of a, b and equal distances, and the partial WUC of a and b.
    """
    features, scores = rng.normal(size=(6, 3)), []
    models = [pdist(features, "sqeuclidean"), random_model(6, rng)]
    for name, model in zip("ab", models, strict=True):
        write_square(f"{name}.tsv", model, letters(6))
    for subject in range(7):
        betas = 0.2 * features @ rng.normal(size=(3, 30)) + rng.normal(size=(4, 6, 30))
        sigma_k, order = textbook.random_covariance(6, rng), rng.permutation(6)
        write_patterns(f"p{subject}.npz", betas[:, order], [f"c{c}" for c in order])
        wuc(
            f"rdm p{subject}.npz --sigma-k",
            write_square("s.tsv", sigma_k, letters(6)),
            f"-o sub-{subject}.npz",
        )
        distances, v = textbook.crossnobis(betas), textbook.dense_v(sigma_k)
        scores.append([textbook.whitened_cosine(distances, m, v) for m in (*models, np.ones(15))])
        scores[-1] += [textbook.partial_cosine(distances, m, v) for m in models]
    return np.array(scores)


def flips(values, alternative):
    return stats.permutation_test(
        [values], np.mean, permutation_type="samples", alternative=alternative
    )


@pytest.mark.parametrize(
    ("test", "oracle"),
    [
        ("t", lambda x, side: stats.ttest_1samp(x, 0, alternative=side)),
        ("wilcoxon", lambda x, side: stats.wilcoxon(x, alternative=side)),
        ("sign-flip", flips),
    ],
)
def test_each_subject_has_their_own_v_and_tests_equal_scipys(wuc, subjects, test, oracle):
    wuc(GROUP, "-o g --test", test)
    models, (pair,) = read_tsv("g/models.tsv"), read_tsv("g/pairs.tsv")
    a, b, equal, *partial = subjects.T
    assert list(models[0])[:7] == [
        "region",
        "model",
        "mean",
        "sem",
        "p",
        "ceiling_lower",
        "ceiling_upper",
    ]
    assert " ".join(pair) == "region model_a model_b difference t p p_adjusted df ci_lower ci_upper"
    assert_allclose(
        [numbers(models, "mean"), numbers(models, "sem")],
        [[a.mean(), b.mean()], stats.sem([a, b], 1)],
    )
    assert_allclose(numbers(models, "p"), [oracle(x, "greater").pvalue for x in (a, b)])
    assert_allclose(
        numbers(models, "p_vs_equal"), [oracle(x - equal, "greater").pvalue for x in (a, b)]
    )
    assert_allclose(numbers(models, "mean_partial"), np.mean(partial, 1))
    assert_allclose(numbers(models, "p_partial"), [oracle(x, "greater").pvalue for x in partial])
    for name in ("p", "p_partial", "p_vs_equal", "p_vs_ceiling"):
        holm = adjusted(numbers(models, name), "holm")
        assert_allclose(numbers(models, f"{name}_adjusted"), holm)
    for row, values in zip([*models, pair], (a, b, a - b), strict=True):
        expected = stats.ttest_1samp(values, 0)
        assert_allclose(
            [float(row[name]) for name in ("t", "df", "ci_lower", "ci_upper")],
            [expected.statistic, expected.df, *expected.confidence_interval()],
        )
    assert_allclose(float(pair["p"]), oracle(a - b, "two-sided").pvalue)
    assert float(models[0]["ceiling_lower"]) < float(models[0]["ceiling_upper"])


def test_corrections(rng):
    p = rng.random(12) ** 3
    assert_allclose(
        adjusted(np.append(p, np.nan), "fdr"), [*stats.false_discovery_control(p), np.nan]
    )
    assert_allclose(adjusted(np.array([0.04, 0.01, 0.03, 0.6]), "holm"), [0.09, 0.04, 0.09, 0.6])


def test_subjects_who_lack_a_condition_or_a_region(wuc, subjects):
    before = wuc(GROUP).numbers("mean")
    with np.load("p0.npz") as data:
        np.savez(
            "p0.npz", **{key: values[data["condition"] != "c2"] for key, values in data.items()}
        )
    wuc("rdm p0.npz -o sub-0.npz")
    found = wuc(GROUP)
    assert "sub-0.npz: lacks c2" in found.err
    assert_allclose(
        found.numbers("mean"),
        wuc("compare sub-*.npz -m a.tsv b.tsv").numbers("wuc").reshape(7, 2).mean(0),
    )
    assert_allclose(found.numbers("mean"), before, atol=0.1)
    assert np.isfinite(found.numbers("ceiling_lower")).all()
    with np.load("sub-1.npz") as data:
        np.savez("sub-1.npz", **{**data, "regions": ["other"]})
    found = wuc(GROUP, "-o g")
    assert "sub-1: no distances in all, which is tested on the other 6" in found.err
    assert [(row["n"], row["mean"] == "n/a") for row in read_tsv("g/models.tsv")] == [
        ("6", False)
    ] * 2 + [("1", True)] * 2


def test_bootstraps_are_seeded_and_count_degenerate_draws(wuc, subjects):
    options = "--test bootstrap-both --resamples 150 --select c0 c1 c2 c3 c4 --fit a.tsv b.tsv"
    found = wuc(GROUP, options, "--threads 1")
    assert "are degenerate" in found.err
    assert np.isfinite([found.numbers(name) for name in ("p", "p_vs_equal", "p_vs_ceiling")]).all()
    assert (
        found.out == wuc(GROUP, options, "--threads 3").out != wuc(GROUP, options, "--seed 1").out
    )
    assert_allclose(
        wuc(GROUP, "--test bootstrap-subjects --resamples 4000").numbers("sem"),
        wuc(GROUP).numbers("sem"),
        rtol=0.05,
    )


def test_a_test_that_cannot_reach_significance_says_so(wuc, subjects):
    found = wuc("group sub-[0-4].npz --model a.tsv b.tsv --test sign-flip -o g")
    assert "cannot give a corrected p under 0.062" in found.err
    assert "cannot reach significance with 5 subjects" in found.err


def test_group_refuses(wuc, subjects):
    wuc.refuses(
        "group sub-0.npz -m a.tsv --test bootstrap-both -o g",
        saying=["one subject", "--permutations"],
    )
    wuc.refuses(GROUP, "--method pcm", saying="no noise ceiling")
    np.save("bare.npy", np.ones(15))
    wuc.refuses("group sub-*.npz -m bare.npy", saying="differ in their order")


def noise_panel(rng, method="wuc"):
    errors = ErrorStructure.from_sigma_k(np.eye(8))
    data = estimate_distances(rng.normal(size=(5, 2, 8, 20)), errors)
    models = np.array([random_model(8, rng) for _ in range(3)])
    return Panel(
        data, [errors] * 5, models, models, MEASURES[method], FitSettings(allow_negative=True)
    )


def test_a_subject_drawn_twice_is_never_on_both_sides(rng):
    panel = noise_panel(rng)
    twice, once = panel.scores(np.array([[3.0, 1, 0, 1, 0], [1, 1, 0, 1, 0]]))
    assert_allclose(twice[0], once[0])
    v = textbook.dense_v(np.eye(8))
    pool = sum(d / np.sqrt(d @ np.linalg.solve(v, d)) for d in panel.data[[1, 3]])
    assert_allclose(twice[0, LOWER_CEILING], textbook.whitened_cosine(panel.data[0], pool, v))


def test_a_draw_of_conditions_leaves_out_the_pairs_of_copies(rng):
    panel, draw = noise_panel(rng), np.array([0, 0, 2, 3, 3, 3, 6, 7])
    data, model = (
        squareform(each[0])[np.ix_(draw, draw)] + np.where(draw[:, None] == draw, np.nan, 0)
        for each in (panel.data, panel.models)
    )
    expected = textbook.whitened_cosine(
        squareform(data, checks=False), squareform(model, checks=False), textbook.dense_v(np.eye(8))
    )
    assert_allclose(panel.resampled(draw).scores(np.ones((1, 5)))[0, 0, 0], expected)


def null_group(rng, n_regions, size, signal, n_subjects=10):
    """Regions are independent studies. Models a and b mirror each other around the truth."""
    errors, a = ErrorStructure.from_sigma_k(np.eye(size), 3), random_model(size, rng)
    models = [a, reindex_pairs(a, np.arange(size)[::-1])]
    np.save("models.npy", models)
    centring = np.eye(size) - 1 / size
    values, directions = np.linalg.eigh(-centring @ squareform(sum(models)) @ centring)
    factor = signal * directions * np.sqrt(values.clip(0) / values.mean())
    regions, subjects = tuple(f"r{n}" for n in range(n_regions)), []
    for subject in range(n_subjects):
        betas = factor @ rng.normal(size=(n_regions, 1, size, 12)) + rng.normal(
            size=(n_regions, 3, size, 12)
        )
        distances = estimate_distances(betas, errors)
        subjects.append(
            RdmSet(
                name=str(subject),
                conditions=tuple(letters(size)),
                regions=regions,
                distances=distances,
                errors=(errors,) * n_regions,
            )
        )
    return subjects


@pytest.mark.parametrize("test", ["t", "wilcoxon", "sign-flip", "bootstrap-subjects"])
def test_false_positive_rates(rng, test):
    settings = GroupSettings(test=test, resamples=200)
    count = 150 if test == "wilcoxon" else 400  # scipy takes its time
    noise = compare_group(null_group(rng, count, 6, 0), "models.npy", settings, threads=1)
    tied = compare_group(null_group(rng, count, 6, 0.7), "models.npy", settings, threads=1)
    for p in (noise.models.column("p"), noise.models.column("p_partial"), tied.pairs.column("p")):
        assert 0.02 < np.mean(np.array(p) <= 0.05) < 0.08
    for conservative in ("p_vs_equal", "p_vs_ceiling"):
        assert np.mean(np.array(noise.models.column(conservative)) <= 0.05) < 0.08
    assert np.mean(np.array(tied.models.column("p")) <= 0.05) > 0.9


@pytest.mark.parametrize("test", ["bootstrap-conditions", "bootstrap-both"])
def test_bootstraps_over_conditions_do_not_exceed_their_rate(rng, test):
    settings = GroupSettings(test=test, resamples=25)
    found = compare_group(null_group(rng, 80, 10, 0, 5), "models.npy", settings, threads=1)
    p = np.array(
        [*found.models.column("p"), *found.models.column("p_vs_equal"), *found.pairs.column("p")]
    )
    assert np.mean(p <= 0.05) < 0.07
    assert np.mean(p <= 0.4) > 0.15


def test_a_fitted_model_finds_nothing_in_noise(rng):
    found = compare_group(
        null_group(rng, 250, 6, 0, 6), (), components="models.npy", allow_negative=True, threads=1
    )
    assert abs(stats.ttest_1samp(found.models.column("mean"), 0).statistic) < 3
    assert np.mean(np.array(found.models.column("p")) <= 0.05) < 0.075
