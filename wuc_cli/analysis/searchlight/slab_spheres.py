"""One slab's spheres, and their correlations where these are summed while residuals are read."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight.correlations import Correlations
from wuc_cli.core.searchlight.neighbours import Neighbours
from wuc_cli.spaces.neighbourhoods import Neighbourhoods


class SlabSpheres:
    """The spheres around the voxels `wanted`. As a `ResidualSink` it also takes each run's
    residuals as they come, so that no more than a few runs are ever in memory."""

    def __init__(
        self,
        neighbourhoods: Neighbourhoods,
        wanted: Array,
        dtype: Any,
        with_squares: bool,
        run_done: Callable[[], None],
    ) -> None:
        self._neighbourhoods, self._wanted = neighbourhoods, wanted
        self._dtype, self._with_squares, self._run_done = dtype, with_squares, run_done
        self._voxels: Array = np.empty(0, int)
        self._found: tuple[Array, Neighbours] | None = None
        self.correlations: Correlations | None = None

    def among(self, voxels: Array) -> tuple[Array, Neighbours] | None:
        """The centres that have spheres among `voxels`, and those spheres; None if there are none.

        A later call may only leave voxels out. The others keep their slots, and so their tiles.
        """
        if np.array_equal(voxels, self._voxels):
            return self._found
        centres = np.intersect1d(self._neighbourhoods.centres_over(voxels), self._wanted, True)
        if not len(centres):
            return None
        if self._found is None:
            slot_of = self._neighbourhoods.slots(voxels)
        else:
            slot_of = self._found[1].slot_of[np.searchsorted(self._voxels, voxels)]
        self._voxels, self._found = voxels, self._neighbourhoods.around(centres, voxels, slot_of)
        return self._found

    def add_run(self, voxels: Array, residuals: Array, squares: Array) -> None:
        if self.correlations is None and (found := self.among(voxels)):
            lengths = np.sqrt(squares)
            self.correlations = Correlations(found[1], lengths, self._dtype, self._with_squares)
        if self.correlations:
            self.correlations.add(residuals)
        self._run_done()
