"""One slab's spheres, and their correlations where these are summed while residuals are read."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight.correlations import Correlations
from wuc_cli.core.searchlight.neighbours import Ball, Neighbours, cube_slots
from wuc_cli.spaces.volume import Grid


class SlabSpheres:
    """The spheres around the voxels `wanted`. As a `ResidualSink` it also takes each run's
    residuals as they come, so that no more than a few runs are ever in memory."""

    def __init__(
        self,
        ball: Ball,
        grid: Grid,
        wanted: Array,
        dtype: Any,
        with_squares: bool,
        run_done: Callable[[], None],
    ) -> None:
        self._ball, self._grid, self._wanted = ball, grid, wanted
        self._dtype, self._with_squares, self._run_done = dtype, with_squares, run_done
        self._voxels: Array = np.empty(0, int)
        self._found: tuple[Array, Neighbours] | None = None
        self.correlations: Correlations | None = None

    def among(self, voxels: Array) -> tuple[Array, Neighbours] | None:
        """The centres, as positions in `voxels`, and their spheres; None if there are none.

        A later call may only leave voxels out. The others keep their slots, and so their tiles.
        """
        if np.array_equal(voxels, self._voxels):
            return self._found
        centres = np.flatnonzero(np.isin(voxels, self._wanted))
        if not len(centres):
            return None
        coordinates = self._grid.coordinates(voxels)
        if self._found is None:
            slot_of = cube_slots(coordinates)
        else:
            slot_of = self._found[1].slot_of[np.searchsorted(self._voxels, voxels)]
        # Spheres that follow one another then share most of their tiles.
        centres = centres[np.argsort(slot_of[centres])]
        self._voxels = voxels
        self._found = centres, self._ball.neighbours(coordinates, centres, slot_of)
        return self._found

    def add_run(self, voxels: Array, residuals: Array, squares: Array) -> None:
        if self.correlations is None and (found := self.among(voxels)):
            lengths = np.sqrt(squares)
            self.correlations = Correlations(found[1], lengths, self._dtype, self._with_squares)
        if self.correlations:
            self.correlations.add(residuals)
        self._run_done()
