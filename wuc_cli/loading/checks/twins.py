"""Runs that hold the same scans, as two fits, two reconstructions or two echoes of one run do.

Their noise is shared, so crossvalidation takes it for signal. Residuals settle the matter. Without
them, the betas and the recorded inputs can often tell.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.images.peeking import peek
from wuc_cli.formats.images.reading import Image
from wuc_cli.loading.checks.samples import LEAST_VOXELS, BetaSample
from wuc_cli.loading.residuals import read_residuals
from wuc_cli.record import warn
from wuc_cli.sources.first_level import FirstLevel, Residuals, Run
from wuc_cli.spaces.space import Space

Twins = list[tuple[Run, Run]]
Volume = tuple[Path, int]

_SAMPLE_VOXELS = 1000
_SCREENED_VOLUMES, _CONFIRMING_VOLUMES = 4, 64
MOST_DROPPED = 12  # the volumes that one version of a run may lack at its start
SMALL_GRID = 5000  # voxels; up to here, more volumes cost nothing
_SUSPECT, _CONFIRMED, _LEAST_Z = 0.25, 0.15, 6


def volumes_of(residuals: Residuals, opener: Callable[[Path], Image]) -> list[Volume]:
    """Censored volumes are put back, so that twins stay in step however they were censored."""
    volumes: list[Volume] = []
    for series in residuals.series:
        count = opener(series.path).count
        stored = series.volumes or range(count)
        volumes += [(series.path, v) for v in range(min(stored), min(max(stored) + 1, count))]
    return volumes


class ResidualLikeness:
    """Compares the changes from volume to volume, in which anatomy and slow responses vanish.

    All pairs of runs are screened on their first few volumes, and suspects are confirmed on more.
    The voxels are sampled from the whole image, so that the verdict does not depend on a mask.
    """

    def __init__(self, runs: Sequence[Run], space: Space, opener: Callable[[Path], Image]) -> None:
        self._runs = [run for run in runs if run.residuals and run.betas]
        self._residuals = [run.residuals for run in self._runs if run.residuals]
        self._space, self._opener = space, opener
        self._volumes = [volumes_of(residuals, opener) for residuals in self._residuals]
        self._voxels = self._sample_voxels() if len(self._runs) > 1 else np.empty(0, int)

    def judge(self) -> tuple[Twins, set[str]]:
        """The twins, and the labels of the runs whose residuals could be compared at all."""
        if len(self._voxels) < LEAST_VOXELS / 4:
            return [], set()
        runs = self._runs
        recorded = [
            (m, n) for m, n in combinations(range(len(runs)), 2) if share_scans(runs[m], runs[n])
        ]
        suspects, screened = self._screen()
        confirmed = self._confirmed(suspects) or self._confirmed(recorded)
        twins = [(runs[first], runs[second]) for first, second in sorted(confirmed)]
        return twins, {runs[index].label for index in screened}

    def _confirmed(self, pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
        confirmed = []
        for n_tried, pair in enumerate(pairs, 1):
            if self._confirms(*pair):
                confirmed.append(pair)
            # Twins come first. The rest share only the way in which all runs start.
            if n_tried - len(confirmed) > 1 or len(confirmed) == len(self._runs):
                break
        return confirmed

    def _sample_voxels(self) -> Array:
        for path, volume in self._volumes[0][:MOST_DROPPED]:
            image = self._opener(path)
            (values,) = peek(image, [volume])
            if len(inside := np.flatnonzero(np.isfinite(values) & (values != 0))):
                return image.space.channels_in(
                    self._space, inside[:: 1 + len(inside) // _SAMPLE_VOXELS]
                )
        return np.empty(0, int)

    def _read(self, windows: Sequence[Sequence[Volume]]) -> list[Array]:
        """Each window's (volumes, voxels), going through each file once."""
        wanted: dict[Path, set[int]] = {}
        for path, volume in (each for window in windows for each in window):
            wanted.setdefault(path, set()).add(volume)
        values: dict[Volume, Array] = {}
        for path, volumes in wanted.items():
            image = self._opener(path)
            rows = peek(image, sorted(volumes), self._space.channels_in(image.space, self._voxels))
            values |= {(path, v): row for v, row in zip(sorted(volumes), rows, strict=True)}
        shape = (-1, len(self._voxels))
        return [np.reshape([values[volume] for volume in window], shape) for window in windows]

    def _screen(self) -> tuple[list[tuple[int, int]], Array]:
        """Pairs of runs whose first volumes are alike at some lag, the most alike first; and the
        runs that have enough uncensored volumes there."""
        lengths = np.array([len(volumes) for volumes in self._volumes])
        surplus = lengths[:, None] - lengths
        dropped = np.where(surplus <= MOST_DROPPED, surplus, 0).max(1)
        if self._space.size <= SMALL_GRID:
            dropped[:] = MOST_DROPPED
        counts = _SCREENED_VOLUMES + dropped
        windows = self._read([run[:n] for run, n in zip(self._volumes, counts, strict=True)])
        changes = np.zeros((len(windows), counts.max() - 1, len(self._voxels)), np.float32)
        for padded, window in zip(changes, windows, strict=True):
            padded[: max(len(window) - 1, 0)] = _unit_rows(_changes(window))
        known, size = np.abs(changes).max(2) > 0, changes.shape[1]
        rows = changes.reshape(-1, len(self._voxels))
        products = (rows @ rows.T).reshape(len(windows), size, len(windows), size)
        best = np.zeros((len(windows), len(windows)))
        for lag in range(size - 1):
            n_pairs = known[:, : size - lag].astype(int) @ known[:, lag:].T
            best = np.maximum(best, products.trace(lag, 1, 3) / np.maximum(n_pairs, 2))
        best = np.maximum(best, best.T)
        pairs = [pair for pair in combinations(range(len(windows)), 2) if best[pair] > _SUSPECT]
        return sorted(pairs, key=lambda pair: -best[pair]), np.flatnonzero(known.sum(1) > 1)

    def _series(self, index: int) -> Array:
        residuals = self._residuals[index]
        if not residuals.derive:
            return self._read([self._volumes[index][:_CONFIRMING_VOLUMES]])[0]
        derived = read_residuals(residuals, self._opener, self._space, self._voxels, float)
        return np.asarray(derived.values)[:_CONFIRMING_VOLUMES]

    def _confirms(self, first: int, second: int) -> bool:
        one, other = _changes(self._series(first)), _changes(self._series(second))
        both = np.vstack([one, other])
        # What a model misses repeats in runs with the same timing, but has few spatial patterns.
        strongest = np.linalg.svd(both, full_matrices=False)[2][: min(*one.shape, len(other)) // 4]
        both = _unit_rows(both - both @ strongest.T @ strongest)
        products = both[: len(one)] @ both[len(one) :].T
        if not products.any():
            return False
        spread = np.median(np.abs(products[products != 0])) / 0.6745
        for lag in range(-len(one) // 2, len(other) // 2 + 1):
            diagonal = products.diagonal(lag)[products.diagonal(lag) != 0]
            # Successive changes share a volume, which raises the variance of their mean by half.
            chance = spread * np.sqrt(1.5 / max(len(diagonal), 1))
            if len(diagonal) > 2 and diagonal.mean() > max(_CONFIRMED, _LEAST_Z * chance):
                return True
        return False


def _changes(series: Array) -> Array:
    """Differences of successive volumes, with each voxel at the same scale; 0 where censored."""
    series = np.nan_to_num(series.astype(float), posinf=0, neginf=0).clip(-1e30, 1e30)
    uncensored = series.any(1)
    changes = np.diff(series, axis=0) * (uncensored[1:] & uncensored[:-1])[:, None]
    return changes / np.maximum(np.linalg.norm(changes, axis=0), 1e-300)


def _unit_rows(changes: Array) -> Array:
    """Without what all voxels share, and at length 1."""
    inside = changes.any(0)
    centred = (changes - changes.sum(1, keepdims=True) / max(inside.sum(), 1)) * inside
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)


def refuse_twins(twins: Twins, evidence: str, unbiased: bool) -> None:
    if not twins:
        return
    problem = (
        f"{_names(twins)} are not independent. {evidence}, so they hold the same scans, and "
        "crossvalidation would take their noise for signal. Give one version of each run."
    )
    if unbiased:
        raise InputError(problem)
    warn(problem)


def _names(twins: Twins) -> str:
    def name(run: Run) -> str:
        return f"{run.label} ({run.betas[0].path})"

    return "Runs" + listing((f"runs {name(one)} and {name(other)}" for one, other in twins), 6)[4:]


def check_betas_differ(
    level: FirstLevel, sample: BetaSample, compared: set[str], unbiased: bool
) -> None:
    """Look for twins by their betas. Residuals have cleared the runs that are `compared`."""
    runs, likeness = sample.runs, sample.likeness
    pairs = list(combinations(range(len(runs)), 2))

    def twins(chosen: Sequence[tuple[int, int]]) -> Twins:
        return [(runs[first], runs[second]) for first, second in chosen]

    copies = [pair for pair in pairs if sample.is_copy(*pair)]
    # Where all runs are equal, the data may simply be a simulation without noise.
    if sample.is_ample and len(copies) < sum(not np.isnan(likeness[p]) for p in pairs):
        refuse_twins(twins(copies), "Their betas are the same", unbiased)
    elif copies:
        warn(
            f"{_names(twins(copies))} hold the same betas. Crossvalidation needs independent runs."
        )
    open_pairs = [p for p in pairs if not {runs[p[0]].label, runs[p[1]].label} <= compared]
    recorded = [pair for pair in open_pairs if share_scans(runs[pair[0]], runs[pair[1]])]
    # Containers and templates can give different scans one path, so the betas may overrule it.
    upheld = [pair for pair in recorded if not (sample.is_ample and likeness[pair] < 0.3)]
    refuse_twins(twins(upheld), f"{level.package} recorded the same input for both", unbiased)
    if overruled := [pair for pair in recorded if pair not in upheld]:
        warn(
            f"{_names(twins(overruled))}: {level.package} recorded the same scans for both, though "
            "their betas differ. If the scans are the same, the runs are not independent."
        )
    if not sample.is_ample:
        return
    alike = [p for p in open_pairs if likeness[p] > 0.5 and sample.has_same_variance(*p)]
    refuse_twins(twins(alike), "Their betas and their variance images nearly agree", unbiased)
    close = [pair for pair in open_pairs if pair not in copies and _stand_apart(likeness, *pair)]
    # Two runs could stand out by being good ones, but not every run with a partner of its own.
    if len({index for pair in close for index in pair}) == len(runs):
        refuse_twins(twins(close), "Their betas nearly agree, unlike any others'", unbiased)
    elif close:
        warn(
            f"{_names(twins(close))}: their betas are far more alike than those of other runs. If "
            "they hold the same scans, they are not independent: give one version of each run."
        )


def has_close_betas(sample: BetaSample) -> bool:
    """Whether the betas of some two runs are far more alike than those of any others."""
    pairs = combinations(range(len(sample.runs)), 2)
    return any(_stand_apart(sample.likeness, *pair) for pair in pairs)


def share_scans(one: Run, other: Run) -> bool:
    return len(one.scans & other.scans) > min(len(one.scans), len(other.scans)) / 10


def _stand_apart(likeness: Array, first: int, second: int) -> bool:
    """Whether two runs differ by far less than either differs from any other run."""
    gap = 1 - likeness[first, second]
    if not gap < 0.3:
        return False
    others = np.delete(likeness[[first, second]], [first, second], axis=1)
    others = others[~np.isnan(others)]
    return bool(len(others) and gap < (1 - others.max()) / 4)
