"""Summing the correlations of voxels into tiles, and gathering a set of voxels from them."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper
from wuc_cli.core.searchlight.kernels.lanes import (
    item,
    load8,
    picked,
    prefetch,
    scaled,
    store,
    taken,
    times,
)
from wuc_cli.core.searchlight.kernels.products import add_products, add_three_products
from wuc_cli.core.searchlight.layout import (
    BLOCK,
    TILE,
    Table,
    TileScratch,
)


@helper
def list_partners(
    lists: tuple[Array, Array, Array, Array], first: int, marks: Array, partners: Array, ends: Array
) -> None:
    """For each block from `first`, the blocks from itself on that share a sphere with it.

    `lists` are each sphere's blocks, ascending, and their count; and where each block's spheres
    start, and these. `partners` gets the lists end to end, and `ends` where each of them ends.
    """
    (members, counts, starts, spheres), total = lists, 0
    for block in range(first, first + len(ends)):
        for position in range(starts[block], starts[block + 1]):
            blocks = members[spheres[position]]
            for index in range(counts[spheres[position]] - 1, -1, -1):
                other = item(blocks, index)
                if other < block:
                    break
                if item(marks, other) != block:
                    marks[other], partners[total] = block, other
                    total += 1
        ends[block - first] = total


@helper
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


@helper
def invert_lists(members: Array, counts: Array, cursors: Array, spheres: Array) -> None:
    for sphere in range(len(counts)):
        for index in range(counts[sphere]):
            block = members[sphere, index]
            spheres[cursors[block]] = sphere
            cursors[block] += 1


@helper
def pack(series: Array, voxel_of: Array, scales: Array, packed: Array) -> None:
    """Copy (T, P) series, times each slot's scale, into (blocks, T, 8)."""
    for block in range(len(packed)):
        voxels, factors = load8(voxel_of, block * BLOCK), load8(scales, block * BLOCK)
        for time in range(len(series)):
            store(packed[block], time * BLOCK, times(taken(series[time], voxels, scales), factors))


@helper
def add_tiles(
    packed: Array, length: int, starts: Array, partners: Array, first: int, last: int, tiles: Array
) -> None:
    """Add the products over one packed run, of `length` times, to the tiles of these blocks."""
    size = length * BLOCK
    for block in range(first, last):
        own, end = block * size, starts[block + 1]
        rest = end - (end - starts[block]) % 3
        for tile in range(starts[block], rest, 3):
            for line in range(tile * TILE, (tile + 3) * TILE, 2 * BLOCK):
                prefetch(tiles, line)  # they come while their products are summed
            others = partners[tile] * size, partners[tile + 1] * size, partners[tile + 2] * size
            add_three_products(
                packed, own, others, BLOCK, length, tiles, tile * TILE, BLOCK, TILE, 1
            )
        for tile in range(rest, end):
            add_products(
                packed, own, partners[tile] * size, BLOCK, length, tiles, tile * TILE, BLOCK, 1
            )


@helper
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
def gather_matrix(
    slots: Array, table: Table, weight: float, work: Array, stride: int, scratch: TileScratch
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
            place = item(tile_of, item(slots, item(firsts, other)) >> 3) * TILE
            places[np.uint64(other)] = place
            for line in range(0, TILE, 2 * BLOCK):
                prefetch(tiles, place + line)
        for column in range(firsts[own], firsts[own + 1]):
            within, start = item(lanes, column) * BLOCK, column * stride
            for other in range(own, n_blocks):
                row, values = item(firsts, other), load8(tiles, item(places, other) + within)
                store(work, start + row, scaled(picked(values, load8(lanes, row)), weight))


@helper
def sum_tiles(
    slots: Array,
    counts: Array,
    table: Table,
    power: int,
    work: Array,
    stride: int,
    scratch: TileScratch,
    sums: Array,
) -> None:
    """Each sphere's sum of its entries to this power, off the diagonal."""
    for sphere, size in enumerate(counts):
        gather_matrix(slots[sphere, :size], table, np.float32(1), work, stride, scratch)
        total = 0.0
        for column in range(size):
            for row in range(column + 1, size):
                value = item(work, column * stride + row)
                total += value * value if power == 2 else value
        sums[sphere] = 2 * total
