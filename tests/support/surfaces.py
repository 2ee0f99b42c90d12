"""Small meshes, and data on them in each format. All files are written by nibabel."""

import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, gifti
from scipy.spatial import ConvexHull

from tests.support import textbook
from tests.support.studies import AFFINE, random_model, write_rows, write_square

STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
SUB_02 = "surfaces/sub-02_space-32k_hemi-L_{}.surf.gii"


def sheet(n_long=12, n_wide=9, fold=None, jitter=0.3, seed=0):
    """Points about 2 mm apart, triangles, and the points' places on the unrolled sheet.

    With `fold`, the sheet is bent into a U whose banks lie that many millimetres apart.
    """
    index = np.arange(n_long * n_wide).reshape(n_long, n_wide)
    a, b, c, d = (
        q.ravel() for q in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    triangles = np.vstack([np.c_[a, b, c], np.c_[a, c, d]])
    flat = 2.0 * np.indices(index.shape).reshape(2, -1).T
    inner = index[1:-1, 1:-1].ravel()
    flat[inner] += np.random.default_rng(seed).uniform(-jitter, jitter, (len(inner), 2))
    if fold is None:
        return np.c_[flat[:, 1], flat[:, 0], np.zeros(len(flat))], triangles, flat
    along, radius = flat[:, 0] - flat[:, 0].max() / 2, fold / 2
    angle = np.clip(along / radius, -np.pi / 2, np.pi / 2)
    height = np.abs(along - radius * angle) - radius * np.cos(angle)
    return np.c_[flat[:, 1], radius * np.sin(angle), height], triangles, flat


def ball(n_vertices, radius):
    """A closed mesh of evenly spread points, with its triangles facing outwards."""
    height = 1 - (2 * np.arange(n_vertices) + 1) / n_vertices
    ring = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (1 + np.sqrt(5)) * np.arange(n_vertices))
    points = radius * np.c_[ring.real, ring.imag, height]
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return points, triangles


def _marked(side):
    return gifti.GiftiMetaData({"AnatomicalStructurePrimary": STRUCTURES[side]} if side else {})


def _saved(image, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return Path(path)


def save_mesh(path, points, triangles, side="L"):
    arrays = [
        gifti.GiftiDataArray(np.float32(points), "pointset", meta=_marked(side)),
        gifti.GiftiDataArray(np.int32(triangles), "triangle"),
    ]
    return _saved(gifti.GiftiImage(darrays=arrays), path)


def save_gifti(path, frames, side="L", **options):
    arrays = [gifti.GiftiDataArray(np.float32(row), **options) for row in np.atleast_2d(frames)]
    return _saved(gifti.GiftiImage(darrays=arrays, meta=_marked(side)), path)


def save_external_gifti(path, frames):
    """As SPM does: the values in a .dat file, and no word of the hemisphere."""
    path, frames = save_gifti(path, frames, None), np.atleast_2d(frames).astype("<f4")
    frames.tofile(path.with_suffix(".dat"))
    arrays = (
        f'<DataArray Intent="NIFTI_INTENT_NONE" DataType="NIFTI_TYPE_FLOAT32" Dimensionality="1" '
        f'Dim0="{len(row)}" ArrayIndexingOrder="ColumnMajorOrder" Encoding="ExternalFileBinary" '
        f'Endian="LittleEndian" ExternalFileName="{path.stem}.dat" '
        f'ExternalFileOffset="{number * row.nbytes}"><Data></Data></DataArray>'
        for number, row in enumerate(frames)
    )
    head = f'<?xml version="1.0"?>\n<GIFTI Version="1.0" NumberOfDataArrays="{len(frames)}">'
    path.write_text(f"{head}{''.join(arrays)}</GIFTI>")
    return path


def save_labels(path, keys, names, side="L"):
    table = gifti.GiftiLabelTable()
    for key, name in names.items():
        table.labels.append(gifti.GiftiLabel(key, 0, 0, 0, 1))
        table.labels[-1].label = name
    array = gifti.GiftiDataArray(np.int32(keys), "label")
    return _saved(gifti.GiftiImage(darrays=[array], labeltable=table, meta=_marked(side)), path)


def save_overlay(path, frames):
    values = np.float32(np.atleast_2d(frames)).T[:, None, None]
    return _saved(nib.MGHImage(values[..., 0] if values.shape[3] == 1 else values, np.eye(4)), path)


def save_freesurfer_label(path, vertices):
    rows = [["#!ascii label"], [len(vertices)], *([v, 0.0, 0.0, 0.0, 0.0] for v in vertices)]
    return write_rows(path, rows, " ")


def grayordinates(n_vertices):
    """Both hemispheres less their first five vertices, and two structures that touch."""
    cortex, halves = np.arange(n_vertices) >= 5, np.indices((4, 3, 3))[0] < 2
    parts = [cifti2.BrainModelAxis.from_mask(cortex, name) for name in STRUCTURES.values()]
    for mask, name in ((halves, "ThalamusLeft"), (~halves, "ThalamusRight")):
        parts.append(cifti2.BrainModelAxis.from_mask(mask, name, AFFINE))
    return parts[0] + parts[1] + parts[2] + parts[3]


def save_cifti(path, frames, axis, step=1.0):
    frames = np.float32(np.atleast_2d(frames))
    rows = cifti2.SeriesAxis(0, step, len(frames))
    if "dscalar" in str(path):
        rows = cifti2.ScalarAxis([str(number) for number in range(len(frames))])
    return _saved(cifti2.Cifti2Image(frames, (rows, axis)), path)


def load_values(path):
    image = nib.load(path)
    return image.agg_data() if isinstance(image, gifti.GiftiImage) else image.get_fdata()[0]


def workbench(*arguments):
    if not shutil.which("wb_command"):
        pytest.skip("wb_command is not installed; it is in the package connectome-workbench")
    done = subprocess.run(["wb_command", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0 and "WARNING" not in done.stderr, done.stderr
    return done.stdout


class SurfaceStudy:
    """One subject's betas and residuals at some channels, to be written in any format."""

    names = ("face", "house", "cat", "shoe")

    def __init__(self, n_channels, n_runs=3, n_times=20):
        rng = np.random.default_rng(3)
        self.betas = rng.normal(size=(n_runs, 4, n_channels)) + rng.normal(size=(4, n_channels))
        self.residuals = rng.normal(size=(n_runs, n_times, n_channels))
        self.residuals += 0.5 * np.roll(self.residuals, 1, 2)
        self.residuals -= self.residuals.mean(1, keepdims=True)
        write_rows("conditions.txt", [[name] for name in self.names])
        write_square("model.tsv", random_model(4, rng), self.names)

    def write(self, save):
        """`save(name, frames)` adds the ending. Returns the SOURCE with its options."""
        for run, (betas, residuals) in enumerate(zip(self.betas, self.residuals, strict=True), 1):
            save(f"run-{run}_betas", betas)
            save(f"run-{run}_residuals", residuals)
        return "*run-*_betas*[iz] --conditions conditions.txt --residuals *run-*_residuals*[iz]"

    def write_hemispheres(self):
        def save(name, frames):
            for side, half in zip("LR", np.split(frames, 2, axis=1), strict=True):
                save_gifti(f"hemi-{side}_{name}.func.gii", half, side)

        return self.write(save)

    def expected(self, channels=slice(None)):
        n_runs, n_times = self.residuals.shape[:2]
        residuals = np.vstack(self.residuals[..., channels])
        precision = textbook.noise_precision(residuals, n_runs * (n_times - 4), 0.4)
        return textbook.crossnobis(self.betas[..., channels], precision)
