"""GIFTI files.

nibabel decodes every array as it parses a file, and a run's residuals are opened several times. So
nibabel gets the XML without its data, and each array is decoded only when it is wanted.
"""

import binascii
import math
import mmap
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import IO, Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, reading
from wuc_cli.formats.surfaces.frames import Frames, structure_of
from wuc_cli.record import record_input
from wuc_cli.spaces.surfaces.structures import Structure, VertexSpace

POINTS, TRIANGLES = 1008, 1009
_LABELS, _NODE_INDEX = 1002, 2002
_STRUCTURE_KEY = "AnatomicalStructurePrimary"
_DATA_TAG = re.compile(rb"<Data\s*(/?)>(\s*<!\[CDATA\[)?")
_MAX_ARRAY_BYTES = 2**32
_KIND = "a GIFTI file; it is truncated or damaged"


def is_gifti(path: Path) -> bool:
    return path.name.lower().endswith((".gii", ".gii.gz", ".gii.dset"))


class GiftiFile:
    """`header` is nibabel's image, whose arrays have no data; `decode` yields these."""

    def __init__(self, path: Path) -> None:
        from nibabel.gifti.parse_gifti_fast import GiftiImageParser

        self.path = path
        record_input(path)
        with self._content() as content, warnings.catch_warnings(action="ignore"):
            skeleton, self._spans = _without_data(content)
            if b"<!ENTITY" in skeleton or b"<GIFTI" not in skeleton[:4096]:
                raise ValueError("it is not GIFTI's XML")
            parser = GiftiImageParser()
            parser.parse(string=skeleton)
            self.header, self.arrays = parser.img, parser.img.darrays
            if not self.arrays or len(self.arrays) != len(self._spans):
                raise ValueError("it has no data")
            for array in self.arrays:
                self._check(array)

    @contextmanager
    def _content(self) -> Iterator[Any]:
        from isal import igzip

        with reading(self.path, _KIND), self.path.open("rb") as file:
            if file.read(2) == b"\x1f\x8b":
                with igzip.open(self.path) as unpacked:
                    yield unpacked.read(_MAX_ARRAY_BYTES // 4)
            else:
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                    yield mapped

    def _check(self, array: Any) -> None:
        dtype = dtype_of(array)
        n_bytes = math.prod(array.dims) * dtype.itemsize
        if dtype.kind not in "iuf" or min(array.dims) < 1 or n_bytes > _MAX_ARRAY_BYTES:
            raise ValueError(f"an array claims to be {array.dims} of {dtype}; the limit is 4 GB")
        if _encoding(array) != "External":
            return
        external = self.path.parent / array.ext_fname
        if not external.is_file():
            raise InputError(
                f"{self.path}: keeps its values in {external}, which is missing. Copy the two "
                "files together, under their own names."
            )
        record_input(external)
        if external.stat().st_size < array.ext_offset + n_bytes:
            raise InputError(f"{external}: is truncated, by what {self.path} says. Copy it again.")

    def stated_structure(self) -> str:
        """Data state it for the whole file, and meshes for their points."""
        metadata = [self.header.meta, *(array.meta for array in self.arrays)]
        return next((str(m[_STRUCTURE_KEY]).strip() for m in metadata if m.get(_STRUCTURE_KEY)), "")

    def with_intent(self, *intents: int) -> list[int]:
        return [number for number, array in enumerate(self.arrays) if array.intent in intents]

    def decode(self, numbers: Iterable[int]) -> Iterator[Array]:
        with self._content() as content:
            for number in numbers:
                yield self._decoded(self.arrays[number], content[slice(*self._spans[number])])

    def _decoded(self, array: Any, text: bytes) -> Array:
        from isal import isal_zlib

        dtype, encoding, size = dtype_of(array), _encoding(array), math.prod(array.dims)
        if encoding == "External":
            external = self.path.parent / array.ext_fname
            values = np.fromfile(external, dtype, size, offset=array.ext_offset)
        elif encoding == "ASCII":
            values = np.array(text.split(), float).astype(dtype)
        elif encoding == "B64BIN":
            values = np.frombuffer(_from_base64(text), dtype)
        else:
            packed = _from_base64(text)
            # The standard says zlib, but some programs write gzip.
            unpacker = isal_zlib.decompressobj(31 if packed[:2] == b"\x1f\x8b" else 15)
            values = np.frombuffer(unpacker.decompress(packed, size * dtype.itemsize + 1), dtype)
            if not unpacker.eof:
                raise ValueError("an array is cut short, or longer than it claims")
        return values.reshape(array.dims, order="F" if array.ind_ord == 2 else "C")


def _from_base64(text: bytes) -> bytes:
    from pybase64 import b64decode

    try:
        return b64decode(text, validate=True)  # the fast way, which allows no line breaks
    except binascii.Error:
        return binascii.a2b_base64(text)


def dtype_of(array: Any) -> np.dtype[Any]:
    from nibabel.gifti.util import gifti_endian_codes
    from nibabel.nifti1 import data_type_codes

    dtype = np.dtype(data_type_codes.dtype[array.datatype])
    return dtype.newbyteorder(gifti_endian_codes.byteorder[array.endian])


def _encoding(array: Any) -> str:
    from nibabel.gifti.util import gifti_encoding_codes

    return str(gifti_encoding_codes.label[array.encoding])


def _without_data(content: Any) -> tuple[bytes, list[tuple[int, int]]]:
    """The XML without its Data elements, and where the text of each of these starts and stops."""
    pieces, spans, position = [], [], 0
    while tag := _DATA_TAG.search(content, position):
        pieces.append(content[position : tag.start()])
        stop = position = tag.end()
        if not tag[1]:
            stop = content.find(b"]" if tag[2] else b"<", tag.end())
            closing = content.find(b"</Data", max(stop, 0), stop + 100)
            if stop < 0 or closing < 0:
                raise ValueError("it ends within an array")
            position = content.find(b">", closing) + 1 or len(content)
        spans.append((tag.end(), stop))
    return b"".join([*pieces, content[position:]]), spans


def open_gifti(path: Path) -> Frames:
    """A series is one array for each frame, or one array of vertices × frames."""
    file = GiftiFile(path)
    geometry = file.with_intent(POINTS, TRIANGLES, _NODE_INDEX)
    numbers = [number for number in range(len(file.arrays)) if number not in geometry]
    if not numbers:
        raise InputError(
            f"{path}: is a mesh, and holds no values. Give meshes after --surface, --white or "
            "--pial, and here a file such as .func.gii or .label.gii."
        )
    shapes = [_table_shape(file.arrays[number].dims) for number in numbers]
    if len(sizes := sorted({n_rows for n_rows, _ in shapes})) > 1:
        raise InputError(
            f"{path}: its arrays have different numbers of vertices, from {sizes[0]:,} to "
            f"{sizes[-1]:,}. Save each hemisphere in a file of its own."
        )
    space = _space_of(file, sizes[0])
    firsts = np.cumsum([0, *(n_columns for _, n_columns in shapes)])

    def read(frames: Sequence[int]) -> Iterator[Array]:
        owners = (np.searchsorted(firsts, frames, side="right") - 1).tolist()
        is_new = np.diff(owners, prepend=-1) != 0
        decoded = file.decode(numbers[owner] for owner in np.compress(is_new, owners))
        for frame, owner, new in zip(frames, owners, is_new, strict=True):
            if new:
                table = next(decoded).reshape(shapes[owner])
            yield table[:, frame - firsts[owner]]

    labels = file.header.labeltable.labels if file.with_intent(_LABELS) else []
    names = {
        int(label.key): getattr(label, "label", None) or ""
        for label in labels
        if label.key is not None
    }
    dtype = np.result_type(*{dtype_of(file.arrays[number]) for number in numbers})
    # TimeStep is left unread: it is often 0, and programs differ on seconds or milliseconds.
    return Frames(space, int(firsts[-1]), dtype, read, names)


def _table_shape(dims: Sequence[int]) -> tuple[int, int]:
    """Vertices and frames."""
    n_rows = next((size for size in dims if size > 1), 1)
    return n_rows, math.prod(dims) // n_rows


def _space_of(file: GiftiFile, n_rows: int) -> VertexSpace:
    space = VertexSpace.of_size(structure_of(file.path, file.stated_structure()), n_rows, file.path)
    if not (node_lists := file.with_intent(_NODE_INDEX)):
        return space
    # AFNI says which vertex each row is.
    with reading(file.path, _KIND):
        vertices = next(file.decode(node_lists[:1])).astype(np.int64).reshape(n_rows)
        size, name = int(vertices.max()) + 1, space.structures[0].name
        listed = Structure(name, vertices, size, size_is_known=size == n_rows)
        space = VertexSpace((listed,), file.path)
        space.check_indices()
    return space


def write_gifti(file: IO[bytes], structure: str, frames: Iterable[Array], count: int) -> None:
    """One float32 array a frame, written one at a time so that a long series needs no memory."""
    from isal import isal_zlib

    marked = f"<MD><Name>{_STRUCTURE_KEY}</Name><Value>{escape(structure, False)}</Value></MD>"
    file.write(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<GIFTI Version="1.0" NumberOfDataArrays="{count}">\n'
        f"<MetaData>{marked if structure else ''}</MetaData>\n<LabelTable/>\n".encode()
    )
    for frame in frames:
        file.write(
            '<DataArray Intent="NIFTI_INTENT_NONE" DataType="NIFTI_TYPE_FLOAT32" '
            f'ArrayIndexingOrder="RowMajorOrder" Dimensionality="1" Dim0="{len(frame)}" '
            'Encoding="GZipBase64Binary" Endian="LittleEndian" ExternalFileName="" '
            'ExternalFileOffset="0">\n<MetaData/>\n<Data>'.encode()
        )
        packed = isal_zlib.compress(frame.astype("<f4").tobytes(), 1)
        file.write(binascii.b2a_base64(packed, newline=False) + b"</Data>\n</DataArray>\n")
    file.write(b"</GIFTI>\n")
