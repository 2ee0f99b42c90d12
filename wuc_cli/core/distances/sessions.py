"""One RDM from several sessions of one subject."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import pair_indices


def _run_pairs(errors: Sequence[ErrorStructure]) -> Array:
    """(sessions, K) how many ordered pairs of runs hold each condition; 1 for a single run."""
    runs = np.array([session.present.sum(0) for session in errors])
    return runs * np.maximum(runs - 1, 1)


def pooled_distances(distances: Array, errors: Sequence[ErrorStructure]) -> Array:
    """(D,) Σ nₛdₛ / Σ nₛ of (sessions, D) distances.

    nₛ counts the session's pairs of runs that hold the rarer of the two conditions.
    """
    counts = _run_pairs(errors)
    first, second = pair_indices(counts.shape[1])
    weights = np.minimum(counts[:, first], counts[:, second]) * ~np.isnan(distances)
    totals = weights.sum(0)
    return (weights * np.nan_to_num(distances)).sum(0) / np.where(totals > 0, totals, np.nan)


def have_one_design(errors: Sequence[ErrorStructure]) -> bool:
    """Whether the sessions' V differ in scale at most, so that the mean has that V too."""
    first = errors[0]
    return all(
        np.array_equal(session.estimable, first.estimable)
        and np.allclose(session.sigma_k, first.sigma_k, rtol=0, atol=1e-9 * first.sigma_k.max())
        and (session.averaged == first.averaged)
        and (session.averaged or np.array_equal(session.present, first.present))
        for session in errors
    )


def pooled_errors(errors: Sequence[ErrorStructure]) -> ErrorStructure:
    """The errors of `pooled_distances`: exact for one design, and else those of the mean Σ_K.

    A distance's variance goes with Σ_K² / pairs of runs, so a condition that n pairs of runs hold
    has its variance divided by √n.
    """
    if have_one_design(errors):
        return errors[0]
    weights = _run_pairs(errors)
    totals = np.maximum(weights.sum(0), 1)
    shares = np.sqrt(weights / totals) * (totals.max() / totals) ** 0.25
    sigma_k = sum(
        np.outer(share, share) * s.sigma_k for share, s in zip(shares, errors, strict=True)
    )
    held = weights.any(0)
    return ErrorStructure((sigma_k + np.diag(~held))[None], np.array([held, held]))
