"""`wuc rdm`: from a first level to each region's distances."""

from dataclasses import replace
from typing import Any

import numpy as np

from wuc_cli.analysis.caveats import report_misfits
from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.mean_errors import MeanErrors
from wuc_cli.core.covariance.null_covariance import null_covariance
from wuc_cli.core.distances.correlation import MOST_WHITENED_VOXELS
from wuc_cli.core.distances.noise_shape import LEAST_DEVIATION_DOF
from wuc_cli.core.distances.patterns import Patterns
from wuc_cli.core.distances.region import RegionEstimate, estimate_region
from wuc_cli.core.distances.run_deviations import deviation_dof
from wuc_cli.core.distances.sigma_k_check import as_measured
from wuc_cli.core.distances.standard_errors import full_covariance
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.results import WHOLE_REGION, RdmSet, region_in_words
from wuc_cli.errors import InputError, counted, listing, plural
from wuc_cli.formats.numpy_files import check_fits
from wuc_cli.formats.paths import stem
from wuc_cli.formats.subject_paths import Owner
from wuc_cli.job import job
from wuc_cli.loading.error_structure import check_runs
from wuc_cli.loading.patterns import PatternLoader
from wuc_cli.loading.regions import Regions, read_atlas, read_masks
from wuc_cli.record import note, provenance, warn
from wuc_cli.results.rdms.covariance import check_dense_size
from wuc_cli.results.rdms.region_layout import RegionLayout, layout_arrays
from wuc_cli.settings import SIGMA_K_KEYWORDS, Paths, RdmSettings, RegionSettings, Source
from wuc_cli.sources.first_level import FirstLevel
from wuc_cli.sources.recognition import read_first_level
from wuc_cli.spaces.space import Space
from wuc_cli.threads import parallel_map


def compute_rdms(
    source: Source | Paths,
    regions: RegionSettings | None = None,
    settings: RdmSettings | None = None,
    *,
    stats: bool = False,
    threads: int | None = None,
) -> RdmSet:
    """Compute one subject's crossvalidated distances in each region.

    Parameters
    ----------
    source : Source or path
        One subject's first level.
    regions : RegionSettings, optional
        The masks or the atlas. By default, all usable voxels form one region.
    settings : RdmSettings, optional
        How patterns become distances.
    stats : bool
        Whether `RdmSet.arrays` also holds each distance's error and its test against 0, as "se",
        "z" and "p".
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.

    Returns
    -------
    RdmSet
        One RDM for each region, with all that is needed to whiten it.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01", stats=True)
    >>> rdms.regions, rdms.arrays["p"].shape
    (('all',), (1, 15))
    """
    with job(threads):
        source = source if isinstance(source, Source) else Source(source)
        loader, owner = open_source(source, settings or RdmSettings()), Owner.of_source(source)
        voxels = read_regions(regions or RegionSettings(), loader.space, owner)
        return rdms_of(loader, voxels, stats, owner.label)


def open_source(source: Source | Paths, settings: RdmSettings) -> PatternLoader:
    if settings.distance == "correlation":
        note(
            "Correlation distances are biased: noise alone gives distances near 1, so compare them "
            "with models by their ranks. That is what wuc does with them by default."
        )
    level = read_first_level(source if isinstance(source, Source) else Source(source))
    check_runs(level, len(level.runs), settings)
    return PatternLoader(level, settings)


def read_regions(settings: RegionSettings, space: Space, owner: Owner) -> Regions:
    resample, threshold = settings.resample_mask, settings.mask_threshold
    if atlas := owner.file(settings.atlas, "an atlas"):
        return read_atlas(atlas, owner.file(settings.labels, "labels"), space, resample=resample)
    if masks := owner.files(settings.masks, "a mask"):
        regions = read_masks(masks, space, resample=resample, threshold=threshold)
        if not any(map(len, regions.values())):
            raise InputError(f"{listing(masks, 3)}: the mask is empty. Give one with voxels in it.")
        return regions
    if space.image_ending:  # only what has images could have had a mask
        note(f"With no --mask or --atlas, all usable {plural(space.channel_word)} form one region.")
    return {WHOLE_REGION: np.arange(space.size)}


def rdms_of(loader: PatternLoader, regions: Regions, stats: bool, subject: str | None) -> RdmSet:
    level, settings = loader.first_level, loader.settings
    if stats:
        refuse_stats(settings)
    if stats and settings.weighting == "precision":
        check_dense_size(len(level.conditions))
    patterns, voxels = loader.load(np.unique(np.concatenate(list(regions.values()))))
    if not len(voxels):
        raise InputError(
            f"{level.origin}: has no usable {loader.space.channel_word} in {listing(regions, 3)} "
            f"({loader.dropped.summary()}). Check that the mask lies within the data."
        )
    loader.dropped.report()
    if stats:
        check_stats(level, patterns, settings)
    column_of = np.full(loader.space.size, -1, np.int32)
    column_of[voxels] = np.arange(len(voxels))
    columns = [np.sort(held[held >= 0]) for held in map(column_of.take, regions.values())]
    n_voxels = np.array([len(own) for own in columns])
    rows = loader.n_times + 4 * patterns.betas[..., 0].size
    check_fits(n_voxels.max() * rows * 16, f"{level.origin}: the largest region", "Give a --mask.")

    check_whitened_size(settings, int(n_voxels.max()))

    def estimate(own: Array) -> RegionEstimate | None:
        try:
            return estimate_region(patterns.take(own), settings, stats) if len(own) else None
        except np.linalg.LinAlgError:
            return None

    estimates = parallel_map(estimate, columns)
    _report_failures(level, list(regions), n_voxels, estimates, settings)
    report_misfits(
        level.origin,
        {
            region_in_words(name): e.misfit if e else None
            for name, e in zip(regions, estimates, strict=True)
        },
        "The tests of --stats and --permutations allow for it."
        if settings.sigma_k in SIGMA_K_KEYWORDS
        else "The tests of --stats allow for it, but permutation tests trust your file.",
    )
    nothing = RegionEstimate(np.full(count_pairs(len(level.conditions)), np.nan), patterns.errors)
    if settings.sigma_k == "data":
        unknown = replace(patterns.errors, run_sigma_k=patterns.errors.sigma_k[None])
        nothing = replace(nothing, errors=unknown)
    filled = [each or nothing for each in estimates]
    arrays = {"n_voxels": n_voxels, **_stacked(filled)}
    if stats and "se" not in arrays:
        raise InputError(f"{level.origin}: its runs do not differ, so --stats finds no noise.")
    used = {
        **settings_used(loader, next(filter(None, estimates)).errors),
        "voxels": dict(zip(regions, n_voxels.tolist(), strict=True)),
        "subject": subject,
    }
    if used["shrinkage"] == "auto":
        used["shrinkage_chosen"] = dict(zip(regions, arrays["shrinkage"].tolist(), strict=True))
        note(f"The analytic shrinkage is {listing((f'{h:.3g}' for h in arrays['shrinkage']), 8)}.")
    usable = {name: voxels[region] for name, region in zip(regions, columns, strict=True)}
    return RdmSet(
        name=stem(level.origin) or level.origin.absolute().name,
        conditions=level.conditions,
        regions=tuple(regions),
        distances=np.array([each.distances for each in filled]),
        errors=tuple(each.errors for each in filled),
        arrays=arrays,
        provenance=provenance("rdm", used),
        layout=layout_arrays(RegionLayout(loader.space, usable)),
    )


def covered_channels(loader: PatternLoader) -> Array:
    """The channels in which the first beta has a value, which outline the brain."""
    level = loader.first_level
    beta = next(run.betas[0] for run in level.runs if run.betas)
    values = level.open_betas(beta.path).read([beta.volume or 0], np.arange(loader.space.size))[0]
    return np.flatnonzero(np.nan_to_num(values[0]))


def settings_used(loader: PatternLoader, errors: ErrorStructure) -> dict[str, Any]:
    settings, level = loader.settings, loader.first_level
    scale = "in the betas' units" if loader.method == "none" else "over the noise variance"
    squared = f"squared distance per voxel, {scale}"
    return {
        "source": level.package,
        "glm": level.glm,
        "n_conditions": len(level.conditions),
        "unselected": list(level.unselected),
        **loader.used,
        "estimator": "unbiased" if settings.crossvalidated else "biased",
        "weighting": settings.weighting,
        "v_from": _v_origin(settings, errors),
        "remove_mean": settings.remove_mean,
        "transform": settings.transform,
        "units": "1 − r" if settings.distance == "correlation" else squared,
        "distance": settings.distance,
        "pairing": settings.pairing,
        "same_run_pairs_left_out": errors.n_left_out if isinstance(errors, MeanErrors) else 0,
    }


def _v_origin(settings: RdmSettings, errors: ErrorStructure) -> str:
    if settings.pairing == "trials":
        return "the pairs of trials and each run's Σ_K"
    if settings.distance == "correlation":
        return "Σ_K of the means over runs, as for squared distances"
    return "Σ_K averaged over runs" if errors.averaged else "each run's cells and Σ_K"


def refuse_stats(settings: RdmSettings) -> None:
    """Refuse --stats for the distances that it has no test for."""
    instead = "Test models instead, with `wuc compare --permutations` or over subjects."
    if settings.distance == "correlation":
        raise InputError(
            "--stats and --full-covariance need crossnobis distances. Correlation distances are "
            f"above 0 even in pure noise, so they cannot be tested against 0. {instead}"
        )
    if settings.pairing == "trials":
        raise InputError(
            "--stats and --full-covariance measure the noise by how runs with the same conditions "
            f"differ, so they cannot be used with --pairing trials. {instead}"
        )


def check_whitened_size(settings: RdmSettings, n_voxels: int) -> None:
    is_whitened = settings.distance == "correlation" and settings.noise == "multivariate"
    if is_whitened and settings.shrinkage != 1 and n_voxels > MOST_WHITENED_VOXELS:
        raise InputError(
            "--distance correlation with --noise multivariate takes up to "
            f"{MOST_WHITENED_VOXELS:,} voxels, and a region has {n_voxels:,}. Give a smaller "
            "--mask, or use --noise univariate."
        )


def _stacked(estimates: list[RegionEstimate]) -> dict[str, Array]:
    """Each further array over all regions, NaN for those that lack it."""
    examples = {key: value for each in estimates for key, value in each.arrays.items()}
    arrays = {
        key: np.array([each.arrays.get(key, np.nan * example) for each in estimates])
        for key, example in examples.items()
    }
    known = [each.distances[~np.isnan(each.distances)] for each in estimates]
    arrays["mean_distance"] = np.array([own.mean() if len(own) else np.nan for own in known])
    return arrays


def check_stats(level: FirstLevel, patterns: Patterns, settings: RdmSettings) -> None:
    errors = patterns.errors
    if patterns.noise.origin == "other runs" and errors.n_conditions <= LEAST_DEVIATION_DOF:
        raise InputError(
            f"{level.origin}: with noise from other runs, --stats needs at least "
            f"{LEAST_DEVIATION_DOF + 1} conditions. Give residuals, or use --noise none."
        )
    if deviation_dof(errors, range(errors.n_runs)) < LEAST_DEVIATION_DOF:
        raise InputError(
            f"{level.origin}: has too few runs ({errors.n_runs}) for --stats, which needs "
            f"(runs − 1) × (conditions − 1) to be {LEAST_DEVIATION_DOF} or more."
        )
    if errors.n_runs < 4:
        note("With under 4 runs the noise is hard to measure, so --stats errs on the safe side.")
    if settings.sigma_k == "data":
        note(
            "--stats takes Σ_K from the design or trial counts, since the Σ_K from the data "
            "holds signal."
        )


def singular_cure(settings: RdmSettings) -> str:
    if settings.distance == "correlation":
        larger = ", and perhaps a larger --shrinkage" * (settings.noise == "multivariate")
        return f"A correlation needs patterns that vary over at least 3 voxels{larger}."
    if settings.sigma_k == "data":
        return "Use more voxels, another --sigma-k, or a larger --shrinkage."
    return "Use a larger --shrinkage."


def _report_failures(
    level: FirstLevel,
    names: list[str],
    n_voxels: Array,
    estimates: list[RegionEstimate | None],
    settings: RdmSettings,
) -> None:
    empty = [name for name, count in zip(names, n_voxels, strict=True) if not count]
    singular = [n for n, each in zip(names, estimates, strict=True) if not each and n not in empty]
    cure = singular_cure(settings)
    is_correlation = settings.distance == "correlation"
    if not any(estimates):
        problem = f"the noise covariance of {listing(singular)} is singular"
        problem = f"there is no distance in {listing(singular)}" if is_correlation else problem
        raise InputError(f"{level.origin}: {problem}. {cure}")
    if empty:
        warn(
            f"There is no usable voxel in {counted(len(empty), 'region')}, so the distances are "
            f"n/a: {listing(empty)}."
        )
    if singular:
        cause = (
            "No correlation is defined" if is_correlation else "The noise covariance is singular"
        )
        warn(f"{cause}, so distances are n/a: {listing(singular)}. {cure}")


def distance_covariance(rdms: RdmSet, *, full: bool = False) -> Array:
    """Build V, the covariance of the distance estimates without signal, as a dense matrix.

    Parameters
    ----------
    rdms : RdmSet
        The distances whose covariance is wanted.
    full : bool
        Whether to give the covariance that includes the signal, in the distances' own units. The
        RDMs must have been computed with `stats`.

    Returns
    -------
    array
        (pairs, pairs), or (regions, pairs, pairs) where the regions differ in it. Pairs without a
        distance are NaN.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01")
    >>> wuc.distance_covariance(rdms).shape
    (15, 15)
    """
    if isinstance(rdms.errors[0], MeanErrors):
        warn("The V of correlation distances is that of squared distances, and only approximate.")
    if full and "signal_moment" not in rdms.arrays:
        raise InputError(f"{rdms.origin}: the full covariance needs RDMs computed with --stats.")
    if full and rdms.provenance["settings"].get("sigma_k_from") == "data":
        raise InputError(
            f"{rdms.origin}: Σ_K from the data holds signal, so it cannot give the full "
            "covariance. Use another --sigma-k."
        )
    structures = rdms.errors if full or rdms.sigma_k.ndim == 3 else rdms.errors[:1]
    check_dense_size(len(rdms.conditions), n_matrices=len(structures))
    matrices = []
    with job():
        for row, errors in enumerate(structures):
            if full:
                trace, signal = rdms.arrays["noise_trace"][row], rdms.arrays["signal_moment"][row]
                matrix = full_covariance(
                    as_measured(errors, rdms.noise_sigma_k(row)), trace, signal
                )
            else:
                matrix = null_covariance(errors).dense()
            matrices.append(np.where(np.outer(errors.estimable, errors.estimable), matrix, np.nan))
    return matrices[0] if len(matrices) == 1 else np.array(matrices)
