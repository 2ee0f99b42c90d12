"""Prewhitening families of overlapping spheres, which share most of the work.

A sphere's distances do not depend on the order in which a Cholesky factorisation eliminates its
voxels. So the voxels that all spheres of a family hold are eliminated once, from the matrix and the
patterns of their union. Each half of the family goes on from what is left with the voxels that its
own spheres share, and so on down to single spheres. For eight neighbours this takes about half of
the arithmetic. Two voxels that share no sphere have no tile, and their entry is never used.
"""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper, inlined
from wuc_cli.core.searchlight.kernels.elimination import factorise, solve_strip
from wuc_cli.core.searchlight.kernels.lanes import (
    item,
    load8,
    load24,
    minus,
    picked,
    plus,
    scaled,
    store,
    zeros24,
)
from wuc_cli.core.searchlight.kernels.products import add_voxels
from wuc_cli.core.searchlight.kernels.tiles import gather_matrix
from wuc_cli.core.searchlight.layout import (
    BLOCK,
    DEPTH,
    FAMILY,
    PANEL,
    STRIP,
    Products,
    SlotPatterns,
    Spheres,
    Table,
    TileScratch,
    Workspace,
)

_SPHERES, _SIZE, _ELIMINATED, _DONE, _STRIDE = range(5)  # the columns of `Workspace.nodes`


@helper
def _stride(size: int) -> int:
    """An odd number of cache lines a column spreads the columns over the whole cache."""
    return (size + STRIP + 15) // 32 * 32 + 16


@helper
def _unite(spheres: Spheres, first: int, last: int, room: Workspace) -> int:
    """List the slots of these spheres, ascending, with their holders. 0 if there are too many."""
    size = 0
    for sphere in range(first, last):
        slots, bit = spheres.slots[sphere], 1 << (spheres.families[sphere] & FAMILY - 1)
        fresh, n_fresh = room.sources, 0
        for index in range(spheres.counts[sphere]):
            slot = np.uint32(item(slots, index))
            fresh[np.uint64(n_fresh)] = slot
            n_fresh += room.marks[slot] == 0
            room.marks[slot] |= bit
        old, size = size - 1, size + n_fresh
        for new in range(n_fresh - 1, -1, -1):  # merged from the end, in place
            while old >= 0 and item(room.united, old) > item(fresh, new):
                room.united[np.uint64(old + new + 1)] = item(room.united, old)
                old -= 1
            room.united[np.uint64(old + new + 1)] = item(fresh, new)
    for index in range(size):
        slot = room.united[index]
        room.holders[0, min(index, room.capacity - 1)], room.marks[slot] = room.marks[slot], 0
    return size if size <= room.capacity else 0


@helper
def _gather_patterns(slots: Array, patterns: SlotPatterns, strips: Array, mean: Array) -> None:
    """Each voxel's patterns over the deviation of its noise, strip by strip."""
    width, share = patterns.width, 1 / len(slots)
    for row in range(0, width, STRIP):
        total = zeros24(mean)
        for index in range(len(slots) * patterns.remove_mean):
            total = plus(total, load24(patterns.values, slots[index] * width + row), 1)
        store(mean, row, total)
    length = (len(slots) + PANEL) | 1
    for index in range(len(slots)):
        slot = slots[index]
        for row in range(0, width, STRIP):
            values = minus(load24(patterns.values, slot * width + row), load24(mean, row), share)
            store(strips, row * length + index * STRIP, scaled(values, item(patterns.scales, slot)))


@helper
def _choose_voxels(level: int, bits: int, room: Workspace) -> None:
    """List what is left of the voxels of the spheres `bits`, first those that they all hold."""
    above, node, holders = room.nodes[level - 1], room.nodes[level], room.holders[level - 1]
    sources, size, alone = room.sources, 0, bits & (bits - 1) == 0
    for voxel in range(above[_ELIMINATED], above[_SIZE]):
        sources[np.uint64(size)] = voxel
        size += item(holders, voxel) & bits == bits
    # A part of a panel is left to the next level, which holds these voxels too.
    size = n_eliminated = size if alone else size // PANEL * PANEL
    last = sources[size - 1] if size else -1
    for voxel in range(above[_ELIMINATED], above[_SIZE]):
        held = item(holders, voxel) & bits
        sources[np.uint64(size)] = voxel
        size += (held != 0) & ((held != bits) | (voxel > last))
    for index in range(size):
        room.holders[level, index] = item(holders, item(sources, index))
    for index in range(size, size + PANEL):
        sources[index] = 0
    node[_SPHERES], node[_SIZE], node[_ELIMINATED] = bits, size, n_eliminated
    node[_DONE], node[_STRIDE] = above[_DONE] + n_eliminated, _stride(size)


@helper
def _list_chunks(first: int, last: int, n_chunks: int, room: Workspace) -> int:
    """Cut these voxels into chunks whose sources lie within 8 rows. Returns the count of all."""
    start = -BLOCK
    for voxel in range(first, last):
        place = item(room.sources, voxel)
        if place >= start + BLOCK:
            start = place
            room.chunks[0, n_chunks], room.chunks[1, n_chunks] = start, voxel
            n_chunks += 1
        room.lanes[np.uint64(voxel)], room.chunks[2, voxel] = place - start, n_chunks - 1
    return n_chunks


@inlined
def _copy_chunks(
    source: Array, column: int, target: Array, start: int, first: int, last: int, room: Workspace
) -> None:
    """Each chunk is stored as one vector, which spoils up to seven rows after it."""
    places, rows = room.chunks[0], room.chunks[1]
    for chunk in range(first, last):
        row, values = item(rows, chunk), load8(source, column + item(places, chunk))
        store(target, start + row, picked(values, load8(room.lanes, row)))


@helper
def _copy_matrix(level: int, room: Workspace) -> None:
    """The lower triangle of this level's voxels, from that of the level above."""
    source, target, sources = room.matrices[level - 1], room.matrices[level], room.sources
    node, step, chunk_of = room.nodes[level], room.nodes[level - 1, _STRIDE], room.chunks[2]
    size, n_eliminated, stride = node[_SIZE], node[_ELIMINATED], node[_STRIDE]
    middle = _list_chunks(0, n_eliminated, 0, room)
    end = chunk_of[size] = _list_chunks(n_eliminated, size, middle, room)
    later = n_eliminated  # the first remaining voxel that stood after the column's in the source
    for column in range(n_eliminated):
        place, start = item(sources, column), column * stride
        while later < size and item(sources, later) < place:
            later += 1
        _copy_chunks(source, place * step, target, start, item(chunk_of, column), middle, room)
        _copy_chunks(source, place * step, target, start, item(chunk_of, later), end, room)
        for row in range(n_eliminated, later):
            target[np.uint64(start + row)] = item(source, item(sources, row) * step + place)
    for column in range(n_eliminated, size):
        place, first = item(sources, column), item(chunk_of, column)
        _copy_chunks(source, place * step, target, column * stride, first, end, room)
    if size == n_eliminated:  # voxels that only pad the last panel are independent of the rest
        for padding in range(size, (size + PANEL - 1) // PANEL * PANEL):
            for column in range(padding + 1):
                target[column * stride + padding] = column == padding


@helper
def _eliminate(level: int, correlated: bool, width: int, room: Workspace) -> None:
    """Prewhiten the voxels that this level's spheres share, and take them out of the others."""
    above, node, matrix = room.nodes[level - 1], room.nodes[level], room.matrices[level]
    size, stride = node[_SIZE], node[_STRIDE]
    n_columns = (node[_ELIMINATED] + PANEL - 1) // PANEL * PANEL * correlated
    room.pivots[level] = room.pivots[level - 1]
    if correlated:
        _copy_matrix(level, room)
        least = factorise(matrix, stride, size, n_columns, room.inverses)
        room.pivots[level] = min(least, room.pivots[level])
    for row in range(0, width, STRIP):
        source = room.strips[level - 1, row * ((above[_SIZE] + PANEL) | 1) :]
        strip = room.strips[level, row * ((size + PANEL) | 1) :]
        solve_strip(matrix, stride, size, n_columns, room.inverses, source, room.sources, strip)
        for voxel in range(node[_ELIMINATED]):
            at = (above[_DONE] + voxel) * room.white_stride + row
            store(room.white, at, load24(strip, voxel * STRIP))


@helper
def _descend(
    key: int, present: int, weight: float, width: int, plan: Products, room: Workspace
) -> int:
    """Go down to the sphere `key`, past the levels that the last one left. Returns its level."""
    level, above = 0, 0
    for depth in range(DEPTH):
        span = FAMILY >> depth
        bits = present & ((1 << span) - 1) << (key & FAMILY - span)
        if bits == above:
            continue
        level, above = level + 1, bits
        if room.nodes[level, _SPHERES] == bits:
            continue
        _choose_voxels(level, bits, room)
        _eliminate(level, weight > 0, width, room)
        if plan.size:
            for index in range(0, plan.size, BLOCK):
                store(room.sums[level], index, load8(room.sums[level - 1], index))
            first, count = room.nodes[level - 1, _DONE], room.nodes[level, _ELIMINATED]
            step = room.white_stride
            add_voxels(room.white, first * step, step, count, plan, room.sums[level])
    return level


@helper
def whiten_spheres(
    spheres: Spheres,
    table: Table,
    patterns: SlotPatterns,
    plan: Products,
    room: Workspace,
    scratch: TileScratch,
    sums: Array,
    whitened: Array,
    pivots: Array,
) -> None:
    """Prewhiten each sphere's patterns. Spheres of a family must have the same weight.

    Fills `sums` (spheres, `plan.size`) with means over the voxels, `whitened` (spheres, voxels,
    rows) unless it is empty, and `pivots`, whose smallness tells a singular sphere.
    """
    first, keys = 0, spheres.families
    while first < len(keys):
        last = first + 1
        while last < len(keys) and keys[last] // FAMILY == keys[first] // FAMILY:
            last += 1
        size = _unite(spheres, first, last, room)
        while size == 0:
            last -= 1
            size = _unite(spheres, first, last, room)
        slots, weight, present = room.united[:size], spheres.weights[first], 0
        for level in range(len(room.nodes)):
            room.nodes[level, _SPHERES] = 0
        room.nodes[0, _SIZE], room.nodes[0, _STRIDE], room.pivots[0] = size, _stride(size), 1
        if weight > 0:
            gather_matrix(slots, table, weight, room.matrices[0], _stride(size), scratch)
            for voxel in range(size):
                room.matrices[0, voxel * _stride(size) + voxel] = 1
        _gather_patterns(slots, patterns, room.strips[0], room.mean)
        for sphere in range(first, last):
            present |= 1 << (keys[sphere] & FAMILY - 1)
        for sphere in range(first, last):
            level = _descend(keys[sphere], present, weight, patterns.width, plan, room)
            count, pivots[sphere] = spheres.counts[sphere], room.pivots[level]
            for index in range(0, plan.size, BLOCK):
                store(sums[sphere], index, scaled(load8(room.sums[level], index), 1 / count))
            root = np.sqrt(1 / count)
            for voxel in range(count if len(whitened) else 0):
                for row in range(whitened.shape[2]):
                    value = item(room.white, voxel * room.white_stride + row)
                    whitened[sphere, voxel, row] = value * root
        first = last
