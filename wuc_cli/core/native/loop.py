"""Calling a loop that numba compiled in an earlier run, without importing numba.

Importing numba and loading its cache take longer than many a searchlight's arithmetic, on one
thread. So a loop is exported as an object file, which later runs load with llvmlite alone.
"""

import ctypes
import hashlib
import re
import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.native import store

_ENTRY = "wuc_loop"  # the C function of an object file. It takes the arguments as a row of words.

_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_int64))  # a call releases the GIL
_LOCK = threading.Lock()
_ENGINES: list[Any] = []  # they own the code


def _flatten(value: Any, words: list[int]) -> Any:
    """Add a value to `words`, an array as its address and shape. Returns its kind."""
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.flags.aligned and value.dtype.isnative):
            raise TypeError("A compiled loop takes only contiguous arrays.")
        words += value.ctypes.data, *value.shape
        return f"{value.dtype.kind}{value.itemsize}:{value.ndim}"
    if isinstance(value, tuple):
        return type(value), tuple(_flatten(field, words) for field in value)
    if not isinstance(value, int | np.integer | np.bool_):
        raise TypeError(f"A compiled loop takes no {type(value).__name__}.")
    words.append(int(value))
    return "integer"


@cache
def _source_of(module: str) -> Path:
    spec = find_spec(module)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(module)
    return Path(spec.origin)


@cache
def _source_digest(module: str) -> bytes:
    """A digest of a module's source, of all that it imports from its package, and of the export."""
    package = module.partition(".")[0]
    sources, waiting = {}, [module, f"{__package__}.export"]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = _source_of(name).read_bytes()
            pattern = rf"^from ((?:{package}|wuc_cli)\.[\w.]+) import".encode()
            waiting += map(bytes.decode, re.findall(pattern, sources[name], re.M))
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).digest()


@cache
def _processor() -> tuple[str, str, str]:
    """Its triple, name and features. A cluster's nodes may differ in them and share one cache."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system, and then goes by the name
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _target_machine() -> Any:
    from llvmlite import binding

    triple, name, features = _processor()
    target = binding.Target.from_triple(triple)
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=reloc, jit=True)


class Loop:
    """A `helper` function of the given module, which is imported only if it must be compiled.

    It takes contiguous arrays, integers and tuples of these, and gives its results in arrays. It
    must neither allocate nor raise.
    """

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name
        self._by_kind: dict[Any, Callable[[Any], None]] = {}

    def __call__(self, *arguments: Any) -> None:
        words: list[int] = []
        kind = _flatten(arguments, words)
        if kind not in self._by_kind:
            with _LOCK:
                self._by_kind[kind] = self._by_kind.get(kind) or self._load(kind)
        self._by_kind[kind]((ctypes.c_int64 * len(words))(*words))

    def _load(self, kind: Any) -> Callable[[Any], None]:
        from llvmlite import binding

        variant = repr((self._module, kind, _processor(), binding.llvm_version_info))
        name = f"{self._name}-{hashlib.sha256(variant.encode()).hexdigest()[:24]}.loop"
        place = _source_of(self._module), name, _source_digest(self._module)
        if (code := store.fetch(*place)) is None:
            from wuc_cli.core.native.export import object_code

            function = getattr(import_module(self._module), self._name)
            code = object_code(function, kind, _target_machine(), _ENTRY)
            store.keep(*place, code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _ENGINES.append(engine)
        return _PROTOTYPE(engine.get_function_address(_ENTRY))
