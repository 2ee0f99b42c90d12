"""`wuc group` with effects, pairs, sessions and pairs of regions."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist

from tests.conftest import numbers, read_tsv
from tests.support import textbook
from tests.support.studies import letters, random_model, write_rows, write_square
from wuc_cli import RdmSet, compare_group
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.report.pages.group_findings import group_findings

NAMES, V = letters(6), textbook.dense_v(np.eye(6))
MODEL = pdist(np.arange(6)[:, None] < 3)
IS_PATIENT = np.repeat([0.0, 1.0], [9, 8])
GROUP = "group post/*.npz -m model.tsv other.tsv"
EFFECT = f"{GROUP} --participants participants.tsv --effect"


def save_rdms(path, distances, regions=("a", "b")):
    Path(path).parent.mkdir(exist_ok=True)
    names = {"regions": list(regions), "conditions": NAMES}
    np.savez(path, distances=distances, sigma_k=np.eye(6), **names)


def scores(distances, formula=textbook.whitened_cosine):
    return np.apply_along_axis(formula, -1, distances, MODEL, V)


def write_participants(age, changes=()):
    rows = [
        [f"sub-{n:02}", ("control", "patient")[int(is_patient)], age[n], "fm"[n % 2], 2 * age[n]]
        for n, is_patient in enumerate(IS_PATIENT)
    ]
    for (row, column), value in dict(changes).items():
        rows[row][column] = value
    unscanned = ["sub-99", "relative", "n/a", "n/a", "n/a"]
    write_rows(
        "participants.tsv",
        [["participant_id", "group", "age", "sex", "twice"], *rows[::-1], unscanned],
    )


@pytest.fixture
def age(rng):
    age = (40 + 8 * rng.normal(size=17) + 5 * IS_PATIENT).round()
    write_participants(age)
    return age


@pytest.fixture
def sides(rng, age):
    """(post or pre, subjects, regions, pairs). Afterwards, controls have the model in region a."""
    distances = rng.normal(size=(2, 17, 2, 15))
    distances[0, :9, 0] += 6 * MODEL
    write_square("model.tsv", MODEL, NAMES)
    write_square("other.tsv", random_model(6, rng), NAMES)
    for folder, subjects in zip(("post", "pre"), distances, strict=True):
        for subject, rdms in enumerate(subjects):
            save_rdms(f"{folder}/sub-{subject:02}_ses-{folder}.npz", rdms)
    return distances


def of_model(path):
    return [row for row in read_tsv(path) if row["model"] == "model"]


def test_two_groups(wuc, sides):
    said = wuc(EFFECT, "group -o out").err
    rows = of_model("out/effects.tsv")
    assert list(rows[0])[:8] == [
        "region",
        "model",
        "effect",
        "estimate",
        "t",
        "df",
        "p",
        "p_adjusted",
    ]
    assert (rows[0]["effect"], rows[0]["contrast"]) == ("group", "patient - control")
    for kind, formula in (("", textbook.whitened_cosine), ("_partial", textbook.partial_cosine)):
        values = scores(sides[0], formula)
        welch = stats.ttest_ind(values[9:], values[:9], equal_var=False)
        expected = values[9:].mean(0) - values[:9].mean(0), welch.statistic, welch.df, welch.pvalue
        for name, value in zip(("estimate", "t", "df", "p"), expected, strict=True):
            assert_allclose(numbers(rows, name + kind), value, rtol=1e-4)
    assert_allclose(numbers(rows, "p_adjusted")[0], 2 * numbers(rows, "p")[0], rtol=1e-4)
    claim = "In region a, the partial WUC of model is lower in the group patient (n = 8) than"
    assert claim in said
    assert f"p = {4 * welch.pvalue[0]:.3g}".replace("-", "−") in said  # for all regions and models
    assert "In region b, the partial WUC" not in said
    assert "Welch" in Path("out/report.html").read_text("utf-8")
    assert "effects.tsv: is left from an earlier run" in wuc(GROUP, "-o out").err


def test_a_number_with_covariates_and_a_paired_difference(wuc, sides, age):
    result = wuc(EFFECT, "age --covariates group sex --minus pre/*.npz")
    change = scores(sides[0, :, 0]) - scores(sides[1, :, 0])
    expected = textbook.robust_t(change, age, np.c_[IS_PATIENT, np.arange(17) % 2])
    assert_allclose(
        [result.numbers(name)[0] for name in ("estimate", "t", "df")], expected, rtol=1e-4
    )


def test_groups_coded_as_numbers_and_ids_without_zeros(wuc, sides):
    named = wuc(EFFECT, "group")
    write_rows("participants.tsv", [["Participant ID", "group"], *enumerate(IS_PATIENT + 1)])
    coded = wuc(EFFECT, "group")
    assert_allclose(coded.numbers("p"), named.numbers("p"))
    assert "leading zeros" in coded.err


@pytest.mark.parametrize(
    ("changes", "options", "saying"),
    [
        ({(3, 0): "sub-77"}, "group", "has no row for sub-03"),
        ({(3, 0): "sub-04"}, "group", "are both sub-04"),
        ({(2, 2): "n/a"}, "group --covariates age", "age is n/a or empty for sub-02"),
        ({(2, 1): ""}, "group", "group is n/a or empty for sub-02"),
        ({(2, 2): "89+"}, "group --covariates age", "'89+' is not a number"),
        ({(n, 1): "control" for n in range(16)}, "group", "only sub-16 is in the group patient"),
        ({(n, 1): "control" for n in range(17)}, "group", "form 1 group"),
        ({(0, 1): "Control"}, "group", "form 3 groups"),
        ({}, "group --covariates sex age twice", "age and twice are collinear"),
        (
            {(n, 3): "fm"[n > 8] for n in range(17)},
            "group --covariates age sex",
            "group and sex are collinear",
        ),
        ({(n, 3): "f" for n in range(17)}, "group --covariates sex", "is f for every subject"),
        (
            {(n, 3): f"site{'abcdefghijklmnopq'[n]}" for n in range(17)},
            "group --covariates sex",
            "too few",
        ),
        ({}, "group --covariates group", "given twice"),
        ({}, "diagnosis", "has no column 'diagnosis'"),
    ],
)
def test_a_bad_table_is_refused(wuc, sides, age, changes, options, saying):
    write_participants(age, changes)
    wuc.refuses(EFFECT, options, "-o out", saying=["participants.tsv", saying])


def test_options_that_do_not_go_together_are_refused(wuc, sides):
    wuc.refuses(GROUP, "--effect group", saying="Add --participants")
    wuc.refuses(GROUP, "--covariates age", saying="Add --effect")
    wuc.refuses(GROUP, "--minus post/*.npz", saying="both as an RDM and in --minus")
    wuc.refuses(GROUP, "--minus pre/sub-0*.npz", saying="sub-16 is on one side only")
    wuc.refuses(GROUP, "--minus pre/*.npz --fit model.tsv", saying="--fit scores each subject")
    wuc.refuses(GROUP, "--compare-regions a c", saying="Choose from a, b")
    wuc.refuses(GROUP, "--compare-regions a", saying="Give from 2")


def test_minus_pairs_by_subject(wuc, sides):
    reversed_files = sorted(Path("pre").iterdir(), reverse=True)
    wuc(GROUP, "-o out --minus", reversed_files)
    rows, (post, pre) = of_model("out/models.tsv"), scores(sides)
    test = stats.ttest_rel(post, pre)
    assert_allclose(numbers(rows, "t"), test.statistic, rtol=1e-4)
    assert_allclose(numbers(rows, "p_two_sided"), test.pvalue, rtol=1e-4)
    assert_allclose(numbers(rows, "p"), stats.t.sf(test.statistic, 16), rtol=1e-4)
    assert rows[0]["ceiling_lower"] == rows[0]["p_vs_equal"] == "n/a"
    fall = wuc("group pre/*.npz -m model.tsv --minus post/*.npz -o fall").err
    assert "model is lower in the first RDMs" in fall
    assert "explains structure" not in fall + Path("fall/report.html").read_text("utf-8")


@pytest.mark.parametrize("test", ["t", "wilcoxon", "bootstrap-both"])
def test_between_regions_in_those_who_have_both(wuc, sides, test):
    save_rdms("post/sub-00_ses-post.npz", sides[0, 0, :1], ["a"])
    row = wuc(GROUP, f"--compare-regions b a --test {test} --resamples 20").rows[0]
    a, b = scores(sides[0, 1:]).T
    assert (row["region_a"], row["region_b"], row["n"]) == ("b", "a", "16")
    assert_allclose(float(row["difference"]), (b - a).mean(), rtol=1e-4)
    if test == "bootstrap-both":
        assert 0 > float(row["t"]) > stats.ttest_rel(b, a).statistic * 1.5
    else:
        peer = stats.ttest_rel if test == "t" else stats.wilcoxon
        assert_allclose(float(row["p"]), peer(b, a).pvalue, rtol=1e-4)


@pytest.mark.parametrize("flag", ["--pool-sessions", ""])
def test_sessions_never_count_as_subjects(wuc, sides, flag):
    result = wuc("group post/*.npz pre/*.npz -m model.tsv", flag)
    assert result.numbers("n").tolist() == [17, 17]
    assert_allclose(
        result.numbers("t"), stats.ttest_1samp(scores(sides.mean(0)), 0).statistic, rtol=1e-4
    )
    assert ("as --pool-sessions would" in result.err) == (not flag)


def test_one_label_without_sessions_is_pooled_only_on_request(wuc, sides):
    for path in [*Path("post").iterdir(), *Path("pre").iterdir()]:
        path.rename(path.with_name(path.name[:6] + ".npz"))
    both = "group post/*.npz pre/*.npz -m model.tsv"
    assert "add --pool-sessions" in wuc(both).err
    assert "inflates wuc_cv" in wuc(both.replace("group", "fit")).err
    assert wuc(both, "--pool-sessions").numbers("n")[0] == 17
    wuc.refuses(both, "--participants participants.tsv --effect group", saying="independent")
    wuc.refuses("group model.tsv other.tsv -m model.tsv --pool-sessions", saying="whose RDM")


def simulated(rng, name, n_runs, strength, held=slice(None)):
    present = np.zeros((n_runs, 6), bool)
    present[:, held] = True
    errors = ErrorStructure(np.eye(6)[None], present)
    signal = strength * np.sign(np.arange(6) - 2.5)[:, None] * rng.normal(size=40)
    distances = estimate_distances(
        (signal + rng.normal(size=(n_runs, 6, 40))) * present[..., None], errors
    )
    return RdmSet(
        name=name,
        conditions=tuple(NAMES),
        regions=("a",),
        distances=distances[None],
        errors=(errors,),
        provenance={"kind": "rdm", "settings": {"runs": list(range(n_runs))}},
    )


def test_sessions_weigh_by_their_pairs_of_runs(rng):
    write_square("model.tsv", MODEL, NAMES)
    long = [simulated(rng, f"sub-{n}_ses-1", 4, 0.3, slice(5)) for n in range(3)]
    short = [simulated(rng, f"sub-{n}_ses-2", 2, 0.3) for n in range(3)]
    result = compare_group([*long, *short], "model.tsv", pool_sessions=True)
    first, second = long[0].distances[0], short[0].distances[0]
    expected = np.where(np.isnan(first), second, (12 * first + 2 * second) / 14)
    assert_allclose(result.data.subjects[0].distances[0], expected)
    variances = np.diag(result.data.subjects[0].sigma_k)
    assert_allclose(variances / variances[0], [1] * 5 + [7**0.5])


def test_groups_that_differ_only_in_their_runs_get_a_warning(rng, age):
    write_square("model.tsv", MODEL, NAMES)
    subjects = [simulated(rng, f"sub-{n:02}", 2 if n > 8 else 12, 0.2) for n in range(17)]
    result = compare_group(subjects, "model.tsv", participants="participants.tsv", effect="group")
    assert result.effects.column("p_partial")[0] < 0.05
    assert any("the number of runs" in text for text in result.provenance["warnings"])
    assert "Noisier data or a weaker signal may" in " ".join(group_findings(result))


def test_many_regions_of_noise_give_no_finding(rng, age):
    write_square("model.tsv", MODEL, NAMES)
    for subject in range(17):
        save_rdms(f"sub-{subject:02}.npz", rng.normal(size=(80, 15)), letters(80))
    result = compare_group(
        "sub-*.npz",
        "model.tsv",
        participants="participants.tsv",
        effect="group",
        compare_regions="c1*",
    )
    assert min(result.effects.column("p_partial_adjusted")) < 0.05  # within its own region
    assert min(result.regions.column("p_partial")) < 0.05
    assert all(text.startswith("There is no clear evidence") for text in group_findings(result)[:2])
