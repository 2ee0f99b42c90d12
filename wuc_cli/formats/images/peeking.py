"""A few volumes of an image, without unpacking the rest of it to test its checksum."""

from collections.abc import Iterable, Iterator

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import reading
from wuc_cli.formats.images.reading import Image


def peek(image: Image, volumes: Iterable[int], voxels: Array | None = None) -> Iterator[Array]:
    """These volumes in turn, at the numbered voxels or whole. Give them in rising order."""
    from isal import igzip
    from nibabel.arrayproxy import ArrayProxy
    from nibabel.openers import ImageOpener

    opener = igzip.open if image.data_path.suffix.lower() in (".gz", ".mgz") else ImageOpener
    with reading(image.data_path, "an image"), opener(image.data_path, "rb") as file:
        layout = ((image.space.size, image.count), image.dtype, image.offset)
        stored = ArrayProxy(file, layout, mmap=False)
        for volume in volumes:
            values = stored[:, volume] if voxels is None else stored[:, volume][voxels]
            slope = image.slopes[volume % len(image.slopes)]
            if slope != 1 or image.intercept:
                with np.errstate(all="ignore"):
                    values = values * slope + image.intercept
            yield values.astype(image.read_as, copy=False)
