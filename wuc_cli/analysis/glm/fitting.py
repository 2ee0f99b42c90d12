"""`wuc glm`: a first level from preprocessed BOLD, fitted run by run."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import reduce
from itertools import zip_longest
from pathlib import Path

import numpy as np

from wuc_cli.analysis.glm.design import RunDesign, build_design
from wuc_cli.core.arrays import Array
from wuc_cli.core.glm.run_fit import fit_series
from wuc_cli.core.results import Table
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.bids_inheritance import inherited_among, raw_root_of
from wuc_cli.formats.images.pairing import join_hemispheres
from wuc_cli.formats.images.reading import Image, open_image
from wuc_cli.formats.numpy_files import check_fits
from wuc_cli.formats.outputs import Outputs
from wuc_cli.formats.paths import (
    expand,
    label_runs,
    pair_with_runs,
    refuse_mixed_subjects,
    refuse_repeats,
    require,
)
from wuc_cli.job import job
from wuc_cli.loading.regions import read_mask
from wuc_cli.progress import Progress
from wuc_cli.record import note, provenance, warn
from wuc_cli.settings import GlmSettings, PathLike, Paths
from wuc_cli.sources.alignment.mean_images import MeanImage, check_alignment
from wuc_cli.sources.bold.tables import RunFiles
from wuc_cli.sources.condition_order import in_order
from wuc_cli.sources.folder_writing import FittedRun, SourceFolder, check_source_folder
from wuc_cli.spaces.space import Space

_SAMPLE_VOXELS = 2000


def fit_glm(
    bold: Paths,
    events: Paths,
    output: PathLike,
    *,
    confounds: Paths = (),
    mask: Paths = (),
    resample_mask: bool = False,
    settings: GlmSettings | None = None,
    threads: int | None = None,
    order: PathLike | None = None,
    assume_aligned: bool = False,
) -> Path:
    """Fit a general linear model to each run of preprocessed BOLD data.

    Parameters
    ----------
    bold : path or list of paths
        One series for each run. A path may hold wildcards.
    events : path or list of paths
        One BIDS table of events for each run.
    output : path
        The folder to write.
    confounds : path or list of paths
        One table of confounds for each run.
    mask : path or list of paths
        Fit only the voxels that are in all these masks.
    resample_mask : bool
        Whether a mask or atlas on another grid is resampled, by nearest neighbour.
    settings : GlmSettings, optional
        The timing, the response and the model of the noise.
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.
    order : path, optional
        A file of the conditions' names, one on each line, in the order that results should have.
    assume_aligned : bool
        Whether to go on although the runs' mean images lie a voxel or more apart.

    Returns
    -------
    pathlib.Path
        The folder, which holds each run's betas, whitened residuals, design and covariance, and is
        a source for `compute_rdms`.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> import nibabel, numpy, pathlib
    >>> bold = numpy.random.default_rng(0).normal(1000, 10, (4, 4, 3, 30))
    >>> nibabel.Nifti1Image(bold, numpy.eye(4)).to_filename("bold.nii")
    >>> _ = pathlib.Path("events.csv").write_text("onset,duration,trial_type\\n4,9,a\\n34,9,b")
    >>> wuc.fit_glm("bold.nii", "events.csv", "glm", settings=wuc.GlmSettings(tr=2)).name
    'glm'
    """
    with job(threads):
        if resample_mask and not expand(mask):
            warn("--resample-mask is not used, since there is no --mask.")
        fit_runs(
            _paired_runs(join_hemispheres(expand(bold)), expand(events), expand(confounds)),
            Path(output),
            join_hemispheres(expand(mask)),
            settings or GlmSettings(),
            resample_mask=resample_mask,
            order=order,
            assume_aligned=assume_aligned,
        )
        return Path(output)


def _paired_runs(bolds: list[Path], events: list[Path], confounds: list[Path]) -> list[RunFiles]:
    if not bolds:
        raise InputError("No BOLD image is given. Give one 4-D image for each run.")
    refuse_repeats(bolds, "a run")
    refuse_mixed_subjects([*map(require, bolds), *events, *confounds])
    labels, named = label_runs(bolds)
    events = inherited_among(events, bolds) or pair_with_runs(
        events, labels, "--events", named=named
    )
    if confounds:
        confounds = pair_with_runs(confounds, labels, "--confounds", named=named)
    return [
        RunFiles(bold, table, nuisance, raw_root_of(bold, table))
        for bold, table, nuisance in zip_longest(bolds, events, confounds)
    ]


def fit_runs(
    runs: Sequence[RunFiles],
    folder: Path,
    masks: list[Path],
    settings: GlmSettings,
    *,
    resample_mask: bool = False,
    order: PathLike | None = None,
    assume_aligned: bool = False,
) -> None:
    """The work of `fit_glm`, for files that are already paired. It runs within a `job`."""
    images = [open_image(run.bold) for run in runs]
    space, (labels, _) = images[0].space, label_runs([run.bold for run in runs])
    check_source_folder(folder, labels, trials=bool(settings.trials))
    for image in images:
        space.check_holds(image.space, image.path, runs[0].bold, "Put all runs in one space.")
    designs = [build_design(image, run, settings) for image, run in zip(images, runs, strict=True)]
    chosen_order = None
    if order:
        conditions = list(dict.fromkeys(name for design in designs for name in design.conditions))
        chosen_order = in_order(conditions, order)
        designs = [design.in_order(chosen_order) for design in designs]
    voxels = _voxels_to_fit(space, masks, resample_mask)
    with Outputs() as outputs, Progress("Fitting runs", len(images)) as progress:
        writer, first_mean = SourceFolder(outputs, folder, space), None
        for label, image, design in zip(labels, images, designs, strict=True):
            series, means, usable = _read_series(
                image, design, space.channels_in(image.space, voxels), settings
            )
            if masks and not usable.all():
                n_empty = counted(int((~usable).sum()), space.channel_word)
                note(f"{image.path}: {n_empty} had no signal, and had to be left out.")
            mean = MeanImage(str(image.path), space, np.full(space.size, np.nan, np.float32))
            mean.values[voxels[usable]] = means
            if first_mean:
                check_alignment([first_mean, mean], assume_aligned)
            first_mean = first_mean or mean
            writer.add(_fit_run(label, series, means, voxels[usable], design, settings))
            del series  # before the next run is read
            progress.advance()
        settings_used = {
            **asdict(settings),
            "tr": [design.timing.tr for design in designs],
            "nuisance": list(dict.fromkeys(name for d in designs for name in d.nuisance)),
            "start_times": [design.timing.times[0] for design in designs],
            "order": chosen_order,
            "assume_aligned": assume_aligned,
        }
        writer.finish(provenance("glm", settings_used))


def _voxels_to_fit(space: Space, masks: list[Path], resample: bool) -> Array:
    if not masks:
        note(f"With no --mask, every {space.channel_word} whose signal varies is fitted.")
        return np.arange(space.size)
    voxels = reduce(np.intersect1d, (read_mask(mask, space, resample=resample) for mask in masks))
    if not len(voxels):
        raise InputError(f"{listing(masks, 3)}: the mask is empty. Give one with voxels in it.")
    return voxels


def _read_series(
    image: Image, design: RunDesign, voxels: Array, settings: GlmSettings
) -> tuple[Array, Array, Array]:
    """The steady volumes' (T, P) values and their means where they can be fitted, and where."""
    check_fits(12 * len(voxels) * image.count, str(image.path), "Give a --mask.")
    series, blank = image.read(np.flatnonzero(design.steady).tolist(), voxels)
    if blank.any():
        raise InputError(
            f"{image.path}: {counted(int(blank.sum()), 'volume')} are all zero or NaN. "
            "Give the series as it was before scrubbing."
        )
    with np.errstate(all="ignore"):
        means = series.mean(0, dtype=float)
    usable = series[0] != series[-1]  # settles nearly every voxel without a full pass
    usable[~usable] = (series.compress(~usable, axis=1) != series[0, ~usable]).any(0)
    usable &= np.isfinite(means)
    if settings.scaling == "percent" and usable.any():
        sample = np.flatnonzero(usable)[:: 1 + usable.sum() // _SAMPLE_VOXELS]
        if np.quantile(means[sample] / series[:, sample].std(0, dtype=float), 0.9) < 1:
            raise InputError(
                f"{image.path}: its voxels' means are near 0, so they cannot be scaled to percent. "
                "Use --scaling none."
            )
        usable &= means > 0
    if not usable.any():
        raise InputError(
            f"{image.path}: no {image.space.channel_word} varies. "
            "Check that the mask lies within the data."
        )
    return series if usable.all() else series.compress(usable, axis=1), means[usable], usable


def _fit_run(
    label: str, series: Array, means: Array, voxels: Array, design: RunDesign, settings: GlmSettings
) -> FittedRun:
    model = design.model(settings)
    baselines = means if settings.scaling == "percent" else None
    estimates = fit_series(model, series, baselines, corrected=bool(design.trials))
    sigma_k = estimates.covariance
    if design.trials:
        members = np.eye(len(design.conditions))[design.condition_of]
        averaging = members / members.sum(0)
        sigma_k = averaging.T @ sigma_k @ averaging
    return FittedRun(
        label=label,
        voxels=voxels,
        conditions=design.conditions,
        betas=estimates.betas,
        sigma_k=sigma_k,
        residuals=estimates.residuals,
        dof=model.dof,
        design=Table((*design.beta_names, *design.nuisance), design.matrix.tolist()),
        trials=design.trials,
        trial_covariance=estimates.covariance if design.trials else None,
    )
