"""Whether the residuals are those of the fit that gave the betas."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from wuc_cli.core.pairs import Array
from wuc_cli.errors import InputError
from wuc_cli.io.first_level import FirstLevel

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
