"""A small simulated BIDS dataset with fMRIPrep's derivatives."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.stats import gamma

from tests.support.studies import AFFINE, save, save_series, write_rows, write_square

NAMES = ["face", "NA", "constant", "01"]
FEATURES = np.array([[0.0], [0], [1], [1]])
TR, START = 2.0, 0.9
TIMES, EVERY_2_S = 2.0 * np.arange(80), {"RepetitionTime": 2}
EVENT_COLUMNS = ["onset", "duration", "trial_type"]
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def responses(onsets, codes, times):
    """(times, conditions): 4 s events through the double-gamma response, with a plateau of 1."""

    def step(lag):
        return (gamma.cdf(lag, 6) - 0.167 * gamma.cdf(lag, 16)) / 0.833

    lags = times[:, None] - onsets
    return (step(lags) - step(lags - 4)) @ np.eye(len(NAMES))[codes]


def write_run(root, name, patterns, rng, n_times=70, noise=0.5):
    """`patterns` are (conditions, x, y, z), in percent. The first volume is not yet steady."""
    folder = Path(*[part for part in name.split("_") if part[:3] in ("sub", "ses")], "func")
    onsets = np.arange(6.0, TR * n_times - 14, 10)
    codes = rng.permutation(np.arange(len(onsets)) % len(NAMES))
    events = [[onset, 4, NAMES[code]] for onset, code in zip(onsets, codes, strict=True)]
    write_rows(
        root / folder / f"{name}_events.tsv",
        [["onset", "duration", "trial_type"], *events, [1, 1, "n/a"]],
    )
    motion, innovations = (
        rng.normal(size=(n_times, 6)),
        rng.normal(size=(n_times, *patterns.shape[1:])),
    )
    for time in range(1, n_times):
        innovations[time] += 0.5 * innovations[time - 1]
    percent = np.tensordot(responses(onsets, codes, START + TR * np.arange(n_times)), patterns, 1)
    percent += noise * innovations
    percent += motion[:, 0, None, None, None]
    percent[0] += 80
    prefix = root / "derivatives/fmriprep" / folder / name
    save_series(f"{prefix}_space-T1w_desc-preproc_bold.nii.gz", (1000 + 10 * percent).astype("f4"))
    Path(f"{prefix}_space-T1w_desc-preproc_bold.json").write_text(
        json.dumps({"RepetitionTime": TR, "StartTime": START})
    )
    save(
        f"{prefix}_space-T1w_desc-brain_mask.nii.gz",
        (np.indices(patterns.shape[1:])[0] > 0).astype("u1"),
    )
    rows = [[*row, "n/a" if t == 0 else 0.1 * t, int(t == 0)] for t, row in enumerate(motion)]
    write_rows(
        f"{prefix}_desc-confounds_timeseries.tsv",
        [[*MOTION, "framewise_displacement", "non_steady_state_outlier00"], *rows],
    )


def write_bids(
    root,
    n_subjects=3,
    runs=("task-x_run-1", "task-x_run-2", "task-x_run-3"),
    shape=(5, 4, 3),
    n_times=70,
):
    """Also writes models/true.tsv and models/rival.tsv beside the dataset."""
    root, rng = Path(root), np.random.default_rng(2)
    for subject in range(1, n_subjects + 1):
        patterns = np.tensordot(FEATURES, rng.normal(size=(1, *shape)), 1)
        for run in runs:
            write_run(root, f"sub-{subject:02d}_{run}", patterns, rng, n_times)
    (root / "dataset_description.json").write_text('{"Name": "simulated", "BIDSVersion": "1.10.0"}')
    for name, features in (("true", FEATURES), ("rival", FEATURES[[0, 2, 1, 3]])):
        write_square(root.parent / f"models/{name}.tsv", pdist(features), NAMES)
    return root


class OneSubject:
    """Runs without confounds or masks, whose sidecars and names each test writes as it needs."""

    RAW, DERIVED = Path("raw"), Path("raw/derivatives/fmriprep")
    COMMAND = "bids raw out participant -m true.tsv --noise none"

    def __init__(self, shape=(4, 4, 3)):
        self.rng, self.shape = np.random.default_rng(5), shape
        self.patterns = self.rng.normal(size=(len(NAMES), np.prod(shape)))
        self.distances = pdist(self.patterns, "sqeuclidean") / np.prod(shape)
        write_square("true.tsv", self.distances, NAMES)

    def scan(self, times, noise=0.03):
        """Rows of events, and the (times, x, y, z) series that they evoke."""
        onsets = np.arange(4.0, times[-1] - 12, 9)
        codes = self.rng.permutation(np.arange(len(onsets)) % len(NAMES))
        percent = responses(onsets, codes, times) @ self.patterns
        percent += noise * self.rng.normal(size=percent.shape)
        rows = [[onset, 4, NAMES[code]] for onset, code in zip(onsets, codes, strict=True)]
        return rows, (500 + 5 * percent).reshape(-1, *self.shape)

    def add(self, name, rows, series, sidecar=None, space="_space-T1w", subject="sub-01"):
        """Returns the image's path. Its header claims a TR of 1 s."""
        stem = Path(subject, "func", f"{subject}_{name}")
        if rows:
            write_rows(self.RAW / f"{stem}_events.tsv", [EVENT_COLUMNS, *rows])
        image = nib.Nifti1Image(np.moveaxis(series, 0, -1).astype("f4"), AFFINE)
        image.header.set_xyzt_units("mm", "sec")
        path = self.DERIVED / f"{stem}{space}_desc-preproc_bold.nii.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        (self.RAW / subject).mkdir(exist_ok=True)
        image.to_filename(path)
        if sidecar is not None:
            write_json(sidecar_path(path), sidecar)
        return path

    def add_runs(self, times=TIMES, sidecar=EVERY_2_S, name="task-x_run-{}", **options):
        return [self.add(name.format(run), *self.scan(times), sidecar, **options) for run in (1, 2)]

    def error(self, pattern="out/sub-01/*_rdm.npz"):
        """The largest error of the written distances, as a share of the true ones."""
        (path,) = Path().glob(pattern)
        stored = np.load(path)
        order = [list(stored["conditions"]).index(name) for name in NAMES]
        distances = squareform(squareform(stored["distances"][0])[np.ix_(order, order)])
        return np.abs(distances / self.distances - 1).max()


def sidecar_path(image):
    return Path(str(image).replace(".nii.gz", ".json"))


def write_json(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(content))
