"""Sums of products of rows, with their sums kept in registers."""

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper
from wuc_cli.core.searchlight.kernels.lanes import (
    item,
    joined,
    load8,
    minus,
    plus,
    split,
    store,
    times,
    zeros8,
    zeros24,
)
from wuc_cli.core.searchlight.layout import (
    BLOCK,
    PANEL,
    Products,
)


@helper
def add_products(
    source: Array,
    left: int,
    right: int,
    step: int,
    count: int,
    out: Array,
    at: int,
    stride: int,
    sign: int,
) -> None:
    """out[a, b] += sign·Σ_k source[left + k·step + a]·source[right + k·step + b], a, b < 8."""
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
        store(out, at, plus(load8(out, at), sums, sign))
        at += stride


@helper
def add_three_products(
    source: Array,
    left: int,
    rights: tuple[int, int, int],
    step: int,
    count: int,
    out: Array,
    at: int,
    stride: int,
    gap: int,
    sign: int,
) -> None:
    """`add_products` for three right sides, whose results lie `gap` apart.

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
            store(out, at, plus(load8(out, at), first, sign))
            store(out, at + gap, plus(load8(out, at + gap), second, sign))
            store(out, at + 2 * gap, plus(load8(out, at + 2 * gap), third, sign))
            at += stride


@helper
def run_jobs(
    source: Array,
    lefts: int,
    rights: int,
    step: int,
    count: int,
    jobs: Array,
    out: Array,
    side: int,
) -> None:
    """Add the products of `Products.jobs`, whose rows count from `lefts` and `rights`."""
    for job in range(len(jobs)):
        left, right, at, sign = (
            lefts + jobs[job, 0],
            rights + jobs[job, 1],
            jobs[job, 2],
            jobs[job, 4],
        )
        if jobs[job, 3] == 3:
            three = right, right + BLOCK, right + 2 * BLOCK
            add_three_products(source, left, three, step, count, out, at, side, BLOCK, sign)
        else:
            add_products(source, left, right, step, count, out, at, side, sign)


@helper
def _add_gappy_rows(
    white: Array, first: int, step: int, count: int, plan: Products, out: Array
) -> None:
    """Σ δ_m·δ_n = (Σ δ_m)² − Σ δ_m², summed over only the runs that hold both conditions."""
    for index in range(len(plan.gappy)):
        condition = plan.gappy[index]
        for column in range(0, plan.side, BLOCK):
            sums = zeros8(out)
            for voxel in range(first, first + count * step, step):
                total = squares = zeros8(out)
                for run in range(plan.n_runs):
                    held = load8(plan.shared, (index * plan.n_runs + run) * plan.side + column)
                    start = voxel + run * plan.per_run
                    others = times(load8(white, start + column), held)
                    difference = minus(others, held, item(white, start + condition))
                    total = plus(total, difference, 1)
                    squares = plus(squares, times(difference, difference), 1)
                sums = plus(sums, minus(times(total, total), squares, plan.unbiased), 1)
            at = plan.gap_place + index * plan.side + column
            store(out, at, plus(load8(out, at), sums, 1))


@helper
def add_voxels(white: Array, first: int, step: int, count: int, plan: Products, out: Array) -> None:
    """Add to `out` what `plan` wants of `count` prewhitened voxels, `step` apart from `first`."""
    for voxel in range(first, first + count * step, step):
        for row in range(voxel, voxel + plan.side, BLOCK):
            total = load8(white, row)
            for run in range(1, plan.n_runs):
                total = plus(total, load8(white, row + run * plan.per_run), 1)
            store(white, row + plan.total_row, total)
    run_jobs(white, first, first, step, count, plan.jobs, out, plan.side)
    _add_gappy_rows(white, first, step, count, plan, out)


@helper
def moments_to_distances(sums: Array, place: int, side: int, per_run: int, out: Array) -> None:
    """d_ab = G_aa + G_bb − 2G_ab, (spheres, D), from the upper triangle of each G at `place`.

    Where G has a row too few for D, the last condition is the origin of the others.
    """
    has_origin = per_run * (per_run - 1) // 2 < out.shape[1]
    for sphere in range(len(out)):
        moment, distances, pair = sums[sphere, place:], out[sphere], 0
        for a in range(per_run):
            square = np.float64(item(moment, a * side + a))
            for b in range(a + 1, per_run):
                cross = np.float64(item(moment, a * side + b))
                distances[np.uint64(pair)] = square + item(moment, b * side + b) - 2 * cross
                pair += 1
            if has_origin:
                distances[pair] = square
                pair += 1
