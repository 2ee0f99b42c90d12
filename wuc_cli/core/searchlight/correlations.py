"""The correlations of all voxels that share a sphere, summed run by run into tiles."""

from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.searchlight import kernels
from wuc_cli.core.searchlight.layout import BLOCK, TILE, Table, aligned
from wuc_cli.core.searchlight.neighbours import Neighbours
from wuc_cli.threads import parallel_map

_BLOCKS_A_TASK = 96
_MOST_TIMES = 192  # packed at once


def _tile_lists(neighbours: Neighbours) -> tuple[Array, Array]:
    """Where each block's tiles start, and each tile's other block."""
    n_blocks = neighbours.n_slots // BLOCK
    members = np.empty_like(neighbours.slots)
    counts, uses = np.empty_like(neighbours.counts), np.zeros(n_blocks + 1, np.int64)
    kernels.list_blocks(neighbours.slots, neighbours.counts, members, counts, uses)
    spheres = np.empty(uses.sum(), np.int32)
    kernels.invert_lists(members, counts, uses.cumsum(), spheres)
    starts, lengths = uses.cumsum(), np.zeros(n_blocks + 1, np.int64)

    def find(first: int) -> Array:
        ends = lengths[1 + first : 1 + first + _BLOCKS_A_TASK]
        marks, partners = np.full(n_blocks, -1, np.int32), np.empty(len(ends) * n_blocks, np.int32)
        kernels.list_partners((members, counts, starts, spheres), first, marks, partners, ends)
        partners, ends[:] = partners[: ends[-1]].copy(), np.diff(ends, prepend=0)
        return partners

    partners = np.concatenate(parallel_map(find, range(0, n_blocks, _BLOCKS_A_TASK)))
    return lengths.cumsum(), partners


class Correlations:
    """Sums of the products of voxels' series, each series divided by its entry in `lengths`.

    They are correlations where these are the whole series' lengths. A guess will do until
    `rescale`: it only keeps the sums within the range of `dtype`. A voxel without a length, or with
    NaN, spoils only its own sums. `with_squares` adds a table of the squared products' sums.
    """

    def __init__(
        self, neighbours: Neighbours, lengths: Array, dtype: Any, with_squares: bool
    ) -> None:
        self.n_times, self.n_blocks = 0, neighbours.n_slots // BLOCK
        self._dtype, self._voxel_of = dtype, np.maximum(neighbours.voxel_of(), 0)
        self._scales = self._inverses(neighbours.slot_of, lengths)
        self._starts, self._partners = _tile_lists(neighbours)
        self._tiles = [aligned(len(self._partners) * TILE, dtype) for _ in range(1 + with_squares)]
        self._buffer = aligned(0, dtype)
        self._spans = [
            (first, min(first + _BLOCKS_A_TASK, self.n_blocks))
            for first in range(0, self.n_blocks, _BLOCKS_A_TASK)
        ]
        # The system maps a page twice if it is read before it is written, and stops all threads.
        for tiles in self._tiles:
            parallel_map(lambda part: part.fill(0), np.array_split(tiles, 1 + len(tiles) // 2**22))

    def _inverses(self, slot_of: Array, lengths: Array) -> Array:
        inverses = np.zeros(self.n_blocks * BLOCK, self._dtype)
        with np.errstate(all="ignore"):
            inverses[slot_of] = 1 / lengths
        return inverses

    def table(self, index: int = 0) -> Table:
        return Table(self._tiles[index], self._starts, self._partners)

    def add(self, series: Array) -> None:
        """Add (T, P) further time points."""
        self.n_times += len(series)
        for segment in filter(len, np.array_split(series, 1 + len(series) // _MOST_TIMES)):
            packed = self._packed(np.ascontiguousarray(segment))
            self._multiply(packed, len(segment), self._tiles[0])
            for squares in self._tiles[1:]:
                with np.errstate(all="ignore"):
                    packed *= packed
                self._multiply(packed, len(segment), squares)

    def _packed(self, segment: Array) -> Array:
        size = self.n_blocks * len(segment) * BLOCK
        if len(self._buffer) < size:
            self._buffer = aligned(size, self._dtype)
        blocks = self._buffer[:size].reshape(self.n_blocks, len(segment), BLOCK)

        def pack(span: tuple[int, int]) -> None:
            slots = slice(span[0] * BLOCK, span[1] * BLOCK)
            kernels.pack(segment, self._voxel_of[slots], self._scales[slots], blocks[slice(*span)])

        parallel_map(pack, self._spans)
        return self._buffer[:size]

    def _multiply(self, packed: Array, length: int, tiles: Array) -> None:
        lists = self._starts, self._partners
        parallel_map(lambda s: kernels.add_tiles(packed, length, *lists, *s, tiles), self._spans)

    def rescale(self, slot_of: Array, lengths: Array) -> None:
        """Finish with the true `lengths`, of those voxels that are still in use."""
        scales, self._buffer = self._inverses(slot_of, lengths), aligned(0, self._dtype)
        with np.errstate(all="ignore"):
            factors = [(scales / self._scales) ** (1 + index) for index in range(len(self._tiles))]

        def rescale(span: tuple[int, int]) -> None:
            for index, own in enumerate(factors):
                kernels.scale_tiles(self.table(index), own, *span)

        parallel_map(rescale, self._spans)
        self._scales = scales
