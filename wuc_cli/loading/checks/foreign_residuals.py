"""Whether the residuals are those of the fit that gave the betas."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import remove_fit
from wuc_cli.errors import InputError
from wuc_cli.record import warn
from wuc_cli.sources.first_level import Design, FirstLevel, Residuals, Run

_SAMPLE_VOXELS = 200
_ROUNDING = 1e-4  # the share of variance that rounded residuals and designs can explain
_EEG_OFFSET = 1e-3  # unless its defaults are those of fMRI, SPM adds this share of ResMS's maximum


def check_against_variance(
    level: FirstLevel, squares: Sequence[Array], read: Callable[[Path], Array], voxels: Array
) -> None:
    """Refuse residuals that do not give their model's variance image.

    `squares` are each run's sums of squares at `voxels`, and `read` gives a whole image.
    """
    variances: dict[Path, Array] = {}
    files: dict[Path, Path] = {}
    for run, run_squares in zip(level.runs, squares, strict=True):
        if run.variance and run.variance_divisor and run.residuals and len(voxels):
            earlier = variances.get(run.variance, 0)
            variances[run.variance] = earlier + run_squares / run.variance_divisor
            files.setdefault(run.variance, run.residuals.series[0].path)
    for path, variance in variances.items():
        stated = read(path).astype(float)
        largest = stated.max(initial=0, where=np.isfinite(stated))
        with np.errstate(all="ignore"):
            error = min(
                np.quantile(np.nan_to_num(abs((variance + added) / stated[voxels] - 1), nan=1), 0.9)
                for added in (0, largest * _EEG_OFFSET / (1 + _EEG_OFFSET))
            )
        if error > 1e-3:
            raise InputError(
                f"{files[path]}: the residuals do not match {path} (their variance is off by "
                f"{error:.1%}): they are from an earlier fit or other scans, or were adjusted for "
                f"a contrast. {level.more_noise}"
            )


def with_orthogonality(run: Run) -> Run:
    """Ask for XᵀR = 0 where it must hold, and where no variance image vouches for the residuals."""
    share, residuals = run.share, run.residuals
    if not (share and residuals and share.fit.is_least_squares):
        return run
    if residuals.derive or residuals.voxelwise_whitened or (run.variance and run.variance_divisor):
        return run
    elsewhere = np.delete(share.fit.matrix, share.rows, axis=0).any(0)
    design = Design(share.fit.path, share.matrix[:, share.matrix.any(0) & ~elsewhere], ())
    return replace(run, residuals=replace(residuals, orthogonal_to=design))


def check_orthogonal(values: Array, residuals: Residuals) -> None:
    """Least squares leaves nothing in (T, P) residuals that its design could explain."""
    design = residuals.orthogonal_to
    if design is None or not design.matrix.size or len(values) != len(design.matrix):
        return
    varying = np.flatnonzero(np.isfinite(values[0]) & (values[0] != values[-1]))
    sample = values[:, varying[:: 1 + len(varying) // _SAMPLE_VOXELS]].astype(float)
    explained = ((sample - remove_fit(sample, design.matrix)) ** 2).sum(0) / (sample**2).sum(0)
    explained = explained[np.isfinite(explained)]
    if not len(explained) or np.median(explained) < _ROUNDING:
        return
    problem = (
        f"{residuals.series[0].path}: does not hold the residuals of {design.path}, since that "
        "design still explains a part of them. They come from another fit."
    )
    if residuals.given and not residuals.refit:
        warn(f"{problem} Give those of the fit that made the betas.")
    else:
        raise InputError(f"{problem} Give this fit's own with --residuals, or move the file away.")
