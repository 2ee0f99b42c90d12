"""The parts of the spheres' scores that NumPy is slow at."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper
from wuc_cli.core.searchlight.kernels.lanes import item, load8, plus, store, times, zeros8
from wuc_cli.core.searchlight.kernels.products import run_jobs
from wuc_cli.core.searchlight.layout import BLOCK


@helper
def _upper_dot(first: Array, second: Array, side: int, lanes: Array) -> float:
    """Σ first∘second of two symmetric matrices, from their blocks on and above the diagonal."""
    total = 0.0
    for top in range(0, side, BLOCK):
        sums = zeros8(first)
        for column in range(top, side, BLOCK):
            block = zeros8(first)
            for row in range(top, top + BLOCK):
                at = row * side + column
                block = plus(block, times(load8(first, at), load8(second, at)), 1)
            sums = plus(sums, block, 1 if column == top else 2)
        store(lanes, 0, sums)
        for lane in range(BLOCK):
            total += item(lanes, lane)
    return total


@helper
def trace_powers(
    distances: Array,
    shares: Array,
    nuisance: Array,
    size: int,
    side: int,
    jobs: tuple[Array, Array],
    work: Array,
    rest: Array,
    traces: Array,
) -> None:
    """(n, 2 or 3) tr W, tr W² and tr W³ of W = −½·A·squareform(d − shares·nuisance)·Aᵀ.

    `work` is five side × side matrices, all 0 but for Aᵀ in the first. `jobs` multiply two whole
    matrices, and the upper triangle. `traces[:, 0]` comes with the size of each d, by which it is
    divided on the way, so that single precision can hold its cube.
    """
    area = side * side
    whole, upper = jobs
    square, half, moment, squared = (
        work[area:],
        work[2 * area :],
        work[3 * area :],
        work[4 * area :],
    )
    for sphere in range(len(distances)):
        for pair in range(len(rest)):
            rest[pair] = distances[sphere, pair]
        for index in range(len(nuisance)):
            for pair in range(len(rest)):
                rest[pair] -= shares[sphere, index] * nuisance[index, pair]
        scale, pair = traces[sphere, 0], 0
        inverse = -0.5 / scale
        for a in range(size):
            for b in range(a + 1, size):
                value = item(rest, pair + b - a - 1) * inverse
                square[np.uint64(a * side + b)] = square[np.uint64(b * side + a)] = value
            pair += size - a - 1
        for index in range(0, 3 * area, BLOCK):
            store(half, index, zeros8(work))
        run_jobs(work, area, 0, side, size, whole, half, side)
        if traces.shape[1] == 2:
            run_jobs(work, 0, 2 * area, side, size, upper, moment, side)
        else:
            run_jobs(work, 0, 2 * area, side, size, whole, moment, side)
            run_jobs(work, 3 * area, 3 * area, side, size, upper, squared, side)
            traces[sphere, 2] = _upper_dot(moment, squared, side, half) * scale**3
        traces[sphere, 1] = _upper_dot(moment, moment, side, half) * scale**2
        trace = 0.0
        for a in range(size):
            trace += item(moment, a * side + a)
        traces[sphere, 0] = trace * scale


@helper
def count_concordant(
    distances: Array, orders: Array, ranks: Array, scratch: Array, counts: Array
) -> None:
    """(n, 4): concordant less discordant pairs of cells, their pairs, and those tied on each side.

    `orders` sort each row of `distances`, NaN last. `ranks` are the model's dense ranks from 1, and
    0 where it has no value. A Fenwick tree counts the earlier cells of lower rank.
    """
    tree, seen = scratch[0], scratch[1]
    for sphere in range(len(distances)):
        values, order = distances[sphere], orders[sphere]
        for rank in range(len(tree)):
            tree[rank] = seen[rank] = 0
        balance = n_seen = data_ties = model_ties = first = 0
        while first < len(order) and not np.isnan(item(values, item(order, first))):
            value, last, n_tied = item(values, item(order, first)), first, 0
            while last < len(order) and item(values, item(order, last)) == value:
                rank, lower = item(ranks, item(order, last)), 0
                node, last = rank - 1, last + 1
                while node > 0:
                    lower, node = lower + item(tree, node), node & (node - 1)
                if rank:
                    balance += 2 * lower + item(seen, rank) - n_seen
                    data_ties, n_tied = data_ties + n_tied, n_tied + 1
            for index in range(first, last):  # only now, since tied cells are not compared
                node = item(ranks, item(order, index))
                if node:
                    model_ties += item(seen, node)
                    seen[np.uint64(node)] += 1
                while 0 < node < len(tree):
                    tree[np.uint64(node)] += 1
                    node += node & -node
            first, n_seen = last, n_seen + n_tied
        counts[sphere, 0], counts[sphere, 1] = balance, n_seen * (n_seen - 1) // 2
        counts[sphere, 2], counts[sphere, 3] = data_ties, model_ties
