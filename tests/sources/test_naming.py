"""--rename, and the order of the conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import textbook
from wuc_cli import Source, compute_rdms

TRIALS = ["face_1", "house_1", "face_2", "cat", "house_2"]


@pytest.fixture
def trials(rng):
    patterns = rng.normal(size=(3, 5, 20))
    runs = np.repeat([1, 2, 3], 5)
    np.savez("t.npz", patterns=np.vstack(patterns), run=runs, condition=TRIALS * 3)
    return np.stack([patterns[:, rows].mean(1) for rows in ([0, 2], [1, 4], [3])], 1)


@pytest.mark.parametrize("rules", [["face_*=face", "house_?=house"], ["*_[0-9]=*"], "*_*=*"])
def test_conditions_that_get_one_name_are_its_trials(trials, rules):
    rdms = compute_rdms(Source("t.npz", rename=rules))
    assert rdms.conditions == ("face", "house", "cat")
    assert_allclose(rdms.distances[0], textbook.crossnobis(trials))
    assert_allclose(rdms.sigma_k, np.diag([0.5, 0.5, 1]))


@pytest.mark.parametrize("chosen", ["face cat", "face_* cat"])
def test_select_takes_the_new_names_or_the_old(wuc, trials, chosen):
    result = wuc("rdm t.npz --rename face_*=face *_*=other --select", chosen)
    assert_allclose(result.numbers(), textbook.crossnobis(trials[:, [0, 2]]))
    assert "Left out by --select: other." in result.err


@pytest.mark.parametrize(
    ("rule", "saying"),
    [
        ("face", "PATTERN=NAME"),
        ("face_1=", "PATTERN=NAME"),
        ("cat=*", "PATTERN=NAME"),
        ("dog*=dog", "no condition 'dog*'"),
    ],
)
def test_rules_that_cannot_apply(wuc, trials, rule, saying):
    wuc.refuses("rdm t.npz --rename", rule, saying=saying)


@pytest.mark.parametrize(
    ("runs", "origin"),
    [
        ("cab cab cab", "source"),
        ("cab cb ab", "source"),
        ("ccaabb ccabb", "source"),
        ("cabcab cabca", "source"),
        ("cab bca", "timing"),
        ("cacbab cacbab", "timing"),
    ],
)
def test_an_order_that_follows_the_timing_is_recorded(rng, runs, origin):
    labels, names = zip(*((r, c) for r, run in enumerate(runs.split()) for c in run), strict=True)
    np.savez("t.npz", patterns=rng.normal(size=(len(names), 5)), run=labels, condition=names)
    assert compute_rdms("t.npz").provenance["settings"]["order_from"] == origin
