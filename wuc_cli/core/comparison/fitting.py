"""Weighted sums of component models: least squares in the whitened space, from Gram matrices."""

from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.pairs import pairs_within

LEAST_FOLD_CONDITIONS = 3
_MAX_FOLDS, _USUAL_FOLD_CONDITIONS = 5, 8
_SPLITS = 10
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class FitSettings:
    """`ridge` is the penalty on each weight as a share of its component's own whitened energy."""

    ridge: float = 0.0
    allow_negative: bool = False


@dataclass(frozen=True)
class Moments:
    """For components M and data d: `gram` = MV⁻¹Mᵀ, `products` = MV⁻¹d and `energy` = dᵀV⁻¹d."""

    gram: Array
    products: Array
    energy: float

    def only(self, components: Array) -> "Moments":
        gram = self.gram[np.ix_(components, components)]
        return Moments(gram, self.products[components], self.energy)

    def cosine(self, weights: Array) -> float:
        scale = weights @ self.gram @ weights * self.energy
        return float(weights @ self.products / np.sqrt(scale)) if scale > 0 else np.nan


def moments_of(
    data: Array, components: Array, errors: ErrorStructure, within: Array | bool = True
) -> Moments | None:
    """The moments over the cells that the data and all components hold; None if there are few."""
    cells = within & errors.estimable & ~np.isnan(data) & ~np.isnan(components).any(0)
    if cells.sum() < 2 or not data[cells].any():
        return None
    vectors = np.vstack([components[:, cells], data[cells]])
    gram = vectors @ Whitener(errors, cells).solve(vectors).T
    return Moments(gram[:-1, :-1], gram[:-1, -1], float(gram[-1, -1]))


def collinear_components(gram: Array) -> Array:
    """Which components take part in a linear dependence."""
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, directions = np.linalg.eigh(gram / np.outer(lengths, lengths))
    return (np.abs(directions[:, values < _COLLINEAR]) > 1e-3).any(1)


def fit_weights(moments: Moments, settings: FitSettings) -> Array:
    """The weights that minimise (d − Mᵀw)ᵀV⁻¹(d − Mᵀw), plus the ridge."""
    from scipy.optimize import nnls

    lengths = np.sqrt(np.diag(moments.gram))
    lengths = np.where(lengths > 0, lengths, 1)
    gram = moments.gram / np.outer(lengths, lengths)
    # The least ridge settles components that a fold of conditions cannot tell apart.
    factor = np.linalg.cholesky(gram + max(settings.ridge, 1e-13 * len(gram)) * np.eye(len(gram)))
    scale = np.sqrt(moments.energy)
    target = np.linalg.solve(factor, moments.products / lengths / scale)
    if settings.allow_negative:
        return np.linalg.solve(factor.T, target) * scale / lengths
    return nnls(factor.T, target, maxiter=100 * len(gram))[0] * scale / lengths


def _prediction(moments: Moments, settings: FitSettings) -> Array:
    """The fitted weights; where all are 0, the component least at odds with the data."""
    weights = fit_weights(moments, settings)
    if not weights.any():
        weights[
            np.argmax(moments.products / np.sqrt(np.maximum(np.diag(moments.gram), 1e-300)))
        ] = 1
    return weights


def pooled(subjects: list[Moments], counts: Array) -> Moments:
    """Subjects' moments summed so that the size of neither their RDM nor their Σ_K matters."""
    sizes = np.array([np.trace(each.gram) or 1 for each in subjects])
    norms = np.sqrt(sizes * [each.energy for each in subjects])
    return Moments(
        np.tensordot(counts / sizes, [each.gram for each in subjects], 1),
        (counts / norms) @ [each.products for each in subjects],
        float(counts.sum()),
    )


def scores_over_subjects(
    subjects: list[Moments], settings: FitSettings, counts: Array | None = None
) -> Array:
    """Each subject's cosine with the fit to the others, who count `counts` times each.

    All copies of the subject that is tested are left out of its fit.
    """
    counts = np.ones(len(subjects)) if counts is None else counts
    scores = np.full(len(subjects), np.nan)
    for index in np.flatnonzero(counts):
        others = counts * (np.arange(len(counts)) != index)
        if others.any():
            scores[index] = subjects[index].cosine(_prediction(pooled(subjects, others), settings))
    return scores


def condition_folds(
    data: Array, components: Array, errors: ErrorStructure, seed: int
) -> list[tuple[Moments, Moments]]:
    """(training, test) moments of random folds. No condition is on both sides of a fold."""
    held = np.flatnonzero(errors.held)
    n_folds = min(_MAX_FOLDS, max(2, len(held) // _USUAL_FOLD_CONDITIONS))
    rng, folds = np.random.default_rng(seed), []
    for _ in range(_SPLITS if len(held) >= 2 * LEAST_FOLD_CONDITIONS else 0):
        for tested in np.array_split(rng.permutation(held), n_folds):
            is_tested = np.isin(np.arange(errors.n_conditions), tested)
            training = moments_of(data, components, errors, pairs_within(~is_tested))
            test = moments_of(data, components, errors, pairs_within(is_tested))
            folds += [(training, test)] if training and test else []
    return folds


def scores_over_folds(folds: list[tuple[Moments, Moments]], settings: FitSettings) -> Array:
    return np.array([test.cosine(_prediction(training, settings)) for training, test in folds])
