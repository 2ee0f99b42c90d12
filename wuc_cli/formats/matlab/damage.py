"""A walk through a MATLAB file of version 5 to 7, to find damage before SciPy reads it.

SciPy trusts each element's type code, and a wrong one ends the process with a segmentation fault.
Like SciPy, the walk ignores the stated sizes of nested arrays, which some writers get wrong.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import IO

MAX_DEPTH = 32
MAX_ITEMS = 5_000_000

_HEADER_BYTES, _CHUNK_BYTES, _MOST_TEXT_BYTES = 128, 2**14, 2**24
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_ARRAY, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800
_PLAIN_ELEMENTS = {  # that follow an array's name
    **dict.fromkeys((_CELL, _STRUCT, _FUNCTION), 0),
    **dict.fromkeys((_OBJECT, _CHAR, *_NUMERIC), 1),
    **dict.fromkeys((_SPARSE, _OPAQUE), 3),
}


def check_elements(file: IO[bytes], variables: Collection[str] | None) -> None:
    """Raise `ValueError` if one of the named variables, by default any, is malformed."""
    header = file.read(_HEADER_BYTES)
    if 0 in header[:4]:
        return  # version 4, which SciPy reads safely
    order = "<" if header[-2:] == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind not in (_ARRAY, _COMPRESSED):
            return  # SciPy stops here too, and says why
        walk = _Walk(_chunks(file, compressed=kind == _COMPRESSED), order)
        if kind == _ARRAY or walk.array_follows():
            walk.array(0, variables)
        file.seek(end)


def _chunks(file: IO[bytes], *, compressed: bool) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    while not inflater.eof and (chunk := file.read(_CHUNK_BYTES)):
        yield inflater.decompress(chunk) if compressed else chunk


class _Walk:
    """Goes through one variable. Its last element is never read, so a large matrix costs little."""

    def __init__(self, chunks: Iterator[bytes], order: str) -> None:
        self._chunks, self._order = chunks, order
        self._buffer, self._at = b"", 0

    def _read(self, size: int) -> bytes:
        while self._at + size > len(self._buffer):
            if (chunk := next(self._chunks, None)) is None:
                raise ValueError("it ends within a variable")
            passed = min(self._at, len(self._buffer))
            self._buffer, self._at = self._buffer[passed:] + chunk, self._at - passed
        self._at += size
        return self._buffer[self._at - size : self._at]

    def _integers(self, raw: bytes) -> tuple[int, ...]:
        return struct.unpack_from(f"{self._order}{len(raw) // 4}I", raw)

    def _element(self, *, keep: bool = False) -> bytes:
        tag = self._read(8)
        kind, size = self._integers(tag)
        small_size, kind = divmod(kind, 2**16)  # up to four bytes stand within the tag
        if kind not in _DATA_TYPES or (keep and not small_size and size > _MOST_TEXT_BYTES):
            raise ValueError("an element's type or size is damaged")
        if small_size:
            return tag[4 : 4 + small_size]
        content = self._read(size) if keep else b""
        self._at += size - len(content) + -size % 8
        return content

    def array_follows(self) -> bool:
        """Read an array's tag; False if the array is empty."""
        kind, size = self._integers(self._read(8))
        if kind != _ARRAY:
            raise ValueError("an array is missing")
        return size > 0

    def array(self, depth: int, variables: Collection[str] | None = None) -> None:
        flags = self._integers(self._read(16))[2]
        kind, n_items = flags & 0xFF, 1
        if kind != _OPAQUE:
            sizes = self._integers(self._element(keep=True))
            name = self._element(keep=True).decode("latin-1")
            if variables is not None and name not in variables:
                return
            if not sizes:
                raise ValueError("an array has no shape")
            n_items = math.prod(sizes)
        n_arrays = self._contents(kind, n_items, bool(flags & _COMPLEX_FLAG))
        if depth > MAX_DEPTH:
            raise ValueError("it is nested without end")
        for _ in range(n_arrays):
            if self.array_follows():
                self.array(depth + 1)

    def _contents(self, kind: int, n_items: int, is_complex: bool) -> int:
        """Pass an array's plain elements, and return how many arrays it holds."""
        if kind in (_CELL, _STRUCT, _OBJECT) and n_items > MAX_ITEMS:
            raise ValueError(f"a cell or struct claims over {MAX_ITEMS:,} items")
        if kind not in _PLAIN_ELEMENTS:
            raise ValueError("an array's class is damaged")
        imaginary = is_complex and (kind == _SPARSE or kind in _NUMERIC)
        for _ in range(_PLAIN_ELEMENTS[kind] + imaginary):
            self._element()
        if kind in (_STRUCT, _OBJECT):
            name_bytes = sum(self._integers(self._element(keep=True)))
            return n_items * (len(self._element(keep=True)) // max(name_bytes, 1))
        return n_items if kind == _CELL else int(kind in (_FUNCTION, _OPAQUE))
