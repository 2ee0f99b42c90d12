"""Whether all runs' betas and residuals are in the same units."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import listing
from wuc_cli.loading.checks.samples import BetaSample
from wuc_cli.record import warn
from wuc_cli.sources.first_level import Run

# Ratios of standard deviations, wide enough for a run with much motion or with few trials.
_NOISE_RATIO, _BETA_RATIO = 3, 10
# How far betas may vary between runs, over what the residuals predict. Autocorrelation and changes
# of the signal only add to it. Without a design, the regressors' own units are unknown as well.
_WITH_DESIGN, _WITHOUT_DESIGN = (1 / 5, 20), (1 / 50, 300)


def check_scales(sample: BetaSample, run_sigma_k: Array, from_design: bool) -> None:
    if not sample.is_ample or len(sample.runs) < 2:
        return
    if sample.variances:
        sizes = [np.sqrt(np.median(variance)) for variance in sample.variances]
        files = [_noise_file(run) for run in sample.runs]
        if _warn_of_outliers(sample.runs, files, sizes, _NOISE_RATIO, "residuals"):
            return
    sizes = [
        np.median(means[held].std(0)) for means, held in zip(sample.means, sample.held, strict=True)
    ]
    files = [run.betas[0].path for run in sample.runs]
    if not _warn_of_outliers(sample.runs, files, sizes, _BETA_RATIO, "betas") and sample.variances:
        limits = _WITH_DESIGN if from_design else _WITHOUT_DESIGN
        _check_betas_against_noise(sample, np.mean(sample.variances, 0), run_sigma_k, limits)


def _noise_file(run: Run) -> object:
    return run.residuals.series[0].path if run.residuals else run.variance


def _rounded(ratio: float) -> str:
    return f"{float(f'{ratio:.1g}'):g}"


def _warn_of_outliers(
    runs: Sequence[Run], files: Sequence[object], sizes: Sequence[float], limit: float, what: str
) -> bool:
    typical = sizes[int(np.argsort(sizes)[(len(sizes) - 1) // 2])]
    outliers = [
        f"run {run.label} ({file}), by a factor of about {_rounded(size / typical)}"
        for run, file, size in zip(runs, files, sizes, strict=True)
        if size > 0 and typical > 0 and not 1 / limit < size / typical < limit
    ]
    if outliers:
        warn(
            f"The {what} differ in scale from a typical run's in {listing(outliers, 4)}. They may "
            "be in other units, or from another fit, and the largest outweigh the rest. Scale all "
            "runs alike."
        )
    return bool(outliers)


def _check_betas_against_noise(
    sample: BetaSample, variance: Array, run_sigma_k: Array, limits: tuple[float, float]
) -> None:
    observed, expected = np.zeros(len(variance)), 0.0
    for first in range(len(sample.runs) - 1):
        one, other = sample.centred(first, first + 1)
        if len(one):
            both = np.flatnonzero(sample.held[first] & sample.held[first + 1])
            pair = (run_sigma_k[index % len(run_sigma_k)] for index in (first, first + 1))
            sigma_k = np.sum([matrix[np.ix_(both, both)] for matrix in pair], 0)
            observed += ((one - other) ** 2).sum(0)
            expected += np.trace(sigma_k) - sigma_k.sum() / len(both)
    if not (expected and observed.any()):
        return
    ratio = float(np.sqrt(np.median(observed / variance) / expected))
    if not limits[0] < ratio < limits[1]:
        warn(
            f"{_noise_file(sample.runs[0])}: the betas vary between runs about {_rounded(ratio)} "
            "times as much as these residuals predict, so the two may be in other units or from "
            "different fits. Give the residuals and design of the fit that made the betas."
        )
