"""From a first level to patterns with their noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.images.reading import ArrayVolumes, Volumes, open_image
from wuc_cli.formats.numpy_files import check_fits
from wuc_cli.loading.betas import Opener, RunBetas, read_betas
from wuc_cli.loading.checks.foreign_residuals import check_against_variance, with_orthogonality
from wuc_cli.loading.checks.run_checks import RunChecks
from wuc_cli.loading.checks.shared_regressors import separate_runs
from wuc_cli.loading.error_structure import build_errors
from wuc_cli.loading.noise_choice import choose_noise, choose_noise_from_betas
from wuc_cli.loading.other_distances import spread_within_run, stacked_patterns
from wuc_cli.loading.residuals import RunResiduals, bytes_to_read, count_volumes, read_residuals
from wuc_cli.loading.voxel_screening import DroppedVoxels
from wuc_cli.record import detail, note, warn
from wuc_cli.settings import RdmSettings
from wuc_cli.sources.first_level import FirstLevel, Residuals
from wuc_cli.sources.run_designs import residual_dof
from wuc_cli.threads import allowed_threads, parallel_map

_Volumes = TypeVar("_Volumes", bound=Volumes)
# Takes the voxels, one run's (T, P) residuals at them, and each voxel's sum of squares.
ResidualSink = Callable[[Array, Array, Array], None]


def _taken_out(runs: list[RunResiduals], usable: Array) -> tuple[Array, ...]:
    """Empties the list run by run, so that there is no second copy of all residuals."""
    series = []
    while runs:
        if (values := runs.pop(0).values) is not None:
            series.append(values if usable.all() else values.compress(usable, axis=1))
    return tuple(series)


class PatternLoader:
    """Loads any set of voxels, reading each image once a load.

    Making one reads and checks all headers. `used` gathers the settings really used.
    """

    def __init__(self, first_level: FirstLevel, settings: RdmSettings) -> None:
        first_level = replace(first_level, runs=tuple(map(with_orthogonality, first_level.runs)))
        if settings.crossvalidated:
            first_level = separate_runs(first_level)
        self.first_level, self.settings = first_level, settings
        self._refits = any(run.residuals and run.residuals.refit for run in first_level.runs)
        self.method, self.origin = choose_noise(first_level, settings)
        self._reference = next(run for run in first_level.runs if run.betas).betas[0].path
        self._open_unchecked: Opener = cache(first_level.open_betas)
        self.space = self._open_unchecked(self._reference).space
        self.dropped = DroppedVoxels(self.space.channel_word)
        self._open_beta = cache(lambda path: self._in_space(self._open_unchecked(path)))
        self._open_image = cache(lambda path: self._in_space(open_image(path)))
        self._residuals: list[Residuals] = []
        for run in first_level.runs:
            for beta in run.betas:
                self._open_beta(beta.path)
            if (self.origin == "residuals" or self._refits) and run.residuals:
                self._residuals.append(run.residuals)
        self.n_times = sum(count_volumes(each, self._open_image) for each in self._residuals)
        self.n_betas = sum(len(run.betas) for run in first_level.runs)
        self._checks = RunChecks(first_level, self.space, self._open_image, settings)
        self.used: dict[str, Any] = {
            "order_from": first_level.order_from,
            "channel": self.space.channel_word,
        }

    @property
    def held_bytes(self) -> int:
        """The size of the sources that had to be read whole."""
        paths = {beta.path for run in self.first_level.runs for beta in run.betas}
        images = map(self._open_beta, paths)
        return sum(2 * image.values.nbytes for image in images if isinstance(image, ArrayVolumes))

    @property
    def reading_bytes(self) -> int:
        """The most that a voxel takes in the runs that are read at once, with all temporaries."""
        sizes = [bytes_to_read(each, self._open_image) for each in self._residuals]
        sizes = sizes or [10 * len(run.betas) for run in self.first_level.runs]
        return sum(sorted(sizes)[-allowed_threads() :])

    def _in_space(self, image: _Volumes) -> _Volumes:
        cure = "All runs must be in one space: resample them before the GLM."
        self.space.check_holds(image.space, image.path, self._reference, cure)
        if not self.space.is_ordered_like(image.space):
            note(f"Images stored with other axes than {self._reference} are reoriented to it.")
        return image

    def load(
        self, voxels: Array, precision: type = np.float64, sink: ResidualSink | None = None
    ) -> tuple[Patterns, Array]:
        """The patterns of those of `voxels` that are usable, and these voxels.

        A `sink` gets the residuals in place of the patterns, before their voxels are screened.
        """
        level = self.first_level
        check_fits(
            len(voxels) * self.n_betas * 12,
            f"{level.origin}: the betas of {counted(len(voxels), 'voxel')}",
            "Give a smaller --mask.",
        )
        conditions = level.conditions
        detail(f"Reading {counted(self.n_betas, 'beta')} at {counted(len(voxels), 'voxel')}")
        betas = parallel_map(
            lambda run: read_betas(run, conditions, self._open_beta, self.space, voxels), level.runs
        )
        columns = np.flatnonzero(self._screen_betas(betas, voxels))
        residuals = self._read_runs(voxels[columns], precision, sink)
        for index in range(len(residuals)):
            betas[index] = betas[index].changed(columns, residuals[index].beta_changes)
        kept: list[Array | None] = [run.kept for run in residuals] or [None] * len(betas)
        noise, usable, variances = self._noise_in_files(residuals, voxels[columns])
        columns = columns[usable]
        betas = self._checks.without_weak_betas(betas, kept)
        errors, with_pairs, sigma_k_origin = build_errors(level, betas, kept, self.settings)
        self._checks.check_loaded(betas, columns, variances, errors, sigma_k_origin == "design")
        del variances
        betas = [betas[index] for index in with_pairs]
        if noise is None:
            noise = choose_noise_from_betas(level, betas, errors, self._shrinkage)
        patterns = Patterns(self._means(betas, columns, errors, precision), errors, noise)
        if noise.origin in ("repeats", "trials"):
            deviate = RunBetas.deviations if noise.origin == "repeats" else spread_within_run
            deviations: list[Array] = parallel_map(
                lambda run: deviate(run, self._transformed(run, columns)).astype(precision), betas
            )
            patterns, columns = self._with_repeats(patterns, deviations, voxels, columns)
        elif noise.origin == "other runs":
            patterns, columns = self._keep(
                patterns, patterns.varying_across_runs(), voxels, columns
            )
        self.used |= {
            "runs": [run.run.label for run in betas],
            "noise": self.method,
            "noise_from": noise.origin,
            "shrinkage": None if self.method == "none" else self._shrinkage,
            "total_dof": noise.dof,
            "sigma_k_from": sigma_k_origin,
            "voxels_dropped": len(self.dropped.voxels),
            "runs_fitted_apart": self._refits,
        }
        return patterns, voxels[columns]

    def _means(
        self, betas: list[RunBetas], columns: Array, errors: ErrorStructure, precision: type
    ) -> Array:
        """The `betas` of `Patterns`, at these columns."""
        values_of = partial(self._transformed, columns=columns)
        if not self.settings.pairs_runs:
            return stacked_patterns(betas, values_of, errors, len(columns), precision)
        means: Array = np.empty((len(betas), errors.n_conditions, len(columns)), precision)

        def average(index: int) -> None:
            run = betas[index]
            run_means = run.means(values_of(run))
            if means.dtype != run_means.dtype:  # so that a large baseline costs no precision
                run_means -= run_means[run.counts > 0].mean(0)
            means[index] = run_means

        parallel_map(average, range(len(betas)))
        return means

    @property
    def _shrinkage(self) -> Any:
        return self.settings.shrinkage if self.method == "multivariate" else 1.0

    def _screen_betas(self, betas: list[RunBetas], voxels: Array) -> Array:
        usable, anywhere = np.ones(len(voxels), bool), np.zeros(len(voxels), bool)
        for run in betas:
            finite = np.isfinite(run.values)
            for row in np.flatnonzero(~finite.all(1)):
                self.dropped.add(voxels[~finite[row]], "NaN or infinite", run.run.betas[row].path)
            usable &= finite.all(0)
            nonzero = run.values.any(0)
            anywhere |= nonzero
            if self.first_level.zero_is_padding and run.counts.any():
                self.dropped.add(voxels[~nonzero], "zero throughout", run.run.betas[0].path)
                usable &= nonzero
        self.dropped.add(voxels[~anywhere], "zero throughout", self._reference)
        return usable & anywhere

    def _transformed(self, run: RunBetas, columns: Array) -> Array:
        values = run.values if len(columns) == run.values.shape[1] else run.values.take(columns, 1)
        if self.settings.transform is None:
            return values
        if (values < 0).any():
            raise InputError(
                f"{run.run.betas[int(values.min(1).argmin())].path}: has negative values, down to "
                f"{values.min():g}. --transform sqrt is for counts; leave it out for betas."
            )
        return np.sqrt(values, dtype=float)

    def _noise_in_files(
        self, residuals: list[RunResiduals], voxels: Array
    ) -> tuple[VoxelNoise | None, Array, list[Array]]:
        """The noise, if files give it; the usable voxels; and each run's noise variance there."""
        if residuals:
            usable = self._screen_residuals(residuals, voxels)
            if self.origin != "residuals":  # they were read only to fit the runs apart
                return VoxelNoise("none"), usable, []
            dofs = self._residual_dofs(residuals)
            variances = [r.squares[usable] / dof for r, dof in zip(residuals, dofs, strict=True)]
            series = _taken_out(residuals, usable)
            pooled = np.average(variances, 0, dofs)
            noise = VoxelNoise("residuals", self._shrinkage, float(sum(dofs)), series, pooled)
            return noise, usable, variances
        if self.origin == "variance images":
            dofs = [residual_dof(run, None)[0] or 1 for run in self.first_level.runs]
            images = self._variances(voxels)
            usable = np.ones(len(voxels), bool)
            for path, variance in images:
                valid = np.isfinite(variance) & (variance > 0)
                self.dropped.add(voxels[~valid], "without noise variance", path)
                usable &= valid
            variances = [variance[usable] for _, variance in images]
            pooled = np.average(variances, 0, dofs)
            self.used["dof"] = dofs
            return VoxelNoise(self.origin, dof=sum(dofs), variance=pooled), usable, variances
        return VoxelNoise("none") if self.origin == "none" else None, np.ones(len(voxels), bool), []

    def _whole_image(self, path: Path) -> Array:
        image = self._open_image(path)
        return image.read([0], self.space.channels_in(image.space, np.arange(self.space.size)))[0][
            0
        ]

    def _variances(self, voxels: Array) -> list[tuple[Path, Array]]:
        read = cache(lambda path: self._whole_image(path)[voxels].astype(float))
        return [(run.variance, read(run.variance)) for run in self.first_level.runs if run.variance]

    def _screen_residuals(self, runs: list[RunResiduals], voxels: Array) -> Array:
        usable = np.ones(len(voxels), bool)
        for residuals, run in zip(self._residuals, runs, strict=True):
            path, finite = residuals.series[0].path, np.isfinite(run.squares)
            varies = run.varies & (run.squares > 0)
            self.dropped.add(voxels[~finite], "NaN or infinite", path)
            self.dropped.add(voxels[~varies], "without noise variance", path)
            usable &= finite & varies
        squares = [run.fitted_squares[usable] for run in runs]
        check_against_variance(self.first_level, squares, self._whole_image, voxels[usable])
        return usable

    def _read_runs(
        self, voxels: Array, precision: type, sink: ResidualSink | None
    ) -> list[RunResiduals]:
        if not self._residuals:
            return []
        keep_as = None if self._shrinkage == 1 else precision

        def read(residuals: Residuals) -> RunResiduals:
            return read_residuals(residuals, self._open_image, self.space, voxels, keep_as)

        def hand_on(run: RunResiduals, sink: ResidualSink) -> RunResiduals:
            sink(voxels, np.asarray(run.values), run.squares)
            return replace(run, values=None)

        detail(f"Reading {counted(self.n_times, 'residual volume')}")
        if sink is None:
            check_fits(
                len(voxels) * self.n_times * 4 * bool(keep_as),
                f"{self.first_level.origin}: the residuals of {counted(len(voxels), 'voxel')}",
                "Give a smaller --mask, or --noise univariate.",
            )
            return parallel_map(read, self._residuals)
        runs: list[RunResiduals] = []
        while group := self._residuals[len(runs) :][: allowed_threads()]:
            runs += [hand_on(run, sink) for run in parallel_map(read, group)]
        return runs

    def _residual_dofs(self, residuals: list[RunResiduals]) -> list[float]:
        runs = self.first_level.runs
        dofs, origins = zip(
            *(residual_dof(run, each.kept) for run, each in zip(runs, residuals, strict=True)),
            strict=True,
        )
        censored = [int((~each.kept).sum()) for each in residuals]
        if any(censored):
            note(
                f"{counted(sum(censored), 'residual volume')} that are all zero are left out as "
                "censored, in run "
                f"{listing(r.label for r, n in zip(runs, censored, strict=True) if n)}."
            )
        if "time points − conditions" in origins:
            analytic = self._shrinkage == "auto"
            effect = (
                "The analytic shrinkage depends on it."
                if analytic
                else "It only scales all distances alike."
            )
            (warn if analytic else note)(
                "With no --design or --dof, a run's dof is time points − conditions = "
                f"{listing(dict.fromkeys(dofs), 4)}. {effect}"
            )
        self.used |= {"dof": list(dofs), "dof_from": origins[0], "censored_volumes": censored}
        return list(dofs)

    def _with_repeats(
        self, patterns: Patterns, deviations: list[Array], voxels: Array, columns: Array
    ) -> tuple[Patterns, Array]:
        squares = np.sum([np.einsum("tp,tp->p", d, d, dtype=float) for d in deviations], 0)
        if self._shrinkage == 1:
            noise = replace(patterns.noise, variance=squares / patterns.noise.dof)
        else:
            noise = replace(patterns.noise, series=tuple(deviations))
        scale = np.abs(patterns.betas).max((0, 1))
        varies = np.sqrt(squares) > 1e-12 * scale
        return self._keep(replace(patterns, noise=noise), varies, voxels, columns)

    def _keep(
        self, patterns: Patterns, varies: Array, voxels: Array, columns: Array
    ) -> tuple[Patterns, Array]:
        self.dropped.add(voxels[columns[~varies]], "without noise variance", self._reference)
        return patterns.take(np.flatnonzero(varies)), columns[varies]
