"""`wuc bids` and `wuc glm` on datasets as they really are, and the cures that messages offer."""

import importlib.util
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import squareform

from tests.conftest import SAMPLE, numbers, read_tsv
from tests.support.bids_study import (
    EVENT_COLUMNS,
    EVERY_2_S,
    NAMES,
    TIMES,
    OneSubject,
    write_bids,
    write_json,
)
from tests.support.studies import save, smooth_noise, write_rows
from wuc_cli.version import __version__

BIDS, RAW, DERIVED = OneSubject.COMMAND, OneSubject.RAW, OneSubject.DERIVED
GLM = f"glm {DERIVED}/sub-01/func/*.nii.gz --events raw/sub-01/func/*.tsv -o glm"
FIRST_LEVELS = ["bids", SAMPLE, "out", "participant", "--first-level", SAMPLE / "sub-{subject}"]
FIRST_LEVELS += ["--participant-label", "01", "-m"]
CLOSE = 0.04


@pytest.fixture
def subject():
    return OneSubject()


def fails(wuc, *arguments):
    result = wuc.run(*arguments)
    assert result.status == 2, result.err
    return result.err


def results():
    return sorted(path.name.removesuffix("_rdm.npz") for path in Path().glob("out/*/*_rdm.npz"))


def nuisance():
    (path,) = Path().glob("out/sub-01/*_glm/betas.json")
    return [n for n in json.loads(path.read_text())["settings"]["nuisance"] if "drift" not in n]


def test_confounds_that_are_absent_or_have_their_old_names(wuc, subject, rng):
    subject.add_runs()
    assert "no confounds were found" in fails(wuc, BIDS, "--confound-columns CSF")
    wuc.refuses(GLM, "--confound-columns CSF", saying="--confounds")
    assert re.search("warning: .*no confounds", wuc(BIDS).err)
    motion = ["X", "Y", "Z", "RotX", "RotY", "RotZ"]
    for run in "12":
        header = ["CSF", "GlobalSignal", "aCompCor00", "Cosine00", *motion]
        path = DERIVED / f"sub-01/func/sub-01_task-x_run-{run}_bold_confounds.tsv"
        write_rows(path, [header, *rng.normal(size=(len(TIMES), len(header)))])
    assert "no confounds" not in wuc(BIDS).err
    assert nuisance() == [*motion, "constant"]
    said = wuc(BIDS, "--confound-columns CSF aComp* motion_outlier* --high-pass 100").err
    assert "--high-pass 100 is not used" in said
    assert nuisance() == ["CSF", "aCompCor00", "Cosine00", "constant"]
    assert "no column motion_outliers" in fails(wuc, BIDS, "--confound-columns motion_outliers")


def test_repeated_events_count_once_and_amplitudes_are_named(wuc, subject):
    for run in "12":
        rows, series = subject.scan(TIMES)
        subject.add(f"task-x_run-{run}", rows + rows[:3], series, EVERY_2_S)
    first_repeat = f"line {len(rows) + 2} ({rows[0][2]} at 4 s)"
    assert re.search(rf"warning: .*3 repeated rows.*{re.escape(first_repeat)}", wuc(BIDS).err)
    assert subject.error() < CLOSE
    for amplitude, is_named in ((2, True), (1, False)):
        table = [[*EVENT_COLUMNS, "modulation"], *([*row, amplitude] for row in rows)]
        write_rows(RAW / "sub-01/func/sub-01_task-x_run-2_events.tsv", table)
        said = wuc(GLM).err
        assert ("run-2_events.tsv: its column modulation is not used" in said) == is_named
        assert "run-2_events.tsv: has" not in said


def test_options_without_effect(wuc, subject):
    model = SAMPLE / "models/size.tsv"
    for option in ("--hrf glover", "--tr 2", "--confound-columns csf", "--filter rec=a"):
        wuc.refuses(FIRST_LEVELS, model, option, saying=[option.split()[0], "--first-level"])
    said = wuc(FIRST_LEVELS, model, "--jobs 2 --memory 1G --session-label a --resample-mask").err
    for part in ("--jobs is not", "--memory is not", "no {session}", "--resample-mask is not"):
        assert part in said
    shutil.rmtree("out")
    for label in ("sub-01", "sub-02", "sub-03"):
        subject.add_runs(subject=label)
    options, group = "--hrf glover --rename face=face", BIDS.replace("participant", "group")
    wuc(BIDS)
    assert "--hrf, --rename: has no effect" in wuc(group, options).err
    wuc(BIDS, options)
    assert "no effect" not in wuc(group, options).err


def test_a_single_echo_is_a_run_unless_the_echoes_were_combined(wuc, subject):
    subject.add_runs(space="_echo-2_space-T1w")
    wuc(BIDS)
    assert subject.error() < CLOSE
    for path in list(DERIVED.glob("**/*echo-2*")):
        shutil.copy(path, str(path).replace("echo-2", "echo-3"))
    assert "--filter echo=2 or --filter echo=3" in fails(wuc, BIDS)
    wuc(BIDS, "--filter echo=3")
    for path in list(DERIVED.glob("**/*echo-2*")):
        shutil.copy(path, str(path).replace("echo-2_space-T1w", "space-MNI"))
    wuc(BIDS)
    assert results() == [
        f"sub-01_task-x_{name}" for name in ("echo-3_space-T1w", "space-MNI", "space-T1w")
    ]


@pytest.mark.parametrize("entity", ["rec", "ce"])
def test_one_version_of_the_runs_is_chosen_at_both_levels(wuc, subject, entity):
    labels = ("sub-a+b", "sub-a+c", "sub-d")
    for label in labels:
        subject.add_runs(name="task-x+y_run-{}", subject=label)
    for path in list(DERIVED.glob("**/*_bold.*")):
        shutil.copy(path, str(path).replace("_run-", f"_{entity}-new_run-"))
    cures = re.findall(r"--filter \w+=\w+", fails(wuc, BIDS))[:2]
    assert cures == [f"--filter {entity}=new", f"--filter {entity}=none"]
    group = BIDS.replace("participant", "group")
    for cure in cures:
        wuc(BIDS, cure)
    wuc.refuses(group, saying="--filter")
    wuc(group, cures[0])
    rows = read_tsv(f"out/group/task-x+y_{entity}-new_space-T1w/models.tsv")
    assert (rows[0]["n"], len(results())) == ("3", 6)
    wuc.refuses(BIDS, f"--filter {entity}=old", saying="choose from new, none")
    wuc.refuses(BIDS, f"--filter {entity}", saying="rec=nordic")


def test_one_scan_under_two_names_is_refused(wuc, subject):
    for run in "123":
        rows, series = subject.scan(TIMES, noise=1)
        for version in ("raw", "moco"):
            copy = series + subject.rng.normal(size=series.shape)
            subject.add(f"task-x_acq-{version}_run-{run}", rows, copy, EVERY_2_S)
    said = fails(wuc, BIDS)
    assert all(part in said for part in ("acq-raw_run-", "acq-moco_run-", "--filter acq=moco"))
    wuc(BIDS, "--filter acq=moco")
    assert results() == ["sub-01_task-x_acq-moco_space-T1w"]


def test_filters_of_runs_and_of_entities_with_an_option_of_their_own(wuc, subject):
    subject.add_runs(name="task-x_run-0{}")
    subject.add("task-x_run-03", None, np.zeros((5, 2, 2, 2)))
    assert "--filter" in fails(wuc, BIDS)
    wuc(BIDS, "--filter run=1 run=02 task=x subject=01 space=T1w")
    assert results() == ["sub-01_task-x_run-1and2_space-T1w"]
    assert subject.error() < CLOSE
    wuc.refuses(BIDS, "--filter run=1,4", saying="no run with run-4")
    wuc.refuses(BIDS, "--task x --filter task=y", saying="twice")


def test_a_run_that_was_not_preprocessed_is_named(wuc, subject):
    subject.add_runs()
    for name in ("task-x_run-01", "task-x_run-3", "task-rest"):
        (RAW / f"sub-01/func/sub-01_{name}_bold.nii.gz").touch()
    assert "warning: sub-01_task-x_run-3_bold.nii.gz: left out" in wuc(BIDS, "--dry-run").err
    assert "left out" not in wuc(BIDS, "--dry-run --filter run=1,2").err


def test_a_space_beside_its_other_resolution(wuc, subject):
    for label in ("sub-01", "sub-02", "sub-03"):
        subject.add_runs(space="_space-MNI", subject=label)
    for path in list(DERIVED.glob("**/*_bold.*")):
        shutil.copy(path, str(path).replace("space-MNI", "space-MNI_res-2"))
    wuc.refuses(BIDS, saying=["MNI, MNI:res-2", "--space"])
    for level in ("participant", "group"):
        for space in ("MNI:res-2", "MNI"):
            wuc(BIDS.replace("participant", level), "--space", space)
    assert sorted(path.name for path in Path("out/group").iterdir()) == [
        "task-x_space-MNI",
        "task-x_space-MNI_res-2",
    ]


def test_runs_on_their_own_references_are_refused(wuc, rng):
    subject = OneSubject((12, 12, 6))
    anatomy = np.exp(0.3 * (field := smooth_noise(rng, (), subject.shape)) / field.std())
    scans = [subject.scan(TIMES) for _ in range(2)]
    for run, (rows, series) in enumerate(scans):
        moved = np.roll(series * anatomy, 2 * run, 2)
        subject.add(f"task-x_run-{run}", rows, moved, EVERY_2_S, space="")
    save("mask.nii", np.pad(np.ones((10, 10, 4), "u1"), 1))
    for options in ("", "--mask mask.nii"):
        wuc.refuses(GLM, options, saying=["run-1", "2.0 voxels apart", "--assume-aligned"])
    assert "not aligned" in fails(wuc, BIDS)
    for command in (GLM, BIDS):
        assert "not aligned" in wuc(command, "--assume-aligned").err
    for run, (rows, series) in enumerate(scans):
        subject.add(f"task-x_run-{run}", rows, series * anatomy, EVERY_2_S)
    assert "aligned" not in wuc(BIDS, "--space T1w").err
    assert subject.error("out/sub-01/*T1w_rdm.npz") < CLOSE


def conditions_in(pattern):
    (path,) = Path().glob(pattern)
    return list(np.load(path)["conditions"])


def test_an_order_lets_a_model_without_names_fit(wuc, subject):
    subject.add_runs()
    np.save("bare.npy", squareform(subject.distances))
    command = BIDS.replace("true.tsv", "bare.npy")
    assert re.search("warning: .*accident.*--order", wuc(command).err)
    subject.add_runs(subject="sub-02")
    wuc.refuses(command, saying=["different orders", "--order"])
    write_rows("order.txt", [[name] for name in NAMES])
    assert "accident" not in wuc(command, "--order order.txt").err
    for scores in Path("out").glob("*/*_scores.tsv"):
        assert numbers(read_tsv(scores), "wuc")[0] > 0.999
    assert len(results()) == 2
    write_rows("order.txt", [[name] for name in NAMES[::-1]])
    wuc(command, "--order order.txt")
    assert conditions_in("out/sub-01/*_rdm.npz") == NAMES[::-1]


def test_glm_keeps_the_order_though_the_first_run_lacks_a_condition(wuc, subject):
    subject.add_runs(name="task-x_run-1{}")
    rows, series = subject.scan(TIMES)
    subject.add("task-x_run-1", [row for row in rows if row[2] != NAMES[0]], series, EVERY_2_S)
    write_rows("order.txt", [[name] for name in ("Face", *NAMES[1:])])
    wuc.refuses(GLM, "--order order.txt", saying=["does not list face", "lists Face"])
    write_rows("order.txt", [[name] for name in NAMES])
    wuc(GLM, "--order order.txt")
    wuc("rdm glm -o rdm.npz")
    assert conditions_in("rdm.npz") == NAMES


def test_order_follows_rename_and_select_and_applies_to_first_levels(wuc, subject):
    subject.add_runs()
    np.save("bare.npy", squareform([1.0, 2, 3]))
    write_rows("order.txt", [["constant"], ["both"], ["face"]])
    wuc(BIDS.replace("true.tsv", "bare.npy"), "--rename NA=both 01=both --order order.txt")
    assert conditions_in("out/sub-01/*_rdm.npz") == ["constant", "both", "face"]
    shutil.rmtree("out")
    names = [row["condition"] for row in read_tsv(SAMPLE / "models/size.tsv")][::-1]
    write_rows("order.txt", [[name] for name in names])
    wuc(FIRST_LEVELS, "bare.npy --order order.txt --select", names[1:4])
    assert conditions_in("out/sub-01/*_rdm.npz") == names[1:4]


def test_a_users_file_in_the_output_folder_is_kept(wuc, subject):
    subject.add_runs()
    mine = write_rows("out/sub-01/sub-01_task-x_space-T1w_glm/mask.nii.gz", [["mine"]])
    assert "wuc did not write it" in fails(wuc, BIDS)
    assert mine.rename("kept").read_text() == "mine\n"
    wuc(BIDS)


def validator_errors(folder):
    """Run without permission to use the network."""
    package = importlib.util.find_spec("bids_validator_deno")
    if package is None:
        pytest.skip("the BIDS validator is not installed: pip install bids-validator-deno")
    from deno import find_deno_bin

    script = Path(package.origin).with_name("bids-validator.js")
    done = subprocess.run(
        [find_deno_bin(), "run", "-A", "--deny-net", script, folder, "--format", "json"],
        capture_output=True,
        env={**os.environ, "DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(Path("deno").absolute())},
        timeout=120,
    )
    issues = json.loads(done.stdout)["issues"]["issues"]
    return [issue["code"] for issue in issues if issue["severity"] == "error"]


def test_the_validator_accepts_our_output_also_over_that_of_an_earlier_version(wuc, monkeypatch):
    write_bids("raw", runs=[f"ses-a_task-x_run-{run}" for run in "12"])
    command = "bids raw out {} -m models/true.tsv --session-label a --radius 3mm"
    with monkeypatch.context() as earlier:
        for module in ("steps", "dataset"):
            earlier.setattr(f"wuc_cli.study.{module}.__version__", "0.9")
        wuc(command.format("participant"))
    ignored = Path("out/.bidsignore")
    ignored.write_text(re.sub("(group|_glm)\n", "\\1/\n", ignored.read_text()) + "notes/\n")
    description = json.loads(Path("out/dataset_description.json").read_text())
    write_json("out/dataset_description.json", {**description, "Authors": ["A", "B"]})
    assert "come from wuc 0.9" in wuc(command.format("group")).err
    assert set(validator_errors("out")) == {"NOT_INCLUDED"}

    redone = wuc(command.format("participant"))
    assert {row["steps"] for row in redone.rows} == {"glm rdm compare searchlight"}
    assert "come from wuc" not in wuc(command.format("group")).err
    assert validator_errors("out") == []
    description = json.loads(Path("out/dataset_description.json").read_text())
    assert (description["Authors"], description["GeneratedBy"][0]["Version"]) == (
        ["A", "B"],
        __version__,
    )
    assert ignored.read_text().endswith("notes/\n")
