"""`wuc rdm` and `wuc inspect` on images, tables and patterns."""

import json
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.conftest import numbers, read_tsv
from tests.support import textbook
from tests.support.studies import (
    AFFINE,
    Study,
    letters,
    save,
    save_series,
    write_patterns,
    write_rows,
    write_square,
)


def settings_of(path):
    return json.loads(np.load(path)["provenance"].item())["settings"]


@pytest.mark.parametrize(
    ("options", "oracle"),
    [
        ("", {}),
        ("--shrinkage 0.1 --dof 21", {"shrinkage": 0.1, "dof": 21}),
        ("--noise univariate", {"shrinkage": 1}),
        ("--estimator biased", {"biased": True}),
        ("--shrinkage 0", {"shrinkage": 0}),
    ],
)
def test_distances_equal_the_formula(wuc, study, options, oracle):
    found = wuc("rdm", study.arguments, "--mask mask.nii", options)
    assert list(found.rows[0].items())[:3] == [
        ("region", "mask"),
        ("condition_a", "face"),
        ("condition_b", "house"),
    ]
    assert_allclose(found.numbers(), study.expected(study.mask, **oracle), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    ["", "--weighting precision", "--estimator biased", "--noise none --sigma-k identity"],
)
def test_two_voxels_by_hand(wuc, options):
    rows = [
        [run, name, *values]
        for run in (1, 2, 3)
        for name, values in zip("abc", [(0, 0), (1, 2), (4, 0)], strict=True)
    ]
    write_rows("p.csv", [["run", "condition", "x", "y"], *rows], ",")
    wuc("rdm p.csv", options, "-o r.npz")
    assert_allclose(np.load("r.npz")["distances"], [[5 / 2, 16 / 2, 13 / 2]])
    assert "squared distance per voxel" in settings_of("r.npz")["units"]


@pytest.mark.parametrize(
    ("kind", "ending", "dtype"),
    [
        (nib.Nifti2Image, "nii.gz", "f8"),
        (nib.Nifti1Pair, "img", "f4"),
        (nib.Nifti1Image, "nii.gz", "i2"),
        (nib.Nifti1Image, "nii", ">f8"),
    ],
)
def test_image_formats(wuc, study, kind, ending, dtype):
    study.betas[..., 0, 0, 0] = 0  # padding, which scaled integers cannot store exactly
    for run in range(4):
        for name, series in (("b", study.betas), ("r", study.residuals)):
            header = kind.header_class(endianness=">" if dtype[0] == ">" else "<")
            nib.save(
                kind(np.moveaxis(series[run], 0, -1), AFFINE, header, dtype=dtype),
                f"{name}_run-{run}.{ending}",
            )
    found = wuc(f"rdm b_run-* --conditions conditions.txt --residuals r_run-*.{ending}")
    assert_allclose(
        found.numbers(),
        study.expected(study.betas[0, 0] != 0),
        rtol=1e-3 if dtype == "i2" else 1e-5,
    )


def test_runs_are_paired_by_entity_not_position(wuc, study):
    study.residuals[0, :10] = 0
    study.write()
    wuc(
        "rdm run-*_betas.nii --conditions conditions.txt --residuals",
        [f"run-{r}_residuals.nii" for r in (4, 3, 2, 1)],
        "-o r.npz",
    )
    assert settings_of("r.npz")["dof"] == [15, 25, 25, 25]
    Path("run-4_residuals.nii").rename("run-5_residuals.nii")
    wuc.refuses("rdm", study.arguments, saying=["1, 2, 3, 5", "1, 2, 3, 4"])


def test_run_numbers_without_an_entity_pair_too(wuc, study):
    study.residuals[0, :10] = 0
    study.write()
    for run, number in enumerate((2, 9, 10, 11), 1):
        Path(f"run-{run}_betas.nii").rename(f"b_run{number:02d}.nii")
        Path(f"run-{run}_residuals.nii").rename(f"r_run{number}.nii")
    wuc(
        "rdm b_* --conditions conditions.txt --residuals",
        sorted(map(str, Path().glob("r_*"))),
        "-o r.npz",
    )
    assert settings_of("r.npz")["dof"] == [15, 25, 25, 25]


def test_subjects_are_not_pooled_and_sessions_tell_runs_apart(wuc, study, rng):
    for folder in ("sub-1", "sub-2", "smooth", "raw"):
        save_series(f"{folder}/run-1.nii", rng.normal(size=(5, 2, 2, 2)))
    wuc.refuses("rdm sub-*/run-1.nii --conditions conditions.txt", saying="different subjects")
    assert "versions of the same runs" in wuc("rdm smooth/* raw/* --conditions conditions.txt").err
    betas = rng.normal(size=(2, 2, 3))
    rows = [[s, 1, c, 7 * c, *betas[s, c]] for s in (0, 1) for c in (0, 1)]
    write_rows("t.tsv", [["session", "run", "condition", "stim_id", *"xyz"], *rows])
    assert_allclose(wuc("rdm t.tsv").numbers(), textbook.crossnobis(betas))
    write_rows("t.tsv", [["subject", "run", "condition", "stim_id", *"xyz"], *rows])
    wuc.refuses("rdm t.tsv", saying="the subjects 0, 1")


def test_trials_in_any_order_are_averaged_and_set_sigma_k(wuc, rng):
    names = ["1", "2", "10", "NA", "01", "1e3", "g", "h", "i", "j"]
    codes = np.array([rng.permutation([*range(10), *rng.integers(10, size=15)]) for _ in range(4)])
    trials = rng.normal(size=(4, 25, 3, 2, 2))
    rows = [
        [r + 1, names[codes[r, t]], save(f"t/{r}_{t}.nii", trials[r, t])]
        for r in range(4)
        for t in range(25)
    ]
    wuc("rdm", write_rows("betas.tsv", [["run", "condition", "path"], *rows]), "-o r.npz")
    order = list(dict.fromkeys(codes[0]))
    means = np.array([[trials[r, codes[r] == c].mean(0).ravel() for c in order] for r in range(4)])
    with np.load("r.npz") as saved:
        assert list(saved["conditions"]) == [names[c] for c in order]
        assert_allclose(saved["distances"][0], textbook.crossnobis(means))
        assert_allclose(
            saved["sigma_k"], np.diag([(1 / (codes == c).sum(1)).mean() for c in order])
        )


def test_conditions_in_another_order_in_each_run(wuc, study, rng):
    for run in range(1, 5):
        order = rng.permutation(5) if run > 1 else range(5)
        save_series(f"run-{run}_betas.nii", study.betas[run - 1, order])
        write_rows(f"run-{run}_names.txt", [[study.names[index]] for index in order])
    found = wuc("rdm run-*_betas.nii --conditions run-*_names.txt --residuals run-*_residuals.nii")
    assert_allclose(found.numbers(), study.expected())


def test_an_all_zero_beta_is_missing(wuc, study):
    study.betas[0, 1] = study.betas[1:, 4] = 0
    found = wuc("rdm", study.write().arguments)
    study.betas[study.betas == 0] = np.nan
    assert_allclose(found.numbers(), study.expected())
    assert np.isnan(found.numbers()).sum() == 4
    assert "warning: The result is n/a for 4 distances" in found.err
    assert "house in run-1_betas.nii" in found.err


def test_padding_and_nan_are_dropped_everywhere_and_counted(wuc, study):
    usable = np.ones(study.shape, bool)
    usable[0] = usable[1, 1, 1] = usable[2, 2, 2] = False
    study.betas[:, :, 0], study.residuals[:, :, 0] = 0, np.nan
    study.betas[2, 1, 1, 1, 1] = study.residuals[1, 5, 2, 2, 2] = np.nan
    save("outside.nii", (~usable).astype("u1"))
    found = wuc(
        "rdm",
        study.write().arguments,
        "--mask",
        save("wide.nii", np.ones(study.shape)),
        "outside.nii -o r.npz",
    )
    assert_allclose(np.load("r.npz")["distances"], [study.expected(usable), [np.nan] * 10])
    assert settings_of("r.npz")["voxels_dropped"] == 14
    assert all(
        part in found.err for part in ("run-3_betas.nii", "run-2_residuals.nii", "n/a: outside")
    )


def test_huge_values_outside_the_mask_have_no_effect(wuc, study):
    study.betas[..., ~study.mask] = study.residuals[..., ~study.mask] = 1e300
    assert_allclose(
        wuc("rdm", study.write().arguments, "--mask mask.nii").numbers(), study.expected(study.mask)
    )


def test_atlas_regions_are_joined_on_index_and_images_read_once(wuc, study, monkeypatch):
    from wuc_cli.formats.images.reading import Image

    reads, read = [], Image.read
    monkeypatch.setattr(Image, "read", lambda self, *a: reads.append(self.path) or read(self, *a))
    atlas = np.where(study.mask, 7, 2)
    write_rows(
        "dseg.tsv", [["index", "name"], [7, "=vt"], [0, "background"], [2, "v1"], [9, "absent"]]
    )
    wuc(
        "rdm",
        study.arguments,
        "--atlas",
        save("atlas.nii", atlas.astype("f4")),
        "--labels dseg.tsv -o r.npz r.tsv",
    )
    assert list(np.load("r.npz")["regions"]) == ["=vt", "v1", "absent"]
    assert_allclose(
        np.load("r.npz")["distances"][:2], [study.expected(atlas == label) for label in (7, 2)]
    )
    assert read_tsv("r.tsv")[0]["region"] == "'=vt"
    assert len(reads) == len(set(reads)) == 9


def test_labels_counted_from_zero_are_refused(wuc, study):
    write_rows("dseg.tsv", [["index", "name"], [0, "v1"], [1, "vt"]])
    wuc.refuses(
        "rdm",
        study.arguments,
        "--atlas",
        save("a.nii", 1.0 + study.mask),
        "--labels dseg.tsv",
        saying="count from 0",
    )


def test_another_results_sidecar_is_not_replaced(wuc, study):
    for _ in range(2):
        wuc("rdm", study.arguments, "-o s.tsv s.npz")
    wuc.refuses("compare s.npz -m model.tsv -o s.csv", saying="the sidecar of s.tsv")
    wuc.refuses("searchlight", study.arguments, "--radius 1vox -o s", saying="the sidecar of s.tsv")


def test_a_mask_that_is_not_binary_needs_a_threshold(wuc, study):
    save("p.nii", 0.1 + 0.8 * study.mask)
    wuc.refuses(
        "rdm", study.arguments, "--mask p.nii", saying=["p.nii", "not binary", "--mask-threshold"]
    )
    wuc.refuses("rdm", study.arguments, "--atlas p.nii", saying="whole numbers")
    assert_allclose(
        wuc("rdm", study.arguments, "--mask p.nii --mask-threshold 0.5").numbers(),
        study.expected(study.mask),
    )


def test_the_same_grid_stored_otherwise_is_accepted(wuc, study):
    turned = nib.load("run-2_betas.nii").as_reoriented(np.array([[1, -1], [2, 1], [0, 1]]))
    save("run-2_betas.nii", turned.get_fdata().copy(), turned.affine + 1e-7 * np.eye(4, k=1))
    nib.save(
        nib.load("mask.nii").as_reoriented(np.array([[0, -1], [1, 1], [2, -1]])), "flipped.nii"
    )
    found = wuc("rdm", study.arguments, "--mask flipped.nii")
    assert_allclose(found.numbers(), study.expected(study.mask))
    assert "reoriented" in found.err


def test_a_shifted_grid_is_refused_or_the_mask_resampled(wuc, study):
    shifted = AFFINE + 2 * np.eye(4, k=3)
    save("shifted.nii", study.mask.astype("u1"), shifted)
    wuc.refuses("rdm", study.arguments, "--mask shifted.nii", saying="--resample-mask")
    moved = np.pad(study.mask, ((1, 0), (0, 0), (0, 0)))[:-1]
    assert_allclose(
        wuc("rdm", study.arguments, "--mask shifted.nii --resample-mask").numbers(),
        study.expected(moved),
    )
    save_series("run-3_betas.nii", study.betas[2], shifted)
    wuc.refuses("rdm", study.arguments, saying=["run-3_betas.nii", "2 0 0 -2;", "2 0 0 -4;"])


def write_designs(rng, study, extra):
    matrices = [np.column_stack([rng.random((30, 5)), extra, np.ones(30)]) for _ in range(4)]
    for run, matrix in enumerate(matrices, 1):
        write_rows(
            f"run-{run}_design.tsv",
            [["tiny", "constant", *study.names[::-1]], *matrix[:, [5, 6, 4, 3, 2, 1, 0]]],
        )
    return matrices


def test_design_gives_dof_and_sigma_k_despite_a_tiny_column(wuc, study, rng):
    extra = rng.normal(size=30)
    matrices = write_designs(rng, study, 1e-14 * extra)
    wuc("rdm", study.arguments, "--design run-*_design.tsv -o r.npz")
    scaled = [matrix * [1, 1, 1, 1, 1, 1e14, 1] for matrix in matrices]
    assert_allclose(
        np.load("r.npz")["sigma_k"], np.mean([np.linalg.inv(x.T @ x)[:5, :5] for x in scaled], 0)
    )
    assert_allclose(np.load("r.npz")["distances"][0], study.expected(dof=23))


def test_a_design_whose_squares_overflow_is_refused(wuc, study, rng):
    write_designs(rng, study, np.full(30, 1e308))
    wuc.refuses(
        "rdm", study.arguments, "--design run-*_design.tsv", saying=["run-1_design.tsv", "rescale"]
    )


def test_a_betas_table_that_names_an_impossible_file(wuc):
    rows = [[run, name, f"{'x' * 300}{run}{name}.nii"] for run in (1, 2) for name in "ab"]
    write_rows("betas.tsv", [["run", "condition", "path"], *rows])
    wuc.refuses("rdm betas.tsv", saying=["x1a.nii", "too long"])


def test_a_stored_statistic_of_absurd_size_is_refused(wuc, study):
    wuc("rdm", study.arguments, "-o r.npz")
    arrays = dict(np.load("r.npz"))
    arrays["pcm_moment"][0, 0, 1] = 1e308
    np.savez("r.npz", **arrays)
    wuc.refuses("compare r.npz -m model.tsv --method pcm", saying=["r.npz", "pcm_moment"])


def test_more_voxels_than_time_points_form_no_square_of_voxels(wuc):
    few = Study(n_runs=2, n_times=10, shape=(5, 5, 2)).write()
    assert_allclose(wuc("rdm", few.arguments).numbers(), few.expected())
    wuc.refuses("rdm", few.arguments, "--shrinkage 0", saying=["singular", "--shrinkage"])
    many = Study(n_runs=2, n_times=10, shape=(20, 20, 20)).write()
    tracemalloc.start()
    distances = wuc("rdm", many.arguments, "--shrinkage auto").numbers()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (distances > 0).all()
    assert peak < 8000**2 * 8 / 20


def test_censored_volumes_count_as_absent(wuc, study, rng):
    matrices = write_designs(rng, study, rng.normal(size=30))
    censored = np.arange(30) % 5 == 0
    study.residuals[:, censored] = 0
    study.write()
    assert_allclose(wuc("rdm", study.arguments).numbers(), study.expected(dof=24 - 5))
    wuc("rdm", study.arguments, "--design run-*_design.tsv -o r.npz")
    assert settings_of("r.npz")["dof"] == [17] * 4
    assert_allclose(
        np.load("r.npz")["sigma_k"],
        np.mean([np.linalg.inv(x[~censored].T @ x[~censored])[:5, :5] for x in matrices], 0),
    )


def test_one_residual_file_must_plainly_hold_all_runs(wuc, study):
    betas = "run-*_betas.nii --conditions conditions.txt"
    save_series("joined.nii", np.vstack(study.residuals))
    assert_allclose(wuc("rdm", betas, "--residuals joined.nii").numbers(), study.expected())
    wuc.refuses("rdm", betas, "--residuals run-1_residuals.nii", saying="one run's")
    wuc.refuses(
        "rdm",
        betas,
        "--residuals",
        save_series("one.nii", study.residuals[0, :28]),
        saying="one run's",
    )
    wuc.refuses("rdm", betas, "--residuals run-[12]_residuals.nii", saying=["2 files", "4 runs"])


def test_bold_is_not_taken_for_residuals(wuc, study):
    study.residuals += 100
    wuc.refuses("rdm", study.write().arguments, saying=["run-1_residuals.nii", "looks like BOLD"])


def test_counts_that_do_not_fit_are_refused_with_both(wuc, study, rng):
    save_series("trials.nii", rng.normal(size=(12, 2, 2, 2)))
    write_rows(
        "t.tsv", [["run", "condition", "path"], *([i // 6, i % 3, "trials.nii"] for i in range(11))]
    )
    wuc.refuses("rdm t.tsv", saying=["11 rows", "12 volumes"])
    write_rows("conditions.txt", [[name] for name in study.names[:4]])
    wuc.refuses("rdm", study.arguments, saying=["5 volumes", "4 names"])
    write_rows("conditions.txt", [["condition"], *([name] for name in study.names[:4])])
    wuc.refuses("rdm", study.arguments, saying=["5 volumes", "4 names"])


def test_select_leaves_nuisance_out_by_name(wuc, study):
    study.names[3:] = ["drift_1", "constant"]
    assert "nuisance" in wuc("rdm", study.write().arguments).err
    found = wuc("rdm", study.arguments, "--select cat face h*")
    assert_allclose(found.numbers(), study.expected()[[0, 1, 4]])
    assert "Left out by --select: drift_1, constant" in found.err
    wuc.refuses("rdm", study.arguments, "--select dog", saying="'dog'")


def test_remove_mean_and_square_root(wuc, rng):
    counts = rng.poisson(5, (3, 4, 9)).astype(float)
    roots = np.sqrt(counts)
    found = wuc("rdm", write_patterns("p.npz", counts), "--transform sqrt --remove-mean")
    assert_allclose(found.numbers(), textbook.crossnobis(roots - roots.mean(2, keepdims=True)))
    wuc.refuses("rdm", write_patterns("n.npz", counts - 5), "--transform sqrt", saying="negative")


def test_noise_from_other_runs_equals_the_formula(wuc, rng):
    betas = rng.normal(size=(5, 4, 7))
    estimates = []
    for m, n in zip(*np.triu_indices(5, 1), strict=True):
        others = np.delete(betas, [m, n], 0)
        others = others - others.mean(0) - others.mean(1, keepdims=True) + others.mean((0, 1))
        estimates.append(
            textbook.crossnobis(betas[[m, n]], textbook.noise_precision(np.vstack(others), 6))
        )
    assert_allclose(
        wuc("rdm", write_patterns("p.npz", betas), "--noise multivariate").numbers(),
        np.mean(estimates, 0),
    )
    wuc.refuses(
        "rdm",
        write_patterns("few.npz", rng.normal(size=(8, 3, 7))),
        "--noise multivariate --stats",
        saying="4 conditions",
    )
    wuc.refuses(
        "rdm",
        write_patterns("three.npz", betas[:3]),
        "--noise univariate",
        saying=["too few runs", "4 runs"],
    )


def test_outputs_agree_and_carry_provenance(wuc, study, rng):
    sigma_k = textbook.random_covariance(5, rng)
    write_square("s.tsv", sigma_k[::-1, ::-1], study.names[::-1])
    options = "--sigma-k s.tsv --mask mask.nii"
    wuc("rdm", study.arguments, options, "-o out/r.npz out/r.tsv out/r.csv out/r.h5 --save-v v.tsv")
    wuc("rdm", study.arguments, options, "--matrix -o square.tsv --save-v v.npz")
    assert_array_equal(
        numbers(read_tsv("out/r.tsv"), "distance"), np.load("out/r.npz")["distances"][0]
    )
    assert_allclose(np.load("v.npz")["v"], textbook.dense_v(sigma_k))
    assert_array_equal(
        np.loadtxt("v.tsv", delimiter="\t", skiprows=1, usecols=range(1, 11)), np.load("v.npz")["v"]
    )
    scores = wuc(
        "compare out/r.npz out/r.tsv out/r.csv out/r.h5 square.tsv --model model.tsv "
        "--method wuc pcm"
    )
    assert len({(row["region"], row["wuc"], row["pcm"]) for row in scores.rows}) == 1
    assert scores.err == ""
    record = json.loads(Path("out/r.json").read_text())
    assert record["format_version"] == 1
    assert record["command"].startswith("wuc rdm")
    assert {"s.tsv", "run-2_residuals.nii"} <= set(record["inputs"])
    assert (record["settings"]["sigma_k_from"], record["settings"]["shrinkage"]) == (
        "file s.tsv",
        0.4,
    )
    assert any("dof" in note for note in record["notes"])


def test_statistics_and_the_full_covariance(wuc, study):
    wuc(
        "rdm",
        study.arguments,
        "--stats -o r.tsv --save-v c.npz --full-covariance --save-regions regions.tsv",
    )
    rows, (region,) = read_tsv("r.tsv"), read_tsv("regions.tsv")
    assert list(rows[0])[3:] == ["distance", "se", "z", "p"]
    assert_allclose(np.sqrt(np.diag(np.load("c.npz")["v"])), numbers(rows, "se"))
    assert_allclose(float(region["mean_se"]), np.sqrt(np.load("c.npz")["v"].mean()))
    assert float(region["mean_p"]) < 1e-4
    assert 1 < float(region["effective_voxels"]) < 60


@pytest.mark.parametrize("weighting", ["equal", "precision"])
def test_the_true_v_of_unequal_runs_reaches_compare_and_fit(wuc, rng, weighting):
    counts = rng.choice([0, 1, 1, 9], (5, 6))
    counts[:2] = np.maximum(counts[:2], 1)
    runs, codes = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    trials = rng.normal(size=(len(runs), 8))
    np.savez("p.npz", patterns=trials, run=runs, condition=np.array(letters(6))[codes])
    means = np.array(
        [
            [
                trials[(runs == r) & (codes == c)].mean(0) if counts[r, c] else [np.nan] * 8
                for c in range(6)
            ]
            for r in range(5)
        ]
    )
    expected, v = textbook.unbalanced(
        means, [np.diag(1 / np.maximum(row, 1)) for row in counts], weighting
    )
    found = wuc(f"rdm p.npz --weighting {weighting} -o r.npz r.tsv --save-v v.npz")
    assert ("--weighting precision would" in found.err) == (weighting == "equal")
    assert_allclose(np.load("v.npz")["v"], v, atol=1e-9)
    write_square("m.tsv", model := rng.random(15), letters(6))
    assert_allclose(
        wuc("compare r.npz r.tsv --model m.tsv").numbers("wuc"),
        textbook.whitened_cosine(expected, model, v),
    )
    weight = model @ np.linalg.solve(v, expected) / (model @ np.linalg.solve(v, model))
    assert_allclose(wuc("fit r.tsv --model m.tsv --allow-negative").numbers("weight"), weight)


def test_a_dense_v_too_large_is_refused_with_its_size(wuc, rng):
    write_patterns("p.npz", rng.normal(size=(2, 300, 2)))
    wuc.refuses("rdm p.npz --save-v v.npz -o r.npz", saying=["44,850 × 44,850", "15.0 GB"])


def test_inspect_works_without_images_and_its_table_is_a_source(wuc, study):
    found = wuc("inspect", study.arguments, "-o elsewhere/betas.tsv")
    assert "degrees of freedom are 25, 25, 25, 25" in found.err
    assert_allclose(
        wuc("rdm elsewhere/betas.tsv --residuals run-*_residuals.nii").numbers(), study.expected()
    )
    Path("run-2_betas.nii").unlink()
    found = wuc("inspect elsewhere/betas.tsv")
    assert len(found.rows) == 20
    assert "Missing: 1 image" in found.err
    wuc.refuses("rdm elsewhere/betas.tsv", saying=["run-2_betas.nii", "no such file"])
