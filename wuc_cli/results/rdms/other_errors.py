"""The stored form of the errors of correlation distances and of pairs of trials.

wuc 1.0.0 would take such a file for ordinary distances, so it has format version 2.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.mean_errors import MeanErrors
from wuc_cli.core.covariance.trial_errors import TrialErrors

_MOST_TRIALS = 10**6
_LARGEST_RATIO = 1e50  # of a variance and 1; its fourth power is still finite


def with_format(record: Mapping[str, Any], errors: ErrorStructure) -> dict[str, Any]:
    """The provenance, with the lowest format version that can hold distances with these errors."""
    is_new = isinstance(errors, TrialErrors | MeanErrors)
    return {**record, "format_version": 2 if is_new else 1}


def other_error_arrays(errors: ErrorStructure) -> dict[str, Array]:
    if isinstance(errors, MeanErrors):
        return {"only_run": errors.only_run}
    if not isinstance(errors, TrialErrors):
        return {}
    if errors.independent_trials:
        noise = {"trial_variances": np.concatenate([np.diag(block) for block in errors.blocks])}
    else:
        noise = {"trial_covariances": np.concatenate([block.ravel() for block in errors.blocks])}
    return {"trial_counts": errors.counts, **noise}


def check_described(errors: ErrorStructure, settings: Mapping[str, Any]) -> None:
    """Raise ValueError where the settings name an estimator whose arrays are lacking."""
    if settings.get("pairing") == "trials" and not isinstance(errors, TrialErrors):
        raise ValueError("trial_counts is missing")
    if settings.get("distance") == "correlation" and not isinstance(errors, MeanErrors):
        raise ValueError("only_run is missing")


def with_other_errors(arrays: Mapping[str, Any], plain: ErrorStructure) -> ErrorStructure:
    """The inverse of `other_error_arrays`. Raises ValueError for arrays that do not fit `plain`."""
    if "only_run" in arrays:
        only_run = _whole_numbers(arrays, "only_run", (plain.n_conditions,), least=-1)
        return MeanErrors.of(plain.sigma_k, plain.held, only_run)
    if "trial_counts" not in arrays:
        return plain
    counts = _whole_numbers(arrays, "trial_counts", plain.present.shape, least=0)
    if not np.array_equal(counts > 0, plain.present):
        raise ValueError("trial_counts and present do not agree")
    sizes, is_diagonal = plain.present.sum(1), "trial_variances" in arrays
    key = "trial_variances" if is_diagonal else "trial_covariances"
    values, lengths = np.array(arrays[key], float), sizes if is_diagonal else sizes**2
    if values.shape != (lengths.sum(),) or not (np.abs(values) < _LARGEST_RATIO).all():
        raise ValueError(f"{key} does not fit trial_counts")
    parts = zip(np.split(values, np.cumsum(lengths)[:-1]), sizes, strict=True)
    blocks = [np.diag(part) if is_diagonal else part.reshape(size, size) for part, size in parts]
    if not all(_is_covariance(block, is_diagonal) for block in blocks if len(block)):
        raise ValueError(f"{key} holds no covariance matrices")
    return TrialErrors.of(counts, blocks)


def _is_covariance(block: Array, is_diagonal: bool) -> bool:
    if not np.diag(block).min() > 1 / _LARGEST_RATIO:
        return False
    return is_diagonal or bool(
        np.allclose(block, block.T) and np.linalg.eigvalsh(block)[0] > -1e-6 * block.max()
    )


def _whole_numbers(
    arrays: Mapping[str, Any], key: str, shape: tuple[int, ...], least: int
) -> Array:
    values = np.array(arrays[key], float)
    in_range = (values >= least) & (values <= _MOST_TRIALS) & (values == np.round(values))
    if values.shape != shape or not in_range.all():
        raise ValueError(f"{key} must hold whole numbers from {least}, in the shape {shape}")
    return values.astype(int)
