"""The test of one regressor over subjects whose variances may differ.

For (S, p) regressors X, the estimate is cᵀy, with c the first row of (XᵀX)⁻¹Xᵀ. With the residuals
e = Ry and the leverages h, its variance is taken from each subject's own residual:

    variance = Σ wᵢeᵢ²,   wᵢ = cᵢ² / (1 − hᵢ) for groups (HC2),   cᵢ² / (1 − hᵢ)² for a number (HC3)
    dof      = (tr AΩ)² / tr AΩAΩ,   A = R·diag(w)·R

These are Satterthwaite's degrees of freedom, for a diagonal Ω that holds each group's variance, or
the identity where the effect is a number. For two groups without covariates, this is Welch's test.
A number takes the larger weights, since nothing tells Ω how the variance changes along it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import Estimates, t_estimates

_ROUNDING = 1e-8


def basis_of(regressors: Array) -> Array:
    """(S, rank) orthonormal columns that span a constant and the (S, n) `regressors`."""
    centred = regressors - regressors.mean(0)
    varying = centred[:, np.ptp(regressors, axis=0) > 0]
    varying = varying / np.abs(varying).max(0, initial=0)
    directions, sizes, _ = np.linalg.svd(np.c_[np.ones(len(varying)), varying], False)
    return directions[:, sizes > _ROUNDING * sizes[0]]


@dataclass(frozen=True, eq=False)
class Design:
    """Each subject's (S,) `effect`, which is 0 or 1 for two groups, and (S, n) `covariates`."""

    effect: Array
    covariates: Array

    def of(self, subjects: Array) -> "Design":
        return Design(self.effect[subjects], self.covariates[subjects])

    @cached_property
    def nuisance(self) -> Array:
        """(S, p − 1) orthonormal columns: the model without the effect."""
        return basis_of(self.covariates)

    @cached_property
    def unexplained(self) -> Array:
        """(S,) the part of the effect that the covariates do not explain."""
        centred = self.effect - self.effect.mean()
        return centred - self.nuisance @ (self.nuisance.T @ centred)

    @cached_property
    def share_unexplained(self) -> float:
        total = len(self.effect) * self.effect.var()
        return float(self.unexplained @ self.unexplained / total) if np.ptp(self.effect) else 0.0

    @cached_property
    def contrast(self) -> Array:
        """(S,) c."""
        return self.unexplained / (self.unexplained @ self.unexplained)

    @cached_property
    def basis(self) -> Array:
        """(S, p) orthonormal columns of the whole model, the first along c."""
        return np.c_[self.unexplained / np.linalg.norm(self.unexplained), self.nuisance]

    @cached_property
    def freedom(self) -> Array:
        """(S,) 1 − h, which is 0 for a subject whom the model fits exactly."""
        return 1 - (self.basis**2).sum(1)

    @cached_property
    def weights(self) -> Array:
        """(S,) w."""
        freedom = np.where(self.freedom > _ROUNDING, self.freedom, np.inf)
        return self.contrast**2 / freedom ** (1 if self.groups else 2)

    @cached_property
    def groups(self) -> list[Array]:
        """Each group's (S,) members, where the effect has two values."""
        levels = np.unique(self.effect)
        return [self.effect == level for level in levels] if len(levels) == 2 else []

    @cached_property
    def estimable(self) -> bool:
        """Whether the effect has an estimate with an error. It has none if one subject fixes it."""
        if len(self.effect) < 4 or self.share_unexplained < _ROUNDING:
            return False
        alone = (self.freedom <= _ROUNDING) & (np.abs(self.basis[:, 0]) > _ROUNDING)
        return not alone.any() and len(self.effect) >= self.basis.shape[1] + 2

    def test(self, values: Array) -> tuple[Array, Array, Array]:
        """The estimate, its standard error and its dof, for each column of (S, tests) values."""
        residual_maker = np.eye(len(values)) - self.basis @ self.basis.T
        squares, variances = (residual_maker @ values) ** 2, np.ones(values.shape)
        for members in self.groups:
            variances[members] = squares[members].sum(0) / self.freedom[members].sum()
        variances = variances + 1e-150  # scores that do not vary still have their dof
        form = residual_maker * self.weights @ residual_maker
        dof = (np.diag(form) @ variances) ** 2 / (variances * (form**2 @ variances)).sum(0)
        return self.contrast @ values, np.sqrt(self.weights @ squares), dof


def by_known_subjects(values: Array) -> list[tuple[Array, Array]]:
    """(subjects, columns) for each set of subjects that some columns of (S, n) `values` have."""
    known = ~np.isnan(values)
    _, kinds = np.unique(np.packbits(known, axis=0), axis=1, return_inverse=True)
    order = np.argsort(kinds.ravel(), kind="stable")
    alike = np.split(order, np.cumsum(np.bincount(kinds.ravel()))[:-1])
    return [(np.flatnonzero(known[:, columns[0]]), columns) for columns in alike]


def effect_test(values: Array, design: Design) -> Estimates:
    """Of each column of (S, tests), leaving out NaN. The result is NaN where too few remain."""
    results = np.full((3, values.shape[1]), np.nan)
    for subjects, columns in by_known_subjects(values):
        if (part := design.of(subjects)).estimable:
            results[:, columns] = part.test(values[np.ix_(subjects, columns)])
    return t_estimates(*results)
