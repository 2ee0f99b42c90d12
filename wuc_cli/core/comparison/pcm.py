"""Pattern component modelling (PCM) of fixed models, from sufficient statistics.

Each voxel's profile is N(0, s·G), its noise σ²·Σ_K, and each run has a fixed effect. In the runs'
white contrasts Y = XU + ε, the restricted likelihood needs only XᵀYYᵀX and tr(YYᵀ).
"""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import distances_to_moment

# Negative eigenvalues of G up to this share of the largest pass as rounding in a saved model.
ROUNDING_EIGENVALUE = 1e-3
_LOG_RATIOS = np.arange(-16.0, 20.1, 0.5)
_NEWTON_STEPS = 8


def sufficient_statistics(patterns: Array, errors: ErrorStructure) -> tuple[Array, Array]:
    """XᵀYYᵀX, (…, K, K), and tr(YYᵀ), (…), of (…, M, K, P) prewhitened patterns."""
    projected = np.zeros((*patterns.shape[:-3], *patterns.shape[-2:]))
    total = np.zeros(patterns.shape[:-3])
    runs = zip(errors.run_precisions, errors.present, np.moveaxis(patterns, -3, 0), strict=True)
    for precision, held, run in runs:
        if held.sum() < 2:
            continue
        rows = slice(None) if held.all() else held
        weighted = precision.times(run[..., rows, :])
        total += np.einsum("...kp,...kp->...", weighted, run[..., rows, :])
        projected[..., rows, :] += weighted
    return projected @ projected.mT, total


def negative_share(model: Array) -> float:
    """G's most negative eigenvalue over its largest: 0 for true squared distances."""
    values = np.linalg.eigvalsh(distances_to_moment(model))
    return float(max(-values[0], 0) / np.abs(values).max())


class PcmScorer:
    """Each model's restricted log-likelihood above that of no signal, with s and σ² fitted."""

    def __init__(self, models: Array, errors: ErrorStructure) -> None:
        self._n_contrasts = sum(len(whitener) for whitener in errors.run_whiteners)
        values, directions = np.linalg.eigh(sum(w.T @ w for w in errors.run_whiteners))
        kept = values > 1e-10 * values[-1]
        roots, directions = np.sqrt(values[kept]), directions[:, kept]
        design = directions * roots
        gains, rotations = np.linalg.eigh(design.T @ distances_to_moment(models) @ design)
        self._gains, self._bases = np.maximum(gains, 0), directions / roots @ rotations

    def __call__(self, moments: Array, totals: Array, n_voxels: Array | int) -> Array:
        """(n, models) from `sufficient_statistics` of n sets of patterns; NaN without data."""
        valid = totals > 0
        moments, totals = moments[valid], totals[valid]
        ratios = np.full((len(valid), len(self._gains)), np.nan)
        for index, (gains, basis) in enumerate(zip(self._gains, self._bases, strict=True)):
            if gains.max() > 0:
                shares = np.einsum("nij,ij->nj", moments @ basis, basis) / totals[:, None]
                ratios[valid, index] = _maximise(gains / gains.max(), shares, self._n_contrasts)
        return ratios * np.reshape(n_voxels, (-1, 1)) / 2


def _maximise(gains: Array, shares: Array, n_contrasts: int) -> Array:
    """The maximum over ρ = s/σ² ≥ 0 of −N·log(1 − Σ e_i·w_i) + Σ log(1 − w_i).

    Here w_i = ρ·g_i / (1 + ρ·g_i), and e_i is the share of the data's energy in direction i.
    """
    scaled = np.exp(_LOG_RATIOS)[:, None] * gains
    unexplained = np.maximum(1 - shares @ (scaled / (1 + scaled)).T, 1e-300)
    grid = -n_contrasts * np.log(unexplained) - np.log1p(scaled).sum(1)
    log_ratio = start = _LOG_RATIOS[grid.argmax(1)]
    for _ in range(_NEWTON_STEPS):
        scaled = np.exp(log_ratio)[:, None] * gains
        weights = scaled / (1 + scaled)
        slopes = weights * (1 - weights)
        curves = slopes * (1 - 2 * weights)
        rest = np.maximum(1 - np.vecdot(shares, weights), 1e-100)
        value = -n_contrasts * np.log(rest) - np.log1p(scaled).sum(1)
        pull = np.vecdot(shares, slopes) / rest
        gradient = n_contrasts * pull - weights.sum(1)
        curvature = n_contrasts * (np.vecdot(shares, curves) / rest + pull**2) - slopes.sum(1)
        step = gradient / np.maximum(-curvature, 1e-12)
        log_ratio = np.clip(log_ratio + step, start - 0.5, start + 0.5)
    return np.maximum(np.maximum(value, grid.max(1)), 0)
