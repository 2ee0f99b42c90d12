"""Which voxels are unusable, and why."""

from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import counted, listing
from wuc_cli.record import note


class DroppedVoxels:
    """Collects, over any number of loads, each dropped voxel under the first reason found."""

    def __init__(self, channel_word: str) -> None:
        self._word = channel_word
        self._reasons: dict[str, tuple[Array, dict[Path, None]]] = {}
        self.voxels: Array = np.empty(0, int)

    def add(self, voxels: Array, reason: str, path: Path) -> None:
        new = np.setdiff1d(voxels, self.voxels, assume_unique=True) if len(voxels) else voxels
        if len(new):
            earlier, paths = self._reasons.get(reason, (new[:0], {}))
            self._reasons[reason] = np.concatenate([earlier, new]), {**paths, path: None}
            self.voxels = np.concatenate([self.voxels, new])

    def report(self) -> None:
        for reason, (voxels, paths) in self._reasons.items():
            note(
                f"{counted(len(voxels), self._word)} had to be dropped from all runs, for being "
                f"{reason} in {listing(paths, 3)}."
            )

    def summary(self) -> str:
        return "; ".join(
            f"{len(voxels):,} {reason} in {listing(paths, 1)}"
            for reason, (voxels, paths) in self._reasons.items()
        )
