"""`wuc bids` with each subject's own files, controls, effects and sessions."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.conftest import numbers, read_tsv
from tests.support.studies import (
    letters,
    load,
    random_model,
    save,
    save_series,
    write_rows,
    write_square,
)
from wuc_cli import compare_group_maps

LABELS = "abcde"
MODELS = "-m models/{subject}_ratings.tsv --control control.tsv"
STUDY = "--first-level fits/{subject}/{session} --mask rois/sub-{subject}_*.nii --noise none "
STUDY += MODELS


@pytest.fixture
def first_levels(wuc, rng):
    """Two sessions of five subjects, in folders that have no sub- entity."""
    write_square("control.tsv", random_model(5, rng), letters(5))
    rows = [[f"sub-{label}", 20 + 3 * n] for n, label in enumerate(LABELS)]
    write_rows("raw/participants.tsv", [["participant_id", "age"], *rows])
    for label in LABELS:
        Path(f"raw/sub-{label}").mkdir()
        write_square(f"models/{label}_ratings.tsv", random_model(5, rng), letters(5))
        for name in ("left", "right"):
            save(f"rois/sub-{label}_{name}.nii", (rng.random((3, 3, 2)) < 0.7).astype(np.uint8))
        for session in ("pre", "post"):
            table = [["run", "condition", "path", "volume"]]
            for run in (1, 2, 3):
                save_series(f"fits/{label}/{session}/run-{run}.nii", rng.normal(size=(5, 3, 3, 2)))
                table += [[run, name, f"run-{run}.nii", n] for n, name in enumerate(letters(5))]
            write_rows(f"fits/{label}/{session}/betas.tsv", table)


def test_the_levels_agree_with_the_single_commands(wuc, first_levels):
    for session in ("pre", "post"):
        wuc(f"bids raw out participant {STUDY} --radius 1vox --session-label {session}")
    scores = read_tsv("out/sub-b/sub-b_ses-pre_scores.tsv")
    assert [(row["region"], row["model"]) for row in scores] == [
        ("left", "ratings"),
        ("right", "ratings"),
    ]
    alone = wuc(
        "compare out/sub-b/sub-b_ses-pre_rdm.npz -m models/b_ratings.tsv --control control.tsv"
    )
    assert_allclose(numbers(scores, "wuc_partial"), alone.numbers("wuc_partial"))
    assert json.loads(Path("out/sub-b/sub-b_ses-pre.json").read_text())["settings"]["controls"] == [
        "control"
    ]

    design = "--effect age --compare-regions left right"
    group = f"bids raw out group {STUDY} --radius 1vox --smooth 4 {design}"
    group += " --session-label post --minus-session pre"
    assert "cannot change" not in wuc(group).err
    folder, people = (
        "out/group/ses-post_minus-pre/effect-age",
        "--participants raw/participants.tsv",
    )
    direct = wuc("group out/*/*post_rdm.npz --minus out/*/*pre_rdm.npz", MODELS, people, design)
    assert_allclose(numbers(read_tsv(f"{folder}/effects.tsv"), "t"), direct.numbers("t"))
    assert read_tsv(f"{folder}/regions.tsv")[0]["region_a"] == "left"
    maps = "out/*/*_ses-{}_model-ratings_stat-z_statmap.nii.gz"
    expected = compare_group_maps(
        maps.format("post"),
        maps.format("pre"),
        participants="raw/participants.tsv",
        effect="age",
        smooth=4,
    )
    assert_allclose(
        load(f"{folder}/model-ratings_stat-t_statmap.nii.gz"), expected.volume("stat-t")
    )
    assert {row["status"] for row in wuc(group).rows} == {"up to date"}

    wuc(f"bids raw out group {STUDY} --session-label pre post --pool-sessions")
    pooled = wuc("group out/*/*_rdm.npz --pool-sessions", MODELS)
    assert_allclose(
        numbers(read_tsv("out/group/ses-postandpre_desc-pooled/models.tsv"), "t"),
        pooled.numbers("t"),
    )


def test_a_subject_without_a_model_fails_alone(wuc, first_levels):
    Path("models/c_ratings.tsv").unlink()
    result = wuc.run(f"bids raw out participant {STUDY} --session-label pre")
    assert [row["status"] for row in result.rows] == ["done", "done", "failed", "done", "done"]
    assert "sub-c lacks a model" in result.err
    wuc.refuses(f"bids raw out group {STUDY} --minus-session pre", saying="--session-label")
    wuc.refuses(f"bids raw out group {STUDY} --pool-sessions", saying="Name two or more")
