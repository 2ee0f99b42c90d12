"""Eliminating the first voxels of a set: part of a Cholesky factorisation, and its solve."""

from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper, inlined
from wuc_cli.core.searchlight.kernels.lanes import (
    item,
    load24,
    minus,
    scaled,
    store,
)
from wuc_cli.core.searchlight.layout import (
    BLOCK,
    PANEL,
    STRIP,
)


@helper
def _factorise_panel(work: Array, stride: int, column: int, inverses: Array) -> float:
    """The Cholesky factor of the 4×4 block on the diagonal, in place; returns its least pivot."""
    least = np.inf
    for pivot in range(column, column + PANEL):
        start = pivot * stride
        value = item(work, start + pivot)
        least = min(least, value) if value == value else 0.0
        inverse = inverses[np.uint64(pivot)] = np.float32(1) / np.sqrt(value)
        for row in range(pivot + 1, column + PANEL):
            work[np.uint64(start + row)] *= inverse
        for later in range(pivot + 1, column + PANEL):
            for row in range(later, column + PANEL):
                work[np.uint64(later * stride + row)] -= item(work, start + row) * item(
                    work, start + later
                )
    return least


@inlined
def _solve_panel(panel: Any, factor: Array, stride: int, column: int, inverses: Array) -> Any:
    """Four columns of lanes, times the inverse of the factor's 4×4 block at `column`."""
    (a0, a1, a2, a3), c0 = panel, column * stride + column
    c1, c2 = c0 + stride, c0 + 2 * stride
    a0 = scaled(a0, item(inverses, column))
    a1 = minus(a1, a0, item(factor, c0 + 1))
    a2 = minus(a2, a0, item(factor, c0 + 2))
    a3 = minus(a3, a0, item(factor, c0 + 3))
    a1 = scaled(a1, item(inverses, column + 1))
    a2 = minus(a2, a1, item(factor, c1 + 2))
    a3 = minus(a3, a1, item(factor, c1 + 3))
    a2 = scaled(a2, item(inverses, column + 2))
    a3 = minus(a3, a2, item(factor, c2 + 3))
    return a0, a1, a2, scaled(a3, item(inverses, column + 3))


@helper
def factorise(work: Array, stride: int, size: int, n_eliminated: int, inverses: Array) -> float:
    """[A Bᵀ; B C] becomes [L ·; BL⁻ᵀ C − BA⁻¹Bᵀ] with LLᵀ = A. Returns A's least pivot.

    A has `n_eliminated` columns, a multiple of 4, and `inverses` gets 1 / L's diagonal. Entries
    above the diagonal and past `size` hold leftovers, which reach no entry that is used. So do
    the 16 values before each column, and the caller leaves room for these before `work`.
    """
    least = np.inf
    # The last strip has the most columns, so it is the first that may be short.
    for top in range(-((-size // BLOCK * BLOCK) % STRIP), size, STRIP):
        for column in range(0, min(size, top + STRIP), PANEL):
            c0 = column * stride
            c1, c2, c3 = c0 + stride, c0 + 2 * stride, c0 + 3 * stride
            a0, a1 = load24(work, c0 + top), load24(work, c1 + top)
            a2, a3 = load24(work, c2 + top), load24(work, c3 + top)
            earlier = 0
            for _ in range(min(column, n_eliminated)):
                lanes, row = load24(work, earlier + top), earlier + column
                a0 = minus(a0, lanes, item(work, row))
                a1 = minus(a1, lanes, item(work, row + 1))
                a2 = minus(a2, lanes, item(work, row + 2))
                a3 = minus(a3, lanes, item(work, row + 3))
                earlier += stride
            if column < n_eliminated:
                if column >= top:
                    store(work, c0 + top, a0)
                    store(work, c1 + top, a1)
                    store(work, c2 + top, a2)
                    store(work, c3 + top, a3)
                    least = min(least, _factorise_panel(work, stride, column, inverses))
                a0, a1, a2, a3 = _solve_panel((a0, a1, a2, a3), work, stride, column, inverses)
            store(work, c0 + top, a0)
            store(work, c1 + top, a1)
            store(work, c2 + top, a2)
            store(work, c3 + top, a3)
    return least


@helper
def solve_strip(
    factor: Array,
    stride: int,
    size: int,
    n_eliminated: int,
    inverses: Array,
    source: Array,
    sources: Array,
    strip: Array,
) -> None:
    """Patterns [x; y] become [L⁻¹x; y − BA⁻¹x], by the `factor` that `factorise` left.

    `strip` gets 24 rows for each voxel, which it takes from the voxels `sources` of `source`.
    """
    for voxel in range(0, size, PANEL):
        a0 = load24(source, item(sources, voxel) * STRIP)
        a1 = load24(source, item(sources, voxel + 1) * STRIP)
        a2 = load24(source, item(sources, voxel + 2) * STRIP)
        a3 = load24(source, item(sources, voxel + 3) * STRIP)
        row = voxel
        for earlier in range(min(voxel, n_eliminated)):
            lanes = load24(strip, earlier * STRIP)
            a0 = minus(a0, lanes, item(factor, row))
            a1 = minus(a1, lanes, item(factor, row + 1))
            a2 = minus(a2, lanes, item(factor, row + 2))
            a3 = minus(a3, lanes, item(factor, row + 3))
            row += stride
        if voxel < n_eliminated:
            a0, a1, a2, a3 = _solve_panel((a0, a1, a2, a3), factor, stride, voxel, inverses)
        store(strip, voxel * STRIP, a0)
        store(strip, (voxel + 1) * STRIP, a1)
        store(strip, (voxel + 2) * STRIP, a2)
        store(strip, (voxel + 3) * STRIP, a3)
