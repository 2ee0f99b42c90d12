"""`wuc glm` against nilearn, its single trials, and the way from BOLD to a searchlight map."""

import argparse
import os
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from nilearn.glm.first_level import FirstLevelModel
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from benchmarks.measuring import ellipsoid, random_models, report, run_wuc, save_image, timed

SHAPE, N_VOXELS, MILLIMETRES = (61, 73, 61), 65_000, 3
N_TIMES, TR, N_CONDITIONS, N_TRIALS = 120, 2.0, 8, 40


class Subject:
    """Gzipped runs of smooth, autocorrelated noise on the searchlight benchmark's brain."""

    def __init__(self, folder, n_runs):
        self.folder, rng = Path(folder), np.random.default_rng(0)
        self.mask, self.mask_file = ellipsoid(SHAPE, N_VOXELS), self.folder / "mask.nii.gz"
        save_image(self.mask_file, self.mask.astype(np.uint8), MILLIMETRES)
        self.bold, self.events, self.motion = (
            [self.folder / f"run-{run + 1:02d}_{name}" for run in range(n_runs)]
            for name in ("bold.nii.gz", "events.tsv", "motion.txt")
        )
        anatomy = 1000 + 2000 * gaussian_filter(rng.standard_normal(SHAPE[::-1]), 2)[self.mask.T]
        for bold, events, motion in zip(self.bold, self.events, self.motion, strict=True):
            self._write_bold(bold, anatomy, rng)
            names = [f"c{index % N_CONDITIONS}" for index in rng.permutation(N_TRIALS)]
            onsets = 4 + 5.5 * np.arange(N_TRIALS) + rng.uniform(0, 2, N_TRIALS)
            table = pd.DataFrame({"onset": onsets, "duration": 1.0, "trial_type": names})
            table.to_csv(events, sep="\t", index=False)
            np.savetxt(motion, rng.normal(0, 0.02, (N_TIMES, 6)).cumsum(0))
        np.save(self.folder / "models.npy", random_models(3, N_CONDITIONS, rng))
        os.sync()  # so that writing the inputs does not go on while wuc is timed

    def _write_bold(self, path, anatomy, rng):
        shocks = rng.standard_normal((N_TIMES, len(anatomy)), np.float32)
        shocks[:, 1:] += 0.5 * shocks[:, :-1]
        data = np.zeros((N_TIMES, *SHAPE[::-1]), np.float32)
        data[:, self.mask.T] = anatomy + 10 * lfilter([1], [1, -0.3], shocks, axis=0)
        image = nib.Nifti1Image(data.T, np.diag([MILLIMETRES] * 3 + [1.0]))
        with igzip.open(path, "wb", 1) as file:
            file.write(image.to_bytes())

    def fit(self, *options, repeats=1):
        return run_wuc(
            *("glm", *self.bold, "--events", *self.events, "--confounds", *self.motion),
            *("--mask", self.mask_file, "--tr", TR, "-o", self.folder / "glm", *options),
            repeats=repeats,
        )

    def searchlight(self, repeats):
        return run_wuc(
            *("searchlight", self.folder / "glm", "--mask", self.mask_file, "--radius", "9mm"),
            *("--model", self.folder / "models.npy", "-o", self.folder / "maps" / "x"),
            repeats=repeats,
        )

    def nilearn_fit(self):
        model = FirstLevelModel(t_r=TR, hrf_model="spm", high_pass=1 / 128, mask_img=self.mask_file)
        motion = [pd.DataFrame(np.loadtxt(path)).add_prefix("motion") for path in self.motion]
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            return model.fit(self.bold, self.events, motion)

    def difference_from(self, model):
        """What 99.9% of the first run's betas are within of nilearn's, over their spread.

        nilearn scales in single precision, which moves a rare voxel to the next AR coefficient.
        """
        names = pd.read_csv(self.folder / "glm" / "betas.tsv", sep="\t").condition[:N_CONDITIONS]
        rows = model.design_matrices_[0].columns.get_indexer(names)
        theirs = np.empty((N_CONDITIONS, self.mask.sum()))
        for group, result in model.results_[0].items():
            theirs[:, model.labels_[0] == group] = result.theta[rows]
        ours = nib.load(self.folder / "glm" / "run-01_betas.nii.gz").get_fdata()[self.mask].T
        return np.quantile(np.abs(ours - theirs), 0.999) / theirs.std()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12)
    with tempfile.TemporaryDirectory() as scratch:
        subject = Subject(scratch, parser.parse_args().runs)
        ours = subject.fit(repeats=3)
        peer, model = timed(subject.nilearn_fit)
        ratio, difference = peer / ours.seconds, subject.difference_from(model)
        text = f"{ours}; nilearn {peer:.1f} s, {ratio:.1f}×; betas differ by {difference:.0e}"
        report("glm", text, ratio >= 4)
        searchlight = subject.searchlight(repeats=3)
        total = ours.seconds + searchlight.seconds
        report(
            "BOLD to a searchlight map", f"{total:.1f} s, of which the searchlight {searchlight}"
        )
        for method in ("lsa", "lss"):
            usage = subject.fit("--trials", method)
            ratio = usage.seconds / ours.seconds
            report(f"glm --trials {method}", f"{usage}; {ratio:.1f}× the ordinary fit", ratio <= 3)


if __name__ == "__main__":
    main()
