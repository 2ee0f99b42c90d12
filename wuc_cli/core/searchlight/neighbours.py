"""Neighbour lists, which are all that the kernels know of a space."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight.layout import FAMILY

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
    families : (spheres,) int64, optional
        Rising keys. Spheres with the same key // 8 share their work, which pays where they share
        most of their voxels, and most of all those whose keys differ in the lowest bits. A family
        must lie in one slab, or the cuts would change the last bits of its results.
    """

    slot_of: Array
    slots: Array
    counts: Array
    families: Array | None = None

    def take(self, spheres: Array | slice) -> "Neighbours":
        families = None if self.families is None else self.families[spheres]
        return Neighbours(self.slot_of, self.slots[spheres], self.counts[spheres], families)

    def batches(self, size: int) -> list[slice]:
        """Stretches of about `size` spheres that split no family."""
        starts = np.arange(0, len(self.counts), size)
        if self.families is not None:
            starts = np.searchsorted(self.families, self.families[starts] // FAMILY * FAMILY)
        bounds = [*dict.fromkeys(starts.tolist()), len(self.counts)]
        return [slice(*span) for span in pairwise(bounds)]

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
        return replace(self, slot_of=slot_of, slots=slots.astype(np.int32)), self.voxel_of()[used]
