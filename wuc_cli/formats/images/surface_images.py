"""Data on the surface as images, one hemisphere's or both."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted
from wuc_cli.formats.images.image import Image, is_blank
from wuc_cli.formats.surfaces.frames import Frames
from wuc_cli.spaces.surfaces.mesh import LEFT, RIGHT
from wuc_cli.spaces.surfaces.structures import VertexSpace


@dataclass(frozen=True, eq=False, kw_only=True)
class FramedImage(Image):
    """A GIFTI, CIFTI, annotation or label file, which yields whole frames."""

    frames: Frames

    @classmethod
    def of(cls, path: Path, frames: Frames) -> "FramedImage":
        return cls(
            path=path,
            space=frames.space,
            count=frames.count,
            data_path=path,
            dtype=frames.dtype,
            label_names=frames.label_names,
            time_step=frames.time_step,
            frames=frames,
        )

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        values = np.empty((len(volumes), len(voxels)), self.read_as)
        blank = np.zeros(len(volumes), bool)
        for row, frame in enumerate(self.frames.read(volumes)):
            values[row] = frame.take(voxels)
            blank[row] = not (len(voxels) and abs(values[row, 0]) > 0) and is_blank(frame)
        return values, blank

    def peek(self, volumes: Iterable[int], voxels: Array | None = None) -> Iterator[Array]:
        for frame in self.frames.read(list(volumes)):
            yield (frame if voxels is None else frame[voxels]).astype(self.read_as)


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedImage(Image):
    """The left hemisphere's channels, and then the right one's."""

    left: Image
    right: Image

    @classmethod
    def of(cls, path: Path, left: Image, right: Image) -> "PairedImage":
        halves, structures = [], []
        for image, side in ((left, LEFT), (right, RIGHT)):
            if not isinstance(image.space, VertexSpace):
                raise InputError(
                    f"{image.path}: is not one hemisphere's surface, so it cannot be joined with "
                    "the other's. Give one file."
                )
            structures.append(replace(image.space.structures[0], name=side))
            halves.append(replace(image, space=VertexSpace((structures[-1],), image.path)))
        if left.count != right.count:
            raise InputError(
                f"{left.path}: has {counted(left.count, 'volume')}, but {right.path} has "
                f"{right.count:,}. Give the two hemispheres of the same run or map."
            )
        return cls(
            path=path,
            space=VertexSpace(tuple(structures), path),
            count=left.count,
            data_path=path,
            dtype=np.result_type(left.read_as, right.read_as),
            left=halves[0],
            right=halves[1],
        )

    @property
    def parts(self) -> dict[str, Image]:
        return {"L": self.left, "R": self.right}

    def read(self, volumes: Sequence[int], voxels: Array) -> tuple[Array, Array]:
        n_left = self.left.space.size
        on_left = voxels < n_left
        left, left_blank = self.left.read(volumes, voxels[on_left])
        right, right_blank = self.right.read(volumes, voxels[~on_left] - n_left)
        if self.count > 1 and (lopsided := np.flatnonzero(left_blank != right_blank)).size:
            empty = self.left if left_blank[lopsided[0]] else self.right
            raise InputError(
                f"{empty.path}: its volume {volumes[lopsided[0]]} is 0 or NaN throughout, but that "
                "of the other hemisphere is not. Export it again, or give one hemisphere at a time."
            )
        values = np.hstack([left, right])
        if not on_left[: left.shape[1]].all():
            values = values.take(np.argsort(np.argsort(~on_left, kind="stable")), axis=1)
        return values, left_blank & right_blank

    def peek(self, volumes: Iterable[int], voxels: Array | None = None) -> Iterator[Array]:
        volumes = list(volumes)
        for halves in zip(self.left.peek(volumes), self.right.peek(volumes), strict=True):
            yield np.concatenate(halves)[slice(None) if voxels is None else voxels]
