"""What a searchlight needs to know of a space: which channels surround each centre."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight.neighbours import Neighbours

if TYPE_CHECKING:
    from wuc_cli.spaces.space import Space


class Neighbourhoods(ABC):
    """Sets of the data's channels, one around each centre.

    Centres are channels of `centre_space`, in which the maps lie. That is the data's own space,
    unless a subclass overrides `centres_over` and `centre_layers`.

    Attributes
    ----------
    size
        The most channels that one set can have; on a mesh, the most in a sample of discs.
    word
        What messages call a set.
    layers_together
        Slabs are cut only at multiples of this, so that no family of sets is split.
    """

    layers_together = 1
    size: int
    centre_space: "Space"
    word = "sphere"

    def usable(self, channels: Array) -> Array:
        """Those of a mask's channels that a set may hold. Refuses a mask that it cannot search."""
        return channels

    def check_covered(self, channels: Array) -> None:  # noqa: B027 (most need no check)
        """Warn or refuse where too few centres lie over the channels that proved usable."""

    def centres_over(self, channels: Array) -> Array:
        """The centres that a searchlight through these channels has, in rising order."""
        return channels

    @abstractmethod
    def layers(self, channels: Array) -> Array:
        """Each channel's layer, from 0. To save memory, only some layers are loaded at a time."""

    def centre_layers(self, centres: Array) -> Array:
        return self.layers(centres)

    @abstractmethod
    def depth(self, channels: Array, centres: Array) -> int:
        """How many layers the sets among these channels reach beyond their centres' own."""

    @abstractmethod
    def slots(self, channels: Array) -> Array:
        """`Neighbours.slot_of` for these channels: each eight slots should lie close together."""

    @abstractmethod
    def around(self, centres: Array, channels: Array, slot_of: Array) -> tuple[Array, Neighbours]:
        """Those `centres` that have a set among `channels`, in a good order to work, and the sets.

        Work is fastest where sets that follow one another share most of their channels.
        """
