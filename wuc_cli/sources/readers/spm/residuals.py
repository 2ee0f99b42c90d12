"""SPM's residuals: its Res_* images, or else what the scans leave after its fit."""

import posixpath
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import remove_fit
from wuc_cli.errors import InputError, listing
from wuc_cli.record import note
from wuc_cli.sources.first_level import Residuals, Series
from wuc_cli.sources.readers.spm.model import (
    Block,
    Struct,
    beta_image,
    is_concatenated,
    recorded_scans,
    result_image,
)

_RECOMPUTED = "recomputed from the scans"


def find_residuals(
    model: Struct, blocks: list[Block], path: Path, remap: Sequence[str]
) -> Sequence[Residuals | None]:
    n_scans = len(model["xX"][0]["X"])
    for suffix in (".nii", ".img", ".gii"):
        files = [result_image(path, f"Res_{scan + 1:04d}{suffix}") for scan in range(n_scans)]
        absent = [file for file in files if not file.exists()]
        if not absent:
            return [
                Residuals(tuple(Series(files[row]) for row in block.rows), "Res_* images")
                for block in blocks
            ]
        if len(absent) < n_scans:
            note(f"{path}: the Res_* images are not used, since {listing(absent, 2)} is missing.")
    scans = _find_scans(model, path, remap)
    if scans is None:
        return [None] * len(blocks)
    note(f"{path}: residuals are recomputed from the scans, with SPM's whitening and filter.")
    return [_recomputed(model, path, block, scans) for block in blocks]


def _find_scans(model: Struct, path: Path, remap: Sequence[str]) -> list[tuple[Path, int]] | None:
    if bad := [rule for rule in remap if "=" not in rule]:
        raise InputError(f"--remap {bad[0]}: give OLD=NEW, the old and new start of the paths.")
    rules = [rule.replace("\\", "/").split("=", 1) for rule in remap]
    old_folder = str(model.get("swd") or "").replace("\\", "/")

    def locate(stored: str) -> Path:
        name = stored.replace("\\", "/")
        places = [Path(new + name[len(old) :]) for old, new in rules if name.startswith(old)]
        if not places:
            # A study that was moved whole keeps its scans in the same place relative to the model.
            relative = posixpath.relpath("/" + name, "/" + old_folder)
            places = [path.parent / name, path.parent / relative]
        options = (option for place in places for option in (place, Path(f"{place}.gz")))
        return next((option for option in options if option.is_file()), places[0])

    scans = recorded_scans(model)
    if not scans:
        return None
    places = {name: locate(name) for name in {name for name, _ in scans}}
    absent = sorted(place for place in places.values() if not place.is_file())
    if absent and remap:
        raise InputError(
            f"{absent[0]}: no such scan after --remap. {path} names it like {scans[0][0]}; give "
            "the start of that path as OLD."
        )
    if absent:
        note(f"{path}: its scans cannot be found; it names them like {scans[0][0]}")
        return None
    return [(places[name], volume) for name, volume in scans]


def _recomputed(
    model: Struct, path: Path, block: Block, scans: list[tuple[Path, int]]
) -> Residuals:
    from scipy.sparse import csr_array

    rows, drifts = block.rows, block.drifts
    # Images are read with their own slope, so only the global scaling is left to apply.
    scaling = np.ravel(model["xGX"][0]["gSF"])[rows]
    whitening = csr_array(model["xX"][0]["W"])[rows][:, rows].toarray() * scaling
    operator = whitening - drifts @ (drifts.T @ whitening)
    series = tuple(
        Series(file, tuple(volume for _, volume in group))
        for file, group in groupby((scans[row] for row in rows), key=lambda scan: scan[0])
    )
    design = np.asarray(model["xX"][0]["xKXs"][0]["X"], float)[rows]
    columns = np.flatnonzero(design.any(0))
    if not is_concatenated(model):
        return Residuals(series, _RECOMPUTED, partial(_fit_residuals, operator, design[:, columns]))
    # One run's scans do not determine the betas that runs share, so SPM's own are subtracted.
    betas = tuple(Series(beta_image(model, path, int(column))) for column in columns)
    derive = partial(np.matmul, np.hstack([operator, -design[:, columns]]))
    return Residuals(series, _RECOMPUTED, derive, betas=betas)


def _fit_residuals(operator: Array, design: Array, scans: Array) -> Array:
    return remove_fit(operator @ scans, design)
