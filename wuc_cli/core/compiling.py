"""Compiling hot loops with numba, cached wherever there is a safe place for it.

A `compiled` function may allocate and return arrays, but needs numba in every run. One that does
neither starts sooner as a `helper` behind a `native.loop.Loop`.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys

from wuc_cli.core.native.store import private_folder

_OPTIONS = {"nogil": True, "error_model": "numpy"}


class _LoadingContext:
    """numba's context, less the half second that it spends preparing to compile.

    Loading cached code needs only its memory runtime, and compiling prepares the rest itself.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        rtsys.initialize(self._context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


@cache
def _source_digest(module: str) -> str:
    """A digest of a module's source, and of all that it imports from its own package."""
    package = module.partition(".")[0]
    sources, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and (file := getattr(sys.modules.get(name), "__file__", None)):
            sources[name] = Path(file).read_bytes()
            imports = re.findall(rf"^from ({package}\.[\w.]+) import".encode(), sources[name], re.M)
            waiting += map(bytes.decode, imports)
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


def _cached(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    try:
        # numba watches only the function's own file, though it compiles in what that imports.
        index = dispatcher._cache._cache_file
        index._source_stamp = (index._source_stamp, _source_digest(function.__module__))
    except (AttributeError, OSError):  # better to compile each time than to run stale code
        return numba.njit(**_OPTIONS)(function)
    with suppress(AttributeError):  # a numba without this inner part only starts more slowly
        load = dispatcher._cache.load_overload
        dispatcher._cache.load_overload = lambda types, context: load(
            types, _LoadingContext(context)
        )
    return dispatcher


def compiled(function: Callable[..., Any]) -> Any:
    """Cache beside the package or in the home folder; else in the temporary one; else nowhere."""
    with suppress(RuntimeError):  # how numba says that it has no writable place
        return _cached(function)
    chosen = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(private_folder())
        return _cached(function)
    except (OSError, RuntimeError, AttributeError):
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = chosen


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled ones call. It allocates nothing, so it counts no references."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(
        function
    )


def inlined(function: Callable[..., Any]) -> Any:
    """A helper whose body is put in its callers, so that its vectors stay in their registers."""
    return numba.njit(inline="always", **_OPTIONS)(function)
