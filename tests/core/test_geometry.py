"""The Bures and Riemannian measures, against rsatoolbox."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rsatoolbox.rdm import RDMs, compare
from scipy.linalg import sqrtm
from scipy.spatial.distance import pdist

from tests.support.studies import letters, random_model, write_square
from wuc_cli.core.comparison.geometry import bures_similarity

METHODS = ("bures", "bures_metric", "neg_riem_dist")


def theirs(models, data, method):
    return compare(RDMs(np.atleast_2d(models)), RDMs(np.atleast_2d(data)), method)[:, 0]


@pytest.mark.parametrize("size", [4, 9, 20])
def test_scores_are_rsatoolbox_s(wuc, rng, size):
    features = rng.normal(size=(size, 3))
    data = pdist(np.hstack([features, 0.3 * rng.normal(size=(size, 40))]), "sqeuclidean")
    models = np.array(
        [pdist(features) ** 2, random_model(size, rng, 30), random_model(size, rng, 1)]
    )
    files = [write_square(f"m{n}.tsv", model, letters(size)) for n, model in enumerate(models)]
    found = wuc(
        "compare", write_square("d.tsv", data, letters(size)), "-m", files, "--method", *METHODS
    )
    for method in METHODS[:2]:
        assert_allclose(found.numbers(method), theirs(models, data, method), 1e-6)
    # Their simplex search stops a little short of the optimum.
    lead = found.numbers("neg_riem_dist") - theirs(models, data, "neg_riem_dist")
    assert ((lead > -1e-8) & (lead < 1e-3)).all()


def test_the_similarity_is_the_fidelity_of_the_second_moments(rng):
    one, other = (points - points.mean(0) for points in rng.normal(size=(2, 7, 4)))
    fidelity = np.trace(sqrtm(one.T @ other @ other.T @ one)).real
    found = bures_similarity(pdist(one)[None] ** 2, pdist(other)[None] ** 2)
    assert_allclose(found, fidelity / np.linalg.norm(one) / np.linalg.norm(other))


def test_crossvalidated_distances_get_a_warning(wuc, rng):
    betas = rng.normal(size=(2, 12, 6)) + 0.7 * rng.normal(size=(12, 6))
    np.savez(
        "p.npz", patterns=np.vstack(betas), run=np.repeat([1, 2], 12), condition=letters(12) * 2
    )
    data, model = wuc("rdm p.npz").numbers(), random_model(12, rng)
    wuc("rdm p.npz -o r.npz")
    found = wuc("compare r.npz -m", write_square("m.tsv", model, letters(12)), "--method", *METHODS)
    assert "--estimator biased" in found.err
    assert_allclose(found.numbers("bures"), theirs(model, data, "bures"), 1e-6)
    assert np.isnan(found.numbers("neg_riem_dist")).all()


def test_single_missing_cells_leave_no_score(wuc, rng):
    data, model = random_model(6, rng, 9), random_model(6, rng)
    write_square("d.tsv", data, letters(6))
    write_square(
        "cells.tsv", np.where(np.isin(range(15), [0, 6, 10, 13, 14]), np.nan, model), letters(6)
    )
    write_square("condition.tsv", np.where(np.arange(15) < 5, np.nan, model), letters(6))
    found = wuc("compare d.tsv -m cells.tsv condition.tsv --method bures").numbers("bures")
    assert_allclose(found, [np.nan, *theirs(model[5:], data[5:], "bures")], 1e-6)
    wuc.refuses(
        "compare d.tsv -m cells.tsv --method bures-metric --permutations 9", saying="metric"
    )


@pytest.mark.parametrize("method", ["bures", "neg_riem_dist"])
def test_a_group_is_scored_against_models_and_the_other_subjects(wuc, rng, method):
    subjects, model = np.array([random_model(6, rng, 20) for _ in range(3)]), random_model(6, rng)
    files = [write_square(f"sub-{n}.tsv", data, letters(6)) for n, data in enumerate(subjects)]
    arguments = "group", files, "-m", write_square("m.tsv", model, letters(6))
    found = wuc(*arguments, "--method", method)
    units = subjects / np.linalg.norm(subjects, axis=1, keepdims=True)
    for column, predictions in {"mean": [model] * 3, "ceiling_lower": units.sum(0) - units}.items():
        expected = [theirs(*pair, method) for pair in zip(predictions, subjects, strict=True)]
        assert_allclose(found.numbers(column), np.mean(expected), atol=1e-3)
    wuc.refuses(*arguments, "--method", method, "--test bootstrap-both", saying="all pairs")
    wuc.refuses(*arguments, "--method bures-metric", saying="--method bures.")
