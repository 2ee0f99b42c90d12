"""One run's betas, read and averaged over trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.results import positions_of
from wuc_cli.errors import InputError, counted
from wuc_cli.formats.images.reading import Volumes
from wuc_cli.sources.first_level import LARGEST_VALUE, Beta, Run
from wuc_cli.spaces.space import Space

Opener = Callable[[Path], Volumes]


def check_magnitude(largest: float, path: Path) -> None:
    if largest > LARGEST_VALUE:
        raise InputError(
            f"{path}: has values near {largest:.0e} among the voxels in use, so it may be "
            "damaged. Rescale it, or give a mask that leaves these voxels out."
        )


@dataclass(frozen=True)
class RunBetas:
    """`values` are (betas, voxels), 0 for the blank ones.

    `condition_of`, (betas,), is each beta's place among the conditions, and −1 for a missing beta.
    """

    run: Run
    values: Array
    condition_of: Array
    n_conditions: int
    blank: list[Beta]

    @cached_property
    def counts(self) -> Array:
        """(K,) how many betas each condition has."""
        return np.bincount(self.condition_of[self.condition_of >= 0], minlength=self.n_conditions)

    @property
    def averaging(self) -> Array:
        """(K, betas): each condition's mean as weights of the betas."""
        members = np.arange(self.n_conditions)[:, None] == self.condition_of
        return np.asarray(members / np.maximum(self.counts, 1)[:, None])

    def without(self, unwanted: Array) -> "RunBetas":
        """The run with the marked betas treated as missing."""
        return replace(self, condition_of=np.where(unwanted, -1, self.condition_of))

    def changed(self, columns: Array, changes: Array | None) -> "RunBetas":
        """The run with `changes` added to its betas at these voxels."""
        if changes is None:
            return self
        values = self.values.astype(float)
        values[:, columns] += changes
        return replace(self, values=values)

    def means(self, values: Array) -> Array:
        """Each condition's mean of `values`, (betas, P) to (K, P)."""
        means = np.zeros((self.n_conditions, values.shape[1]))
        for beta in np.flatnonzero(self.condition_of >= 0):
            means[self.condition_of[beta]] += values[beta]
        means /= np.maximum(self.counts, 1)[:, None]
        return means

    def held_means(self, values: Array) -> Array:
        """`means` of only the conditions that the run holds."""
        places = np.where(self.condition_of >= 0, np.cumsum(self.counts > 0)[self.condition_of], 0)
        return replace(self, condition_of=places - 1, n_conditions=int(places.max())).means(values)

    def deviations(self, values: Array) -> Array:
        """How repeats of a condition differ from their mean, one row a repeated trial."""
        betas = np.flatnonzero((self.condition_of >= 0) & (self.counts[self.condition_of] > 1))
        betas = betas[np.argsort(self.condition_of[betas], kind="stable")]
        return values[betas] - self.means(values)[self.condition_of[betas]]


def read_betas(
    run: Run, conditions: tuple[str, ...], opener: Opener, space: Space, voxels: Array
) -> RunBetas:
    if not run.betas:
        return RunBetas(run, np.empty((0, len(voxels))), np.empty(0, int), len(conditions), [])
    rows_of: dict[Path, list[int]] = {}
    for row, beta in enumerate(run.betas):
        rows_of.setdefault(beta.path, []).append(row)
    blocks = []
    for path, rows in rows_of.items():
        image, volumes = opener(path), [run.betas[row].volume or 0 for row in rows]
        if max(volumes) >= image.count:
            raise InputError(
                f"{path}: has {counted(image.count, 'volume')}, but volume {max(volumes)} is asked "
                "for. Volumes count from 0."
            )
        blocks.append(image.read(volumes, space.channels_in(image.space, voxels)))
    order = np.argsort([row for rows in rows_of.values() for row in rows])
    values, blank = (np.concatenate(parts)[order] for parts in zip(*blocks, strict=True))
    if run.design is not None:
        blank |= ~run.design.matrix[:, list(run.design.columns)].any(0)
    values[blank] = 0
    for beta, row in zip(run.betas, values, strict=True):
        check_magnitude(np.abs(row).max(initial=0, where=np.isfinite(row)), beta.path)
    condition_of = positions_of([beta.condition for beta in run.betas], conditions)
    missing = [run.betas[row] for row in np.flatnonzero(blank)]
    return RunBetas(run, values, np.where(blank, -1, condition_of), len(conditions), missing)
