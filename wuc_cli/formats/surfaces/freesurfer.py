"""FreeSurfer's annotations, labels and overlays."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import reading
from wuc_cli.formats.hemispheres import side_in_name
from wuc_cli.formats.surfaces.frames import Frames, structure_of
from wuc_cli.formats.text import read_text
from wuc_cli.record import record_input
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.structures import Structure, VertexSpace

NO_REGION = re.compile(r"unknown|\?+|background|unassigned|none|.*medial.?wall.*", re.IGNORECASE)
_TEMPLATE_SIZES = (2562, 10_242, 32_492, 40_962, 163_842)
_FOLDED_FSAVERAGE = (27_307, 1, 6)  # NIfTI-1 cannot count to 163,842
_LONGEST_NAME = 2**12


def is_overlay(path: Path, shape: Sequence[int]) -> bool:
    """Whether an MGH or NIfTI image of this 3-D shape holds vertices, and no true grid."""
    if tuple(shape) == _FOLDED_FSAVERAGE:
        return True
    is_mgh = path.suffix.lower() in (".mgh", ".mgz")
    is_row = math.prod(shape) == shape[0] > 3
    return is_row and (is_mgh or shape[0] in _TEMPLATE_SIZES or side_in_name(path) is not None)


def _single_frame(space: Space, values: Array, names: dict[int, str]) -> Frames:
    return Frames(space, 1, values.dtype, lambda frames: (values for _ in frames), names)


def open_annotation(path: Path) -> Frames:
    """Each vertex has its region's row in the colour table, and 0 where it has none."""
    from nibabel.freesurfer import read_annot

    record_input(path)
    with reading(path, "a FreeSurfer annotation"), warnings.catch_warnings(action="ignore"):
        _check_counts(path)
        colours, table, names = read_annot(path, orig_ids=True)
        names = [name.decode(errors="replace") for name in names]
        # A table may skip rows, which then have no colour and no name.
        rows = np.arange(len(table)) if len(names) == len(table) else np.flatnonzero(table[:, 4])
        rows += not NO_REGION.fullmatch(names[0]) and rows[0] == 0
        table = table if len(names) == len(table) else table[table[:, 4] != 0]
        key_of = dict(zip(table[::-1, 4].tolist(), rows[::-1].tolist(), strict=True))
        label_names = dict(zip(rows.tolist(), names, strict=True))
    distinct, which = np.unique(colours, return_inverse=True)
    keys = np.array([key_of.get(colour, 0) if colour else 0 for colour in distinct.tolist()])
    space = VertexSpace.of_size(structure_of(path), len(colours), path)
    return _single_frame(space, keys[which], label_names)


def _check_counts(path: Path) -> None:
    """nibabel allocates whatever the counts in a damaged file ask for."""
    with path.open("rb") as file:

        def number(most: int) -> int:
            value = int.from_bytes(file.read(4), signed=True)
            if abs(value) > most:
                raise ValueError("it is truncated or damaged")
            return value

        file.seek(8 * number(path.stat().st_size // 8) + 8)
        if number(2**20) < 0:  # the version of the newer layout, which the table's size follows
            number(2**20)
        number(_LONGEST_NAME)


def open_label(path: Path) -> Frames:
    """A region as a list of vertices, each of which gets the value 1."""
    lines = [line.split() for line in read_text(path).splitlines()]
    rows = [line for line in lines if line and not line[0].startswith("#")]
    with reading(path, "a FreeSurfer label"):
        if not rows:
            raise ValueError("it is empty")
        if int(rows[0][0]) != len(rows) - 1 or any(len(row) < 5 for row in rows[1:]):
            raise ValueError(f"it claims {rows[0][0]} vertices, and is cut short or damaged")
        vertices = np.unique(np.array([int(row[0]) for row in rows[1:]], np.int64))
        if not len(vertices) or vertices[0] < 0:
            raise ValueError("it lists no vertices; convert a volume label with mri_label2vol")
        sheet = Structure(structure_of(path), vertices, int(vertices[-1]) + 1, size_is_known=False)
        space = VertexSpace((sheet,), path)
        space.check_indices()
    return _single_frame(space, np.ones(len(vertices), np.float32), {1: path.stem})
