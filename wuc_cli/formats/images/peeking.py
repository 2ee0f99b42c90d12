"""A few volumes of an image, without unpacking the rest of it to test its checksum."""

from collections.abc import Iterable, Iterator

from wuc_cli.core.arrays import Array
from wuc_cli.formats.images.reading import Image


def peek(image: Image, volumes: Iterable[int], voxels: Array | None = None) -> Iterator[Array]:
    """These volumes in turn, at the numbered voxels or whole. Give them in rising order."""
    return image.peek(volumes, voxels)
