"""The inheritance principle of BIDS, against pybids, and what it means for a run's timing."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.bids_study import EVENT_COLUMNS, TIMES, OneSubject, sidecar_path, write_json
from tests.support.studies import write_rows
from wuc_cli.errors import InputError
from wuc_cli.formats.bids_inheritance import Metadata, applicable_files, nearest
from wuc_cli.formats.paths import entities, subject_of

BIDS, RAW, DERIVED = OneSubject.COMMAND, OneSubject.RAW, OneSubject.DERIVED
GLM = f"glm {DERIVED}/sub-01/func/*.nii.gz --events raw/sub-01/func/*.tsv -o glm"
CLOSE = 0.04  # timing that is wrong by half a TR gives errors of over 0.1


@pytest.fixture
def subject():
    return OneSubject()


def glm_settings(folder="glm"):
    return json.loads(Path(folder, "betas.json").read_text())["settings"]


def write_random_dataset(rng):
    """Valid BIDS: the names at one level follow one pattern, so at most one of them applies.

    pybids knows inheritance for sidecars only, so each events table has a sidecar that names it.
    """
    images = []
    levels = {"": [], "sub-{sub}": ["sub"], "sub-{sub}/ses-{ses}": ["sub", "ses"]}
    levels["sub-{sub}/ses-{ses}/func"] = ["sub", "ses"]
    keys = {
        folder: [*fixed, "task", *(key for key in ("acq", "run") if rng.random() < 0.5)]
        for folder, fixed in levels.items()
    }
    for codes in np.ndindex(2, 2, 2, 2, 2):
        labels = dict(zip(("sub", "ses", "task", "acq", "run"), np.add(codes, 1), strict=True))

        def path_of(folder, keys, suffix, labels=labels):
            name = "_".join([*(f"{key}-{labels[key]}" for key in keys), suffix])
            path = Path("set", folder.format(**labels), name).absolute()
            path.parent.mkdir(parents=True, exist_ok=True)
            return path

        images.append(path_of("sub-{sub}/ses-{ses}/func", labels, "bold.nii.gz"))
        images[-1].touch()
        for folder, named in keys.items():
            if rng.random() < 0.2:
                stated = {key: rng.random() for key in "ABC" if rng.random() < 0.5}
                table = path_of(folder, named, "events.tsv")
                table.touch()
                write_json(path_of(folder, named, "bold.json"), {**stated, "Table": str(table)})
    write_json("set/dataset_description.json", {"Name": "random", "BIDSVersion": "1.10.0"})
    return images


@pytest.mark.parametrize("seed", range(4))
def test_sidecars_and_events_are_those_of_pybids(seed):
    bids = pytest.importorskip("bids", reason="pybids is not installed")
    images = write_random_dataset(np.random.default_rng(seed))
    layout = bids.BIDSLayout("set", validate=False)
    tables = set()
    for image in images:
        expected = layout.get_metadata(str(image))
        assert [Metadata(image).get(key) for key in "ABC"] == [expected.get(key) for key in "ABC"]
        table = nearest(applicable_files(image, ["events.tsv"]), image)
        assert (table and str(table)) == expected.get("Table")
        tables.add(table)
    assert len(tables) > 3


def test_two_files_of_one_folder_that_disagree_are_refused():
    image = Path("sub-1/func/sub-1_task-x_acq-a_bold.nii")
    write_json("task-x_bold.json", {"A": 1, "B": 1})
    write_json("acq-a_bold.json", {"A": 1, "B": 2})
    write_json("notes_bold.json", {"A": 5})
    assert Metadata(image).get("A") == 1
    with pytest.raises(InputError, match="both apply"):
        Metadata(image).get("B")
    write_json("task-x_acq-a_bold.json", {"B": 3})
    assert Metadata(image).get("B") == 3


@pytest.mark.parametrize(
    ("name", "label"),
    [("sub-a+b_bold.nii", "a+b"), ("stats.sub-01+tlrc.HEAD", "01"), ("sub-01+.feat", "01")],
)
def test_a_plus_belongs_to_a_label_unless_afni_or_feat_added_it(name, label):
    assert entities(Path(name))["sub"] == subject_of(Path(name)) == label


@pytest.mark.parametrize(
    ("place", "tr"),
    [
        (DERIVED / "task-x_bold.json", 0.8),
        (DERIVED / "sub-01/sub-01_task-x_desc-preproc_bold.json", "0.8"),
        (RAW / "task-x_bold.json", 0.8),
    ],
)
def test_an_inherited_tr_beats_the_header(wuc, subject, place, tr):
    subject.add_runs(0.8 * np.arange(200), {"SkullStripped": False})
    write_json(DERIVED / "task-y_bold.json", {"RepetitionTime": 3})
    write_json(place, {"RepetitionTime": tr})
    assert "The TR is 0.8 s" in wuc(BIDS).err
    assert subject.error() < CLOSE
    wuc(GLM)
    assert glm_settings()["tr"] == [0.8, 0.8]


def test_the_fit_is_redone_when_a_sidecar_appears_changes_or_goes(wuc, subject):
    subject.add_runs(0.9 * np.arange(170), None)
    wuc(BIDS)
    for path, tr in ((RAW, 0.95), (DERIVED, 0.925), (DERIVED, 0.9)):
        write_json(path / "task-x_bold.json", {"RepetitionTime": tr})
        wuc(BIDS)
        assert glm_settings("out/sub-01/sub-01_task-x_space-T1w_glm")["tr"] == [tr, tr]
    assert wuc(BIDS).rows[0]["status"] == "up to date"
    (DERIVED / "task-x_bold.json").unlink()
    assert wuc(BIDS, "--dry-run").rows[0]["steps"] == "glm rdm compare"


@pytest.mark.parametrize("is_inherited", [False, True])
def test_a_sidecar_that_datalad_has_not_fetched(wuc, subject, is_inherited):
    images = subject.add_runs(sidecar=None)
    for link in [DERIVED / "task-x_bold.json"] if is_inherited else map(sidecar_path, images):
        link.symlink_to(Path("annex.json").absolute())
    wuc.refuses(GLM, saying="datalad get")
    result = wuc.run(BIDS)
    assert (result.status, "datalad get" in result.err) == (2, True)
    wuc(GLM, "--tr 2 --start-time 0")
    write_json("annex.json", {"RepetitionTime": 2})
    wuc(BIDS)
    assert subject.error() < CLOSE


def test_volumes_at_uneven_times(wuc, subject):
    times = np.cumsum(np.resize([0.7, 0.7, 5.0], 90)) - 0.7
    images = subject.add_runs(times + 0.3, {"VolumeTiming": times.tolist(), "StartTime": 0.3})
    write_json(DERIVED / "task-x_bold.json", {"RepetitionTime": 2})  # the nearer file holds
    wuc(BIDS)
    assert subject.error() < CLOSE
    assert "VolumeTiming is not used" in wuc(GLM, "--tr 2.1").err
    for listed, saying in ((times[1:], "89 times"), (times[::-1], "does not rise")):
        write_json(sidecar_path(images[0]), {"VolumeTiming": listed.tolist()})
        wuc.refuses(GLM, saying=saying)


@pytest.mark.parametrize("tr", ["2 s", True, [2], float("nan")])
def test_a_tr_that_is_no_number(wuc, subject, tr):
    subject.add_runs(sidecar={"RepetitionTime": tr})
    wuc.refuses(GLM, saying=["bold.json", "RepetitionTime", "--tr"])
    wuc(GLM, "--tr 2")


@pytest.mark.parametrize(
    ("corrected", "slice_times", "version", "start"),
    [
        (True, [0, 1.2, 0.6, 1.8], "23.2.0", 0.9),
        (True, None, "23.2.0", 1.0),
        (None, [0, 1.2, 0.6, 1.8], "20.1.1", 0.9),
        (None, [0, 1.2, 0.6, 1.8], "23.2.0", 0.0),
        (False, [0, 1.2, 0.6, 1.8], "23.2.0", 0.0),
    ],
)
def test_slice_timing_without_a_start_time(wuc, subject, corrected, slice_times, version, start):
    subject.add_runs(TIMES + start, {"RepetitionTime": 2, "SliceTimingCorrected": corrected})
    write_json(RAW / "task-x_bold.json", {"SliceTiming": slice_times})
    maker = {"Name": "fMRIPrep", "Version": version}
    write_json(DERIVED / "dataset_description.json", {"GeneratedBy": [maker]})
    assert ("--start-time" in wuc(BIDS).err) == (corrected is not False)
    assert subject.error() < CLOSE
    assert "--start-time" not in wuc(GLM, f"--start-time {start}").err
    assert glm_settings()["start_times"] == [start, start]


def test_slice_timing_by_an_unknown_program_needs_the_start_time(wuc, subject):
    image, _ = subject.add_runs()
    image.rename("abold.nii.gz")
    write_json("abold.json", {"RepetitionTime": 2, "SliceTimingCorrected": True})
    command = "glm abold.nii.gz --events raw/sub-01/func/*run-1_events.tsv -o glm"
    wuc.refuses(command, saying="--start-time")
    wuc(command, "--start-time 0")


def test_the_subjects_events_beat_more_specific_ones_at_the_root(wuc, subject):
    rows, series = subject.scan(TIMES, noise=0)
    for run in "12":
        noisy = series + 0.2 * subject.rng.normal(size=series.shape)
        subject.add(f"task-x_acq-a_run-{run}", None, noisy, {"RepetitionTime": 2})
        shifted = [[onset + 4, *rest] for onset, *rest in rows]
        write_rows(RAW / f"task-x_acq-a_run-{run}_events.tsv", [EVENT_COLUMNS, *shifted])
    shared = write_rows(RAW / "sub-01/sub-01_task-x_events.tsv", [EVENT_COLUMNS, *rows])
    assert "by position" not in wuc(BIDS).err
    assert subject.error() < CLOSE
    wuc(f"glm {DERIVED}/sub-01/func/*.nii.gz -o glm --events", shared)
    assert Path("glm/run-01_design.tsv").read_text() == Path("glm/run-02_design.tsv").read_text()
