"""Compiling a loop with numba into an object file that stands alone."""

import ctypes
import re
from collections.abc import Iterator
from itertools import count
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import intrinsic

# What numba's wrapper calls to report an exception or to free an array: a `Loop` does neither.
_UNREACHED = re.compile(r"_?Py|NRT_|numba_(gil|unpickle|do_raise|runtime_build_excinfo)")


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types(list(map(_numba_type, kind[1])), kind[0])
    if kind == "integer":
        return types.int64
    dtype, n_axes = kind.split(":")
    return types.Array(numba.from_dtype(np.dtype(dtype)), int(n_axes), "C")


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """A value of this numba type, from the next words."""
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, k, words) for k in kind])
    if not isinstance(kind, types.Array):
        return next(words)
    array, address = context.make_array(kind)(context, builder), next(words)
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [context.get_constant(types.intp, np.dtype(kind.dtype.name).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _as_c_function(function: Any, argument_types: Any) -> Any:
    @intrinsic
    def arguments_in(_: Any, pointer: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            places = (context.get_constant(types.intp, place) for place in count())
            words = (builder.load(builder.gep(values[0], [place])) for place in places)
            return _read(context, builder, argument_types, words)

        return argument_types(pointer), emit

    signature = types.void(types.CPointer(types.int64))
    return numba.cfunc(signature)(lambda words: function(*arguments_in(words)))


def object_code(function: Any, kind: Any, machine: Any, entry: str) -> bytes:
    """The machine code of `function` for arguments of this kind, as the C function `entry`."""
    compiled = _as_c_function(function, _numba_type(kind))
    module = binding.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry
    stand_ins = ["declare void @llvm.trap()"]
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration or symbol.name.startswith("llvm."):
            continue
        if _UNREACHED.match(symbol.name):
            stand_ins.append(
                f'define void @"{symbol.name}"() {{call void @llvm.trap() unreachable}}'
            )
        elif not hasattr(ctypes.CDLL(None), symbol.name):
            raise TypeError(f"{function.__name__} needs {symbol.name}, which only numba has.")
    traps = binding.parse_assembly("\n".join(stand_ins))
    traps.triple, traps.data_layout = module.triple, module.data_layout
    module.link_in(traps)
    return bytes(machine.emit_object(module))
