"""Images, read one volume at a time so that only the wanted voxels stay in memory."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, reading
from wuc_cli.formats.paths import require
from wuc_cli.spaces.space import Space

_BEST_COMPRESSION = 1032  # the most that gzip can shrink data
_GZIP_SUFFIXES, _OTHER_COMPRESSIONS = (".gz", ".mgz"), (".bz2", ".zst")


class Volumes(Protocol):
    """A numbered series of volumes on one grid."""

    @property
    def path(self) -> Path: ...
    @property
    def space(self) -> Space: ...
    @property
    def count(self) -> int: ...
    @property
    def read_as(self) -> np.dtype[Any]: ...

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        """(volumes, voxels) values, and which volumes are blank: 0 or NaN in the whole image."""


def is_blank(values: Array) -> bool:
    return not ((values != 0) & (values == values)).any()


@dataclass(frozen=True, eq=False)
class ArrayVolumes:
    """Volumes that are in memory, as (volumes, voxels).

    Where they hold only some of the grid, `columns` has each voxel's column, and −1 for none.
    """

    path: Path
    space: Space
    values: Array
    zero_is_blank: bool = True
    columns: Array | None = None

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def read_as(self) -> np.dtype[Any]:
        return self.values.dtype

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        rows = [self.values[volume] for volume in volumes]
        blank = [is_blank(row) if self.zero_is_blank else np.isnan(row).all() for row in rows]
        columns = voxels if self.columns is None else self.columns[voxels]
        values = np.array([row[columns] for row in rows])
        values[..., columns < 0] = 0
        return values, np.array(blank)


@dataclass(frozen=True, eq=False)
class Image:
    """A NIfTI, Analyze, AFNI or MGH image, of which only the header has been read.

    Attributes
    ----------
    label_names
        The name of each value, in an atlas that has its own.
    time_step
        Seconds between volumes, where a file without a NIfTI header states it.
    """

    path: Path
    space: Space
    count: int
    data_path: Path
    dtype: np.dtype[Any]
    header: Any = None
    offset: int = 0
    slopes: Array = field(default_factory=lambda: np.ones(1))
    intercept: float = 0.0
    label_names: dict[int, str] = field(default_factory=dict)
    time_step: float | None = None

    @property
    def parts(self) -> dict[str, "Image"]:
        """The image of each file: `L` and `R` where it is a pair of hemispheres."""
        return {"": self}

    @property
    def compressed(self) -> bool:
        return self.data_path.suffix.lower() in (*_GZIP_SUFFIXES, *_OTHER_COMPRESSIONS)

    @property
    def _gzipped(self) -> bool:
        return self.data_path.suffix.lower() in _GZIP_SUFFIXES

    @property
    def _unscaled(self) -> bool:
        return self.intercept == 0 and bool((self.slopes == 1).all())

    @property
    def read_as(self) -> np.dtype[Any]:
        """The narrowest float type that holds the values exactly."""
        return np.result_type(self.dtype, np.float32) if self._unscaled else np.dtype(float)

    def check_size(self) -> None:
        """Refuse a header that claims more data than its file can hold."""
        needed = self.offset + self.count * self.space.size * self.dtype.itemsize
        stored = require(self.data_path).stat().st_size
        best = _BEST_COMPRESSION if self._gzipped else 2**26 if self.compressed else 1
        if needed > stored * best:
            raise InputError(
                f"{self.data_path}: is truncated or its header is damaged: the header claims "
                f"{needed:,} bytes, and the file has {stored:,}. Copy or export the image again."
            )

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from isal import igzip
        from nibabel.openers import ImageOpener

        self.check_size()
        with reading(self.data_path, "an image; it is truncated or damaged"):
            opener: Any = igzip.open if self._gzipped else ImageOpener
            with opener(self.data_path, "rb") as file:
                yield file
                # The checksum stands at the end, and only reading that far tests it.
                while self.compressed and file.read(2**20):
                    pass

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        values = np.empty((len(volumes), len(voxels)), self.read_as)
        blank = np.zeros(len(volumes), bool)
        as_stored = self._unscaled and values.dtype == self.dtype
        start, stop = 0, self.space.size
        if len(voxels) and not self.compressed:
            start, stop = int(voxels.min()), int(voxels.max()) + 1
        with self._open() as file:
            stored, wanted = np.empty(stop - start, self.dtype), voxels - start
            previous = None
            for row in np.argsort(volumes, kind="stable"):
                volume = volumes[row]
                if volume != previous:
                    self._fill(file, stored, volume, start)
                previous = volume
                if as_stored:
                    stored.take(wanted, mode="clip", out=values[row])
                else:
                    values[row] = self._scaled(stored.take(wanted), volume)
                if not (len(voxels) and abs(values[row, 0]) > 0) and is_blank(values[row]):
                    whole = stored
                    if len(stored) < self.space.size:
                        whole = self._fill(file, np.empty(self.space.size, self.dtype), volume, 0)
                    blank[row] = is_blank(self._scaled(whole, volume))
        return values, blank

    def peek(self, volumes: Iterable[int], voxels: Array | None = None) -> Iterator[Array]:
        """These volumes in turn, at the numbered voxels or whole. Give them in rising order.

        Unlike `read`, it does not unpack the rest of the file to test its checksum.
        """
        from isal import igzip
        from nibabel.arrayproxy import ArrayProxy
        from nibabel.openers import ImageOpener

        opener = igzip.open if self.data_path.suffix.lower() in (".gz", ".mgz") else ImageOpener
        with reading(self.data_path, "an image"), opener(self.data_path, "rb") as file:
            layout = ((self.space.size, self.count), self.dtype, self.offset)
            stored = ArrayProxy(file, layout, mmap=False)
            for volume in volumes:
                values = stored[:, volume] if voxels is None else stored[:, volume][voxels]
                slope = self.slopes[volume % len(self.slopes)]
                if slope != 1 or self.intercept:
                    with np.errstate(all="ignore"):
                        values = values * slope + self.intercept
                yield values.astype(self.read_as, copy=False)

    def _fill(self, file: IO[bytes], buffer: Array, volume: int, start: int) -> Array:
        position = self.offset + (volume * self.space.size + start) * self.dtype.itemsize
        if file.tell() != position:
            file.seek(position)
        if file.readinto(buffer.view(np.uint8).data) != buffer.nbytes:  # type: ignore[attr-defined]
            raise EOFError(f"it ends within volume {volume}")
        return buffer

    def _scaled(self, stored: Array, volume: int) -> Array:
        values = stored * self.slopes[volume % len(self.slopes)] + self.intercept
        if self.intercept and self.dtype.kind in "iu":
            # Scaled integers cannot hold an exact 0; the level nearest to it stands for 0.
            values[np.abs(values) <= np.abs(self.slopes).max() * 0.5001] = 0
        return values
