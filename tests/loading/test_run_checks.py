"""Twin runs, runs in other units, the same order in every run, and files in the wrong place."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat, savemat
from scipy.ndimage import gaussian_filter

from tests.conftest import SAMPLE, read_tsv
from tests.support import packages, textbook
from tests.support.packages import Experiment, volumes
from tests.support.studies import Study, save, save_series, smooth_noise, write_patterns, write_rows
from wuc_cli import compute_rdms
from wuc_cli.loading.checks.same_order import check_order
from wuc_cli.record import Record, recording
from wuc_cli.sources.first_level import Beta, FirstLevel, Run

SAME_ORDER = "the same order in every run"
VERSIONS = {
    "noisier": lambda series, rng: series + rng.normal(size=series.shape),
    "smoothed": lambda series, _: gaussian_filter(series, 1, axes=(1, 2, 3)),
    "without dummy scans": lambda series, _: series[5:],
    "censored": lambda series, _: series * (np.arange(len(series)) % 9 != 2)[:, None, None, None],
}


@pytest.mark.parametrize("shape", [(5, 4, 3), (20, 20, 14)])
@pytest.mark.parametrize("version", VERSIONS)
def test_twins_are_found_by_their_residuals(wuc, rng, version, shape):
    study = Study(shape=shape, n_times=40).write()
    save_series("run-4_residuals.nii", VERSIONS[version](study.residuals[1], rng))
    saying = ["Runs 2 (run-2_betas.nii) and 4 (run-4_betas.nii) are not independent"]
    wuc.refuses("rdm", study.arguments, "--noise none", saying=saying)
    for path in Path().glob("run-4*"):
        path.unlink()
    assert "warning" not in wuc("rdm", study.arguments, "--noise univariate").err


def test_what_all_runs_share_makes_no_twins(wuc, rng):
    study = Study(shape=(8, 8, 4), n_times=60)
    unmodelled = rng.normal(size=(60, 5)) @ smooth_noise(rng, (5,), study.shape).reshape(5, -1)
    study.residuals += 5 * (unmodelled - unmodelled.mean(0)).reshape(-1, *study.shape)
    assert "independent" not in wuc("rdm", study.write().arguments).err


def test_twins_are_found_by_their_betas(wuc, rng):
    betas = rng.normal(size=(3, 4, 50))
    both = np.vstack([betas, betas + 0.3 * rng.normal(size=betas.shape)])
    wuc.refuses("rdm", write_patterns("p.npz", both), saying=["Runs 1 (p.npz) and 4", "3 (p"])
    assert "far more alike" in wuc("rdm", write_patterns("p.npz", both[:4])).err
    wuc.refuses("rdm", write_patterns("p.npz", betas[[0, 1, 0]]), saying="betas are the same")
    assert "the same betas" in wuc("rdm", write_patterns("p.npz", betas[[0, 0]])).err
    clear_signal = betas[0] + 0.05 * rng.normal(size=(4, 4, 50))
    assert "warning" not in wuc("rdm", write_patterns("p.npz", clear_signal)).err


def test_twins_are_found_by_recorded_inputs_unless_the_residuals_differ(wuc):
    experiment = Experiment()
    folder = packages.write_feat(experiment)
    for run, name in enumerate(["a.nii.gz", "b", "a"], 1):
        with (folder / f"run-{run}.feat/design.fsf").open("a") as file:
            file.write(f'set feat_files(1) "/data/{name}"\n')
    assert "warning" not in wuc("rdm", folder).err
    for path in [*folder.glob("*/stats/res4d*"), *folder.glob("*/filtered*")]:
        path.unlink()
    wuc.refuses("rdm", folder, saying=["Runs 1 (", "and 3 (", "recorded the same input"])


def test_two_copies_of_a_model_are_twins(wuc):
    shutil.copytree(packages.write_spm(Experiment(), residuals=False), "other")
    wuc.refuses("rdm spm other", saying="not independent")


def test_twins_are_found_by_their_variance_images(wuc, rng):
    experiment = Experiment()
    experiment.scans[1] = experiment.scans[0] + 0.1 * rng.normal(size=experiment.scans[0].shape)
    experiment.designs[1] = experiment.designs[0]
    experiment.fit(experiment.designs, experiment.scans)
    folder = packages.write_feat(experiment, residuals=False)
    for run, residuals in enumerate(experiment.residuals, 1):
        (folder / f"run-{run}.feat/filtered_func_data.nii.gz").unlink()
        save(folder / f"run-{run}.feat/stats/sigmasquareds.nii.gz", volumes(residuals.var(0)))
    wuc.refuses("rdm", folder, saying="variance images nearly agree")


@pytest.mark.parametrize(
    ("part", "runs", "factor", "saying"),
    [
        ("residuals", 2, 100, "residuals differ in scale from a typical run's in run 3 ("),
        ("residuals", 0, 0.1, "residuals differ in scale from a typical run's in run 1 ("),
        ("betas", 1, 100, "betas differ in scale from a typical run's in run 2 ("),
        ("residuals", slice(None), 100, "as much as these residuals predict"),
    ],
)
def test_runs_in_other_units(wuc, part, runs, factor, saying):
    study = Study()
    getattr(study, part)[runs] *= factor
    assert saying in wuc("rdm", study.write().arguments).err


def test_a_trial_that_censoring_leaves_nearly_empty(wuc, study, rng):
    for run in range(4):
        design = rng.normal(size=(30, 5))
        if run == 1:
            design[2:, 0] *= 1e-3
            study.residuals[run, :2] = 0
        write_rows(f"run-{run + 1}_design.tsv", [study.names, *design])
    result = wuc("rdm", study.write().arguments, "--design run-*_design.tsv")
    assert "treated as missing: face in run 2" in result.err


def fit_haxby(wuc, real, change, runs="1234"):
    for run in runs:
        rows = change(read_tsv(real / f"haxby/bold/run-0{run}_events.tsv"), run)
        write_rows(f"run-{run}_events.tsv", [rows[0], *(row.values() for row in rows)])
    bold = [real / f"haxby/bold/run-0{run}_bold.nii.gz" for run in runs]
    wuc("glm", bold, "--events run-*_events.tsv -o glm --noise-model ols")
    return compute_rdms("glm").provenance


def test_haxby_by_position_and_with_a_placeholder(wuc, real):
    def by_position(rows, _):
        ordered = sorted(rows, key=lambda row: float(row["onset"]))
        names = list(dict.fromkeys(row["trial_type"] for row in ordered))
        return [row | {"trial_type": f"p{names.index(row['trial_type'])}"} for row in ordered]

    def with_placeholder(rows, run):
        late = {"onset": 299.8, "duration": 0.1} if run == "2" else {}
        return [row | late if row["trial_type"] == "cat" else row for row in rows]

    (warning,) = fit_haxby(wuc, real, by_position)["warnings"]
    assert SAME_ORDER in warning
    provenance = fit_haxby(wuc, real, with_placeholder)
    (warning,) = provenance["warnings"]
    assert "treated as missing: cat in run 2" in warning
    assert provenance["settings"]["order_from"] == "timing"


def test_no_alarm_on_haxby_or_the_fingers(real):
    for source in [real / "haxby/glm", *(real / "fingers").glob("sub*")]:
        assert not compute_rdms(source).provenance["warnings"]


def test_no_alarm_on_the_sample_data():
    for source in SAMPLE.glob("sub-*"):
        assert not compute_rdms(source).provenance["warnings"]


def warns_of_order(orders, rng=None):
    """Each run is a list of conditions, shown for 4 volumes each; an `rng` jitters their onsets."""
    runs = []
    for order in orders:
        gaps = rng.integers(0, 9, len(order)) if rng else np.full(len(order), 2)
        courses = np.zeros((13 * len(order), max(order) + 1))
        for onset, condition in zip(np.cumsum(gaps + 4) - 4, order, strict=True):
            courses[onset : onset + 4, condition] = 1
        betas = tuple(Beta(str(index), Path()) for index in range(courses.shape[1]))
        runs.append(Run("", betas, time_courses=courses))
    with recording(Record(silent=True)) as record:
        check_order(FirstLevel("", Path(), tuple(runs)))
    return any(SAME_ORDER in message for message in record.messages)


@pytest.mark.parametrize(
    ("n_runs", "n_conditions", "n_trials"), [(12, 8, 1), (2, 8, 1), (2, 2, 12), (12, 2, 1)]
)
def test_random_orders_rarely_warn_and_a_fixed_one_does(rng, n_runs, n_conditions, n_trials):
    def order():
        return rng.permutation(np.repeat(range(n_conditions), n_trials))

    assert np.mean([warns_of_order([order() for _ in range(n_runs)]) for _ in range(200)]) < 0.03
    assert warns_of_order([order()] * n_runs)


def test_a_fixed_order_is_found_despite_jitter_and_in_lists_of_trials(wuc, rng):
    order = rng.permutation(np.repeat(range(4), 8))
    assert warns_of_order([order] * 3, rng)
    for trials, warns in ((order, True), (np.sort(order), False)):
        runs, patterns = np.repeat([1, 2], 32), rng.normal(size=(64, 9))
        np.savez("t.npz", patterns=patterns, run=runs, condition=np.tile(trials, 2))
        assert (SAME_ORDER in wuc("rdm t.npz").err) == warns
    assert SAME_ORDER in wuc("rdm", packages.write_glmsingle(Experiment(), "npy")).err


def test_trials_that_are_numbered_on_get_a_cure_that_works(wuc, rng):
    names = [f"{name}_{trial}" for trial in range(1, 5) for name in ("face", "face_sad", "house")]
    patterns = rng.normal(size=(12, 9))
    np.savez("t.npz", patterns=patterns, run=np.repeat([1, 2], 6), condition=names)
    cure = shlex.split(wuc.run("rdm t.npz").err.split(" add ")[-1])
    expected = textbook.crossnobis(patterns.reshape(2, 2, 3, 9).mean(1))
    assert_allclose(wuc("rdm t.npz", cure).numbers(), expected)


def test_one_run_gets_a_cure_that_works(wuc, study):
    source = "rdm run-1_betas.nii --conditions conditions.txt"
    wuc.refuses(source, saying="--estimator biased")
    assert len(wuc(source, "--estimator biased").rows) == 10


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ("run-*_residuals.nii --conditions conditions.txt --residuals run-*_betas.nii", "swapped"),
        ("conditions.txt --conditions run-*_betas.nii", "swapped with conditions.txt"),
        ("run-*.nii --conditions conditions.txt --residuals run-*_residuals.nii", "both as the"),
        ("mask.nii --conditions conditions.txt", "looks like a mask"),
    ],
)
def test_files_in_the_wrong_place(wuc, study, arguments, saying):
    wuc.refuses("rdm", arguments, saying=saying)


def test_bold_gets_a_cure_that_works(wuc, study):
    for run in (1, 2):
        save_series(f"scan{run}.nii", 100 + study.residuals[run])
        events = [
            ["onset", "duration", "trial_type"],
            [2, 9, "ab"[run - 1]],
            [25, 9, "ba"[run - 1]],
        ]
        write_rows(f"events{run}.tsv", events)
    for options in ("", "--conditions conditions.txt", "--conditions events?.tsv", "events?.tsv"):
        wuc.refuses("rdm scan?.nii", options, saying=["looks like BOLD", "wuc glm"])
    wuc("glm scan?.nii --events events?.tsv --tr 2 -o glm")
    assert len(wuc("rdm glm").rows) == 1


def test_an_spm_session_without_conditions_adds_to_the_noise(wuc):
    experiment = Experiment()
    folder = packages.write_spm(experiment)
    model = loadmat(folder / "SPM.mat")["SPM"]
    session = model["Sess"][0, 0][0, 0]
    session["U"], session["Fc"] = np.empty((0, 0)), np.empty((0, 0))
    savemat(folder / "SPM.mat", {"SPM": model})
    precision = textbook.noise_precision(np.vstack(experiment.residuals), 3 * experiment.dof, 0.4)
    expected = textbook.crossnobis(experiment.betas[1:, 2::-1], precision)
    assert_allclose(wuc("rdm", folder).numbers(), expected, rtol=1e-5)


def test_a_folder_of_spm_models(wuc, monkeypatch):
    experiment, whole = Experiment(), Experiment()
    monkeypatch.setattr(packages, "N_RUNS", 1)
    for run in range(3):
        experiment.designs, experiment.scans = whole.designs[[run]], whole.scans[[run]]
        shutil.move(packages.write_spm(experiment), Path("models", f"run-{run + 2}"))
    monkeypatch.setattr(packages, "N_RUNS", 3)
    assert_allclose(wuc("rdm models").numbers(), whole.expected(), rtol=1e-5)
    assert {row["run"] for row in wuc("inspect models").rows} == {"2", "3", "4"}
    shutil.move(packages.write_spm(whole), "models/all")
    wuc.refuses("rdm models", saying="Name the SPM.mat files")


def test_feat_basis_sets_that_are_empty_or_left_out(wuc):
    experiment = Experiment()
    folder = packages.write_feat(experiment)

    def change(*lines):
        for path in folder.glob("*/design.fsf"):
            path.write_text(path.read_text() + "".join(f"set fmri{line}\n" for line in lines))

    change("(shape1) 10", "(convolve1) 6", "(basisfnum1) 3", "(evs_real) 6")
    assert_allclose(wuc("rdm", folder).numbers(), experiment.expected(), rtol=1e-5)
    change("(convolve4) 6", "(basisfnum4) 2", "(evs_real) 5")
    wuc.refuses("rdm", folder, saying=["cat uses FIR", "--select"])
    result = wuc("rdm", folder, "--select face big_house")
    assert_allclose(result.numbers(), experiment.expected()[:1], rtol=1e-5)
    change("(shape2) 10")
    wuc.refuses("rdm", folder, saying="face is empty, but column 2")


def test_another_subjects_names_get_a_warning(wuc, study):
    for path in list(Path().glob("run-*_betas.nii")):
        path.rename(f"sub-02_{path}")
    shutil.copy("conditions.txt", "sub-01_conditions.txt")
    assert "warning: sub-01_cond" in wuc("rdm sub-02_* --conditions sub-01_conditions.txt").err


def test_feat_residuals_without_prewhitening_must_fit_the_design(wuc):
    experiment = Experiment()
    folder = packages.write_feat(experiment)
    for path in folder.glob("*/design.fsf"):
        path.write_text(path.read_text() + "set fmri(prewhiten_yn) 0\n")
    assert_allclose(wuc("rdm", folder).numbers(), experiment.expected(), rtol=1e-5)
    save_series(folder / "run-2.feat/stats/res4d.nii.gz", volumes(experiment.residuals[1, ::-1]))
    wuc.refuses("rdm", folder, saying=["run-2.feat/stats/res4d", "another fit"])


@pytest.mark.parametrize("same", [False, True])
def test_the_order_of_a_thousand_conditions_is_judged_on_a_sample(rng, same):
    orders = [rng.permutation(1100) for _ in range(2)]
    runs = (
        Run("", tuple(Beta(str(n), Path()) for n in orders[run * (not same)])) for run in (0, 1)
    )
    with recording(Record(silent=True)) as record:
        check_order(FirstLevel("", Path(), tuple(runs), chronological=True))
    assert bool(record.messages) == same
