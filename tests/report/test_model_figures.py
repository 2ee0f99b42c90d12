"""Figures of models' scores: every mark stands for a corrected test."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import wuc_cli
from tests.conftest import SAMPLE
from tests.support.figures import DPI
from tests.support.studies import letters
from wuc_cli.core.results import plain_rdms

NAMES = letters(8)
OVER_ALL = wuc_cli.GroupSettings(correct_over="all")


def study(rng, n_models, strengths, n_subjects=8):
    """Subjects whose regions hold the first model with these strengths, and the models."""
    shapes = [pdist(rng.normal(size=(8, 2)), "sqeuclidean") for _ in range(n_models)]
    models = [plain_rdms(f"model_{n}", NAMES, squareform(d)) for n, d in enumerate(shapes)]
    regions = tuple(f"area_{n}" for n in range(len(strengths)))
    truth = np.outer(strengths, shapes[0]) + 1
    subjects = [
        replace(
            models[0],
            name=f"sub-{n}",
            regions=regions,
            distances=truth + 2 * rng.normal(size=truth.shape),
            errors=models[0].errors * len(regions),
        )
        for n in range(n_subjects)
    ]
    return subjects, models


def named_at(figure, heights):
    """The model whose row lies at each height."""
    rows = [(w, b) for w, b in zip(figure.words, figure.boxes, strict=True) if "model_" in w]
    return [next(word for word, box in rows if box.y0 <= y <= box.y1) for y in heights]


@pytest.mark.parametrize(("width", "strength"), [("60mm", 0.9), ("85mm", 0.9), ("180mm", 0.45)])
def test_stars_and_arrows_are_the_tests_corrected_over_all_regions(drawn, rng, width, strength):
    subjects, models = study(rng, 5, [strength, *np.zeros(19)])
    wuc_cli.plot_rdms(subjects, "f.svg", models, kind="models", regions=["area_0"], width=width)
    figure, result = drawn[0], wuc_cli.compare_group(subjects, models, OVER_ALL)
    figure.check_legible()
    rows = result.models.records()[:5]
    explaining = {row["model"] for row in rows if row["p_partial_adjusted"] <= 0.05}
    uncorrected = {row["model"] for row in rows if row["p_partial"] <= 0.05}
    pairs = {
        (pair["model_a"], pair["model_b"])[:: 1 if pair["difference"] > 0 else -1]
        for pair in result.pairs.records()[:10]
        if pair["p_adjusted"] <= 0.05
    }
    assert 0 < len(pairs) < 10 if strength > 0.5 else explaining < uncorrected
    assert set(named_at(figure, figure.marks("explains")[:, 1])) == explaining != set()
    short = {row["model"] for row in rows if row["p_vs_ceiling_adjusted"] <= 0.05}
    assert set(named_at(figure, figure.marks("short")[:, 1])) == short
    assert short or strength < 0.5
    winners = dict(figure.marks("winner"))
    assert {tuple(named_at(figure, [winners[x], y])) for x, y in figure.marks("loser")} == pairs
    assert "Holm's method for 5 models in 20 regions" in figure.prose


def test_points_and_intervals_stand_at_their_values(drawn, rng):
    subjects, models = study(rng, 1, [0.5])
    wuc_cli.plot_rdms(subjects, "f.svg", models, kind="models")
    figure, result = drawn[0], wuc_cli.compare_group(subjects, models)
    zero, half = (np.mean(figure.box_of(tick).intervalx) for tick in ("0", "0.4"))
    partial = np.array(result.subjects.column("score_partial"))
    assert_allclose(
        0.4 * (figure.marks("subject")[:8, 0] - zero) / (half - zero), partial, atol=2e-3
    )
    row = result.models.records()[0]
    textbook = stats.ttest_1samp(partial, 0).confidence_interval()
    assert_allclose([row["ci_partial_lower"], row["ci_partial_upper"]], textbook)
    interval = figure.figure.findobj(lambda artist: artist.get_gid() == "interval")[0]
    ends = interval.get_transform().transform(interval.get_segments()[0])[:, 0]
    assert_allclose(0.4 * (ends - zero) / (half - zero), textbook, atol=2e-3)
    assert {"noise ceiling", "mean and 95% interval", "one subject"} <= set(figure.words)


def test_400_regions_get_an_overview_on_one_page(drawn, rng):
    subjects, models = study(rng, 2, np.arange(400) >= 370, n_subjects=6)
    wuc_cli.plot_rdms(subjects, "f.svg", models, width="180mm")
    figure, rows = drawn[0], wuc_cli.compare_group(subjects, models, OVER_ALL).models.records()
    figure.check_legible()
    assert figure.figure.bbox.height / DPI * 25.4 < 200
    significant = [row for row in rows if row["p_partial_adjusted"] <= 0.05]
    assert len(figure.marks("marked")) == len(significant) > 10
    count = sum(row["model"] == "model_0" for row in significant)
    assert f"model_0 explains structure in {count} of them" in figure.prose
    listed = {word for word in figure.words if word.startswith("area_")}
    assert len(figure.marks("explains")) == sum(row["region"] in listed for row in significant) > 10


def test_many_models_and_a_region_without_scores_stay_legible(drawn, rng):
    subjects, models = study(rng, 45, [1, np.nan], n_subjects=4)
    wuc_cli.plot_rdms(subjects, "f.svg", models, width="85mm")
    drawn[0].check_legible()
    assert all(part in drawn[0].prose for part in ("best 40 of 45", "No model has a score"))


def test_correlation_distances_get_the_weaker_claim(wuc, drawn):
    for n in range(1, 7):
        wuc("rdm", SAMPLE / f"sub-0{n}", f"--distance correlation -o sub-{n}.npz")
    wuc("plot sub-*.npz --kind models -o f.svg --model", SAMPLE / "models/*.tsv")
    assert "correlates with the distances" in drawn[0].prose
    assert "structure" not in drawn[0].prose


def test_the_power_figure_takes_a_width(wuc):
    arguments = "--signal 0.1 0.3 --simulations 10 --method wuc --plot p.svg --width 85mm"
    wuc("power --model", SAMPLE / "models/*.tsv", arguments)
    width = re.search(r'<svg[^>]* width="([\d.]+)pt"', Path("p.svg").read_text("utf-8"))[1]
    assert float(width) == pytest.approx(85 / 25.4 * 72)
