"""`{subject}` in the paths of models, controls, masks and atlases."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.conftest import SAMPLE, numbers, read_tsv
from tests.support import textbook
from tests.support.studies import AFFINE, letters, load, random_model, save, write_square
from wuc_cli import compare_rdms, read_rdms
from wuc_cli.formats.subject_paths import Owner, without_subject

NAMES, V, OWN = letters(6), textbook.dense_v(np.eye(6)), "sub-{subject}_ratings.tsv"
LABELS = ("1", "2", "10", "a")


@pytest.fixture
def people(rng):
    """(distances, ratings) of each subject. The ratings list the conditions in their own order."""
    from scipy.spatial.distance import squareform

    pairs = []
    write_square("common.tsv", random_model(6, rng), NAMES)
    for label in LABELS:
        ratings, order = random_model(6, rng), rng.permutation(6)
        square = squareform(ratings)[np.ix_(order, order)]
        write_square(f"sub-{label}_ratings.tsv", square, [NAMES[index] for index in order])
        pairs.append((ratings + 3 * rng.normal(size=15), ratings))
        write_square(f"rdms/sub-{label}.tsv", pairs[-1][0], NAMES)
    return pairs


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("m/sub-{subject}_ratings.tsv", "m/ratings.tsv"),
        ("m/sub-{subject}/vt.nii.gz", "m/vt.nii.gz"),
        ("ratings/sub-{subject}.tsv", "ratings.tsv"),
        ("task-x_sub-{subject}_y.npy", "task-x_y.npy"),
        ("ratings_{subject}.csv", "ratings.csv"),
        ("{subject}.csv", "subject.csv"),
    ],
)
def test_names_drop_the_subject(pattern, name):
    assert without_subject(Path(pattern)) == Path(name)


def test_a_wildcard_takes_no_other_subjects_files(people):
    files = Owner("1", "data").files("sub-{subject}*.tsv", "a model")
    assert files == {Path("sub-1_ratings.tsv"): Path("ratings.tsv")}


def test_each_subject_meets_their_own_model(wuc, people):
    expected = [textbook.whitened_cosine(d, m, V) for d, m in people]
    result = wuc("compare rdms/*.tsv --permutations 50 -m", OWN)
    assert {row["model"] for row in result.rows} == {"ratings"}
    assert "named after" not in result.err
    assert_allclose(result.numbers("wuc"), expected, rtol=1e-5)
    assert_allclose(compare_rdms("rdms/*.tsv", OWN).column("wuc"), expected)
    wuc("group rdms/*.tsv -o out -m common.tsv", OWN)
    partial = [textbook.partial_cosine(d, m, V) for d, m in people]
    rows = read_tsv("out/models.tsv")
    assert [row["model"] for row in rows] == ["common", "ratings"]
    assert_allclose(numbers(rows, "mean")[1], np.mean(expected), rtol=1e-5)
    assert_allclose(
        numbers(rows, "p_partial")[1],
        stats.ttest_1samp(partial, 0, alternative="greater").pvalue,
        rtol=1e-4,
    )
    weights = [d @ np.linalg.solve(V, m) / (m @ np.linalg.solve(V, m)) for d, m in people]
    assert_allclose(wuc("fit rdms/*.tsv -m", OWN).numbers("weight"), weights, rtol=1e-5)
    fitted = wuc("group rdms/*.tsv --test bootstrap-both --resamples 20 --fit", OWN)
    assert_allclose(fitted.numbers("mean"), np.mean(expected), rtol=1e-5)
    wuc("plot rdms/*.tsv --kind models -o figure.svg -m", OWN)
    assert "ratings" in Path("figure.svg").read_text()


def test_each_subject_meets_their_own_control(wuc, people):
    alone = [
        wuc(f"compare rdms/sub-{label}.tsv -m common.tsv --control sub-{label}_ratings.tsv")
        for label in LABELS
    ]
    expected = [result.numbers("wuc_partial")[0] for result in alone]
    together = wuc("compare rdms/*.tsv -m common.tsv --control", OWN)
    assert_allclose(together.numbers("wuc_partial"), expected)
    group = wuc("group rdms/*.tsv -m common.tsv --control", OWN)
    assert_allclose(group.numbers("mean_partial"), np.mean(expected), rtol=1e-5)


def test_a_subject_without_a_model_or_a_label_is_refused(wuc, people):
    Path("sub-10_ratings.tsv").unlink()
    wuc.refuses("group rdms/*.tsv -o out -m", OWN, saying=["sub-10_ratings.tsv", "sub-10 lacks"])
    wuc.refuses("compare common.tsv -m", OWN, saying="whose data common.tsv holds")
    wuc.refuses("simulate -o s -m", OWN, saying="only works in models that meet")


def test_masks_atlases_and_the_searchlight(wuc, study):
    save("rois/sub-07_vt.nii", study.mask.astype(np.uint8), AFFINE)
    write_square("sub-07_ratings.tsv", study.model, study.names)
    mask = "rois/sub-{subject}_vt.nii"
    wuc.refuses("rdm", study.arguments, "--mask", mask, saying="--subject")
    source = f"{study.arguments} --subject 07"
    wuc("rdm", source, "--mask", mask, "-o unnamed.npz")
    (rdms,) = read_rdms("unnamed.npz")
    assert rdms.regions == ("vt",)
    assert_allclose(rdms.distances[0], study.expected(study.mask), rtol=1e-5)
    assert_allclose(wuc("rdm", source, "--atlas", mask).numbers(), rdms.distances[0], rtol=1e-5)
    assert wuc("compare unnamed.npz -m", OWN).rows[0]["model"] == "ratings"
    wuc("searchlight", source, "--radius 1vox --save-rdms s.npz -o a --mask", mask, "-m", OWN)
    wuc("searchlight s.npz -o b -m", OWN)
    fresh, saved = (load(f"{prefix}_model-ratings_stat-z_statmap.nii.gz") for prefix in "ab")
    assert np.array_equal(np.isnan(fresh), ~study.mask)
    assert_allclose(fresh, saved, atol=1e-3)


def test_the_label_comes_from_the_source(wuc):
    Path("sub-02_brain.nii.gz").write_bytes((SAMPLE / "sub-02/mask.nii.gz").read_bytes())
    result = wuc("rdm", SAMPLE / "sub-02", "--mask sub-{subject}_*.nii.gz")
    assert {row["region"] for row in result.rows} == {"brain"}
