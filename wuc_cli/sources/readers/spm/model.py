"""The parts of an SPM.mat: its runs' scans, columns and filters, and its images."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array

Struct = dict[str, Any]


@dataclass(frozen=True)
class Block:
    """One run: its scans, its session, its constant's column, and the basis of its drifts."""

    rows: Array
    session: Struct
    constant: int
    drifts: Array


def indices(value: Array) -> Array:
    """MATLAB's indices, which may be stored as bytes, counted from 0."""
    return np.ravel(value).astype(np.int64) - 1


def structs(value: Any) -> list[Struct]:
    """A struct array, which MATLAB stores as an empty matrix where it has no elements."""
    return value if isinstance(value, list) else []


def is_concatenated(model: Struct) -> bool:
    """Whether spm_fmri_concatenate has cut one session into runs."""
    return bool(np.size(model["nscan"]) > len(model["Sess"]))


def read_blocks(model: Struct) -> list[Block]:
    design, sessions = model["xX"][0], model["Sess"]
    scans = [indices(session["row"]) for session in sessions]
    if is_concatenated(model):
        scans = np.split(scans[0], np.cumsum(indices(model["nscan"]) + 1)[:-1])
        sessions = sessions * len(scans)
    filters, blocks = structs(design["K"]), []
    for index, (rows, session) in enumerate(zip(scans, sessions, strict=True)):
        drifts = filters[index].get("X0", []) if filters else []
        drifts = np.reshape(drifts, (len(rows), -1 if np.size(drifts) else 0))
        blocks.append(Block(rows, session, int(indices(design["iB"])[index]), drifts))
    return blocks


def result_image(model_path: Path, name: str) -> Path:
    """An image beside the SPM.mat, also where it was compressed afterwards."""
    path = model_path.parent / re.split(r"[/\\]", name.strip())[-1]
    zipped = path.with_name(path.name + ".gz")
    return zipped if not path.exists() and zipped.exists() else path


def beta_image(model: Struct, path: Path, column: int) -> Path:
    return result_image(path, model["Vbeta"][column]["fname"])


def recorded_scans(model: Struct) -> list[tuple[str, int]]:
    """Each scan's file as SPM stored it, and its volume; empty where they are not stored."""
    volumes = structs(model["xY"][0].get("VY")) if structs(model.get("xY")) else []
    return [
        (re.sub(r",\d+$", "", volume["fname"].strip()), int(indices(volume["n"])[0]))
        for volume in volumes
    ]
