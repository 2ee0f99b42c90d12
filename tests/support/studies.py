"""Small simulated inputs."""

from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import pdist, squareform

from tests.support import textbook

AFFINE = np.array([[2.0, 0, 0, -4], [0, 2, 0, 10], [0, 0, 2, 6], [0, 0, 0, 1]])


def save(path, data, affine=AFFINE):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.asarray(data), affine), path)
    return Path(path)


def save_series(path, volumes, affine=AFFINE):
    return save(path, np.moveaxis(volumes, 0, -1), affine)


def load(path):
    return nib.load(path).get_fdata()


def write_rows(path, rows, separator="\t"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    lines = (separator.join(map(str, row)) + "\n" for row in rows)
    Path(path).write_text("".join(lines), encoding="utf-8")
    return Path(path)


def write_square(path, matrix, names):
    """A labelled square, from a matrix or a condensed vector."""
    square = squareform(matrix, checks=False) if np.ndim(matrix) == 1 else matrix
    return write_rows(
        path, [["condition", *names], *([n, *row] for n, row in zip(names, square, strict=True))]
    )


def write_patterns(path, betas, names=None):
    """From (runs, conditions, channels), leaving out rows of NaN."""
    runs, conditions = np.nonzero(~np.isnan(betas[:, :, 0]))
    names = np.array(names or letters(betas.shape[1]))
    np.savez(path, patterns=betas[runs, conditions], run=runs + 1, condition=names[conditions])
    return Path(path)


def letters(count):
    return [f"c{index}" for index in range(count)]


def random_model(size, rng, dimensions=3):
    return pdist(rng.normal(size=(size, dimensions)), "sqeuclidean")


def smooth_noise(rng, leading, shape, width=0.8):
    noise = gaussian_filter(rng.normal(size=(*leading, *shape)), width, axes=(-3, -2, -1))
    return noise / noise.std()


class Study:
    """One subject's beta and residual images, which a test may change and write again."""

    arguments = "run-*_betas.nii --conditions conditions.txt --residuals run-*_residuals.nii"

    def __init__(self, n_runs=4, n_conditions=5, shape=(5, 4, 3), n_times=30, affine=AFFINE):
        rng = np.random.default_rng(1)
        self.shape, self.affine = shape, affine
        self.names = ["face", "house", "cat", "shoe", "chair", *letters(n_conditions)][
            :n_conditions
        ]
        signal = rng.normal(size=(n_conditions, *shape))
        self.betas = 0.5 * signal + smooth_noise(rng, (n_runs, n_conditions), shape)
        self.residuals = smooth_noise(rng, (n_runs, n_times), shape)
        self.residuals -= self.residuals.mean(1, keepdims=True)
        self.model = random_model(n_conditions, rng)
        self.mask = rng.random(shape) < 0.8

    def write(self):
        for run, (betas, residuals) in enumerate(zip(self.betas, self.residuals, strict=True), 1):
            save_series(f"run-{run}_betas.nii", betas, self.affine)
            save_series(f"run-{run}_residuals.nii", residuals, self.affine)
        write_rows("conditions.txt", [[name] for name in self.names])
        write_square("model.tsv", self.model, self.names)
        save("mask.nii", self.mask.astype(np.uint8), self.affine)
        return self

    def expected(self, mask=None, dof=None, shrinkage=0.4, biased=False):
        mask = np.ones(self.shape, bool) if mask is None else mask
        n_runs, n_times = self.residuals.shape[:2]
        dof = n_runs * (dof or n_times - len(self.names))
        precision = textbook.noise_precision(np.vstack(self.residuals[..., mask]), dof, shrinkage)
        return textbook.crossnobis(self.betas[..., mask], precision, biased)
