"""The four questions that every space answers. Nothing outside this folder asks what kind it is.

A channel is one place where a signal is measured, such as a voxel. Channels are numbered from 0.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency
from wuc_cli.errors import InputError
from wuc_cli.settings import SphereSettings
from wuc_cli.spaces.neighbourhoods import Neighbourhoods
from wuc_cli.spaces.surfaces.mesh import Mesh


class Space(ABC):
    """Where the channels of some data lie.

    Attributes
    ----------
    shape
        How the channels are laid out in a file.
    origin
        The file whose space this is.
    image_ending
        The ending of the images that wuc writes in this space, which picks their format.
    channel_word
        What messages call a channel.
    """

    shape: tuple[int, ...]
    origin: Path | None
    image_ending: str
    channel_word = "voxel"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def hemisphere_entity(self) -> str:
        """What the names of images have for their hemisphere, such as `hemi-L_`.

        `hemi-{L,R}_` stands for a file each: see `formats.hemispheres`.
        """
        return ""

    def on_meshes(self, meshes: Sequence[Mesh]) -> "Space":
        """The same channels, with the meshes that give their distances, areas and positions."""
        raise InputError(
            f"{meshes[0].origin}: --surface is for data on the surface, but {self.origin} is not. "
            "Leave it out."
        )

    # Does this file lie in me, and in what order?

    @abstractmethod
    def holds(self, other: "Space") -> bool:
        """Whether `other` has our channels, in whatever order."""

    def channels_in(self, other: "Space", channels: Array) -> Array:
        """The numbers that `other`, which we hold, gives to our numbered channels."""
        return channels

    def is_ordered_like(self, other: "Space") -> bool:
        return True

    @abstractmethod
    def describe(self) -> str:
        """What a message shows of a space that does not match another."""

    def check_holds(self, other: "Space", path: Path, ours: object, cure: str) -> None:
        """Refuse the file `path`, unless we hold its space. `ours` is how the message calls us."""
        if not self.holds(other):
            raise InputError(
                f"{path}: is on another grid than {ours}.\n"
                f"  {path}: {other.describe()}\n  {ours}: {self.describe()}\n{cure}"
            )

    @abstractmethod
    def values_from(self, other: "Space", values: Array, path: Path, resample: bool) -> Array:
        """A mask's or atlas's `values`, which lie in `other`, at each of our channels."""

    # Who are these centres' neighbours?

    @abstractmethod
    def neighbourhoods(
        self, settings: SphereSettings, meshes: Sequence[Mesh] = ()
    ) -> Neighbourhoods:
        """The searchlight's sets of channels: discs on the `meshes`, where there are any."""

    # Who is adjacent, and with what area or volume?

    @abstractmethod
    def adjacency(self, channels: Array) -> Adjacency:
        """Which of these channels touch, for clusters and TFCE."""

    def smoothed(self, values: Array, channels: Array, fwhm: float) -> Array:
        """(maps, channels) values under a Gaussian `fwhm` millimetres wide. NaN stays NaN."""
        raise InputError(f"{self.origin}: has no positions to smooth over. Leave out --smooth.")

    # Where is this channel?

    @abstractmethod
    def place_of(self, channel: int) -> dict[str, Any]:
        """The columns of a table that say where it lies, with positions in millimetres."""

    def on_grid(self, values: Array) -> tuple[Array, Array] | None:
        """One value a channel as a 3-D array, with its affine; None where there is no such grid."""
        return None

    def on_sheets(self, values: Array) -> dict[str, tuple[Array, Mesh | None]]:
        """One value a channel as one a vertex, with the mesh, for each hemisphere: `L` and `R`."""
        return {}

    @abstractmethod
    def stored(self, channels: Array) -> dict[str, Array]:
        """The arrays from which `spaces.stored.read_stored` makes this space and these channels."""
