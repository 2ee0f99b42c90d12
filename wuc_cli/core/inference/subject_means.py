"""Tests of means over subjects, and corrections for making many."""

from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array

TIE = 1e-10
_ROUNDING = 1e-12  # of scores, which lie between −1 and 1


@dataclass(frozen=True)
class Estimates:
    """Means with their errors; `greater` is the one-sided p, and `two_sided` the other."""

    mean: Array
    error: Array
    t: Array
    greater: Array
    two_sided: Array
    dof: Array

    def intervals(self, alpha: float) -> Array:
        """(tests, 2) two-sided confidence intervals at the level 1 − alpha."""
        from scipy.special import stdtrit

        margin = stdtrit(self.dof, 1 - alpha / 2) * self.error
        return np.column_stack([self.mean - margin, self.mean + margin])


def known_mean(values: Array, weights: Array | float = 1.0, axis: int = 0) -> Array:
    """The weighted mean of the values that are not NaN; NaN, quietly, where there are none."""
    counts = (weights * ~np.isnan(values)).sum(axis)
    return (weights * np.nan_to_num(values)).sum(axis) / np.where(counts > 0, counts, np.nan)


def known_variance(values: Array) -> Array:
    counts = (~np.isnan(values)).sum(0)
    return (
        known_mean((values - known_mean(values)) ** 2)
        * counts
        / np.where(counts > 1, counts - 1, np.nan)
    )


def t_estimates(mean: Array, error: Array, dof: Array | int) -> Estimates:
    """Without any spread there is no test, unless the mean is 0 too: then nothing differs."""
    from scipy.special import stdtr

    nothing = (np.abs(mean) <= _ROUNDING) & (error <= _ROUNDING)
    t = np.where(nothing, 0, mean / np.where(error > _ROUNDING, error, np.nan))
    greater = np.where(nothing, 1, stdtr(dof, -t))
    return Estimates(
        mean, error, t, greater, 2 * stdtr(dof, -np.abs(t)), np.broadcast_to(dof, t.shape)
    )


def t_test(values: Array) -> Estimates:
    """Of each column of (subjects, tests), leaving out NaN."""
    counts = np.maximum((~np.isnan(values)).sum(0), 1)
    return t_estimates(known_mean(values), np.sqrt(known_variance(values) / counts), counts - 1)


def wilcoxon_p(values: Array) -> tuple[Array, Array]:
    from scipy.stats import wilcoxon

    p = np.ones((2, values.shape[1]))
    for index, column in enumerate(values.T):
        if len(column := column[np.abs(column) > _ROUNDING]):
            p[:, index] = [wilcoxon(column, alternative=s).pvalue for s in ("greater", "two-sided")]
    return p[0], p[1]


def sign_flips(n_subjects: int, most: int, seed: int) -> Array:
    """(flips, subjects) of ±1, the first unflipped: all there are, or else `most` at random."""
    if 2**n_subjects <= most:
        return 1.0 - 2 * (np.arange(2**n_subjects)[:, None] >> np.arange(n_subjects) & 1)
    flips = np.random.default_rng(seed).choice([-1.0, 1.0], (most, n_subjects))
    flips[0] = 1
    return flips


def sign_flip_p(values: Array, most: int, seed: int) -> tuple[Array, Array]:
    flips = sign_flips(len(values), most, seed)
    p = np.empty((2, values.shape[1]))
    for index, column in enumerate(np.nan_to_num(values).T):
        sums = flips @ column
        p[:, index] = (sums >= sums[0] - TIE).mean(), (np.abs(sums) >= abs(sums[0]) - TIE).mean()
    return p[0], p[1]


def two_factor_variance(
    by_subjects: Array, by_conditions: Array, by_both: Array, n_subjects: int, n_conditions: int
) -> Array:
    """The correction of Schütt et al. (2023): drawing both counts their interaction three times."""
    subject_factor, condition_factor = (
        n_subjects / (n_subjects - 1),
        n_conditions / (n_conditions - 1),
    )
    singles = subject_factor * by_subjects, condition_factor * by_conditions
    interaction = subject_factor * condition_factor * (by_both - by_subjects - by_conditions)
    corrected = singles[0] + singles[1] - interaction
    # Their bounds, but never under the subjects' own variance, which the upper one can undercut.
    return np.maximum(np.minimum(np.maximum(corrected, singles[1]), by_both), singles[0])


def adjusted(p: Array, correction: str) -> Array:
    """Holm's or Benjamini and Hochberg's adjusted p, over the values that are not NaN."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    result, ranks = np.array(p, float), np.arange(1, len(order) + 1)
    if correction == "holm":
        result[order] = np.maximum.accumulate(p[order] * ranks[::-1])
    elif correction == "fdr":
        result[order] = np.minimum.accumulate((p[order] * len(order) / ranks)[::-1])[::-1]
    return np.minimum(result, 1)
