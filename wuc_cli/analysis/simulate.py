"""`wuc simulate`: a study with known truth."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from wuc_cli.analysis.models.matching import Models, RdmInputs, check_euclidean, read_models_alone
from wuc_cli.analysis.simulated_layouts import in_boxes, on_meshes
from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import pair_indices
from wuc_cli.core.results import Table
from wuc_cli.core.simulation.sampling import (
    matrix_root,
    model_factor,
    true_patterns,
)
from wuc_cli.errors import InputError
from wuc_cli.formats.images.writing import stage_image
from wuc_cli.formats.numpy_files import check_fits
from wuc_cli.formats.outputs import Outputs, check_folder
from wuc_cli.formats.paths import sidecar_of
from wuc_cli.formats.surfaces.meshes import read_meshes
from wuc_cli.formats.tables.writing import stage_table
from wuc_cli.job import job
from wuc_cli.output_names import ATLAS_LABELS, TRUTH, atlas_name
from wuc_cli.record import provenance
from wuc_cli.settings import NoiseSettings, PathLike, Paths, check_range, check_seed
from wuc_cli.sources.folder_writing import FittedRun, SourceFolder, check_source_folder
from wuc_cli.sources.run_designs import read_sigma_k

SIGNAL, NO_SIGNAL = "signal", "noise"


def read_truth(
    models: RdmInputs,
    square: bool,
    noise: NoiseSettings,
    signals: Sequence[float],
    runs: Sequence[int],
    voxels: Sequence[int],
) -> tuple[Models, Array]:
    """The models and Σ_K of a simulation, checked with its sizes."""
    for option, values, least, most in (
        ("--signal", signals, 0, 10**9),
        ("--runs", runs, 2, 1000),
        ("--voxels", voxels, 1, 10**6),
    ):
        for value in values or [np.nan]:
            check_range(option, value, least, most)
    truth = read_models_alone(models, square)
    check_euclidean(truth, "a simulation")
    for origin, model in zip(truth.origins, truth.distances, strict=True):
        if (rank := model_factor(model).shape[1]) > min(voxels):
            raise InputError(
                f"{origin}: has {rank} dimensions, which {min(voxels)} voxels cannot hold. "
                f"Give --voxels {rank} or more."
            )
    if noise.sigma_k is None:
        return truth, np.eye(len(truth.conditions))
    sigma_k = read_sigma_k(Path(noise.sigma_k), truth.conditions)
    if np.linalg.eigvalsh(sigma_k)[0] < -1e-9 * np.trace(sigma_k):
        raise InputError(f"{noise.sigma_k}: has a negative eigenvalue. Give a covariance matrix.")
    return truth, sigma_k


def simulate_study(
    models: RdmInputs,
    output: PathLike,
    *,
    subjects: int = 1,
    runs: int = 8,
    voxels: int = 160,
    time_points: int = 100,
    signal: float = 0.3,
    noise: NoiseSettings | None = None,
    square_model: bool = False,
    seed: int = 0,
    surface: Paths = (),
) -> Path:
    """Write a study with a known truth.

    Each model is true in a region of its own, and a last region has no signal.

    Parameters
    ----------
    models : path, RdmSet, or a list of them
        The true squared distances. A path may hold wildcards.
    output : path
        The folder to write.
    subjects, runs : int
        The number of subjects, and of each one's runs.
    voxels : int
        The number of voxels or vertices in each region.
    time_points : int
        The residual volumes of each run, or 0 for none.
    signal : float
        The norm of the true RDM. The noise has variance 1.
    noise : NoiseSettings, optional
        The simulated noise. By default it is white and Gaussian.
    square_model : bool
        Whether the models hold plain distances, which are then squared.
    seed : int
        The seed of the random numbers.
    surface : path or list of paths
        The mesh of each hemisphere. The regions are then discs, and all other vertices hold noise.

    Returns
    -------
    pathlib.Path
        The folder, with a source for each subject, an atlas, and the true distances.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> study = wuc.simulate_study("sample_data/models/size.tsv", "study", runs=4, voxels=30)
    >>> wuc.compute_rdms(study / "sub-01").arrays["n_voxels"].tolist()
    [60]
    """
    with job():
        noise, folder = noise or NoiseSettings(), Path(output)
        check_range("--subjects", subjects, 1, 10_000)
        check_range("--time-points", time_points, 0, 100_000)
        check_seed(seed)
        check_folder(folder, (TRUTH, sidecar_of(Path(TRUTH)).name, atlas_name(), ATLAS_LABELS))
        truth, sigma_k = read_truth(models, square_model, noise, [signal], [runs], [voxels])
        folders = [folder / f"sub-{subject + 1:02d}" for subject in range(subjects)]
        run_labels = [str(run + 1) for run in range(runs)]
        for existing in filter(Path.exists, folders):
            check_source_folder(existing, run_labels, residuals=bool(time_points), designs=False)
        names = [*truth.names] if len(truth.names) > 1 else [SIGNAL]
        names.append(NO_SIGNAL + "_" * (NO_SIGNAL in names))
        if surface:
            layout = on_meshes(read_meshes(surface), len(names), voxels, noise)
        else:
            layout = in_boxes(len(names), voxels, noise)
        space, size, mixing = layout.space, len(truth.conditions), matrix_root(sigma_k)
        check_fits(32 * space.size * (time_points + size), "One run", "Use fewer --voxels.")
        sizes = {"subjects": subjects, "runs": runs, "voxels": voxels, "time_points": time_points}
        record = provenance(
            "simulation", {**sizes, "signal": signal, "seed": seed, **asdict(noise)}
        )
        with Outputs() as outputs:
            for subject in range(subjects):
                rng = np.random.default_rng([seed, subject])
                parts = [true_patterns(model_factor(m), voxels, 1, rng)[0] for m in truth.distances]
                patterns = np.zeros((size, len(layout.channels)))
                patterns[:, layout.regions[:-1].ravel()] = np.sqrt(signal) * np.hstack(parts)
                writer = SourceFolder(outputs, folders[subject], space)
                for label in run_labels:
                    draws = layout.draw(size + time_points, rng)
                    betas, residuals = patterns + mixing @ draws[:size], draws[size:]
                    writer.add(
                        FittedRun(
                            label=label,
                            voxels=layout.channels,
                            conditions=truth.conditions,
                            betas=betas,
                            sigma_k=sigma_k,
                            residuals=residuals if time_points else None,
                            dof=time_points,
                        )
                    )
                writer.finish(record)
            labels = np.repeat(np.arange(1, len(names) + 1), voxels)
            atlas = folder / atlas_name(space.image_ending, space.hemisphere_entity)
            stage_image(outputs, atlas, space, layout.channels[layout.regions.ravel()], labels, 0)
            table = Table(("index", "name"), list(enumerate(names, 1)))
            stage_table(outputs, table, folder / ATLAS_LABELS, sidecar=False)
            true_rows = _true_rows(truth, names, signal)
            columns = ("region", "condition_a", "condition_b", "distance")
            stage_table(
                outputs,
                Table(columns, true_rows, {**record, "kind": "model"}),
                folder / TRUTH,
            )
        return folder


def _true_rows(
    truth: Models, regions: list[str], signal: float
) -> list[tuple[str, str, str, float]]:
    distances = signal * truth.distances / np.linalg.norm(truth.distances, axis=1, keepdims=True)
    pairs = list(zip(*pair_indices(len(truth.conditions)), strict=True))
    return [
        (region, truth.conditions[first], truth.conditions[second], value)
        for region, values in zip(regions, [*distances.tolist(), [0.0] * len(pairs)], strict=True)
        for (first, second), value in zip(pairs, values, strict=True)
    ]
