"""Stimuli that are scattered over runs, and the textbook forms of their distances."""

from itertools import combinations

import numpy as np

from tests.support.studies import letters, save_series, write_rows


def scatter(rng, n_stimuli, n_runs, n_showings=3):
    """Each trial's stimulus and run. Some stimuli repeat within a run, but all are in two."""
    runs = np.array([rng.permutation(n_runs)[:n_showings] for _ in range(n_stimuli)])
    runs[::4, 2:] = runs[::4, :1]
    order = np.argsort(runs.ravel(), kind="stable")
    return np.repeat(np.arange(n_stimuli), n_showings)[order], runs.ravel()[order]


def write_trials(path, patterns, stimulus, run):
    names = np.array(letters(stimulus.max() + 1))
    np.savez(path, patterns=patterns, run=run + 1, condition=names[stimulus])
    return path


def write_trial_images(patterns, stimulus, run, shape, residuals=None):
    """Write (trials, voxels) patterns as images; returns the SOURCE with its options."""
    for m in np.unique(run):
        save_series(f"run-{m + 1}_betas.nii", patterns[run == m].reshape(-1, *shape))
        write_rows(f"run-{m + 1}_names.txt", [[f"c{i}"] for i in stimulus[run == m]])
        if residuals is not None:
            save_series(f"run-{m + 1}_residuals.nii", residuals[m].reshape(-1, *shape))
    source = "run-*_betas.nii --conditions run-*_names.txt"
    return source + " --residuals run-*_residuals.nii" * (residuals is not None)


def quadratic_forms(stimulus, run):
    """(pairs, trials, trials): each distance is Σ_ab W_ab·x_a·x_b / P."""

    def moment(i, j):
        paired = np.outer(stimulus == i, stimulus == j) & (run[:, None] != run)
        return (paired / paired.sum() + paired.T / paired.sum()) / 2

    pairs = combinations(range(stimulus.max() + 1), 2)
    return np.array([moment(i, i) + moment(j, j) - 2 * moment(i, j) for i, j in pairs])


def paired_trials(patterns, stimulus, run, precision=None):
    centred = patterns - patterns.mean(0)
    products = centred @ (centred if precision is None else centred @ precision).T
    return np.tensordot(quadratic_forms(stimulus, run), products, 2) / patterns.shape[1]


def trial_covariance(stimulus, run, noise=None):
    """V from Cov(xᵀAx, xᵀBx) = 2·tr(AΣBΣ), on the scale of Ξ∘Ξ."""
    forms, n_runs = quadratic_forms(stimulus, run), len(set(run))
    forms = forms if noise is None else forms @ noise
    return n_runs * (n_runs - 1) * np.einsum("dab,eba->de", forms, forms, optimize=True)


def in_stimulus_order(rdms):
    """The distances of `RdmSet`s whose conditions are c0, c1, …, in that order."""
    order = np.argsort([int(name[1:]) for name in rdms.conditions])
    return rdms.matrices()[:, order][:, :, order][:, *np.triu_indices(len(order), 1)]
