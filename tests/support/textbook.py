"""Dense, slow formulas that share no code with wuc."""

from itertools import combinations, permutations

import numpy as np


def contrasts(size):
    return np.array([np.eye(size)[a] - np.eye(size)[b] for a, b in combinations(range(size), 2)])


def dense_v(sigma_k):
    pairs = contrasts(len(sigma_k))
    return (pairs @ sigma_k @ pairs.T) ** 2


def whitened_cosine(data, model, v, centred=False):
    known = ~np.isnan(data + model)
    data, model, inverse = data[known], model[known], np.linalg.inv(v[np.ix_(known, known)])
    if centred:
        data, model = data - data.mean(), model - model.mean()
    return data @ inverse @ model / np.sqrt((data @ inverse @ data) * (model @ inverse @ model))


def noise_precision(residuals, dof, shrinkage=0.4):
    covariance = residuals.T @ residuals / dof
    return np.linalg.inv(shrinkage * np.diag(np.diag(covariance)) + (1 - shrinkage) * covariance)


def crossnobis(betas, precision=None, biased=False):
    """From (runs, conditions, voxels) betas, NaN where a run lacks a condition."""
    n_voxels = betas.shape[2]
    precision = np.eye(n_voxels) if precision is None else precision
    distances = []
    for a, b in combinations(range(betas.shape[1]), 2):
        deltas = [delta for delta in betas[:, a] - betas[:, b] if not np.isnan(delta).any()]
        runs = [*permutations(deltas, 2), *((delta, delta) for delta in deltas if biased)]
        distances.append(
            np.mean([x @ precision @ y for x, y in runs]) / n_voxels if runs else np.nan
        )
    return np.array(distances)


def unbalanced(betas, sigmas, weighting):
    """Distances and their V, as a generalised least-squares problem over pairs of runs."""
    n_runs, size, n_voxels = betas.shape
    pairs = contrasts(size)
    held = np.abs(pairs) @ np.isnan(betas[:, :, 0]).T == 0
    deltas = pairs @ np.nan_to_num(betas)
    parts = []
    for m, n in combinations(range(n_runs), 2):
        pick = np.eye(len(pairs))[held[:, m] & held[:, n]]
        covariance = pick @ ((pairs @ sigmas[m] @ pairs.T) * (pairs @ sigmas[n] @ pairs.T)) @ pick.T
        weight = np.linalg.inv(covariance) if weighting == "precision" else np.eye(len(pick))
        parts.append((pick, weight, covariance, pick @ (deltas[m] * deltas[n]).sum(1) / n_voxels))
    total = sum(pick.T @ weight @ pick for pick, weight, _, _ in parts)
    maps = [np.linalg.pinv(total) @ pick.T @ weight for pick, weight, _, _ in parts]
    distances = sum(own @ part[3] for own, part in zip(maps, parts, strict=True))
    v = sum(own @ part[2] @ own.T for own, part in zip(maps, parts, strict=True))
    return np.where(np.diag(total) > 0, distances, np.nan), v * n_runs * (n_runs - 1) / 2


def random_covariance(size, rng):
    factor = rng.normal(size=(size, 2 * size))
    return factor @ factor.T / (2 * size)


def partial_cosine(data, model, v, controls=()):
    """The whitened cosine of the residuals from a generalised regression on equal distances."""
    known = ~np.isnan(data + model)
    root = np.linalg.cholesky(np.linalg.inv(v[np.ix_(known, known)])).T
    design = root @ np.column_stack([np.ones(len(data)), *controls])[known]
    x, y = (root @ each[known] for each in (data, model))
    x, y = (each - design @ np.linalg.lstsq(design, each)[0] for each in (x, y))
    return x @ y / np.linalg.norm(x) / np.linalg.norm(y)


def robust_t(values, effect, covariates):
    """The estimate, t and dof of a regression's first column, by the HC2 or HC3 sandwich."""
    design = np.column_stack([effect, np.ones(len(effect)), covariates])
    bread, is_groups = np.linalg.inv(design.T @ design), len(set(effect)) == 2
    maker = np.eye(len(values)) - design @ bread @ design.T
    residuals, inflation = maker @ values, np.diag(maker) ** (-1 if is_groups else -2)
    variance = (bread @ design.T @ np.diag(inflation * residuals**2) @ design @ bread)[0, 0]
    same = np.equal.outer(effect, effect)
    omega = np.diag(same @ residuals**2 / (same @ np.diag(maker)) if is_groups else 1 + 0 * effect)
    form = maker @ np.diag((bread @ design.T)[0] ** 2 * inflation) @ maker @ omega
    estimate = (bread @ design.T @ values)[0]
    return estimate, estimate / np.sqrt(variance), np.trace(form) ** 2 / np.trace(form @ form)
