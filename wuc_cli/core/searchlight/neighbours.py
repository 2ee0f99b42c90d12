"""Neighbour lists, which are all that the kernels know of a space."""

from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array

NO_SLOT = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Neighbours:
    """Sets of voxels, in terms that suit any kind of space.

    Attributes
    ----------
    slot_of : (P,) int
        A distinct slot for each voxel. Work is fastest where each eight slots lie close together.
    slots : (spheres, most) int32
        Each sphere's slots, ascending, then `NO_SLOT`.
    """

    slot_of: Array
    slots: Array
    counts: Array

    def take(self, spheres: Array | slice) -> "Neighbours":
        return Neighbours(self.slot_of, self.slots[spheres], self.counts[spheres])

    @property
    def n_slots(self) -> int:
        return (int(self.slot_of.max()) // 8 + 1) * 8

    def voxel_of(self) -> Array:
        """Each slot's voxel, −1 for an empty slot."""
        voxels = np.full(self.n_slots, -1)
        voxels[self.slot_of] = np.arange(len(self.slot_of))
        return voxels

    def compact(self) -> tuple["Neighbours", Array]:
        """The same spheres over only the voxels that they use, and those voxels."""
        used = np.unique(self.slots[self.slots != NO_SLOT])
        slot_of = np.unique(used // 8, return_inverse=True)[1] * 8 + used % 8
        slots = np.append(slot_of, NO_SLOT)[np.searchsorted(used, self.slots)]
        return Neighbours(slot_of, slots.astype(np.int32), self.counts), self.voxel_of()[used]
