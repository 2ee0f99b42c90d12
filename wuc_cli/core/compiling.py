"""Marking the functions that numba compiles. Python calls them through a `native.loop.Loop`."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def helper(function: Callable[..., Any]) -> Any:
    """A loop, or a function that loops call. It allocates nothing, so it counts no references."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(
        function
    )


def inlined(function: Callable[..., Any]) -> Any:
    """A helper whose body is put in its callers, so that its vectors stay in their registers."""
    return numba.njit(inline="always", **_OPTIONS)(function)
