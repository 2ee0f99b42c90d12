"""Voxel grids, and how the voxels of one map to those of another."""

import math
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError

# Grids are the same where no voxel moves by more than this share of a voxel's side.
_TOLERANCE = 0.005
_ALIGNED = 2  # the NIfTI space code for "aligned to another image"


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxels are numbered as NIfTI stores them, the first axis fastest.

    `affine` is None for channels that have no place in space. `origin` is the file whose grid
    this is.
    """

    shape: tuple[int, int, int]
    affine: Array | None
    sform_code: int = _ALIGNED
    qform_code: int = 0
    qform: Array | None = field(default=None, repr=False)
    origin: Path | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coordinates(self, voxels: Array) -> Array:
        """(n, 3) indices of the numbered voxels."""
        return np.column_stack(np.unravel_index(voxels, self.shape, order="F"))

    def describe(self) -> str:
        text = "×".join(map(str, self.shape))
        if self.affine is None:
            return f"{text}, without an affine"
        rows = "; ".join(" ".join(f"{value + 0:.6g}" for value in row) for row in self.affine[:3])
        return f"{text} voxels, affine [{rows}]"

    def step_to(self, other: "Grid") -> Array | None:
        """The 3×4 integer map from our voxel indices to those of the same grid stored otherwise.

        None where the two are different grids.
        """
        if self.affine is None or other.affine is None:
            return np.eye(3, 4, dtype=int) if self.shape == other.shape else None
        exact = np.linalg.solve(other.affine, self.affine)[:3]
        step = np.rint(np.clip(exact, -(2**31), 2**31)).astype(int)
        corners = np.array([(*corner, 1) for corner in product(*((0, n - 1) for n in self.shape))])
        mapped = corners @ step.T
        same = (
            np.array_equal(np.abs(step[:, :3]) @ np.abs(step[:, :3]).T, np.eye(3))
            and np.abs(exact - step).max() <= _TOLERANCE
            and np.abs(corners @ exact.T - mapped).max() <= _TOLERANCE
            and not mapped.min(0).any()
            and tuple(mapped.max(0) + 1) == other.shape
        )
        return step if same else None

    def voxels_in(self, other: "Grid", voxels: Array) -> Array:
        """The numbers that `other`, the same grid, gives to our numbered voxels."""
        step = self.step_to(other)
        if step is None:
            raise ValueError("the grids differ")
        if np.array_equal(step, np.eye(3, 4)):
            return voxels
        indices = self.coordinates(voxels) @ step[:, :3].T + step[:, 3]
        return np.asarray(np.ravel_multi_index(tuple(indices.T), other.shape, order="F"))


def check_same_grid(grid: Grid, path: Path, reference: Grid, origin: object, cure: str) -> None:
    if reference.step_to(grid) is None:
        raise InputError(
            f"{path}: is on another grid than {origin}.\n"
            f"  {path}: {grid.describe()}\n  {origin}: {reference.describe()}\n{cure}"
        )
