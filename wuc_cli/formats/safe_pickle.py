"""Reading a pickled dict of arrays without running anything that the file names.

No class or function from the pickle is ever imported or called. NumPy's are answered by stand-ins
that build arrays from raw bytes, and the rest are refused.
"""

import math
import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.errors import InputError, reading
from wuc_cli.formats.numpy_files import check_fits, npy_header
from wuc_cli.formats.paths import require
from wuc_cli.record import record_input

_NUMPY_CORE = re.compile(r"numpy\._?core\.(multiarray|numeric)")
_UNNEEDED = re.compile(
    r"scipy\.sparse.*|numpy\.ma\..*|pandas\.(core|_libs|arrays)\..*|pandas\.[A-Z]\w*|"
    r"pathlib.*\.\w*Path|builtins\.(range|slice|set)|collections\.OrderedDict"
)


class _Dtype:
    def __init__(self, code: str, *_: Any) -> None:
        if not re.fullmatch(r"[biufcOSU]\d{1,6}", code):
            raise ValueError(f"arrays of type {code!r} are not read")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[1] in ("<", ">"):
            self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    """`value` is an array, or the list of an object array's items."""

    value: Any = None

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, kind, fortran, data = state[-4:]
        is_objects = kind.dtype.hasobject
        self.value = (
            list(data) if is_objects else _array(data, kind, shape, "F" if fortran else "C")
        )


class _Ignored:
    """A value among GLMsingle's settings, such as a sparse design, which nothing here needs."""

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass

    def __setitem__(self, *_: Any) -> None:
        pass


def _array(data: bytes, kind: _Dtype, shape: tuple[int, ...], order: Any = "C") -> Any:
    if len(data) != math.prod(shape) * kind.dtype.itemsize:
        raise ValueError("an array's size does not match its shape")
    return np.frombuffer(data, kind.dtype).reshape(shape, order=order)


# Python's own unpickler, since the compiled one allocates whatever size a damaged file states.
class _Unpickler(pickle._Unpickler):
    path: Path

    def find_class(self, module: str, name: str) -> Any:
        if _UNNEEDED.fullmatch(f"{module}.{name}"):
            return _Ignored
        # Fresh functions each time, since a pickle can set attributes on what it is handed.
        stand_ins: dict[tuple[str, str], Any] = {
            ("core", "_reconstruct"): lambda *_: _Array(),
            ("core", "scalar"): lambda kind, data: _array(data, kind, ())[()],
            ("core", "_frombuffer"): lambda *arguments: _array(*arguments),
            **{("numpy", kind): None for kind in ("ndarray", "memmap", "matrix")},
            ("numpy", "dtype"): lambda *arguments: _Dtype(*arguments),
            ("_codecs", "encode"): lambda text, _: str.encode(text, "latin-1"),
        }
        key = ("core" if _NUMPY_CORE.fullmatch(module) else module, name)
        if key not in stand_ins:
            raise InputError(
                f"{self.path}: its pickle asks for {module}.{name}, which is never loaded: only "
                "plain arrays are. If you trust the file, load it with NumPy, and save its dict "
                "again without that entry."
            )
        return stand_ins[key]


def _resolved(value: Any) -> Any:
    value = value.value if isinstance(value, _Array) else value
    return (
        [v.value if isinstance(v, _Array) else v for v in value] if type(value) is list else value
    )


def read_pickled_dict(path: Path) -> dict[str, Any]:
    """What `numpy.load(path, allow_pickle=True).item()` gives, for the arrays at its top level."""
    record_input(require(path))
    with reading(path, "a dict of arrays"), path.open("rb") as file:
        check_fits(path.stat().st_size, str(path), "Save it with wanthdf5.")
        if not npy_header(file)[2].hasobject:
            raise ValueError("it holds one plain array")
        unpickler = _Unpickler(file)
        unpickler.path = path
        (content,) = _resolved(unpickler.load())
        return {key: _resolved(value) for key, value in content.items()}
