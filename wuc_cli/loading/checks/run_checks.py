"""The checks that a loader makes once, however often it loads."""

from collections.abc import Callable, Sequence
from pathlib import Path

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.mean_errors import MeanErrors
from wuc_cli.errors import InputError
from wuc_cli.formats.images.reading import Image
from wuc_cli.loading.betas import RunBetas
from wuc_cli.loading.checks.first_volumes import clear_runs
from wuc_cli.loading.checks.same_order import check_order
from wuc_cli.loading.checks.samples import BetaSample, sample_of
from wuc_cli.loading.checks.scales import check_scales
from wuc_cli.loading.checks.twins import (
    ResidualLikeness,
    check_betas_differ,
    has_close_betas,
    refuse_twins,
)
from wuc_cli.loading.checks.uneven_bias import warn_of_noisy_conditions
from wuc_cli.loading.checks.weak_betas import find_weak_betas
from wuc_cli.record import detail
from wuc_cli.settings import RdmSettings
from wuc_cli.sources.first_level import FirstLevel
from wuc_cli.spaces.space import Space


class RunChecks:
    """Making one runs the checks that need no betas."""

    def __init__(
        self,
        level: FirstLevel,
        space: Space,
        opener: Callable[[Path], Image],
        settings: RdmSettings,
    ) -> None:
        self._level, self._unbiased = level, settings.crossvalidated
        self._weak: list[Array] | None = None
        self._is_settled = False
        self._space, self._opener = space, opener
        self._compare_residuals(glance_first=settings.noise == "none")
        check_order(level)

    def _compare_residuals(self, glance_first: bool) -> None:
        runs, space, opener = self._level.runs, self._space, self._opener
        try:
            self._cleared = clear_runs(runs, space, opener) if glance_first else set()
            doubtful = [run for run in runs if run.label not in self._cleared]
            self._twins, compared = ResidualLikeness(doubtful, space, opener).judge()
            self._compared = compared | self._cleared
        except InputError as error:  # where the analysis needs the file, it reports the fault
            detail(f"The runs' residuals are not compared: {error}")
            self._twins, self._compared, self._cleared = [], set(), set()

    def without_weak_betas(
        self, betas: Sequence[RunBetas], kept: Sequence[Array | None]
    ) -> list[RunBetas]:
        """`kept` marks each run's uncensored volumes, which are the same for any voxels."""
        if self._weak is None:
            self._weak = find_weak_betas(self._level, kept)
        return list(map(RunBetas.without, betas, self._weak))

    def check_loaded(
        self,
        betas: Sequence[RunBetas],
        columns: Array,
        variances: Sequence[Array],
        errors: ErrorStructure,
        from_design: bool,
    ) -> None:
        """Check the betas at their usable `columns`, and the runs' noise `variances` there."""
        # Only now, since residuals that are not the fit's own are the better explanation.
        refuse_twins(self._twins, "Their residuals correlate", self._unbiased)
        if self._is_settled or not len(columns):
            return
        n_rows = max(errors.n_conditions, *(len(run.values) for run in betas))
        chosen = sample_of(len(columns), n_rows)
        sample = BetaSample(betas, columns[chosen], [variance[chosen] for variance in variances])
        if self._cleared and has_close_betas(sample):  # as twins have that start a volume apart
            self._compare_residuals(glance_first=False)
            refuse_twins(self._twins, "Their residuals correlate", self._unbiased)
        check_betas_differ(self._level, sample, self._compared, self._unbiased)
        check_scales(sample, errors.run_sigma_k, from_design)
        if isinstance(errors, MeanErrors) and sample.is_ample:
            warn_of_noisy_conditions(self._level, sample.means, sample.held)
        self._is_settled = sample.is_ample
