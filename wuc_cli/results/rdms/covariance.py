"""The dense covariance of the distances, as a file."""

from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.null_covariance import MAX_DENSE_PAIRS
from wuc_cli.core.pairs import count_conditions, count_pairs, pair_indices
from wuc_cli.core.results import RdmSet
from wuc_cli.errors import InputError, byte_size
from wuc_cli.formats.outputs import Outputs
from wuc_cli.formats.paths import ending
from wuc_cli.formats.tables.writing import square_table, stage_table
from wuc_cli.results.rdms.writing import check_one_region

MAX_TEXT_PAIRS = 2016  # 64 conditions; about 80 MB of text
_MAX_STACK_BYTES = 2**31


def check_dense_size(n_conditions: int, path: Path | None = None, n_matrices: int = 1) -> None:
    """Refuse a dense covariance too large to be useful, in memory or as the file `path`."""
    as_text = path is not None and ending(path) != ".npz"
    n_pairs, limit = count_pairs(n_conditions), MAX_TEXT_PAIRS if as_text else MAX_DENSE_PAIRS
    n_bytes = n_matrices * n_pairs**2 * (20 if as_text else 8)
    if as_text:
        check_one_region(n_matrices, f"{path}: a table of V")
    if n_pairs > limit or n_bytes > _MAX_STACK_BYTES:
        smaller = "Write it as .npz. " if as_text and n_pairs <= MAX_DENSE_PAIRS else ""
        raise InputError(
            f"{f'{path}: ' if path else ''}V for {n_conditions:,} conditions is {n_pairs:,} × "
            f"{n_pairs:,}, or {byte_size(n_bytes)} in all; the limit is {count_conditions(limit)} "
            f"conditions and {byte_size(_MAX_STACK_BYTES)}. {smaller}`wuc compare` needs no dense "
            "V: the RDM file holds all that it takes."
        )


def stage_covariance(
    outputs: Outputs, rdms: RdmSet, covariance: Array, path: Path, *, full: bool
) -> None:
    settings = {**rdms.provenance["settings"], "full_covariance": full}
    record: dict[str, Any] = {**rdms.provenance, "kind": "covariance", "settings": settings}
    names = np.array(rdms.conditions)
    firsts, seconds = (names[side] for side in pair_indices(len(names)))
    if ending(path) == ".npz":
        labels = {"condition_a": firsts, "condition_b": seconds, "conditions": names}
        outputs.write_npz(path, {"v": covariance, **labels, "regions": rdms.regions}, record)
    else:
        pairs = [f"{first} vs {second}" for first, second in zip(firsts, seconds, strict=True)]
        stage_table(outputs, square_table("pair", pairs, covariance, record), path)
