"""Channels that have no known place, such as the columns of a table of patterns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError
from wuc_cli.settings import SphereSettings
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.mesh import Mesh


@dataclass(frozen=True, eq=False)
class BareSpace(Space):
    """It holds any file of the same shape, and refuses all that needs a place."""

    shape: tuple[int, int, int]
    origin: Path
    image_ending = ""

    def holds(self, other: Space) -> bool:
        return self.shape == other.shape

    def describe(self) -> str:
        return f"{'×'.join(map(str, self.shape))}, without an affine"

    def values_from(self, other: Space, values: Array, path: Path, resample: bool) -> NoReturn:
        raise InputError(
            f"{path}: the data have no voxel grid, so a mask or an atlas cannot be applied. "
            "Leave it out; for GLMsingle, give --reference IMAGE."
        )

    def neighbourhoods(self, settings: SphereSettings, meshes: Sequence[Mesh] = ()) -> NoReturn:
        raise self._needed_by("a searchlight")

    def adjacency(self, channels: Array) -> NoReturn:
        raise self._needed_by("a cluster")

    def place_of(self, channel: int) -> NoReturn:
        raise self._needed_by("a position")

    def stored(self, channels: Array) -> NoReturn:
        raise self._needed_by("a map")

    def _needed_by(self, what: str) -> InputError:
        return InputError(
            f"{self.origin}: has no voxel grid, which {what} needs. "
            "Give images; for GLMsingle, add --reference IMAGE."
        )
