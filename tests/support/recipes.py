"""The simulated studies that the manual's recipes analyse, in each package's layout.

They have the demo's conditions and models. The model `category` is true in one half of the
voxels, the region `ventral`, and the other half, `frontal`, holds only noise.
"""

import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
from scipy.stats import gamma

from tests.conftest import SAMPLE, read_tsv
from tests.support import packages, surfaces
from tests.support.bids_study import EVENT_COLUMNS, MOTION, write_json
from tests.support.packages import N_RUNS, N_TIMES, SHAPE, volumes
from tests.support.studies import save, save_series, smooth_noise, write_rows

SUBJECTS = [f"sub-{number:02d}" for number in range(1, 9)]
CONDITIONS = read_tsv(SAMPLE / "conditions.tsv")
NAMES = [row["condition"] for row in CONDITIONS]
IS_VENTRAL = np.indices(SHAPE)[0] < SHAPE[0] // 2
TR, N_SCANS = 2.0, 60


def true_patterns(rng, has_signal):
    """(conditions, channels): the sum of a pattern for the animacy and one for the kind."""
    patterns = 0
    for column in ("animacy", "kind"):
        levels, codes = np.unique([row[column] for row in CONDITIONS], return_inverse=True)
        patterns = patterns + rng.normal(size=(len(levels), has_signal.size))[codes]
    return patterns * has_signal.ravel()


def noise(rng, *leading):
    return smooth_noise(rng, leading, SHAPE, 0.5).reshape(*leading, -1)


def anatomy(rng):
    return 100 + 10 * smooth_noise(rng, (), SHAPE, 1)


class Subject(packages.Experiment):
    names = NAMES

    def __init__(self, rng):
        regressors = rng.random((N_RUNS, N_TIMES, len(NAMES) + 1))
        self.designs = np.concatenate([regressors, np.ones((N_RUNS, N_TIMES, 1))], 2)
        self.anatomy = anatomy(rng)
        of_motion = rng.normal(size=IS_VENTRAL.size)
        effects = np.vstack([0.3 * true_patterns(rng, IS_VENTRAL), of_motion, self.anatomy.ravel()])
        self.scans = self.designs @ effects + noise(rng, N_RUNS, N_TIMES)
        self.fit(self.designs, self.scans, N_TIMES - self.designs.shape[2])


def subjects():
    """Each subject's name and random numbers, after writing what all recipes share."""
    shutil.copytree(SAMPLE / "models", "models")
    save("rois/ventral.nii", IS_VENTRAL.astype("u1"))
    save("rois/frontal.nii", (~IS_VENTRAL).astype("u1"))
    return [(name, np.random.default_rng([7, number])) for number, name in enumerate(SUBJECTS)]


def write_first_levels(write):
    for name, rng in subjects():
        Path(name).mkdir()
        with chdir(name):
            write(Subject(rng))


def write_spm():
    write_first_levels(packages.write_spm)


def write_feat():
    write_first_levels(packages.write_feat)
    for name in SUBJECTS:
        shutil.copytree("rois", f"{name}/rois")


def write_afni():
    write_first_levels(lambda subject: packages.write_afni(subject, "labels"))
    save("atlas.nii", np.where(IS_VENTRAL, 1, 2).astype("u1"))
    write_rows("atlas.tsv", [["index", "name"], [1, "ventral"], [2, "frontal"]])


def write_glmsingle():
    write_rows("conditions.txt", [[name] for name in NAMES])
    for name, rng in subjects():
        order = np.concatenate([rng.permutation(4 * len(NAMES)) % len(NAMES) for _ in range(4)])
        betas = 0.2 * true_patterns(rng, IS_VENTRAL)[order] + noise(rng, len(order))
        save(f"{name}/mean.nii", anatomy(rng))
        folder = Path(name, "glmsingle")
        folder.mkdir()
        np.save(folder / "TYPEB_FITHRF.npy", {"betasmd": np.moveaxis(volumes(betas), 0, -1)})
        design = {"stimorder": list(order), "numtrialrun": [len(order) // 4] * 4}
        np.save(folder / "DESIGNINFO.npy", design)


def scanned_runs(name, rng, patterns, means):
    """Writes each run's events and confounds, and yields its derivatives' prefix and its scans."""
    onsets = np.arange(4.0, TR * N_SCANS - 20, 8)
    lags = TR * np.arange(N_SCANS)[:, None] - onsets
    responses = gamma.cdf(lags, 6) - gamma.cdf(lags - 4, 6)
    for run in range(1, N_RUNS + 1):
        stem = f"{name}/func/{name}_task-objects_run-{run}"
        codes = rng.permutation(len(onsets)) % len(NAMES)
        events = [[onset, 4, NAMES[code]] for onset, code in zip(onsets, codes, strict=True)]
        write_rows(f"study/{stem}_events.tsv", [EVENT_COLUMNS, *events])
        prefix = f"study/derivatives/fmriprep/{stem}"
        motion = rng.normal(size=(N_SCANS, len(MOTION))).round(3)
        write_rows(f"{prefix}_desc-confounds_timeseries.tsv", [MOTION, *motion])
        percent = responses @ patterns[codes] + rng.normal(size=(N_SCANS, len(means)))
        yield prefix, (means * (1 + percent / 100)).astype("f4")


def write_dataset_description():
    write_json("study/dataset_description.json", {"Name": "objects", "BIDSVersion": "1.10.0"})


def write_fmriprep():
    write_dataset_description()
    for name, rng in subjects():
        patterns = 0.5 * true_patterns(rng, IS_VENTRAL)
        for prefix, scans in scanned_runs(name, rng, patterns, anatomy(rng).ravel()):
            stem = f"{prefix}_space-MNI152NLin2009cAsym"
            save_series(f"{stem}_desc-preproc_bold.nii.gz", volumes(scans))
            write_json(f"{stem}_desc-preproc_bold.json", {"RepetitionTime": TR})
            save(f"{stem}_desc-brain_mask.nii.gz", np.ones(SHAPE, "u1"))


def write_surface():
    """Each hemisphere is a small ball, and the signal lies in a cap of the left one."""
    write_dataset_description()
    points, triangles = surfaces.ball(200, 15)
    for side, x in (("L", -40), ("R", 40)):
        path = f"meshes/hemi-{side}_midthickness.surf.gii"
        surfaces.save_mesh(path, points + np.array([x, -50, -10]), triangles, side)
    has_signal = np.concatenate([points[:, 2] < -10, np.zeros(len(points), bool)])
    for name, rng in subjects():
        patterns = 0.8 * true_patterns(rng, has_signal)
        means = rng.uniform(80, 120, len(has_signal))
        for prefix, scans in scanned_runs(name, rng, patterns, means):
            for side, half in zip("LR", np.hsplit(scans, 2), strict=True):
                stem = f"{prefix}_hemi-{side}_space-fsaverage_bold"
                surfaces.save_gifti(f"{stem}.func.gii", half, side)
                write_json(f"{stem}.json", {"RepetitionTime": TR})
