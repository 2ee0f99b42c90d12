"""How the searchlight's arrays are laid out, for the compiled loops and for their callers.

Voxels have slots, and each eight slots form a block. The correlations of two blocks are computed
once, if any sphere touches both, and kept as an 8×8 tile.
"""

from typing import Any, NamedTuple

import numpy as np

from wuc_cli.core.arrays import Array

BLOCK = 8
TILE = BLOCK * BLOCK
STRIP = 24  # rows of a matrix in registers at once
PANEL = 4  # and columns
FAMILY = 8  # the most spheres that share a factorisation
DEPTH = 4  # of the tree that halves a family until single spheres are left
FAMILY_VALUES = 2**20  # of the matrix and patterns on one level of that tree

Job = tuple[int, int, int, int, int]  # a row of `Products.jobs`


def rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def family_capacity(most: int, n_rows: int) -> int:
    """How many voxels a family may have, for spheres of at most `most` voxels with these rows.

    Spheres that are too large to share in bounded memory get room for themselves alone.
    """
    capacity = 9 * most // 4 + 32
    return capacity if capacity * (capacity + n_rows) <= FAMILY_VALUES else most


def aligned(size: int, dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(size + 16, dtype)
    start = -raw.ctypes.data % 64 // raw.itemsize
    return raw[start : start + size]


def matrix_jobs(
    left: int, right: int, place: int, side: int, *, upper: bool, sign: int = 1
) -> list[Job]:
    """The jobs for the side × side products of two sets of rows, or for their upper triangle."""
    jobs = []
    for row in range(0, side, BLOCK):
        column = row * upper
        while column < side:
            n_blocks = 3 if column + STRIP <= side else 1
            jobs.append((left + row, right + column, place + row * side + column, n_blocks, sign))
            column += n_blocks * BLOCK
    return jobs


class Table(NamedTuple):
    """The tiles end to end, where each block's tiles start, and each tile's other block."""

    tiles: Array
    starts: Array
    partners: Array


class TileScratch(NamedTuple):
    """Room for gathering one set of voxels from the tiles."""

    tile_of: Array  # for each block
    firsts: Array  # for each block of the set, its first row
    places: Array  # and its tile
    lanes: Array  # for each row, its place in its block


class Spheres(NamedTuple):
    """Neighbour lists, with each sphere's family key and its weight 1 − h on the correlations."""

    slots: Array
    counts: Array
    families: Array
    weights: Array


class SlotPatterns(NamedTuple):
    """(slots × width) rows of patterns, and each slot's 1 / the deviation of its noise."""

    values: Array
    scales: Array
    width: int
    remove_mean: bool


class Products(NamedTuple):
    """Which sums over a sphere's voxels are wanted of its prewhitened rows.

    The first `n_runs` × `per_run` rows are the runs', and their total is put from `total_row` on.
    Each row of `jobs` is (left row, right row, place, 1 or 3 blocks, sign), and adds the products
    of 8 rows with 8 or 24 rows to a matrix whose rows are `side` long. Each of the `gappy`
    conditions gets one further row from `gap_place` on: Σ δ_m·δ_n with every other condition,
    over the runs that `shared` (gappy × runs × side) marks.
    """

    n_runs: int
    per_run: int
    total_row: int
    jobs: Array
    side: int
    size: int
    gappy: Array
    shared: Array
    gap_place: int
    unbiased: bool


class Workspace(NamedTuple):
    """Room for one family of at most `capacity` voxels. Level 0 holds them all, in slot order."""

    capacity: int
    marks: Array  # for each slot, the spheres of the family that hold it, as bits
    united: Array  # the family's slots
    holders: Array  # (levels, capacity) those bits, for each level's voxels
    sources: Array  # for the voxels of the level in hand, their places in the level above
    chunks: Array  # (3, voxels) where chunks of near sources start there and here; each voxel's
    lanes: Array  # each voxel's place in its chunk
    nodes: Array  # (levels, 5): its spheres as bits, voxels, eliminated voxels, all these, stride
    pivots: Array  # (levels,) the least so far
    matrices: Array  # (levels, …) column by column
    strips: Array  # (levels, …) patterns, as (strips, voxels, 24)
    inverses: Array
    mean: Array
    white: Array  # (voxels, `white_stride`) the prewhitened patterns of the sphere in hand
    white_stride: int
    sums: Array  # (levels, `Products.size`)


class SharedSums(NamedTuple):
    """Sums over spheres as a tree, depth first. A node adds voxels to the sum a level above."""

    levels: Array  # from 1
    is_sphere: Array
    starts: Array  # in `members`, with the end of the last
    members: Array
