"""One run's fit, in blocks of voxels that do not depend on the number of threads."""

from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.glm.autoregression import STEPS, LinearModel
from wuc_cli.core.glm.corrected_covariance import corrected_covariance
from wuc_cli.threads import parallel_map


@dataclass(frozen=True)
class RunEstimates:
    """(betas, P) estimates, and (T, P) whitened residuals.

    `covariance` is the betas', in units of each voxel's noise variance and averaged over voxels.
    """

    betas: Array
    residuals: Array
    covariance: Array


def fit_series(
    model: LinearModel, series: Array, means: Array | None = None, *, corrected: bool = False
) -> RunEstimates:
    """Fit (T, P) series; with their (P,) `means`, as percent of these.

    To save memory, the residuals are written over the series. A `corrected` covariance allows for
    the autocorrelation that the regressors hide; otherwise it is nilearn's.
    """
    n_times, n_voxels = series.shape
    betas, steps = np.empty((model.n_betas, n_voxels), series.dtype), np.empty(n_voxels, int)
    width = max(256, model.block_values // n_times)

    def fit_block(start: int) -> None:
        voxels = slice(start, start + width)
        block = series[:, voxels].astype(float)
        if means is not None:
            block -= means[voxels]
            block *= 100 / means[voxels]
        fit = model.fit(block)
        betas[:, voxels], series[:, voxels], steps[voxels] = fit.betas, fit.residuals, fit.steps

    parallel_map(fit_block, range(0, n_voxels, width))
    if corrected and model.autoregressive:
        covariance = corrected_covariance(model, steps)
    else:
        covariance = np.zeros((model.n_betas, model.n_betas))
        for step, count in zip(*np.unique(steps, return_counts=True), strict=True):
            estimators = model.estimators(step / STEPS)
            covariance += count / n_voxels * (estimators.T @ estimators)
    return RunEstimates(betas, series, (covariance + covariance.T) / 2)
