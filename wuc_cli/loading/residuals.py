"""One run's residuals, read and checked."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_covariance
from wuc_cli.errors import InputError
from wuc_cli.loading.betas import Opener, check_magnitude
from wuc_cli.loading.checks.foreign_residuals import check_orthogonal
from wuc_cli.sources.first_level import Design, Residuals
from wuc_cli.spaces.space import Space

_SAMPLE_VOXELS = 2000


@dataclass(frozen=True)
class RunResiduals:
    """`values` (T, P) lack the censored volumes, and are None where only `squares` were wanted.

    Where the run is fitted again, they are that fit's. `beta_changes` then holds what it adds to
    the betas, and `fitted_squares` still those of the package's own fit.
    """

    values: Array | None
    squares: Array
    varies: Array
    kept: Array
    fitted_squares: Array
    beta_changes: Array | None = None


def count_volumes(residuals: Residuals, opener: Opener) -> int:
    counts = ((opener(series.path).count, series.volumes) for series in residuals.series)
    return sum(stored if volumes is None else len(volumes) for stored, volumes in counts)


def bytes_to_read(residuals: Residuals, opener: Opener) -> int:
    """The most that `read_residuals` takes for one voxel: two copies, and three more to derive."""
    item_bytes = max(opener(series.path).read_as.itemsize for series in residuals.series)
    n_rows = count_volumes(residuals, opener) + len(residuals.betas)
    return n_rows * (2 * item_bytes + 24 * bool(residuals.derive or residuals.refit))


def read_residuals(
    residuals: Residuals, opener: Opener, space: Space, voxels: Array, keep_as: type | None
) -> RunResiduals:
    """Read a run's residuals; `keep_as` is the widest float type to keep them in, if at all."""
    blocks = []
    for series in (*residuals.series, *residuals.betas):
        image = opener(series.path)
        volumes = range(image.count) if series.volumes is None else series.volumes
        if max(volumes) >= image.count:
            raise InputError(
                f"{series.path}: has {image.count} volumes, but the model needs "
                f"{max(volumes) + 1}. Give the file that the model was fitted with."
            )
        blocks.append(image.read(volumes, space.channels_in(image.space, voxels)))
    values, blank = (
        blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
    )
    if blank.all():
        raise InputError(f"{residuals.series[0].path}: is 0 or NaN throughout. Export it again.")
    with np.errstate(all="ignore"):
        if blank.any() and not residuals.derive:
            values = values[~blank]
        scans = values[: len(values) - len(residuals.betas)]
        varies = scans[0] != scans[-1]  # settles nearly every voxel without a full pass
        varies[~varies] = (scans[:, ~varies] != scans[0, ~varies]).any(0)
        del scans
        if residuals.derive:
            values = residuals.derive(values.astype(float))
            blank = np.zeros(len(values), bool)
        else:
            _check_centred(values, residuals)
            check_orthogonal(values, residuals)
        squares = fitted_squares = np.einsum("tp,tp->p", values, values, dtype=float)
        changes = None
        if residuals.refit:
            values, changes = _fit_again(values, residuals.refit, residuals.series[0].path)
            squares = np.einsum("tp,tp->p", values, values)
        largest = np.sqrt(squares.max(initial=0, where=np.isfinite(squares)))
        check_magnitude(largest / np.sqrt(len(values)), residuals.series[0].path)
        if keep_as and values.dtype.itemsize > np.dtype(keep_as).itemsize:
            values = values.astype(keep_as)
    return RunResiduals(
        values if keep_as else None, squares, varies, ~blank, fitted_squares, changes
    )


def _fit_again(values: Array, design: Design, path: Path) -> tuple[Array, Array]:
    """What the design leaves of the residuals, and what it takes for the run's betas."""
    if len(values) != len(design.matrix):
        raise InputError(
            f"{path}: has {len(values)} uncensored volumes in a run for which {design.path} has "
            f"{len(design.matrix)}. Give the residuals of this fit."
        )
    changes = design_covariance(design.matrix)[0] @ (design.matrix.T @ values)
    return values - design.matrix @ changes, changes[list(design.columns)]


def _check_centred(values: Array, residuals: Residuals) -> None:
    sample = values[:, :: max(1, values.shape[1] // _SAMPLE_VOXELS)].astype(float)
    offsets = np.abs(sample.mean(0)) / sample.std(0)
    offsets = offsets[np.isfinite(offsets)]
    if not len(offsets):
        return
    path, offset = residuals.series[0].path, float(np.median(offsets))
    if offset > 1 + 3 / np.sqrt(len(values)):
        raise InputError(
            f"{path}: looks like BOLD data, not residuals: a typical voxel's mean is {offset:.1f} "
            "times its standard deviation. Give the GLM's residuals, or fit one with `wuc glm`."
        )
    if residuals.unproven_split and offset > 1e-3:
        raise InputError(
            f"{path}: is the only residual file for several runs, and looks like one run's: its "
            "equal parts do not each average 0. Give one file per run; if it does hold all runs, "
            "give each run's --design or --dof."
        )
