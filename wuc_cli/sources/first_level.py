"""A first level: which files hold which run and condition. No voxel has been read yet."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError
from wuc_cli.formats.images.reading import Volumes, open_image

LARGEST_VALUE = 1e15  # its square, summed over a sphere, still fits single precision
_NUISANCE = re.compile(
    r"constant|intercept|drift_?\d+|cosine_?\d+|(trans|rot)_[xyz].*|[atw]_comp_cor_\d+|csf|"
    r"white_matter|global_signal|framewise_displacement|(motion|non_steady_state)_outlier_?\d+|"
    r".+_(derivative|dispersion)",
    re.IGNORECASE,
)


def is_surely_nuisance(name: str) -> bool:
    """Whether nilearn or fMRIPrep would give this name to a regressor of no interest."""
    return _NUISANCE.fullmatch(name) is not None


def looks_like_nuisance(name: str) -> bool:
    return is_surely_nuisance(name) or re.fullmatch(r"motion_?[0-6]", name) is not None


@dataclass(frozen=True)
class Beta:
    """`volume` counts from 0; None where the image is absent, so that it is not known.

    `label` is the package's name for its column, where that says more than the condition's.
    """

    condition: str
    path: Path
    volume: int | None = 0
    label: str = ""


@dataclass(frozen=True)
class Series:
    """Volumes of one file, in order; None for all of them."""

    path: Path
    volumes: tuple[int, ...] | None = None


def checked_design(matrix: Array, path: Path) -> Array:
    if not (np.abs(matrix) <= LARGEST_VALUE).all():
        raise InputError(
            f"{path}: the design has values that are not finite or beyond ±{LARGEST_VALUE:.0e}, "
            "so it may be damaged. Export it again, or rescale its columns."
        )
    return matrix


@dataclass(frozen=True, eq=False)
class Design:
    """A (T, p) design matrix, and the column of each of the run's betas."""

    path: Path
    matrix: Array
    columns: tuple[int, ...]


@dataclass(frozen=True)
class Residuals:
    """One run's residuals, or the series from which `derive` computes them, (T, P) to (T, P).

    Attributes
    ----------
    unproven_split
        Whether this is a part of one file that is only presumed to hold all runs.
    betas
        Images that `derive` takes as further rows, below the series.
    given
        Whether the user named the file.
    voxelwise_whitened
        Whether each voxel has had its own filter, so that no one design fits them.
    orthogonal_to
        Regressors that must explain nothing of them.
    refit
        The run's own design, where it is fitted again apart from the other runs.
    """

    series: tuple[Series, ...]
    description: str
    derive: Callable[[Array], Array] | None = None
    unproven_split: bool = False
    betas: tuple[Series, ...] = ()
    given: bool = False
    voxelwise_whitened: bool = False
    orthogonal_to: Design | None = None
    refit: Design | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A package's model, which may span several runs, and the covariance of all its betas.

    `is_least_squares` says that `matrix` was fitted as it stands, without a filter for each voxel.
    """

    path: Path
    matrix: Array
    covariance: Array
    is_least_squares: bool = True


@dataclass(frozen=True, eq=False)
class Share:
    """A run's rows of a fit, the columns of its betas, and the dof that its filter took."""

    fit: Fit
    rows: Array
    columns: tuple[int, ...]
    n_filtered: int = 0

    @cached_property
    def matrix(self) -> Array:
        return self.fit.matrix[self.rows]


@dataclass(frozen=True, eq=False)
class Run:
    """One run's betas, and what is known of their fit.

    Attributes
    ----------
    covariance, dof
        Among the betas, and of the residuals, where the package states them. Otherwise they follow
        from the `design` once the censored volumes are known.
    variance_divisor
        Where set, the residuals' sum of squares over this must equal the `variance` image. Runs
        that share that image are summed.
    time_courses
        The betas' regressors, (T, betas), where there is no `design`.
    anatomy
        Volumes whose mean shows where the head lay, such as the beta of the run's constant.
    scans
        The inputs that the package recorded, each as a file and a volume.
    """

    label: str
    betas: tuple[Beta, ...]
    residuals: Residuals | None = None
    variance: Path | None = None
    design: Design | None = None
    covariance: Array | None = None
    dof: float | None = None
    length: int | None = None
    n_unselected: int = 0
    variance_divisor: float | None = None
    share: Share | None = None
    time_courses: Array | None = None
    anatomy: Series | None = None
    scans: frozenset[tuple[str, int]] = frozenset()

    @property
    def conditions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(beta.condition for beta in self.betas))

    def take(self, rows: list[int]) -> "Run":
        """The run with only these of its betas."""
        return replace(
            self,
            betas=tuple(self.betas[row] for row in rows),
            design=self.design
            and replace(self.design, columns=tuple(self.design.columns[row] for row in rows)),
            covariance=None if self.covariance is None else self.covariance[np.ix_(rows, rows)],
            share=self.share
            and replace(self.share, columns=tuple(self.share.columns[row] for row in rows)),
            time_courses=None if self.time_courses is None else self.time_courses[:, rows],
        )


@dataclass(frozen=True, eq=False)
class FirstLevel:
    """What every reader of a SOURCE yields.

    Attributes
    ----------
    order
        The conditions' order, where it is not the one in which the runs first name them.
    left_out
        Regressors that are not conditions.
    unselected
        Conditions that `--select` dropped.
    named_runs
        Whether the runs' labels come from the user, so that other files can be paired by them.
    more_noise
        How to get residuals from this package, where there are none.
    zero_is_padding
        Whether a voxel that is 0 throughout one run lies outside the data.
    glm
        The settings of `wuc glm`, where that made the first level.
    order_from
        "timing" where the conditions' order is only that in which the first run showed them.
    chronological
        Whether each run's betas are trials in the order in which they were shown.
    plain_names
        Conditions whose names bear their run's number, each with its name without it.
    unusable
        Regressors of which no beta is an amplitude, each with the reason. `--select` must leave
        them out.
    doubtful
        Conditions that may be confounds, each with the reason. `--select` settles it.
    """

    package: str
    origin: Path
    runs: tuple[Run, ...]
    order: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    unselected: tuple[str, ...] = ()
    named_runs: bool = False
    more_noise: str = "Give --residuals."
    zero_is_padding: bool = True
    glm: dict[str, Any] | None = None
    open_betas: Callable[[Path], Volumes] = open_image
    order_from: Literal["source", "timing"] = "source"
    chronological: bool = False
    plain_names: dict[str, str] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)
    doubtful: dict[str, str] = field(default_factory=dict)

    @property
    def conditions(self) -> tuple[str, ...]:
        return self.order or tuple(
            dict.fromkeys(beta.condition for run in self.runs for beta in run.betas)
        )
