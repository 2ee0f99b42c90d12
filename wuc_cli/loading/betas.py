"""One run's betas, read and averaged over trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
            f"{path}: has values near {largest:.0e} among the voxels in use, so may be damaged. "
            "Rescale it, or give a mask that leaves these voxels out."
        )


@dataclass(frozen=True)
class RunBetas:
    """`values` are (betas, voxels), 0 for the blank ones; `averaging` is (K, betas)."""

    run: Run
    values: Array
    averaging: Array
    blank: list[Beta]

    @property
    def counts(self) -> Array:
        return np.count_nonzero(self.averaging, axis=1)

    def without(self, unwanted: Array) -> "RunBetas":
        """The run with the marked betas treated as missing."""
        return replace(self, averaging=_normalised((self.averaging > 0) & ~unwanted))

    def changed(self, columns: Array, changes: Array | None) -> "RunBetas":
        """The run with `changes` added to its betas at these voxels."""
        if changes is None:
            return self
        values = self.values.astype(float)
        values[:, columns] += changes
        return replace(self, values=values)

    def means(self, values: Array) -> Array:
        """Each condition's mean of `values`, (betas, P) to (K, P)."""
        conditions, betas = np.nonzero(self.averaging)
        means = np.zeros((len(self.averaging), values.shape[1]))
        for condition, beta in zip(conditions, betas, strict=True):
            means[condition] += values[beta]
        means /= np.maximum(self.counts, 1)[:, None]
        return means

    def deviations(self, values: Array) -> Array:
        """How repeats of a condition differ from their mean, one row a repeated trial."""
        conditions, betas = np.nonzero(self.averaging * (self.counts > 1)[:, None])
        return values[betas] - self.means(values)[conditions]


def _normalised(members: Array) -> Array:
    return members / np.maximum(members.sum(1, keepdims=True), 1)


def read_betas(
    run: Run, conditions: tuple[str, ...], opener: Opener, space: Space, voxels: Array
) -> RunBetas:
    if not run.betas:
        return RunBetas(run, np.empty((0, len(voxels))), np.empty((len(conditions), 0)), [])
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
    averaging = np.zeros((len(conditions), len(run.betas)))
    condition_of = positions_of([beta.condition for beta in run.betas], conditions)
    averaging[condition_of, np.arange(len(run.betas))] = ~blank
    missing = [run.betas[row] for row in np.flatnonzero(blank)]
    return RunBetas(run, values, _normalised(averaging), missing)
