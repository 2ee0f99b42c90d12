"""RDMs and models from elsewhere: their order, their subject, their bias, and what lies beside."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.spatial.distance import pdist, squareform

import wuc_cli
from tests.conftest import ROOT, SAMPLE
from tests.support.bids_study import FEATURES, NAMES, write_bids
from tests.support.studies import random_model, write_rows, write_square

LETTERS = list("abcde")


def square_of(result):
    names = list(result.rows[0])[1:]
    return names, np.column_stack([result.numbers(name) for name in names])


def fit_subject(wuc, subject, *options):
    func = f"raw/derivatives/fmriprep/sub-{subject}/func"
    events = f"--events raw/sub-{subject}/func/*.tsv --confounds {func}/*.tsv"
    wuc(f"glm {func}/*_bold.nii.gz", events, *options, f"-o sub-{subject}")
    wuc(f"rdm sub-{subject} --noise none -o sub-{subject}.npz")


def test_a_model_without_names_meets_an_order_that_nobody_chose(wuc):
    write_bids("raw", 2)
    np.save("bare.npy", squareform(pdist(FEATURES)))
    write_rows("names.txt", zip(NAMES))
    for subject in ("01", "02"):
        fit_subject(wuc, subject)
    order = ", ".join(np.load("sub-01.npz")["conditions"])
    for command in ("compare sub-01.npz", "fit sub-01.npz --cv none"):
        said = wuc(command, "--model bare.npy").err
        assert "warning: bare.npy: names no conditions, so it is taken to follow the data's" in said
        assert f"{order}. That order is an accident" in said
    spheres = "searchlight sub-01 --radius 1vox --noise none --method wuc --save-rdms spheres.npz"
    for command in (spheres, "searchlight spheres.npz --method wuc"):
        assert f"{order}. That order is" in wuc(command, "--model bare.npy -o maps").err
    cure = "model bare.npy --conditions names.txt -o named.tsv"
    wuc.refuses("group sub-0?.npz --model bare.npy", saying=["differ in their order", cure])
    wuc(cure)
    named = wuc("compare sub-0?.npz --model named.tsv")
    assert (named.numbers("wuc") > 0.95).all()
    for subject in ("01", "02"):
        fit_subject(wuc, subject, "--order names.txt")
    ordered = wuc("compare sub-0?.npz --model bare.npy")
    assert "accident" not in ordered.err + named.err
    assert_allclose(ordered.numbers("wuc"), named.numbers("wuc"), rtol=1e-5)


def test_the_order_in_results_of_the_first_release_is_an_accident_too(wuc, study):
    np.save("four.npy", squareform(pdist(FEATURES)))
    assert "accident" in wuc("compare", ROOT / "tests/fixtures/format-1/rdm.npz", "-m four.npy").err
    np.save("five.npy", study.model)
    wuc("rdm", study.arguments, "-o r.npz")
    assert "accident" not in wuc("compare r.npz --model five.npy").err


def test_another_subjects_model_is_noticed(wuc, rng):
    for subject in "123":
        write_square(f"rdms/sub-0{subject}.tsv", rng.normal(size=10), LETTERS)
        write_square(f"sub-0{subject}_ratings.tsv", random_model(5, rng), LETTERS)
    said = wuc("group rdms/*.tsv --model sub-03_ratings.tsv").err
    assert "is named after sub-03, but is used for sub-01, sub-02." in said
    assert "sub-{subject}_ratings.tsv" in said
    command = "compare rdms/sub-02.tsv --model sub-02_ratings.tsv"
    assert "named after" not in wuc(command).err
    assert "named after sub-01" in wuc(command, "--control sub-01_ratings.tsv").err


def test_another_subjects_model_in_a_searchlight(wuc):
    model = shutil.copy(SAMPLE / "models/size.tsv", "sub-03_size.tsv")
    said = wuc("searchlight", SAMPLE / "sub-01", "--radius 1vox --method wuc -o x -m", model).err
    assert "is named after sub-03, but is used for sub-01." in said


def save_rsatoolbox(path, distances, measure):
    with h5py.File(path, "w") as root:
        root["dissimilarities"] = distances
        if measure:
            root.attrs["dissimilarity_measure"] = measure


@pytest.mark.parametrize(
    ("measure", "shift", "saying"),
    [
        ("correlation", 0, "are biased (its measure is correlation)"),
        ("squared mahalanobis", 0, "are biased (its measure is squared mahalanobis)"),
        (None, 0, "no distance is negative"),
        ("my own", 0, "no distance is negative"),
        ("crossnobis", 0, None),
        ("squared euclidean", -1, None),
        (None, -1, None),
    ],
)
def test_biased_distances_from_other_tools(wuc, rng, measure, shift, saying):
    save_rsatoolbox("other.h5", 0.5 + rng.random((4, 10)) + shift, measure)
    write_square("model.tsv", random_model(5, rng), LETTERS)
    for command in ("compare", "group", "fit"):
        said = wuc(command, "other.h5 --model model.tsv").err
        assert said.count("--method whitened-pearson") == bool(saying)
        assert saying in said if saying else "biased" not in said
    assert "biased" not in wuc("group other.h5 -m model.tsv --method whitened-pearson").err


def test_the_stated_measure_survives_a_conversion(wuc, rng):
    save_rsatoolbox("other.h5", rng.random((1, 10)), "correlation")
    for name in ("r.npz", "r.h5", "r.tsv"):
        wuc_cli.write_rdms(wuc_cli.read_rdms("other.h5")[0], name)
        assert wuc_cli.read_rdms(name)[0].provenance["settings"]["estimator"] == "biased"
    assert json.loads(Path("r.json").read_text())["settings"]["stated_measure"] == "correlation"


def test_real_biased_distances(wuc, real, rng):
    for name in ("euclidean", "corr", "crossnobis"):
        path = real / f"fits/rsatoolbox/{name}.h5"
        conditions = wuc_cli.read_rdms(path)[0].conditions
        write_square("model.tsv", random_model(len(conditions), rng), conditions)
        said = wuc("group", path, "--model model.tsv").err
        assert said.count("biased") == (name != "crossnobis")
    brains, models = (real / f"images92/92_{kind}RDMs.mat" for kind in ("brain", "model"))
    assert "no distance is negative" in wuc("compare", brains, "--model", models).err


@pytest.mark.parametrize("shape", [(9, 9, 3), (8, 10, 3), (5, 5), (7, 4)])
def test_pictures_beside_an_rdm(wuc, rng, shape):
    distances, picture = squareform(random_model(5, rng)), rng.integers(1, 255, shape).astype("u1")
    stimuli = np.array([(picture,), (picture,)], [("image", object)])
    savemat("paper.mat", {"RDMs": {"RDM": distances, "name": "human"}, "stimuli": stimuli})
    assert_allclose(square_of(wuc("model paper.mat --name human"))[1], distances)
    alone = wuc("model paper.mat")
    assert_allclose(square_of(alone)[1], distances)
    assert "image" in alone.err


@pytest.mark.parametrize("ending", ["mat", "npz", "xlsx"])
def test_a_faulty_rdm_does_not_block_the_one_that_is_chosen(wuc, rng, ending):
    import pandas as pd

    good = squareform(random_model(5, rng))
    matrices, name = {"similarity": 100 - good, "good": good}, f"two.{ending}"
    if ending == "xlsx":
        with pd.ExcelWriter(name) as book:
            for sheet, values in (*matrices.items(), ("ragged", good[:3])):
                pd.DataFrame(values).to_excel(book, sheet_name=sheet, header=False, index=False)
    else:
        savemat(name, matrices) if ending == "mat" else np.savez(name, **matrices)
    wuc.refuses("model", name, saying=["diagonal is not 0", "--name"])
    assert_allclose(square_of(wuc("model", name, "--name good"))[1], good)


def test_a_meadows_file_of_several_raters(wuc, rng):
    stimuli = {"able_fly": ["cat.png", "horse.png", "ox.png", "hen.png"]}
    stimuli["calm_elk"] = stimuli["able_fly"][::-1]
    distances = {rater: rng.random(6) for rater in stimuli}
    savemat(
        "meadows.mat",
        {f"stimuli_{rater}": np.array(names) for rater, names in stimuli.items()}
        | {f"rdmutv_{rater}": values for rater, values in distances.items()},
    )
    wuc.refuses("model meadows.mat", saying=["rdmutv_able_fly, rdmutv_calm_elk", "--name"])
    for rater, name in (("able_fly", "rdmutv_able_fly"), ("calm_elk", "calm-elk")):
        names, square = square_of(wuc("model meadows.mat --name", name))
        assert names == stimuli[rater]
        assert_allclose(squareform(square), distances[rater])
