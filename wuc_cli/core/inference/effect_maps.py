"""Two-sided tests of an effect at many voxels at once, by flipping the signs of residuals.

As in Freedman and Lane's scheme, the covariates are fitted first, and the whole model is fitted to
each rearrangement of their residuals e. These are flipped in sign (the wild bootstrap), because
swapping subjects would mix the variances of the groups. The statistic is the t of `effects`.
That first fit weights subjects by their precision over the whole map, as a plain fit would spread
a noisy subject's error over the others' residuals. Each residual is divided by √(1 − its leverage).

With U the design's basis, W = diag(w) and s a flip, no residuals need to be formed:

    g = Uᵀ(s∘e),   r = (2WU − UUᵀWU)ᵀ(s∘e),   t = ‖c‖·g₀ / √(Σ wᵢeᵢ² − gᵀr)
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency
from wuc_cli.core.inference.effects import Design, by_known_subjects
from wuc_cli.core.inference.flipped_maps import share_at_least
from wuc_cli.threads import parallel_map

_VOXELS_A_BLOCK, _FLIPS_A_TASK = 512, 32  # their products stay in the cache
_SAMPLED_VOXELS, _PRIOR_VOXELS, _REFITS = 5000, 3, 3  # for the variances of subjects
_TIE = 1e-7


@dataclass(frozen=True)
class _Block:
    """Voxels that the same subjects cover, with (subjects, voxels) residuals of length 1."""

    subjects: Array
    voxels: Array
    projections: Array  # (2p, subjects): the rows that give g, and then those that give r
    residuals: Array
    totals: Array
    scale: float

    @classmethod
    def of(cls, design: Design, subjects: Array, voxels: Array, residuals: Array) -> "_Block":
        basis, weighted = design.basis, design.weights[:, None] * design.basis
        projections = np.vstack([basis.T, 2 * weighted.T - weighted.T @ basis @ basis.T])
        totals, scale = design.weights @ residuals**2, float(np.linalg.norm(design.contrast))
        return cls(subjects, voxels, projections, residuals, totals, scale)

    def t(self, flips: Array) -> Array:
        """(flips, voxels)."""
        signed = self.projections[:, None] * flips[:, self.subjects]
        products = signed.reshape(-1, len(self.subjects)) @ self.residuals
        g, r = products.reshape(2, -1, len(flips), len(self.voxels))
        variance = self.totals - np.einsum("pfv,pfv->fv", g, r)
        return self.scale * g[0] / np.sqrt(np.maximum(variance, 1e-12 * self.scale**2))


@dataclass(frozen=True)
class EffectMaps:
    """Each voxel's estimate and t, its own p, and its family-wise p by the largest `enhanced`."""

    estimate: Array
    t: Array
    p: Array
    enhanced: Array
    p_family: Array


def estimable_voxels(values: Array, design: Design) -> Array:
    """(V,) whether the subjects that cover each voxel of (S, V) `values` suffice for the test."""
    estimable = np.zeros(values.shape[1], bool)
    for subjects, voxels in by_known_subjects(values):
        estimable[voxels] = design.of(subjects).estimable
    return estimable


def _weighted_fit(values: Array, basis: Array, variances: Array) -> Array:
    """(S, V) residuals of weighted least squares, each scaled to its subject's own variance."""
    deviations = np.sqrt(variances)[:, None]
    directions, scaled = np.linalg.qr(basis / deviations)[0], values / deviations
    freedom = 1 - (directions**2).sum(1, keepdims=True)
    residuals = scaled - directions @ (directions.T @ scaled)
    return residuals * deviations / np.sqrt(np.where(freedom > 1e-8, freedom, np.inf))


def _unit_columns(residuals: Array, values: Array) -> Array:
    """Columns of length 1, or of 0 where the residuals are only the rounding of the `values`."""
    lengths = np.linalg.norm(residuals, axis=0)
    return residuals / np.where(lengths > 1e-12 * np.abs(values).max(0), lengths, np.inf)


def _subject_variances(values: Array, design: Design) -> Array:
    """(S,) relative variances, from the voxels that all subjects cover; equal where few do."""
    sample, variances = values[:, ~np.isnan(values).any(0)], np.ones(len(values))
    sample = sample[:, :: 1 + sample.shape[1] // _SAMPLED_VOXELS]
    for _ in range(_REFITS if design.estimable else 0):
        shares = _unit_columns(_weighted_fit(sample, design.basis, variances), sample) ** 2
        variances = len(values) * shares.sum(1) + _PRIOR_VOXELS
    return variances


def _blocks(values: Array, design: Design) -> tuple[list[_Block], Array, Array]:
    """The blocks, and each voxel's estimate and t."""
    blocks, (estimates, t) = [], np.empty((2, values.shape[1]))
    variances = _subject_variances(values, design)
    for subjects, alike in by_known_subjects(values):
        part = design.of(subjects)
        for voxels in np.array_split(alike, 1 + len(alike) // _VOXELS_A_BLOCK):
            known = values[np.ix_(subjects, voxels)]
            plain = _unit_columns(known - part.nuisance @ (part.nuisance.T @ known), known)
            estimates[voxels] = part.contrast @ known
            t[voxels] = _Block.of(part, subjects, voxels, plain).t(np.ones((1, len(values))))[0]
            residuals = _weighted_fit(known, part.nuisance, variances[subjects])
            blocks.append(_Block.of(part, subjects, voxels, _unit_columns(residuals, known)))
    return blocks, estimates, t


def effect_maps(
    values: Array,
    design: Design,
    flips: Array,
    adjacency: Adjacency | None,
    advance: Callable[[int], None],
) -> EffectMaps:
    """Test (S, V) `values`, all estimable, with (F, S) `flips`; the first stands for the data.

    With an `adjacency`, the statistic is the TFCE of t and of −t. Without one, it is |t|.
    """
    if adjacency:
        from wuc_cli.core.inference.tfce import enhance, family_wise_p
    blocks, estimates, t = _blocks(values, design)

    def t_maps(signs: Array) -> Array:
        maps = np.empty((len(signs), values.shape[1]))
        for block in blocks:
            maps[:, block.voxels] = block.t(signs)
        return maps

    def enhanced(t: Array) -> Array:
        return enhance(t, adjacency) - enhance(-t, adjacency) if adjacency else t

    def largest(t: Array) -> list[float]:
        sizes = np.abs(enhanced(t))
        return adjacency.largest(sizes) if adjacency else [sizes.max()]

    thresholds = np.abs(t) - _TIE * np.maximum(np.abs(t), 1)

    def run(start: int) -> tuple[list[list[float]], Array]:
        maps = t_maps(flips[start : start + _FLIPS_A_TASK])
        if not start:
            maps[0] = t
        advance(len(maps))
        reached = (np.abs(maps) >= thresholds).sum(0, dtype=np.uint8)
        return list(map(largest, maps)), reached

    maxima: list[list[float]] = []
    reached, starts = np.zeros(len(t), int), range(0, len(flips), _FLIPS_A_TASK)
    for wave in range(0, len(starts), 64):  # so that the counts of all tasks are never held at once
        for extremes, counts in parallel_map(run, starts[wave : wave + 64]):
            maxima, reached = maxima + extremes, reached + counts
    observed, null = enhanced(t), np.array(maxima)
    if adjacency:
        p_family = family_wise_p(null, np.abs(observed), adjacency)
    else:
        p_family = share_at_least(null[:, 0], np.abs(observed))
    return EffectMaps(estimates, t, reached / len(flips), observed, p_family)
