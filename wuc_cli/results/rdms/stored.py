"""Our own RDM format: the named arrays that an NPZ, a JSON sidecar or an HDF5 file keeps."""

import hashlib
import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure, is_valid_sigma_k
from wuc_cli.core.pairs import count_pairs, is_symmetric
from wuc_cli.core.results import RdmSet
from wuc_cli.errors import InputError, reading
from wuc_cli.formats.numpy_files import as_names
from wuc_cli.formats.tables.reading import unique_names
from wuc_cli.record import FORMAT_VERSION
from wuc_cli.results.rdms.other_errors import check_described, other_error_arrays, with_other_errors
from wuc_cli.results.rdms.region_layout import LAYOUT_PREFIX
from wuc_cli.results.rdms.squares import check_count
from wuc_cli.settings import Estimator, Weighting

# Each further array's shape after its first axis, the regions: K conditions, D pairs, M runs.
ARRAY_SHAPES = {
    "run_agreement": "M",
    **dict.fromkeys(("se", "z", "p"), "D"),
    "pattern_variances": "K",
    **dict.fromkeys(("pcm_moment", "signal_moment", "noise_sigma_k"), "KK"),
    **dict.fromkeys(("n_voxels", "shrinkage", "pcm_total", "noise_trace", "effective_voxels"), ""),
    **dict.fromkeys(("reliability", "mean_distance", "mean_se", "mean_z", "mean_p"), ""),
}
CURE = "Make it again with wuc."
_LARGEST_STATISTIC = 1e150  # its square is still finite


def error_arrays(errors: ErrorStructure) -> dict[str, Array]:
    """What fixes V, beyond `sigma_k`. A diagonal Σ_K of each run is kept as its diagonal."""
    arrays = {
        "present": errors.present,
        "estimator": np.array(errors.estimator),
        "weighting": np.array(errors.weighting),
        **other_error_arrays(errors),
    }
    if len(errors.run_sigma_k) > 1:
        diagonals = np.einsum("mkk->mk", errors.run_sigma_k)
        diagonal = np.count_nonzero(diagonals) == np.count_nonzero(errors.run_sigma_k)
        arrays["run_sigma_k"] = diagonals if diagonal else errors.run_sigma_k
    return arrays


def stored_arrays(rdms: RdmSet) -> dict[str, Array]:
    return {
        "distances": rdms.distances,
        "regions": np.array(rdms.regions),
        "conditions": np.array(rdms.conditions),
        "sigma_k": rdms.sigma_k,
        **error_arrays(rdms.errors[0]),
        **rdms.arrays,
    }


def fingerprint(distances: Array) -> str:
    """Tells whether a table still holds the distances that its sidecar was written for."""
    plain = np.ascontiguousarray(np.where(np.isnan(distances), np.inf, distances + 0.0), "<f8")
    return hashlib.sha256(plain.tobytes()).hexdigest()


def check_version(provenance: Mapping[str, Any], path: Path) -> None:
    version = provenance.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this wuc reads up to {FORMAT_VERSION}. "
            "Upgrade wuc."
        )


def stored_provenance(arrays: Mapping[str, Array], path: Path) -> dict[str, Any]:
    """The provenance inside an NPZ file; empty for a file that wuc did not write."""
    with reading(path, "a wuc result", CURE):
        if "format_version" in arrays:
            check_version({"format_version": arrays["format_version"].item()}, path)
        if "provenance" not in arrays:
            return {}
        provenance = dict(json.loads(arrays["provenance"].item()))
        provenance["settings"] = dict(provenance.get("settings", {}))
        return provenance


def _shaped(
    value: Any,
    shape: Sequence[int],
    key: str,
    dtype: type = float,
    largest: float = sys.float_info.max,
) -> Array:
    array: Array = np.asarray(value, dtype)
    if array.shape != tuple(shape):
        raise ValueError(f"{key} has the shape {array.shape}, not {tuple(shape)}")
    if (array > largest).any() or (array < -largest).any():
        raise ValueError(f"{key} holds infinite or absurdly large values")
    return array


def stored_errors(arrays: Mapping[str, Any], sigma_k: Any, size: int) -> ErrorStructure:
    """The inverse of `error_arrays`. Raises ValueError for arrays that do not fit together."""
    present = np.array(arrays.get("present", np.ones((2, size))), bool)
    present = _shaped(present, (max(len(present), 1), size), "present", bool)
    run_sigma_k = _shaped(sigma_k, (size, size), "sigma_k")[None]
    if "run_sigma_k" in arrays:
        stored = np.asarray(arrays["run_sigma_k"], float)
        stored = stored[:, :, None] * np.eye(size) if stored.ndim == 2 else stored
        run_sigma_k = _shaped(stored, (len(present), size, size), "run_sigma_k")
    estimator: Any = str(arrays.get("estimator", "unbiased"))
    weighting: Any = str(arrays.get("weighting", "equal"))
    if estimator not in get_args(Estimator) or weighting not in get_args(Weighting):
        raise ValueError(f"the estimator {estimator} with {weighting} weights is not known")
    for matrix in run_sigma_k:
        if not (
            is_valid_sigma_k(matrix) and (is_symmetric(matrix) or np.allclose(matrix, matrix.T))
        ):
            raise ValueError("sigma_k is not a covariance matrix")
    return with_other_errors(arrays, ErrorStructure(run_sigma_k, present, estimator, weighting))


def rdms_from_stored(
    arrays: Mapping[str, Any], provenance: dict[str, Any], path: Path, name: str
) -> RdmSet:
    with reading(path, "a wuc RDM file", CURE):
        conditions = unique_names(as_names(arrays["conditions"]), path)
        regions = unique_names(as_names(arrays["regions"]), path, "region")
        size = len(conditions)
        check_count(size, path)
        sizes = {"K": size, "D": count_pairs(size)}
        sigma_k = np.asarray(arrays["sigma_k"], float)
        if sigma_k.ndim == 3:
            sigma_k = _shaped(sigma_k, (len(regions), size, size), "sigma_k")
            errors = tuple(stored_errors(arrays, each, size) for each in sigma_k)
        else:
            errors = (stored_errors(arrays, sigma_k, size),) * len(regions)
        sizes["M"] = np.shape(arrays.get("run_agreement", [[]]))[-1]
        check_described(errors[0], provenance.get("settings", {}))
        if (np.array(arrays.get("pattern_variances", 1), float) <= 0).any():
            raise ValueError("pattern_variances must be above 0")
        return RdmSet(
            name=name,
            conditions=conditions,
            regions=regions,
            distances=_shaped(arrays["distances"], (len(regions), sizes["D"]), "distances"),
            errors=errors,
            arrays={
                key: _shaped(
                    arrays[key],
                    (len(regions), *(sizes[axis] for axis in axes)),
                    key,
                    int if key == "n_voxels" else float,
                    _LARGEST_STATISTIC,
                )
                for key, axes in ARRAY_SHAPES.items()
                if key in arrays
            },
            provenance=provenance,
            layout={key: arrays[key] for key in arrays if key.startswith(LAYOUT_PREFIX)},
        )
