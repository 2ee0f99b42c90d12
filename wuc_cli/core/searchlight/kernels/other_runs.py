"""Products of two runs under a noise that has fewer dimensions than a sphere has voxels.

With U the (dof, P) deviations in columns of length 1, B the patterns over the noise's deviation,
and w = 1 − h, Woodbury's identity gives

    h·BΣ̃⁻¹Bᵀ = BBᵀ − BUᵀ(UUᵀ + h/w·I)⁻¹UBᵀ,

which is what is left of the products of [U; B] once U's rows are eliminated. These products are
sums over voxels, so the spheres of a family share those of the voxels that they share.
"""

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper
from wuc_cli.core.searchlight.kernels.elimination import factorise
from wuc_cli.core.searchlight.kernels.lanes import item, load8, load24, plus, store
from wuc_cli.core.searchlight.layout import BLOCK, PANEL, STRIP, SharedSums


@helper
def _add_voxels(rows: Array, voxels: Array, size: int, stride: int, old: Array, new: Array) -> None:
    """The lower triangle of new = old + Σ xxᵀ, over the x of `size` of these voxels."""
    for column in range(0, size, BLOCK):
        rest = size - (size - column) % STRIP
        for top in range(column, rest, STRIP):
            for half in (column, column + PANEL):
                at = half * stride + top
                s0, s1 = load24(old, at), load24(old, at + stride)
                s2, s3 = load24(old, at + 2 * stride), load24(old, at + 3 * stride)
                for index in range(len(voxels)):
                    start = item(voxels, index) * size
                    lanes = load24(rows, start + top)
                    s0 = plus(s0, lanes, item(rows, start + half))
                    s1 = plus(s1, lanes, item(rows, start + half + 1))
                    s2 = plus(s2, lanes, item(rows, start + half + 2))
                    s3 = plus(s3, lanes, item(rows, start + half + 3))
                store(new, at, s0)
                store(new, at + stride, s1)
                store(new, at + 2 * stride, s2)
                store(new, at + 3 * stride, s3)
        for top in range(rest, size, BLOCK):
            at = column * stride + top
            t0, t1 = load8(old, at), load8(old, at + stride)
            t2, t3 = load8(old, at + 2 * stride), load8(old, at + 3 * stride)
            t4, t5 = load8(old, at + 4 * stride), load8(old, at + 5 * stride)
            t6, t7 = load8(old, at + 6 * stride), load8(old, at + 7 * stride)
            for index in range(len(voxels)):
                start = item(voxels, index) * size
                block, left = load8(rows, start + top), start + column
                t0, t1 = plus(t0, block, item(rows, left)), plus(t1, block, item(rows, left + 1))
                t2, t3 = (
                    plus(t2, block, item(rows, left + 2)),
                    plus(t3, block, item(rows, left + 3)),
                )
                t4, t5 = (
                    plus(t4, block, item(rows, left + 4)),
                    plus(t5, block, item(rows, left + 5)),
                )
                t6, t7 = (
                    plus(t6, block, item(rows, left + 6)),
                    plus(t7, block, item(rows, left + 7)),
                )
            for sums in (t0, t1, t2, t3, t4, t5, t6, t7):
                store(new, at, sums)
                at += stride


@helper
def eliminate_noise(
    rows: Array,
    tree: SharedSums,
    n_noise: int,
    stride: int,
    levels: Array,
    inverses: Array,
    moments: Array,
) -> None:
    """(spheres, K, K) what is left between the two runs, which follow the noise in `rows`.

    `rows` are (voxels, size). `levels[0]` holds the ridge on the first `n_noise` of them, a
    multiple of 4, and 0 elsewhere.
    """
    size, sphere = rows.shape[1], 0
    for node in range(len(tree.levels)):
        level, voxels = tree.levels[node], tree.members[tree.starts[node] : tree.starts[node + 1]]
        sums = levels[level]
        _add_voxels(rows, voxels, size, stride, levels[level - 1], sums)
        if tree.is_sphere[node]:
            factorise(sums, stride, size, n_noise, inverses)
            for column in range(moments.shape[1]):
                start = (n_noise + column) * stride + n_noise + moments.shape[1]
                for row in range(moments.shape[1]):
                    moments[sphere, column, row] = item(sums, start + row)
            sphere += 1
