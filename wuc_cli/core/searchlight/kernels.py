"""The compiled loops of the searchlight. They take neighbour lists, and know nothing of grids.

Voxels have slots, and each eight slots form a block. The correlations of two blocks are computed
once, if any sphere touches both, and kept as an 8×8 tile. Each sphere gathers its matrix from the
tiles, with its patterns as further rows; one Cholesky sweep then factorises the matrix and leaves
the patterns prewhitened.
"""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import compiled, helper
from wuc_cli.core.searchlight.lanes import (
    item,
    joined,
    load8,
    load24,
    minus,
    picked,
    plus,
    scaled,
    split,
    store,
    times,
    zeros8,
    zeros24,
)

BLOCK = 8
TILE = BLOCK * BLOCK
STRIP = 24  # rows of a sphere's matrix in registers at once
PANEL = 4  # and columns

Table = tuple[Array, Array, Array]  # the tiles, where each block's start, and their other blocks
Scratch = tuple[Array, Array, Array, Array]


@compiled
def find_partners(
    members: Array, counts: Array, starts: Array, spheres: Array, first: int, found: Array
) -> Array:
    """For each block from `first`, the blocks from itself on that share a sphere with it.

    `members` and `counts` hold each sphere's blocks, ascending, and `spheres` lists those of each
    block, from `starts`. Returns the lists end to end, and puts their lengths in `found`.
    """
    marks = np.full(len(starts), -1, np.int32)
    partners, total = np.empty(len(found) * len(starts), np.int32), 0
    for block in range(first, first + len(found)):
        before = total
        for position in range(starts[block], starts[block + 1]):
            own = members[spheres[position]]
            for index in range(counts[spheres[position]] - 1, -1, -1):
                other = item(own, index)
                if other < block:
                    break
                if item(marks, other) != block:
                    marks[other], partners[total] = block, other
                    total += 1
        found[block - first] = total - before
    return partners[:total].copy()


@compiled
def list_blocks(slots: Array, counts: Array, members: Array, n_members: Array, uses: Array) -> None:
    """Each sphere's distinct blocks, and in `uses[1:]` how many spheres touch each block."""
    for sphere in range(len(counts)):
        found, last = 0, -1
        for index in range(counts[sphere]):
            block = slots[sphere, index] // BLOCK
            if block != last:
                members[sphere, found] = last = block
                uses[block + 1] += 1
                found += 1
        n_members[sphere] = found


@compiled
def invert_lists(members: Array, counts: Array, cursors: Array, spheres: Array) -> None:
    for sphere in range(len(counts)):
        for index in range(counts[sphere]):
            block = members[sphere, index]
            spheres[cursors[block]] = sphere
            cursors[block] += 1


@compiled
def pack(series: Array, voxel_of: Array, scales: Array, packed: Array) -> None:
    """Copy (T, P) series, times each slot's scale, into (blocks, T, 8)."""
    for first in range(0, len(packed), 16):  # a few blocks at a time stay in the cache
        for time in range(len(series)):
            row = series[time]
            for block in range(first, min(first + 16, len(packed))):
                for lane in range(BLOCK):
                    slot = block * BLOCK + lane
                    packed[block, time, lane] = item(row, item(voxel_of, slot)) * item(scales, slot)


@helper
def _add_products(
    source: Array, left: int, right: int, step: int, count: int, out: Array, at: int, stride: int
) -> None:
    """out[a, b] += Σ_k source[left + k·step + a] · source[right + k·step + b], for a, b < 8."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros8(out)
    for offset in range(0, count * step, step):
        lanes, row = load8(source, right + offset), left + offset
        s0 = plus(s0, lanes, item(source, row))
        s1 = plus(s1, lanes, item(source, row + 1))
        s2 = plus(s2, lanes, item(source, row + 2))
        s3 = plus(s3, lanes, item(source, row + 3))
        s4 = plus(s4, lanes, item(source, row + 4))
        s5 = plus(s5, lanes, item(source, row + 5))
        s6 = plus(s6, lanes, item(source, row + 6))
        s7 = plus(s7, lanes, item(source, row + 7))
    for sums in (s0, s1, s2, s3, s4, s5, s6, s7):
        store(out, at, plus(load8(out, at), sums, 1))
        at += stride


@helper
def _add_three_products(
    source: Array,
    left: int,
    rights: tuple[int, int, int],
    step: int,
    count: int,
    out: Array,
    at: int,
    stride: int,
    gap: int,
) -> None:
    """`_add_products` for three right sides, whose results lie `gap` apart.

    Twelve sums in flight hide the latency of a multiply-add, which eight do not.
    """
    for half in (left, left + PANEL):
        s0 = s1 = s2 = s3 = zeros24(out)
        for offset in range(0, count * step, step):
            lanes = joined(
                load8(source, rights[0] + offset),
                load8(source, rights[1] + offset),
                load8(source, rights[2] + offset),
            )
            s0 = plus(s0, lanes, item(source, half + offset))
            s1 = plus(s1, lanes, item(source, half + offset + 1))
            s2 = plus(s2, lanes, item(source, half + offset + 2))
            s3 = plus(s3, lanes, item(source, half + offset + 3))
        for sums in (s0, s1, s2, s3):
            first, second, third = split(sums)
            store(out, at, plus(load8(out, at), first, 1))
            store(out, at + gap, plus(load8(out, at + gap), second, 1))
            store(out, at + 2 * gap, plus(load8(out, at + 2 * gap), third, 1))
            at += stride


@compiled
def add_tiles(
    packed: Array, length: int, starts: Array, partners: Array, first: int, last: int, tiles: Array
) -> None:
    """Add the products over one packed run, of `length` times, to the tiles of these blocks."""
    size = length * BLOCK
    for block in range(first, last):
        own, end = block * size, starts[block + 1]
        rest = end - (end - starts[block]) % 3
        for tile in range(starts[block], rest, 3):
            others = partners[tile] * size, partners[tile + 1] * size, partners[tile + 2] * size
            _add_three_products(packed, own, others, BLOCK, length, tiles, tile * TILE, BLOCK, TILE)
        for tile in range(rest, end):
            _add_products(
                packed, own, partners[tile] * size, BLOCK, length, tiles, tile * TILE, BLOCK
            )


@compiled
def scale_tiles(table: Table, factors: Array, first: int, last: int) -> None:
    """Multiply each entry of these blocks' tiles by the factors of its two slots."""
    tiles, starts, partners = table
    for block in range(first, last):
        for tile in range(starts[block], starts[block + 1]):
            others = load8(factors, partners[tile] * BLOCK)
            for row in range(BLOCK):
                at, own = tile * TILE + row * BLOCK, item(factors, block * BLOCK + row)
                store(tiles, at, times(scaled(load8(tiles, at), own), others))


@helper
def _gather_matrix(
    slots: Array, table: Table, weight: float, work: Array, stride: int, scratch: Scratch
) -> None:
    """The lower triangle of the sphere's correlations times `weight`, column by column.

    Each block's rows are stored as one vector, so up to seven rows below the matrix are spoilt.
    """
    (tiles, starts, partners), (tile_of, firsts, places, lanes) = table, scratch
    n_blocks, last = 0, -1
    for row, slot in enumerate(slots):
        firsts[np.uint64(n_blocks)], lanes[np.uint64(row)] = row, slot & 7
        n_blocks += slot >> 3 != last
        last = slot >> 3
    firsts[n_blocks] = len(slots)
    for own in range(n_blocks):
        block = slots[firsts[own]] >> 3
        for tile in range(starts[block], starts[block + 1]):
            tile_of[np.uint32(item(partners, tile))] = tile
        for other in range(own, n_blocks):
            places[np.uint64(other)] = item(tile_of, item(slots, item(firsts, other)) >> 3) * TILE
        for column in range(firsts[own], firsts[own + 1]):
            within, start = item(lanes, column) * BLOCK, column * stride
            for other in range(own, n_blocks):
                row, values = item(firsts, other), load8(tiles, item(places, other) + within)
                store(work, start + row, scaled(picked(values, load8(lanes, row)), weight))


@compiled
def sum_tiles(
    slots: Array,
    counts: Array,
    table: Table,
    power: int,
    work: Array,
    stride: int,
    scratch: Scratch,
    sums: Array,
) -> None:
    """Each sphere's sum of its entries to this power, off the diagonal."""
    for sphere, size in enumerate(counts):
        _gather_matrix(slots[sphere, :size], table, np.float32(1), work, stride, scratch)
        total = 0.0
        for column in range(size):
            for row in range(column + 1, size):
                value = item(work, column * stride + row)
                total += value * value if power == 2 else value
        sums[sphere] = 2 * total


@helper
def _gather_patterns(
    slots: Array,
    patterns: Array,
    scales: Array,
    remove_mean: bool,
    work: Array,
    stride: int,
    first_row: int,
    mean: Array,
) -> None:
    """Put each voxel's patterns, over its noise's deviation, below its column of the matrix."""
    width = len(mean)
    mean[:] = 0
    if remove_mean:
        for slot in slots:
            for row in range(0, width, BLOCK):
                store(mean, row, plus(load8(mean, row), load8(patterns, slot * width + row), 1))
    share = 1 / len(slots)
    for column, slot in enumerate(slots):
        for row in range(0, width, BLOCK):
            values = minus(load8(patterns, slot * width + row), load8(mean, row), share)
            store(work, column * stride + first_row + row, scaled(values, scales[slot]))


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


@helper
def _sweep(work: Array, stride: int, n_columns: int, n_rows: int, inverses: Array) -> float:
    """Cholesky-factorise the top square, and solve the rows below it. Returns the least pivot.

    Entries above the diagonal hold leftovers, which reach no entry that is used.
    """
    least = np.inf
    for top in range(0, n_rows, STRIP):
        for column in range(0, min(n_columns, top + STRIP), PANEL):
            c0 = column * stride
            c1, c2, c3 = c0 + stride, c0 + 2 * stride, c0 + 3 * stride
            a0, a1 = load24(work, c0 + top), load24(work, c1 + top)
            a2, a3 = load24(work, c2 + top), load24(work, c3 + top)
            for earlier in range(0, c0, stride):
                lanes, row = load24(work, earlier + top), earlier + column
                a0 = minus(a0, lanes, item(work, row))
                a1 = minus(a1, lanes, item(work, row + 1))
                a2 = minus(a2, lanes, item(work, row + 2))
                a3 = minus(a3, lanes, item(work, row + 3))
            if column >= top:
                store(work, c0 + top, a0)
                store(work, c1 + top, a1)
                store(work, c2 + top, a2)
                store(work, c3 + top, a3)
                least = min(least, _factorise_panel(work, stride, column, inverses))
            a0 = scaled(a0, item(inverses, column))
            a1 = minus(a1, a0, item(work, c0 + column + 1))
            a2 = minus(a2, a0, item(work, c0 + column + 2))
            a3 = minus(a3, a0, item(work, c0 + column + 3))
            a1 = scaled(a1, item(inverses, column + 1))
            a2 = minus(a2, a1, item(work, c1 + column + 2))
            a3 = minus(a3, a1, item(work, c1 + column + 3))
            a2 = scaled(a2, item(inverses, column + 2))
            a3 = minus(a3, a2, item(work, c2 + column + 3))
            store(work, c0 + top, a0)
            store(work, c1 + top, a1)
            store(work, c2 + top, a2)
            store(work, c3 + top, scaled(a3, item(inverses, column + 3)))
    return least


@helper
def _add_moment(work: Array, stride: int, size: int, first: int, side: int, moment: Array) -> None:
    """Add the products of the `side` rows from `first` to the upper triangle of `moment`."""
    for a in range(0, side, BLOCK):
        rest = side - (side - a) % STRIP
        for b in range(a, rest, STRIP):
            others = first + b, first + b + BLOCK, first + b + 2 * BLOCK
            _add_three_products(
                work, first + a, others, stride, size, moment, a * side + b, side, BLOCK
            )
        for b in range(rest, side, BLOCK):
            _add_products(work, first + a, first + b, stride, size, moment, a * side + b, side)


@helper
def _sum_products(
    work: Array,
    stride: int,
    size: int,
    first: int,
    n_runs: int,
    n_contrasts: int,
    unbiased: bool,
    moment: Array,
    out: Array,
) -> None:
    """Σ δ_m·δ_n / size over pairs of runs. The rows are differences from the last condition."""
    side = (n_contrasts + BLOCK - 1) // BLOCK * BLOCK
    total = first + n_runs * n_contrasts + BLOCK
    for start in range(0, size * stride, stride):
        for row in range(0, side, BLOCK):
            sums = load8(work, start + first + row)
            for run in range(1, n_runs):
                sums = plus(sums, load8(work, start + first + run * n_contrasts + row), 1)
            store(work, start + total + row, sums)
    moment[:] = 0
    if unbiased:
        for run in range(n_runs):
            _add_moment(work, stride, size, first + run * n_contrasts, side, moment)
        for index in range(0, side * side, BLOCK):
            store(moment, index, scaled(load8(moment, index), -1))
    _add_moment(work, stride, size, total, side, moment)
    pair, share = 0, 1 / size
    for a in range(n_contrasts):
        own = np.float64(moment[a * side + a])
        for b in range(a + 1, n_contrasts):
            out[pair] = (own + item(moment, b * side + b) - 2 * item(moment, a * side + b)) * share
            pair += 1
        out[pair] = own * share
        pair += 1


@compiled
def whiten_spheres(
    slots: Array,
    counts: Array,
    table: Table,
    weights: Array,
    patterns: Array,
    scales: Array,
    shape: tuple[int, int],
    remove_mean: bool,
    unbiased: bool,
    work: Array,
    stride: int,
    scratch: Scratch,
    buffers: tuple[Array, Array, Array],
    products: Array,
    whitened: Array,
    pivots: Array,
) -> None:
    """Prewhiten each sphere's patterns, with `weights` 1 − h on its correlations.

    Fills whichever of `products` (spheres, pairs) and `whitened` (spheres, voxels, rows) has any
    spheres, and `pivots`, whose smallness tells a singular sphere.
    """
    (n_runs, per_run), (mean, inverses, moment) = shape, buffers
    for sphere, size in enumerate(counts):
        own = slots[sphere, :size]
        first = (size + PANEL - 1) // PANEL * PANEL
        if weights[sphere] > 0:
            _gather_matrix(own, table, weights[sphere], work, stride, scratch)
        _gather_patterns(own, patterns, scales, remove_mean, work, stride, first, mean)
        pivots[sphere] = 1
        if weights[sphere] > 0:
            for column in range(first):
                # Voxels that only pad the last panel are independent of the rest.
                for row in range(size, first if column < size else first + len(mean)):
                    work[column * stride + row] = 0
                work[column * stride + column] = 1
            pivots[sphere] = _sweep(work, stride, first, first + n_runs * per_run, inverses)
        if len(products):
            _sum_products(
                work, stride, size, first, n_runs, per_run, unbiased, moment, products[sphere]
            )
        if len(whitened):
            share = 1 / np.sqrt(size)
            for column in range(size):
                for row in range(n_runs * per_run):
                    whitened[sphere, column, row] = (
                        item(work, column * stride + first + row) * share
                    )
